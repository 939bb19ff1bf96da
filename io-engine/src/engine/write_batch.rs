//! Keeps one batch of writes from joining another on a device that would report both at once.
//!
//! Some devices, virtual ones above all, work through their queue and say nothing until it is empty.
//! A batch sent meanwhile delays the answer to the one before it, both are answered together, and
//! the device then idles while the host reacts. It does better if the second batch waits.

use std::time::Instant;

/// So many joined batches in a row show such a device.
const PROOF: u32 = 4;
/// Waiting hides the evidence, so after this many batches the device is tried again.
const BATCHES_PER_PROOF: u32 = 512;

/// A batch is what the engine was asked for between two waits, and is named by the time of the first.
#[derive(Default)]
pub(super) struct WriteBatches {
    in_flight: usize,
    newest: Option<Instant>,
    /// When a request last ended, and its batch.
    last_end: Option<(Instant, Instant)>,
    /// Whether requests of two batches ended at that time.
    has_joined: bool,
    joins_in_a_row: u32,
    batches_to_part: u32,
}

impl WriteBatches {
    pub fn must_wait(&self, batch: Instant) -> bool {
        self.batches_to_part > 0 && self.in_flight > 0 && self.newest != Some(batch)
    }

    pub fn begin(&mut self, batch: Instant) {
        self.in_flight += 1;
        if self.newest.replace(batch) != Some(batch) {
            self.batches_to_part = self.batches_to_part.saturating_sub(1);
        }
    }

    pub fn end(&mut self, batch: Instant, now: Instant) {
        self.in_flight -= 1;
        match self.last_end.replace((now, batch)) {
            Some((then, other)) if then == now => self.has_joined |= other != batch,
            _ => self.has_joined = false,
        }
        if self.in_flight == 0 {
            self.joins_in_a_row = if self.has_joined { self.joins_in_a_row + 1 } else { 0 };
        }
        if self.joins_in_a_row == PROOF {
            (self.joins_in_a_row, self.batches_to_part) = (0, BATCHES_PER_PROOF);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// How many of 1000 second batches wait, if the device ends two batches `gap_us` apart.
    fn waits(gap_us: u64) -> usize {
        let (mut write_batches, origin) = (WriteBatches::default(), Instant::now());
        let waited = |round: &u64| {
            let at = |us| origin + Duration::from_micros(1000 * round + us);
            write_batches.begin(at(0));
            assert!(!write_batches.must_wait(at(0)), "a batch does not wait for itself");
            let must_wait = write_batches.must_wait(at(50));
            if must_wait {
                write_batches.end(at(0), at(100));
                assert!(!write_batches.must_wait(at(100)));
                write_batches.begin(at(100));
                write_batches.end(at(100), at(200));
            } else {
                write_batches.begin(at(50));
                write_batches.end(at(0), at(200 - gap_us));
                write_batches.end(at(50), at(200));
            }
            must_wait
        };
        (0..1000).filter(waited).count()
    }

    #[test]
    fn batches_are_parted_only_on_a_device_that_joins_them() {
        assert_eq!(waits(50), 0);
        assert!((950..990).contains(&waits(0)), "{}", waits(0));
    }
}
