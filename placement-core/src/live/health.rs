//! When a disk is shunned, and how it earns its way back.

use smart_default::SmartDefault;

use super::{outside::Outside, outstanding::Request, stall::Stall, tier::TierModel};
use crate::{Direction, DiskState, MILLISECOND_NS, Reason, SECOND_NS};

/// A disk is shunned at this many times its peers, and may return below `RETURN_BELOW`.
pub(super) const SHUN_ABOVE: f32 = 3.0;
const RETURN_BELOW: f32 = 1.5;
/// Slow or failed requests in a row, each sent after the last one ended, that shun a disk.
const STRIKES: u8 = 3;
/// If one request in thirty straggles, three in a row do once in 27,000, and five once in 24 million.
const STRIKES_AMONG_STRAGGLERS: u8 = 5;
/// How long foreign load must last to shun a disk. The estimate avoids it at once.
const BUSY_NS: u64 = 50 * MILLISECOND_NS;
/// How long a shunned disk must look well. A relapse doubles it, which keeps a flapping disk out.
const MIN_HOLD_NS: u64 = 250 * MILLISECOND_NS;
const MAX_HOLD_NS: u64 = 2 * SECOND_NS;
const RELAPSE_NS: u64 = 10 * SECOND_NS;
/// A returning disk's share grows from `FIRST_SHARE` to all of it over `RAMP_NS`.
const FIRST_SHARE: f32 = 0.05;
const RAMP_NS: u64 = SECOND_NS;
/// How often a disk on its way back needs a review.
pub(super) const RAMP_STEP_NS: u64 = 50 * MILLISECOND_NS;

#[derive(Clone, Copy, Debug, Default)]
struct Strikes {
    count: u8,
    last_ns: u64,
    failed: bool,
    /// The last sample over the peers' ratio.
    times_peers: f32,
}

#[derive(Debug, SmartDefault)]
pub(super) struct Health {
    pub state: DiskState,
    #[default(Reason::Restored)]
    pub reason: Reason,
    pub changed_ns: u64,
    /// The direction that it must prove itself in.
    #[default(Direction::Read)]
    pub suspect: Direction,
    /// The part of its traffic that a returning disk has back, and otherwise 1.
    #[default(1.0)]
    pub share: f32,
    strikes: [Strikes; 2],
    busy_since_ns: Option<u64>,
    well_since_ns: Option<u64>,
    #[default(MIN_HOLD_NS)]
    hold_ns: u64,
    returned_ns: Option<u64>,
    judged_ns: u64,
}

/// What is wrong with a disk, and the direction that showed it.
type Fault = (Reason, Direction);

/// What a disk is judged by, besides its strikes.
pub(super) struct Signs<'a> {
    pub oldest: Option<&'a Request>,
    pub outside: &'a Outside,
    pub stall: Stall,
    pub slowness: [f32; 2],
    pub sampled_ns: [u64; 2],
}

impl Health {
    pub fn is_shunned(&self) -> bool {
        self.state == DiskState::Shunned
    }

    pub fn is_sick(&self) -> bool {
        matches!(self.state, DiskState::Shunned | DiskState::Slow)
    }

    /// Whether the last sample was bad.
    pub fn is_striking(&self, direction: Direction) -> bool {
        self.strikes[direction.index()].count > 0
    }

    pub fn note_sample(
        &mut self,
        request: &Request,
        times_peers: f32,
        times_last: f32,
        now_ns: u64,
    ) {
        let strikes = &mut self.strikes[request.kind.direction.index()];
        (strikes.failed, strikes.times_peers) = (false, times_peers);
        if times_peers.min(times_last) > SHUN_ABOVE {
            strikes.add(request, now_ns)
        } else {
            strikes.count = 0
        }
    }

    pub fn note_failure(&mut self, request: &Request, now_ns: u64) {
        let strikes = &mut self.strikes[request.kind.direction.index()];
        strikes.failed = true;
        strikes.add(request, now_ns);
    }

    fn enter(&mut self, state: DiskState, reason: Reason, now_ns: u64) {
        (self.state, self.reason, self.changed_ns) = (state, reason, now_ns);
        self.share = if state == DiskState::Returning { FIRST_SHARE } else { 1.0 };
        self.well_since_ns = None;
    }

    /// Moves the disk to the state that the evidence calls for.
    pub fn judge(&mut self, signs: &Signs, tier: &TierModel, min_unshunned: usize, now_ns: u64) {
        let elapsed_ns = now_ns.saturating_sub(std::mem::replace(&mut self.judged_ns, now_ns));
        match self.find_fault(signs, tier, now_ns) {
            Some(fault) => self.demote(tier, min_unshunned, fault, now_ns),
            None if self.is_sick() => self.consider_return(signs, tier, now_ns),
            None if self.state == DiskState::Returning => {
                self.ramp(signs, tier, elapsed_ns, now_ns)
            }
            None => {}
        }
    }

