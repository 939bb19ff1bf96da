//! The questions that change nothing: the pool in one answer, with what is wrong and how to put it
//! right, and its latencies.

mod cluster;
mod latencies;
mod limits;
mod overview;
mod problems;
mod summary;
mod vdisks;

use std::sync::Arc;

use api::{
    Capacity, DiskView, Health, HostView, PathView, PoolLimits, Portals, ProbeStatus, Request,
    Status, TierView, VdiskView, err,
};
use catalog::VDisk;
use derive_new::new;
use itertools::Itertools;
use node::control::UsedBytes;
use node::control::commands::vdisks::catalog_room;
use node::shard::Freshness::{self, Exact, Recent};
use node::shard::VdiskId;
use placement_core::DiskId;
use shards::Shards;

use super::pool::Devices;
use crate::control::ControlHandle;
use crate::peering::Cluster;
pub use latencies::LatencyReader;
use overview::Overview;
use problems::conclude;
pub use summary::ServerInfo;
use summary::{disk_problem, quorum_problem, settle_can_lose, summarize};
use vdisks::VdiskFacts;

#[derive(new)]
pub struct Reporter {
    control: ControlHandle,
    shards: Arc<Shards>,
    cluster: Cluster,
    devices: Arc<Devices>,
    info: ServerInfo,
}

impl Reporter {
    pub fn overview(&self, freshness: Freshness) -> Overview {
        let (reports, watches) = (self.shards.reports(freshness), self.devices.watches());
        self.control.read(|parts| Overview::new(parts, watches, reports))
    }

    /// Of one of this node's. It looks at no others but its sources and clones.
    pub fn vdisk(&self, id: VdiskId) -> Option<VdiskView> {
        let lineage: Vec<_> = self
            .control
            .read(move |it| it.catalog().contents().lineage(id).map(|it| it.id).collect());
        let activity = self.shards.activity(&lineage);
        let (vdisk, facts) = self.control.read(move |parts| {
            let vdisk = parts.catalog().contents().vdisk(id)?.clone();
            let facts = VdiskFacts::of_one(parts, &vdisk, activity.into_iter());
            Some((vdisk, facts))
        })?;
        Some(facts.view(&vdisk))
    }

    pub fn used_bytes(&self) -> UsedBytes {
        let all = self.shards.reports(Exact).into_iter().flat_map(|report| report.vdisks);
        all.map(|it| (it.vdisk, it.store.used_bytes)).collect()
    }

    pub fn own_portals(&self) -> Portals {
        Portals { nvme_tcp: self.info.nvme_tcp.clone(), iscsi: self.info.iscsi.clone() }
    }

    /// Of each node that answers, in the order of their names.
    pub fn portals(&self) -> Vec<Portals> {
        let mut all = self.cluster.ask_peers(&Request::Portals);
        all.push((self.cluster.number().unwrap_or_default(), self.own_portals()));
        self.control.read(|parts| {
            let name = |node| Some(parts.ownership().view().nodes.get(&node)?.name.clone());
            all.into_iter().sorted_by_key(|it| name(it.0)).map(|it| it.1).collect()
        })
    }

