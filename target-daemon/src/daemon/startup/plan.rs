//! What the options of `serve` come to. Nothing is opened here, so `doctor` uses it too.

use std::net::SocketAddr;
use std::thread;

use anyhow::Result;
use api::{DiskSpec, OrOff, Protocol, bail, ensure, err, show_count, show_size};
use catalog::Contents;
use itertools::Itertools;
use node::shard::PublicAddresses;
use placement_core::Policy;
use store::StoreConfig;

use super::demo;
use crate::cli::ServeOptions;
use crate::state_dir::StateDir;

/// More shards than this would mostly split the map cache, so they have to be asked for.
const MAX_DEFAULT_SHARDS: usize = 8;
const MIN_MAP_CACHE_BYTES_PER_SHARD: u64 = 1 << 20;

/// One entry for each shard: the core that it is pinned to, if any.
pub fn cores(options: &ServeOptions) -> Vec<Option<usize>> {
    let available = thread::available_parallelism().map_or(1, usize::from);
    match &options.cores {
        Some(cores) => cores.iter().copied().map(Some).collect(),
        None => vec![None; available.min(MAX_DEFAULT_SHARDS)],
    }
}

pub fn disks(dir: &StateDir, options: &ServeOptions) -> Result<Vec<DiskSpec>> {
    if options.disks.is_empty() { demo::disks(dir.path()) } else { Ok(options.disks.clone()) }
}

pub fn addresses(flag: &str, given: &[OrOff<SocketAddr>]) -> Result<Vec<SocketAddr>> {
    let wanted: Vec<_> = given.iter().filter_map(|&address| address.into()).collect();
    let is_mixed = !wanted.is_empty() && wanted.len() < given.len();
    ensure!(!is_mixed, InvalidArgument, "{flag} is both off and given an address");
    Ok(wanted)
}

pub fn public_addresses(options: &ServeOptions) -> Result<PublicAddresses> {
    let twice =
        || err!(InvalidArgument, "--advertise is given twice, and discovery lists one address");
    let given_for = |protocol| {
        let given = options.advertise.iter().filter(|it| it.protocol == protocol);
        given.map(|it| (it.ip, it.port)).at_most_one().map_err(|_| twice())
    };
    let both = given_for(None)?;
    let is_off = |given: &[OrOff<SocketAddr>]| given.contains(&OrOff::Off);
    ensure!(
        both.is_none_or(|(_, port)| port.is_none())
            || is_off(&options.nvme_tcp)
            || is_off(&options.iscsi),
        InvalidArgument,
        "--advertise has one port for two protocols: leave it out, or give nvme-tcp=ADDR and iscsi=ADDR"
    );
    Ok(PublicAddresses {
        nvme_tcp: given_for(Some(Protocol::NvmeTcp))?.or(both),
        iscsi: given_for(Some(Protocol::Iscsi))?.or(both),
    })
}

pub fn store_config(
    options: &ServeOptions,
    shard_count: usize,
    replicas: usize,
) -> Result<StoreConfig> {
    let least_bytes = MIN_MAP_CACHE_BYTES_PER_SHARD * shard_count as u64;
    ensure!(
        options.map_cache >= least_bytes,
        InvalidArgument,
        "--map-cache must be at least {} for {}",
        show_size(least_bytes),
        show_count(shard_count, "shard")
    );
    ensure!(
        options.policy != Policy::Bid || !options.cluster.etcd.is_empty(),
        InvalidArgument,
        "--policy bid is for the nodes of a cluster: give --etcd, or choose another policy"
    );
    let mut store = StoreConfig::default();
    store.map_cache_bytes = usize::try_from(options.map_cache)? / shard_count;
    store.placer.min_unshunned = replicas;
    store.placer.policy = options.policy;
    store.placer.sampler = options.sampler;
    store.placer.statistics_period_ns =
        options.statistics_period.as_nanos().try_into().unwrap_or(u64::MAX);
    Ok(store)
}

/// The prefix that the pool must have, or `None` if any will do. Hosts hold the names that it has
/// given out, so only joining a cluster can change those.
pub fn name_prefix<'a>(
    options: &'a ServeOptions,
    contents: Option<&'a Contents>,
) -> Result<Option<&'a str>> {
    let in_use = contents.filter(|it| it.vdisks_made > 0 || !it.name_prefix.is_empty());
    let (given, known) = (options.name_prefix.as_deref(), in_use.map(|it| &*it.name_prefix));
    match given.zip(known) {
        // The cluster's record decides.
        _ if contents.is_some_and(|it| it.cluster_membership.is_some()) => Ok(given),
        Some((given, known)) if given != known && options.cluster.etcd.is_empty() => bail!(
            InvalidArgument,
            "this pool was made with the name prefix {known:?}, and hosts know its vDisks by that: \
             leave --name-prefix out"
        ),
        _ => Ok(given.or(known)),
    }
}
