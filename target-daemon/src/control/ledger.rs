//! The control thread's state: the catalog, and what has become of its disks and vDisks.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use block::BlockError;
use cluster::membership::Admission;
use io_engine::{Device, DiskQueue, Engine};
use placement_core::{DiskId, NodeId, RackId};
use store::Pool;
use store::catalog::{self, Catalog, ClusterMembership, Ticket};
use tracing::info;

use super::vdisks::{Claimed, News};
use super::watchdog::Watchdog;
use super::{Drive, Ownership, Phase, Scrubs};
use crate::shard::{self, Receipt, Shards, VdiskId};

pub struct Ledger {
    pub catalog: Catalog,
    pub now_ns: u64,
    pub drives: BTreeMap<DiskId, Drive>,
    pub phases: HashMap<VdiskId, Phase>,
    pub scrubs: Scrubs,
    pub watchdog: Watchdog,
    /// How joins and departures have ended, until the command that began them looks.
    pub endings: HashMap<DiskId, catalog::Event>,
    /// The disks that have left since the start, and read as zeros.
    pub erased: Vec<DiskId>,
    /// Whether it is known which slots are in use, so that writes may take the others.
    pub is_writable: bool,
    pub is_stopping: bool,
    pub shards_have_stopped: bool,
    pub pool: Arc<Pool>,
    pub shards: Arc<Shards>,
    /// Where this node's disks are. A single node has the default.
    pub place: (NodeId, RackId),
    /// In a cluster, once the node has joined.
    pub cluster: Option<Ownership>,
    pub(super) filling_since_ns: u64,
    pub(super) offline_reasons: HashMap<VdiskId, String>,
    pub(super) news: VecDeque<(Ticket, News)>,
    pub(super) claims: Vec<Claimed>,
    queues: HashMap<DiskId, DiskQueue>,
    uncommitted_roots: Vec<(Ticket, VdiskId)>,
    uncommitted_reservations: Vec<(Ticket, VdiskId, Receipt)>,
}

impl Ledger {
    pub(super) fn new(catalog: Catalog, pool: Arc<Pool>, shards: Arc<Shards>) -> Self {
        Self {
            catalog,
            now_ns: 0,
            drives: BTreeMap::new(),
            phases: HashMap::new(),
            scrubs: Scrubs::default(),
            watchdog: Watchdog::default(),
            endings: HashMap::new(),
            erased: Vec::new(),
            is_writable: false,
            is_stopping: false,
            shards_have_stopped: false,
            pool,
            shards,
            place: Default::default(),
            cluster: None,
            filling_since_ns: 0,
            offline_reasons: HashMap::new(),
            news: VecDeque::new(),
            claims: Vec::new(),
            queues: HashMap::new(),
            uncommitted_roots: Vec::new(),
            uncommitted_reservations: Vec::new(),
        }
    }

    /// Lets the catalog reach a disk. It starts on its first disks once all are connected.
    pub fn connect(&mut self, disk: DiskId, device: Arc<Device>) {
        self.queues.insert(disk, DiskQueue::new(device));
    }

    /// Renumbers the disks as the cluster says. Call it before any is enlisted.
    pub fn join_cluster(
        &mut self,
        cluster_membership: ClusterMembership,
        admission: &Admission,
    ) -> Ticket {
        let renumber =
            |(id, queue): (DiskId, DiskQueue)| (DiskId(id.0 + admission.disk_base), queue);
        self.queues = self.queues.drain().map(renumber).collect();
        self.catalog.join_cluster(cluster_membership, admission.disk_base, &admission.tiers)
    }

    pub(super) fn forget_uncommitted(&mut self, vdisks: &[VdiskId]) {
        self.news.retain(|(_, news)| !vdisks.contains(&news.vdisk()));
        self.uncommitted_roots.retain(|(_, vdisk)| !vdisks.contains(vdisk));
        let is_lost = |(_, vdisk, _): &mut (Ticket, VdiskId, Receipt)| vdisks.contains(vdisk);
        for (.., receipt) in self.uncommitted_reservations.extract_if(.., is_lost) {
            self.shards.reservations_saved(receipt, Err(BlockError::Unavailable.into()));
        }
    }

