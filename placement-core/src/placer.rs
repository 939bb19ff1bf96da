//! The one type that a store talks to.

use fastrand::Rng;

use crate::disk::{DiskMap, Usage};
use crate::live::{Handle, Live};
use crate::periodic::PeriodicStatistics;
use crate::selection::{Member, Selector};
use crate::shares::Shares;
use crate::{
    Direction, DiskId, DiskReport, Location, OutsideLoad, PlacerConfig, Policy, ReplicaRequest,
    SelectError, Traffic, Transition,
};

/// A request in flight, from [`Placer::begin`] to [`Placer::finish`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "a request that is never finished looks like a stalled disk"]
pub struct Ticket {
    disk: DiskId,
    handle: Handle,
}

/// Decides where one thread's reads, appends and new groups go.
///
/// Wrap every disk request in [`begin`](Self::begin) and [`finish`](Self::finish). In each turn of
/// the event loop, drain [`poll_probe`](Self::poll_probe) and
/// [`poll_transition`](Self::poll_transition), and sleep no later than
/// [`next_deadline_ns`](Self::next_deadline_ns).
///
/// The calls made for each request take the same time in a pool of any size, apart from a review of
/// all disks whose interval grows with the pool. They allocate only to grow a queue beyond its
/// longest so far.
#[derive(Debug)]
pub struct Placer {
    config: PlacerConfig,
    random: Rng,
    members: DiskMap<Member>,
    selector: Selector,
    /// When the selector's weights expire.
    reweigh_ns: u64,
    periodic: PeriodicStatistics,
    /// Keeps estimates for reports under every policy, but judges only under `live`.
    live: Live,
    shares: Shares,
}

impl Placer {
    /// A placer with no disks.
    pub fn new(config: PlacerConfig, seed: u64) -> Self {
        Self {
            random: Rng::with_seed(seed),
            members: DiskMap::default(),
            selector: Selector::default(),
            reweigh_ns: 0,
            periodic: PeriodicStatistics::new(config.statistics_period_ns),
            live: Live::new(&config),
            shares: Shares::default(),
            config,
        }
    }

    /// Adds a disk, healthy and empty. A disk that was already there starts afresh.
    pub fn add_disk(&mut self, disk: DiskId, location: Location) {
        self.members.insert(disk, Member { location, usage: Usage::EMPTY });
        self.periodic.add_disk(disk);
        self.live.add_disk(disk, location.tier);
        self.shares.add_disk(disk);
        self.reweigh_ns = 0;
    }

    /// Forgets a disk. It ranks last from now on, and its tickets need not be finished.
    pub fn remove_disk(&mut self, disk: DiskId) {
        self.members.remove(disk);
        self.live.remove_disk(disk);
        self.shares.remove_disk(disk);
        self.reweigh_ns = 0;
    }

    /// Says how full a disk is, in the slots that groups take one of.
    pub fn set_usage(&mut self, disk: DiskId, used: u64, capacity: u64) {
        if let Some(member) = self.members.get_mut(disk) {
            member.usage = Usage { used, capacity };
            self.live.set_usage(disk, member.usage);
            if self.is_live() {
                // That may have brought the review forward.
                self.reweigh_ns = self.reweigh_ns.min(self.live.next_review_ns());
            }
        }
    }

    /// Says what else is using a disk. `live` forgets it if it is not renewed within 100 ms.
    pub fn set_outside_load(&mut self, disk: DiskId, load: OutsideLoad, now_ns: u64) {
        self.live.set_outside_load(disk, load, now_ns);
        self.meter_queue(disk, now_ns);
    }

    /// Multiplies a disk's estimates by 1 or more, for what its completions do not show: that it is
    /// on another machine, or on one that is busy or has lately failed. The periodic policies only
    /// prefer to read from a disk that has no handicap.
    pub fn set_handicap(&mut self, disk: DiskId, handicap: f32) {
        self.live.set_handicap(disk, handicap);
    }

    /// Notes that a request is being sent.
    pub fn begin(
        &mut self,
        disk: DiskId,
        direction: Direction,
        bytes: usize,
        traffic: Traffic,
        now_ns: u64,
    ) -> Ticket {
        self.advance(now_ns);
        if traffic == Traffic::Host {
            self.shares.count(disk, direction, now_ns);
        }
        let handle = self.live.begin(disk, direction, bytes, traffic, now_ns);
        self.meter_queue(disk, now_ns);
        Ticket { disk, handle }
    }

    /// Notes that a request has completed, also one that lost to its hedge. Finishing a ticket
    /// again does nothing.
    pub fn finish(&mut self, ticket: Ticket, succeeded: bool, now_ns: u64) {
        self.live.finish(ticket.disk, ticket.handle, succeeded, now_ns);
        self.meter_queue(ticket.disk, now_ns);
    }

    /// The index of the replica to read from, or 0 if there is none.
    pub fn choose_read(&mut self, replicas: &[DiskId], bytes: usize, now_ns: u64) -> usize {
        self.choose(replicas.chunks(1), Direction::Read, bytes, now_ns).unwrap_or(0)
    }

