//! From the options of `serve` to a pool whose vDisks are open.

mod demo;
pub mod disk_discovery;
pub mod inventory;
pub mod plan;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use api::{Medium, OrOff, Protocol};
use catalog::{Catalog, RecordsUpdate};
use node::control::commands::lifecycle;
use placement_core::NodeId;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use shards::{Shards, ShardsConfig};
use store::Pool;
use tracing::{info, warn};
use uuid::Uuid;

use self::disk_discovery::{DiskDiscovery, known_pools, open_catalog};
use super::commands::{DiskCommands, NodeCommands, Rebalancer, Router, Server, VdiskCommands};
use super::pool::maintenance::ScrubSchedule;
use super::pool::{Devices, Members, Watchdog, joiner};
use super::status::{Reporter, ServerInfo};
use crate::cli::ServeOptions;
use crate::control::ControlHandle;
use crate::disks::{names_same_disk, tiers};
use crate::peering::{Cluster, Enrolment, Membership};
use crate::state_dir::StateDir;
use crate::system::{random_uuid, spawn, unix_seconds, unix_time};

const CANNOT_JOIN: &str = "cannot join the cluster";

/// What `serve` hands out to its threads.
pub(super) struct Started {
    pub control: ControlHandle,
    pub shards: Arc<Shards>,
    pub cluster: Cluster,
    pub devices: Arc<Devices>,
    pub members: Arc<Members>,
    pub reporter: Arc<Reporter>,
    pub server: Arc<Server>,
}

/// Everything that can be refused is refused before the first write to a disk.
pub(super) fn start(
    dir: &StateDir,
    options: &ServeOptions,
    http: Option<SocketAddr>,
) -> Result<Started> {
    let (started, started_unix_seconds) = (Instant::now(), unix_time());
    raise_open_file_limit();
    let cores = plan::cores(options);
    let is_demo = options.disks.is_empty();
    let specs = plan::disks(dir, options)?;
    let mut discovery = DiskDiscovery::run(dir, &specs, options)?;
    let shard_count = cores.len();
    let store = plan::store_config(options, shard_count, discovery.default_replicas)?;
    let (mut listeners, public) = (Vec::new(), plan::public_addresses(options)?);
    let nvme_tcp = listen(Protocol::NvmeTcp, &options.nvme_tcp, &mut listeners)?;
    let iscsi = listen(Protocol::Iscsi, &options.iscsi, &mut listeners)?;
    let pool_uuid = discovery.known.as_ref().map_or_else(random_uuid, |(uuid, _)| *uuid);
    let first = discovery.joiners.first().filter(|_| discovery.known.is_none()).map(|it| &it.spec);
    let first_tier = first.and_then(|spec| Some((spec.tier.as_deref()?, tiers::class_of(spec))));
    let contents = discovery.known.as_ref().map(|it| &it.1);
    let name_prefix = plan::name_prefix(options, contents)?;
    let enrolment =
        Enrolment::new(dir, &options.cluster, pool_uuid, contents, first_tier, name_prefix)?;
    let of_cluster = enrolment.as_ref().map(|it| &*it.admission.name_prefix);
    let name_prefix = of_cluster.or(name_prefix).unwrap_or_default().to_owned();
    let node = enrolment.as_ref().map(|it| NodeId(it.admission.node.into()));
    let pool = node.map_or_else(Pool::new, Pool::shared);
    let membership = enrolment.map(|it| Membership::new(it, pool.clone(), shard_count));
    let is_new = contents.is_none_or(|it| it.cluster_membership.is_none());
    let joining = membership.as_ref().filter(|_| is_new);
    let records = joining.map_or(Ok(None), |it| it.first_copy()).context(CANNOT_JOIN)?;
    let cluster = Cluster::new(membership.clone());
    let (events, inbox) = crossbeam_channel::unbounded();
    let config = ShardsConfig {
        name_prefix: name_prefix.clone(),
        cores,
        listeners,
        public,
        pool: pool.clone(),
        store,
        events,
        cluster: membership.clone().map(Membership::for_shards),
    };
    let shards = Arc::new(Shards::start(config)?);

    discovery.joiners.iter_mut().try_for_each(|candidate| candidate.materialize().map(drop))?;
    let make_catalog = catalog_maker(&mut discovery, pool_uuid, records)?;
    let opened = discovery.members.iter_mut().map(|(id, it)| Ok((*id, it.materialize()?)));
    let opened = opened.collect::<Result<_>>()?;
    let devices = Arc::new(Devices::new(shards.clone(), options.no_probes));
    let control =
        ControlHandle::start(pool, shards.clone(), inbox, cluster.clone(), opened, make_catalog)?;

    let (policy, scrubs) =
        (options.policy.to_string(), ScrubSchedule(options.scrub_interval.into()));
    let info = ServerInfo {
        nvme_tcp,
        iscsi,
        http,
        policy,
        shard_count,
        scrubs,
        started,
        started_unix_seconds,
    };
    let reporter =
        Reporter::new(control.clone(), shards.clone(), cluster.clone(), devices.clone(), info);
    let reporter = Arc::new(reporter);
    let (given, known) = (specs.clone(), known_pools(dir, options));
    let members =
        Arc::new(Members::new(control.clone(), cluster.clone(), devices.clone(), given, known));
    let watchdog = Arc::new(Watchdog::new(control.clone(), shards.clone(), cluster.clone()));
    let vdisks = Arc::new(VdiskCommands::new(control.clone(), shards.clone(), reporter.clone()));
    let server = Arc::new(Server::new(
        Router::new(control.clone(), shards.clone(), cluster.clone()),
        vdisks.clone(),
        DiskCommands::new(control.clone(), members.clone(), watchdog.clone(), reporter.clone()),
        NodeCommands::new(control.clone(), cluster.clone(), reporter.clone()),
        Rebalancer::new(control.clone(), cluster.clone(), reporter.clone()),
        reporter.clone(),
    ));

    control.run(lifecycle::open)?;
    let disk_base = membership.as_ref().map_or(Ok(0), |it| it.join(&control));
    enlist_members(&mut discovery, disk_base.context(CANNOT_JOIN)?, &control, &members)?;
    // Peers are told the vDisks' names from here on.
    control.run(|task| lifecycle::set_name_prefix(task, name_prefix));
    if let Some(membership) = &membership {
        let server = server.clone();
        let serve = move |stream| server.serve_peer(stream);
        membership.start(&control, shards.clone(), serve).context(CANNOT_JOIN)?;
    }
    // What follows, and recovery, would wait for ever on a disk that reads but ends no write.
    spawn("watchdog", move || watchdog.run())?;
    finish_opening(discovery, &control, &members)?;
    if specs.iter().any(|spec| spec.medium == Medium::Memory) {
        warn!("what is on a memory disk is lost when the daemon stops");
    }
    control.run(lifecycle::serve);
    shards.sync();
    if is_demo && membership.is_none() && control.contents().1.vdisks_made == 0 {
        let (new, size_bytes) = demo::vdisk(specs[0].size_bytes.unwrap_or_default());
        vdisks.create_vdisk(new, size_bytes)?;
    }
    Ok(Started { control, shards, cluster, devices, members, reporter, server })
}

