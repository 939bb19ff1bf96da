//! The daemon's policies: each writer drives a real `Placer`, as a shard of the store does.

use fastrand::Rng;
use placement_core::{DiskId, OutsideLoad, Placer, Policy, ReplicaRequest, Ticket};
use smallvec::SmallVec;
use testkit::units::MILLISECOND_NS;

use super::groups::{Group, OpenGroups};
use super::strategy::{Io, Origin, Strategy};
use super::world::{Disk, Replicas, World};

/// How often in a period the periodic policies are told of every queue, which they average.
const SAMPLES_PER_PERIOD: u64 = 10;
/// How often a vDisk looks for shunned disks among its groups, as in the store.
const TOP_UP_NS: u64 = MILLISECOND_NS;

pub struct Placers {
    policy: Policy,
    hedges: bool,
    placers: Vec<Placer>,
    open: Vec<OpenGroups>,
    top_up_ns: Vec<u64>,
    /// The disks whose queue length was lost in this period.
    lost: Vec<bool>,
    samples: u64,
    random: Rng,
}

fn tell_usage(placer: &mut Placer, world: &World, disk: &Disk) {
    let slot_bytes = world.scenario.group_size.0;
    placer.set_usage(disk.id, disk.used_bytes / slot_bytes, disk.size_bytes() / slot_bytes);
}

impl Placers {
    pub fn new(world: &World, policy: Policy, hedges: bool, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let new_placer = |_| {
            let mut placer = Placer::new(world.scenario.placer_config(policy), random.u64(..));
            for disk in &world.disks {
                placer.add_disk(disk.id, disk.location);
                tell_usage(&mut placer, world, disk);
            }
            placer
        };
        let placers = world.writers.iter().map(new_placer).collect();
        let open = OpenGroups::for_all(world, &mut random);
        Self {
            policy,
            hedges,
            placers,
            top_up_ns: vec![0; open.len()],
            open,
            lost: vec![false; world.disks.len()],
            samples: 0,
            random,
        }
    }

    /// Replaces groups that are full or have a shunned disk.
    fn top_up(&mut self, world: &mut World, Origin { writer, vdisk }: Origin) {
        let (scenario, now_ns, open) = (world.scenario, world.now_ns, &mut self.open[vdisk]);
        if !open.is_short() && (self.policy != Policy::Live || now_ns < self.top_up_ns[vdisk]) {
            return;
        }
        self.top_up_ns[vdisk] = now_ns + TOP_UP_NS;
        let own_node = [world.writers[writer].node];
        let request = ReplicaRequest::new(scenario.replicas.0)
            .fault_domain(scenario.fault_domain)
            .preferring_nodes(if scenario.workload.local_replica { &own_node } else { &[] });
        loop {
            let placer = &mut self.placers[writer];
            let is_sick = |placer: &Placer, disks: &[DiskId]| {
                disks.iter().any(|&disk| placer.is_shunned(disk, now_ns))
            };
            let sick = open.groups.iter().position(|group| is_sick(placer, &group.disks));
            if sick.is_none() && !open.is_short() {
                return;
            }
            let Ok(disks) = placer.select_replicas(&request, now_ns) else { return };
            if is_sick(placer, &disks) && !open.groups.is_empty() {
                return;
            }
            sick.map(|index| open.groups.swap_remove(index));
            open.open(world, disks[..].into());
            for placer in &mut self.placers {
                disks.iter().for_each(|&disk| tell_usage(placer, world, world.disk(disk)));
            }
        }
    }
}

impl Strategy for Placers {
    fn read(&mut self, world: &World, writer: usize, replicas: &[DiskId]) -> DiskId {
        let bytes = world.scenario.workload.request_size.0 as usize;
        replicas[self.placers[writer].choose_read(replicas, bytes, world.now_ns)]
    }

    fn write(&mut self, world: &mut World, origin: Origin, avoid: &[DiskId]) -> Option<Replicas> {
        self.top_up(world, origin);
        let (open, bytes) = (&mut self.open[origin.vdisk], world.scenario.workload.request_size.0);
        let suits = |Group { disks, .. }: &Group| !avoid.iter().any(|disk| disks.contains(disk));
        let usable: SmallVec<[usize; 8]> =
            (0..open.groups.len()).filter(|&index| suits(&open.groups[index])).collect();
        let groups = usable.iter().map(|&index| &open.groups[index].disks[..]);
        let chosen =
            self.placers[origin.writer].choose_append(groups, bytes as usize, world.now_ns)?;
        Some(open.append(usable[chosen]))
    }

    fn begin(&mut self, io: &Io) -> Option<Ticket> {
        let placer = &mut self.placers[io.writer];
        Some(placer.begin(io.disk, io.direction, io.bytes as usize, io.traffic, io.sent_ns))
    }

    fn finish(&mut self, world: &World, io: &Io, ticket: Option<Ticket>) {
        let placer = &mut self.placers[io.writer];
        if self.policy == Policy::Live {
            // As between real nodes, each answer says how many requests others have on the disk.
            let others = world.disk(io.disk).in_flight - world.outstanding(io.writer, io.disk);
            let load = OutsideLoad { sibling_in_flight: others, kernel: None };
            placer.set_outside_load(io.disk, load, world.now_ns);
        }
        ticket.inspect(|&ticket| placer.finish(ticket, true, world.now_ns));
    }

    /// `live` is told nothing: it has only the answers to its own requests to go by.
    fn publish(&mut self, world: &World) -> Option<u64> {
        if matches!(self.policy, Policy::Live | Policy::Uniform) {
            return None;
        }
        let fitness = &world.scenario.fitness;
        if self.samples.is_multiple_of(SAMPLES_PER_PERIOD) {
            self.lost.fill_with(|| 100.0 * self.random.f64() < fitness.lost_percent.0);
        }
        self.samples += 1;
        let worst = fitness.queue_ceiling.0.ceil() as u32;
        for (writer, placer) in self.placers.iter_mut().enumerate() {
            for (disk, &lost) in world.disks.iter().zip(&self.lost) {
                let own = world.outstanding(writer, disk.id);
                let sibling_in_flight = if lost { worst } else { disk.in_flight - own };
                let load = OutsideLoad { sibling_in_flight, kernel: None };
                placer.set_outside_load(disk.id, load, world.now_ns);
            }
        }
        Some(world.now_ns + fitness.period.0 / SAMPLES_PER_PERIOD)
    }

    fn live(&mut self, writer: usize) -> Option<(&mut Placer, bool)> {
        (self.policy == Policy::Live).then(|| (&mut self.placers[writer], self.hedges))
    }
}
