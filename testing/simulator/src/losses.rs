//! Loses a node for good, even the last that runs: what was safe on two must still be there.

use cluster::membership;
use cluster::records::NodeNumber;
use rand::RngExt;
use rand::seq::SliceRandom;
use store::time::{MILLISECOND, SECOND};

use crate::control::Stage;
use crate::faults::{Fault, inflict_for};
use crate::health::{all_answer, all_read, is_served, is_whole};
use crate::hosts::{BLOCKS, Kind};
use crate::operator::Order;
use crate::scenarios::work_for;
use crate::site::Cluster;
use crate::world::Event;

/// As at SIGTERM.
pub fn stop(cluster: &mut Cluster, machine: usize) {
    cluster.tell(machine, Order::Stop);
    cluster.wait_for("a node to leave", |it| {
        it.machines[machine].process.as_ref().expect("it runs").control.stage == Stage::Stopped
    });
    let run = cluster.machines[machine].process.as_ref().expect("it runs").run;
    cluster.machines[machine].crash(&mut cluster.world, false);
    cluster.world.etcd.revoke(run);
}

pub fn remove(cluster: &mut Cluster, machine: usize) -> NodeNumber {
    let node = cluster.machines[machine].number.expect("it has joined");
    cluster.wait_for("its lease to end", |it| !it.world.etcd.view().alive.contains_key(&node));
    let removal = membership::remove_node(cluster.world.etcd.view(), node);
    cluster.world.commit(removal).expect("the view is fresh");
    node
}

fn run_a_while(cluster: &mut Cluster, has_hosts: bool) {
    let longest_ns = [MILLISECOND, 300 * MILLISECOND, 3 * SECOND, 9 * SECOND];
    let longest_ns = longest_ns[cluster.world.random.random_range(0..longest_ns.len())];
    for _ in 0..cluster.world.random.random_range(1..12) {
        for path in cluster.paths().into_iter().filter(|_| has_hosts) {
            let kinds = [Kind::Write, Kind::Write, Kind::Read, Kind::Trim];
            let kind = kinds[cluster.world.random.random_range(0..kinds.len())];
            let blocks = if cluster.world.random.random() { 0..BLOCKS } else { 0..1 };
            // No host can reach a deleted vDisk, so none makes it go solo.
            if cluster.world.hosts.records[&path.0].stage != catalog::Stage::Deleted {
                cluster.submit(path, kind, blocks);
            }
        }
        let pause_ns = cluster.world.random.random_range(0..longest_ns / 4);
        cluster.run_for(pause_ns);
    }
}

/// Its vDisks must move, and its replicas be rebuilt, whether or not it is removed first.
pub fn lose_for_good(cluster: &mut Cluster, machine: usize) {
    let node = cluster.machines[machine].number.expect("it has joined");
    cluster.machines[machine].crash(&mut cluster.world, true);
    cluster.wait_for("its lease to end", |it| !it.world.etcd.view().alive.contains_key(&node));
    if cluster.world.random.random() {
        let removal = membership::remove_node(cluster.world.etcd.view(), node);
        cluster.world.commit(removal).expect("the view is fresh");
    }
    cluster.run_for(SECOND);
    cluster.wait_for("the rebuild", |it| is_whole(it) && all_answer(it));
}

/// Every vDisk must be whole, on two nodes or more.
pub fn stop_in_turn_and_lose_the_last(cluster: &mut Cluster) {
    let mut order: Vec<_> = (0..cluster.machines.len()).collect();
    order.shuffle(&mut cluster.world.random);
    let (last, has_hosts) = (order.pop().expect("there is one"), cluster.world.random.random());
    note!(cluster.world.now_ns, "stopping {order:?}, losing {last}; hosts: {has_hosts}");
    for &machine in &order {
        run_a_while(cluster, has_hosts);
        match order.len() == 1 && cluster.world.random.random() {
            true => cluster.machines[machine].crash(&mut cluster.world, true),
            false => stop(cluster, machine),
        }
    }
    let alone_since = cluster.world.hosts.tick();
    run_a_while(cluster, has_hosts);
    let has_company = cluster.world.random.random();
    if has_company {
        cluster.machines[order[0]].start(&mut cluster.world).expect("it is welcome");
        run_a_while(cluster, has_hosts);
    }
    let has_left = cluster.world.random.random();
    if has_left {
        stop(cluster, last);
    }
    cluster.machines[last].crash(&mut cluster.world, true);
    for machine in order.into_iter().filter(|&it| cluster.machines[it].process.is_none()) {
        cluster.world.schedule(0, Event::Start { machine });
    }
    if has_hosts {
        run_a_while(cluster, false);
        accept_loss_of(cluster, last, alone_since, has_company);
    } else if !has_left {
        // It had no witnesses, so only the operator can say that it serves no more.
        remove(cluster, last);
    }
    check_what_was_safe(cluster);
}

