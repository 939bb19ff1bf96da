//! What must come true once the faults have ended.

use std::collections::{BTreeMap, BTreeSet};

use catalog::Stage;
use cluster::membership;
use placement_core::DiskId;
use rand::RngExt;
use store::time::SECOND;

use crate::hosts::{BLOCKS, Kind};
use crate::machine::Process;
use crate::site::Cluster;
use crate::world::Seat;

impl Cluster {
    pub fn check_the_aftermath(&mut self, kept: &BTreeSet<u64>) {
        self.world.hosts.assert_linearizable();
        self.wait_for("every node", |it| it.all_serve());
        self.wait_for("the last commands", |it| it.processes().all(|it| it.control.is_idle()));
        // A paused shard has yet to see its disk's last errors.
        self.run_for(SECOND);
        self.wait_for("every disk to be put back", |it| {
            let mut disks = it.processes().flat_map(Process::own_disks);
            it.all_serve() && disks.all(|disk| disk.state().takes_io())
        });

        // A timeout that began during a fault may yet move a vDisk.
        self.wait_for("every vDisk to be whole, and to answer", |it| {
            it.is_whole() && it.all_answer()
        });
        let vdisks = self.vdisks();
        assert!(kept.iter().all(|id| vdisks.contains_key(id)), "one of {kept:?} has vanished");
        let named: Vec<_> = vdisks.values().filter(|it| it.stage != Stage::Deleted).collect();
        let names: BTreeSet<_> = named.iter().map(|vdisk| &vdisk.name).collect();
        assert_eq!(names.len(), named.len(), "two vDisks have one name");
        self.wait_for("the disks to keep only what the vDisks hold", |it| it.has_no_stray_slot());
        if !self.initiators.is_empty() {
            self.check_every_path();
        }
        if !self.is_one_machine() {
            self.check_losses_of_nodes();
        }
        self.world.hosts.assert_linearizable();
        self.delete_everything();
    }

    /// A host can attach each vDisk through each node, and read and write it there.
    fn check_every_path(&mut self) {
        // One that is kept only for its clones is not exported.
        let named = self.vdisks().into_values().filter(|it| it.stage != Stage::Deleted);
        for vdisk in named.map(|it| it.id) {
            for machine in 0..self.machines.len() {
                self.wait_for("a host to attach, and be answered", |it| {
                    it.world.hosts.errors.clear();
                    let start = it.world.hosts.tick();
                    let Some((initiator, world)) = it.initiator(vdisk, machine) else {
                        return false;
                    };
                    initiator.submit(world, Kind::Write, 0..2);
                    initiator.submit(world, Kind::Read, 0..4);
                    it.wait_for("its answers", |it| !it.world.hosts.are_waiting_since(start));
                    it.world.hosts.errors.is_empty()
                });
            }
        }
        self.detach(|_| true);
    }

    fn check_losses_of_nodes(&mut self) {
        let vdisks = self.vdisks();
        if !vdisks.is_empty() && vdisks.values().all(|it| it.replicas > 1) {
            self.wait_for("a node to be spare", |it| it.can_lose().nodes > 0);
        }
        let can_spare_a_node =
            vdisks.values().all(|it| (2..self.machines.len()).contains(&it.replicas));
        if can_spare_a_node && self.world.random.random_ratio(1, 5) {
            let machine = self.world.random.random_range(0..self.machines.len());
            self.wait_for("a calm", |it| it.is_whole() && it.has_steady_witnesses());
            self.lose_for_good(machine);
        } else if vdisks.values().all(|it| it.replicas > 1) && self.world.random.random() {
            self.wait_for("a calm", |it| it.is_whole() && it.has_steady_witnesses());
            self.stop_in_turn_and_lose_the_last();
        }
    }

    /// Whether each vDisk is open on its owner, and nowhere else.
    pub fn is_served(&self) -> bool {
        let (view, mut paths) = (self.world.etcd.view(), self.paths());
        paths.sort_unstable();
        if self.is_one_machine() {
            return paths.iter().map(|(vdisk, _)| vdisk).eq(self.vdisks().keys());
        }
        let is_own = |&(vdisk, (run, _)): &(u64, Seat)| {
            view.families[&view.vdisks[&vdisk].family]
                .owner
                .is_some_and(|owner| owner.run == run.id)
        };
        paths.iter().map(|(vdisk, _)| vdisk).eq(view.vdisks.keys()) && paths.iter().all(is_own)
    }

