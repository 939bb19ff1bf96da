//! Units for the store's clock, which is the caller's: monotonic nanoseconds.

pub const MICROSECOND: u64 = 1_000;
pub const MILLISECOND: u64 = 1_000 * MICROSECOND;
pub const SECOND: u64 = 1_000 * MILLISECOND;
pub const NEVER: u64 = u64::MAX;
