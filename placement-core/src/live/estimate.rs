//! One disk's requests, and what they say about the next.

use smart_default::SmartDefault;

use super::baseline::Kind;
use super::fullness::Fullness;
use super::health::{Health, SHUN_ABOVE, Signs};
use super::large_tier::{self, Pace, own_extra_queue, unseen_queue};
use super::outside::Outside;
use super::outstanding::{Outstanding, Request};
use super::probe::ProbeSlot;
use super::stall::{Stall, Witness};
use super::tier::TierModel;
use crate::disk::Usage;
use crate::{Direction, DiskState, MICROSECOND_NS, Traffic};

/// Anything quicker, such as a disk in memory, times the caller's event loop and not the disk.
const MIN_LATENCY_NS: u64 = 30 * MICROSECOND_NS;
/// Up to this many times its peers a disk counts as their equal. Without it, luck in the last few
/// samples would starve a good disk.
const EQUAL: f32 = 1.25;
/// One sample counts as at most this many times the average.
const OUTLIER: f32 = 6.0;
/// The same after a good sample: too little for one straggler to cost a disk its traffic.
const FIRST_OUTLIER: f32 = 2.5;
/// Probes are few, so each moves the average further.
const PROBE_WEIGHT: f32 = 0.5;
const SAMPLE_WEIGHT: f32 = 0.125;
/// The oldest request's age sets a floor on the estimate from this many times its allowance.
const LATE: f32 = 1.5;
/// Shorter queues win among disks that are otherwise equal.
const QUEUE_PREFERENCE: f32 = 0.1;
/// So do quicker answers. At the edge of the band this is still less than the jitter.
const SPEED_PREFERENCE: f32 = 0.1;

#[derive(Debug, SmartDefault)]
pub(super) struct DiskModel {
    /// An index into the tiers.
    pub tier: usize,
    #[default(Outstanding::new())]
    pub outstanding: Outstanding,
    pub outside: Outside,
    /// Recent latency over the tier's typical, by direction.
    #[default([1.0; 2])]
    pub ratios: [f32; 2],
    /// The ratios over the peers', at the last sample or review.
    #[default([1.0; 2])]
    pub slowness: [f32; 2],
    pub sampled_ns: [u64; 2],
    #[default(Pace::TYPICAL)]
    pace: Pace,
    silent_since_ns: u64,
    /// One over the oldest request's allowance, or 0 if there is none.
    lateness_per_ns: f32,
    pub stall: Stall,
    pub health: Health,
    pub probe: ProbeSlot,
    #[default(Usage::EMPTY)]
    pub usage: Usage,
    #[default(Fullness::NONE)]
    pub fullness: Fullness,
    #[default(1.0)]
    pub handicap: f32,
}

impl DiskModel {
    pub fn new(tier: usize) -> Self {
        Self { tier, ..Self::default() }
    }

    /// Whether it is one of the disks that set the standard.
    pub fn is_favoured(&self, direction: Direction) -> bool {
        self.health.state == DiskState::Healthy && self.keeps_up(direction)
    }

    pub fn keeps_up(&self, direction: Direction) -> bool {
        self.slowness[direction.index()] <= EQUAL
    }

    /// The slowness that a sick disk is already charged with, and that is no sign of a stall.
    pub fn known_slowness(&self, direction: Direction) -> f32 {
        if self.health.is_sick() { self.slowness[direction.index()].max(1.0) } else { 1.0 }
    }

    /// Our queue and our siblings', in small requests.
    pub fn queue(&self) -> f32 {
        self.outstanding.work() as f32 + self.outside.sibling_in_flight as f32
    }

    /// How long a request sent now should take.
    pub fn estimate_ns(&self, tier: &TierModel, kind: Kind, now_ns: u64) -> f32 {
        self.time_ns(tier, kind, 0.0, now_ns)
    }

    /// The estimate as choices weigh it.
    #[inline]
    pub fn cost_ns(&self, tier: &TierModel, kind: Kind, now_ns: u64) -> f32 {
        let extra_queue =
            if tier.is_large() { own_extra_queue(&self.outstanding, tier) } else { 0.0 };
        self.time_ns(tier, kind, extra_queue, now_ns)
    }

    #[inline]
    fn time_ns(&self, tier: &TierModel, kind: Kind, extra_queue: f32, now_ns: u64) -> f32 {
        let usual_queue =
            tier.baseline.harmless_queue() * self.health.share + tier.peers.foreign_queue;
        let usual_queue = larger(usual_queue, 1.0);
        let queue = 1.0 + self.queue() + self.outside.foreign_queue;
        let speed_penalty = || self.speed_penalty(kind.direction);
        let mut times_typical = if tier.is_large() {
            let unseen_queue = unseen_queue(&self.outside, tier, now_ns);
            let crowding = (queue + (extra_queue + unseen_queue)) / usual_queue;
            let at_least = if self.keeps_up(kind.direction) { 0.0 } else { speed_penalty() };
            queue_penalty(crowding, large_tier::QUEUE_PREFERENCE)
                * larger(self.pace.at(now_ns), at_least)
        } else {
            queue_penalty(queue / usual_queue, QUEUE_PREFERENCE) * speed_penalty()
        };
        // One straggler on a disk that is answering the rest says little about the next request.
        let silent_ns = now_ns.wrapping_sub(self.silent_since_ns) as i64 as f32;
        let lateness = silent_ns * self.lateness_per_ns;
        let floor = std::hint::select_unpredictable(lateness > LATE, lateness, 0.0);
        times_typical = larger(times_typical * self.handicap, floor);
        larger(times_typical * tier.baseline.typical_ns(kind), self.outside.foreign_latency_ns)
    }

