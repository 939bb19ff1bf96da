//! Forwarders on a virtual clock, joined by wires that stall, break and garble.

mod failures;
mod forwarding;
mod rig;
