//! The changes and the trees together, and what a block is in them.

use std::rc::Rc;

use block::{BLOCK_BYTES, Buf};

use super::changes::{Change, Changes};
use super::damage::Damage;
use super::layers::Layers;
use super::origins::{Shortcuts, outline};
use super::parent_reads::ParentReads;
use super::patches::Overlay;
use super::recount::Recount;
use super::snapshots::Snapshots;
use super::walk::{Batch, Miss, Walker};
use crate::checkpoint_state::CheckpointState;
use crate::format::{
    Address, Content, Extent, FAN_OUT, Header, Item, Layer, LayerId, PageId, Pointer, Sectors,
    height_for,
};
use crate::groups::{Appendix, Table};
use crate::interface::VolumeSpec;
use crate::runtime::Shared;
use crate::shard::{PageCache, PageKey, Record, Sender};

/// The changes that a checkpoint is writing.
pub(super) struct Frozen {
    pub changes: Changes,
    /// They are the records before this one.
    next_sequence: u64,
    pub head: LayerId,
    /// How many pages it may spend on unwanted layers.
    pub reclaim_pages: usize,
    pages_written: u64,
}

#[derive(getset::CopyGetters, getset::Getters, getset::MutGetters)]
pub(crate) struct Map {
    #[getset(get_copy = "pub")]
    size_bytes: u64,
    active: Changes,
    frozen: Option<Frozen>,
    #[getset(get = "pub", get_mut = "pub")]
    snapshots: Snapshots,
    #[getset(get = "pub", get_mut = "pub")]
    damage: Damage,
    #[getset(get = "pub", get_mut = "pub")]
    parent: ParentReads,
    /// For the next checkpoint to store.
    #[getset(get_mut = "pub(super)")]
    recounts: Vec<Recount>,
    cache: Shared<PageCache>,
}

impl Map {
    pub fn new(
        spec: &VolumeSpec,
        cache: Shared<PageCache>,
        sender: Sender,
        checkpoints: Rc<CheckpointState>,
    ) -> Self {
        let bottom = if spec.is_clone { Pointer::InSource } else { Pointer::Unmapped };
        let height = height_for(spec.size_bytes.div_ceil(BLOCK_BYTES as u64));
        let layers = Layers::new(height, vec![Layer::new(LayerId::FIRST, None, bottom)]);
        let shortcuts = Shortcuts::new(cache.clone(), sender.epochs_version());
        Self {
            size_bytes: spec.size_bytes,
            active: Changes::default(),
            frozen: None,
            snapshots: Snapshots::new(layers, spec.snapshots.clone()),
            damage: Damage::new(spec.name.clone(), checkpoints),
            parent: ParentReads::new(sender, spec.is_clone, shortcuts),
            recounts: Vec::new(),
            cache,
        }
    }

    /// Takes what the last checkpoint stored.
    pub fn restore(&mut self, height: u8, stored: Appendix, working_disks: usize) {
        self.snapshots.set_layers(Layers::new(height, stored.layers));
        self.damage.restore(stored.unreadable, working_disks);
        self.recount_unless_clone();
    }

    /// The catalog no longer names a source.
    pub fn detach(&mut self) {
        self.parent.detach();
        self.recount_unless_clone();
    }

    fn recount_unless_clone(&mut self) {
        if !self.parent.has_source() {
            self.snapshots.count_from_nothing();
        }
    }

    /// Takes a record from after that checkpoint. `pointer_to` may leave a data block out. If
    /// the next checkpoint `must_copy` the blocks, each becomes a patch of all its sectors.
    pub fn replay(
        &mut self,
        header: &Header,
        must_copy: bool,
        pointer_to: impl FnMut(usize) -> Option<Pointer>,
    ) {
        let as_patch = |&extent: &Extent| match extent.content {
            Content::Blocks { .. } => Extent { content: Content::Patch(Sectors::ALL), ..extent },
            _ => extent,
        };
        let copied = must_copy.then(|| {
            let extents = header.extents.iter().map(as_patch).collect();
            Header { sequence: header.sequence, extents, ..Header::default() }
        });
        self.active.apply(copied.as_ref().unwrap_or(header), pointer_to);
    }