    pub fn latencies(&self) -> LatencyReader<'_> {
        LatencyReader::new(&self.control, &self.shards, &self.devices, self.info.started)
    }

    pub fn disk(&self, id: DiskId) -> api::Result<DiskView> {
        let view = self.overview(Exact).disks().into_iter().find(|disk| disk.id == id.0);
        view.ok_or_else(|| err!(NotFound, "disk {id} has left the pool"))
    }

    /// Of the whole cluster, which may be this machine alone.
    pub fn status(&self, freshness: Freshness) -> Status {
        // Peers can be slow to answer, so this node looks at itself afterwards.
        let others = self.cluster.ask_peers(&match freshness {
            Exact => Request::Status,
            Recent => Request::Glance,
        });
        let overview = self.overview(freshness);
        let mut status = self.findings(&overview);
        let view = self.control.read(|it| it.ownership().view().clone());
        cluster::combine(&mut status, others, self.cluster.history_warning(), &overview, &view);
        match status.cluster {
            Some(_) => {
                self.add_limits(&mut status, &overview, view.vdisks.values().map(|it| &it.vdisk))
            }
            None => self.add_limits(&mut status, &overview, overview.contents().vdisks.iter()),
        }
        status
    }

    /// In a cluster, with the vDisks of this node alone.
    pub fn own_status(&self, freshness: Freshness) -> Status {
        let overview = self.overview(freshness);
        let mut status = self.findings(&overview);
        settle_can_lose(&mut status);
        conclude(&mut status, overview.pool(), Vec::new(), &[]);
        self.add_limits(&mut status, &overview, overview.contents().vdisks.iter());
        status
    }

    fn add_limits<'a>(
        &self,
        status: &mut Status,
        overview: &Overview,
        vdisks: impl Iterator<Item = &'a VDisk> + Clone,
    ) {
        let (is_cluster, room) = (status.cluster.is_some(), self.control.run(catalog_room));
        status.limits = limits::measure(vdisks, is_cluster, room, *overview.connections());
        status.problems.extend(limits::warnings(&status.limits));
    }

    /// The same, but its problems are only the causes, so that several nodes' can be put together.
    pub fn findings(&self, overview: &Overview) -> Status {
        let (pool_uuid, quorum_problem, spare_members) = self.control.read(|parts| {
            let catalog = parts.catalog();
            let problem = quorum_problem(catalog.can_commit(), catalog.could_restart());
            (catalog.pool(), problem, catalog.can_lose())
        });
        let (disks, vdisks) = (overview.disks(), overview.vdisks());
        let kept = overview.kept_sources();
        let kept_for_clones_bytes = kept.iter().map(|(source, _)| source.used_bytes).sum();
        let (cluster, cluster_problems) =
            cluster::own_view(&self.cluster, &self.control, overview, &self.info).unzip();
        let own_name = cluster.as_ref().map(|cluster| &cluster.node);
        let own_disks = disks.iter().filter(|disk| disk.node.as_ref() == own_name);
        let offline = vdisks.iter().filter(|it| it.reason.is_some() && own_name.is_none());
        let offline: Vec<_> = offline.map(|vdisk| &*vdisk.name).collect();
        let mut problems: Vec<_> = own_disks.filter_map(|it| disk_problem(it, &offline)).collect();
        problems.extend(quorum_problem);
        problems.extend(cluster_problems.into_iter().flatten());
        let written = vdisks.iter().chain(kept.iter().map(|it| &it.0)).map(|it| it.written).sum();
        let tier = |name: &str| TierView { name: name.into(), ..TierView::default() };
        let reason = self.devices.why_probes_are_off();
        let mut status = Status {
            health: problems.iter().map(|(health, _)| *health).max().unwrap_or(Health::Healthy),
            problems: problems.into_iter().map(|(_, words)| words).collect(),
            can_lose: overview.can_lose(spare_members, &disks),
            version: env!("CARGO_PKG_VERSION").into(),
            pool_uuid,
            uptime_seconds: self.info.started.elapsed().as_secs(),
            started_unix_seconds: self.info.started_unix_seconds,
            policy: self.info.policy.clone(),
            shards: self.info.shard_count,
            default_replicas: overview.contents().default_replicas,
            nvme_tcp: self.info.nvme_tcp.clone(),
            iscsi: self.info.iscsi.clone(),
            http: self.info.http,
            lost_log_lines: crate::stderr::lost_lines(),
            probes: ProbeStatus { enabled: reason.is_none(), reason },
            capacity: Capacity { kept_for_clones_bytes, ..Capacity::default() },
            limits: PoolLimits::default(),
            tiers: overview.contents().tiers().into_values().map(tier).collect(),
            rebuild: None,
            rebalance: None,
            scrub: overview.scrub(self.info.scrubs),
            written,
            write_amplification: None,
            disks,
            vdisks,
            cluster,
            kept_sources: kept,
        };
        summarize(&mut status);
        status
    }

    pub fn paths(&self) -> Vec<(u16, Vec<PathView>)> {
        let own = self.cluster.number().map(|node| (node, self.own_paths()));
        self.cluster.ask_peers(&Request::Paths).into_iter().chain(own).collect()
    }

    /// Whichever nodes own the hosts' vDisks.
    pub fn own_paths(&self) -> Vec<PathView> {
        let paths = self.shards.reports(Recent).into_iter().flat_map(|it| it.paths);
        let view = |(vdisk, HostView { name, protocol, address, .. })| PathView {
            host: name,
            protocol,
            address,
            vdisk,
        };
        paths.map(view).collect()
    }
}
