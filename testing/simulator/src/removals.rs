//! `node remove`, of nodes that are not dead after all, and of more than the replicas cover.

use store::time::SECOND;

use crate::MICROSECOND;
use crate::faults::{Fault, inflict_for};
use crate::hosts::{BLOCKS, Kind};
use crate::losses::remove;
use crate::operator::Order;
use crate::scenarios::{await_failover, quiet_clusters, work_for};
use crate::site::Cluster;
use crate::world::Event;

#[test]
fn a_removed_node_that_was_only_cut_off_disturbs_nothing() {
    for fault in [Fault::Isolate, Fault::Freeze] {
        for mut cluster in quiet_clusters(3) {
            inflict_for(&mut cluster, fault, 0, 15 * SECOND);
            await_failover(&mut cluster);
            remove(&mut cluster, 0);
            cluster.add_machine(0, 1, 2, 200 * MICROSECOND);
            cluster.world.schedule(0, Event::Start { machine: 3 });
            cluster.run_for(5 * SECOND);

            let before = cluster.world.etcd.view().clone();
            cluster.run_for(25 * SECOND);
            let after = cluster.world.etcd.view();
            assert_eq!((&after.nodes, &after.families), (&before.nodes, &before.families));
            assert_ne!(cluster.path().1.0.machine, 0);
            work_for(&mut cluster, SECOND);
            cluster.world.hosts.assert_linearizable();
        }
    }
}

#[test]
fn a_removed_node_takes_no_vdisk_though_no_other_is_left() {
    for mut cluster in quiet_clusters(2) {
        inflict_for(&mut cluster, Fault::Isolate, 1, 8 * SECOND);
        let removed = remove(&mut cluster, 1);
        cluster.wait_for("its return", |it| it.world.etcd.view().alive.contains_key(&removed));
        cluster.tell(0, Order::Stop);
        cluster.run_for(30 * SECOND);
        let families = &cluster.world.etcd.view().families;
        assert!(families.values().all(|it| (it.owner, it.epoch) == (None, 2)), "{families:?}");
    }
}

/// The vDisk may stay shut or lack its last writes, but what it shows was once written there.
#[test]
fn losing_more_nodes_than_replicas_invents_no_data_and_spares_the_rest() {
    for lost in [[0, 1], [0, 2], [1, 2]] {
        for mut cluster in quiet_clusters(4) {
            for machine in lost {
                cluster.machines[machine].crash(&mut cluster.world, true);
            }
            lost.into_iter().for_each(|machine| _ = remove(&mut cluster, machine));
            cluster.run_for(25 * SECOND);
            let start = cluster.world.hosts.tick();
            for path in cluster.paths() {
                (0..BLOCKS).for_each(|at| cluster.submit(path, Kind::Read, at..at + 1));
            }
            cluster.wait_for("answers", |it| !it.world.hosts.are_waiting_since(start));

            let name = cluster.create(3, 2);
            let path = |it: &Cluster| it.path_to(&name);
            cluster.wait_for("a new vDisk", |it| path(it).is_some());
            cluster.world.hosts.errors.clear();
            cluster.submit(path(&cluster).expect("above"), Kind::Write, 0..BLOCKS);
            cluster.wait_for("its answer", |it| !it.world.hosts.are_waiting_since(start));
            assert_eq!(cluster.world.hosts.errors, []);
        }
    }
}
