//! The replica ranking of C3 (Suresh, Canini, Schmid and Feldmann, 2015), extended to writes.

use fastrand::Rng;
use placement_core::{DiskId, Ticket};

use super::groups::OpenGroups;
use super::hashing::Lottery;
use super::strategy::{Io, Origin, Strategy};
use super::world::{Replicas, World};

/// A new group is the best of this many candidates for each replica.
const CANDIDATES_PER_REPLICA: usize = 4;
/// The weight of a new sample in an average.
const SMOOTHING: f32 = 0.2;

/// What one writer knows of one disk. Each answer brings the disk's queue and service time.
#[derive(Clone, Copy)]
struct View {
    response_ns: f32,
    service_ns: f32,
    queue: f32,
}

impl View {
    fn score(&self, outstanding: u32) -> f32 {
        // C3 multiplies its own requests by the number of clients, which does worse here.
        let queue = 1.0 + outstanding as f32 + self.queue;
        self.response_ns - self.service_ns + queue.powi(3) * self.service_ns
    }
}

pub struct C3 {
    /// By writer, then by disk.
    views: Vec<Vec<View>>,
    open: Vec<OpenGroups>,
    lottery: Lottery,
    random: Rng,
}

impl C3 {
    pub fn new(world: &World, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        // It starts out knowing what each disk does when it is well.
        let prior = world.disks.iter().map(|disk| {
            let service_ns = disk.model.service_ns(world.scenario.workload.request_size.0) as f32;
            let response_ns = service_ns + world.scenario.round_trip.0 as f32;
            View { response_ns, service_ns, queue: 0.0 }
        });
        Self {
            views: vec![prior.collect(); world.writers.len()],
            open: OpenGroups::for_all(world, &mut random),
            lottery: Lottery::new(world, random.u64(..)),
            random,
        }
    }
}

impl Strategy for C3 {
    fn read(&mut self, world: &World, writer: usize, replicas: &[DiskId]) -> DiskId {
        let views = &self.views[writer];
        let score = |&disk: &DiskId| views[disk.0 as usize].score(world.outstanding(writer, disk));
        *replicas.iter().min_by(|a, b| score(a).total_cmp(&score(b))).expect("data has a replica")
    }

    fn write(&mut self, world: &mut World, origin: Origin, _: &[DiskId]) -> Option<Replicas> {
        let score = |world: &World, disk: DiskId| {
            self.views[origin.writer][disk.0 as usize].score(world.outstanding(origin.writer, disk))
        };
        let (replicas, bytes) = (world.scenario.replicas.0, world.scenario.group_size.0);
        let open = &mut self.open[origin.vdisk];
        while open.is_short()
            && let Some(mut disks) =
                self.lottery.draw(world, CANDIDATES_PER_REPLICA * replicas, bytes)
        {
            disks.sort_by(|&a, &b| score(world, a).total_cmp(&score(world, b)));
            open.open(world, disks[..replicas].into());
        }
        open.append_cheapest(&mut self.random, |disk| score(world, disk))
    }

    fn finish(&mut self, world: &World, io: &Io, _: Option<Ticket>) {
        let view = &mut self.views[io.writer][io.disk.0 as usize];
        let disk = world.disk(io.disk);
        let queue = disk.in_flight as f32 / disk.model.parallelism.0 as f32;
        let blend = |average: &mut f32, sample: f32| *average += SMOOTHING * (sample - *average);
        blend(&mut view.response_ns, (world.now_ns - io.sent_ns) as f32);
        blend(&mut view.service_ns, io.service_ns as f32);
        blend(&mut view.queue, queue);
    }
}
