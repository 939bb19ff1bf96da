//! Snapshots of several vDisks at one moment.
//!
//! Each member's answers are held from its cut until all are cut. So a write that a snapshot lacks is
//! answered only after the last cut, and no write that a host made because of it is in the set.
//! Nothing is listed before every hold is known to have lasted, so even part of a set is consistent.
//!
//! The node that got the command has a [`Coordinator`], and each owner a [`Participant`]. The caller
//! carries the steps from the one to the others.

mod coordinator;
mod participant;

pub use coordinator::{Coordinator, plan};
pub use participant::{Participant, leave, take_step};
