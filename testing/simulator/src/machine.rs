//! A machine with its disks, and the process that runs on it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use cluster::simulation::member;
use crossbeam_channel::{Receiver, unbounded};
use node::shard::{self, Events, Router, Setup, Topology};
use placement_core::{DiskId, Location, NodeId, RackId};
use rand::RngExt;
use store::catalog::{ClusterMembership, Member, VDisk};
use store::simulation::{SimulatedDisk, small_pool, tuned_store};
use store::{Behind, DiskState, Lag, Pool};
use uuid::Uuid;

use crate::control::Control;
use crate::shard::{Bell, MemoryIo, Shard};
use crate::world::{Run, World};
use cluster::handshake::Secret;
use cluster::membership::{Admission, Applicant, Refusal, mark_outdated};
use cluster::records::NodeNumber;
use cluster::{Node, Reconciler, Start};

const CLUSTER: Uuid = Uuid::from_u128(1);
const TIER: &str = "plain";

pub struct Process {
    pub run: Run,
    pub node: Arc<Node>,
    pub pool: Arc<Pool>,
    pub router: Arc<Router<MemoryIo>>,
    pub events: Receiver<shard::Event>,
    pub control: Control,
    pub shards: Vec<Shard>,
}

#[derive(Default)]
pub struct Machine {
    pub index: usize,
    pub rack: usize,
    pub shards: usize,
    /// Its disks and vDisks until it joins.
    pub own_disks: Vec<SimulatedDisk>,
    pub own_vdisks: Vec<VDisk>,
    pub members: Vec<Member>,
    pub number: Option<NodeNumber>,
    /// As its disks have it.
    pub cluster_membership: Option<ClusterMembership>,
    pub lags: BTreeMap<DiskId, Lag>,
    /// The disks that it starts without.
    pub missing: Vec<DiskId>,
    pub process: Option<Process>,
}

impl Machine {
    /// etcd must be within reach.
    pub fn start(&mut self, world: &mut World) -> Result<(), Refusal> {
        let run = Run { machine: self.index, id: world.new_id() };
        let Admission { node: number, rack, is_reverted, .. } = self.join(world, run)?;
        let home = NodeId(number.into());
        let pool = small_pool(Some(home), world.settings.group_blocks);
        for member in &self.members {
            let location = Location { tier: member.tier_rank, node: home, rack: RackId(rack) };
            let is_missing = self.missing.contains(&member.id);
            let state = if is_missing { DiskState::Missing } else { DiskState::Active };
            pool.add_disk(member.id, member.size_bytes, location, state);
            let lag = is_reverted.then_some(Lag::Reverted).or(self.lags.get(&member.id).copied());
            pool.set_behind(member.id, lag.map(|lag| Behind { lag, mark: run.id }));
        }
        note!(world.now_ns, "machine {} starts as node {number}, run {}", self.index, run.id);
        let (node, view) = (Node::new(number, pool.clone(), self.shards), world.etcd.view());
        let (cluster_membership, grace_ns) =
            (self.cluster_membership.clone().expect("it has joined"), world.settings.grace_ns);
        let start = Start { run: run.id, cluster_membership, view, grace_ns, unix_seconds: 0 };
        let reconciler = Reconciler::new(node.clone(), start, world.now_ns);
        world.open_watch(run);
        let (bells, (sender, events)) =
            (Vec::from_iter((0..self.shards).map(|_| Arc::<Bell>::default())), unbounded());
        let wakers = bells.iter().map(|bell| bell.clone().into()).collect();
        let router = Arc::new(Router::new(wakers, Topology::Cluster(node.clone()), Events(sender)));
        for member in self.members.iter().filter(|it| !self.missing.contains(&it.id)) {
            router.add_disk(member.id, member.id, false);
        }
        let control = Control::new(
            run,
            node.clone(),
            pool.clone(),
            router.clone(),
            reconciler,
            self.members.clone(),
        );
        let start_shard = |(index, bell)| {
            let (config, tuning) = (world.settings.config.clone(), world.settings.tuning);
            let store =
                tuned_store(pool.clone(), config, tuning, world.random.random(), world.now_ns);
            let (router, pool, seed) = (router.clone(), pool.clone(), world.random.random());
            let (name_prefix, hosts) = Default::default();
            let setup = Setup { index, router, pool, store, name_prefix, hosts, seed };
            Shard::new((run, index), setup, bell, world.now_ns)
        };
        let shards = bells.into_iter().enumerate().map(start_shard).collect();
        self.process = Some(Process { run, node, pool, router, events, control, shards });
        Ok(())
    }

