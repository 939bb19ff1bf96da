//! Whether a shard with nothing to do polls or sleeps.
//!
//! Waking from sleep costs more than a quick host or disk takes to answer. But polling takes
//! the core from whatever shares it, so each poll that finds nothing makes the next rarer.

const POLL_NS: u64 = 50_000;
/// Disks slower than this are not polled for, since a wake-up adds little to their time.
const QUICK_DISK_NS: u64 = 400_000;
const MAX_SKIPPED_POLLS: u32 = 256;
/// A poll that overruns by this much has lost the core, where a sleeper would have been woken at once.
const OVERRUN_NS: u64 = 500_000;

#[derive(Default)]
pub struct Polling {
    until_ns: Option<u64>,
    was_idle: bool,
    polls_to_skip: u32,
    backoff: u32,
}

impl Polling {
    /// Call after each turn. If a disk is awaited, `disk_ns` is what disks have lately taken.
    pub fn should_poll(&mut self, was_busy: bool, disk_ns: Option<u64>, now_ns: u64) -> bool {
        let was_waiting = std::mem::replace(&mut self.was_idle, !was_busy);
        match self.until_ns {
            Some(_) if was_busy && !was_waiting => {}
            Some(until_ns) if was_busy && now_ns < until_ns + OVERRUN_NS => self.backoff /= 2,
            Some(until_ns) if now_ns < until_ns => return true,
            Some(_) => {
                self.backoff = (self.backoff * 2).clamp(1, MAX_SKIPPED_POLLS);
                self.polls_to_skip = self.backoff;
            }
            None => {}
        }
        self.until_ns = None;
        if was_busy && disk_ns.is_none_or(|ns| ns < QUICK_DISK_NS) {
            match self.polls_to_skip.checked_sub(1) {
                Some(left) => self.polls_to_skip = left,
                None => self.until_ns = Some(now_ns + POLL_NS + 2 * disk_ns.unwrap_or(0)),
            }
        }
        self.until_ns.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of time spent polling, when work comes every `gap_ns`.
    fn polled_share(gap_ns: u64, disk_ns: Option<u64>) -> f64 {
        const STEP_NS: u64 = 1000;
        let mut polling = Polling::default();
        let steps = 2000 * gap_ns / STEP_NS;
        let times = (0..steps).map(|step| step * STEP_NS);
        let polled =
            times.filter(|&now_ns| polling.should_poll(now_ns % gap_ns == 0, disk_ns, now_ns));
        polled.count() as f64 / steps as f64
    }

    #[test]
    fn only_a_quick_host_or_disk_is_polled_for() {
        assert_eq!(polled_share(20_000, None), 1.0);
        assert!(polled_share(100_000, None) < 0.01);
        assert_eq!(polled_share(100_000, Some(90_000)), 1.0);
        assert_eq!(polled_share(20_000, Some(1_000_000)), 0.0);
    }

    #[test]
    fn a_shard_that_loses_the_core_whenever_it_polls_mostly_sleeps() {
        let (mut polling, mut now_ns, mut polls) = (Polling::default(), 0, 0);
        for _ in 0..10_000 {
            if polling.should_poll(true, Some(90_000), now_ns) {
                assert!(polling.should_poll(false, Some(90_000), now_ns + 1000));
                (polls, now_ns) = (polls + 1, now_ns + 3_000_000);
            }
            now_ns += 100_000;
        }
        assert!(polls < 100, "{polls}");
    }
}
