//! Which members are behind: found out when they come back, and kept until their resync has ended.

use std::collections::BTreeMap;

use placement_core::DiskId;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::format::Generation;
use super::{Catalog, Ticket};
use crate::pool::{Behind, Lag, Pool, Resync};
use crate::sabotage::Bug;

/// By each member's UUID, since a cluster renumbers the disks.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Currency {
    /// The last generation that each is known to have stored. One that has less was reverted.
    held: BTreeMap<Uuid, Generation>,
    behind: BTreeMap<Uuid, Lag>,
    #[serde(skip)]
    edited: Ticket,
}

impl Currency {
    pub fn lag_of(&self, disk: Uuid) -> Option<Lag> {
        self.behind.get(&disk).copied()
    }

    pub fn note_held(&mut self, disk: Uuid, generation: Generation) {
        self.held.insert(disk, generation);
    }

    pub fn note_lag(&mut self, disk: Uuid, lag: Lag) {
        self.behind.insert(disk, self.lag_of(disk).map_or(lag, |known| known.max(lag)));
    }

    pub fn set_lag(&mut self, disk: Uuid, lag: Option<Lag>) {
        self.behind.remove(&disk);
        self.behind.extend(lag.map(|lag| (disk, lag)));
    }

    /// Lets recovery make do with what the reverted disks have.
    pub fn accept_losses(&mut self) {
        self.behind.values_mut().for_each(|lag| *lag = (*lag).min(Lag::Stale));
    }

    pub fn has_lost(&self, disk: Uuid, found: Option<Generation>) -> bool {
        found.zip(self.held.get(&disk)).is_some_and(|(it, held)| it < *held)
    }

    /// Judges a disk by the newest generation that is `found` on it, if any is readable.
    pub fn judge(&mut self, disk: Uuid, found: Option<Generation>, newest: Generation) {
        if found < Some(newest) && !Bug::TrustStaleDisk.is_planted() {
            let has_lost = self.has_lost(disk, found);
            self.note_lag(disk, if has_lost { Lag::Reverted } else { Lag::Late });
        }
    }
}

impl Lag {
    /// What is left of it once every vDisk has got so far.
    pub fn after(self, resync: Resync) -> Option<Self> {
        match resync {
            Resync::Pending => Some(self),
            Resync::LogIsSafe => Some(self.min(Self::Stale)),
            Resync::Done => None,
        }
    }
}

impl Catalog {
    pub fn lag_of(&self, disk: DiskId) -> Option<Lag> {
        self.contents.currency.lag_of(self.contents.member(disk)?.uuid)
    }

    pub fn set_lag(&mut self, disk: DiskId, lag: Option<Lag>) -> Ticket {
        let uuid = self.contents.member(disk).map(|member| member.uuid);
        let ticket =
            self.edit(|it| uuid.into_iter().for_each(|uuid| it.currency.set_lag(uuid, lag)));
        self.contents.currency.edited = ticket;
        ticket
    }

    /// Records how far the pool's `vdisks`, on whichever node, have resynchronised each of this
    /// catalog's disks, and tells the pool what has been committed of that.
    pub fn follow_resyncs(&mut self, pool: &Pool, vdisks: &[u64]) {
        if !self.is_on_disks(self.contents.currency.edited) {
            return;
        }
        for disk in pool.disks().iter().filter(|disk| disk.state().takes_io() && !disk.is_remote())
        {
            let Some(Behind { mark, .. }) = disk.behind() else { continue };
            let lag = self.lag_of(disk.id());
            pool.set_behind(disk.id(), lag.map(|lag| Behind { lag, mark }));
            let resync = disk.resync_of(vdisks.iter().copied());
            let left = lag.and_then(|lag| lag.after(resync));
            if left != lag {
                self.set_lag(disk.id(), left);
            }
        }
    }

    /// How many members may fail, whichever they are, with commits going on.
    pub fn can_lose(&self) -> usize {
        let ids = self.contents.members.iter().map(|member| member.id);
        let working: Vec<_> = ids.filter(|&id| self.is_attached(id)).collect();
        let one = !working.is_empty() && working.iter().all(|&id| self.could_commit_without(&[id]));
        // No vDisk has the replicas to lose more.
        let with_each = |a| working.iter().all(|&b| self.could_commit_without(&[a, b]));
        let two = working.iter().copied().all(with_each);
        usize::from(one) + usize::from(one && two)
    }

    /// Call before each new image, so that it says what the disks have made of the last.
    pub(super) fn take_attendance(&mut self) -> Currency {
        let (last, members) = (self.image.stamp, &self.contents.members);
        let currency = &mut self.contents.currency;
        for member in members {
            match self.keepers.get(&member.id).filter(|keeper| keeper.is_keeping()) {
                Some(keeper) if keeper.holds(last) => {
                    currency.note_held(member.uuid, last.generation)
                }
                Some(_) => {}
                None => currency.note_lag(member.uuid, Lag::Late),
            }
        }
        let is_member = |uuid: &Uuid| members.iter().any(|member| member.uuid == *uuid);
        currency.held.retain(|uuid, _| is_member(uuid));
        currency.behind.retain(|uuid, _| is_member(uuid));
        currency.clone()
    }
}
