//! Single faults in a quiet cluster, where more can be promised than in a storm.

use std::collections::BTreeSet;

use cluster::membership;
use rand::SeedableRng;
use store::simulation::Random;
use store::time::{MILLISECOND, SECOND};

use crate::MICROSECOND;
use crate::aftermath::check_the_aftermath;
use crate::control::Input;
use crate::etcd::TIMED_OUT;
use crate::faults::{Fault, inflict_for};
use crate::health::{all_answer, has_steady_witnesses, is_served, is_whole};
use crate::hosts::{BLOCKS, Kind};
use crate::site::Cluster;
use crate::storm::any_world;
use crate::world::{Event, Settings};
use cluster::records::NodeStage;
use node::control::EtcdEvent;

const REPLICAS: usize = 2;

/// Each has one vDisk, which machine 0 has written to.
pub fn quiet_clusters(nodes: usize) -> impl Iterator<Item = Cluster> {
    quiet_clusters_that_spread(nodes, None)
}

pub fn quiet_clusters_that_spread(
    nodes: usize,
    after_ns: Option<u64>,
) -> impl Iterator<Item = Cluster> {
    quiet_clusters_of(nodes, move |settings| settings.rebalance_after_ns = after_ns)
}

/// Its pool is soon overwritten.
pub fn small_quiet_clusters(nodes: usize) -> impl Iterator<Item = Cluster> {
    quiet_clusters_of(nodes, |it| (it.slots, it.tuning.checkpoint_blocks) = (48, 256))
}

fn quiet_clusters_of(
    nodes: usize,
    adjust: impl Fn(&mut Settings),
) -> impl Iterator<Item = Cluster> {
    (0..4).map(move |seed| {
        eprintln!("{nodes} nodes, seed {seed}");
        let mut cluster = Cluster::new(any_world(Random::seed_from_u64(seed)));
        (cluster.world.settings.grace_ns, cluster.world.settings.slots) = (60 * SECOND, 192);
        adjust(&mut cluster.world.settings);
        for machine in 0..nodes {
            cluster.add_machine(0, 1 + seed as usize % 2, 2, 200 * MICROSECOND);
            cluster.world.schedule(0, Event::Start { machine });
        }
        cluster.wait_for("the cluster", |it| has_steady_witnesses(it) && it.all_serve());
        cluster.create(0, REPLICAS);
        cluster.wait_for("the vDisk", |it| !it.paths().is_empty() && is_whole(it));
        work_for(&mut cluster, SECOND);
        cluster
    })
}

fn on_quiet_clusters(nodes: usize, scenario: impl Fn(&mut Cluster)) {
    for mut cluster in quiet_clusters(nodes) {
        let (vdisk, _) = cluster.path();
        scenario(&mut cluster);
        check_the_aftermath(&mut cluster, &BTreeSet::from([vdisk]));
    }
}

/// Reads and writes with no error. Returns the longest wait for an answer.
pub fn work_for(cluster: &mut Cluster, duration_ns: u64) -> u64 {
    let (end_ns, start) = (cluster.world.now_ns + duration_ns, cluster.world.hosts.tick());
    (cluster.world.hosts.errors, cluster.world.hosts.longest_wait_ns) = Default::default();
    while cluster.world.now_ns < end_ns {
        for kind in [Kind::Write, Kind::Read] {
            let blocks = cluster.world.any_blocks();
            cluster.submit(cluster.path(), kind, blocks);
        }
        cluster.run_for(50 * MILLISECOND);
    }
    cluster.wait_for("answers", |it| !it.world.hosts.are_waiting_since(start));
    assert_eq!(cluster.world.hosts.errors, []);
    cluster.world.hosts.longest_wait_ns
}

/// Returns how long it takes until another machine than 0 has read and written the vDisk.
pub fn await_failover(cluster: &mut Cluster) -> u64 {
    let start_ns = cluster.world.now_ns;
    let successor = |it: &Cluster| it.paths().into_iter().find(|(_, seat)| seat.0.machine != 0);
    cluster.wait_for("a new owner", |it| successor(it).is_some());
    let (path, start) = (successor(cluster).expect("above"), cluster.world.hosts.tick());
    cluster.world.hosts.errors.clear();
    cluster.submit(path, Kind::Write, 0..1);
    cluster.submit(path, Kind::Read, 0..2);
    cluster.wait_for("its answers", |it| !it.world.hosts.are_waiting_since(start));
    assert_eq!(cluster.world.hosts.errors, []);
    cluster.world.now_ns - start_ns
}

