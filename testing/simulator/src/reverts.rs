//! Disks that go back in time while nodes come and go, which storms bring together only seldom.
//!
//! Recovery does not believe a log that is only on reverted disks, so none may be put there.

use std::collections::BTreeSet;

use rand::{RngExt, SeedableRng};
use store::DiskState;
use store::simulation::{Random, run_seeds};
use store::time::{MICROSECOND, MILLISECOND, SECOND};

use crate::aftermath::check_the_aftermath;
use crate::drives::Drive;
use crate::faults::{Fault, inflict_for};
use crate::health::{all_answer, has_steady_witnesses, is_whole};
use crate::hosts::Kind;
use crate::scenarios::work_for;
use crate::site::Cluster;
use crate::storm::{any_world, pick};
use crate::world::Event;

/// With a copy of its drives from before its last start.
fn cluster_with_a_past(seed: u64, nodes: usize, disks: usize) -> (Cluster, Vec<Drive>) {
    let mut cluster = Cluster::new(any_world(Random::seed_from_u64(seed)));
    let latency_ns = pick(&mut cluster.world.random, &[200, 4000]) * MICROSECOND;
    for machine in 0..nodes {
        cluster.add_machine(0, 1, disks, latency_ns);
        cluster.world.schedule(0, Event::Start { machine });
    }
    let is_calm = |it: &mut Cluster| it.all_serve() && has_steady_witnesses(it);
    cluster.wait_for("the cluster", is_calm);
    let past = cluster.world.drives.clone();
    inflict_for(&mut cluster, Fault::Blackout, 0, 0);
    cluster.wait_for("a restart", is_calm);
    cluster.run_for(SECOND);
    (cluster, past)
}

fn revert_drives(cluster: &mut Cluster, machine: usize, count: usize, past: &[Drive]) {
    let away_ns = cluster.world.random.random_range(0..20 * MILLISECOND);
    inflict_for(cluster, Fault::PowerCut, machine, away_ns);
    for drive in cluster.machines[machine].drives.clone().take(count) {
        cluster.world.drives[drive] = past[drive].clone();
    }
}

/// Returns whether all succeeded.
fn write_a_little(cluster: &mut Cluster) -> bool {
    cluster.world.hosts.errors.clear();
    (0..cluster.world.random.random_range(1..4)).all(|_| {
        let (start, blocks) = (cluster.world.hosts.tick(), cluster.world.any_blocks());
        cluster.submit(cluster.path(), Kind::Write, blocks);
        cluster.step_until(8 * SECOND, |it| !it.world.hosts.are_waiting_since(start))
            && cluster.world.hosts.errors.is_empty()
    })
}

#[test]
fn a_new_log_avoids_two_nodes_that_are_reverted_at_once() {
    run_seeds(0..60, |seed| {
        let (mut cluster, past) = cluster_with_a_past(seed, 3, 1);
        cluster.create(0, 2);
        (1..3).for_each(|machine| revert_drives(&mut cluster, machine, 1, &past));
        assert!(cluster.step_until(30 * SECOND, |it| !it.paths().is_empty()));
        let (vdisk, _) = cluster.path();
        assert!(write_a_little(&mut cluster));
        inflict_for(&mut cluster, Fault::Blackout, 0, SECOND);
        check_the_aftermath(&mut cluster, &BTreeSet::from([vdisk]));
    });
}

#[test]
fn a_log_of_one_replica_avoids_a_reverted_node() {
    run_seeds(0..20, |seed| {
        let (mut cluster, past) = cluster_with_a_past(seed, 3, 1);
        // The doubt lasts while this vDisk's owner stands still.
        cluster.create(2, 3);
        cluster.wait_for("the vDisk", |it| !it.paths().is_empty());
        work_for(&mut cluster, SECOND / 4);
        let (other, _) = cluster.path();
        revert_drives(&mut cluster, 0, 1, &past);
        inflict_for(&mut cluster, Fault::PauseControl, 2, 2 * SECOND);
        cluster.run_for(SECOND / 2);
        cluster.create(0, 1);
        cluster.wait_for("the new vDisk", |it| it.paths().len() == 2);
        let path = cluster.paths().into_iter().find(|path| path.0 != other).unwrap();
        let start = cluster.world.hosts.tick();
        cluster.submit(path, Kind::Write, 0..1);
        assert!(cluster.step_until(8 * SECOND, |it| !it.world.hosts.are_waiting_since(start)));
        inflict_for(&mut cluster, Fault::Blackout, 0, SECOND);
        check_the_aftermath(&mut cluster, &BTreeSet::from([other, path.0]));
    });
}

/// Only a checkpoint ends the doubt, so it must be free to go there.
#[test]
fn writes_go_on_where_only_reverted_disks_take_data() {
    run_seeds(0..20, |seed| {
        let (mut cluster, past) = cluster_with_a_past(seed, 3, 1);
        // So each group has a replica on the node that is not reverted.
        inflict_for(&mut cluster, Fault::DrainDisk, 2, 60 * SECOND);
        cluster.run_for(2 * SECOND);
        cluster.create(0, 2);
        cluster.wait_for("the vDisk", |it| !it.paths().is_empty());
        work_for(&mut cluster, SECOND / 4);
        // No command drains it while the other is draining too.
        let owner = cluster.machines[0].process.as_ref().expect("it runs");
        owner.own_disks().for_each(|disk| owner.pool.set_state(disk.id(), DiskState::Draining));
        (1..3).for_each(|machine| revert_drives(&mut cluster, machine, 1, &past));
        cluster.wait_for("the resync", |it| it.all_serve() && is_whole(it) && all_answer(it));
        cluster.world.hosts.assert_linearizable();
    });
}

#[test]
fn a_lone_node_logs_on_its_current_disks_and_on_no_others() {
    run_seeds(0..40, |seed| {
        let (mut cluster, past) = cluster_with_a_past(seed, 2, 2);
        cluster.create(0, 2);
        cluster.wait_for("the vDisk", |it| !it.paths().is_empty());
        work_for(&mut cluster, SECOND / 4);
        let ((vdisk, _), reverted) = (cluster.path(), 1 + seed as usize % 2);
        revert_drives(&mut cluster, 0, reverted, &past);
        assert!(cluster.step_until(30 * SECOND, |it| !it.paths().is_empty()));
        inflict_for(&mut cluster, Fault::Kill, 1, 30 * SECOND);
        assert!(write_a_little(&mut cluster) || reverted == 2, "one disk was current");
        inflict_for(&mut cluster, Fault::PowerCut, 0, SECOND);
        check_the_aftermath(&mut cluster, &BTreeSet::from([vdisk]));
    });
}