    /// Refuses a change that could not be committed now.
    pub fn check_editable(&self) -> Result<()> {
        ensure!(!self.is_stopping, "the daemon is shutting down");
        if let Some(trouble) = self.cluster.as_ref().and_then(Ownership::etcd_trouble) {
            bail!("no change can be made without etcd: {trouble}");
        }
        ensure!(
            self.catalog.can_commit(),
            "too few disks work to record a change: bring one back with `sidestep disk add`"
        );
        Ok(())
    }

    pub(super) fn handle_shard_event(&mut self, event: shard::Event) {
        match event {
            // This node has let go of it since.
            shard::Event::CommitRoot { vdisk, .. }
            | shard::Event::Opened { vdisk }
            | shard::Event::OpenFailed { vdisk, .. }
                if !self.phases.contains_key(&vdisk) => {}
            shard::Event::CommitRoot { vdisk, root } => {
                self.uncommitted_roots.push((self.catalog.set_root(vdisk, root), vdisk));
            }
            shard::Event::Reserved { image, table, receipt } => {
                match self.record_reservations(image, table) {
                    Ok(ticket) => {
                        self.uncommitted_reservations.push((ticket, image.vdisk, receipt))
                    }
                    Err(error) => self.shards.reservations_saved(receipt, Err(error)),
                }
            }
            shard::Event::Opened { vdisk } => {
                info!(vdisk = self.vdisk_name(vdisk), "the vDisk is online");
                self.phases.insert(vdisk, Phase::Online);
                self.offline_reasons.remove(&vdisk);
                self.allow_writes_if_all_open();
            }
            shard::Event::OpenFailed { vdisk, error } => {
                self.note_offline(vdisk, error.to_string())
            }
            shard::Event::Closed { vdisk } => {
                self.cluster.iter_mut().for_each(|it| it.reconciler.handle_closed(vdisk))
            }
            shard::Event::Fenced { vdisk, epoch } => {
                self.ownership().reconciler.handle_fenced(vdisk, epoch)
            }
            shard::Event::Deleted { vdisk } => self.forget_vdisk(vdisk),
            shard::Event::Scrubbed { vdisk, report } => self.scrubs.note(vdisk, &report),
            shard::Event::Placement { shard, transition } => {
                self.note_transition(shard, &transition)
            }
            shard::Event::SnapshotBegun { .. } | shard::Event::Answered { .. } => {}
            shard::Event::Stopped => self.shards_have_stopped = true,
        }
    }

    /// Starts the catalog's requests, and acts on what it has finished.
    pub(super) fn advance(&mut self, engine: &mut Engine) {
        if self.queues.is_empty() {
            return;
        }
        self.record_failures();
        self.advance_reconciler();
        while let Some((disk, op)) = self.catalog.poll_request(self.now_ns) {
            engine.submit_disk(&self.queues[&disk], op, disk.0.into());
        }
        self.scrubs.finish_if_done(&mut self.catalog);
        self.deliver_news();
        self.show_view();
        for (_, vdisk) in
            self.uncommitted_roots.extract_if(.., |it| self.catalog.is_committed(it.0))
        {
            self.shards.root_committed(vdisk);
        }
        for (.., receipt) in
            self.uncommitted_reservations.extract_if(.., |it| self.catalog.is_committed(it.0))
        {
            self.shards.reservations_saved(receipt, Ok(()));
        }
        while let Some(event) = self.catalog.poll_event() {
            match event {
                catalog::Event::DiskFailed { disk, error } => {
                    self.handle_write_failure(disk, error)
                }
                catalog::Event::Joined { disk } => _ = self.endings.insert(disk, event),
                catalog::Event::JoinFailed { disk, .. } | catalog::Event::Left { disk, .. } => {
                    self.queues.remove(&disk);
                    self.endings.insert(disk, event);
                }
            }
        }
    }
}