    /// The index of the group to append to, or `None` if there is none. A group is as slow as its
    /// slowest disk.
    pub fn choose_append<'a>(
        &mut self,
        groups: impl Iterator<Item = &'a [DiskId]>,
        bytes: usize,
        now_ns: u64,
    ) -> Option<usize> {
        self.choose(groups, Direction::Write, bytes, now_ns)
    }

    /// Draws the disks of a new group. A shunned disk is drawn only if there are too few others.
    pub fn select_replicas(
        &mut self,
        request: &ReplicaRequest,
        now_ns: u64,
    ) -> Result<Vec<DiskId>, SelectError> {
        self.advance(now_ns);
        if now_ns >= self.reweigh_ns {
            self.reweigh(now_ns);
        }
        self.selector.select(&self.members, request, |disk| self.live.is_shunned(disk, now_ns))
    }

    /// Whether to keep everything off a disk that can go elsewhere, because it is slow, busy,
    /// failing or stalled. False for an unknown disk, and under the periodic policies.
    pub fn is_shunned(&self, disk: DiskId, now_ns: u64) -> bool {
        self.live.is_shunned(disk, now_ns)
    }

    /// How long to wait for a request before calling [`try_hedge`](Self::try_hedge), on the tier of
    /// the last host request begun. `None` under the periodic policies.
    pub fn hedge_delay_ns(&self, direction: Direction, bytes: usize) -> Option<u64> {
        self.is_live().then(|| self.live.hedge_delay_ns(direction, bytes))
    }

    /// Whether a request that is late on `stuck_on` may be repeated elsewhere. If not, ask again
    /// after another delay. Hedges come out of a budget unless the disk is shown to be at fault.
    pub fn try_hedge(&mut self, stuck_on: DiskId, now_ns: u64) -> bool {
        self.advance(now_ns);
        self.is_live() && self.live.try_hedge(stuck_on, now_ns)
    }

    /// A disk to send a 4 KiB request to, as [`Traffic::Probe`]. No disk has two at once.
    pub fn poll_probe(&mut self, now_ns: u64) -> Option<(DiskId, Direction)> {
        self.advance(now_ns);
        self.live.poll_probe(now_ns)
    }

    /// When [`poll_probe`](Self::poll_probe) next needs calling, which may be in the past. `None`
    /// for an idle, healthy pool.
    pub fn next_deadline_ns(&self) -> Option<u64> {
        self.live.next_deadline_ns().filter(|_| self.is_live())
    }

    /// Explains a disk, if it is known. Takes time in proportion to the pool.
    pub fn report(&self, disk: DiskId, now_ns: u64) -> Option<DiskReport> {
        Some(DiskReport {
            read_share: self.shares.share(disk, Direction::Read, now_ns),
            write_share: self.shares.share(disk, Direction::Write, now_ns),
            ..self.live.report(disk, now_ns)?
        })
    }

    /// The oldest change of state not yet returned. The last 1,024 are kept.
    pub fn poll_transition(&mut self) -> Option<Transition> {
        self.live.poll_transition()
    }

    fn is_live(&self) -> bool {
        self.config.policy == Policy::Live
    }

    fn advance(&mut self, now_ns: u64) {
        self.live.advance(now_ns);
        if !self.is_live() && self.periodic.refresh(&self.members, now_ns) {
            self.reweigh_ns = 0;
        }
    }

    fn meter_queue(&mut self, disk: DiskId, now_ns: u64) {
        if !self.is_live() {
            self.periodic.set_queue(disk, self.live.own_and_sibling_requests(disk), now_ns);
        }
    }

    fn reweigh(&mut self, now_ns: u64) {
        let Self { config, random, members, selector, periodic, live, .. } = self;
        selector.reweigh(members, config, random, |disk, usage| match config.policy {
            Policy::Uniform | Policy::Bid => 1.0,
            Policy::Additive => config.fitness.additive(periodic.published(disk, usage)),
            Policy::Multiplicative => {
                config.fitness.multiplicative(periodic.published(disk, usage))
            }
            Policy::Live => live.draw_weight(disk, now_ns),
        });
        self.reweigh_ns = if self.is_live() { self.live.next_review_ns() } else { u64::MAX };
    }

    /// Lower is better: first by unknown disks, then under `bid` by the longest queue, then for a read
    /// by handicap, and then by lot.
    fn plain_rank(&self, group: &[DiskId], direction: Direction, noise: u32) -> u64 {
        let is_unknown = group.iter().any(|&disk| self.members.get(disk).is_none());
        let queues = group.iter().filter(|_| self.config.policy == Policy::Bid);
        let queue = queues.map(|&disk| self.live.own_and_sibling_requests(disk)).max().unwrap_or(0);
        let is_far = direction == Direction::Read
            && group.iter().any(|&disk| self.live.is_handicapped(disk));
        u64::from(is_unknown) << 63
            | u64::from(queue.min(1 << 29)) << 33
            | u64::from(is_far) << 32
            | u64::from(noise)
    }

    fn choose<'a>(
        &mut self,
        groups: impl Iterator<Item = &'a [DiskId]>,
        direction: Direction,
        bytes: usize,
        now_ns: u64,
    ) -> Option<usize> {
        self.advance(now_ns);
        let (mut best, mut best_rank) = (None, u64::MAX);
        for (index, group) in groups.enumerate() {
            let noise = self.random.u32(..);
            let rank = if self.is_live() {
                self.live.rank(group, direction, bytes, noise, now_ns)
            } else {
                self.plain_rank(group, direction, noise)
            };
            best = std::hint::select_unpredictable(rank <= best_rank, Some(index), best);
            best_rank = best_rank.min(rank);
        }
        best
    }
}
