//! Hosts at fixed depths, in front of a disk that serves so many requests at once, on a virtual clock.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use block::BlockOp;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use vdisk::{Charge, LaneKey, Limits, Scheduler};

const MS: u64 = 1_000_000;
const SECOND: u64 = 1000 * MS;

struct Host {
    lane: LaneKey,
    charge: Charge,
    latencies_ns: Vec<u64>,
}

/// A request is its host's index and the time that it was sent.
struct Shard {
    scheduler: Scheduler<(usize, u64)>,
    hosts: Vec<Host>,
    free_at_ns: BinaryHeap<Reverse<u64>>,
    endings: BinaryHeap<Reverse<(u64, (usize, u64))>>,
    random: Xoshiro256PlusPlus,
    now_ns: u64,
}

impl Shard {
    /// Each request takes about a millisecond.
    fn new(parallelism: usize) -> Self {
        let (scheduler, hosts, endings) = Default::default();
        let free_at_ns = vec![Reverse(0); parallelism].into();
        let random = Xoshiro256PlusPlus::seed_from_u64(7);
        Self { scheduler, hosts, free_at_ns, endings, random, now_ns: 100 * SECOND }
    }

    fn add_host(&mut self, depth: usize, len: usize, limits: Limits) {
        let lane = self.scheduler.open_lane();
        self.scheduler.set_limits(lane, limits, self.now_ns);
        let charge = Charge::new(lane, &BlockOp::Read { offset: 0, len });
        self.hosts.push(Host { lane, charge, latencies_ns: Vec::new() });
        (0..depth).for_each(|_| self.send(self.hosts.len() - 1));
    }

    fn send(&mut self, host: usize) {
        let (charge, now_ns) = (self.hosts[host].charge, self.now_ns);
        if let Some(request) = submit(&mut self.scheduler, charge, (host, now_ns), now_ns) {
            self.start(request);
        }
    }

    fn start(&mut self, request: (usize, u64)) {
        let Reverse(free_at_ns) = self.free_at_ns.pop().unwrap();
        let end_ns = free_at_ns.max(self.now_ns) + self.random.random_range(MS * 4 / 5..MS * 6 / 5);
        self.free_at_ns.push(Reverse(end_ns));
        self.endings.push(Reverse((end_ns, request)));
    }

    /// Returns each host's IOPS.
    fn run(&mut self, seconds: u64) -> Vec<f64> {
        self.hosts.iter_mut().for_each(|host| host.latencies_ns.clear());
        let end_ns = self.now_ns + seconds * SECOND;
        while self.now_ns < end_ns {
            let ending_ns = self.endings.peek().map_or(end_ns, |it| it.0.0);
            self.now_ns = ending_ns.min(self.scheduler.next_deadline_ns()).max(self.now_ns);
            if ending_ns <= self.now_ns
                && let Some(Reverse((_, (host, sent_ns)))) = self.endings.pop()
            {
                self.scheduler.handle_completion(self.hosts[host].charge, self.now_ns);
                self.hosts[host].latencies_ns.push(self.now_ns - sent_ns);
                self.send(host);
            }
            let mut released = Vec::new();
            self.scheduler.release(self.now_ns, |request| released.push(request));
            released.into_iter().for_each(|request| self.start(request));
        }
        self.hosts.iter().map(|host| host.latencies_ns.len() as f64 / seconds as f64).collect()
    }

    fn p99_ns(&mut self, host: usize) -> u64 {
        let latencies_ns = &mut self.hosts[host].latencies_ns;
        latencies_ns.sort_unstable();
        latencies_ns[latencies_ns.len() * 99 / 100]
    }
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found / expected - 1.0).abs() <= tolerance, "{found} is not near {expected}");
}

/// Gives the request back if it may start now.
fn submit<T>(scheduler: &mut Scheduler<T>, charge: Charge, request: T, now_ns: u64) -> Option<T> {
    if scheduler.try_start(charge, now_ns) {
        return Some(request);
    }
    scheduler.hold(charge, request);
    None
}

