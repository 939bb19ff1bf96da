//! A shard's volumes, and whose turn it is.

use slab::Slab;

use crate::agenda::{Agenda, Next};
use crate::interface::VolumeKey;
use crate::volume::{Cause, Volume};

#[derive(Default, getset::CopyGetters)]
pub(crate) struct VolumeTable {
    volumes: Slab<Volume>,
    agenda: Agenda,
    /// When the first of them is due a turn.
    #[getset(get_copy = "pub")]
    due_ns: u64,
}

impl VolumeTable {
    pub fn insert(&mut self, make: impl FnOnce(VolumeKey) -> Volume) -> VolumeKey {
        let key = VolumeKey(self.volumes.vacant_key());
        self.volumes.insert(make(key));
        self.agenda.add(key.0);
        self.due_ns = 0;
        key
    }

    pub fn get(&self, key: VolumeKey) -> Option<&Volume> {
        self.volumes.get(key.0)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Volume> {
        self.volumes.iter().map(|(_, volume)| volume)
    }

    /// The volume, which gets a turn at once.
    pub fn wake(&mut self, key: VolumeKey) -> &mut Volume {
        self.wake_for(key, Cause::Other)
    }

    pub fn wake_for(&mut self, key: VolumeKey, cause: Cause) -> &mut Volume {
        self.agenda.wake(key.0);
        self.due_ns = 0;
        let volume = &mut self.volumes[key.0];
        volume.ask_for_turn(cause);
        volume
    }

    pub fn wake_unconfirmed(&mut self) {
        if self.agenda.wake_listed(|index| self.volumes[index].awaits_confirmation()) {
            self.due_ns = 0;
        }
    }

    pub fn set_now_ns(&mut self, now_ns: u64) {
        self.agenda.set_now_ns(now_ns);
    }

    pub fn pool_changed(&mut self) {
        for (index, volume) in &mut self.volumes {
            volume.pool_changed();
            volume.ask_for_turn(Cause::Other);
            self.agenda.wake(index);
        }
    }

    /// See [`Agenda::tick`].
    pub fn tick(&mut self, all: bool) {
        self.agenda.tick(all);
    }

    /// Gives each that is due its turn, and forgets those that have ended.
    pub fn run(&mut self, now_ns: u64) {
        self.due_ns = self.agenda.run(|index| {
            let volume = &mut self.volumes[index];
            let due_ns = volume.take_turn(now_ns);
            if volume.is_gone() {
                self.volumes.remove(index).forget();
                return Next::Gone;
            }
            if volume.awaits_confirmation() { Next::Listed(due_ns) } else { Next::At(due_ns) }
        });
    }
}

impl std::ops::Index<VolumeKey> for VolumeTable {
    type Output = Volume;

    fn index(&self, key: VolumeKey) -> &Volume {
        &self.volumes[key.0]
    }
}