    #[inline]
    fn speed_penalty(&self, direction: Direction) -> f32 {
        let slowness = self.slowness[direction.index()];
        if self.keeps_up(direction) {
            return 1.0 + SPEED_PREFERENCE * (slowness - 1.0);
        }
        // Rises from the edge of the band until it meets the measured slowness.
        let edge = 1.0 + SPEED_PREFERENCE * (EQUAL - 1.0);
        slowness.min(edge + 4.0 * (slowness - EQUAL))
    }

    /// Restarts the wait for an answer: on the first request to an idle disk, and on any answer.
    pub fn restart_silence(&mut self, now_ns: u64) {
        self.silent_since_ns = now_ns;
        self.lateness_per_ns = self.outstanding.oldest().map_or(0.0, |it| it.allowed_ns.recip());
    }

    pub fn compare_with_peers(&mut self, tier: &TierModel, direction: Direction) {
        let index = direction.index();
        self.slowness[index] = self.ratios[index] / tier.peers.ratios[index];
    }

    pub fn complete(
        &mut self,
        tier: &mut TierModel,
        request: &Request,
        succeeded: bool,
        now_ns: u64,
    ) {
        let direction = request.kind.direction;
        self.sampled_ns[direction.index()] = now_ns;
        self.restart_silence(now_ns);
        if !succeeded {
            // However quick, a failure must not attract traffic.
            self.average_in(tier, request, OUTLIER * tier.peers.ratios[direction.index()]);
            return self.health.note_failure(request, now_ns);
        }
        let latency_ns = request.age_ns(now_ns).max(MIN_LATENCY_NS) as f32;
        let sets_standard = self.is_favoured(direction);
        if tier.baseline.is_trusted(request.kind, now_ns) {
            let ratio = unexplained_ratio(tier, request, latency_ns);
            self.average_in(tier, request, ratio);
            if tier.is_large() {
                self.pace.learn(latency_ns / tier.baseline.typical_ns(request.kind), now_ns);
            }
            let times_peers = ratio / tier.peers.ratios[direction.index()];
            // When all disks slow at once, the last sample shows it before the peers' averages do.
            let times_last = ratio / tier.last_ratios[direction.index()];
            self.health.note_sample(request, times_peers, times_last, now_ns);
            if sets_standard {
                tier.last_ratios[direction.index()] = ratio;
            }
        }
        if sets_standard {
            tier.baseline.learn(request, latency_ns, now_ns);
        }
        if request.started_ns >= tier.witness.started_ns && !self.health.is_shunned() {
            let lateness = latency_ns / request.allowed_ns * self.known_slowness(direction);
            tier.witness = Witness { started_ns: request.started_ns, lateness };
        }
        if request.traffic != Traffic::Probe {
            tier.hedges.earn();
            tier.probes[direction.index()].earn();
        }
    }

    fn average_in(&mut self, tier: &TierModel, request: &Request, sample: f32) {
        let weight = if request.traffic == Traffic::Probe { PROBE_WEIGHT } else { SAMPLE_WEIGHT };
        let outlier =
            if self.health.is_striking(request.kind.direction) { OUTLIER } else { FIRST_OUTLIER };
        let ratio = &mut self.ratios[request.kind.direction.index()];
        if request.traffic == Traffic::Probe {
            *ratio = ratio.min(sample * OUTLIER);
        }
        *ratio += (sample.min(*ratio * outlier) - *ratio) * weight;
        self.compare_with_peers(tier, request.kind.direction);
    }

    /// Whether its requests were sent in good faith to a disk that has since proved slow. Those sent
    /// to a disk known to be sick had nowhere better to go.
    pub fn has_caught_requests(&self) -> bool {
        self.outstanding.oldest().is_some_and(|oldest| {
            if self.health.is_sick() {
                oldest.started_ns <= self.health.changed_ns
            } else {
                self.slowness[oldest.kind.direction.index()] > SHUN_ABOVE
            }
        })
    }

    pub fn judge(&mut self, tier: &TierModel, min_unshunned: usize, now_ns: u64) {
        let Self { ref outside, stall, slowness, sampled_ns, .. } = *self;
        let signs =
            Signs { oldest: self.outstanding.oldest(), outside, stall, slowness, sampled_ns };
        let was_sick = self.health.is_sick();
        self.health.judge(&signs, tier, min_unshunned, now_ns);
        if was_sick && !self.health.is_sick() {
            // The averages date from the fault.
            (self.ratios, self.slowness) = (tier.peers.ratios, [1.0; 2]);
        }
    }
}

/// One instruction, where `f32::max` takes several to allow for NaN.
pub(super) fn larger(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

/// Grows faster than the queue, so that callers who all see one good disk do not all pile onto it.
fn queue_penalty(crowding: f32, preference: f32) -> f32 {
    let excess = larger(crowding, 1.0);
    excess * excess.sqrt() + preference * (crowding - excess)
}

/// A request's latency over the typical, less whatever its own queue may account for.
///
/// A disk's parallelism is unknown, so twice the usual queue may cost anything from nothing to
/// twice the time. The disk is given the reading in that range that is nearest to normal.
fn unexplained_ratio(tier: &TierModel, request: &Request, latency_ns: f32) -> f32 {
    let if_parallel = latency_ns / tier.baseline.typical_ns(request.kind);
    let if_serial = latency_ns / tier.baseline.if_saturated_ns(request.kind, request.queue_met);
    if_parallel.min(if_serial).max(1.0).min(if_parallel.max(if_serial))
}