    /// What its disks hold, without its process.
    pub fn copy(&self) -> Self {
        let &Self { index, rack, shards, number, .. } = self;
        let (members, cluster_membership, lags) =
            (self.members.clone(), self.cluster_membership.clone(), self.lags());
        Self { index, rack, shards, members, number, cluster_membership, lags, ..Self::default() }
    }

    fn lags(&self) -> BTreeMap<DiskId, Lag> {
        let Some(process) = &self.process else { return self.lags.clone() };
        let own = process.pool.disks().into_iter().filter(|disk| !disk.is_remote());
        own.filter_map(|disk| Some((disk.id(), disk.behind()?.lag))).collect()
    }

    fn pool(&self) -> Uuid {
        Uuid::from_u128(self.index as u128)
    }

    /// Applies to etcd with this machine's disks, or with a copy of them that is started elsewhere.
    pub fn apply(&self, world: &mut World, run: u64, is_copy: bool) -> Result<Admission, Refusal> {
        let view = world.etcd.view();
        let last_run = self.number.and_then(|node| view.alive.get(&node)).map(|alive| alive.run);
        let applicant = Applicant {
            name: &format!("m{}", self.index),
            rack: &format!("r{}", self.rack),
            address: SocketAddr::from(([127, 0, 0, 1], self.index as u16)),
            secret: &Secret::new(b"sixteen bytes at least").expect("it is long enough"),
            pool: self.pool(),
            cluster_membership: self.cluster_membership.as_ref(),
            run,
            site: is_copy.into(),
            ended_run: last_run.filter(|_| !is_copy),
            vdisks: &self.own_vdisks,
            name_prefix: None,
            next_disk_id: self.own_disks.len() as u32,
            tiers: vec![(TIER, 0)],
        };
        let admitted = view.admit(&applicant, CLUSTER);
        if admitted == Err(Refusal::OutdatedEtcd) {
            world.commit(mark_outdated());
        }
        let (transaction, admission) = admitted?;
        world.commit(transaction).expect("the view is fresh");
        Ok(admission)
    }

    fn join(&mut self, world: &mut World, run: Run) -> Result<Admission, Refusal> {
        let (admission, pool) = (self.apply(world, run.id, false)?, self.pool());
        self.number = Some(admission.node);
        self.cluster_membership.get_or_insert(ClusterMembership::new(
            CLUSTER,
            admission.node,
            format!("m{}", self.index),
        ));
        for (id, disk) in (admission.disk_base..).zip(self.own_disks.drain(..)) {
            self.members.push(member(id, disk.bytes(), TIER, admission.tiers[TIER]));
            world.disks.insert(DiskId(id), disk);
        }
        let mut vdisks = std::mem::take(&mut self.own_vdisks);
        vdisks.iter_mut().for_each(|vdisk| vdisk.disk_base = admission.disk_base);
        let import = |world: &World| {
            world.etcd.view().import((admission.node, pool), &self.members, &vdisks)
        };
        while let Some(transaction) = import(world).expect("no name is taken") {
            world.commit(transaction).expect("the view is fresh");
        }
        Ok(admission)
    }

    pub fn crash(&mut self, world: &mut World, power_is_cut: bool) {
        self.lags = self.lags();
        let Some(process) = self.process.take() else { return };
        note!(world.now_ns, "machine {} crashes; power cut: {power_is_cut}", self.index);
        world.cut_off_disk_requests(process.run);
        if power_is_cut {
            for member in &self.members {
                let disk = world.disks.get_mut(&member.id).expect("it has joined");
                disk.lose_power(&mut world.random);
            }
            world.network.silence(self.index);
        }
        drop(process);
        world.hang_up_dropped();
    }
}
