//! Loses etcd in a power cut of every node, or puts an old copy back, and rebuilds it from the disks.

use cluster::kv::Transaction;
use cluster::membership;
use cluster::recovery::{Consent, Recovery, Refusal, Step};
use cluster::simulation::{Bug, Etcd, PLANTED};
use rand::RngExt;
use store::simulation::run_seeds;
use store::time::{MILLISECOND, SECOND};

use crate::aftermath::check_the_aftermath;
use crate::faults::{Fault, inflict_for};
use crate::health::{all_answer, is_served, is_whole};
use crate::hosts::{BLOCKS, Kind};
use crate::losses::remove;
use crate::machine::{Machine, secret};
use crate::scenarios::{quiet_clusters, work_for};
use crate::site::Cluster;
use crate::trials::are_all_left_behind;
use crate::world::Event;
use crate::{fails_with, storm};

/// A node whose disks have failed acts on edits that it cannot copy, and one that is reverted forgets
/// them, which counts if the others were left behind. Only etcd can tell that it is reverted, too.
fn are_copies_trusted(cluster: &Cluster, was_any_reverted: bool) -> bool {
    let (world, view) = (&cluster.world, cluster.world.etcd.view());
    let members: Vec<_> = cluster.machines.iter().filter_map(|it| it.membership(world)).collect();
    let all = Vec::from_iter(0..cluster.machines.len());
    let has_lost_disks = was_any_reverted || world.drives.iter().any(|it| it.left_out_until_ns > 0);
    members.iter().all(|it| it.stamp >= view.progress_of(it.node).stamp)
        && !(has_lost_disks && are_all_left_behind(cluster, &all))
}

/// etcd comes back as `old`. At a moment that the design does not answer for, only the power is cut.
pub fn lose_etcd(cluster: &mut Cluster, old: Etcd, was_any_reverted: bool) {
    for machine in 0..cluster.machines.len() {
        let at_ns = cluster.world.now_ns + cluster.world.random.random_range(0..SECOND / 2);
        cluster.restart(machine, true, at_ns);
    }
    if !are_copies_trusted(cluster, was_any_reverted) {
        return;
    }
    note!(cluster.world.now_ns, "FAULT etcd goes back to revision {}", old.revision());
    rebuild_etcd(cluster, old, &[]);
}

pub fn rebuild_etcd(cluster: &mut Cluster, old: Etcd, lost: &[usize]) {
    cluster.world.agenda.retain(|_, it| !matches!(it, Event::Etcd(..) | Event::Watch(_)));
    cluster.world.etcd = crate::etcd::Etcd::holding(old);
    recover(cluster, lost);
}

fn next_step(cluster: &Cluster, machine: usize, without: &[String]) -> Result<Step, Refusal> {
    let (machine, secret) = (&cluster.machines[machine], secret());
    let contents = machine.contents(&cluster.world).ok_or(Refusal::NoCluster)?;
    let (name, consent) = (machine.name(), Consent { without, accepts_loss: false });
    Recovery::new(&name, &secret, consent, (machine.pool(), &contents))?
        .next_step(cluster.world.etcd.view())
}

/// Runs `recover` on all machines but the `lost` at once. Each is cut off anywhere, and what it has
/// sent may land at any later time.
fn recover(cluster: &mut Cluster, lost: &[usize]) {
    let present: Vec<_> = (0..cluster.machines.len()).filter(|it| !lost.contains(it)).collect();
    let (mut unfinished, mut delayed) = (present.clone(), Vec::<Transaction>::new());
    for _ in 0..10_000 {
        let random = &mut cluster.world.random;
        let machine = unfinished[random.random_range(0..unfinished.len())];
        if !delayed.is_empty() && random.random() {
            let late = delayed.swap_remove(random.random_range(0..delayed.len()));
            cluster.world.commit(late);
        }
        // Blank disks cannot say which node they were about to be.
        let is_gone = |it: &&Machine| {
            let is_known = cluster.world.etcd.view().node_named(&it.name()).is_some();
            is_known && (lost.contains(&it.index) || it.contents(&cluster.world).is_none())
        };
        let without: Vec<_> = cluster.machines.iter().filter(is_gone).map(Machine::name).collect();
        match next_step(cluster, machine, &without) {
            Ok(Step::Commit(transactions)) => {
                for transaction in transactions {
                    match cluster.world.random.random_ratio(1, 4) {
                        true => delayed.push(transaction),
                        false => _ = cluster.world.commit(transaction),
                    }
                }
                unfinished.clone_from(&present);
            }
            Ok(Step::Waiting(_)) => assert_none_starts(cluster, machine),
            Ok(Step::Done)
            | Err(Refusal::NoCluster | Refusal::NotNeeded | Refusal::OlderThanEtcd) => {
                unfinished.retain(|&it| it != machine)
            }
            Err(refusal) => panic!("machine {machine} cannot recover: {refusal}"),
        }
        if unfinished.is_empty() {
            let view = cluster.world.etcd.view();
            assert!(view.cluster.is_some(), "every node is done, and etcd is not");
            cluster.machines.iter_mut().for_each(|it| it.number = view.node_named(&it.name()));
            return;
        }
    }
    panic!("the recovery never ends: {:?}", cluster::recovery::awaited(cluster.world.etcd.view()));
}

