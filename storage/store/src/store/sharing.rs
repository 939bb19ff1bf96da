//! The calls that only a store in a [shared](crate::Pool::shared) pool needs.

use placement_core::DiskId;

use super::Store;
use crate::format::Replica;
use crate::volume::Phase;
use crate::{Holdings, SlotRequest, Tender, VolumeEpoch, VolumeKey};

impl Store {
    /// Rises whenever [`volume_epochs`](Self::volume_epochs) changes.
    pub fn epochs_version(&self) -> u64 {
        self.shard.borrow().sharing.epochs_version
    }

    pub fn volume_epochs(&self) -> impl Iterator<Item = VolumeEpoch> {
        self.volumes.iter().filter_map(|(_, entry)| {
            let volume = entry.handle.volume.borrow();
            (volume.phase != Phase::Ended && !volume.sharing.is_suspended).then(|| VolumeEpoch {
                volume: volume.key,
                id: volume.spec.id,
                epoch: volume.spec.epoch,
                is_open: volume.phase != Phase::Opening,
            })
        })
    }

    /// Of an open vDisk. They lack the slots of any `Free` that has not yet been polled.
    pub fn holdings(&self, key: VolumeKey) -> Holdings {
        self.volumes[key.0].handle.volume.borrow().holdings()
    }

    pub fn poll_slot_request(&mut self) -> Option<SlotRequest> {
        self.shard.borrow_mut().sharing.requests.pop_front()
    }

    /// Answers [`SlotRequest::Grant`], with no slot if it was refused or got lost.
    pub fn handle_grant(&mut self, token: u64, slot: Option<u32>) {
        let (key, disk, grantee) = self.shard.borrow_mut().end_grant(token);
        let replica = slot.map(|slot| Replica { disk, slot });
        self.change(key, |volume, shard| volume.grant_answered(shard, grantee, replica));
    }

    pub fn poll_tender(&mut self) -> Option<Tender> {
        self.shard.borrow_mut().bids.as_mut()?.tenders.pop_front()
    }

    /// Answers a [`Tender`], with no disks if the negotiation failed.
    pub fn handle_award(&mut self, token: u64, winners: &[DiskId]) {
        let asker = self.shard.borrow_mut().bids.as_mut().map(|it| it.open.remove(token as usize));
        let (key, group) = asker.expect("there was a tender");
        self.change(key, |volume, shard| volume.group_awarded(shard, group, winners));
    }

    /// The number of a new round, if reads have come since the last. They are answered only once the
    /// caller has found out, after this call, that no other node has taken over their vDisk.
    pub fn poll_round(&mut self) -> Option<u64> {
        let sharing = &mut self.shard.borrow_mut().sharing;
        std::mem::take(&mut sharing.wants_round).then(|| {
            sharing.begun_round += 1;
            sharing.begun_round
        })
    }

    /// Confirms a round and all before it, for each vDisk that is not suspended.
    pub fn handle_confirmed(&mut self, round: u64) {
        self.shard.borrow_mut().sharing.confirmed_round = round;
        for (_, entry) in &mut self.volumes {
            if !entry.handle.volume.borrow().sharing.unconfirmed.is_empty() {
                (entry.due_ns, self.due_ns) = (0, 0);
            }
        }
    }

    /// Stops a vDisk that another node may own by now. It starts nothing more, and confirms no
    /// read, until it is abandoned or deleted.
    pub fn suspend_volume(&mut self, key: VolumeKey) {
        self.change(key, |volume, shard| {
            volume.sharing.is_suspended = true;
            shard.sharing.epochs_version += 1;
        });
    }
}
