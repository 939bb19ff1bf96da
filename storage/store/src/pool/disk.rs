//! A member of the pool: its state, and which of its slots are free.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use block::DiskError;
use placement_core::{DiskId, Location};
use serde::{Deserialize, Serialize};
use strum::VariantArray;

use super::free_map::{FreeMap, Update};
use super::lock::locked;
use super::resync::{Behind, Lag, Resync};
use super::slot_set::SlotSet;
use super::splits::{Emptied, PieceSpace, Splits};
use crate::format::{GroupSize, SlotPiece};

/// A disk's last free slots. They are taken only when nothing else will do, so that whichever disks
/// are left after a failure or a drain can still take a checkpoint.
pub(crate) const LAST_SLOTS: u32 = 2;
/// The fewest slots on a disk that hosts cannot fill: a full pool still has to log trims, clean
/// and checkpoint.
pub(super) const MIN_SPARE_SLOTS: u32 = LAST_SLOTS + 4;
/// Groups that must be left, beyond what checkpoints are owed, for hosts to go on writing.
pub(crate) const SLACK_FOR_GROWTH: i64 = 4;
/// How many free slots are kept reserved in the file system, ready to be written.
pub(crate) const READY_SLOTS: u32 = MIN_SPARE_SLOTS + 8;
/// Slots are struck from the free map ahead of need, by this part of the disk at a time. More would
/// save few writes, and all of them are withheld if a vDisk does not open after a restart.
const BATCHES_PER_DISK: u32 = 256;
const LEAST_BATCH: u32 = 4;
/// Pieces are packed once that would add this part to the disk's room for hosts.
const ROOM_PER_PACKED_SLOT: u32 = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, VariantArray)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DiskState {
    Active,
    /// Newly added: groups are moved onto it.
    Filling,
    /// Still read, while its groups are moved off.
    Draining,
    /// A write or a flush failed. It gets no I/O, and its groups are rebuilt elsewhere.
    Failed,
    /// Absent. Its groups are rebuilt elsewhere.
    Missing,
    /// Its node has just stopped answering. Writes wait for it sooner than make do with fewer replicas.
    Unreachable,
    /// Its node is down, and expected back. Writes do without it, and nothing is rebuilt yet.
    Away,
}

/// What other nodes are told of a disk's slots.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskSpace {
    pub used_slots: u32,
    pub ready_slots: u32,
    pub backing_is_full: bool,
    /// By size.
    #[serde(default)]
    pub pieces: [PieceSpace; 2],
}

/// The slots that are split for one size, with a summary that takes no lock to read.
struct Pieces {
    splits: Mutex<Splits>,
    space: AtomicU32,
    /// How many slots packing would free.
    packable: AtomicU32,
}

impl Pieces {
    fn new(size: GroupSize, slot_blocks: usize) -> Self {
        Self { splits: Splits::new(size, slot_blocks).into(), space: 0.into(), packable: 0.into() }
    }

    fn change<T>(&self, step: impl FnOnce(&mut Splits) -> T) -> T {
        let mut splits = locked(&self.splits);
        let (result, (space, packable)) = (step(&mut splits), splits.space());
        self.space.store(space.to_bits(), Relaxed);
        self.packable.store(packable, Relaxed);
        result
    }
}

/// What the node that has a disk knows of the file that it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskFile {
    /// The same for all files, of any node, that take their room from one place.
    pub file_system: u64,
    pub free_bytes: u64,
    pub allocated_bytes: u64,
}

impl DiskState {
    pub(crate) fn is_expected_back(self) -> bool {
        matches!(self, Self::Unreachable | Self::Away)
    }

    pub fn takes_io(self) -> bool {
        self.takes_groups() || self == Self::Draining
    }

    pub fn takes_groups(self) -> bool {
        matches!(self, Self::Active | Self::Filling)
    }
}

/// Who wants a slot, which decides how full a disk may get.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Adds to what the pool holds, so it stops at 95%.
    Growth,
    /// Leads to slots being freed, so it may take the last one.
    Upkeep,
}

