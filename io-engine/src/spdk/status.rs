//! What a command's status means, and whether to send the command again.
//!
//! SPDK's driver retries a few statuses on PCIe, at once, and none on a fabric.

use std::time::{Duration, Instant};

use block::DiskError;

// The status code type is in the high byte, and the status code in the low.
const SUCCESS: u16 = 0x000;
const ABORTED_BY_PREEMPTION: u16 = 0x01b;
const COMMAND_INTERRUPTED: u16 = 0x021;
const TRANSIENT_TRANSPORT_ERROR: u16 = 0x022;
const CAPACITY_EXCEEDED: u16 = 0x081;
const NAMESPACE_NOT_READY: u16 = 0x082;
pub const RESERVATION_CONFLICT: u16 = 0x083;
const UNRECOVERED_READ_ERROR: u16 = 0x281;
const FIRST_PATH_ERROR: u16 = 0x300;
const LAST_PATH_ERROR: u16 = 0x3ff;

/// How long a device may go on saying "not now", as during a failover behind a target.
const OUTAGE_LIMIT: Duration = Duration::from_secs(30);
/// For other errors, which seldom pass.
const MAX_RETRIES: u32 = 4;
const FIRST_DELAY: Duration = Duration::from_millis(1);
const MAX_DELAY: Duration = Duration::from_millis(500);
const CRDT_UNIT: Duration = Duration::from_millis(100);

/// The upper half of a completion's dword 3: from bit 0, P, SC (8 bits), SCT (3), CRD (2), M and DNR.
#[repr(transparent)]
#[derive(Clone, Copy, Default)]
pub struct Status(u16);

impl Status {
    pub fn code(self) -> u16 {
        self.0 >> 1 & 0x7ff
    }

    fn forbids_retry(self) -> bool {
        self.0 >> 15 != 0
    }

    fn asked_delay(self, crdt: [u16; 3]) -> Duration {
        let index = usize::from(self.0 >> 12 & 3).checked_sub(1);
        index.map_or(Duration::ZERO, |index| CRDT_UNIT * crdt[index].into())
    }

    pub fn result(self, is_flush: bool) -> Result<(), DiskError> {
        match self.code() {
            SUCCESS => Ok(()),
            // A flush that fails may have dropped other writes, so it must not look harmless.
            CAPACITY_EXCEEDED if !is_flush => Err(DiskError::NoSpace),
            UNRECOVERED_READ_ERROR => Err(DiskError::Io { errno: libc::ENODATA }),
            _ => Err(DiskError::Io { errno: libc::EIO }),
        }
    }
}

/// The failures of one command so far.
#[derive(Default)]
pub struct Retries {
    count: u32,
    first_failure: Option<Instant>,
}

impl Retries {
    /// When to send the command again, or `None` if its status stands. `crdt` is the controller's
    /// Command Retry Delay Times.
    pub fn next(
        &mut self,
        status: Status,
        is_flush: bool,
        crdt: [u16; 3],
        now: Instant,
    ) -> Option<Instant> {
        let deadline = *self.first_failure.get_or_insert(now) + OUTAGE_LIMIT;
        let is_worthwhile = match status.code() {
            _ if status.forbids_retry() => false,
            SUCCESS | CAPACITY_EXCEEDED | RESERVATION_CONFLICT | ABORTED_BY_PREEMPTION => false,
            NAMESPACE_NOT_READY
            | COMMAND_INTERRUPTED
            | TRANSIENT_TRANSPORT_ERROR
            | FIRST_PATH_ERROR..=LAST_PATH_ERROR => true,
            // A second flush would succeed even if the first had lost the cache.
            _ => !is_flush && self.count < MAX_RETRIES,
        };
        let backoff = FIRST_DELAY.saturating_mul(2u32.saturating_pow(self.count)).min(MAX_DELAY);
        self.count += 1;
        let due = now + backoff.max(status.asked_delay(crdt));
        (is_worthwhile && now < deadline).then_some(due.min(deadline))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERNAL_ERROR: u16 = 0x006;
    const ANA_TRANSITION: u16 = 0x303;
    const DNR: u16 = 0x8000;

    fn status(code: u16, flags: u16) -> Status {
        // With the phase tag and the More bit, which mean nothing here.
        Status(code << 1 | flags | 0x4001)
    }

    /// The pauses of a command that always gets `status`.
    fn pauses(status: Status, is_flush: bool) -> Vec<Duration> {
        let (mut retries, mut now) = (Retries::default(), Instant::now());
        let retry = || {
            let due = retries.next(status, is_flush, [3, 20, u16::MAX], now)?;
            Some(due - std::mem::replace(&mut now, due))
        };
        std::iter::from_fn(retry).collect()
    }

    #[test]
    fn an_outage_is_waited_out_but_not_for_ever() {
        for code in [NAMESPACE_NOT_READY, COMMAND_INTERRUPTED, ANA_TRANSITION] {
            for is_flush in [false, true] {
                let pauses = pauses(status(code, 0), is_flush);
                assert_eq!(pauses.iter().sum::<Duration>(), OUTAGE_LIMIT);
                assert!(pauses[0] == FIRST_DELAY && pauses.len() < 100, "{pauses:?}");
            }
        }
    }

    #[test]
    fn the_delay_that_the_controller_asks_for_is_kept() {
        let first_pause = |crd: u16| pauses(status(COMMAND_INTERRUPTED, crd << 12), false)[0];
        assert_eq!([1, 2, 3].map(|crd| first_pause(crd).as_millis()), [300, 2_000, 30_000]);
    }

    #[test]
    fn other_errors_get_a_few_retries_except_on_a_flush() {
        for code in [INTERNAL_ERROR, UNRECOVERED_READ_ERROR] {
            assert_eq!(pauses(status(code, 0), false).len(), MAX_RETRIES as usize);
            assert_eq!(pauses(status(code, 0), true), []);
        }
    }

    #[test]
    fn a_final_status_stands() {
        for (code, flags, result) in [
            (SUCCESS, 0, Ok(())),
            (CAPACITY_EXCEEDED, 0, Err(DiskError::NoSpace)),
            (RESERVATION_CONFLICT, 0, Err(DiskError::Io { errno: libc::EIO })),
            (NAMESPACE_NOT_READY, DNR, Err(DiskError::Io { errno: libc::EIO })),
            (UNRECOVERED_READ_ERROR, DNR, Err(DiskError::Io { errno: libc::ENODATA })),
        ] {
            assert_eq!(pauses(status(code, flags), false), []);
            assert_eq!(status(code, flags).result(false), result);
        }
        assert_ne!(status(CAPACITY_EXCEEDED, 0).result(true), Err(DiskError::NoSpace));
    }
}
