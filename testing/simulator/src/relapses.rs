//! Takes copies of a node's disks and of etcd at any moment, and later puts them back or starts them.

use catalog::ClusterMembership;
use rand::RngExt;
use store::CanLose;
use store::time::SECOND;

use crate::drives::Drive;
use crate::health::can_lose;
use crate::recoveries::lose_etcd;
use crate::site::Cluster;
use crate::trials::{try_losing, try_losing_etcd_and, try_putting_back};
use cluster::membership::Refusal;
use cluster::simulation::Etcd;

/// Each trial costs about a tenth of a seed.
const MAX_TRIALS: u32 = 3;

pub struct Image {
    machine: usize,
    membership: ClusterMembership,
    drives: Vec<Drive>,
}

impl Image {
    pub fn of(cluster: &Cluster, machine: usize) -> Option<Self> {
        let own = &cluster.machines[machine];
        own.process.as_ref().filter(|process| process.is_serving())?;
        let drives = cluster.world.drives[own.drives.clone()].to_vec();
        Some(Self { machine, membership: own.membership(&cluster.world)?, drives })
    }

    /// Returns the image if it is too new to be told from the disks themselves.
    fn put_back(self, cluster: &mut Cluster) -> Option<Self> {
        let ClusterMembership { node, stamp, .. } = self.membership;
        if cluster.world.etcd.view().progress_of(node).stamp <= stamp {
            return Some(self);
        }
        self.restore(cluster);
        None
    }

    pub fn restore(self, cluster: &mut Cluster) {
        let (machine, stamp) = (self.machine, self.membership.stamp);
        note!(cluster.world.now_ns, "FAULT machine {machine} goes back to stamp {stamp:?}");
        let at_ns = cluster.world.now_ns + cluster.world.random.random_range(0..SECOND);
        cluster.restart(machine, true, at_ns);
        for (index, mut old) in cluster.machines[machine].drives.clone().zip(self.drives) {
            let disk = &mut cluster.world.drives[index].disk;
            old.disk.faults = disk.faults.clone();
            *disk = old.disk;
        }
    }
}

#[derive(Default)]
pub struct Relapses {
    image: Option<Image>,
    etcd: Option<Etcd>,
    /// Since that copy of etcd was taken.
    was_any_reverted: bool,
    can_lose: CanLose,
    trials: u32,
    was_ever_reverted: bool,
}

impl Relapses {
    /// Call at each step of a storm.
    pub fn step(&mut self, cluster: &mut Cluster) {
        let (before, now) = (self.can_lose, can_lose(cluster));
        self.can_lose = now;
        // A claim is likeliest to be false when it is new.
        let odds = if now.min(before) == now { 60 } else { 2 };
        let random = &mut cluster.world.random;
        if now.disks > 0 && self.trials < MAX_TRIALS && random.random_ratio(1, odds) {
            self.trials += 1;
            let loses_nodes = now.nodes > 0 && random.random_ratio(2, 3);
            let (disks, nodes) = if loses_nodes { (0, now.nodes) } else { (now.disks, 0) };
            try_losing(cluster, CanLose { disks, nodes });
        }
        let machine = cluster.world.random.random_range(0..cluster.machines.len());
        match cluster.world.random.random_range(0..60) {
            0..4 => self.image = self.image.take().or_else(|| Image::of(cluster, machine)),
            4..8 if now.nodes > 0 && self.image.is_some() => {
                self.image = self.image.take().and_then(|it| it.put_back(cluster));
                self.was_any_reverted |= self.image.is_none();
                self.was_ever_reverted |= self.image.is_none();
            }
            8 => match self.etcd.take() {
                Some(etcd) => try_putting_back(cluster, &etcd, self.was_any_reverted),
                None => {
                    (self.etcd, self.was_any_reverted) = (Some(cluster.world.etcd.copy()), false)
                }
            },
            9 => start_a_copy_of(cluster, machine),
            _ => {}
        }
    }

    /// It comes back empty, or as the copy if there is one. A trial first loses nodes with it.
    pub fn lose_etcd(&mut self, cluster: &mut Cluster) {
        let nodes = can_lose(cluster).nodes;
        if nodes > 0 && !self.was_ever_reverted {
            try_losing_etcd_and(cluster, nodes);
        }
        let old = self.etcd.take_if(|_| cluster.world.random.random()).unwrap_or_default();
        lose_etcd(cluster, old, self.was_ever_reverted);
    }
}

/// The copy dies at once if it is let in, and the node itself must then have stopped.
fn start_a_copy_of(cluster: &mut Cluster, machine: usize) {
    let Some(contents) = cluster.machines[machine].contents(&cluster.world) else { return };
    let Some(node) = contents.cluster_membership.as_ref().map(|it| it.node) else { return };
    let (has_lease, run) =
        (cluster.world.etcd.view().alive.contains_key(&node), cluster.world.new_id());
    note!(cluster.world.now_ns, "FAULT a copy of machine {machine} starts");
    let admitted = cluster.machines[machine].apply(&mut cluster.world, &contents, run, true);
    let is_refused = matches!(admitted, Err(Refusal::StillRunning { .. }));
    assert!(is_refused == has_lease && admitted.is_ok() != has_lease, "{admitted:?}");
}