/// Each host queue is a connection, and the usual soft limit is 1024.
fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    // If this fails, the old limit stands.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// Adds to `listeners`, and returns the addresses as they were bound.
fn listen(
    protocol: Protocol,
    addresses: &[OrOff<SocketAddr>],
    listeners: &mut Vec<(Protocol, TcpListener)>,
) -> Result<Vec<SocketAddr>> {
    let flag = match protocol {
        Protocol::NvmeTcp => "--nvme-tcp",
        Protocol::Iscsi => "--iscsi",
    };
    let addresses = plan::addresses(flag, addresses)?;
    let listen = |&address| {
        let listener = io_engine::listen_beside(address, &addresses)
            .with_context(|| format!("cannot serve {protocol} on {address} (see {flag})"))?;
        Ok(listeners.push_mut((protocol, listener)).1.local_addr()?)
    };
    addresses.iter().map(listen).collect()
}

/// A new pool is founded on its first disk.
fn catalog_maker(
    discovery: &mut DiskDiscovery,
    pool: Uuid,
    records: Option<RecordsUpdate>,
) -> Result<impl FnOnce() -> Result<Catalog> + use<>> {
    let mut founder = None;
    if discovery.findings.is_empty() {
        let mut first = discovery.joiners.remove(0);
        founder = Some(joiner(&*first.materialize()?, &first.spec));
        discovery.members.push((Catalog::FOUNDER, first));
    }
    let (findings, replicas, opener) =
        (discovery.findings.clone(), discovery.default_replicas, discovery.opener);
    if discovery.is_forced {
        warn!("the start is forced: the absent disks are given up, with whatever only they hold");
    }
    Ok(move || {
        let mut catalog = match founder {
            Some(founder) => Catalog::create(pool, founder, replicas, unix_seconds()),
            None => open_catalog(&findings, opener)?,
        };
        records.into_iter().for_each(|records| _ = catalog.copy_records(records));
        Ok(catalog)
    })
}

fn enlist_members(
    discovery: &mut DiskDiscovery,
    disk_base: u32,
    control: &ControlHandle,
    members: &Members,
) -> Result<()> {
    for member in control.contents().1.members {
        match discovery.members.iter_mut().find(|(id, _)| id.0 + disk_base == member.id.0) {
            Some((_, found)) => members.enlist(member.id, found.materialize()?, &found.spec),
            None => {
                let mut left_out = discovery.left_out.iter();
                let unusable = left_out.find(|it| names_same_disk(&it.spec, &member.path));
                let reason = unusable.map(|it| it.reason.to_string());
                control.run(move |task| lifecycle::enlist(task, member.id, Err(reason)));
            }
        }
    }
    Ok(())
}

fn finish_opening(
    discovery: DiskDiscovery,
    control: &ControlHandle,
    members: &Members,
) -> Result<()> {
    let DiskDiscovery { joiners, default_replicas, known, .. } = discovery;
    let is_new = known.is_none_or(|(_, contents)| contents.cluster_membership.is_none());
    control.run(move |task| lifecycle::configure(task, default_replicas, is_new));
    joiners.into_iter().try_for_each(|candidate| members.join(candidate).map(drop))?;
    members.grow_disks();
    members.remember_pool();
    control.run(lifecycle::finish_opening)?;
    let (pool, contents) = control.contents();
    info!(%pool, members = contents.members.len(), "the pool is open");
    Ok(())
}
