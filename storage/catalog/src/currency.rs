//! Which members are behind: found out when they come back, and kept until their resync has ended.

use placement_core::DiskId;
use store::{Behind, Currency, Lag, Pool};

use super::{Catalog, Ticket};

impl Catalog {
    pub fn lag_of(&self, disk: DiskId) -> Option<Lag> {
        self.contents.currency.lag_of(self.contents.member(disk)?.uuid)
    }

    pub fn set_lag(&mut self, disk: DiskId, lag: Option<Lag>) -> Ticket {
        let uuid = self.contents.member(disk).map(|member| member.uuid);
        let ticket =
            self.edit(|it| uuid.into_iter().for_each(|uuid| it.currency.set_lag(uuid, lag)));
        self.contents.lag_edited = ticket;
        ticket
    }

    /// Records how far the pool's `vdisks`, on whichever node, have resynchronised each of this
    /// catalog's disks, and tells the pool what has been committed of that.
    pub fn follow_resyncs(&mut self, pool: &Pool, vdisks: &[u64]) {
        if !self.is_on_disks(self.contents.lag_edited) {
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
        currency.retain(|uuid| members.iter().any(|member| member.uuid == uuid));
        currency.clone()
    }
}
