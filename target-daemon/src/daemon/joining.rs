//! Becoming a node of a cluster at the start, and leaving it in good order at a stop.

use std::io;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use cluster::etcd::Client;
use cluster::records::{NodeNumber, Owner};
use cluster::{Node, Reconciler, Start, View};
use placement_core::{NodeId, RackId};
use store::{Lag, Pool, Tender};
use tracing::{info, warn};

use super::{Daemon, socket};
use crate::control::{Ledger, Ownership};
use crate::peering::{Auction, Connector, Enrolment, Lease, Purpose, commit_draft, start_errands};
use crate::shard::{self, Network, Service, Topology};
use crate::system::{spawn, unix_seconds};

/// How long a start waits for the cluster to settle, before it says `ready` all the same.
const SETTLING_TIMEOUT: Duration = Duration::from_secs(8);
/// Longer than the reconciler gives a vDisk to close.
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(12);
/// The successors open sooner, and with every replica, while this node's disks still answer.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(2);
const STAMP_TIMEOUT: Duration = Duration::from_secs(2);

/// What the threads that run commands need of the cluster.
#[derive(Clone)]
pub(super) struct Membership {
    pub etcd: Client,
    pub node: Arc<Node>,
    pub connector: Arc<Connector>,
    pub auction: Arc<Auction>,
}

impl Membership {
    pub fn new(enrolment: &Enrolment, shards: usize) -> Result<(Self, Arc<Pool>)> {
        let number = enrolment.admission.node;
        let pool = Pool::shared(NodeId(number.into()));
        let (etcd, connector) = (enrolment.etcd.clone(), enrolment.connector.clone());
        let node = Node::new(number, pool.clone(), shards);
        Ok((Self { etcd, node, connector, auction: Auction::new()? }, pool))
    }

    pub fn for_shards(&self) -> (Topology, Arc<dyn Network>) {
        (Topology::Cluster(self.node.clone()), Arc::new(self.clone()))
    }
}

impl Network for Membership {
    fn dial(&self, shard: usize, node: NodeNumber, service: Service) -> io::Result<TcpStream> {
        let purpose = match service {
            Service::Disks => Purpose::Disks { shard },
            Service::Path(image) => Purpose::Path(image),
        };
        self.connector.dial(node, purpose)
    }

    fn call_for_bids(&self, shard: usize, tender: Tender) {
        self.auction.submit(shard, tender);
    }
}

/// Whether each family has an owner that runs, and has fenced the last.
fn is_all_owned(view: &View) -> bool {
    view.families.values().all(|it| {
        it.owner.is_some_and(|owner| view.is_running(owner) && it.primary == Some(owner.node))
    })
}

impl Daemon {
    /// Gives the pool the cluster's disk ids, and etcd its vDisks. A start that is cut off anywhere in
    /// this is finished by the next. Returns what was added to the ids.
    pub(super) fn join_pool(&self, enrolment: &Enrolment) -> Result<u32> {
        let (cluster_membership, admission) =
            (enrolment.cluster_membership.clone(), enrolment.admission.clone());
        let node = admission.node;
        let (ticket, disk_base) = self.control.wait_for(move |ledger| {
            ledger.place = (NodeId(node.into()), RackId(admission.rack));
            match ledger.catalog.contents().cluster_membership {
                Some(_) => Some((ledger.catalog.ticket(), 0)),
                None => ledger.catalog.is_idle().then(|| {
                    (
                        ledger.join_cluster(cluster_membership.clone(), &admission),
                        admission.disk_base,
                    )
                }),
            }
        });
        self.control.wait_for_commit(ticket);
        let (pool, contents) =
            self.control.call(|it| (it.catalog.pool(), it.catalog.contents().clone()));
        let import = |view: &View| {
            ensure!(
                view.nodes.get(&node).is_some_and(|it| it.pool == pool),
                "another pool has just taken this node's name"
            );
            Ok(view
                .import((node, pool), &contents.members, &contents.vdisks)?
                .map(|step| (step, ())))
        };
        while commit_draft(&enrolment.etcd, import)?.is_some() {}
        let is_reverted = enrolment.admission.is_reverted;
        let ticket = self.control.call(move |ledger| {
            for member in contents.members.iter().filter(|_| is_reverted) {
                ledger.catalog.set_lag(member.id, Some(Lag::Reverted));
            }
            ledger.catalog.store_vdisks_elsewhere()
        });
        self.control.wait_for_commit(ticket);
        Ok(disk_base)
    }

