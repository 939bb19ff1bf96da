//! The disks and the network, which are the same for every policy.

use fastrand::Rng;
use itertools::Itertools;
use placement_core::{DiskId, Location, NodeId, RackId, Tier};
use smallvec::SmallVec;

use crate::simulate::scenario::{Disks, Scenario};

/// The thesis's rule, and placement-core's default.
const FULLNESS_LIMIT: f64 = 0.95;
const STRAGGLER_TIMES: f64 = 5.0;

pub type Replicas = SmallVec<[DiskId; 4]>;

/// A queue in front of a few channels that each serve one request at a time.
pub struct Disk {
    pub id: DiskId,
    pub location: Location,
    /// The number of its fault domain.
    pub domain: u32,
    pub on_writer: bool,
    pub used_bytes: u64,
    pub in_flight: u32,
    /// What a request of the workload takes, noise aside.
    pub service_ns: u64,
    pub model: Disks,
    slowdown: f64,
    /// When each channel falls idle, soonest first.
    free_ns: SmallVec<[u64; 8]>,
}

pub struct Writer {
    pub node: NodeId,
    pub weight: f64,
}

pub struct World<'a> {
    pub scenario: &'a Scenario,
    pub now_ns: u64,
    pub disks: Vec<Disk>,
    pub writers: Vec<Writer>,
    /// In the order in which they are filled.
    pub tiers: Vec<Tier>,
    /// By writer, then by disk.
    outstanding: Vec<Vec<u32>>,
    noise: Rng,
}

impl Disk {
    pub fn size_bytes(&self) -> u64 {
        self.model.size.0
    }

    pub fn used_percent(&self) -> f64 {
        100.0 * self.used_bytes as f64 / self.size_bytes() as f64
    }

    pub fn room_bytes(&self) -> u64 {
        ((FULLNESS_LIMIT * self.size_bytes() as f64) as u64).saturating_sub(self.used_bytes)
    }

    /// When a request that arrives at `arrival_ns` would be started.
    pub fn start_ns(&self, arrival_ns: u64) -> u64 {
        self.free_ns[0].max(arrival_ns)
    }
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario, seed: u64) -> Self {
        let (mut disks, mut writers) = (Vec::new(), Vec::new());
        let each_node = scenario.nodes.iter().flat_map(|it| (0..it.count.0).map(move |n| (it, n)));
        for (node, (nodes, position)) in (0..).map(NodeId).zip(each_node) {
            let on_writer = position < nodes.writers();
            writers.extend(on_writer.then_some(Writer { node, weight: nodes.weight.0 }));
            let rack = RackId(node.0 / scenario.nodes_per_rack.0 as u32);
            for &model in nodes.disks.iter().flat_map(|it| std::iter::repeat_n(it, it.count.0)) {
                let id = DiskId(disks.len() as u32);
                let location = Location { tier: Tier(model.tier.0 as u32), node, rack };
                disks.push(Disk {
                    id,
                    location,
                    domain: scenario.fault_domain.of(id, location),
                    on_writer,
                    used_bytes: (model.used_percent.0 / 100.0 * model.size.0 as f64) as u64,
                    in_flight: 0,
                    service_ns: model.service_ns(scenario.workload.request_size.0) as u64,
                    model,
                    slowdown: 1.0,
                    free_ns: SmallVec::from_elem(0, model.parallelism.0),
                });
            }
        }
        let tiers = disks.iter().map(|disk| disk.location.tier).sorted().dedup().collect();
        let noise = Rng::with_seed(seed);
        let outstanding = vec![vec![0; disks.len()]; writers.len()];
        let mut world = Self { scenario, now_ns: 0, disks, writers, tiers, outstanding, noise };
        world.slow_some_disks();
        world
    }

    fn slow_some_disks(&mut self) {
        let slow = self.scenario.slow;
        let mut ids: Vec<_> = self.first_tier().map(|disk| disk.id).collect();
        self.noise.shuffle(&mut ids);
        for id in &ids[..(slow.percent.0 * ids.len() as f64 / 100.0).ceil() as usize] {
            let disk = &mut self.disks[id.0 as usize];
            disk.slowdown = slow.times.0;
            disk.service_ns = (disk.service_ns as f64 * slow.times.0) as u64;
        }
    }

    pub fn disk(&self, id: DiskId) -> &Disk {
        &self.disks[id.0 as usize]
    }

    /// A writer's own requests on a disk.
    pub fn outstanding(&self, writer: usize, id: DiskId) -> u32 {
        self.outstanding[writer][id.0 as usize]
    }

    pub fn on_tier(&self, tier: Tier) -> impl Iterator<Item = &Disk> + Clone {
        self.disks.iter().filter(move |disk| disk.location.tier == tier)
    }

    pub fn first_tier(&self) -> impl Iterator<Item = &Disk> + Clone {
        self.on_tier(self.tiers[0])
    }

    /// How full the first tier is on the nodes that write.
    pub fn used_percent(&self) -> f64 {
        let disks = self.first_tier().filter(|disk| disk.on_writer);
        let used: f64 = disks.clone().map(|disk| disk.used_bytes as f64).sum();
        100.0 * used / disks.map(|disk| disk.size_bytes() as f64).sum::<f64>()
    }

    /// The requests a second that would keep a healthy first tier always busy.
    pub fn capacity_iops(&self) -> f64 {
        let workload = &self.scenario.workload;
        let iops = |Disk { model, .. }: &Disk| {
            let stragglers = (STRAGGLER_TIMES - 1.0) * model.straggler_percent.0 / 100.0;
            let mean_ns = model.service_ns(workload.request_size.0) * (1.0 + stragglers);
            model.parallelism.0 as f64 * 1e9 / mean_ns
        };
        let reads = workload.read_percent.0 / 100.0;
        let disks_per_request = reads + (1.0 - reads) * self.scenario.replicas.0 as f64;
        self.first_tier().map(iops).sum::<f64>() / disks_per_request
    }

    pub fn round_trip_ns(&self, writer: usize, disk: &Disk) -> u64 {
        if disk.location.node == self.writers[writer].node { 0 } else { self.scenario.round_trip.0 }
    }

    pub fn take_room(&mut self, disks: &[DiskId], bytes: u64) {
        disks.iter().for_each(|disk| self.disks[disk.0 as usize].used_bytes += bytes);
    }

    /// Queues a request, and says when the disk will have done it and how long that takes.
    pub fn submit(&mut self, writer: usize, id: DiskId, bytes: u64, arrival_ns: u64) -> (u64, u64) {
        let disk = &mut self.disks[id.0 as usize];
        let noise = 1.0 + disk.model.spread_percent.0 / 100.0 * (2.0 * self.noise.f64() - 1.0);
        let straggles = 100.0 * self.noise.f64() < disk.model.straggler_percent.0;
        let times = noise * disk.slowdown * if straggles { STRAGGLER_TIMES } else { 1.0 };
        let service_ns = (disk.model.service_ns(bytes) * times) as u64;
        let done_ns = disk.start_ns(arrival_ns).saturating_add(service_ns);
        let sooner = disk.free_ns.partition_point(|&free_ns| free_ns <= done_ns);
        disk.free_ns.copy_within(1..sooner, 0);
        disk.free_ns[sooner - 1] = done_ns;
        disk.in_flight += 1;
        self.outstanding[writer][id.0 as usize] += 1;
        (done_ns, service_ns)
    }

    pub fn answer(&mut self, writer: usize, id: DiskId) {
        self.disks[id.0 as usize].in_flight -= 1;
        self.outstanding[writer][id.0 as usize] -= 1;
    }
}