/// Of two nodes, machine 0 writes alone. It is lost while it copies that to the other, into
/// whichever slots are free there.
pub fn lose_the_last_during_its_repair(cluster: &mut Cluster) {
    stop(cluster, 1);
    let alone_since = cluster.world.hosts.tick();
    // Enough for checkpoints to let go of the groups from before.
    for _ in 0..4 {
        cluster.submit(cluster.path(), Kind::Write, 0..BLOCKS);
        work_for(cluster, SECOND / 4);
    }
    cluster.machines[1].start(&mut cluster.world).expect("it is welcome");
    // The cleaner may get to the groups first.
    let copied_bytes = |it: &Cluster| {
        let written = it.report(it.path()).written;
        written.repair_bytes + written.cleaner_bytes
    };
    let before = copied_bytes(cluster);
    let has_begun = cluster.step_until(20 * SECOND, |it| copied_bytes(it) > before);
    assert!(has_begun, "there was no repair");
    // The repair goes on, but no root can be committed that would end the fallback.
    inflict_for(cluster, Fault::CutFromEtcd, 0, 20 * SECOND);
    cluster.run_for(SECOND);
    cluster.machines[0].crash(&mut cluster.world, true);
    let node = cluster.machines[0].number.expect("it has joined");
    assert_eq!(cluster.world.etcd.view().solo_on(node).count(), 1, "there is no fallback");
    accept_loss_of(cluster, 0, alone_since, true);
    check_what_was_safe(cluster);
}

/// Of three nodes, machine 0 is left alone with a log. It recovers that beside one node that has come
/// back, while the third is still away, and is then lost.
pub fn lose_the_last_after_its_recovery(cluster: &mut Cluster, returning: usize) {
    let ((vdisk, _), absent) = (cluster.path(), 3 - returning);
    cluster.submit(cluster.path(), Kind::Write, 0..BLOCKS);
    work_for(cluster, SECOND / 10);
    [returning, absent].into_iter().for_each(|machine| stop(cluster, machine));
    cluster.machines[0].crash(&mut cluster.world, false);
    for machine in [returning, 0] {
        cluster.machines[machine].start(&mut cluster.world).expect("it is welcome");
    }
    // Its first checkpoint is in etcd, and repair has had no time.
    let root = |it: &Cluster| it.world.etcd.view().vdisks[&vdisk].vdisk.root.clone();
    let before = root(cluster);
    cluster.step_until(10 * SECOND, |it| root(it) != before);
    cluster.machines[0].crash(&mut cluster.world, true);
    cluster.machines[absent].start(&mut cluster.world).expect("it is welcome");
    remove(cluster, 0);
    check_what_was_safe(cluster);
}

fn check_what_was_safe(cluster: &mut Cluster) {
    cluster.wait_for("what was safe on two nodes", |it| {
        is_served(it) && all_read(it) && all_answer(it)
    });
    cluster.world.hosts.assert_linearizable();
}

/// The vDisks that fall back may lack what hosts did from `tick` on. If another node came back,
/// some of that may have reached a log group on both.
fn accept_loss_of(cluster: &mut Cluster, machine: usize, tick: u64, had_company: bool) {
    let node = cluster.machines[machine].number.expect("it has joined");
    cluster.wait_for("its lease to end", |it| !it.world.etcd.view().alive.contains_key(&node));
    cluster.world.hosts.assert_linearizable();
    let solo: Vec<_> = cluster.world.etcd.view().solo_on(node).map(|it| it.vdisk.id).collect();
    while let Some((transaction, losses)) = cluster::fall_back(cluster.world.etcd.view(), node) {
        assert!(!losses.is_empty(), "nobody is told what is lost");
        cluster.world.commit(transaction).expect("the view is fresh");
    }
    remove(cluster, machine);
    solo.into_iter().for_each(|vdisk| cluster.world.hosts.take_back(vdisk, tick, had_company));
}
