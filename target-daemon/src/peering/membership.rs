//! Being one node among others: becoming one at the start, and leaving in good order at a stop.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use api::ensure;
use catalog::RecordsUpdate;
use cluster::etcd::Client;
use cluster::kv::{Revision, Transaction};
use cluster::records::{Key, NodeNumber, Owner};
use cluster::{LocalNode, Start, View, membership};
use crossbeam_channel::{Receiver, Sender, unbounded};
use node::control::EtcdEvent;
use node::control::commands::lifecycle;
use node::shard::{HomeTable, Service, Topology};
use parking_lot::Mutex;
use shards::{Network, Shards, socket};
use store::{Pool, Tender};
use tracing::info;

use super::etcd_threads::{CHANGE_BYTES, check_room, commit, follow, tend_history, watch_room};
use super::lease::{Lease, keep_lease};
use super::{Auction, Connector, Enrolment, Purpose, commit_draft};
use crate::control::ControlHandle;
use crate::system::{spawn, unix_seconds};

pub struct Membership {
    enrolment: Enrolment,
    node: Arc<LocalNode>,
    lease: Lease,
    history_warning: Mutex<Option<String>>,
    commits: (Sender<Transaction>, Receiver<Transaction>),
}

impl Membership {
    pub fn new(enrolment: Enrolment, pool: Arc<Pool>, shards: usize) -> Arc<Self> {
        let own = Owner { node: enrolment.admission.node, run: enrolment.run };
        Arc::new(Self {
            node: Arc::new(LocalNode::new(own.node, pool, shards)),
            lease: Lease::new(enrolment.etcd.clone(), own),
            history_warning: Mutex::default(),
            commits: unbounded(),
            enrolment,
        })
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
        &self.enrolment.auction
    }

    /// Why etcd's history keeps growing, and what to do.
    pub fn history_warning(&self) -> Option<String> {
        self.history_warning.lock().clone()
    }

    pub fn for_shards(self: Arc<Self>) -> (Topology, Arc<dyn Network>) {
        (Topology::Cluster(self.node.clone()), self)
    }

    /// What a pool's disks get before they are tied to the cluster, so that they can always rebuild
    /// an etcd that knows them.
    pub fn first_copy(&self) -> Result<Option<RecordsUpdate>> {
        Ok(View::of(self.etcd().list()?)?.copy())
    }

    /// Gives the open pool the cluster's disk ids, and etcd its vDisks. A start that is cut off
    /// anywhere in this is finished by the next. Returns what was added to the ids.
    pub fn join(&self, control: &ControlHandle) -> Result<u32> {
        let (membership, admission) =
            (self.enrolment.cluster_membership.clone(), self.enrolment.admission.clone());
        let (node, is_reverted) = (admission.node, admission.is_reverted);
        let disk_base = control.run(|task| lifecycle::join_cluster(task, membership, admission));
        let (pool, contents) = control.contents();
        let import = |view: &View| {
            let is_own = view.nodes.get(&node).is_some_and(|it| it.pool == pool);
            ensure!(is_own, AlreadyExists, "another pool has just taken this node's name");
            let step = membership::import(view, (node, pool), &contents.members, &contents.vdisks)?;
            Ok(step.map(|step| (step, ())))
        };
        while commit_draft(self.etcd(), import)?.is_some() {}
        control.run(move |task| lifecycle::leave_vdisks_to_etcd(task, is_reverted));
        Ok(disk_base)
    }

    /// Begins to follow etcd and to answer peers, whose commands go to `serve`. Call once the
    /// pool's members are enlisted.
    pub fn start(
        self: &Arc<Self>,
        control: &ControlHandle,
        shards: Arc<Shards>,
        serve: impl Fn(TcpStream) + Clone + Send + 'static,
    ) -> Result<()> {
        self.follow_etcd(control, shards.homes().clone())?;
        let Enrolment { listener, cluster_membership: membership, .. } = &self.enrolment;
        info!(cluster = %membership.cluster, node = membership.name, peer = %listener.local_addr()?, "in the cluster");
        let (own, bidders) = (self.clone(), shards.clone());
        spawn("bids", move || own.auction().run(own.node.clone(), own.connector(), &bidders))?;
        let take = move |stream: TcpStream, node: NodeNumber, purpose| match purpose {
            Purpose::Disks { shard } => {
                _ = socket(stream).map(|it| shards.adopt_peer(it, node, shard))
            }
            Purpose::Path(image) => _ = socket(stream).map(|it| shards.adopt_path(it, node, image)),
            Purpose::Command => serve(stream),
        };
        let own = self.clone();
        spawn("peers", move || own.connector().listen(&own.enrolment.listener, take))
    }

    fn follow_etcd(self: &Arc<Self>, control: &ControlHandle, homes: HomeTable) -> Result<()> {
        self.lease.renew(false)?;
        let (view, node) = (View::of(self.etcd().list()?)?, self.node.clone());
        self.connector().set_addresses(view.addresses());
        let in_ns = |period: Duration| period.as_nanos().try_into().unwrap_or(u64::MAX);
        let start = Start {
            run: self.enrolment.run,
            cluster_membership: self.enrolment.cluster_membership.clone(),
            view,
            grace_ns: in_ns(self.enrolment.rebuild_after),
            unix_seconds: unix_seconds(),
        };
        let after_ns = self.enrolment.rebalance_after.map(in_ns);
        control.run(move |task| lifecycle::follow_etcd(task, node, start, homes, after_ns));
        let run = |name, body: fn(&Self, &ControlHandle, &Client)| {
            let (own, control, etcd) = (self.clone(), control.clone(), self.etcd().clone());
            spawn(name, move || body(&own, &control, &etcd))
        };
        run("etcd-watch", |_, control, etcd| follow(control, etcd))?;
        run("etcd-commit", |it, control, etcd| {
            for transaction in &it.commits.1 {
                control.note_etcd(EtcdEvent::Outcome(commit(etcd, &transaction)));
            }
        })?;
        run("etcd-room", |_, control, etcd| watch_room(control, etcd))?;
        run("etcd-history", |it, control, etcd| {
            tend_history(control, etcd, it.node.number(), &it.history_warning)
        })?;
        run("etcd-lease", |it, control, _| keep_lease(control, &it.lease, &it.node))
    }

    /// Never blocks.
    pub fn commit(&self, transaction: Transaction) {
        self.commits.0.send(transaction).expect("this holds the other end");
    }

    /// Refuses a change that could not be stored, and returns the revision that it must have seen.
    pub fn prepare_change(&self, control: &ControlHandle) -> Result<Revision> {
        // An edit that has been made cannot be taken back.
        let newest = check_room(control, self.etcd(), CHANGE_BYTES)
            .and_then(|()| self.etcd().last_change(&Key::Names.to_string()))
            .context("no change can be made without etcd")?;
        Ok(newest.map_or(0, |change| change.revision))
    }

    pub(super) fn leave(&self) {
        self.lease.give_up();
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
        self.auction().submit(shard, tender);
    }
}
