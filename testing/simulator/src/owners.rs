//! Where the owners must end up, and how they get there.

use std::collections::{BTreeMap, BTreeSet};

use catalog::Stage;
use cluster::records::{FamilyId, NodeNumber};
use cluster::spreader::MOVES_AT_ONCE;
use store::time::{MILLISECOND, SECOND};

use crate::aftermath::check_the_aftermath;
use crate::faults::{Fault, inflict_for};
use crate::health::{is_served, is_whole};
use crate::hosts::Kind;
use crate::operator::Order;
use crate::scenarios::quiet_clusters_that_spread;
use crate::site::Cluster;

/// Longer than a node waits that has come and gone ever so often.
const TIMEOUT_NS: u64 = 300 * SECOND;

/// Whether no family could go from its place to the emptiest, and leave the two closer.
fn is_even<Place: Ord>(
    places: impl Iterator<Item = Place>,
    families: &[(Place, usize, bool)],
) -> bool {
    let load = |place: &Place| families.iter().filter(|it| it.0 == *place).map(|it| it.1).sum();
    let least: usize = places.map(|place| load(&place)).min().unwrap_or(usize::MAX / 2);
    families.iter().all(|(place, weight, is_free)| !is_free || load(place) <= least + weight)
}

/// Every vDisk must be served.
fn are_nodes_even(cluster: &Cluster) -> bool {
    let view = cluster.world.etcd.view();
    // Each clone comes to be a family of its own.
    if view.families.len() < view.vdisks.len() {
        return false;
    }
    let mut families = Vec::new();
    for (id, family) in &view.families {
        let members = view.vdisks.values().filter(|it| it.family == *id).map(|it| &it.vdisk);
        let listed = Vec::from_iter(members.filter(|it| it.stage != Stage::Deleted));
        let wishes = listed.iter().filter_map(|it| view.node_named(it.preferred_node.as_ref()?));
        let wishes = BTreeSet::from_iter(wishes);
        let owner = family.owner.expect("it is served").node;
        let preferred = view.takers().find(|node| wishes.contains(node));
        if preferred.is_some_and(|node| node != owner) {
            return false;
        }
        // A deleted source counts for nothing, so its move would leave no two closer.
        let is_free =
            !listed.is_empty() && preferred.is_none() && !view.vdisks[id].vdisk.is_moved_by_hand;
        families.push((owner, listed.len(), is_free));
    }
    is_even(view.takers(), &families)
}

fn are_shards_even(cluster: &Cluster) -> bool {
    let view = cluster.world.etcd.view();
    let is_in_service = |node: Option<NodeNumber>| view.takers().any(|it| Some(it) == node);
    cluster.machines.iter().filter(|it| is_in_service(it.number)).all(|machine| {
        let mut families = BTreeMap::<FamilyId, _>::new();
        for (vdisk, (run, shard)) in cluster.paths() {
            if run.machine == machine.index {
                families.entry(view.vdisks[&vdisk].family).or_insert((shard, 0, true)).1 += 1;
            }
        }
        is_even(0..machine.shards, &Vec::from_iter(families.into_values()))
    })
}

fn epochs(cluster: &Cluster) -> Vec<u64> {
    cluster.world.etcd.view().families.values().map(|family| family.epoch).collect()
}

/// Each vDisk reaches its preferred node, and the rest spread and stay. No host may be attached.
pub fn check_that_owners_settle(cluster: &mut Cluster) {
    note!(cluster.world.now_ns, "waiting for the owners to settle");
    let (end_ns, after_ns) =
        (cluster.world.now_ns + TIMEOUT_NS, cluster.world.settings.rebalance_after_ns);
    loop {
        assert!(cluster.world.now_ns < end_ns, "waited in vain for the owners to settle");
        let is_even = is_served(cluster) && are_nodes_even(cluster) && are_shards_even(cluster);
        if after_ns.is_none() {
            (0..cluster.machines.len()).for_each(|it| cluster.tell(it, Order::Rebalance));
        }
        // A timeout that began during a fault may yet move a vDisk, so it gets another chance.
        let before = epochs(cluster);
        cluster.run_for(if is_even { after_ns.unwrap_or(0) + 2 * SECOND } else { SECOND });
        if is_even && epochs(cluster) == before {
            return;
        }
    }
}

