//! From the options of `serve` to a pool whose vDisks are open.

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Context, Result};
use api::{Medium, OrOff, Protocol};
use ebpf_probes::Probes;
use node::control::NodeCommand;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use store::Pool;
use store::catalog::Catalog;
use tracing::{info, warn};
use uuid::Uuid;

use super::arrivals::Arrivals;
use super::disk_discovery::{DiskDiscovery, call_roll, known_pools, open_catalog};
use super::members::joiner;
use super::{Daemon, demo, hangs, plan, socket};
use crate::cli::ServeOptions;
use crate::control::{ControlConfig, ControlHandle};
use crate::disks::{names_same_disk, tiers};
use crate::peering::{Alone, Cluster, Enrolment, Membership};
use crate::shard::{Shards, ShardsConfig};
use crate::state_dir::StateDir;
use crate::system::{random_uuid, spawn, unix_seconds, unix_time};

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
    let cluster: Arc<dyn Cluster> = match enrolment {
        Some(enrolment) => Arc::new(Membership::new(enrolment, shard_count)?),
        None => Arc::new(Alone(Pool::new())),
    };
    let (pool, (events, event_inbox)) = (cluster.pool(), crossbeam_channel::unbounded());
    let config = ShardsConfig {
        name_prefix: name_prefix.clone(),
        cores,
        listeners,
        public,
        pool: pool.clone(),
        store,
        events,
        cluster: cluster.clone().for_shards(),
    };
    let shards = Arc::new(Shards::start(config)?);

    roll.joiners.iter_mut().try_for_each(|candidate| candidate.materialize().map(drop))?;
    let make_catalog = catalog_maker(&mut roll, pool_uuid)?;
    let devices = roll.members.iter_mut().map(|(id, it)| Ok((*id, it.materialize()?)));
    let (devices, probes) = (devices.collect::<Result<_>>()?, load_probes(options.no_probes));
    let config = ControlConfig {
        pool,
        shards: shards.clone(),
        events: event_inbox,
        cluster: cluster.clone(),
        devices,
    };
    let daemon = Arc::new(Daemon {
        control: ControlHandle::start(config, make_catalog)?,
        shards,
        probes,
        nvme_tcp,
        iscsi,
        http,
        policy: options.policy.to_string(),
        shard_count,
        scrub_interval: options.scrub_interval.into(),
        started,
        started_unix_seconds,
        cluster,
        attachments: Mutex::default(),
        arrivals: Arrivals::new(specs.clone(), known_pools(dir, &options)),
        failing: Mutex::default(),
    });
    daemon.assemble(roll, name_prefix)?;
    if specs.iter().any(|spec| spec.medium == Medium::Memory) {
        warn!("what is on a memory disk is lost when the daemon stops");
    }
    daemon.control.tell(NodeCommand::Serve);
    daemon.shards.sync();
    let contents = daemon.control.state().contents;
    if is_demo && contents.vdisks_made == 0 && contents.cluster_membership.is_none() {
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

/// A new pool is founded on its first disk.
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
    fn assemble(self: &Arc<Self>, roll: DiskDiscovery, name_prefix: String) -> Result<()> {
        let DiskDiscovery { members, joiners, left_out, default_replicas, known, .. } = roll;
        let is_new = known.is_none_or(|(_, contents)| contents.cluster_membership.is_none());
        let present = members.into_iter().map(|(id, mut it)| Ok((id, it.materialize()?, it.spec)));
        let present = present.collect::<Result<Vec<_>>>()?;
        self.control.run(NodeCommand::Open)?;
        let disk_base = self.cluster.join(&self.control).context("cannot join the cluster")?;
        for member in self.control.state().contents.members {
            match present.iter().find(|(id, ..)| id.0 + disk_base == member.id.0) {
                Some((_, device, spec)) => self.enlist(member.id, device.clone(), spec),
                None => {
                    let unusable =
                        left_out.iter().find(|it| names_same_disk(&it.spec, &member.path));
                    let reason = unusable.map(|it| it.reason.clone());
                    self.control.tell(NodeCommand::Enlist(member.id, Err(reason)));
                }
            }
        }
        let (server, watchdog) = (self.clone(), self.clone());
        let serve = Arc::new(move |stream| socket::serve_peer(&server, stream));
        (self.cluster.clone().start(&self.control, self.shards.clone(), serve))
            .context("cannot join the cluster")?;
        // What follows, and recovery, would wait for ever on a disk that reads but ends no write.
        spawn("hangs", move || hangs::watch(&watchdog))?;
        self.control.tell(NodeCommand::Configure { name_prefix, default_replicas, is_new });
        joiners.into_iter().try_for_each(|candidate| self.join(candidate).map(drop))?;
        self.grow_disks();
        self.remember_pool();
        self.control.run(NodeCommand::FinishOpening)?;
        let state = self.control.state();
        info!(pool = %state.pool_uuid, members = state.contents.members.len(), "the pool is open");
        Ok(())
    }
}
