//! Overwrites a vDisk while etcd is away, so that only interim roots lead to its data.

use std::collections::BTreeSet;

use block::BLOCK_BYTES;
use cluster::simulation::{Bug, Etcd, PLANTED};
use store::DiskState;
use store::simulation::run_seeds;
use store::time::{MILLISECOND, NEVER, SECOND};

use crate::aftermath::check_the_aftermath;
use crate::faults::{Fault, inflict_for};
use crate::health::{all_read, is_served};
use crate::hosts::{BLOCKS, Kind};
use crate::losses::{remove, stop};
use crate::recoveries::rebuild_etcd;
use crate::relapses::Image;
use crate::scenarios::small_quiet_clusters;
use crate::site::Cluster;
use crate::world::Event;
use crate::{fails_with, storm};

const OUTAGE_NS: u64 = 60 * SECOND;
const SYMPTOMS: [&str; 5] =
    ["not linearizable", "two holders", "two groups", "said could be lost", "the last writes"];

/// Overwrites the vDisk until `is_done`, which is given the count of blocks.
fn overwrite(cluster: &mut Cluster, is_done: impl Fn(&Cluster, u64) -> bool) {
    let mut blocks = 0;
    cluster.world.hosts.errors.clear();
    while !is_done(cluster, blocks) {
        let start = cluster.world.hosts.tick();
        cluster.submit(cluster.path(), Kind::Write, 0..BLOCKS);
        cluster.step_until(OUTAGE_NS, |it| !it.world.hosts.are_waiting_since(start));
        cluster.run_for(10 * MILLISECOND);
        blocks += BLOCKS;
    }
    assert_eq!(cluster.world.hosts.errors, []);
}

/// Begins an outage, in which the replicas of what is written come to twice the pool's size.
fn outgrow_the_pool(cluster: &mut Cluster) {
    inflict_for(cluster, Fault::EtcdAway, 0, OUTAGE_NS);
    let (end_ns, drives) = (cluster.world.now_ns + OUTAGE_NS, cluster.world.drives.iter());
    let pool_blocks = drives.map(|it| it.size_bytes()).sum::<u64>() / BLOCK_BYTES as u64;
    overwrite(cluster, |_, blocks| blocks > pool_blocks);
    assert!(cluster.world.now_ns < end_ns, "the writes have waited for etcd");
}

fn check_the_last_writes(cluster: &mut Cluster) {
    cluster.wait_for("the last writes", |it| is_served(it) && all_read(it));
    cluster.world.hosts.assert_linearizable();
}

fn lose(cluster: &mut Cluster, machine: usize) {
    cluster.machines[machine].crash(&mut cluster.world, true);
}

/// Each seed has another ending.
fn after_an_outage(nodes: usize, endings: &[fn(&mut Cluster)]) {
    for (mut cluster, ending) in small_quiet_clusters(nodes).zip(endings) {
        outgrow_the_pool(&mut cluster);
        ending(&mut cluster);
        check_the_last_writes(&mut cluster);
    }
}

#[test]
fn another_node_finds_the_last_root() {
    let remove_the_owner = |it: &mut Cluster| {
        lose(it, 0);
        remove(it, 0);
    };
    let lose_etcd_too = |it: &mut Cluster| {
        (0..it.machines.len()).for_each(|machine| lose(it, machine));
        rebuild_etcd(it, Etcd::default(), &[0]);
        (1..it.machines.len()).for_each(|machine| it.world.schedule(0, Event::Start { machine }));
    };
    for nodes in [2, 3] {
        after_an_outage(nodes, &[|it| lose(it, 0), remove_the_owner, lose_etcd_too]);
    }
}

#[test]
fn a_takeover_waits_for_the_owner_if_its_only_witness_is_removed() {
    for mut cluster in small_quiet_clusters(3).take(2) {
        let vdisk = cluster.path().0;
        inflict_for(&mut cluster, Fault::PowerCut, 2, 20 * SECOND + OUTAGE_NS);
        cluster.run_for(20 * SECOND);
        let end_ns = cluster.world.now_ns + OUTAGE_NS;
        outgrow_the_pool(&mut cluster);
        let rank = |it: &Cluster| it.world.etcd.view().vdisks[&vdisk].rank;
        let before = rank(&cluster);
        [0, 1].into_iter().for_each(|machine| lose(&mut cluster, machine));
        cluster.run_for(end_ns + 15 * SECOND - cluster.world.now_ns);
        remove(&mut cluster, 1);
        cluster.run_for(20 * SECOND);
        cluster.world.schedule(0, Event::Start { machine: 0 });
        cluster.wait_for("the owner's last root", |it| {
            rank(it) > before && rank(it).epoch == before.epoch
        });
        check_the_last_writes(&mut cluster);
    }
}

#[test]
fn the_owner_finds_its_last_root_after_a_restart() {
    let alone = |it: &mut Cluster| {
        inflict_for(it, Fault::PowerCut, 0, SECOND);
        [1, 2]
            .into_iter()
            .for_each(|other| inflict_for(it, Fault::PowerCut, other, OUTAGE_NS + 9 * SECOND));
    };
    let after_a_recovery = |it: &mut Cluster| {
        inflict_for(it, Fault::Blackout, 0, SECOND);
        rebuild_etcd(it, Etcd::default(), &[]);
    };
    after_an_outage(3, &[|it| inflict_for(it, Fault::Kill, 0, SECOND), alone, after_a_recovery]);
}

