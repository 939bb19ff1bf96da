//! The ways to a vDisk in a cluster.

/// Nodes are numbered from 1 to this, so that each has its own controller ids and SCSI port.
pub const MAX_NODE: u16 = 1023;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Paths {
    /// The nodes that export the vDisk.
    pub nodes: Vec<u16>,
    pub owner: Option<u16>,
}

/// What one node can do for a vDisk's hosts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PathState {
    /// It is the owner.
    Optimized,
    /// It forwards requests, or holds them until it can.
    NonOptimized,
    /// It has given up waiting for an owner, and fails requests until it reaches one.
    Inaccessible,
}
