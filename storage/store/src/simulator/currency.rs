//! The catalog's part in finding the disks that are behind, by its own rules, on plain counters.

use placement_core::DiskId;
use uuid::Uuid;

use super::machine::{Machine, Member};
use crate::{Behind, Currency, Generation, Lag};

#[derive(Clone, Default)]
pub(super) struct Generations {
    pub newest: u64,
    currency: Currency,
    is_any_behind: bool,
}

fn uuid(disk: DiskId) -> Uuid {
    Uuid::from_u128(disk.0.into())
}

fn generation(counter: u64) -> Generation {
    Generation { term: 1, counter }
}

impl Generations {
    pub fn is_reverted(&self, disk: DiskId) -> bool {
        self.currency.lag_of(uuid(disk)) == Some(Lag::Reverted)
    }

    /// Whether a copy of the disk from that generation would be found out for certain.
    pub fn gives_away(&self, disk: DiskId, counter: u64) -> bool {
        let mut currency = self.currency.clone();
        currency.set_lag(uuid(disk), None);
        currency.judge(uuid(disk), Some(generation(counter)), generation(self.newest));
        currency.lag_of(uuid(disk)) == Some(Lag::Reverted)
    }
}

impl Member {
    /// A disk that is dead or hangs misses the commit.
    fn offer(&mut self, generation: u64, now_ns: u64) {
        if !self.disk.faults.is_dead && self.disk.faults.hung_until_ns <= now_ns {
            self.generation = generation;
        }
    }
}

impl Machine {
    pub fn copy_disk(&mut self, id: DiskId) {
        let member = self.members.get_mut(&id).expect("a member");
        let mut copy = member.disk.clone();
        copy.lose_power(&mut self.random);
        member.copy = Some((copy, member.generation));
    }

    pub fn commit_catalog(&mut self) {
        let Generations { newest, currency, .. } = &mut self.generations;
        for disk in self.pool.disks() {
            let Some(member) = self.members.get_mut(&disk.id()) else { continue };
            if !disk.state().takes_io() {
                currency.note_lag(uuid(disk.id()), Lag::Late);
                continue;
            }
            if member.generation == *newest {
                currency.note_held(uuid(disk.id()), generation(*newest));
            }
            member.offer(*newest + 1, self.now_ns);
        }
        *newest += 1;
    }

    /// At a start.
    pub fn judge_members(&mut self) {
        for disk in self.pool.disks().iter().filter(|disk| disk.state().takes_io()) {
            self.judge(disk.id());
        }
        self.commit_catalog();
    }

    /// Mends a disk, and does what `disk add` does if it is out of service.
    pub fn bring_back(&mut self, id: DiskId) {
        let member = self.members.get_mut(&id).expect("a member");
        (member.disk.faults.is_dead, member.is_absent) = (false, false);
        let state = member.state;
        if self.pool.disks().iter().any(|disk| disk.id() == id && !disk.state().takes_io()) {
            self.generations.currency.note_lag(uuid(id), Lag::Late);
            self.judge(id);
            self.pool.set_state(id, state);
            self.commit_catalog();
        }
    }

    fn judge(&mut self, id: DiskId) {
        let member = self.members.get_mut(&id).expect("a member");
        if std::mem::take(&mut member.reverts)
            && let Some((mut copy, counter)) = member.copy.take()
        {
            copy.faults = member.disk.faults.clone();
            (member.disk, member.generation) = (copy, counter);
        }
        let Generations { newest, currency, is_any_behind } = &mut self.generations;
        currency.judge(uuid(id), Some(generation(member.generation)), generation(*newest));
        let behind = currency.lag_of(uuid(id)).map(|lag| Behind { lag, mark: self.pool.version() });
        *is_any_behind |= behind.is_some();
        self.pool.set_behind(id, behind);
    }

    /// Gives a disk the commits that it has missed. Returns whether it has the newest.
    fn catch_up(&mut self, id: DiskId) -> bool {
        let member = self.members.get_mut(&id).expect("a member");
        member.offer(self.generations.newest, self.now_ns);
        member.generation == self.generations.newest
    }

    pub fn follow_resyncs(&mut self) {
        if !std::mem::take(&mut self.generations.is_any_behind) {
            return;
        }
        for disk in self.pool.disks().iter().filter(|disk| disk.state().takes_io()) {
            let Some(Behind { lag, mark }) = disk.behind() else { continue };
            let left = lag.after(disk.resync_of(self.vdisks.keys().copied()));
            let is_eased = left != Some(lag) && self.catch_up(disk.id());
            if is_eased {
                self.generations.currency.set_lag(uuid(disk.id()), left);
                self.commit_catalog();
                self.pool.set_behind(disk.id(), left.map(|lag| Behind { lag, mark }));
            }
            self.generations.is_any_behind |= left.is_some() || !is_eased;
        }
    }
}
