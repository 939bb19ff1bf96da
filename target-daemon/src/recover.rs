//! `sidestep recover`: a stopped node's part in rebuilding etcd. It writes to no disk.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use api::{bail, err, show_count};
use catalog::ClusterMembership;
use cluster::View;
use cluster::etcd::Client;
use cluster::handshake::{self, Identity, Secret};
use cluster::recovery::{Awaited, Consent, Recovery, Refusal, Step};
use serde_json::json;

use crate::cli::RecoverOptions;
use crate::daemon::startup::disk_discovery::DiskDiscovery;
use crate::daemon::startup::plan;
use crate::output;
use crate::peering::{LEASE_TIMEOUT, Purpose, await_etcd, etcd_config};
use crate::recovery_mark::RecoveryMark;
use crate::state_dir::StateDir;

const PAUSE: Duration = Duration::from_millis(250);
/// Each node that recovers at the same time can cost this one a few.
const MAX_ROUNDS: usize = 4 * cluster::records::MAX_NODES as usize;

pub fn run(dir: &StateDir, options: &RecoverOptions, json: bool) -> Result<()> {
    let RecoverOptions { serve, without, accept_data_loss } = options;
    let (Some(name), Some(secret_file)) = (&serve.cluster.node, &serve.cluster.cluster_secret_file)
    else {
        bail!(InvalidArgument, "give the options that `serve` has on this node, with --etcd");
    };
    let (secret, etcd) = (Secret::read(secret_file)?, Client::new(etcd_config(&serve.cluster)?)?);
    if dir.client().connect().is_ok() {
        return Err(Refusal::Running { name: name.clone() }.into());
    }
    // It keeps the disks locked, so that the copy cannot move on meanwhile.
    let discovery = DiskDiscovery::run(dir, &plan::disks(dir, serve)?, serve)?;
    let (pool, contents) = discovery.known.as_ref().ok_or_else(|| {
        err!(FailedPrecondition, "these disks hold no pool: give the ones that `serve` had")
    })?;
    let consent = Consent { without, accepts_loss: *accept_data_loss };
    let recovery = Recovery::new(name, &secret, consent, (*pool, contents))?;
    await_etcd(&etcd)?;
    let check_peers = || {
        let own = contents.cluster_membership.as_ref();
        own.map_or(Ok(()), |own| check_peers_have_stopped(&recovery, own, &secret))
    };
    let (view, awaited) = take_part(&etcd, &recovery, check_peers).context("cannot recover")?;
    let mark = RecoveryMark::of(dir, *pool);
    (contents.cluster_membership.iter().try_for_each(|own| mark.set(own)))
        .with_context(|| format!("cannot note the recovery in {}", dir.path().display()))?;
    report(&view, awaited, json)
}

/// A running node shows no lease in an etcd that it does not use, as under a mistyped prefix.
fn check_peers_have_stopped(
    recovery: &Recovery,
    own: &ClusterMembership,
    secret: &Secret,
) -> Result<(), Refusal> {
    let identity = &Identity { cluster: own.cluster, node: own.node, secret: secret.clone() };
    let running = thread::scope(|scope| {
        let call = |(node, name, address)| {
            let answers = move || handshake::dial(address, identity, node, &Purpose::Command);
            scope.spawn(move || answers().ok().map(|_| name))
        };
        let calls: Vec<_> = recovery.peers().map(call).collect();
        calls.into_iter().find_map(|call| call.join().ok()?)
    });
    running.map_or(Ok(()), |name: &str| Err(Refusal::Running { name: name.into() }))
}

/// Returns the records as this node leaves them, and what they still wait for.
fn take_part(
    etcd: &Client,
    recovery: &Recovery,
    check_peers: impl FnOnce() -> Result<(), Refusal>,
) -> Result<(View, Option<Awaited>)> {
    let (started, mut check_peers) = (Instant::now(), Some(check_peers));
    for _ in 0..MAX_ROUNDS {
        let view = View::of(etcd.list()?)?;
        let step = recovery.next_step(&view);
        if matches!(step, Ok(Step::Commit(_)) | Err(Refusal::Running { .. })) {
            check_peers.take().map_or(Ok(()), |check| check())?;
        }
        match step {
            // A restored etcd gives the leases in its backup their full time again.
            Err(Refusal::Running { .. }) if started.elapsed() < LEASE_TIMEOUT => {
                thread::sleep(PAUSE)
            }
            Err(refusal) => return Err(refusal.into()),
            Ok(Step::Waiting(awaited)) => return Ok((view, Some(awaited))),
            Ok(Step::Done) => return Ok((view, None)),
            Ok(Step::Commit(transactions)) => {
                for transaction in &transactions {
                    if etcd.commit(transaction)?.is_none() {
                        break;
                    }
                }
            }
        }
    }
    bail!(Unavailable, "other nodes keep changing the cluster's records: try again")
}

fn report(view: &View, awaited: Option<Awaited>, json: bool) -> Result<()> {
    if json {
        let (complete, Awaited { missing, uncovered }) =
            (awaited.is_none(), awaited.unwrap_or_default());
        let answer = json!({ "complete": complete, "missing": missing, "uncovered": uncovered });
        return output::print_data(&format!("{answer:#}"));
    }
    let vdisks = view.vdisks.values().filter(|it| it.vdisk.stage == catalog::Stage::Complete);
    output::print(&match awaited {
        Some(awaited) => format!("This node's part is done. Before any node can start, {awaited}."),
        None => format!(
            "etcd has been rebuilt, with {} and {}. Start the nodes.",
            show_count(view.nodes.len(), "node"),
            show_count(vdisks.count(), "vDisk")
        ),
    })
}
