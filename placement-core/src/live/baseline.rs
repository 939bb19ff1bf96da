//! What a tier's healthy disks do. Everything else is measured against it, so nothing needs tuning
//! to the speed of the hardware.

use smart_default::SmartDefault;

use super::outstanding::Request;
use crate::{Direction, MICROSECOND_NS, MILLISECOND_NS, SECOND_NS};

/// Up to 8 KiB, then one for each doubling; the last is everything over 512 KiB.
const SIZE_CLASSES: usize = 8;
/// Assumed until something completes: a hard disk's.
const UNKNOWN_LATENCY_NS: f32 = 10.0 * MILLISECOND_NS as f32;
/// A settled median moves by at most one part in this many for each sample.
const SETTLED_SAMPLES: u32 = 32;
/// A median with fewer samples is not used to judge a disk.
const TRUSTED_SAMPLES: u32 = 4;
/// A median that has gone this long without a sample takes long steps again.
const FRESH_NS: u64 = 100 * MILLISECOND_NS;
/// A median starts over if it has had none of this many samples, for at least a second.
const FORGOTTEN_SAMPLES: u64 = 256;

/// From this many times the usual queue, a request shows what queueing costs.
const CROWDED: f32 = 1.25;

/// The hedge delay in medians. Between these bounds it follows the 99.5th percentile.
const MIN_TAIL: f32 = 3.0;
const MAX_TAIL: f32 = 16.0;
/// Above this, stragglers are common. One disk turning slow does not raise the tail so far.
const HEAVY_TAIL: f32 = 4.0;
const TAIL_RISE: f32 = 1.0 + 1.0 / 16.0;
const TAIL_FALL: f32 = 1.0 - 1.0 / 16.0 / 200.0;
/// Shorter delays are the scheduler's doing more often than a disk's.
const MIN_HEDGE_DELAY_NS: u64 = 250 * MICROSECOND_NS;

/// Requests that should take about as long as each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Kind {
    pub direction: Direction,
    size_class: u8,
}

impl Kind {
    pub fn new(direction: Direction, bytes: usize) -> Self {
        let doublings = usize::BITS - (bytes.saturating_sub(1) / 8192).leading_zeros();
        Self { direction, size_class: doublings.min(SIZE_CLASSES as u32 - 1) as u8 }
    }

    /// The kind of a probe, and of a record of one block.
    pub fn small(direction: Direction) -> Self {
        Self { direction, size_class: 0 }
    }

    /// Its length in a queue: 1 up to 64 KiB, and 16 at 1 MiB.
    pub fn work(self) -> u32 {
        1 << self.size_class.saturating_sub(3)
    }
}

#[derive(Clone, Copy, Debug, SmartDefault)]
struct Median {
    #[default(UNKNOWN_LATENCY_NS)]
    latency_ns: f32,
    /// The median of latency over the length of the queue joined.
    #[default(UNKNOWN_LATENCY_NS)]
    per_queued_ns: f32,
    samples: u32,
    fed_ns: u64,
    /// The baseline's count of samples when this last had one.
    fed_at_sample: u64,
}

#[derive(Debug, SmartDefault)]
pub(super) struct Baseline {
    medians: [[Median; SIZE_CLASSES]; 2],
    samples: u64,
    /// One more than the queue that the requests behind the medians met.
    #[default(1.0)]
    usual_queue: f32,
    /// The same for the last few requests sent, which shows a burst before any of it completes.
    #[default(1.0)]
    present_queue: f32,
    /// What a longer queue than usual costs: 0 on disks with parallelism to spare, 1 on saturated ones.
    #[default(1.0)]
    saturation: f32,
    #[default([MIN_TAIL; 2])]
    tails: [f32; 2],
    tail_rose_ns: u64,
}

impl Baseline {
    pub fn typical_ns(&self, kind: Kind) -> f32 {
        self.median(kind).latency_ns
    }

    /// The latency behind `queue` if the disks are saturated, so that time grows in step with it.
    pub fn if_saturated_ns(&self, kind: Kind, queue: f32) -> f32 {
        self.median(kind).per_queued_ns * (1.0 + queue)
    }

    /// How long a healthy disk should take behind `queue`.
    pub fn allowed_ns(&self, kind: Kind, queue: f32) -> f32 {
        self.typical_ns(kind).max(self.if_saturated_ns(kind, queue))
    }

    pub fn is_guess(&self, kind: Kind) -> bool {
        self.median(kind).samples == 0
    }

    pub fn usual_queue(&self) -> f32 {
        self.usual_queue
    }

    /// The queue up to which a disk is taken to be as fast as ever.
    pub fn harmless_queue(&self) -> f32 {
        self.usual_queue * (2.0 - self.saturation)
    }