#[derive(getset::CopyGetters, getset::Getters)]
pub struct Disk {
    #[getset(get_copy = "pub")]
    id: DiskId,
    #[getset(get_copy = "pub")]
    location: Location,
    slots: AtomicU32,
    /// How many of those the catalog has.
    annexed: AtomicU32,
    state: AtomicU8,
    failure: Mutex<Option<DiskError>>,
    /// Free, and reserved in the file system. Groups take only these.
    ready: SlotSet,
    /// Free, and perhaps a hole in a sparse file.
    unreserved: SlotSet,
    /// The other slots that no open vDisk uses.
    #[getset(get = "pub(crate)")]
    free_map: FreeMap,
    /// By size. A slot that is split counts as used.
    pieces: [Pieces; 2],
    /// For another node's disk, whose slots are not listed here: how many it last had ready.
    mirrored_ready: Option<AtomicU32>,
    /// Grants that this node has asked for and not yet got.
    asked: AtomicU32,
    used: AtomicU32,
    /// Used slots that the next checkpoints will free.
    reclaiming: AtomicU32,
    backing_full: AtomicBool,
    backed: AtomicU32,
    file: Mutex<Option<DiskFile>>,
    /// The fewest ready slots there have been since the last look: so many were not needed.
    fewest_ready: AtomicU32,
    bad_blocks: AtomicU64,
    mended_blocks: AtomicU64,
    /// Spares a report the lock for each replica.
    is_behind: AtomicBool,
    /// With how far each vDisk has got.
    arrears: Mutex<Option<(Behind, BTreeMap<u64, Resync>)>>,
}

impl Disk {
    /// `slots` does not count slot 0.
    pub(super) fn new(
        id: DiskId,
        slots: u32,
        annex: &[u32],
        location: Location,
        state: DiskState,
        is_remote: bool,
        slot_blocks: usize,
    ) -> Self {
        let disk = Self {
            id,
            location,
            slots: AtomicU32::default(),
            annexed: AtomicU32::default(),
            state: AtomicU8::new(state as u8),
            failure: Mutex::default(),
            ready: SlotSet::default(),
            unreserved: SlotSet::default(),
            free_map: FreeMap::default(),
            pieces: GroupSize::PIECES.map(|size| Pieces::new(size, slot_blocks)),
            mirrored_ready: is_remote.then(AtomicU32::default),
            asked: AtomicU32::default(),
            used: AtomicU32::default(),
            reclaiming: AtomicU32::default(),
            backing_full: AtomicBool::default(),
            backed: AtomicU32::new(u32::MAX),
            file: Mutex::default(),
            fewest_ready: AtomicU32::default(),
            bad_blocks: AtomicU64::default(),
            mended_blocks: AtomicU64::default(),
            is_behind: AtomicBool::default(),
            arrears: Mutex::default(),
        };
        disk.grow(slots, false);
        let annexed = annex.iter().filter(|&&slot| is_remote || disk.free_map.claim(slot));
        disk.annexed.store(annexed.count() as u32, SeqCst);
        disk
    }

    pub fn state(&self) -> DiskState {
        DiskState::VARIANTS[usize::from(self.state.load(SeqCst))]
    }

    pub fn last_slot(&self) -> u32 {
        self.slots.load(SeqCst)
    }

    /// How many slots can hold groups.
    pub fn slots(&self) -> u32 {
        self.last_slot() - self.annexed_slots()
    }

    /// Those that the catalog has beside slot 0. They count neither as used nor as free.
    pub fn annexed_slots(&self) -> u32 {
        self.annexed.load(SeqCst)
    }