    fn find_fault(&mut self, signs: &Signs, tier: &TierModel, now_ns: u64) -> Option<Fault> {
        let busy =
            signs.outside.foreign_queue >= 1.0 && signs.outside.foreign_pressure(tier) > SHUN_ABOVE;
        self.busy_since_ns = busy.then(|| self.busy_since_ns.unwrap_or(now_ns));
        if let Some(oldest) = signs.oldest.filter(|_| signs.stall.is_stalled(now_ns)) {
            let waited_ns = oldest.age_ns(now_ns);
            return Some((Reason::Stalled { waited_ns }, oldest.kind.direction));
        }
        if self.busy_since_ns.is_some_and(|since| now_ns.saturating_sub(since) >= BUSY_NS) {
            let foreign_in_flight = signs.outside.foreign_in_flight.round() as u32;
            return Some((Reason::Busy { foreign_in_flight }, tier.busy_direction));
        }
        let first = self.suspect;
        [first, Direction::Read, Direction::Write].into_iter().find_map(|direction| {
            let Strikes { count, failed, times_peers, .. } = self.strikes[direction.index()];
            let reason = if failed {
                Reason::Failing { direction }
            } else {
                Reason::Slow { direction, times_peers }
            };
            let confirmed = failed || signs.slowness[direction.index()] > SHUN_ABOVE;
            let may_be_chance = !failed && tier.baseline.has_heavy_tail(direction);
            let needed = if may_be_chance { STRIKES_AMONG_STRAGGLERS } else { STRIKES };
            (count >= needed && confirmed).then_some((reason, direction))
        })
    }

    fn demote(&mut self, tier: &TierModel, min_unshunned: usize, fault: Fault, now_ns: u64) {
        let (reason, direction) = fault;
        if !self.is_sick() {
            let relapsed =
                self.returned_ns.is_some_and(|at| now_ns.saturating_sub(at) < RELAPSE_NS);
            self.hold_ns = if relapsed { (2 * self.hold_ns).min(MAX_HOLD_NS) } else { MIN_HOLD_NS };
        }
        let others = tier.unshunned - usize::from(!self.is_shunned());
        // Counting on a stalled disk gains nothing, however few are left.
        let needed = match reason {
            Reason::Stalled { .. } => 1,
            _ => min_unshunned.max(tier.disks.len().div_ceil(2)),
        };
        let state = if others >= needed { DiskState::Shunned } else { DiskState::Slow };
        if state != self.state {
            self.enter(state, reason, now_ns);
        }
        (self.reason, self.suspect, self.well_since_ns) = (reason, direction, None);
    }

    fn consider_return(&mut self, signs: &Signs, tier: &TierModel, now_ns: u64) {
        let suspect = self.suspect.index();
        let slowness = signs.slowness[suspect].max(signs.outside.foreign_pressure(tier));
        let answering = !signs.stall.is_overtaken();
        if slowness > SHUN_ABOVE || self.strikes[suspect].failed {
            self.well_since_ns = None;
        } else if slowness < RETURN_BELOW && answering {
            let since_ns = *self.well_since_ns.get_or_insert(now_ns);
            // Time alone is no proof: a sample has to end the hold.
            if signs.sampled_ns[suspect].saturating_sub(since_ns) >= self.hold_ns {
                self.enter(DiskState::Returning, Reason::Recovered, now_ns);
                self.returned_ns = Some(now_ns);
                // What is known of the other direction dates from the fault.
                self.strikes = Default::default();
            }
        }
    }

    /// A disk that keeps up with a light load only stays at the load that it can carry.
    fn ramp(&mut self, signs: &Signs, tier: &TierModel, elapsed_ns: u64, now_ns: u64) {
        let step = elapsed_ns.min(RAMP_STEP_NS) as f32 / RAMP_NS as f32;
        let keeps_up = signs.slowness[tier.busy_direction.index()] < RETURN_BELOW;
        let share = self.share + if keeps_up { step } else { -step };
        self.share = share.max(FIRST_SHARE);
        if share >= 1.0 {
            self.enter(DiskState::Healthy, Reason::Restored, now_ns);
        }
    }
}

impl Strikes {
    fn add(&mut self, request: &Request, now_ns: u64) {
        // Requests that overlapped may all have been held up by one event.
        if request.started_ns >= self.last_ns {
            (self.count, self.last_ns) = (self.count.saturating_add(1), now_ns);
        }
    }
}
