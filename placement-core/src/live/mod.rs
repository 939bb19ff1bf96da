//! The `live` policy: ranks disks by when a request sent now would complete.

mod baseline;
mod budget;
mod estimate;
mod fullness;
mod health;
mod large_tier;
mod outside;
mod outstanding;
mod probe;
mod stall;
mod tier;

use std::collections::VecDeque;

use self::baseline::{Baseline, Kind};
use self::estimate::{DiskModel, larger};
use self::probe::{ProbeSlot, UNSENT_NS, next_probe};
use self::stall::{LOOK_NS, Stall};
use self::tier::{Peers, TierModel};
use self::{health::RAMP_STEP_NS, outstanding::Request};
use crate::disk::{DiskMap, Usage};
use crate::{
    Direction, DiskId, DiskReport, DiskState, MICROSECOND_NS, MILLISECOND_NS, OutsideLoad,
    PlacerConfig, Policy, Tier, Traffic, Transition,
};
pub(crate) use outstanding::Handle;

/// How often requests in flight are looked at when nothing else calls.
const IDLE_WATCH_NS: u64 = 20 * MILLISECOND_NS;
/// Estimates are blurred by up to this part, so that equal disks take turns.
const JITTER: f32 = 0.03;
/// What a returning disk's estimate is multiplied by in the choices that it sits out.
const SITTING_OUT: f32 = 4.0;
/// The interval between reviews grows with the pool, so they take the same small part of a core.
const INTERVAL_PER_DISK_NS: u64 = 50 * MICROSECOND_NS;
/// Fewer changes of usage than this always wait for the interval.
const MIN_USAGE_CHANGES: usize = 64;
const KEPT_TRANSITIONS: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct Live {
    judging: bool,
    min_unshunned: usize,
    disks: DiskMap<DiskModel>,
    tiers: Vec<TierModel>,
    /// The tier of the last host request.
    host_tier: usize,
    serial: u32,
    next_review_ns: u64,
    /// Until the next review is brought forward.
    usage_changes_left: usize,
    wake_ns: Option<u64>,
    wanted_probes: VecDeque<(DiskId, Direction)>,
    transitions: VecDeque<Transition>,
    scratch: Vec<f32>,
}

impl Live {
    pub fn new(config: &PlacerConfig) -> Self {
        let judging = config.policy == Policy::Live;
        Self { judging, min_unshunned: config.min_unshunned.max(1), ..Self::default() }
    }

    pub fn add_disk(&mut self, disk: DiskId, tier: Tier) {
        self.remove_disk(disk);
        let index = self.tiers.iter().position(|model| model.tier == tier).unwrap_or_else(|| {
            self.tiers.push(TierModel { tier, ..TierModel::default() });
            self.tiers.len() - 1
        });
        self.tiers[index].disks.push(disk);
        self.tiers[index].unshunned += 1;
        self.disks.insert(disk, DiskModel::new(index));
        self.next_review_ns = 0;
    }

    pub fn remove_disk(&mut self, disk: DiskId) {
        let Some(model) = self.disks.remove(disk) else { return };
        let tier = &mut self.tiers[model.tier];
        tier.disks.retain(|&member| member != disk);
        tier.unshunned -= usize::from(!model.health.is_shunned());
        self.wanted_probes.retain(|&(wanted, _)| wanted != disk);
    }

    /// In a large tier, about one change for each disk calls for a review, however soon. On older
    /// weights, all writers would keep drawing disks that are no longer the emptiest.
    pub fn set_usage(&mut self, disk: DiskId, usage: Usage) {
        let Some(model) = self.disks.get_mut(disk) else { return };
        let has_changed = std::mem::replace(&mut model.usage, usage).used != usage.used;
        if has_changed && self.judging && self.tiers[model.tier].is_large() {
            self.usage_changes_left = self.usage_changes_left.saturating_sub(1);
            if self.usage_changes_left == 0 {
                self.next_review_ns = 0;
            }
        }
    }

