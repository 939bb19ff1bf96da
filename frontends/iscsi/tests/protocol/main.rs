//! The target against a host of the tests' own, which shares no wire code with it.

mod alua;
mod commands;
mod copy;
mod discovery;
mod esxi;
mod host;
mod limits;
mod login;
mod malformed;
mod management;
mod pages;
mod random;
mod reservations;
mod transfer;
