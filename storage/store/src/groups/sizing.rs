//! How large a vDisk's next groups are to be: pieces of slots while it holds and writes little.

use super::table::Stream;
use crate::format::GroupSize;
use crate::interface::Tuning;
use crate::shard::Members;
use crate::time::SECOND;

/// What was logged counts half as much after each such time.
const HALF_LIFE_NS: u64 = 10 * SECOND;
/// A vDisk that needs more than so many small groups takes medium ones.
const MAX_SMALL_GROUPS: usize = 2;
/// The slots' worth after which the log takes whole ones. Hosts wait for it, so that is soon.
const SLOTS_FOR_WHOLE_LOG: usize = 1;
/// The same for the other streams, which would each leave one almost empty until then.
const SLOTS_FOR_WHOLE_UPKEEP: usize = 8;
/// If the pool has less than this much room for each vDisk, in groups of a size, then their part
/// empty ones could take most of it.
const ROOM_PER_OPEN_GROUP: usize = 8;
/// A vDisk then takes that size only once it holds this many.
const HELD_PER_OPEN_GROUP: usize = 8;

#[derive(Default)]
pub(crate) struct Sizing {
    log: GroupSize,
    upkeep: GroupSize,
    /// The largest that it has chosen, and need not give up as the pool fills.
    afforded: Option<GroupSize>,
    whole_vdisks: u32,
    piece_factor: usize,
    /// What it holds, or its checkpoints are about to write.
    held_blocks: usize,
    logged_blocks: usize,
    halved_ns: u64,
}

impl Sizing {
    pub(super) fn new(Tuning { whole_vdisks, piece_factor, .. }: Tuning) -> Self {
        Self { whole_vdisks, piece_factor, ..Self::default() }
    }

    pub(super) fn size(&self, stream: Stream) -> GroupSize {
        if stream == Stream::Log { self.log } else { self.upkeep }
    }

    pub(super) fn note_logged(&mut self, blocks: usize) {
        self.logged_blocks += blocks;
    }

    pub(super) fn note_held(&mut self, blocks: usize, now_ns: u64) {
        if now_ns >= self.halved_ns + HALF_LIFE_NS {
            let halvings = (now_ns - self.halved_ns) / HALF_LIFE_NS;
            self.logged_blocks = self.logged_blocks.unbounded_shr(halvings.min(64) as u32);
            self.halved_ns = now_ns;
        }
        self.held_blocks = blocks;
    }

    /// Decides anew, with so many blocks waiting for the log. The pool's `room` is in whole groups,
    /// and `None` if no slot may be split.
    pub(super) fn review(&mut self, members: &Members, room: Option<u32>, waiting_blocks: usize) {
        let vdisks = members.pool().volumes();
        let Some(room) = room.filter(|_| vdisks > self.whole_vdisks) else {
            return (self.log, self.upkeep) = (GroupSize::Whole, GroupSize::Whole);
        };
        let (held, room) =
            (self.held_blocks / self.piece_factor, room as usize * members.group_blocks());
        // The other nodes' vDisks share the room, and are about as many.
        let vdisks = vdisks as usize * members.nodes();
        let is_affordable = |size| {
            let blocks = members.blocks_in(size);
            Some(size) <= self.afforded
                || vdisks * blocks * ROOM_PER_OPEN_GROUP <= room
                || held >= blocks * HELD_PER_OPEN_GROUP
        };
        let most_in_small = MAX_SMALL_GROUPS * members.blocks_in(GroupSize::Small);
        let size = |blocks: usize, slots_for_whole: usize| match blocks / self.piece_factor {
            blocks
                if blocks > slots_for_whole * members.group_blocks()
                    && is_affordable(GroupSize::Whole) =>
            {
                GroupSize::Whole
            }
            blocks if blocks > most_in_small && is_affordable(GroupSize::Medium) => {
                GroupSize::Medium
            }
            _ => GroupSize::Small,
        };
        let for_log = self.held_blocks.max(self.logged_blocks + waiting_blocks);
        (self.log, self.upkeep) =
            (size(for_log, SLOTS_FOR_WHOLE_LOG), size(self.held_blocks, SLOTS_FOR_WHOLE_UPKEEP));
        self.afforded = self.afforded.max(Some(self.log));
    }

    /// The size of a group that must have room for so many blocks.
    pub(super) fn size_for(&self, members: &Members, stream: Stream, blocks: usize) -> GroupSize {
        let suits = |&size: &_| size >= self.size(stream) && members.blocks_in(size) >= blocks;
        GroupSize::PIECES.into_iter().find(suits).unwrap_or(GroupSize::Whole)
    }
}