    /// Whether every group also has all its replicas, on different nodes.
    pub fn is_whole(&self) -> bool {
        let nodes = || self.processes().filter_map(|process| process.node.as_ref());
        let is_in_touch = nodes().all(|node| nodes().all(|other| node.reaches(other.number())));
        let is_current = |it: &Process| it.pool.disks().iter().all(|disk| !disk.is_behind());
        is_in_touch
            && self.processes().all(is_current)
            && self.is_served()
            && self.paths().into_iter().all(|(vdisk, seat)| {
                let shard = self.shard(seat);
                let report = shard.store().volume_report(shard.volume(vdisk));

                report.degraded_groups + report.misplaced_groups == 0
            })
    }

    pub fn has_steady_witnesses(&self) -> bool {
        let view = self.world.etcd.view();
        let mut sets = view.nodes.values().map(|node| &node.witnesses[..]);
        let wanted = view.nodes.len().saturating_sub(1).min(2);
        view.alive.len() == view.nodes.len()
            && sets.all(|it| matches!(it, [set] if set.len() >= wanted))
    }

    /// Reads all of every vDisk, and writes to it. False if any request fails.
    pub fn all_answer(&mut self) -> bool {
        self.world.hosts.errors.clear();
        let start = self.world.hosts.tick();
        for path in self.paths() {
            // No host can reach a deleted vDisk, and it does not go solo to be emptied.
            let is_deleted = self.world.hosts.records[&path.0].stage == Stage::Deleted;
            if is_deleted && self.has_a_lone_node(path.1) {
                continue;
            }
            let blocks = self.world.any_blocks();
            self.submit(path, Kind::Read, 0..BLOCKS);
            self.submit(path, Kind::Write, blocks);
        }
        self.wait_for("answers", |it| !it.world.hosts.are_waiting_since(start));
        self.world.hosts.errors.is_empty()
    }

    /// Whether, as this shard's node sees it, only one node of the cluster takes new groups.
    fn has_a_lone_node(&self, (run, _): Seat) -> bool {
        let disks = self.machines[run.machine].process.as_ref().expect("it runs").pool.disks();
        let open = disks.iter().filter(|disk| disk.state().takes_groups());
        let nodes: BTreeSet<_> = open.map(|disk| disk.location().node).collect();
        !self.is_one_machine() && nodes.len() == 1
    }

    fn has_no_stray_slot(&self) -> bool {
        let mut held = BTreeMap::<DiskId, BTreeSet<u32>>::new();
        for (vdisk, seat) in self.paths() {
            let shard = self.shard(seat);
            for (disk, slot) in shard.store().holdings(shard.volume(vdisk)).sure {
                let is_new = held.entry(disk).or_default().insert(slot);
                assert!(is_new, "two groups hold slot {slot} of disk {disk}");
            }
        }
        self.processes()
            .flat_map(Process::own_disks)
            .all(|disk| disk.used_slots() as usize == held.get(&disk.id()).map_or(0, BTreeSet::len))
    }

    /// Its vDisks must move, and its replicas be rebuilt, whether or not it is removed first.
    pub fn lose_for_good(&mut self, machine: usize) {
        let node = self.machines[machine].number.expect("it has joined");
        self.machines[machine].crash(&mut self.world, true);
        self.wait_for("its lease to end", |it| !it.world.etcd.view().alive.contains_key(&node));
        if self.world.random.random() {
            let removal = membership::remove_node(self.world.etcd.view(), node);
            self.world.commit(removal).expect("the view is fresh");
        }
        self.run_for(SECOND);
        self.wait_for("the rebuild", |it| it.is_whole() && it.all_answer());
    }

    fn delete_everything(&mut self) {
        self.wait_for("every vDisk to be deleted, and every slot freed", |it| {
            for (vdisk, (run, _)) in it.paths() {
                if it.world.hosts.records[&vdisk].stage != Stage::Deleted {
                    it.delete(run.machine, vdisk);
                }
            }
            let has_no_record = it.vdisks().is_empty() && it.world.etcd.view().families.is_empty();
            let is_gone = has_no_record && it.paths().is_empty();
            is_gone && it.has_no_stray_slot()
        });
    }
}
