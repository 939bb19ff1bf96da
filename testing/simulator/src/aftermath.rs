//! What must come true once the faults have ended.

use std::collections::{BTreeMap, BTreeSet};

use catalog::Stage;
use placement_core::DiskId;
use rand::RngExt;
use store::time::SECOND;
use store::{GroupSize, SlotPiece};

use crate::health::{all_answer, can_lose, has_steady_witnesses, is_whole};
use crate::hosts::Kind;
use crate::losses::{lose_for_good, stop_in_turn_and_lose_the_last};
use crate::machine::Process;
use crate::operator::Order;
use crate::operator::snapshot_sets::check_sets;
use crate::owners::check_that_owners_settle;
use crate::renames::assert_names_differ;
use crate::site::Cluster;

pub fn check_the_aftermath(cluster: &mut Cluster, kept: &BTreeSet<u64>) {
    cluster.world.hosts.assert_linearizable();
    cluster.wait_for("every node", |it| it.all_serve());
    cluster.wait_for("the last commands", |it| it.processes().all(|it| it.control.is_idle()));
    // A paused shard has yet to see its disk's last errors.
    cluster.run_for(SECOND);
    cluster.wait_for("every disk to be put back", |it| {
        let mut disks = it.processes().flat_map(Process::own_disks);
        it.all_serve() && disks.all(|disk| disk.state().takes_io())
    });

    // A timeout that began during a fault may yet move a vDisk.
    cluster.wait_for("every vDisk to be whole, and to answer", |it| is_whole(it) && all_answer(it));
    let vdisks = cluster.vdisks();
    assert!(kept.iter().all(|id| vdisks.contains_key(id)), "one of {kept:?} has vanished");
    assert_names_differ(vdisks.values());
    for (id, _) in cluster.world.hosts.is_protected.iter().filter(|(_, is_sure)| **is_sure) {
        let is_kept =
            vdisks.get(id).is_some_and(|it| it.is_protected && it.stage != Stage::Deleted);
        assert!(is_kept, "vDisk {id} was protected");
    }
    cluster.wait_for("the disks to keep only what the vDisks hold", |it| has_no_stray_slot(it));
    check_sets(cluster);
    if !cluster.initiators.is_empty() {
        check_every_path(cluster);
    }
    if !cluster.is_one_machine() {
        check_that_owners_settle(cluster);
        check_losses_of_nodes(cluster);
    }
    cluster.world.hosts.assert_linearizable();
    delete_everything(cluster);
}

/// A host can attach each vDisk through each node, and read and write it there.
fn check_every_path(cluster: &mut Cluster) {
    // One that is kept only for its clones is not exported.
    let named = cluster.vdisks().into_values().filter(|it| it.stage != Stage::Deleted);
    for vdisk in named.map(|it| it.id) {
        for machine in 0..cluster.machines.len() {
            cluster.wait_for("a host to attach, and be answered", |it| {
                it.world.hosts.errors.clear();
                let start = it.world.hosts.tick();
                let Cluster { world, machines, initiators } = it;
                let Some(initiator) = initiators.attach(world, vdisk, &machines[machine]) else {
                    return false;
                };
                initiator.submit(world, Kind::Write, 0..2);
                initiator.submit(world, Kind::Read, 0..4);
                it.wait_for("its answers", |it| !it.world.hosts.are_waiting_since(start));
                it.world.hosts.errors.is_empty()
            });
        }
    }
    cluster.initiators.detach(&mut cluster.world, |_| true);
}

fn check_losses_of_nodes(cluster: &mut Cluster) {
    let vdisks = cluster.vdisks();
    if !vdisks.is_empty() && vdisks.values().all(|it| it.replicas > 1) {
        cluster.wait_for("a node to be spare", |it| can_lose(it).nodes > 0);
    }
    let can_spare_a_node =
        vdisks.values().all(|it| (2..cluster.machines.len()).contains(&it.replicas));
    if can_spare_a_node && cluster.world.random.random_ratio(1, 5) {
        let machine = cluster.world.random.random_range(0..cluster.machines.len());
        cluster.wait_for("a calm", |it| is_whole(it) && has_steady_witnesses(it));
        lose_for_good(cluster, machine);
    } else if vdisks.values().all(|it| it.replicas > 1) && cluster.world.random.random() {
        cluster.wait_for("a calm", |it| is_whole(it) && has_steady_witnesses(it));
        stop_in_turn_and_lose_the_last(cluster);
    }
}

fn has_no_stray_slot(cluster: &Cluster) -> bool {
    // For each slot, its size and the pieces that are held.
    let mut held = BTreeMap::<DiskId, BTreeMap<u32, (GroupSize, BTreeSet<u32>)>>::new();
    for (vdisk, seat) in cluster.paths() {
        let shard = cluster.shard(seat);
        for (disk, number) in shard.store().holdings(shard.volume(vdisk)).sure {
            let SlotPiece { slot, size, index } = SlotPiece::from_number(number);
            let split =
                held.entry(disk).or_default().entry(slot).or_insert((size, BTreeSet::new()));
            let is_new = split.0 == size && split.1.insert(index);
            assert!(is_new, "two groups hold slot {slot} of disk {disk}");
        }
    }
    cluster
        .processes()
        .flat_map(Process::own_disks)
        .all(|disk| disk.used_slots() as usize == held.get(&disk.id()).map_or(0, BTreeMap::len))
}

fn delete_everything(cluster: &mut Cluster) {
    cluster.wait_for("every vDisk to be deleted, and every slot freed", |it| {
        for (vdisk, (run, _)) in it.paths() {
            match &it.world.hosts.records[&vdisk] {
                record if record.stage == Stage::Deleted => {}
                record if record.is_protected => it.tell(run.machine, Order::Unprotect(vdisk)),
                _ => it.delete(run.machine, vdisk),
            }
        }
        let has_no_record = it.vdisks().is_empty() && it.world.etcd.view().families.is_empty();
        let is_gone = has_no_record && it.paths().is_empty();
        is_gone && has_no_stray_slot(it)
    });
}
