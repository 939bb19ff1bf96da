//! From the options of `serve` to a pool whose vDisks are open.

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use api::{Medium, OrOff, Protocol};
use ebpf_probes::Probes;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use store::Pool;
use store::catalog::Catalog;
use tracing::{info, warn};
use uuid::Uuid;

use super::arrivals::Arrivals;
use super::disk_discovery::{DiskDiscovery, call_roll, known_pools, open_catalog};
use super::joining::Membership;
use super::members::joiner;
use super::{Daemon, demo, hangs, plan};
use crate::cli::ServeOptions;
use crate::control::Control;
use crate::disks::{names_same_disk, tiers};
use crate::peering::Enrolment;
use crate::shard::{Shards, ShardsConfig};
use crate::state_dir::StateDir;
use crate::system::{random_uuid, spawn, unix_seconds, unix_time};

const CANNOT_WRITE: &str = "cannot open the pool: too many of its disks fail to write";

/// Everything that can be refused is refused before the first write to a disk.
pub(super) fn start(
    dir: &StateDir,
    options: ServeOptions,
    http: Option<SocketAddr>,
) -> Result<Arc<Daemon>> {
    let (started, started_unix_seconds) = (Instant::now(), unix_time());
    raise_open_file_limit();
    let cores = plan::cores(&options);
    let is_demo = options.disks.is_empty();
    let specs = plan::disks(dir, &options)?;
    let mut roll = call_roll(dir, &specs, &options)?;
    let shard_count = cores.len();
    let store = plan::store_config(&options, shard_count, roll.default_replicas)?;
    let (mut listeners, public) = (Vec::new(), plan::public_addresses(&options)?);
    let nvme_tcp = listen(Protocol::NvmeTcp, &options.nvme_tcp, &mut listeners)?;
    let iscsi = listen(Protocol::Iscsi, &options.iscsi, &mut listeners)?;
    let pool_uuid = roll.known.as_ref().map_or_else(random_uuid, |(uuid, _)| *uuid);
    let first = roll.joiners.first().filter(|_| roll.known.is_none()).map(|it| &it.spec);
    let first_tier = first.and_then(|spec| Some((spec.tier.as_deref()?, tiers::class_of(spec))));
    let contents = roll.known.as_ref().map(|it| &it.1);
    let name_prefix = plan::name_prefix(&options, contents)?;
    let enrolment = Enrolment::new(&options.cluster, pool_uuid, contents, first_tier, name_prefix)?;
    let of_cluster = enrolment.as_ref().map(|it| &*it.admission.name_prefix);
    let name_prefix = of_cluster.or(name_prefix).unwrap_or_default().to_owned();
    let (membership, pool) =
        enrolment.as_ref().map(|it| Membership::new(it, shard_count)).transpose()?.unzip();
    let cluster = membership.as_ref().map(Membership::for_shards);
    let (pool, (events, event_inbox)) =
        (pool.unwrap_or_else(Pool::new), crossbeam_channel::unbounded());
    let config = ShardsConfig {
        name_prefix: name_prefix.clone(),
        cores,
        listeners,
        public,
        pool: pool.clone(),
        store,
        events,
        cluster,
    };
    let shards = Arc::new(Shards::start(config)?);

    roll.joiners.iter_mut().try_for_each(|candidate| candidate.materialize().map(drop))?;
    let make_catalog = catalog_maker(&mut roll, pool_uuid)?;
    let daemon = Arc::new(Daemon {
        control: Control::start(pool, shards.clone(), event_inbox, make_catalog)?,
        shards,
        probes: load_probes(options.no_probes),
        nvme_tcp,
        iscsi,
        http,
        policy: options.policy.to_string(),
        shard_count,
        scrub_interval: options.scrub_interval.into(),
        started,
        started_unix_seconds,
        cluster: membership,
        lease: OnceLock::new(),
        arrivals: Arrivals::new(specs.clone(), known_pools(dir, &options)),
        failing: Mutex::default(),
    });
    daemon.assemble(roll, enrolment, name_prefix)?;
    if specs.iter().any(|spec| spec.medium == Medium::Memory) {
        warn!("what is on a memory disk is lost when the daemon stops");
    }
    if daemon.cluster.is_some() {
        daemon.await_settled_cluster();
        return Ok(daemon);
    }
    daemon.open_vdisks();
    daemon.discard_unfinished_imports();
    if is_demo && daemon.control.call(|ledger| ledger.catalog.contents().vdisks_made == 0) {
        let (new, size_bytes) = demo::vdisk(specs[0].size_bytes.unwrap_or_default());
        daemon.create_vdisk(new, size_bytes)?;
    }
    Ok(daemon)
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

fn load_probes(are_unwanted: bool) -> Result<Probes, String> {
    let probes = match are_unwanted {
        true => Err("switched off with --no-probes".into()),
        false => Probes::load().map_err(|error| error.to_string()),
    };
    probes.inspect_err(|reason| {
        info!("the probes are off, so placement uses the daemon's own timings: {reason}")
    })
}

/// A catalog cannot cross threads, so the control thread makes its own. A new pool is founded on
/// its first disk.
fn catalog_maker(
    roll: &mut DiskDiscovery,
    pool: Uuid,
) -> Result<impl FnOnce() -> Result<Catalog> + use<>> {
    let mut founder = None;
    if roll.findings.is_empty() {
        let mut first = roll.joiners.remove(0);
        founder = Some(joiner(&*first.materialize()?, &first.spec));
        roll.members.push((Catalog::FOUNDER, first));
    }
    let (findings, replicas, opener) = (roll.findings.clone(), roll.default_replicas, roll.opener);
    if roll.is_forced {
        warn!("the start is forced: the absent disks are given up, with whatever only they hold");
    }
    Ok(move || match founder {
        Some(founder) => Ok(Catalog::create(pool, founder, replicas, unix_seconds())),
        None => Ok(open_catalog(&findings, opener)?),
    })
}

impl Daemon {
    fn assemble(
        self: &Arc<Self>,
        roll: DiskDiscovery,
        enrolment: Option<Enrolment>,
        name_prefix: String,
    ) -> Result<()> {
        let DiskDiscovery { members, joiners, left_out, default_replicas, known, .. } = roll;
        let is_new = known.is_none_or(|(_, contents)| contents.cluster_membership.is_none());
        let present = members.into_iter().map(|(id, mut it)| Ok((id, it.materialize()?, it.spec)));
        let present = present.collect::<Result<Vec<_>>>()?;
        let connections = present.clone();
        self.control.call(move |ledger| {
            connections.into_iter().for_each(|(id, device, _)| ledger.connect(id, device));
        });
        let is_open = self.control.wait_for(|ledger| match &ledger.catalog {
            catalog if catalog.is_settled() => Some(true),
            catalog => (!catalog.can_commit()).then_some(false),
        });
        ensure!(is_open, CANNOT_WRITE);
        let disk_base = enrolment
            .as_ref()
            .map_or(Ok(0), |it| self.join_pool(it))
            .context("cannot join the cluster")?;
        let contents = self.control.call(|ledger| ledger.catalog.contents().clone());
        for member in &contents.members {
            let found = present.iter().find(|(id, ..)| id.0 + disk_base == member.id.0);
            self.enlist(member.id, found.map(|(_, device, spec)| (device.clone(), spec)));
            let unusable = left_out.iter().find(|it| names_same_disk(&it.spec, &member.path));
            if let (None, Some(unusable)) = (found, unusable) {
                let (id, reason) = (member.id, Some(unusable.reason.clone()));
                self.control
                    .call(move |it| _ = it.drives.entry(id).and_modify(|it| it.reason = reason));
            }
        }
        if contents.name_prefix != name_prefix {
            self.control.call(move |ledger| ledger.catalog.set_name_prefix(name_prefix));
        }
        enrolment
            .map_or(Ok(()), |it| self.start_reconciler(it))
            .context("cannot join the cluster")?;
        // What follows, and recovery, would wait for ever on a disk that reads but ends no write.
        let watchdog = self.clone();
        spawn("hangs", move || hangs::watch(&watchdog))?;
        if contents.default_replicas != default_replicas {
            self.control.call(move |ledger| ledger.catalog.set_default_replicas(default_replicas));
        }
        if is_new {
            self.control.call(|ledger| {
                ledger
                    .drives
                    .keys()
                    .copied()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|id| ledger.fill_if_others_hold_data(id))
            });
        }
        joiners.into_iter().try_for_each(|candidate| self.join(candidate).map(drop))?;
        if contents.is_founding {
            self.control.call(|ledger| ledger.catalog.finish_founding());
        }
        self.grow_disks();
        self.remember_pool();
        let (ticket, pool, members) = self.control.call(|it| {
            (it.catalog.ticket(), it.catalog.pool(), it.catalog.contents().members.len())
        });
        ensure!(self.await_commit(ticket), CANNOT_WRITE);
        info!(%pool, members, "the pool is open");
        Ok(())
    }
}
