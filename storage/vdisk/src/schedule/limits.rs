//! Holds a vDisk to its rates.

use serde::{Deserialize, Serialize};

const SECOND_NS: u64 = 1_000_000_000;
const MILLISECOND_NS: u64 = 1_000_000;

/// Reads and writes count together. This is the stored JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    pub iops: Option<u64>,
    pub bytes_per_second: Option<u64>,
    /// How much unused time can be saved up, and then spent at any speed.
    pub burst_ms: u64,
}

impl Limits {
    pub const NONE: Self = Self { iops: None, bytes_per_second: None, burst_ms: 100 };

    pub fn is_none(&self) -> bool {
        self.iops.is_none() && self.bytes_per_second.is_none()
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::NONE
    }
}

/// Two token buckets, each kept as the time at which it is out of debt. A request is paid for after
/// it starts, so one that is larger than the burst needs no rule of its own.
#[derive(Default)]
pub(super) struct Throttle {
    limits: Limits,
    paid_ns: [u64; 2],
}

impl Throttle {
    pub fn is_off(&self) -> bool {
        self.limits.is_none()
    }

    /// Returns whether they are new, in which case debts under the old ones are forgiven.
    pub fn set(&mut self, limits: Limits, now_ns: u64) -> bool {
        let are_new = limits != self.limits;
        if are_new {
            *self = Self { limits, paid_ns: self.paid_ns.map(|paid_ns| paid_ns.min(now_ns)) };
        }
        are_new
    }

    /// When the next request may start.
    pub fn due_ns(&self) -> u64 {
        self.paid_ns[0].max(self.paid_ns[1])
    }

    pub fn charge(&mut self, bytes: u32, now_ns: u64) {
        let Limits { iops, bytes_per_second, burst_ms } = self.limits;
        let saved_since_ns = now_ns.saturating_sub(burst_ms.saturating_mul(MILLISECOND_NS));
        let charges = [(iops, 1), (bytes_per_second, u64::from(bytes))];
        for (paid_ns, (rate, units)) in self.paid_ns.iter_mut().zip(charges) {
            if let Some(rate) = rate {
                *paid_ns = saved_since_ns.max(*paid_ns) + (units * SECOND_NS).div_ceil(rate.max(1));
            }
        }
    }
}