    pub fn end_replay(&mut self) {
        self.snapshots.end_replay(self.active.logged_layers().max());
    }

    pub fn layers(&self) -> &Layers {
        self.snapshots.layers()
    }

    pub fn blocks(&self) -> u64 {
        self.size_bytes.div_ceil(BLOCK_BYTES as u64)
    }

    pub fn grow(&mut self, size_bytes: u64) {
        self.size_bytes = self.size_bytes.max(size_bytes);
    }

    /// Returns how many blocks of the vDisk are at or under the place.
    pub fn note_unreadable(&mut self, place: PageId) -> u64 {
        let (start, end) = (place.blocks().start, place.blocks().end.min(self.blocks()));
        if start < end {
            self.damage.note_unreadable(start..end);
        }
        end.saturating_sub(start)
    }

    /// Makes visible a log record that is durable at `at`.
    pub fn apply_logged(&mut self, header: &Header, at: Address) {
        let frozen = self.frozen.as_mut().filter(|frozen| header.sequence < frozen.next_sequence);
        let changes = frozen.map_or(&mut self.active, |frozen| &mut frozen.changes);
        changes.apply(header, |index| {
            Some(Pointer::Stored { at: at.plus(1 + index), crc: header.crcs[index] })
        });
        let whole = header.extents.iter().filter(|it| !matches!(it.content, Content::Patch(_)));
        whole.for_each(|extent| self.damage.note_readable(extent.blocks()));
    }

    /// Takes in copies of the blocks at `originals`.
    pub fn apply_moved(&mut self, header: &Header, at: Address, originals: &[Address]) {
        for (Item { layer, place, at, crc }, &from) in header.items(at).zip(originals) {
            let to = Pointer::Stored { at, crc };
            match from {
                Address::IN_SOURCE => self.inherit(layer, place, to),
                _ => self.active.clean(layer, place.index, Change::Move { from, to }),
            }
        }
    }

    /// Has the next checkpoint put this in the place of a pointer to the source.
    pub(super) fn inherit(&mut self, layer: LayerId, place: PageId, to: Pointer) {
        self.active.inherit(layer, place, to);
    }

    /// Whether the running checkpoint, or the next, may do away with a layer.
    pub(super) fn is_reclaiming(&self) -> bool {
        self.snapshots.has_garbage() || self.frozen.as_ref().is_some_and(|it| it.reclaim_pages > 0)
    }

    /// Of a snapshot whose changes are all in the trees.
    pub fn outline(
        &self,
        table: &Table,
        view: LayerId,
        page: PageId,
    ) -> Result<Option<Vec<Buf>>, Miss> {
        let is_stored = self.snapshots.has(view) && !self.has_changes_in(view);
        is_stored.then(|| outline(&self.walker(table), view, page)).transpose()
    }

    /// Has the next checkpoint write these pages again.
    pub fn touch_pages(&mut self, pages: Vec<Item>) {
        for Item { layer, place, .. } in pages {
            self.active.clean(layer, place.blocks().start, Change::Touch { level: place.level });
        }
    }

    /// The changes that no checkpoint holds, the newest first.
    fn changes(&self) -> impl Iterator<Item = &Changes> {
        [&self.active].into_iter().chain(self.frozen.as_ref().map(|frozen| &frozen.changes))
    }

    pub(super) fn has_changes_in(&self, view: LayerId) -> bool {
        self.changes()
            .flat_map(Changes::logged_layers)
            .any(|layer| self.layers().shows(view, layer))
    }

    fn changed_to(&self, view: LayerId, block: u64) -> Option<Pointer> {
        let shows = |layer| self.layers().shows(view, layer);
        self.changes().find_map(|changes| changes.get(block, shows))
    }

    /// It goes by the checkpoint's trees alone.
    pub fn walker<'a>(&'a self, table: &'a Table) -> Walker<'a> {
        self.walker_in(self.layers(), table)
    }

