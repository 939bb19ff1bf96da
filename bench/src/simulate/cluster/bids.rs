//! Placement by placement-core's bids. A bidder knows its own speed and queue exactly, and a bid that
//! loses is cancelled before it can delay another.

use fastrand::Rng;
use placement_core::bidding::{BidConfig, Bidder, Means, NegotiatingGroups};
use placement_core::bidding::{Negotiation, Transaction, Wish};
use placement_core::{Direction, DiskId, Location};

use super::groups::OpenGroups;
use super::strategy::{Origin, Strategy};
use super::world::{Replicas, World};

/// How many negotiating groups of a tier are asked for room before the next tier is.
const KEYS_PER_TIER: usize = 4;

pub struct Bids {
    market: Market,
    /// Empty if each write is bid for.
    open: Vec<OpenGroups>,
    tiers: Vec<NegotiatingGroups>,
    random: Rng,
}

struct Market {
    config: BidConfig,
    bidders: Vec<Bidder>,
    serial: u64,
}

impl Bids {
    pub fn for_each_write(world: &World, seed: u64) -> Self {
        let mut config = BidConfig::default();
        // The simulation charges for the messages.
        config.trip_ns = 0;
        let bidders = world.disks.iter().map(|disk| Bidder::new(disk.id, config)).collect();
        let size = NegotiatingGroups::USUAL_SIZE.max(3 * world.scenario.replicas.0);
        let of_tier = |&tier| {
            NegotiatingGroups::new(world.on_tier(tier).map(|disk| (disk.id, disk.location)), size)
        };
        Self {
            market: Market { config, bidders, serial: 0 },
            open: Vec::new(),
            tiers: world.tiers.iter().map(of_tier).collect(),
            random: Rng::with_seed(seed),
        }
    }

    pub fn for_groups(world: &World, seed: u64) -> Self {
        let mut bids = Self::for_each_write(world, seed);
        bids.open = OpenGroups::for_all(world, &mut bids.random);
        bids
    }

    fn put(&mut self, world: &World, writer: usize, bytes: u64) -> Option<Replicas> {
        let scenario = world.scenario;
        let wish = Wish::put(bytes, scenario.replicas.0).fault_domain(scenario.fault_domain);
        let mut tiers = self.tiers.iter().flat_map(|tier| [tier; KEYS_PER_TIER]);
        tiers.find_map(|tier| {
            let group = tier.of(self.random.u64(..));
            self.market.negotiate(world, writer, (Direction::Write, wish), group)
        })
    }
}

impl Market {
    fn negotiate(
        &mut self,
        world: &World,
        writer: usize,
        (direction, wish): (Direction, Wish),
        group: &[(DiskId, Location)],
    ) -> Option<Replicas> {
        let is_write = direction == Direction::Write;
        self.serial += 1;
        let transaction = Transaction { initiator: writer as u32, serial: self.serial };
        let mut negotiation = Negotiation::new(self.config, transaction, wish, group);
        while let Some(call) = negotiation.poll_call(world.now_ns) {
            for disk in group.iter().map(|member| world.disk(member.0)) {
                let means = Means {
                    room_bytes: if is_write { disk.room_bytes() } else { u64::MAX },
                    // The last term makes the shortest queue win among disks with a free channel.
                    ready_ns: disk.start_ns(world.now_ns + world.scenario.round_trip.0)
                        + u64::from(disk.in_flight),
                    needed_ns: disk.service_ns,
                    tail_ns: world.round_trip_ns(writer, disk),
                };
                let reply = self.bidders[disk.id.0 as usize].handle(&call, means, world.now_ns);
                reply.inspect(|reply| negotiation.handle(reply, world.now_ns));
            }
        }
        let disks: Replicas = negotiation.outcome()?.ok()?.iter().map(|grant| grant.disk).collect();
        for disk in &disks {
            // From here on the disk's own queue and usage account for it.
            self.bidders[disk.0 as usize].claim(transaction, world.now_ns);
        }
        Some(disks)
    }
}

impl Strategy for Bids {
    fn read(&mut self, world: &World, writer: usize, replicas: &[DiskId]) -> DiskId {
        let holders: Vec<_> = replicas.iter().map(|&id| (id, world.disk(id).location)).collect();
        let wish = Wish::get(world.scenario.workload.request_size.0, replicas.len());
        let granted = self.market.negotiate(world, writer, (Direction::Read, wish), &holders);
        granted.expect("every holder bids")[0]
    }

    fn write(&mut self, world: &mut World, origin: Origin, _: &[DiskId]) -> Option<Replicas> {
        if self.open.is_empty() {
            let bytes = world.scenario.workload.request_size.0;
            return self.put(world, origin.writer, bytes).inspect(|it| world.take_room(it, bytes));
        }
        while self.open[origin.vdisk].is_short()
            && let Some(disks) = self.put(world, origin.writer, world.scenario.group_size.0)
        {
            self.open[origin.vdisk].open(world, disks);
        }
        let outstanding = |disk| world.outstanding(origin.writer, disk) as f32;
        self.open[origin.vdisk].append_cheapest(&mut self.random, outstanding)
    }

    /// Groups are opened ahead of need, so no append waits for that.
    fn talks(&self, direction: Direction) -> u64 {
        u64::from(direction == Direction::Read || self.open.is_empty())
    }
}
