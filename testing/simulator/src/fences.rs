//! A write that is on its way to the disks as its vDisk is taken over. Storms seldom hit that moment.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cluster::simulation::{Bug, PLANTED};
use store::time::{MILLISECOND, SECOND};

use crate::faults::{Fault, inflict_for};
use crate::hosts::Kind;
use crate::scenarios::quiet_clusters;
use crate::site::Cluster;

/// Longer than a takeover, and shorter than the silence after which a node drops a caller.
const STALL_NS: u64 = 9 * SECOND;

fn land_a_write_after_the_takeover(cluster: &mut Cluster) {
    cluster.world.stall_of_all_ns = Some(cluster.world.now_ns + STALL_NS);
    cluster.submit(cluster.path(), Kind::Write, 0..1);
    cluster.step(0);
    // It would otherwise hedge, and so hear that it is fenced.
    inflict_for(cluster, Fault::Freeze, 0, STALL_NS + 100 * MILLISECOND);
    cluster.run_for(2 * cluster.world.settings.link_ns);
    cluster.world.stall_of_all_ns = None;
    cluster.run_for(STALL_NS + SECOND);
    let successor = |it: &Cluster| it.paths().into_iter().find(|(_, seat)| seat.0.machine != 0);
    cluster.wait_for("a new owner", |it| successor(it).is_some());
    let start = cluster.world.hosts.tick();
    cluster.submit(successor(cluster).expect("above"), Kind::Read, 0..1);
    cluster.wait_for("its answer", |it| !it.world.hosts.are_waiting_since(start));
}

#[test]
fn catches_a_write_acknowledged_after_the_fence() {
    let wrong_histories = |bug| {
        PLANTED.set(bug);
        let wrong = [2, 3].into_iter().flat_map(quiet_clusters).filter_map(|mut cluster| {
            land_a_write_after_the_takeover(&mut cluster);
            catch_unwind(AssertUnwindSafe(|| cluster.world.hosts.assert_linearizable())).err()
        });
        let wrong = wrong.count();
        PLANTED.set(None);
        wrong
    };
    assert_eq!(wrong_histories(None), 0);
    assert!(wrong_histories(Some(Bug::AcknowledgeWriteAfterFence)) > 0, "the bug was missed");
}
