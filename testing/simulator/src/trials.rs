//! Tries a loss on a copy of the cluster, to see whether what the cluster says of itself is true.
//!
//! A copy has only what is durable, so each trial is also a power cut of every node.

use std::collections::BTreeSet;

use placement_core::DiskId;
use rand::SeedableRng;
use rand::seq::{IteratorRandom, SliceRandom};
use store::CanLose;
use store::simulation::Random;
use store::time::SECOND;

use crate::hosts::{BLOCKS, Kind};
use crate::machine::{Machine, Process};
use crate::site::Cluster;
use crate::world::World;
use cluster::membership::{Refusal, check_current};
use cluster::records::Owner;
use cluster::simulation::Etcd;

impl Process {
    fn answers(&self, now_ns: u64) -> bool {
        let shards = self.shards.iter().map(|shard| shard.paused_until_ns);
        self.control.lease.is_some()
            && shards.chain([self.control.paused_until_ns]).all(|until_ns| until_ns <= now_ns)
    }
}

impl Cluster {
    /// As `status` reckons it. The pool is `healthy` only if this allows a loss.
    pub fn can_lose(&self) -> CanLose {
        let (view, paths) = (self.world.etcd.view(), self.paths());
        let answers = |node| {
            let answering = self.processes().filter(|it| it.answers(self.world.now_ns));
            let mut nodes = answering.filter_map(|process| process.node.as_ref());
            Some(nodes.find(|it| it.number() == node)?.dependable_disks())
        };
        let of_vdisk = |&vdisk: &u64| {
            let owner = view.families[&view.vdisks[&vdisk].family].owner?;
            let &(_, seat) = paths.iter().find(|it| (it.0, it.1.0.id) == (vdisk, owner.run))?;
            let shard = Some(self.shard(seat)).filter(|_| view.is_running(owner))?;
            Some(shard.store().volume_report(shard.volume(vdisk)).can_lose)
        };
        let each = view.vdisks.keys().map(|vdisk| of_vdisk(vdisk).unwrap_or_default());
        each.reduce(CanLose::min).unwrap_or_default().min(view.can_lose(answers))
    }

    /// No machine of it runs.
    fn copy(&mut self, etcd: &Etcd) -> Self {
        let random = Random::from_rng(&mut self.world.random);
        let mut world = World::new(self.world.settings.clone(), random);
        (world.now_ns, world.last_id) = (self.world.now_ns, self.world.last_id);
        (world.etcd, world.hosts) =
            (crate::etcd::Etcd::holding(etcd.copy()), self.world.hosts.clone());
        world.drives = self.world.drives.clone();
        for drive in &mut world.drives {
            drive.disk.lose_power(&mut world.random);
            (drive.disk.faults, drive.stalled_until_ns) = Default::default();
        }
        let machines = self.machines.iter().map(Machine::copy).collect();
        Self { world, machines, initiators: Default::default() }
    }

    fn running(&self) -> Vec<usize> {
        let view = self.world.etcd.view();
        let is_alive = |owner: Owner| view.alive.contains_key(&owner.node);
        let running = self.processes().filter(|it| it.control.lease.is_some_and(is_alive));
        running.map(|process| process.run.machine).collect()
    }

    /// Loses so many nodes or disks, beside those that are known to be out of service.
    pub fn try_losing(&mut self, CanLose { disks, nodes }: CanLose) {
        let (mut running, etcd) = (self.running(), self.world.etcd.copy());
        let pools = self.processes().flat_map(|process| process.pool.disks());
        let working: BTreeSet<DiskId> =
            pools.filter(|disk| disk.state().takes_io()).map(|disk| disk.id()).collect();
        let mut copy = self.copy(&etcd);
        let lost_disks = working.iter().sample(&mut copy.world.random, disks);
        running.shuffle(&mut copy.world.random);
        let lost_nodes = running.split_off(running.len() - nodes);
        note!(self.world.now_ns, "TRIAL without machines {lost_nodes:?} and disks {lost_disks:?}");
        for machine in running {
            let machine = &mut copy.machines[machine];
            let is_lost = |id: &DiskId| !working.contains(id) || lost_disks.contains(&id);
            let members = machine.contents(&copy.world).expect("it has joined").members;
            machine.missing = members.iter().map(|it| it.id).filter(is_lost).collect();
            machine.start(&mut copy.world).expect("the node is welcome");
        }
        copy.wait_for("what it was said could be lost", |it| it.is_served() && it.all_answer());
        copy.world.hosts.assert_linearizable();
        note!(self.world.now_ns, "the TRIAL is over");
    }

    /// A node whose disks have all failed cannot note that etcd has moved on, and one that is reverted
    /// forgets it. If no other has noted it, nothing could tell this copy from the present etcd.
    fn cannot_notice(&self, etcd: &Etcd, was_any_reverted: bool) -> bool {
        let is_diskless = |it: &Process| it.own_disks().all(|disk| !disk.state().takes_io());
        let accepts =
            |it: &Machine| check_current(&etcd.view(), it.membership(&self.world).as_ref()).is_ok();
        (was_any_reverted || self.processes().any(is_diskless)) && self.machines.iter().all(accepts)
    }

    /// Whatever the nodes then serve must be the present data.
    pub fn try_putting_back(&mut self, etcd: &Etcd, was_any_reverted: bool) {
        note!(self.world.now_ns, "TRIAL with etcd as of revision {}", etcd.revision());
        let mut copy = self.copy(etcd);
        if self.cannot_notice(etcd, was_any_reverted) {
            return;
        }
        let joined =
            copy.machines.iter().filter(|machine| machine.membership(&copy.world).is_some());
        let mut order: Vec<_> = joined.map(|machine| machine.index).collect();
        order.shuffle(&mut copy.world.random);
        for machine in order {
            match copy.machines[machine].start(&mut copy.world) {
                Ok(()) | Err(Refusal::OutdatedEtcd) => {}
                // It has joined since, and so the copy is of no cluster that it knows.
                Err(Refusal::Removed { .. } | Refusal::OtherCluster(_)) => return,
                Err(refusal) => panic!("{refusal}"),
            }
        }
        for _ in (0..3).take_while(|_| !etcd.view().vdisks.is_empty()) {
            copy.run_for(SECOND);
            copy.paths().into_iter().for_each(|path| copy.submit(path, Kind::Read, 0..BLOCKS));
        }
        copy.run_for(SECOND);
        copy.world.hosts.assert_linearizable();
        note!(self.world.now_ns, "the TRIAL is over");
    }
}
