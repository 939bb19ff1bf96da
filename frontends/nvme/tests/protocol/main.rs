//! The target as a host sees it, in memory and on a virtual clock.

mod abort;
mod admin;
mod ana;
mod applicants;
mod attach;
mod authentication;
mod copy;
mod discovery;
mod esxi;
mod fused;
mod host;
mod identify;
mod io;
mod limits;
mod malformed;
mod ordering;
mod random;
mod random_hosts;
mod reservations;
mod sharing;
