//! What the daemon's blocking work needs of the other nodes and of etcd. A start chooses between a
//! [`Membership`] and being [`Alone`].

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use api::{Conversation, Request, bail};
use catalog::Joiner;
use cluster::kv::{Revision, Transaction};
use cluster::records::NodeNumber;
use node::shard::Topology;
use serde::de::DeserializeOwned;
use store::Pool;

use super::{Membership, Purpose};
use crate::control::{ClusterLink, ControlHandle};
use crate::shard::{Network, Shards};

/// How long another node may take over a question that needs no disk.
const PEER_TIMEOUT: Duration = Duration::from_secs(3);

/// Runs a command that another node has sent.
pub type CommandServer = Arc<dyn Fn(TcpStream) + Send + Sync>;

pub trait Cluster: ClusterLink {
    /// For what only a cluster can do.
    fn membership(&self) -> api::Result<&Membership>;

    fn pool(&self) -> Arc<Pool>;

    fn for_shards(self: Arc<Self>) -> Option<(Topology, Arc<dyn Network>)>;

    /// Gives the open pool the cluster's disk ids, and etcd its vDisks. A start that is cut off
    /// anywhere in this is finished by the next. Returns what was added to the ids.
    fn join(&self, control: &ControlHandle) -> Result<u32>;

    /// Begins to follow etcd and to answer peers. Call once the pool's members are enlisted.
    fn start(
        self: Arc<Self>,
        control: &ControlHandle,
        shards: Arc<Shards>,
        serve: CommandServer,
    ) -> Result<()>;

    /// Call once the node has stopped.
    fn leave(&self);

    /// The other nodes that are within reach.
    fn peers(&self) -> Vec<NodeNumber>;

    /// Refuses a change that could not be stored, and returns the revision that it must have seen.
    fn prepare_change(&self, control: &ControlHandle) -> Result<Revision>;

    /// Gives a new disk its id, if the catalog is not to.
    fn admit_disk(&self, joiner: &mut Joiner) -> Result<()>;

    /// How many of a group's replicas this node's disks hold.
    fn replicas_here(&self, replicas: usize) -> usize;
}

impl dyn Cluster {
    /// The answers of all other nodes that give one promptly.
    pub fn ask_peers<T: DeserializeOwned + Send>(&self, request: &Request) -> Vec<(NodeNumber, T)> {
        let nodes = self.peers();
        let ask = |node| {
            let connector = self.membership().ok()?.connector();
            let mut peer = Conversation::over_tcp(connector.dial(node, Purpose::Command).ok()?);
            peer.stream().set_read_timeout(Some(PEER_TIMEOUT)).ok()?;
            Some((node, peer.ask(request).ok()?))
        };
        thread::scope(|scope| {
            let asking: Vec<_> = nodes.iter().map(|&node| scope.spawn(move || ask(node))).collect();
            asking.into_iter().filter_map(|thread| thread.join().ok()?).collect()
        })
    }
}

/// A cluster of one, which needs no etcd.
pub struct Alone(pub Arc<Pool>);

impl ClusterLink for Alone {
    fn commit(&self, _: Transaction) {
        unreachable!("its catalog stores everything")
    }

    fn set_peers(&self, _: BTreeMap<NodeNumber, SocketAddr>) {}
}

impl Cluster for Alone {
    fn membership(&self) -> api::Result<&Membership> {
        bail!(
            FailedPrecondition,
            "this daemon is not part of a cluster: see --etcd in `sidestep serve --help`"
        )
    }

    fn pool(&self) -> Arc<Pool> {
        self.0.clone()
    }

    fn for_shards(self: Arc<Self>) -> Option<(Topology, Arc<dyn Network>)> {
        None
    }

    fn join(&self, _: &ControlHandle) -> Result<u32> {
        Ok(0)
    }

    fn start(self: Arc<Self>, _: &ControlHandle, _: Arc<Shards>, _: CommandServer) -> Result<()> {
        Ok(())
    }

    fn leave(&self) {}

    fn peers(&self) -> Vec<NodeNumber> {
        Vec::new()
    }

    fn prepare_change(&self, _: &ControlHandle) -> Result<Revision> {
        Ok(0)
    }

    fn admit_disk(&self, _: &mut Joiner) -> Result<()> {
        Ok(())
    }

    fn replicas_here(&self, replicas: usize) -> usize {
        replicas
    }
}