fn load_of(cluster: &Cluster, machine: usize) -> usize {
    cluster.paths().iter().filter(|(_, (run, _))| run.machine == machine).count()
}

/// Brings the cluster's one vDisk, on machine 0, to so many.
fn create_up_to(cluster: &mut Cluster, count: usize) -> BTreeSet<u64> {
    (1..count).for_each(|_| drop(cluster.create(0, 2)));
    cluster.wait_for("the vDisks", |it| it.paths().len() == count && is_served(it));
    cluster.vdisks().into_keys().collect()
}

#[test]
fn owners_spread_a_few_at_a_time_and_no_host_sees_an_error() {
    for mut cluster in quiet_clusters_that_spread(3, Some(5 * SECOND)) {
        let vdisks = create_up_to(&mut cluster, 9);
        let (start, end_ns) = (cluster.world.hosts.tick(), cluster.world.now_ns + 20 * SECOND);
        let first_epochs: u64 = epochs(&cluster).iter().sum();
        while cluster.world.now_ns < end_ns {
            for (&vdisk, machine) in vdisks.iter().flat_map(|it| (0..3).map(move |at| (it, at))) {
                let Cluster { world, machines, initiators } = &mut cluster;
                if let Some(initiator) = initiators.attach(world, vdisk, &machines[machine]) {
                    initiator.submit(
                        world,
                        if machine == 1 { Kind::Write } else { Kind::Read },
                        0..1,
                    );
                }
            }
            let are_too_many_closed = |it: &Cluster| it.paths().len() + MOVES_AT_ONCE < 9;
            assert!(!cluster.step_until(300 * MILLISECOND, are_too_many_closed));
        }
        cluster.wait_for("answers", |it| !it.world.hosts.are_waiting_since(start));
        assert_eq!(cluster.world.hosts.errors, []);
        assert_eq!([0, 1, 2].map(|machine| load_of(&cluster, machine)), [3; 3]);
        // A hand-over raises the epoch twice.
        assert_eq!(epochs(&cluster).iter().sum::<u64>() - first_epochs, 2 * 6, "one moved again");
        check_the_aftermath(&mut cluster, &vdisks);
    }
}

#[test]
fn a_node_that_keeps_dying_is_soon_given_nothing() {
    for mut cluster in quiet_clusters_that_spread(3, Some(2 * SECOND)) {
        let vdisks = create_up_to(&mut cluster, 6);
        for life in 0..6 {
            // It stays away until its vDisks have been taken over.
            inflict_for(&mut cluster, Fault::Kill, 2, 8 * SECOND);
            let is_given_some = cluster.step_until(20 * SECOND, |it| load_of(it, 2) > 0);
            assert!(is_given_some || life > 0, "one restart is no reason to wait long");
            assert!(!is_given_some || life < 4, "it is given vDisks in life {life}");
        }
        cluster.wait_for("its share at last", |it| is_whole(it) && load_of(it, 2) == 2);
        check_the_aftermath(&mut cluster, &vdisks);
    }
}

#[test]
fn a_node_that_is_cut_off_from_a_third_is_given_nothing() {
    for mut cluster in quiet_clusters_that_spread(4, Some(2 * SECOND)) {
        let until_ns = cluster.world.now_ns + 40 * SECOND;
        [(2, 3), (3, 2)].into_iter().for_each(|(a, b)| cluster.world.network.cut(a, b, until_ns));
        cluster.run_for(5 * SECOND);
        let vdisks = create_up_to(&mut cluster, 4);
        assert!(!cluster.step_until(20 * SECOND, |it| load_of(it, 2) + load_of(it, 3) > 0));
        assert_eq!(load_of(&cluster, 1), 2);
        cluster.run_for(until_ns.saturating_sub(cluster.world.now_ns));
        check_the_aftermath(&mut cluster, &vdisks);
    }
}