    pub fn set_outside_load(&mut self, disk: DiskId, load: OutsideLoad, now_ns: u64) {
        if let Some(model) = self.disks.get_mut(disk) {
            model.outside.update(load, now_ns);
        }
    }

    pub fn set_handicap(&mut self, disk: DiskId, handicap: f32) {
        if let Some(model) = self.disks.get_mut(disk) {
            model.handicap = handicap.max(1.0);
        }
    }

    pub fn is_handicapped(&self, disk: DiskId) -> bool {
        self.disks.get(disk).is_some_and(|model| model.handicap > 1.0)
    }

    pub fn own_and_sibling_requests(&self, disk: DiskId) -> u32 {
        self.disks.get(disk).map_or(0, |model| {
            model.outstanding.count().saturating_add(model.outside.sibling_in_flight)
        })
    }

    pub fn advance(&mut self, now_ns: u64) {
        if now_ns >= self.next_review_ns {
            self.review(now_ns);
        }
    }

    pub fn begin(
        &mut self,
        disk: DiskId,
        direction: Direction,
        bytes: usize,
        traffic: Traffic,
        now_ns: u64,
    ) -> Handle {
        let Some(model) = self.disks.get_mut(disk) else { return Handle::default() };
        let tier = &mut self.tiers[model.tier];
        let (kind, queue_met) = (Kind::new(direction, bytes), model.queue());
        let allowed_ns =
            tier.baseline.allowed_ns(kind, queue_met) * model.known_slowness(direction);
        match traffic {
            Traffic::Host => {
                (self.host_tier, tier.busy_direction) = (model.tier, direction);
                tier.baseline.note_sent(queue_met);
            }
            Traffic::Background => {}
            Traffic::Probe => model.probe = ProbeSlot::InFlight,
        }
        self.serial = self.serial.wrapping_add(1);
        let request = Request { started_ns: now_ns, kind, traffic, queue_met, allowed_ns };
        let handle = model.outstanding.push(request, self.serial);
        if model.outstanding.count() == 1 {
            model.restart_silence(now_ns);
        }
        self.wake_by(now_ns.saturating_add(IDLE_WATCH_NS));
        handle
    }

    pub fn finish(&mut self, disk: DiskId, handle: Handle, succeeded: bool, now_ns: u64) {
        let Some(model) = self.disks.get_mut(disk) else { return };
        let was_oldest = model.outstanding.is_oldest(handle);
        let Some(request) = model.outstanding.remove(handle) else { return };
        let tier = &mut self.tiers[model.tier];
        let (tier_index, was_guess) = (model.tier, tier.baseline.is_guess(request.kind));
        model.complete(tier, &request, succeeded, now_ns);
        if was_oldest {
            model.stall = Stall::None;
        }
        if request.traffic == Traffic::Probe {
            model.probe = ProbeSlot::Free;
        }
        if request.traffic == Traffic::Probe || !model.is_favoured(request.kind.direction) {
            self.wake_by(now_ns);
        }
        if was_guess {
            self.replace_guesses(tier_index, request.kind);
        }
    }

    /// The guess for an unseen size is so generous that a hung disk would pass for a healthy one.
    #[cold]
    fn replace_guesses(&mut self, tier: usize, kind: Kind) {
        let baseline = &self.tiers[tier].baseline;
        for model in self.disks.values_mut().filter(|model| model.tier == tier) {
            let slowness = model.known_slowness(kind.direction);
            for request in model.outstanding.iter_mut().filter(|it| it.kind == kind) {
                let allowed_ns = baseline.allowed_ns(kind, request.queue_met) * slowness;
                request.allowed_ns = request.allowed_ns.min(allowed_ns);
            }
        }
    }

