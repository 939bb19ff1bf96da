//! What the shards' connections and buffers may take of the memory.

use vdisk::{MAX_HELD_BYTES, THREAD_FLOOR_BYTES};

use super::link::ALL_INPUT_BYTES;

/// The unused buffers that a shard keeps.
pub const SPARE_BYTES: usize = 16 << 20;
/// Seldom enough that a load which needs more spends no time to speak of on mapping them again.
pub const TRIM_PERIOD_NS: u64 = 2_000_000_000;

/// For the hosts' data, input buffers and spares.
pub fn connection_bytes(shards: usize) -> u64 {
    (MAX_HELD_BYTES + ALL_INPUT_BYTES + shards * (THREAD_FLOOR_BYTES + SPARE_BYTES)) as u64
}