#[test]
fn hosts_work_on_through_many_checkpoints_without_etcd() {
    on_quiet_clusters(3, |cluster| {
        inflict_for(cluster, Fault::EtcdAway, 0, 32 * SECOND);
        cluster.run_for(SECOND);
        let revision = cluster.world.etcd.revision();
        for _ in 0..5 {
            let before = cluster.report(cluster.path()).written.map_bytes;
            assert!(work_for(cluster, 5 * SECOND) < SECOND);
            assert!(
                cluster.report(cluster.path()).written.map_bytes > before,
                "there was no checkpoint"
            );
        }
        assert_eq!(cluster.world.etcd.revision(), revision);
        // The next owner has only the root from before the outage.
        inflict_for(cluster, Fault::PowerCut, 0, 20 * SECOND);
    });
}

#[test]
fn a_slow_disk_does_not_make_writes_wait_for_etcd() {
    on_quiet_clusters(3, |cluster| {
        inflict_for(cluster, Fault::EtcdAway, 0, 14 * SECOND);
        for machine in (0..3).cycle().take(12) {
            inflict_for(cluster, Fault::SlowDisk, machine, 2 * SECOND);
            assert!(work_for(cluster, SECOND) < SECOND);
        }
    });
}

#[test]
fn no_vdisk_moves_when_etcd_comes_back_with_every_lease_expired() {
    on_quiet_clusters(3, |cluster| {
        let path = cluster.path();
        cluster.world.etcd.go_away(cluster.world.now_ns + 6 * SECOND, false);
        work_for(cluster, 10 * SECOND);
        assert_eq!((cluster.path(), cluster.world.etcd.view().families[&path.0].epoch), (path, 1));
    });
}

#[test]
fn a_lost_owner_is_replaced_within_ten_seconds() {
    for nodes in [2, 3, 5] {
        for fault in [Fault::Kill, Fault::PowerCut, Fault::Freeze, Fault::Isolate] {
            on_quiet_clusters(nodes, |cluster| {
                inflict_for(cluster, fault, 0, 11 * SECOND);
                let waited_ns = await_failover(cluster);
                assert!(waited_ns < 10 * SECOND, "{fault:?} took {waited_ns} ns");
            });
        }
    }
}

#[test]
fn an_owner_that_reaches_only_etcd_gives_way() {
    on_quiet_clusters(3, |cluster| {
        inflict_for(cluster, Fault::CutFromPeers, 0, 30 * SECOND);
        assert!(await_failover(cluster) < 25 * SECOND);
    });
}

#[test]
fn hosts_see_no_error_when_another_node_is_lost() {
    for nodes in [2, 3] {
        for fault in [Fault::Kill, Fault::PowerCut] {
            on_quiet_clusters(nodes, |cluster| {
                inflict_for(cluster, fault, 1, 8 * SECOND);
                assert!(work_for(cluster, 10 * SECOND) < 7 * SECOND);
            });
        }
    }
}

#[test]
fn groups_opened_on_the_last_node_are_durably_spread_once_they_are_said_to_be() {
    on_quiet_clusters(2, |cluster| {
        inflict_for(cluster, Fault::Kill, 1, 7 * SECOND);
        work_for(cluster, 6 * SECOND);
        let end_ns = cluster.world.now_ns + 20 * SECOND;
        while !(cluster.processes().count() == 2
            && is_whole(cluster)
            && has_steady_witnesses(cluster))
        {
            assert!(cluster.world.now_ns < end_ns, "some group is still on one node");
            cluster.step(end_ns);
        }
        inflict_for(cluster, Fault::PowerCut, 0, 40 * SECOND);
        await_failover(cluster);
        assert!(all_answer(cluster));
        cluster.run_for(40 * SECOND);
    });
}

