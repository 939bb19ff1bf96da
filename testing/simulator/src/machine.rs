//! A machine with its drives, and the process that runs on it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use catalog::{self, Catalog, ClusterMembership, Contents, Findings};
use cluster::LocalNode;
use cluster::handshake::Secret;
use cluster::membership::{self, Admission, Applicant, Refusal, mark_outdated};
use cluster::records::NodeNumber;
use crossbeam_channel::{Receiver, unbounded};
use node::control;
use node::shard::{self, Router, Setup, Topology};
use placement_core::{DiskId, NodeId};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use store::simulation::{small_pool, tuned_store};
use store::time::SECOND;
use store::{Disk, Pool};
use uuid::Uuid;

use crate::control::{Control, Input, Stage};
use crate::operator::{self, Enrolment, TIER};
use crate::shard::{Bell, MemoryIo, Shard};
use crate::world::{Event, Run, World};

const CLUSTER: Uuid = Uuid::from_u128(1);

pub fn secret() -> Secret {
    Secret::new(b"sixteen bytes at least").expect("it is long enough")
}

pub struct Process {
    pub run: Run,
    /// In a cluster.
    pub node: Option<Arc<LocalNode>>,
    pub pool: Arc<Pool>,
    pub control: Control,
    pub shards: Vec<Shard>,
    events: Receiver<shard::Event>,
}

impl Process {
    pub fn router(&self) -> &Router<MemoryIo> {
        &self.control.router
    }

    pub fn is_serving(&self) -> bool {
        self.control.stage != Stage::Starting
    }

    pub fn own_disks(&self) -> impl Iterator<Item = Arc<Disk>> + use<> {
        self.pool.disks().into_iter().filter(|disk| !disk.is_remote())
    }

    pub fn due_ns(&self) -> u64 {
        self.shards.iter().map(Shard::due_ns).fold(self.control.due_ns(), u64::min)
    }

    /// Gives a turn to each thread that is due one.
    pub fn turn(&mut self, world: &mut World) {
        if self.control.due_ns() <= world.now_ns {
            self.control.turn(world);
            self.take_events(world, 0);
        }
        for index in 0..self.shards.len() {
            if self.shards[index].due_ns() <= world.now_ns {
                self.shards[index].turn(world);
                self.take_events(world, index);
            }
        }
    }

    fn take_events(&mut self, world: &mut World, shard: usize) {
        for event in self.events.try_iter() {
            note!(world.now_ns, "machine {}: {:.120}", self.run.machine, format!("{event:?}"));
            world.hosts.observe_event((self.run, shard), &event);
            self.control.inbox.push_back(Input::Shard(event));
        }
    }
}

#[derive(Default)]
pub struct Machine {
    pub index: usize,
    pub rack: usize,
    pub shards: usize,
    pub drives: Range<usize>,
    /// Whether it is started without etcd.
    pub is_alone: bool,
    pub number: Option<NodeNumber>,
    /// The disks that are lost to the store from its start on.
    pub missing: Vec<DiskId>,
    pub process: Option<Process>,
}

impl Machine {
    pub fn name(&self) -> String {
        format!("m{}", self.index)
    }

    /// Without its process.
    pub fn copy(&self) -> Self {
        let (&Self { index, rack, shards, is_alone, number, .. }, drives) =
            (self, self.drives.clone());
        Self { index, rack, shards, drives, is_alone, number, ..Self::default() }
    }

    /// The newest catalog on its drives, whether or not they work.
    pub fn contents(&self, world: &World) -> Option<Contents> {
        let found: Vec<_> =
            self.drives.clone().filter_map(|it| world.drives[it].survey()).collect();
        Findings::newest_contents(&Vec::from_iter(found.iter().map(|it| &**it))).cloned()
    }

    pub fn membership(&self, world: &World) -> Option<ClusterMembership> {
        self.contents(world)?.cluster_membership
    }

    pub fn pool(&self) -> Uuid {
        Uuid::from_u128(self.index as u128)
    }

    /// With the drive of each member. `None` if too many drives are dead.
    fn open_catalog(&self, world: &mut World) -> Option<(Catalog, BTreeMap<DiskId, usize>)> {
        let working = self.drives.clone().filter(|&it| !world.drives[it].disk.faults.is_dead);
        let all_work = working.clone().count() == self.drives.len();
        let found: Vec<_> =
            working.filter_map(|it| Some((it, world.drives[it].survey()?))).collect();
        if found.is_empty() && all_work {
            let first = self.drives.start;
            let catalog = Catalog::create(self.pool(), operator::joiner(world, first), 1, 0);
            return Some((catalog, [(Catalog::FOUNDER, first)].into()));
        }
        let catalog = match Catalog::open(&Vec::from_iter(found.iter().map(|it| &*it.1))) {
            Err(catalog::Refusal::NoQuorum { .. } | catalog::Refusal::NoCatalog) if !all_work => {
                return None;
            }
            opened => opened.expect("a pool opens with all its disks"),
        };
        let member = |(drive, findings): &(usize, Box<Findings>)| {
            Some((catalog.identify(findings).expect("it is this pool's")?, *drive))
        };
        let drives = found.iter().filter_map(member).collect();
        Some((catalog, drives))
    }

