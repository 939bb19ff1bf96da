//! Being one node among others: becoming one at the start, and leaving in good order at a stop.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use api::ensure;
use catalog::Joiner;
use cluster::etcd::Client;
use cluster::kv::{Revision, Transaction};
use cluster::records::{Key, NodeNumber, Owner};
use cluster::{LocalNode, Start, View};
use crossbeam_channel::{Receiver, Sender};
use node::control::NodeCommand;
use node::shard::{Service, Topology};
use placement_core::NodeId;
use store::{Pool, Tender};
use tracing::info;

use super::cluster::{Cluster, CommandServer};
use super::etcd_space::{History, check_room};
use super::etcd_threads::{self, Lease};
use super::{Auction, Connector, Enrolment, Purpose, commit_draft};
use crate::control::{ClusterLink, ControlHandle};
use crate::shard::{self, Network, Shards};
use crate::system::{spawn, unix_seconds};

pub struct Membership {
    enrolment: Enrolment,
    pool: Arc<Pool>,
    node: Arc<LocalNode>,
    auction: Arc<Auction>,
    lease: OnceLock<Arc<Lease>>,
    history: Arc<History>,
    commits: (Sender<Transaction>, Receiver<Transaction>),
}

impl Membership {
    pub fn new(enrolment: Enrolment, shards: usize) -> Result<Self> {
        let number = enrolment.admission.node;
        let (pool, auction) = (Pool::shared(NodeId(number.into())), Auction::new()?);
        let (node, commits) =
            (LocalNode::new(number, pool.clone(), shards), crossbeam_channel::unbounded());
        let (lease, history) = Default::default();
        Ok(Self { enrolment, pool, node, auction, lease, history, commits })
    }

    pub fn etcd(&self) -> &Client {
        &self.enrolment.etcd
    }

    pub fn node(&self) -> &LocalNode {
        &self.node
    }

    pub fn connector(&self) -> &Arc<Connector> {
        &self.enrolment.connector
    }

    pub fn auction(&self) -> &Auction {
        &self.auction
    }

    /// Why etcd's history keeps growing, and what to do.
    pub fn history_warning(&self) -> Option<String> {
        self.history.warning()
    }

    fn take_peers(&self, shards: Arc<Shards>, serve: CommandServer) {
        let take = move |stream: TcpStream, node: NodeNumber, purpose| match purpose {
            Purpose::Disks { shard } => {
                _ = shard::socket(stream).map(|it| shards.adopt_peer(it, node, shard))
            }
            Purpose::Path(image) => {
                _ = shard::socket(stream).map(|it| shards.adopt_path(it, node, image))
            }
            Purpose::Command => serve(stream),
        };
        self.connector().listen(&self.enrolment.listener, take);
    }
}

impl ClusterLink for Membership {
    fn commit(&self, transaction: Transaction) {
        self.commits.0.send(transaction).expect("this holds the other end");
    }

    fn set_peers(&self, addresses: BTreeMap<NodeNumber, SocketAddr>) {
        self.connector().set_addresses(addresses);
    }
}

impl Network for Membership {
    fn dial(&self, shard: usize, node: NodeNumber, service: Service) -> io::Result<TcpStream> {
        let purpose = match service {
            Service::Disks => Purpose::Disks { shard },
            Service::Path(image) => Purpose::Path(image),
        };
        self.connector().dial(node, purpose)
    }

    fn call_for_bids(&self, shard: usize, tender: Tender) {
        self.auction.submit(shard, tender);
    }
}

impl Cluster for Membership {
    fn membership(&self) -> api::Result<&Membership> {
        Ok(self)
    }

    fn pool(&self) -> Arc<Pool> {
        self.pool.clone()
    }

    fn for_shards(self: Arc<Self>) -> Option<(Topology, Arc<dyn Network>)> {
        Some((Topology::Cluster(self.node.clone()), self))
    }

    fn join(&self, control: &ControlHandle) -> Result<u32> {
        let Enrolment { cluster_membership, admission, .. } = &self.enrolment;
        let disk_base: u64 =
            control.get(NodeCommand::JoinCluster(cluster_membership.clone(), admission.clone()));
        let state = control.state();
        let (node, pool, contents) = (admission.node, state.pool_uuid, state.contents);
        let import = |view: &View| {
            let is_own = view.nodes.get(&node).is_some_and(|it| it.pool == pool);
            ensure!(is_own, AlreadyExists, "another pool has just taken this node's name");
            let step = view.import((node, pool), &contents.members, &contents.vdisks)?;
            Ok(step.map(|step| (step, ())))
        };
        while commit_draft(self.etcd(), import)?.is_some() {}
        control.tell(NodeCommand::LeaveVdisksToEtcd { is_reverted: admission.is_reverted });
        Ok(disk_base as u32)
    }

    fn start(
        self: Arc<Self>,
        control: &ControlHandle,
        shards: Arc<Shards>,
        serve: CommandServer,
    ) -> Result<()> {
        let Enrolment { etcd, listener, cluster_membership: membership, run, .. } = &self.enrolment;
        let lease = Lease::take(etcd.clone(), Owner { node: membership.node, run: *run })?;
        let view = View::of(etcd.list()?)?;
        self.set_peers(view.addresses());
        let start = Start {
            run: *run,
            cluster_membership: membership.clone(),
            view,
            grace_ns: self.enrolment.rebuild_after.as_nanos().try_into().unwrap_or(u64::MAX),
            unix_seconds: unix_seconds(),
        };
        control.tell(NodeCommand::FollowEtcd(self.node.clone(), start.into()));
        let (lease, commits) = (self.lease.get_or_init(|| lease).clone(), self.commits.1.clone());
        etcd_threads::start(control, lease, commits, self.node.clone(), self.history.clone())?;
        info!(cluster = %membership.cluster, node = membership.name, peer = %listener.local_addr()?, "in the cluster");
        let (own, bidders) = (self.clone(), shards.clone());
        spawn("bids", move || {
            own.auction.run(
                own.node.clone(),
                &own.enrolment.bid_sockets,
                own.connector(),
                &bidders,
            );
        })?;
        spawn("peers", move || self.take_peers(shards, serve))
    }

    fn leave(&self) {
        self.lease.get().inspect(|lease| lease.give_up());
    }

    fn peers(&self) -> Vec<NodeNumber> {
        let mut nodes = self.connector().nodes();
        nodes.retain(|&node| node != self.node.number() && self.node.reaches(node));
        nodes
    }

    fn prepare_change(&self, control: &ControlHandle) -> Result<Revision> {
        let newest = check_room(control, self.etcd())
            .and_then(|()| self.etcd().last_change(&Key::Names.to_string()))
            .context("no change can be made without etcd")?;
        Ok(newest.map_or(0, |change| change.revision))
    }

    fn admit_disk(&self, joiner: &mut Joiner) -> Result<()> {
        let admit = |view: &View| Ok(view.admit_disk(&joiner.tier, joiner.tier_class));
        joiner.given = commit_draft(self.etcd(), admit)?;
        ensure!(joiner.given.is_some(), FailedPrecondition, "etcd has lost the cluster's records");
        Ok(())
    }

    fn replicas_here(&self, _: usize) -> usize {
        1
    }
}