    /// Takes a free slot for the catalog, if hosts could have had it. It comes back through
    /// [`Self::unannex`].
    pub(super) fn annex(&self) -> Option<u32> {
        let slot = match self.state().takes_groups() {
            true => self.offers(Purpose::Growth).then(|| self.take_ready())??,
            // Its slots are not kept ready, and it must have room for the catalog if it returns.
            false if self.used_slots() + self.spare_slots() >= self.slots() => return None,
            false => (self.take_unreserved(0))
                .or_else(|| self.free_map.take_for_catalog())
                .or_else(|| self.take_ready())?,
        };
        self.annexed.fetch_add(1, SeqCst);
        Some(slot)
    }

    pub(super) fn unannex(&self, slot: u32) {
        self.annexed.fetch_sub(1, SeqCst);
        self.free_map.list([slot].into_iter());
    }

    /// One caller at a time. The slots `are_new` if no vDisk can have had them.
    pub(super) fn grow(&self, slots: u32, are_new: bool) {
        let added = self.slots.fetch_max(slots, SeqCst) + 1..=slots;
        if self.is_remote() {
            return;
        }
        [&self.ready, &self.unreserved].iter().for_each(|set| set.widen(slots + 1));
        self.free_map.widen(slots + 1);
        match are_new {
            true => self.free_map.list(added),
            false => self.free_map.add_unclaimed(added),
        }
    }

    /// Says that it has just been formatted, so that no vDisk need open to show which slots are free.
    pub fn declare_blank(&self) {
        self.pieces.iter().for_each(|pieces| pieces.change(Splits::complete));
        self.free_map.list_unknown();
    }

    /// Once this is 0 and every vDisk has claimed its slots, no root in the catalog and no request in flight refers to the disk.
    pub fn used_slots(&self) -> u32 {
        self.used.load(SeqCst) + self.withheld_slots()
    }

    /// Those of the used slots that only may be, by a vDisk that is not open.
    pub fn withheld_slots(&self) -> u32 {
        self.free_map.withheld_slots()
    }

    /// Why the disk is [`DiskState::Failed`].
    pub fn failure(&self) -> Option<DiskError> {
        *locked(&self.failure)
    }

    /// Whether the file system under the disk last refused it more room.
    pub fn backing_is_full(&self) -> bool {
        self.backing_full.load(Relaxed)
    }

    /// How many of its slots can be in use before the file system under it is full.
    pub fn backed_slots(&self) -> u32 {
        match self.backing_is_full() {
            true => self.used_slots() + self.ready_slots(),
            false => self.backed.load(Relaxed),
        }
        .min(self.slots())
    }

    pub fn file(&self) -> Option<DiskFile> {
        *locked(&self.file)
    }

    pub fn set_file(&self, file: DiskFile) {
        *locked(&self.file) = Some(file);
    }

    /// Only forecasts go by this. Writes find out for themselves.
    pub fn set_backed_slots(&self, slots: u32) {
        self.backed.store(slots, Relaxed);
    }

    /// Blocks that could not be read from it, or failed their checksum.
    pub fn bad_blocks(&self) -> u64 {
        self.bad_blocks.load(Relaxed)
    }

    /// Blocks rewritten on it from another replica.
    pub fn mended_blocks(&self) -> u64 {
        self.mended_blocks.load(Relaxed)
    }

    pub fn is_remote(&self) -> bool {
        self.mirrored_ready.is_some()
    }

    pub fn space(&self) -> DiskSpace {
        let (used_slots, ready_slots) = (self.used_slots(), self.ready.len());
        let pieces = GroupSize::PIECES.map(|size| self.piece_space(size));
        DiskSpace { used_slots, ready_slots, backing_is_full: self.backing_is_full(), pieces }
    }

    /// Whether [`Self::allocate`] should split no slot. Grants that are on their way may take every
    /// spare piece, and then the disk's last slots.
    pub(crate) fn has_spare(&self, size: GroupSize) -> bool {
        self.piece_space(size).has_spare && self.asked.load(Relaxed) == 0
    }

