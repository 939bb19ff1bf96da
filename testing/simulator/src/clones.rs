//! Clones that live apart from their sources.

use std::collections::BTreeSet;

use node::{Bug, PLANTED};
use store::simulation::run_seeds;
use store::time::SECOND;

use crate::aftermath::check_the_aftermath;
use crate::faults::{Fault, inflict_for};
use crate::health::{all_read, is_served, is_whole};
use crate::hosts::{BLOCKS, Kind};
use crate::operator::Order;
use crate::scenarios::quiet_clusters;
use crate::site::Cluster;
use crate::storm::run_with_clones;
use crate::{SEEDS_IN_CI, fails_with};

#[test]
fn every_seed_of_clones_is_linearizable_and_heals() {
    run_seeds(SEEDS_IN_CI, run_with_clones);
}

#[test]
fn a_source_does_not_go_solo_to_answer_its_clone() {
    run_with_clones(73);
}

#[test]
fn catches_an_owner_that_drops_a_snapshot_under_another_nodes_clone() {
    PLANTED.set(Some(Bug::ForgetClonesElsewhere));
    let seed = SEEDS_IN_CI.into_iter().find(|&it| fails_with(&[ORPHAN], || run_with_clones(it)));
    PLANTED.set(None);
    println!("it was caught by seed {}", seed.expect("the bug was missed"));
}

const ORPHAN: &str = "has lost its source";

/// It holds for every revision of etcd.
pub fn assert_no_orphans(cluster: &Cluster) {
    let view = cluster.world.etcd.view();
    for (id, record) in &view.vdisks {
        let has_source = record.vdisk.source.is_none_or(|source| {
            view.vdisks
                .get(&source.vdisk)
                .is_some_and(|it| it.vdisk.snapshot(source.snapshot).is_some())
        });
        assert!(has_source, "clone {id} {ORPHAN}");
        let first = view.vdisks.get(&record.family);
        assert!(
            first.is_some_and(|it| it.family == record.family),
            "the family of {id} has no first"
        );
    }
}

/// Clones the vDisk of this name, and moves the clone to a machine. Returns its name.
fn clone_onto(cluster: &mut Cluster, source: &str, machine: usize) -> String {
    let (name, (_, (run, _))) = (cluster.new_name(), cluster.path_to(source).expect("it is open"));
    cluster.tell(run.machine, Order::Clone { source: source.into(), name: name.clone() });
    cluster.wait_for("a clone", |it| it.path_to(&name).is_some() && is_served(it));
    cluster.hand_over(cluster.path_to(&name).expect("above"), machine);
    cluster
        .wait_for("its move", |it| it.path_to(&name).is_some_and(|it| it.1.0.machine == machine));
    name
}

/// The cluster's one vDisk on machine 0, its clone on 1, and that one's clone on 2.
fn chain(cluster: &mut Cluster) -> [(u64, String); 3] {
    let first = cluster.world.hosts.records[&cluster.path().0].name.clone();
    let second = clone_onto(cluster, &first, 1);
    cluster.submit(cluster.path_to(&second).expect("it is open"), Kind::Write, 3..5);
    let third = clone_onto(cluster, &second, 2);
    cluster.wait_for("a calm", |it| is_whole(it));
    let chain = [first, second, third].map(|it| (cluster.path_to(&it).expect("it is open"), it));
    assert_eq!(chain.each_ref().map(|it| it.0.1.0.machine), [0, 1, 2]);
    chain.map(|((id, _), name)| (id, name))
}

#[test]
fn a_clones_reads_wait_out_the_takeover_of_its_ancestor() {
    for fault in [Fault::Kill, Fault::Freeze, Fault::Isolate] {
        for mut cluster in quiet_clusters(3) {
            let [(first, _), (second, _), (third, name)] = chain(&mut cluster);
            assert!(all_read(&mut cluster));
            inflict_for(&mut cluster, fault, 0, 30 * SECOND);
            let (start, path) =
                (cluster.world.hosts.tick(), cluster.path_to(&name).expect("it is open"));
            cluster.submit(path, Kind::Read, 0..BLOCKS);
            cluster.wait_for("its answer", |it| !it.world.hosts.are_waiting_since(start));
            assert_eq!(cluster.world.hosts.errors, [], "after {fault:?}");
            cluster.run_for(30 * SECOND);
            check_the_aftermath(&mut cluster, &BTreeSet::from([first, second, third]));
        }
    }
}

#[test]
fn a_deleted_source_goes_once_its_clone_elsewhere_is_flattened() {
    for mut cluster in quiet_clusters(3) {
        let [(first, _), (second, _), (third, _)] = chain(&mut cluster);
        cluster.delete(0, first);
        cluster.run_for(5 * SECOND);
        assert!(cluster.vdisks().contains_key(&first) && all_read(&mut cluster));
        cluster.tell(1, Order::Flatten(second));
        cluster
            .wait_for("the source to go", |it| !it.vdisks().contains_key(&first) && is_served(it));
        assert!(all_read(&mut cluster));
        check_the_aftermath(&mut cluster, &BTreeSet::from([second, third]));
    }
}