#[test]
fn replicas_are_rebuilt_only_after_the_grace_period() {
    on_quiet_clusters(3, |cluster| {
        work_for(cluster, SECOND);
        let shard = cluster.shard(cluster.path().1);
        let slots = shard.store().holdings(shard.volume(cluster.path().0)).sure;
        let holds = |&machine: &usize| {
            let drives =
                &cluster.machines[machine].process.as_ref().expect("it runs").control.drives;
            slots.iter().any(|(disk, _)| drives.contains_key(disk))
        };
        let machine = (1..3).find(holds).expect("some other node has replicas");
        inflict_for(cluster, Fault::PowerCut, machine, 70 * SECOND);
        cluster.run_for(55 * SECOND);
        assert_eq!(cluster.report(cluster.path()).written.repair_bytes, 0);
        cluster.run_for(14 * SECOND);
        assert_eq!(cluster.report(cluster.path()).degraded_groups, 0);
    });
}

#[test]
fn a_vdisk_goes_where_it_is_sent_and_leaves_a_drained_node() {
    on_quiet_clusters(3, |cluster| {
        let node = cluster.machines[2].number.expect("it has joined");
        cluster.hand_over(cluster.path(), 2);
        assert!(await_failover(cluster) < 3 * SECOND);
        assert_eq!(cluster.path().1.0.machine, 2);
        let drain = membership::set_node_stage(cluster.world.etcd.view(), node, NodeStage::Drained);
        cluster.world.commit(drain.expect("it is a member"));
        cluster.wait_for("another owner", |it| is_served(it) && it.path().1.0.machine != 2);
    });
}

/// Machine 1 makes a vDisk and freezes. Another takes the vDisk over, and deletes it.
fn outlive_a_new_vdisk(cluster: &mut Cluster) -> u64 {
    cluster.run_for(3 * SECOND);
    let name = cluster.create(1, REPLICAS);
    cluster.step(0);
    inflict_for(cluster, Fault::Freeze, 1, 9 * SECOND);
    cluster.wait_for("its takeover", |it| it.path_to(&name).is_some());
    let (id, (owner, _)) = cluster.path_to(&name).expect("above");
    cluster.delete(owner.machine, id);
    cluster.wait_for("its deletion", |it| !it.world.etcd.view().vdisks.contains_key(&id));
    id
}

#[test]
fn a_vdisk_deleted_before_its_maker_saw_it_stays_deleted() {
    on_quiet_clusters(3, |cluster| {
        let id = outlive_a_new_vdisk(cluster);
        cluster.run_for(8 * SECOND);
        assert!(!cluster.world.etcd.view().vdisks.contains_key(&id));
    });
}

#[test]
fn a_vdisk_that_is_made_again_for_want_of_an_answer_outranks_its_first_life() {
    on_quiet_clusters(3, |cluster| {
        let id = outlive_a_new_vdisk(cluster);
        for input in &mut cluster.machines[1].process.as_mut().expect("it runs").control.inbox {
            if let Input::Etcd(EtcdEvent::Outcome(outcome)) = input {
                *outcome = Err(TIMED_OUT);
            }
        }
        cluster.run_for(10 * SECOND);
        assert!(cluster.world.etcd.view().families[&id].epoch > 2);
    });
}

#[test]
fn a_read_that_waits_for_a_node_outlasts_the_end_of_its_group() {
    on_quiet_clusters(3, |cluster| {
        // With one replica, the data of a vDisk that has moved is all on its first node.
        let name = cluster.create(1, 1);
        let path = |it: &Cluster| it.path_to(&name);
        cluster.wait_for("the vDisk", |it| path(it).is_some());
        cluster.submit(path(cluster).expect("above"), Kind::Write, 0..BLOCKS);
        cluster.run_for(2 * SECOND);
        cluster.hand_over(path(cluster).expect("above"), 0);
        cluster.wait_for("the move", |it| path(it).is_some_and(|path| path.1.0.machine == 0));
        let (path, start) = (path(cluster).expect("above"), cluster.world.hosts.tick());
        cluster.submit(path, Kind::Read, 0..1);
        cluster.run_for(SECOND);
        inflict_for(cluster, Fault::Kill, 1, 12 * SECOND);
        cluster.run_for(MILLISECOND);
        cluster.submit(path, Kind::Read, 0..BLOCKS);
        cluster.submit(path, Kind::Trim, 0..BLOCKS);
        cluster.wait_for("the read", |it| !it.world.hosts.are_waiting_since(start));
        assert_eq!(cluster.world.hosts.errors, []);
    });
}
