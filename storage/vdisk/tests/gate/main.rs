//! The gate over a byte array, with the store's answers in any order, and the scheduler behind it.

mod operations;
mod reservations;
mod rig;
mod scheduling;
