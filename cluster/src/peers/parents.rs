//! Parent reads between nodes. They share the connections to the disks.

use block::{BlockError, Buf};
use catalog::Source;
use store::ParentRead;

use crate::records::NodeNumber;

/// Who has asked: a connection, and the token that the answer must bear.
#[derive(Debug, Clone, Copy)]
pub struct Caller {
    pub(super) link: u64,
    pub(super) token: u64,
}

pub enum ParentNews {
    /// Answer with [`Peers::answer_parent_read`](crate::Peers::answer_parent_read).
    Asked(Caller, Source, ParentRead),
    /// With the token that was given to [`Peers::ask_parent`](crate::Peers::ask_parent).
    Answered(u64, Result<Vec<Buf>, BlockError>),
    /// Nothing that this node has been asked so far will be answered.
    Lost(NodeNumber),
}