#[test]
fn an_owner_that_has_yet_to_write_outlasts_an_outage_too() {
    for (mut cluster, is_new) in small_quiet_clusters(3).zip([false, true]) {
        if is_new {
            cluster.delete(0, cluster.path().0);
            cluster.create(1, 2);
        } else {
            cluster.hand_over(cluster.path(), 1);
        }
        cluster.run_for(10 * SECOND);
        outgrow_the_pool(&mut cluster);
        lose(&mut cluster, 1);
        check_the_last_writes(&mut cluster);
    }
}

/// No stamp reaches etcd during the outage, so nothing shows that the disks have gone back.
#[test]
fn the_witnesses_know_better_than_an_owner_that_is_reverted_unnoticed() {
    for mut cluster in small_quiet_clusters(3) {
        let (vdisk, image) = (cluster.path().0, Image::of(&cluster, 0).expect("it serves"));
        outgrow_the_pool(&mut cluster);
        let root = |it: &Cluster| it.world.etcd.view().vdisks[&vdisk].rank;
        let before = root(&cluster);
        image.restore(&mut cluster);
        assert!(cluster.step_until(2 * OUTAGE_NS, |it| !it.paths().is_empty()));
        assert!(root(&cluster) > before && root(&cluster).epoch == before.epoch);
    }
}

/// The state from just before is one that only an interim root has named.
#[test]
fn a_vdisk_that_goes_solo_in_an_outage_falls_back_to_its_last_root() {
    let mut was_shown = false;
    for mut cluster in small_quiet_clusters(2) {
        let (vdisk, node) = (cluster.path().0, cluster.machines[0].number.expect("it has joined"));
        let record = |it: &Cluster| it.world.etcd.view().vdisks[&vdisk].clone();
        outgrow_the_pool(&mut cluster);
        cluster.run_for(15 * SECOND);
        let before = record(&cluster).vdisk.root;
        for drive in &mut cluster.world.drives[cluster.machines[1].drives.clone()] {
            (drive.disk.faults.is_dead, drive.left_out_until_ns) = (true, NEVER);
        }
        // Writes that found this out would first ask etcd for new log groups.
        let failing = cluster.machines[1].process.as_ref().expect("it runs");
        failing.own_disks().for_each(|disk| failing.pool.set_state(disk.id(), DiskState::Failed));
        cluster.run_for(SECOND);
        while record(&cluster).vdisk.root == before {
            cluster.submit(cluster.path(), Kind::Write, 0..1);
            cluster.step_until(5 * SECOND, |it| record(it).vdisk.root != before);
        }
        // On some seeds etcd first gets a root that was waiting already.
        if let Some((on, fallback)) = record(&cluster).solo() {
            assert!(on == node && fallback.root != before);
            was_shown = true;
        }
    }
    assert!(was_shown);
}

#[test]
fn the_nodes_forget_the_interim_roots_once_etcd_is_back() {
    let has_some = |cluster: &Cluster| {
        let mut all = cluster.machines.iter().filter_map(|it| it.contents(&cluster.world));
        all.any(|it| it.records.keys().any(|key| key.starts_with("interim/")))
    };
    let mut cluster = small_quiet_clusters(3).next().expect("there are several");
    let vdisk = cluster.path().0;
    outgrow_the_pool(&mut cluster);
    assert!(has_some(&cluster));
    cluster.wait_for("them to go", |it| !has_some(it));
    stop(&mut cluster, 0);
    cluster.world.schedule(0, Event::Start { machine: 0 });
    check_the_aftermath(&mut cluster, &BTreeSet::from([vdisk]));
}

#[test]
fn every_seed_outlasts_many_outages_of_etcd() {
    run_seeds(0..40, storm::run_through_outages);
}

#[test]
fn catches_an_owner_that_does_not_wait_for_the_last_roots() {
    PLANTED.set(Some(Bug::OpenBeforeInterimRootsAreIn));
    let seed = (0..500).find(|&seed| fails_with(&SYMPTOMS, || storm::run_through_outages(seed)));
    PLANTED.set(None);
    println!("it was caught by seed {}", seed.expect("the bug was missed"));
}

/// The other nodes' disks take writes, and their catalogs take no root.
fn lose_the_owner_while_its_witnesses_sleep(mut cluster: Cluster) {
    let end_ns = cluster.world.now_ns + 4 * SECOND;
    inflict_for(&mut cluster, Fault::EtcdAway, 0, 6 * SECOND);
    [1, 2]
        .into_iter()
        .for_each(|it| inflict_for(&mut cluster, Fault::PauseControl, it, 5 * SECOND));
    while cluster.world.now_ns < end_ns {
        cluster.submit(cluster.path(), Kind::Write, 0..BLOCKS);
        cluster.run_for(100 * MILLISECOND);
    }
    inflict_for(&mut cluster, Fault::Blackout, 0, SECOND);
    cluster.world.agenda.retain(|_, it| !matches!(it, Event::Start { machine: 0 }));
    check_the_last_writes(&mut cluster);
}

#[test]
fn catches_an_owner_that_frees_slots_before_a_witness_has_its_root() {
    small_quiet_clusters(3).for_each(lose_the_owner_while_its_witnesses_sleep);
    PLANTED.set(Some(Bug::ActOnOwnInterimRootAlone));
    let is_caught = small_quiet_clusters(3)
        .any(|it| fails_with(&SYMPTOMS, || lose_the_owner_while_its_witnesses_sleep(it)));
    PLANTED.set(None);
    assert!(is_caught, "the bug was missed");
}
