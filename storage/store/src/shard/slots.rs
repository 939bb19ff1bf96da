//! In a shared pool, what vDisks ask of the nodes that have the disks: slots, and bids for them.

use std::collections::VecDeque;

use placement_core::DiskId;
use slab::Slab;

use crate::format::GroupId;
use crate::interface::{SlotRequest, Tender, VolumeKey};

/// What a slot is asked for.
#[derive(Clone, Copy)]
pub(crate) enum Grantee {
    NewGroup(GroupId),
    Copy,
}

/// What the store's caller has yet to poll and, by token, what it has yet to answer.
#[derive(Default)]
pub(crate) struct SlotRequests {
    pub requests: VecDeque<SlotRequest>,
    pub grants: Slab<(VolumeKey, DiskId, Grantee)>,
    pub tenders: VecDeque<Tender>,
    pub open_tenders: Slab<(VolumeKey, GroupId)>,
}