    /// Lower is better: first by unknown disks, then by shunned ones, then by time and fullness.
    #[inline]
    pub fn rank(
        &self,
        group: &[DiskId],
        direction: Direction,
        bytes: usize,
        noise: u32,
        now_ns: u64,
    ) -> u64 {
        let kind = Kind::new(direction, bytes);
        let [jitter, lot] = [noise as u16, (noise >> 16) as u16].map(|it| f32::from(it) / 65536.0);
        let (mut class, mut slowest_ns) = (0, 0f32);
        let (mut penalties, mut multiplier) = (1.0, 1.0 + JITTER * jitter);
        for &disk in group {
            let Some(model) = self.disks.get(disk) else {
                class = 2;
                continue;
            };
            let tier = &self.tiers[model.tier];
            let mut estimate_ns = model.cost_ns(tier, kind, now_ns);
            if model.health.state != DiskState::Healthy {
                class = class.max(u64::from(model.health.is_shunned()));
                estimate_ns *= if lot < model.health.share { 1.0 } else { SITTING_OUT };
            }
            slowest_ns = larger(slowest_ns, estimate_ns);
            if direction == Direction::Write {
                penalties += model.fullness.penalty;
                multiplier *= model.fullness.multiplier;
            }
        }
        // Floats that are not negative sort as their bits do.
        class << 32 | u64::from((slowest_ns * penalties * multiplier).to_bits())
    }

    /// Speed counts twice over, since a group keeps its disks for many appends.
    pub fn draw_weight(&self, disk: DiskId, now_ns: u64) -> f64 {
        let Some(model) = self.disks.get(disk) else { return 0.0 };
        let tier = &self.tiers[model.tier];
        let estimate_ns = f64::from(model.cost_ns(tier, Kind::small(Direction::Write), now_ns));
        f64::from(model.fullness.room * model.health.share) / (estimate_ns * estimate_ns)
    }

    pub fn is_shunned(&self, disk: DiskId, now_ns: u64) -> bool {
        self.disks.get(disk).is_some_and(|model| {
            model.health.is_shunned()
                || model.stall.is_stalled(now_ns) && self.tiers[model.tier].unshunned > 1
        })
    }

    pub fn hedge_delay_ns(&self, direction: Direction, bytes: usize) -> u64 {
        let kind = Kind::new(direction, bytes);
        match self.tiers.get(self.host_tier) {
            Some(tier) => tier.baseline.hedge_delay_ns(kind),
            None => Baseline::default().hedge_delay_ns(kind),
        }
    }

    pub fn try_hedge(&mut self, stuck_on: DiskId, now_ns: u64) -> bool {
        let Some(model) = self.disks.get_mut(stuck_on) else { return true };
        let tier = &mut self.tiers[model.tier];
        model.stall.look(model.outstanding.oldest(), tier.witness, now_ns);
        let granted = model.stall.is_stuck(now_ns)
            || !tier.is_all_late() && (model.has_caught_requests() || tier.hedges.try_spend());
        if !granted {
            self.call_witness(stuck_on, now_ns);
        }
        granted
    }

    pub fn next_review_ns(&self) -> u64 {
        self.next_review_ns
    }

    pub fn next_deadline_ns(&self) -> Option<u64> {
        if self.wanted_probes.is_empty() { self.wake_ns } else { Some(0) }
    }

    pub fn poll_transition(&mut self) -> Option<Transition> {
        self.transitions.pop_front()
    }

    pub fn report(&self, disk: DiskId, now_ns: u64) -> Option<DiskReport> {
        let model = self.disks.get(disk)?;
        let tier = &self.tiers[model.tier];
        let [read_estimate_ns, write_estimate_ns] = Direction::BOTH.map(|direction| {
            let estimate_ns = model.estimate_ns(tier, Kind::small(direction), now_ns);
            tier.baseline.has_seen(direction).then_some(estimate_ns as u64)
        });
        let state = model.health.state;
        Some(DiskReport {
            state,
            reason: (state != DiskState::Healthy).then(|| model.health.reason.to_string()),
            read_estimate_ns,
            write_estimate_ns,
            in_flight: model.outstanding.count(),
            foreign_in_flight: model.outside.foreign_in_flight.round() as u32,
            ..DiskReport::default()
        })
    }

