//! A shard's part in a shared pool: slots that have to be asked for, and rounds of confirmation.

use std::collections::VecDeque;

use placement_core::DiskId;
use slab::Slab;

use super::Shard;
use crate::format::GroupId;
use crate::{SlotRequest, VolumeKey};

/// What a slot is asked for.
#[derive(Clone, Copy)]
pub(crate) enum Grantee {
    NewGroup(GroupId),
    Copy,
}

#[derive(Default)]
pub(crate) struct Sharing {
    pub requests: VecDeque<SlotRequest>,
    grants: Slab<(VolumeKey, DiskId, Grantee)>,
    /// Rises when a vDisk comes, opens or ends.
    pub epochs_version: u64,
    pub begun_round: u64,
    pub confirmed_round: u64,
    pub wants_round: bool,
}

impl Shard {
    pub fn is_shared(&self) -> bool {
        self.pool.home.is_some()
    }

    pub fn ask_for_slots(&mut self, volume: VolumeKey, disks: &[DiskId], grantee: Grantee) {
        for &disk in disks {
            let token = self.sharing.grants.insert((volume, disk, grantee)) as u64;
            self.sharing.requests.push_back(SlotRequest::Grant { volume, disk, token });
            self.disk(disk).inspect(|disk| disk.set_asked(true));
        }
        self.refresh_space();
    }

    pub fn end_grant(&mut self, token: u64) -> (VolumeKey, DiskId, Grantee) {
        let (volume, disk, grantee) = self.sharing.grants.remove(token as usize);
        self.disk(disk).inspect(|disk| disk.set_asked(false));
        (volume, disk, grantee)
    }

    /// Whether the disk's node is only down for now, so that what it holds is not lost.
    pub fn is_expected_back(&self, id: DiskId) -> bool {
        self.is_shared() && self.disk(id).is_some_and(|disk| disk.state().is_expected_back())
    }
}
