//! Finds where a block is: in the latest changes, or in the checkpoint's trees.

use super::Volume;
use super::changes::Changes;
use super::walk::{Abreast, Miss};
use crate::format::{Address, LayerId, PageId, Pointer};
use crate::shard::Shard;

impl Volume {
    /// The changes that no checkpoint holds, the newest first.
    fn changes(&self) -> impl Iterator<Item = &Changes> {
        [&self.active.changes].into_iter().chain(self.frozen.as_ref().map(|frozen| &frozen.changes))
    }

    pub fn has_changes_in(&self, view: LayerId) -> bool {
        self.changes().flat_map(Changes::logged_layers).any(|layer| self.map.shows(view, layer))
    }

    /// What `view` shows at a block. The pointer is never one to another layer.
    pub fn look_up(&self, shard: &mut Shard, view: LayerId, block: u64) -> Result<Pointer, Miss> {
        if let Some(pointer) = self.changed_to(view, block) {
            return Ok(pointer);
        }
        Ok(self.map.find(view, PageId::block(block), &self.table, &mut shard.cache)?.pointer)
    }

    /// The same for many blocks, and quicker; `None` where it takes `look_up` to say.
    pub(super) fn look_up_abreast(
        &self,
        shard: &Shard,
        view: LayerId,
        blocks: &[u64],
    ) -> Abreast<Option<Pointer>> {
        let mut pointers = self.map.find_abreast(view, blocks, &self.table, &shard.cache);
        for (pointer, &block) in pointers.iter_mut().zip(blocks) {
            *pointer = self.changed_to(view, block).or(*pointer);
        }
        pointers
    }

    fn changed_to(&self, view: LayerId, block: u64) -> Option<Pointer> {
        let shows = |layer| self.map.shows(view, layer);
        self.changes().find_map(|changes| changes.get(block, shows))
    }

    /// The layer that points at `at`, which a record gave to that place of layer `written_for`.
    pub fn owner_of(
        &self,
        shard: &mut Shard,
        (written_for, place): (LayerId, PageId),
        at: Address,
    ) -> Result<Option<LayerId>, Miss> {
        for layer in self.map.layers().iter().filter(|layer| layer.may_hold(written_for)) {
            let changes = self.changes().filter(|_| place.level == 0);
            let mut changed = changes.filter_map(|it| it.get(place.index, |id| id == layer.id));
            let pointer = match changed.next() {
                Some(pointer) => pointer,
                None => self.map.find_in(layer, place, &self.table, &mut shard.cache)?.pointer,
            };
            if pointer.address() == Some(at) {
                return Ok(Some(layer.id));
            }
        }
        Ok(None)
    }
}