    /// etcd must be within reach. If too many drives are dead, it is tried again later.
    pub fn start(&mut self, world: &mut World) -> Result<(), Refusal> {
        let Some((mut catalog, drives)) = self.open_catalog(world) else {
            world.schedule(world.now_ns + SECOND, Event::Start { machine: self.index });
            return Ok(());
        };
        let run = Run { machine: self.index, id: world.new_id() };
        let apply = || self.apply(world, catalog.contents(), run.id, false);
        let admission = (!self.is_alone).then(apply).transpose()?;
        if admission.is_some() && catalog.contents().cluster_membership.is_none() {
            catalog.copy_records(world.etcd.view().copy().expect("it has just admitted the node"));
        }
        self.number = admission.as_ref().map(|it| it.node);
        note!(world.now_ns, "machine {} starts as {:?}, run {}", self.index, self.number, run.id);
        let pool = small_pool(self.number.map(|it| NodeId(it.into())), world.settings.group_blocks);
        let node =
            self.number.map(|number| Arc::new(LocalNode::new(number, pool.clone(), self.shards)));
        let enrolment = admission.zip(node.clone()).map(|(admission, node)| {
            let known = catalog.contents().cluster_membership.clone();
            let new = || ClusterMembership::new(CLUSTER, admission.node, self.name());
            Enrolment { node, membership: known.unwrap_or_else(new), admission }
        });

        let bells: Vec<Arc<Bell>> = (0..self.shards).map(|_| Arc::default()).collect();
        let (wakers, (sender, events)) =
            (bells.iter().map(|bell| bell.clone().into()).collect(), unbounded());
        let topology = node.clone().map_or(Topology::Single, Topology::Cluster);
        let router = Arc::new(Router::new(wakers, topology, sender));
        let start_shard = |(index, bell)| {
            let (config, tuning) = (world.settings.config.clone(), world.settings.tuning);
            let (store_seed, seed) = world.random.random();
            let store = tuned_store(pool.clone(), config, tuning, store_seed, world.now_ns);
            let (router, pool, (name_prefix, hosts)) =
                (router.clone(), pool.clone(), Default::default());
            let setup = Setup { index, router, pool, store, name_prefix, hosts, seed };
            Shard::new((run, index), setup, bell, world.now_ns)
        };
        let shards = bells.into_iter().enumerate().map(start_shard).collect();

        let random = StdRng::from_rng(&mut world.random);
        let logic = control::Control::new(catalog, pool.clone(), router.disks().clone(), random);
        let mut control = Control::new(run, logic, router, drives);
        let (drives, missing, own_pool) = (self.drives.clone(), self.missing.clone(), pool.clone());
        control.spawn(|handle| operator::serve(handle, enrolment, drives, missing, own_pool));
        self.process = Some(Process { run, node, pool, control, shards, events });
        Ok(())
    }

    /// Applies to etcd with this machine's disks, or with a copy of them that is started elsewhere.
    pub fn apply(
        &self,
        world: &mut World,
        contents: &Contents,
        run: u64,
        is_copy: bool,
    ) -> Result<Admission, Refusal> {
        let view = world.etcd.view();
        let last_run = self.number.and_then(|node| view.alive.get(&node)).map(|alive| alive.run);
        let applicant = Applicant {
            name: &self.name(),
            rack: &format!("r{}", self.rack),
            address: SocketAddr::from(([127, 0, 0, 1], self.index as u16)),
            secret: &secret(),
            pool: self.pool(),
            cluster_membership: contents.cluster_membership.as_ref(),
            run,
            site: is_copy.into(),
            ended_run: last_run.filter(|_| !is_copy),
            vdisks: &contents.vdisks,
            name_prefix: None,
            next_disk_id: contents.next_disk_id,
            tiers: vec![(TIER, 0)],
        };
        let admitted = membership::admit(view, &applicant, CLUSTER);
        if admitted == Err(Refusal::OutdatedEtcd) {
            world.commit(mark_outdated());
        }
        let (transaction, admission) = admitted?;
        world.commit(transaction).expect("the view is fresh");
        Ok(admission)
    }

    pub fn crash(&mut self, world: &mut World, power_is_cut: bool) {
        let Some(process) = self.process.take() else { return };
        note!(world.now_ns, "machine {} crashes; power cut: {power_is_cut}", self.index);
        world.cut_off_disk_requests(process.run);
        if power_is_cut {
            for drive in &mut world.drives[self.drives.clone()] {
                drive.disk.lose_power(&mut world.random);
            }
            world.network.silence(self.index);
        }
        drop(process);
        world.hang_up_dropped();
    }
}
