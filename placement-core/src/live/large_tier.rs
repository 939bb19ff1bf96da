//! What the estimate does differently in a tier of many disks.
//!
//! There a writer hears from each disk only now and then, and queues change far faster than that. So
//! an old report counts for little, and the writer goes by what lasts or is certain: the disk's pace,
//! and its own requests.

use super::{outside::Outside, outstanding::Outstanding, tier::TierModel};
use crate::{MILLISECOND_NS, SECOND_NS};

/// At this age, a report of others' requests counts as much as what the peers report.
const REPORT_FADE_NS: f32 = 2.0 * MILLISECOND_NS as f32;
/// On disks that others use too, each request of our own counts as this many more in a choice.
const OWN_EXTRA: f32 = 3.0;
/// It replaces the usual one, which the differences in pace would drown.
pub(super) const QUEUE_PREFERENCE: f32 = 0.3;
const PACE_WEIGHT: f32 = 0.15;
/// A straggler counts as this many typical requests.
const SLOWEST_PACE: f32 = 2.0;
/// A pace fades too, so that a disk that was unlucky is tried again.
const PACE_FADE_NS: f32 = SECOND_NS as f32;

/// Recent latency over the typical, in both directions and with the wait in the disk's queue.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    times_typical: f32,
    sampled_ns: u64,
}

impl Pace {
    pub const TYPICAL: Self = Self { times_typical: 1.0, sampled_ns: 0 };

    pub fn at(self, now_ns: u64) -> f32 {
        let faded = faded(self.sampled_ns, now_ns, PACE_FADE_NS);
        self.times_typical + (1.0 - self.times_typical) * faded
    }

    pub fn learn(&mut self, times_typical: f32, now_ns: u64) {
        let old = self.at(now_ns);
        self.times_typical = old + (times_typical.min(SLOWEST_PACE) - old) * PACE_WEIGHT;
        self.sampled_ns = now_ns;
    }
}

/// What to add to a disk's queue for the age of the last report: nothing while that is fresh, as a
/// local disk's is.
pub(super) fn unseen_queue(outside: &Outside, tier: &TierModel, now_ns: u64) -> f32 {
    let unseen = tier.peers.sibling_queue - outside.sibling_in_flight as f32;
    unseen * faded(outside.read_ns, now_ns, REPORT_FADE_NS)
}

/// What to add in a choice, so that a burst spreads over the open groups. It is nothing for a
/// placer that has the tier to itself.
pub(super) fn own_extra_queue(own: &Outstanding, tier: &TierModel) -> f32 {
    OWN_EXTRA * tier.peers.sibling_queue.min(1.0) * own.work() as f32
}

/// From 0 towards 1, and a half after `half_ns`.
fn faded(since_ns: u64, now_ns: u64, half_ns: f32) -> f32 {
    let age_ns = now_ns.saturating_sub(since_ns) as f32;
    age_ns / (age_ns + half_ns)
}