    pub(super) fn walker_in<'a>(&'a self, layers: &'a Layers, table: &'a Table) -> Walker<'a> {
        Walker::new(layers, table, self.cache.borrow())
    }

    pub fn cache_page(&self, key: PageKey, page: Buf) {
        self.cache.borrow_mut().insert(key, page);
    }

    /// Keeps a durable record's patches among the pages, which spares their drain half its reads.
    pub fn cache_patches(&self, table: &Table, record: &Record, mut at: Address) {
        if !self.has_patches() {
            return;
        }
        let with_data = record.header.extents.iter().filter(|it| it.data_blocks() > 0);
        for (extent, data) in with_data.zip(&record.data) {
            if matches!(extent.content, Content::Patch(_)) {
                self.cache_page(table.page_key(at.plus(1)), data.clone());
            }
            at = at.plus(extent.data_blocks());
        }
    }

    pub(super) fn take_cached(&self, key: PageKey) -> Option<Buf> {
        self.cache.borrow_mut().remove(key)
    }

    pub fn has_patches(&self) -> bool {
        self.blocks_to_drain() > 0
    }

    /// The patches that `view` shows over a block.
    pub fn overlay(&self, view: LayerId, block: u64) -> Overlay {
        overlay_in(self.changes(), block, |layer| self.layers().shows(view, layer))
    }

    /// The same, as of the start of the running checkpoint.
    pub(super) fn frozen_overlay(&self, view: LayerId, block: u64) -> Overlay {
        overlay_in([&self.frozen().changes], block, |layer| self.layers().shows(view, layer))
    }

    /// Whether a record since then has replaced the whole block in the same layer.
    pub(super) fn has_replaced(&self, layer: LayerId, block: u64) -> bool {
        self.active.get(block, |it| it == layer).is_some()
    }

    /// What is under the frozen patches.
    pub(super) fn look_up_frozen(
        &self,
        table: &Table,
        view: LayerId,
        block: u64,
    ) -> Result<Pointer, Miss> {
        let changed = self.frozen().changes.get(block, |layer| self.layers().shows(view, layer));
        changed.map_or_else(|| self.look_up_stored(table, view, block), Ok)
    }

    /// What `view` shows at a block, under its patches. The pointer is never one to another layer.
    pub fn look_up(&self, table: &Table, view: LayerId, block: u64) -> Result<Pointer, Miss> {
        self.changed_to(view, block).map_or_else(|| self.look_up_stored(table, view, block), Ok)
    }

    fn look_up_stored(&self, table: &Table, view: LayerId, block: u64) -> Result<Pointer, Miss> {
        Ok(self.walker(table).find(view, PageId::block(block))?.pointer)
    }

    /// The same for many blocks, and quicker; `None` where it takes `look_up` to say.
    pub fn look_up_batch(
        &self,
        table: &Table,
        view: LayerId,
        blocks: &[u64],
    ) -> Batch<Option<Pointer>> {
        let mut pointers = self.walker(table).find_batch(view, blocks);
        for (pointer, &block) in pointers.iter_mut().zip(blocks) {
            *pointer = self.changed_to(view, block).or(*pointer);
        }
        pointers
    }

    /// The layer that points at a block, patch or page, if any still does.
    pub(super) fn owner_of(&self, table: &Table, item: &Item) -> Result<Option<LayerId>, Miss> {
        if self.has_patches() && item.place.level == 0 {
            let overlay = overlay_in(self.changes(), item.place.index, |it| it == item.layer);
            if overlay.patches().iter().any(|patch| patch.at == item.at) {
                return Ok(Some(item.layer));
            }
        }
        for layer in self.layers().all().iter().filter(|layer| layer.may_hold(item.layer)) {
            let changes = self.changes().filter(|_| item.place.level == 0);
            let mut changed =
                changes.filter_map(|it| it.get(item.place.index, |id| id == layer.id));
            let pointer = match changed.next() {
                Some(pointer) => pointer,
                None => self.walker(table).find_in(layer, item.place)?.pointer,
            };
            if pointer.address() == Some(item.at) {
                return Ok(Some(layer.id));
            }
        }
        Ok(None)
    }

    pub fn is_rolling_back(&self) -> bool {
        self.snapshots.rollback().is_some()
    }

    pub fn used_bytes(&self) -> u64 {
        self.layers().stored_blocks() * BLOCK_BYTES as u64
    }

    /// At least the data blocks that it points at, or will.
    pub fn most_live_blocks(&self) -> usize {
        let changed: usize =
            self.changes().map(|it| it.written_blocks() + it.blocks_to_drain()).sum();
        let whole = (self.blocks() as usize).saturating_mul(self.layers().all().len());
        (self.layers().stored_blocks() as usize + changed).min(whole)
    }

    pub fn has_new_trims(&self) -> bool {
        self.active.has_trims()
    }

    /// The most data blocks that the running checkpoint and the next have yet to write.
    pub fn blocks_to_drain(&self) -> usize {
        self.changes().map(Changes::blocks_to_drain).sum()
    }

    /// The most pages that the running checkpoint has yet to write.
    pub fn blocks_to_merge(&self) -> u64 {
        self.frozen.as_ref().map_or(0, |it| {
            let blocks = self.blocks_for(it.changes.pages_touched()) + it.reclaim_pages as u64;
            blocks.saturating_sub(it.pages_written)
        })
    }

    /// The same for the next, after `more` changes.
    pub fn blocks_to_merge_next(&self, more: usize) -> u64 {
        self.blocks_for(self.active.pages_touched() + more as u64)
    }

    fn blocks_for(&self, touched_pages: u64) -> u64 {
        let (layers, height) = (self.layers().all().len() as u64, height_for(self.blocks()));
        let (mut pages_at_level, mut pages) = (self.blocks(), 0);
        for level in 0..height {
            pages_at_level = pages_at_level.div_ceil(FAN_OUT);
            pages += (pages_at_level * layers).min(touched_pages);
            pages += if level < self.layers().height() { 0 } else { layers };
        }
        // Each layer has a record for each level.
        pages + u64::from(height) * touched_pages.clamp(1, layers)
    }

    /// Sets aside the records before `next_sequence` for a checkpoint, which may spend so many
    /// pages on unwanted layers.
    pub fn freeze(&mut self, next_sequence: u64, reclaim_pages: usize) {
        let next = self.active.successor();
        let changes = std::mem::replace(&mut self.active, next);
        if self.snapshots.begin_rollback() {
            self.damage.note_readable(0..u64::MAX);
        }
        self.snapshots.look_for_garbage();
        let reclaim_pages = if self.snapshots.has_garbage() { reclaim_pages } else { 0 };
        let (head, pages_written) = (self.layers().head(), 0);
        self.frozen = Some(Frozen { changes, next_sequence, head, reclaim_pages, pages_written });
    }

    pub fn is_frozen(&self) -> bool {
        self.frozen.is_some()
    }

    pub(super) fn frozen(&self) -> &Frozen {
        self.frozen.as_ref().expect("a checkpoint has begun")
    }

    pub(super) fn frozen_changes_mut(&mut self) -> &mut Changes {
        &mut self.frozen.as_mut().expect("a checkpoint has begun").changes
    }

    pub(super) fn page_written(&mut self, key: PageKey, page: Buf) {
        self.frozen.as_mut().expect("a checkpoint has begun").pages_written += 1;
        self.cache_page(key, page);
    }

    pub(super) fn install(&mut self, merged: &Layers, replaced_pages: Vec<PageKey>) {
        self.snapshots.update(merged);
        self.recount_unless_clone();
        self.frozen = None;
        replaced_pages.into_iter().for_each(|key| _ = self.take_cached(key));
    }
}

/// The `changes` are the newest first.
fn overlay_in<'a>(
    changes: impl IntoIterator<Item = &'a Changes>,
    block: u64,
    counts: impl Fn(LayerId) -> bool,
) -> Overlay {
    let mut overlay = Overlay::default();
    changes.into_iter().any(|it| it.extend_overlay(&mut overlay, block, &counts));
    overlay
}