    /// Call once the pool's members are enlisted.
    pub(super) fn start_reconciler(self: &Arc<Self>, enrolment: Enrolment) -> Result<()> {
        let Enrolment {
            etcd,
            listener,
            bid_sockets,
            connector,
            cluster_membership,
            run,
            rebuild_after,
            ..
        } = enrolment;
        let node = self.membership().node.clone();
        let own = Owner { node: cluster_membership.node, run };
        let lease = Lease::take(etcd.clone(), own)?;
        let (view, (commits, outbox)) = (View::of(etcd.list()?)?, crossbeam_channel::unbounded());
        let grace_ns = rebuild_after.as_nanos().try_into().unwrap_or(u64::MAX);
        connector.follow(&view);
        let start = Start {
            run,
            cluster_membership: cluster_membership.clone(),
            view,
            grace_ns,
            unix_seconds: unix_seconds(),
        };
        self.control.call(move |ledger| {
            let reconciler = Reconciler::new(node.clone(), start, ledger.now_ns);
            let note_members = Box::new(move |view: &View| connector.follow(view));
            ledger.cluster = Some(Ownership::new(reconciler, node, note_members, commits));
            ledger.is_writable = true;
        });
        start_errands(&self.control, self.lease.get_or_init(|| lease).clone(), outbox)?;
        info!(cluster = %cluster_membership.cluster, node = cluster_membership.name, peer = %listener.local_addr()?, "in the cluster");
        let (daemon, bidder) = (self.clone(), self.clone());
        spawn("bids", move || {
            let Membership { auction, node, connector, .. } = bidder.membership();
            auction.run(node.clone(), &bid_sockets, connector, &bidder.shards);
        })?;
        spawn("peers", move || daemon.take_peers(&listener))
    }

    fn take_peers(self: Arc<Self>, listener: &TcpListener) {
        let connector = self.membership().connector.clone();
        connector.listen(
            listener,
            move |stream: TcpStream, node: NodeNumber, purpose| match purpose {
                Purpose::Disks { shard } => {
                    _ = shard::socket(stream).map(|it| self.shards.adopt_peer(it, node, shard))
                }
                Purpose::Path(image) => {
                    _ = shard::socket(stream).map(|it| self.shards.adopt_path(it, node, image))
                }
                Purpose::Command => socket::serve_peer(&self, stream),
            },
        );
    }

    pub(super) fn await_settled_cluster(&self) {
        let node = self.membership().node.clone();
        let is_settled = move |ledger: &mut Ledger| {
            let view = ledger.view();
            let is_in_touch = view.alive.keys().all(|&other| node.reaches(other));
            (is_in_touch && is_all_owned(view) && !ledger.is_opening()).then_some(())
        };
        if self.control.wait_at_most(SETTLING_TIMEOUT, is_settled).is_none() {
            warn!(
                "some nodes are out of reach, or some vDisks have no owner: see `sidestep status`"
            );
        }
        self.shards.sync();
    }

    /// Returns false if etcd is out of reach, so that no checkpoint can be recorded either.
    pub(super) fn hand_over_vdisks(&self) -> bool {
        self.control.call(|ledger| ledger.ownership().reconciler.leave());
        let has_left = self.control.wait_at_most(HAND_OVER_TIMEOUT, |ledger| {
            let cluster = ledger.ownership();
            let has_left = cluster.reconciler.holds_nothing().then_some(true);
            cluster.etcd_trouble().map(|_| false).or(has_left)
        });
        let are_successors_done = |ledger: &mut Ledger| {
            (ledger.view().alive.len() <= 1 || is_all_owned(ledger.view())).then_some(())
        };
        if has_left == Some(true) {
            self.control.wait_at_most(SUCCESSOR_TIMEOUT, are_successors_done);
        }
        has_left == Some(true)
    }

    /// Call once the disks take no more writes, so that etcd knows of their last.
    pub(super) fn leave_cluster(&self) {
        let Some(lease) = self.lease.get() else { return };
        let is_stamped = |it: &mut Ledger| it.ownership().reconciler.is_stamped().then_some(());
        self.control.wait_at_most(STAMP_TIMEOUT, is_stamped);
        lease.give_up();
    }

    /// # Panics
    /// Outside a cluster.
    pub(super) fn membership(&self) -> &Membership {
        self.cluster.as_ref().expect("this is a node of a cluster")
    }
}
