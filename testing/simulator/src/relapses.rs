//! Takes copies of a node's disks and of etcd at any moment, and later puts them back or starts them.

use std::collections::BTreeMap;

use placement_core::DiskId;
use rand::RngExt;
use store::CanLose;
use store::simulation::SimulatedDisk;
use store::time::SECOND;

use crate::machine::Machine;
use crate::site::Cluster;
use cluster::membership::Refusal;
use cluster::simulation::Etcd;

/// Each trial costs about a tenth of a seed.
const MAX_TRIALS: u32 = 3;

struct Image {
    machine: Machine,
    disks: BTreeMap<DiskId, SimulatedDisk>,
}

#[derive(Default)]
pub struct Relapses {
    image: Option<Image>,
    etcd: Option<Etcd>,
    can_lose: CanLose,
    trials: u32,
}

impl Relapses {
    /// Call at each step of a storm.
    pub fn step(&mut self, cluster: &mut Cluster) {
        let (before, now) = (self.can_lose, cluster.can_lose());
        self.can_lose = now;
        // A claim is likeliest to be false when it is new.
        let odds = if now.min(before) == now { 60 } else { 2 };
        let random = &mut cluster.world.random;
        if now.disks > 0 && self.trials < MAX_TRIALS && random.random_ratio(1, odds) {
            self.trials += 1;
            let loses_nodes = now.nodes > 0 && random.random_ratio(2, 3);
            let (disks, nodes) = if loses_nodes { (0, now.nodes) } else { (now.disks, 0) };
            cluster.try_losing(CanLose { disks, nodes });
        }
        let machine = cluster.world.random.random_range(0..cluster.machines.len());
        match cluster.world.random.random_range(0..60) {
            0..4 => self.image = self.image.take().or_else(|| cluster.image_of(machine)),
            4..8 if now.nodes > 0 => {
                self.image = self.image.take().and_then(|it| cluster.revert(it))
            }
            8 => match self.etcd.take() {
                Some(etcd) => cluster.try_putting_back(&etcd),
                None => self.etcd = Some(cluster.world.etcd.copy()),
            },
            9 => cluster.start_a_copy_of(machine),
            _ => {}
        }
    }
}

impl Cluster {
    fn image_of(&self, machine: usize) -> Option<Image> {
        let machine =
            Some(self.machines[machine].copy()).filter(|it| it.cluster_membership.is_some())?;
        let disks = machine.members.iter().map(|it| (it.id, self.world.disks[&it.id].clone()));
        Some(Image { disks: disks.collect(), machine })
    }

    /// Returns the image if it is too new to be told from the disks themselves.
    fn revert(&mut self, image: Image) -> Option<Image> {
        let (index, cluster_membership) =
            (image.machine.index, image.machine.cluster_membership.as_ref()?);
        if self.world.etcd.view().progress_of(cluster_membership.node).stamp
            <= cluster_membership.stamp
        {
            return Some(image);
        }
        note!(
            self.world.now_ns,
            "FAULT machine {index} goes back to stamp {:?}",
            cluster_membership.stamp
        );
        let at_ns = self.world.now_ns + self.world.random.random_range(0..SECOND);
        self.restart(index, true, at_ns);
        self.machines[index] = image.machine;
        for (id, mut disk) in image.disks {
            disk.faults = self.world.disk(id).faults.clone();
            self.world.disks.insert(id, disk);
        }
        None
    }

    /// The copy dies at once if it is let in, and the node itself must then have stopped.
    fn start_a_copy_of(&mut self, machine: usize) {
        let Some(node) = self.machines[machine].number else { return };
        let (has_lease, run) =
            (self.world.etcd.view().alive.contains_key(&node), self.world.new_id());
        note!(self.world.now_ns, "FAULT a copy of machine {machine} starts");
        let admitted = self.machines[machine].apply(&mut self.world, run, true);
        let is_refused = matches!(admitted, Err(Refusal::StillRunning { .. }));
        assert!(is_refused == has_lease && admitted.is_ok() != has_lease, "{admitted:?}");
    }
}