    /// Asks for a review by `deadline_ns`, or as soon after as one is allowed.
    fn wake_by(&mut self, deadline_ns: u64) {
        let deadline_ns = deadline_ns.max(self.next_review_ns);
        self.wake_ns = Some(self.wake_ns.map_or(deadline_ns, |wake_ns| wake_ns.min(deadline_ns)));
    }

    pub fn poll_probe(&mut self, now_ns: u64) -> Option<(DiskId, Direction)> {
        let (disk, direction) = self.wanted_probes.pop_front()?;
        self.disks.get_mut(disk)?.probe = ProbeSlot::HandedOut { at_ns: now_ns };
        self.wake_by(now_ns.saturating_add(UNSENT_NS));
        Some((disk, direction))
    }

    fn plan_probe(&mut self, disk: DiskId, now_ns: u64) {
        let Some(model) = self.disks.get(disk) else { return };
        let (tier_index, sick) = (model.tier, model.health.is_sick());
        let Some((due_ns, direction)) = next_probe(model, &self.tiers[tier_index]) else { return };
        if due_ns > now_ns {
            return self.wake_by(due_ns);
        }
        self.want_probe(disk, direction);
        let compared = !self.tiers[tier_index].baseline.is_fresh(Kind::small(direction), now_ns)
            && self.probe_peer(tier_index, direction, now_ns, |peer| peer.is_favoured(direction));
        if !sick {
            for _ in 0..=usize::from(compared) {
                self.tiers[tier_index].probes[direction.index()].try_spend();
            }
        }
    }

    /// Finds a witness for an overdue disk, when all the host's requests may be caught on it.
    fn call_witness(&mut self, disk: DiskId, now_ns: u64) {
        let Some(model) = self.disks.get(disk) else { return };
        let (Stall::Overdue { since_ns }, Some(oldest)) = (model.stall, model.outstanding.oldest())
        else {
            return;
        };
        let (tier_index, direction) = (model.tier, oldest.kind.direction);
        let tier = &mut self.tiers[tier_index];
        // One call serves every request that is already overdue, unless it goes unanswered.
        let called = tier.witness_called_ns.is_some_and(|at_ns| {
            at_ns >= since_ns
                && now_ns.saturating_sub(at_ns) < now_ns.saturating_sub(since_ns) / 2 + 1
        });
        let is_idle = |peer: &DiskModel| peer.outstanding.count() == 0 && !peer.health.is_shunned();
        if !called && self.probe_peer(tier_index, direction, now_ns, is_idle) {
            self.tiers[tier_index].witness_called_ns = Some(now_ns);
        }
    }

    fn probe_peer(
        &mut self,
        tier_index: usize,
        direction: Direction,
        now_ns: u64,
        suits: impl Fn(&DiskModel) -> bool,
    ) -> bool {
        let tier = &mut self.tiers[tier_index];
        for _ in 0..tier.disks.len() {
            tier.next_peer = (tier.next_peer + 1) % tier.disks.len();
            let disk = tier.disks[tier.next_peer];
            let Some(peer) = self.disks.get(disk) else { continue };
            if peer.probe.free_ns().is_some_and(|free_ns| free_ns <= now_ns) && suits(peer) {
                self.want_probe(disk, direction);
                return true;
            }
        }
        false
    }

    fn want_probe(&mut self, disk: DiskId, direction: Direction) {
        if let Some(model) = self.disks.get_mut(disk) {
            model.probe = ProbeSlot::Wanted;
            self.wanted_probes.push_back((disk, direction));
        }
    }

