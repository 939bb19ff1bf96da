//! Consistent hashing at its best: a perfect hash, weighted by size, with reads spread evenly.

use fastrand::Rng;
use placement_core::{DiskId, Sampler, WeightedVector};

use super::strategy::{Origin, Strategy};
use super::world::{Replicas, World};

/// Draws disks in proportion to their size, which is what a hash of a random key amounts to.
pub struct Lottery {
    tiers: Vec<WeightedVector<(DiskId, f64)>>,
}

impl Lottery {
    pub fn new(world: &World, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let of_tier = |&tier| {
            let size: fn(&(DiskId, f64)) -> f64 = |disk| disk.1;
            let mut disks = WeightedVector::new(size, Sampler::default(), random.u64(..));
            disks.extend(world.on_tier(tier).map(|disk| (disk.id, disk.size_bytes() as f64)));
            disks
        };
        Self { tiers: world.tiers.iter().map(of_tier).collect() }
    }

    /// Up to `wanted` disks with room, in different fault domains, from the first tier that has one
    /// for each replica.
    pub fn draw(&mut self, world: &World, wanted: usize, bytes: u64) -> Option<Replicas> {
        self.tiers.iter_mut().find_map(|disks| {
            let mut drawn = Replicas::new();
            while drawn.len() < wanted
                && let Some(&(id, _)) = disks.sample()
            {
                let disk = world.disk(id);
                let is_apart = drawn.iter().all(|&other| world.disk(other).domain != disk.domain);
                drawn.extend((is_apart && disk.room_bytes() >= bytes).then_some(id));
            }
            disks.reset();
            (drawn.len() >= world.scenario.replicas.0).then_some(drawn)
        })
    }
}

impl Strategy for Lottery {
    fn read(&mut self, _: &World, _: usize, replicas: &[DiskId]) -> DiskId {
        // They come in random order.
        replicas[0]
    }

    fn write(&mut self, world: &mut World, _: Origin, _: &[DiskId]) -> Option<Replicas> {
        let bytes = world.scenario.workload.request_size.0;
        let disks = self.draw(world, world.scenario.replicas.0, bytes)?;
        world.take_room(&disks, bytes);
        Some(disks)
    }
}
