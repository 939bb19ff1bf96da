//! What the daemon's blocking work needs of the other nodes and of etcd, if there are any.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use api::{Conversation, Request, ensure};
use catalog::Joiner;
use cluster::records::NodeNumber;
use cluster::{View, membership};
use derive_new::new;
use serde::de::DeserializeOwned;

use super::{Membership, Purpose, commit_draft};
use crate::failure::no_cluster;

/// How long another node may take over a question that needs no disk.
const PEER_TIMEOUT: Duration = Duration::from_secs(3);

/// Without a membership it is a cluster of one, which needs no etcd.
#[derive(Clone, new)]
pub struct Cluster(Option<Arc<Membership>>);

impl Cluster {
    /// For what only a cluster can do.
    pub fn membership(&self) -> api::Result<&Arc<Membership>> {
        self.0.as_ref().ok_or_else(no_cluster)
    }

    /// This node's. A machine that is alone has none.
    pub fn number(&self) -> Option<NodeNumber> {
        Some(self.0.as_ref()?.node().number())
    }

    pub fn history_warning(&self) -> Option<String> {
        self.0.as_ref()?.history_warning()
    }

    /// The answers of all other nodes that give one promptly.
    pub fn ask_peers<T: DeserializeOwned + Send>(&self, request: &Request) -> Vec<(NodeNumber, T)> {
        let Some(membership) = &self.0 else { return Vec::new() };
        let (own, connector) = (membership.node(), membership.connector());
        let mut nodes = connector.nodes();
        nodes.retain(|&node| node != own.number() && own.reaches(node));
        let ask = |node| {
            let mut peer = Conversation::over_tcp(connector.dial(node, Purpose::Command).ok()?);
            peer.stream().set_read_timeout(Some(PEER_TIMEOUT)).ok()?;
            Some((node, peer.ask(request).ok()?))
        };
        thread::scope(|scope| {
            let asking: Vec<_> = nodes.iter().map(|&node| scope.spawn(move || ask(node))).collect();
            asking.into_iter().filter_map(|thread| thread.join().ok()?).collect()
        })
    }

    /// Gives a new disk its id, if the catalog is not to.
    pub fn admit_disk(&self, joiner: &mut Joiner) -> Result<()> {
        let Some(membership) = &self.0 else { return Ok(()) };
        let admit = |view: &View| Ok(membership::admit_disk(view, &joiner.tier, joiner.tier_class));
        joiner.given = commit_draft(membership.etcd(), admit)?;
        ensure!(joiner.given.is_some(), FailedPrecondition, "etcd has lost the cluster's records");
        Ok(())
    }

    /// How many of a group's replicas this node's disks hold.
    pub fn replicas_here(&self, replicas: usize) -> usize {
        if self.0.is_some() { 1 } else { replicas }
    }

    /// Call once the node has stopped.
    pub fn leave(&self) {
        self.0.iter().for_each(|membership| membership.leave());
    }
}