    pub fn has_seen(&self, direction: Direction) -> bool {
        self.medians[direction.index()].iter().any(|median| median.samples > 0)
    }

    pub fn is_trusted(&self, kind: Kind, now_ns: u64) -> bool {
        self.median(kind).samples >= TRUSTED_SAMPLES && !self.is_forgotten(kind, now_ns)
    }

    pub fn is_fresh(&self, kind: Kind, now_ns: u64) -> bool {
        self.is_trusted(kind, now_ns) && now_ns.saturating_sub(self.median(kind).fed_ns) < FRESH_NS
    }

    pub fn hedge_delay_ns(&self, kind: Kind) -> u64 {
        let burst = (self.present_queue / self.usual_queue).max(1.0);
        let delay_ns = self.typical_ns(kind) * self.tails[kind.direction.index()] * burst;
        (delay_ns as u64).max(MIN_HEDGE_DELAY_NS)
    }

    pub fn has_heavy_tail(&self, direction: Direction) -> bool {
        self.tails[direction.index()] > HEAVY_TAIL
    }

    pub fn note_sent(&mut self, queue_met: f32) {
        self.present_queue += (1.0 + queue_met - self.present_queue) / 8.0;
    }

    pub fn learn(&mut self, request: &Request, latency_ns: f32, now_ns: u64) {
        let kind = request.kind;
        let old = *self.median(kind);
        let samples = if self.is_forgotten(kind, now_ns) {
            0
        } else if now_ns.saturating_sub(old.fed_ns) >= FRESH_NS {
            old.samples.min(TRUSTED_SAMPLES)
        } else {
            old.samples.min(SETTLED_SAMPLES)
        };
        // The first sample's step is infinite, so it is taken as it is.
        let step = 1.0 + 1.0 / samples as f32;
        let towards = |median: f32, sample: f32| sample.max(median / step).min(median * step);
        self.samples += 1;
        self.medians[kind.direction.index()][usize::from(kind.size_class)] = Median {
            latency_ns: towards(old.latency_ns, latency_ns),
            per_queued_ns: towards(old.per_queued_ns, latency_ns / (1.0 + request.queue_met)),
            samples: samples + 1,
            fed_ns: now_ns,
            fed_at_sample: self.samples,
        };
        if samples == 0 {
            self.guess_unseen(kind);
        } else {
            self.follow_tail(request, latency_ns, now_ns);
            self.follow_saturation(request, latency_ns / old.latency_ns);
        }
        self.usual_queue += (1.0 + request.queue_met - self.usual_queue) / SETTLED_SAMPLES as f32;
    }

    fn median(&self, kind: Kind) -> &Median {
        &self.medians[kind.direction.index()][usize::from(kind.size_class)]
    }

    fn is_forgotten(&self, kind: Kind, now_ns: u64) -> bool {
        let median = self.median(kind);
        self.samples - median.fed_at_sample > FORGOTTEN_SAMPLES
            && now_ns.saturating_sub(median.fed_ns) > SECOND_NS
    }

    /// Gives sizes that have no samples a generous guess, as if time grew in step with size.
    fn guess_unseen(&mut self, seen: Kind) {
        let Median { latency_ns, per_queued_ns, .. } = *self.median(seen);
        for (size_class, median) in (0u8..).zip(&mut self.medians[seen.direction.index()]) {
            if median.samples == 0 {
                let times_larger = f32::from(1u16 << size_class.saturating_sub(seen.size_class));
                median.latency_ns = latency_ns * times_larger;
                median.per_queued_ns = per_queued_ns * times_larger;
            }
        }
    }

    fn follow_saturation(&mut self, request: &Request, times_typical: f32) {
        let crowding = (1.0 + request.queue_met) / self.usual_queue;
        if crowding > CROWDED {
            let cost = ((times_typical - 1.0) / (crowding - 1.0)).clamp(-1.0, 2.0);
            let step = (cost - self.saturation) / SETTLED_SAMPLES as f32;
            self.saturation = (self.saturation + step).clamp(0.0, 1.0);
        }
    }

    fn follow_tail(&mut self, request: &Request, latency_ns: f32, now_ns: u64) {
        let tail = &mut self.tails[request.kind.direction.index()];
        if latency_ns <= *tail * request.allowed_ns {
            *tail = (*tail * TAIL_FALL).max(MIN_TAIL);
        } else if request.started_ns >= self.tail_rose_ns {
            // Requests that were late together, as in a pause, count once.
            *tail = (*tail * TAIL_RISE).min(MAX_TAIL);
            self.tail_rose_ns = now_ns;
        }
    }
}