    pub(crate) fn piece_space(&self, size: GroupSize) -> PieceSpace {
        let Some(pieces) = self.pieces.get(size as usize).filter(|_| self.state().takes_groups())
        else {
            return PieceSpace::default();
        };
        let space = PieceSpace::from_bits(pieces.space.load(Relaxed));
        // One slot's worth comes and goes all the time.
        let is_worth_it = |_: &u32| {
            self.is_remote()
                || pieces.packable.load(Relaxed)
                    > 1 + self.room(Purpose::Growth) / ROOM_PER_PACKED_SLOT
        };
        PieceSpace { pack_from: space.pack_from.filter(is_worth_it), ..space }
    }

    /// Takes the word of the node that has the disk. It does nothing to a disk of this node.
    pub fn mirror(&self, space: DiskSpace) {
        if let Some(ready) = &self.mirrored_ready {
            ready.store(space.ready_slots, Relaxed);
            self.used.store(space.used_slots.min(self.slots()), Relaxed);
            self.set_backing_full(space.backing_is_full);
            for (own, told) in self.pieces.iter().zip(space.pieces) {
                own.space.store(told.to_bits(), Relaxed);
            }
        }
    }

    pub(crate) fn set_asked(&self, asked: bool) {
        self.asked.fetch_add(if asked { 1 } else { u32::MAX }, Relaxed);
    }

    fn taken_slots(&self) -> u32 {
        (self.used_slots() + self.asked.load(Relaxed)).min(self.slots())
    }

    pub(super) fn set_state(&self, state: DiskState, failure: Option<DiskError>) {
        *locked(&self.failure) = failure;
        self.state.store(state as u8, SeqCst);
    }

    /// The slots that will be in use once the cleaner's and the mover's work is checkpointed.
    pub(crate) fn lasting_slots(&self) -> u32 {
        self.taken_slots().saturating_sub(self.reclaiming_slots())
    }

    pub(crate) fn reclaiming_slots(&self) -> u32 {
        self.reclaiming.load(Relaxed)
    }

    pub(crate) fn spare_slots(&self) -> u32 {
        (self.slots() / 20).max(MIN_SPARE_SLOTS)
    }

    /// How many more slots the purpose may take. For growth, slots about to be freed count
    /// already: hosts then follow the cleaner group by group, and not checkpoint by checkpoint.
    pub(crate) fn room(&self, purpose: Purpose) -> u32 {
        if !self.state().takes_groups() {
            return 0;
        }
        let backed = if self.backing_is_full() { self.ready_slots() } else { self.slots() };
        match purpose {
            Purpose::Upkeep => backed.min(self.slots().saturating_sub(self.taken_slots())),
            Purpose::Growth => {
                (self.slots().saturating_sub(self.spare_slots() + self.lasting_slots()))
                    .min((backed + self.reclaiming_slots()).saturating_sub(MIN_SPARE_SLOTS))
            }
        }
    }

    /// Whether [`Self::allocate`] should succeed now.
    pub(crate) fn offers(&self, purpose: Purpose) -> bool {
        let ready = self.ready_slots();
        // The file system may fill at any time, and what is reserved then is all that is left.
        let keeps_spares = ready + self.reclaiming_slots() > MIN_SPARE_SLOTS;
        let may_grow = keeps_spares && ready > LAST_SLOTS;
        ready > 0 && self.room(purpose) > 0 && (purpose == Purpose::Upkeep || may_grow)
    }

    /// Takes room for a replica, and returns the number of its [`SlotPiece`]. In a shared pool the
    /// stores leave this, and claiming and freeing, to whoever answers their
    /// [`SlotRequest`](crate::SlotRequest)s.
    pub fn allocate(&self, size: GroupSize) -> Option<u32> {
        let Some(pieces) = self.pieces.get(size as usize) else { return self.allocate_slot() };
        pieces.change(|splits| {
            if let Some(piece) = self.state().takes_groups().then(|| splits.take_spare())? {
                return Some(piece.number());
            }
            let slot = self.allocate_slot()?;
            Some(if slot > SlotPiece::LAST_SPLIT_SLOT { slot } else { splits.split(slot).number() })
        })
    }

