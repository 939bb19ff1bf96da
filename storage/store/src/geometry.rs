//! How a disk is divided.

use std::ops::Range;

use block::BLOCK_BYTES;

/// A disk is a row of slots. Slot 0 holds the superblock and the catalog; the others hold groups.
pub const SLOT_BYTES: u64 = 4 << 20;
/// The end of slot 0, which holds nothing and takes probe I/O.
pub const PROBE_AREA: Range<u64> = SLOT_BYTES - (256 << 10)..SLOT_BYTES;
pub const MIN_DISK_BYTES: u64 = 128 << 20;
pub const MAX_VDISK_BYTES: u64 = 1 << 50;
pub const MAX_REPLICAS: usize = 3;
/// Of one vDisk.
pub const MAX_SNAPSHOTS: usize = 512;

pub(crate) const GROUP_BLOCKS: usize = SLOT_BYTES as usize / BLOCK_BYTES;

/// While a node has no more vDisks than this, splitting slots would waste more than it saves.
pub(crate) const WHOLE_VDISKS: u32 = 4;

/// How many groups, with all their replicas, a node's recoveries hold in memory. Each shard has one
/// at least.
pub(crate) const RECOVERED_GROUPS: u32 = 4;

/// The most memory that those take, on a node with so many shards.
pub fn recovery_bytes(shards: usize) -> u64 {
    u64::from(RECOVERED_GROUPS).max(shards as u64) * MAX_REPLICAS as u64 * SLOT_BYTES
}

/// The length of a shared journal. It bounds the memory of deferred writes, and so sets how many of
/// them each vDisk can gather.
pub(crate) const JOURNAL_BLOCKS: u32 = 8192;

/// The most memory that deferred writes take. Each shard may have a journal for each count of
/// replicas above one.
pub fn journal_bytes(shards: usize) -> u64 {
    (shards * (MAX_REPLICAS - 1) * BLOCK_BYTES) as u64 * u64::from(JOURNAL_BLOCKS)
}

/// The blocks that a range of bytes touches.
pub(crate) fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES as u64..bytes.end.div_ceil(BLOCK_BYTES as u64)
}

pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}
