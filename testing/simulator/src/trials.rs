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

use crate::health::{all_answer, is_served};
use crate::hosts::{BLOCKS, Kind};
use crate::machine::{Machine, Process};
use crate::recoveries::rebuild_etcd;
use crate::site::Cluster;
use crate::world::World;
use cluster::membership::{Refusal, check_current};
use cluster::records::Owner;
use cluster::simulation::Etcd;

/// No machine of it runs.
fn copy_of(cluster: &mut Cluster, etcd: &Etcd) -> Cluster {
    let random = Random::from_rng(&mut cluster.world.random);
    let mut world = World::new(cluster.world.settings.clone(), random);
    (world.now_ns, world.last_id) = (cluster.world.now_ns, cluster.world.last_id);
    (world.etcd, world.hosts) =
        (crate::etcd::Etcd::holding(etcd.copy()), cluster.world.hosts.clone());
    world.drives = cluster.world.drives.clone();
    for drive in &mut world.drives {
        drive.disk.lose_power(&mut world.random);
        (drive.disk.faults, drive.stalled_until_ns) = Default::default();
    }
    let machines = cluster.machines.iter().map(Machine::copy).collect();
    Cluster { world, machines, initiators: Default::default() }
}

fn running(cluster: &Cluster) -> Vec<usize> {
    let view = cluster.world.etcd.view();
    let is_alive = |owner: Owner| view.alive.contains_key(&owner.node);
    let running = cluster.processes().filter(|it| it.control.lease.is_some_and(is_alive));
    running.map(|process| process.run.machine).collect()
}

/// Loses so many nodes or disks, beside those that are known to be out of service.
pub fn try_losing(cluster: &mut Cluster, loss: CanLose) {
    try_without(cluster, loss, false)
}

/// Loses etcd together with so many nodes, and rebuilds it from the rest.
pub fn try_losing_etcd_and(cluster: &mut Cluster, nodes: usize) {
    try_without(cluster, CanLose { disks: 0, nodes }, true)
}

/// A node is not waited for without end, and one that has been left behind is a fault of its own.
pub fn are_all_left_behind(cluster: &Cluster, machines: &[usize]) -> bool {
    let (world, patience_ns) = (&cluster.world, 2 * SECOND);
    let copies = machines.iter().filter_map(|&it| cluster.machines[it].contents(world));
    let newest = copies.map(|it| it.records_revision).max().unwrap_or(0);
    let is_alone = world.etcd.view().alive.len() < 2;
    world
        .etcd
        .outdated_since_ns(newest)
        .is_some_and(|it| is_alone || world.now_ns > it + patience_ns)
}

fn try_without(cluster: &mut Cluster, CanLose { disks, nodes }: CanLose, loses_etcd: bool) {
    let (mut running, etcd) = (running(cluster), cluster.world.etcd.copy());
    let pools = cluster.processes().flat_map(|process| process.pool.disks());
    let working: BTreeSet<DiskId> =
        pools.filter(|disk| disk.state().takes_io()).map(|disk| disk.id()).collect();
    let mut copy = copy_of(cluster, &etcd);
    let lost_disks = working.iter().sample(&mut copy.world.random, disks);
    running.shuffle(&mut copy.world.random);
    let lost_nodes = running.split_off(running.len() - nodes);
    note!(cluster.world.now_ns, "TRIAL without machines {lost_nodes:?} and disks {lost_disks:?}");
    if loses_etcd {
        if are_all_left_behind(cluster, &running) {
            return;
        }
        note!(cluster.world.now_ns, "the TRIAL is without etcd too");
        let absent = Vec::from_iter((0..copy.machines.len()).filter(|it| !running.contains(it)));
        rebuild_etcd(&mut copy, Etcd::default(), &absent);
        let (before, after) = (cluster.vdisks(), copy.vdisks());
        for (id, _) in cluster.paths().iter().filter(|it| before.contains_key(&it.0)) {
            assert!(after.contains_key(id), "vDisk {id} has vanished");
        }
    }
    for machine in running {
        let machine = &mut copy.machines[machine];
        let is_lost = |id: &DiskId| !working.contains(id) || lost_disks.contains(&id);
        let members = machine.contents(&copy.world).expect("it has joined").members;
        machine.missing = members.iter().map(|it| it.id).filter(is_lost).collect();
        machine.start(&mut copy.world).expect("the node is welcome");
    }
    copy.wait_for("what it was said could be lost", |it| is_served(it) && all_answer(it));
    copy.world.hosts.assert_linearizable();
    note!(cluster.world.now_ns, "the TRIAL is over");
}

/// A node whose disks have all failed cannot note that etcd has moved on, and one that is reverted
/// forgets it. If the others were left behind too, nothing could tell this copy from the present etcd.
fn cannot_notice(cluster: &Cluster, etcd: &Etcd, was_any_reverted: bool) -> bool {
    let is_diskless = |it: &Process| it.own_disks().all(|disk| !disk.state().takes_io());
    let drives = &cluster.world.drives;
    let has_stopped_so = |it: &Machine| {
        it.process.is_none() && drives[it.drives.clone()].iter().all(|it| it.disk.faults.is_dead)
    };
    let accepts =
        |it: &Machine| check_current(&etcd.view(), it.membership(&cluster.world).as_ref()).is_ok();
    let has_diskless =
        cluster.processes().any(is_diskless) || cluster.machines.iter().any(has_stopped_so);
    (was_any_reverted || has_diskless)
        && are_all_left_behind(cluster, &Vec::from_iter(0..cluster.machines.len()))
        && cluster.machines.iter().all(accepts)
}

/// Whatever the nodes then serve must be the present data.
pub fn try_putting_back(cluster: &mut Cluster, etcd: &Etcd, was_any_reverted: bool) {
    note!(cluster.world.now_ns, "TRIAL with etcd as of revision {}", etcd.revision());
    let mut copy = copy_of(cluster, etcd);
    if cannot_notice(cluster, etcd, was_any_reverted) {
        return;
    }
    let joined = copy.machines.iter().filter(|machine| machine.membership(&copy.world).is_some());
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
    note!(cluster.world.now_ns, "the TRIAL is over");
}