    /// The look at all disks together, which is kept off the path of each request.
    #[cold]
    fn review(&mut self, now_ns: u64) {
        let disks: usize = self.tiers.iter().map(|tier| tier.disks.len()).sum();
        self.usage_changes_left = disks.max(MIN_USAGE_CHANGES);
        self.next_review_ns = now_ns.saturating_add(INTERVAL_PER_DISK_NS * disks.max(1) as u64);
        self.wake_ns = None;
        self.disks.values_mut().for_each(|model| model.outside.expire(now_ns));
        for tier in 0..self.tiers.len() {
            self.tiers[tier].peers = Peers {
                ratios: Direction::BOTH
                    .map(|it| self.middle(tier, |disk| disk.ratios[it.index()], 1.0)),
                sibling_queue: self.middle(tier, |disk| disk.outside.sibling_in_flight as f32, 0.0),
                foreign_queue: self.middle(tier, |disk| disk.outside.foreign_queue, 0.0),
                foreign_latency_ns: self.middle(tier, |disk| disk.outside.foreign_latency_ns, 0.0),
            };
            self.tiers[tier].overdue = 0;
            for position in 0..self.tiers[tier].disks.len() {
                self.review_disk(self.tiers[tier].disks[position], now_ns);
            }
            fullness::review(&self.tiers[tier], &mut self.disks, &mut self.scratch);
        }
    }

    /// The lower median of `value` over a tier's disks.
    fn middle(&mut self, tier: usize, value: impl Fn(&DiskModel) -> f32, if_empty: f32) -> f32 {
        let models = self.tiers[tier].disks.iter().filter_map(|&disk| self.disks.get(disk));
        quantile(&mut self.scratch, models.map(value), 2).unwrap_or(if_empty)
    }

    fn review_disk(&mut self, disk: DiskId, now_ns: u64) {
        let Some(model) = self.disks.get_mut(disk) else { return };
        let tier = &mut self.tiers[model.tier];
        Direction::BOTH.into_iter().for_each(|direction| model.compare_with_peers(tier, direction));
        if !self.judging {
            return;
        }
        model.stall.look(model.outstanding.oldest(), tier.witness, now_ns);
        tier.overdue +=
            usize::from(model.outstanding.oldest().is_some_and(|it| it.is_overdue(now_ns)));
        let before = model.health.state;
        model.judge(tier, self.min_unshunned, now_ns);
        let state = model.health.state;
        if state != before {
            tier.unshunned += usize::from(before == DiskState::Shunned);
            tier.unshunned -= usize::from(state == DiskState::Shunned);
            if self.transitions.len() == KEPT_TRANSITIONS {
                self.transitions.pop_front();
            }
            self.transitions.push_back(Transition { disk, state, reason: model.health.reason });
        }
        let unwitnessed = matches!(model.stall, Stall::Overdue { since_ns }
            if now_ns.saturating_sub(since_ns) >= IDLE_WATCH_NS);
        if let Some(wait_ns) = watch_interval_ns(model) {
            self.wake_by(now_ns.saturating_add(wait_ns));
        }
        if unwitnessed && state != DiskState::Shunned {
            self.call_witness(disk, now_ns);
        }
        self.plan_probe(disk, now_ns);
    }
}

/// How soon a disk's state could change with no request completing.
fn watch_interval_ns(model: &DiskModel) -> Option<u64> {
    match (model.health.state, model.stall) {
        (DiskState::Shunned, _) => None,
        (_, Stall::Overtaken { .. }) => Some(LOOK_NS),
        _ if model.outstanding.count() > 0 => Some(IDLE_WATCH_NS),
        (DiskState::Returning, _) => Some(RAMP_STEP_NS),
        _ => None,
    }
}

/// The value that one in `parts` are at or below: the lower median for 2, the first quartile for 4.
fn quantile(
    scratch: &mut Vec<f32>,
    values: impl Iterator<Item = f32>,
    parts: usize,
) -> Option<f32> {
    scratch.clear();
    scratch.extend(values);
    let last = scratch.len().checked_sub(1)?;
    Some(*scratch.select_nth_unstable_by(last / parts, f32::total_cmp).1)
}