    fn allocate_slot(&self) -> Option<u32> {
        let slot = self.ready.take_from(0)?;
        self.used.fetch_add(1, SeqCst);
        self.fewest_ready.fetch_min(self.ready.len(), Relaxed);
        // Counted before this check, so that a drain that sees no used slot has missed none.
        if !self.state().takes_groups() {
            self.put_back_slot(slot, Emptied::Free);
            return None;
        }
        Some(slot)
    }

    /// Marks a slot or piece that recovery found in use. Fails if it is taken, or not on the disk.
    pub fn claim(&self, number: u32) -> bool {
        let piece = SlotPiece::from_number(number);
        match self.pieces.get(piece.size as usize) {
            Some(pieces) => pieces.change(|it| it.claim(piece, || self.claim_slot(piece.slot))),
            None => self.claim_slot(piece.slot),
        }
    }

    fn claim_slot(&self, slot: u32) -> bool {
        let claimed = self.free_map.claim(slot) || self.unreserved.remove(slot);
        self.used.fetch_add(claimed.into(), SeqCst);
        claimed
    }

    pub fn free(&self, number: u32) {
        self.give_back(SlotPiece::from_number(number), true);
    }

    /// Undoes [`Self::claim`].
    pub fn unclaim(&self, number: u32) {
        self.give_back(SlotPiece::from_number(number), false);
    }

    fn give_back(&self, piece: SlotPiece, is_free: bool) {
        match self.pieces.get(piece.size as usize) {
            // Under the lock, so that a claim of another piece finds the slot here or there.
            Some(pieces) => pieces.change(|splits| {
                if let Some(emptied) = splits.give_back(piece, is_free) {
                    self.put_back_slot(piece.slot, emptied);
                }
            }),
            None if is_free => self.put_back_slot(piece.slot, Emptied::Free),
            None => self.put_back_slot(piece.slot, Emptied::Unknown),
        }
    }

    fn put_back_slot(&self, slot: u32, emptied: Emptied) {
        match emptied {
            // A crash would add the ready slots to those that are withheld, so there are few.
            Emptied::Free
                if self.withheld_slots() > 0
                    && self.ready.len() >= READY_SLOTS
                    && !self.backing_is_full() =>
            {
                self.free_map.list([slot].into_iter())
            }
            Emptied::Free => self.ready.insert(slot),
            Emptied::Unknown => self.free_map.add_unclaimed([slot].into_iter()),
        }
        self.used.fetch_sub(1, SeqCst);
    }

    /// Keeps a batch or so of free slots off the free map, to be reserved next.
    pub(crate) fn begin_free_map_update(&self) -> Option<Update> {
        let batch = (self.slots() / BATCHES_PER_DISK).max(LEAST_BATCH);
        let (have, least) = (self.unreserved.len(), READY_SLOTS.saturating_sub(self.ready.len()));
        let wanted = if !self.state().takes_groups() {
            0
        } else if self.backing_is_full() {
            // Any of them may be one that the file system has reserved already.
            u32::MAX
        } else if have > least + 3 * batch {
            let surplus = self.unreserved.iter().skip((least + batch) as usize);
            self.free_map.list(surplus.filter(|&slot| self.unreserved.remove(slot)));
            0
        } else if have < least + batch / 2 {
            least + batch - have
        } else {
            0
        };
        self.free_map.begin_update(wanted, !self.was_reverted())
    }

    pub(crate) fn end_free_map_write(&self, struck: &[u32], is_durable: bool) {
        match is_durable {
            true => struck.iter().for_each(|&slot| self.unreserved.insert(slot)),
            false => self.free_map.list(struck.iter().copied()),
        }
        self.free_map.end_write(is_durable);
    }

    pub(crate) fn set_reclaiming(&self, reclaiming: bool) {
        self.reclaiming.fetch_add(if reclaiming { 1 } else { u32::MAX }, Relaxed);
    }

