//! A name leads to one vDisk, whatever the nodes have missed.

use std::collections::BTreeSet;

use catalog::{Stage, VDisk};
use store::time::SECOND;

use crate::aftermath::check_the_aftermath;
use crate::faults::{Fault, inflict_for};
use crate::hosts::Kind;
use crate::operator::Order;
use crate::scenarios::quiet_clusters;
use crate::site::Cluster;

pub fn assert_names_differ<'a>(vdisks: impl Iterator<Item = &'a VDisk>) {
    let mut names = BTreeSet::new();
    for VDisk { name, .. } in vdisks.filter(|it| it.stage != Stage::Deleted) {
        assert!(names.insert(name), "two vDisks have one name, {name}");
    }
}

#[test]
fn a_node_that_has_missed_a_rename_serves_nothing_by_the_old_name() {
    for mut cluster in quiet_clusters(3) {
        let (vdisk, _) = cluster.path();
        let record = cluster.world.hosts.records[&vdisk].clone();
        inflict_for(&mut cluster, Fault::CutFromEtcd, 2, 20 * SECOND);
        cluster.tell(0, Order::Rename { name: record.name.clone(), new_name: "new".into() });
        cluster.wait_for("the rename", |it| it.path_to("new").is_some());

        // Its host still goes by the old name.
        cluster.world.hosts.records.insert(vdisk, record);
        let start = cluster.world.hosts.tick();
        cluster.wait_for("a host to attach", |Cluster { world, machines, initiators }| {
            let initiator = initiators.attach(world, vdisk, &machines[2]);
            initiator.map(|it| it.submit(world, Kind::Write, 0..1)).is_some()
        });
        cluster.wait_for("its answer", |it| !it.world.hosts.are_waiting_since(start));
        assert_eq!(cluster.world.hosts.errors.len(), 1);

        cluster.world.hosts.records.insert(vdisk, cluster.vdisks()[&vdisk].clone());
        cluster.run_for(20 * SECOND);
        assert!(cluster.initiators.is_empty(), "the host outlasts the news of the rename");
        check_the_aftermath(&mut cluster, &BTreeSet::from([vdisk]));
    }
}