#[test]
fn the_stricter_limit_holds_and_can_be_changed() {
    let mut shard = Shard::new(64);
    let limits = Limits { iops: Some(2000), bytes_per_second: Some(50 << 20), ..Limits::NONE };
    shard.add_host(32, 4096, limits);
    shard.add_host(32, 1 << 20, limits);
    shard.run(1);
    let iops = shard.run(10);
    assert_near(iops[0], 2000.0, 0.005);
    assert_near(iops[1], 50.0, 0.005);

    let (lane, slower) = (shard.hosts[0].lane, Limits { iops: Some(100), ..limits });
    shard.scheduler.set_limits(lane, slower, shard.now_ns);
    assert_near(shard.run(10)[0], 100.0, 0.01);
    shard.scheduler.set_limits(lane, Limits::NONE, shard.now_ns);
    assert!(shard.run(2)[0] > 25_000.0);
}

#[test]
fn a_rested_lane_spends_its_burst_and_no_more() {
    let mut shard = Shard::new(64);
    shard.add_host(32, 4096, Limits { iops: Some(1000), burst_ms: 3000, ..Limits::NONE });
    assert_near(shard.run(1)[0], 4000.0, 0.005);
    assert_near(shard.run(1)[0], 1000.0, 0.005);
}

#[test]
fn a_quiet_lane_waits_little_and_a_busy_one_keeps_its_throughput() {
    for (parallelism, len) in [(8, 4096), (32, 4096), (128, 4096), (8, 1 << 20)] {
        let mut shard = Shard::new(parallelism);
        shard.add_host(1024, len, Limits::NONE);
        shard.add_host(1, 4096, Limits::NONE);
        shard.run(2);
        let iops: f64 = shard.run(3).iter().sum();
        assert_near(iops, 1000.0 * parallelism as f64, 0.08);
        assert!(shard.p99_ns(1) < 5 * MS / 2, "{} ns with {parallelism}", shard.p99_ns(1));
    }
}

#[test]
fn busy_lanes_share_alike_whatever_their_depths() {
    let mut shard = Shard::new(32);
    shard.add_host(1024, 4096, Limits::NONE);
    shard.add_host(64, 4096, Limits::NONE);
    shard.run(1);
    let iops = shard.run(2);
    assert_near(iops[0], iops[1], 0.02);
}

#[test]
fn only_a_lane_with_company_is_held_and_its_writes_hold_up_no_read() {
    let mut scheduler = Scheduler::default();
    let [busy, other] = [(); 2].map(|()| scheduler.open_lane());
    let write = Charge::new(busy, &BlockOp::Zero { offset: 0, len: 512 });
    let read = |lane| Charge::new(lane, &BlockOp::Read { offset: 0, len: 512 });
    let released = |scheduler: &mut Scheduler<u32>, now_ns| {
        let mut tags = Vec::new();
        scheduler.release(now_ns, |tag| tags.push(tag));
        tags
    };
    assert!((0..5000).all(|tag| submit(&mut scheduler, write, tag, 0).is_some()));
    assert_eq!(submit(&mut scheduler, read(other), 0, 0), Some(0));
    for (tag, charge) in [(1, write), (2, read(busy)), (3, write)] {
        assert_eq!(submit(&mut scheduler, charge, tag, 0), None);
    }
    assert_eq!(released(&mut scheduler, 0), [2]);
    let alone_ns = scheduler.next_deadline_ns();
    assert_eq!(released(&mut scheduler, alone_ns), [1, 3]);
}

#[test]
fn a_closed_lane_gives_up_its_writes_in_order() {
    let mut scheduler = Scheduler::default();
    let lane = scheduler.open_lane();
    scheduler.set_limits(lane, Limits { iops: Some(1), ..Limits::NONE }, 0);
    let write = Charge::new(lane, &BlockOp::Zero { offset: 0, len: 512 });
    (0..4).for_each(|tag| assert_eq!(submit(&mut scheduler, write, tag, 0), None));
    scheduler.release(0, |tag| assert_eq!(tag, 0));
    assert_eq!(scheduler.close_lane(lane), [1, 2, 3]);
    assert_ne!(scheduler.open_lane(), lane, "its requests are still out");
    (0..4).for_each(|_| scheduler.handle_completion(write, 0));
    assert_eq!(scheduler.open_lane(), lane);
}