    pub(crate) fn ready_slots(&self) -> u32 {
        let ready = self.mirrored_ready.as_ref().map_or(self.ready.len(), |it| it.load(Relaxed));
        ready.saturating_sub(self.asked.load(Relaxed))
    }

    /// Takes a free slot to reserve it. It comes back through [`Self::put_back`].
    pub(crate) fn take_unreserved(&self, start: u32) -> Option<u32> {
        (self.unreserved.len() > 0).then(|| self.unreserved.take_from(start))?
    }

    /// Takes a free slot to discard it. It comes back through [`Self::put_back`].
    pub(crate) fn take_ready(&self) -> Option<u32> {
        self.ready.take_from(0)
    }

    pub(crate) fn put_back(&self, slot: u32, reserved: bool) {
        if reserved { &self.ready } else { &self.unreserved }.insert(slot);
    }

    /// How many ready slots have been to spare ever since the last call.
    pub(crate) fn take_surplus(&self) -> u32 {
        let ready = self.ready.len();
        self.fewest_ready.swap(ready, Relaxed).min(ready).saturating_sub(READY_SLOTS)
    }

    pub(crate) fn set_backing_full(&self, full: bool) {
        self.backing_full.store(full, Relaxed);
    }

    pub(crate) fn note_bad(&self, blocks: usize) {
        self.bad_blocks.fetch_add(blocks as u64, Relaxed);
    }

    pub(crate) fn note_mended(&self, blocks: usize) {
        self.mended_blocks.fetch_add(blocks as u64, Relaxed);
    }

    pub fn is_behind(&self) -> bool {
        self.is_behind.load(SeqCst)
    }

    /// Whether its replicas count as redundancy: it works, and is not behind.
    pub fn is_current(&self) -> bool {
        self.state().takes_io() && !self.is_behind()
    }

    pub fn behind(&self) -> Option<Behind> {
        Some(locked(&self.arrears).as_ref()?.0)
    }

    /// How far the slowest of these vDisks has got under the present mark. Each reports to the
    /// [`Pool`](super::Pool) of the node that has it open.
    pub fn resync_of(&self, vdisks: impl IntoIterator<Item = u64>) -> Resync {
        let Some((_, progress)) = &*locked(&self.arrears) else { return Resync::Done };
        let each = vdisks.into_iter().map(|id| progress.get(&id).copied().unwrap_or_default());
        each.min().unwrap_or(Resync::Done)
    }

    /// Each vDisk that has reported here, for a node to tell the one that has the disk.
    pub fn resyncs(&self) -> Option<(Behind, Vec<(u64, Resync)>)> {
        let state = locked(&self.arrears);
        let (behind, progress) = state.as_ref()?;
        Some((*behind, progress.iter().map(|(&vdisk, &reached)| (vdisk, reached)).collect()))
    }

    /// What a vDisk has reached under a mark stays true, whichever node has it open.
    pub fn note_resync(&self, mark: u64, vdisk: u64, reached: Resync) {
        if let Some((behind, progress)) = &mut *locked(&self.arrears)
            && behind.mark == mark
        {
            let known = progress.entry(vdisk).or_default();
            *known = reached.max(*known);
        }
    }

    /// Whether it is known to lack blocks, through no fault of its medium.
    pub(crate) fn was_reverted(&self) -> bool {
        self.is_behind() && self.behind().is_some_and(|behind| behind.lag >= Lag::Stale)
    }

    /// Calls `changed` under the disk's lock, unless it was so already.
    pub(super) fn set_behind(&self, behind: Option<Behind>, changed: impl FnOnce()) {
        let mut state = locked(&self.arrears);
        if state.as_ref().map(|(old, _)| *old) == behind {
            return;
        }
        let kept = state.take().filter(|(old, _)| behind.is_some_and(|new| new.mark == old.mark));
        *state = behind.map(|new| (new, kept.map(|(_, progress)| progress).unwrap_or_default()));
        self.is_behind.store(behind.is_some(), SeqCst);
        changed();
    }
}