fn assert_none_starts(cluster: &mut Cluster, machine: usize) {
    let machine = &cluster.machines[machine];
    let contents = machine.contents(&cluster.world).expect("it has reported");
    let admitted = machine.apply(&mut cluster.world, &contents, 1, false);
    assert!(matches!(admitted, Err(membership::Refusal::Recovering(_))), "{admitted:?}");
}

#[test]
fn every_seed_outlasts_many_losses_of_etcd() {
    run_seeds(0..60, storm::run_losing_etcd);
}

fn assert_caught(bug: Bug) {
    PLANTED.set(Some(bug));
    let symptoms = ["not linearizable", "has vanished", "two holders", "said could be lost"];
    let seed = (0..500).find(|&seed| fails_with(&symptoms, || storm::run_losing_etcd(seed)));
    PLANTED.set(None);
    println!("it was caught by seed {}", seed.expect("the bug was missed"));
}

#[test]
fn catches_a_node_that_acts_before_it_has_copied_the_records() {
    assert_caught(Bug::ActBeforeTheRecordsAreCopied);
}

#[test]
fn catches_a_node_that_acts_before_another_has_copied_the_records() {
    assert_caught(Bug::ActOnOwnCopyAlone);
}

/// Of three nodes either of the others will do. Of two, the other is waited for once.
#[test]
fn a_node_that_copies_nothing_holds_up_one_command_at_most() {
    for (nodes, first_wait_ns) in [(3, SECOND), (2, 5 * SECOND)] {
        for mut cluster in quiet_clusters(nodes) {
            let until_ns = cluster.world.now_ns + 20 * SECOND;
            cluster.world.etcd.lags_until_ns.insert(1, until_ns);
            for timeout_ns in [first_wait_ns, SECOND, SECOND] {
                let name = cluster.create(0, 2);
                assert!(cluster.step_until(timeout_ns, |it| it.path_to(&name).is_some()));
            }
        }
    }
}

/// The other node has not heard of the edit, and cannot until etcd is back.
#[test]
fn an_edit_that_only_its_own_node_has_seen_waits_through_an_outage() {
    for mut cluster in quiet_clusters(2) {
        let until_ns = cluster.world.now_ns + 12 * SECOND;
        cluster.world.etcd.lags_until_ns.insert(1, until_ns);
        let name = cluster.create(0, 2);
        assert!(cluster.step_until(SECOND, |it| it.vdisks().len() == 2));
        cluster.run_for(500 * MILLISECOND);
        cluster.world.etcd.go_away(until_ns, true);
        assert!(!cluster.step_until(10 * SECOND, |it| it.path_to(&name).is_some()));
        cluster.wait_for("the vDisk", |it| it.path_to(&name).is_some());
    }
}

fn cut_the_power(cluster: &mut Cluster) {
    cluster.machines.iter_mut().for_each(|machine| machine.crash(&mut cluster.world, true));
}

#[test]
fn etcd_and_the_owner_are_lost_together() {
    for mut cluster in quiet_clusters(3) {
        cluster.submit(cluster.path(), Kind::Write, 0..BLOCKS);
        work_for(&mut cluster, SECOND);
        cut_the_power(&mut cluster);
        rebuild_etcd(&mut cluster, Etcd::default(), &[0]);
        (1..3).for_each(|machine| cluster.world.schedule(0, Event::Start { machine }));
        cluster.wait_for("a takeover", |it| is_served(it) && all_answer(it));
        remove(&mut cluster, 0);
        cluster.wait_for("the rebuild", |it| is_whole(it) && all_answer(it));
        cluster.world.hosts.assert_linearizable();
    }
}

/// No node can copy the deletion, so a recovery brings the vDisk back.
#[test]
fn a_deleted_vdisk_keeps_its_slots_until_the_deletion_is_copied() {
    let used_slots = |it: &Cluster| -> Vec<_> {
        it.processes().flat_map(|it| it.own_disks()).map(|disk| disk.used_slots()).collect()
    };
    for mut cluster in quiet_clusters(3) {
        cluster.submit(cluster.path(), Kind::Write, 0..BLOCKS);
        cluster.run_for(3 * SECOND);
        let ((vdisk, _), before) = (cluster.path(), used_slots(&cluster));
        let until_ns = cluster.world.now_ns + 2 * SECOND;
        cluster.world.stall_of_all_ns = Some(until_ns);
        cluster.delete(0, vdisk);
        assert!(cluster.step_until(SECOND, |it| it.vdisks().is_empty()));
        cluster.run_for(500 * MILLISECOND);
        assert_eq!(used_slots(&cluster), before);

        cluster.world.stall_of_all_ns = None;
        inflict_for(&mut cluster, Fault::Blackout, 0, SECOND);
        rebuild_etcd(&mut cluster, Etcd::default(), &[]);
        let kept = cluster.vdisks().into_keys().collect();
        check_the_aftermath(&mut cluster, &kept);
    }
}
