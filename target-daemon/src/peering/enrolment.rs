//! From the options of `serve` to a place in the cluster, before any disk is written.

use std::fs::File;
use std::net::TcpListener;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use api::bail;
use catalog::{ClusterMembership, Contents};
use cluster::View;
use cluster::etcd::{Client, Config, Credentials};
use cluster::handshake::{Identity, Secret};
use cluster::kv::Transaction;
use cluster::membership::{self, Admission, Applicant, Refusal, mark_outdated};
use tracing::warn;
use uuid::Uuid;

use super::{Auction, Connector, predecessor};
use crate::cli::ClusterOptions;
use crate::recovery_mark::RecoveryMark;
use crate::state_dir::StateDir;
use crate::system::random_uuid;

/// etcd may be starting at the same moment.
const ETCD_TIMEOUT: Duration = Duration::from_secs(5);
/// Outlasts a dead process's lease, also one that etcd has just renewed by starting.
pub const LEASE_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(250);
/// Each lost race means that another node got its change in.
const MAX_RACES: usize = 200;

pub struct Enrolment {
    pub etcd: Client,
    pub listener: TcpListener,
    pub auction: Auction,
    pub connector: Arc<Connector>,
    pub admission: Admission,
    pub cluster_membership: ClusterMembership,
    pub run: u64,
    pub rebuild_after: Duration,
    pub rebalance_after: Option<Duration>,
}

impl Enrolment {
    /// `contents` is what the pool's disks hold, if it exists. Otherwise `first_tier` is the name and
    /// class of the tier that it will be founded on.
    pub fn new(
        dir: &StateDir,
        options: &ClusterOptions,
        pool: Uuid,
        contents: Option<&Contents>,
        first_tier: Option<(&str, u8)>,
        name_prefix: Option<&str>,
    ) -> Result<Option<Self>> {
        let cluster_membership = contents.and_then(|contents| contents.cluster_membership.as_ref());
        let (Some(name), Some(peer), Some(secret_file)) =
            (&options.node, options.peer, &options.cluster_secret_file)
        else {
            let Some(ClusterMembership { name, .. }) = cluster_membership else { return Ok(None) };
            bail!(
                InvalidArgument,
                "these disks are node {name} of a cluster, whose etcd knows their vDisks: give --etcd, \
                 --node, --peer and --cluster-secret-file"
            );
        };
        let mut vdisks = contents.into_iter().flat_map(|contents| &contents.vdisks);
        if let Some(vdisk) = vdisks.find(|vdisk| vdisk.root.journal().is_some()) {
            bail!(
                FailedPrecondition,
                "the latest writes of vDisk {} are in a shared journal, which no other node could read: \
                 serve the pool once without --etcd, and stop it cleanly, before it joins",
                vdisk.name
            );
        }
        let (secret, etcd) = (Secret::read(secret_file)?, Client::new(etcd_config(options)?)?);
        let listener = TcpListener::bind(peer)
            .with_context(|| format!("cannot serve peers on {peer} (see --peer)"))?;
        let auction = Auction::bind(listener.local_addr()?, options.bid_multicast)?;
        let members = contents.into_iter().flat_map(|contents| &contents.members);
        let applicant = Applicant {
            name,
            rack: options.rack.as_deref().unwrap_or_default(),
            address: listener.local_addr()?,
            secret: &secret,
            pool,
            cluster_membership,
            run: rand::random_range(1..=u64::MAX),
            site: predecessor::site()?,
            ended_run: None,
            name_prefix,
            vdisks: contents.map_or(&[], |contents| &contents.vdisks),
            next_disk_id: contents.map_or(1, |contents| contents.next_disk_id),
            tiers: members.map(|it| (&*it.tier, it.tier_class())).chain(first_tier).collect(),
        };
        let mark = RecoveryMark::of(dir, pool);
        let admission = apply(&etcd, &applicant, &mark).context("cannot join the cluster")?;
        let run = applicant.run;
        let Admission { cluster, node, .. } = admission;
        let new_member = || ClusterMembership::new(cluster, node, name.clone());
        Ok(Some(Self {
            etcd,
            listener,
            auction,
            connector: Connector::new(Identity { cluster, node, secret }).into(),
            admission,
            cluster_membership: cluster_membership.cloned().unwrap_or_else(new_member),
            run,
            rebuild_after: options.rebuild_after,
            rebalance_after: options.rebalance_after.into(),
        }))
    }
}

fn apply(etcd: &Client, applicant: &Applicant, mark: &RecoveryMark) -> Result<Admission> {
    await_etcd(etcd)?;
    let (started, is_member) = (Instant::now(), applicant.cluster_membership.is_some());
    let admit = |view: &View| {
        applicant.cluster_membership.into_iter().try_for_each(|own| mark.check(own, view))?;
        let ended_run = predecessor::ended_run(view, applicant)?;
        let may_wait = started.elapsed() < LEASE_TIMEOUT;
        let applicant = Applicant { ended_run, ..applicant.clone() };
        match membership::admit(view, &applicant, random_uuid()) {
            Err(Refusal::StillRunning { .. }) if may_wait => Ok(None),
            Err(Refusal::AddressTaken { .. }) if may_wait && is_member => Ok(None),
            Err(Refusal::OutdatedEtcd) if !view.is_outdated() => {
                etcd.commit(&mark_outdated()).context(Refusal::OutdatedEtcd)?;
                Err(Refusal::OutdatedEtcd.into())
            }
            admitted => Ok(Some(admitted?)),
        }
    };
    loop {
        match commit_draft(etcd, admit)? {
            Some(admission) => return Ok(admission),
            None => thread::sleep(PAUSE),
        }
    }
}

pub fn etcd_config(options: &ClusterOptions) -> Result<Config> {
    let read = |path| anyhow::Ok(vdisk::Secret::read(File::open(path)?)?.expose().to_owned());
    let password = options.etcd_password_file.as_ref().map(read).transpose();
    let password = password.context("cannot read etcd's password from its file")?;
    let login = options.etcd_user.clone().zip(password);
    Ok(Config {
        endpoints: options.etcd.clone(),
        prefix: options.etcd_prefix.clone(),
        ca_file: options.etcd_ca_file.clone(),
        cert_file: options.etcd_cert_file.clone(),
        key_file: options.etcd_key_file.clone(),
        credentials: login.map(|(user, password)| Credentials { user, password }),
    })
}

pub fn await_etcd(etcd: &Client) -> Result<()> {
    let (started, mut has_warned) = (Instant::now(), false);
    loop {
        match etcd.list() {
            Err(error) if error.is_transient() && started.elapsed() < ETCD_TIMEOUT => {
                if !std::mem::replace(&mut has_warned, true) {
                    warn!("waiting for etcd: {error}");
                }
                thread::sleep(PAUSE);
            }
            listed => return Ok(listed.map(drop)?),
        }
    }
}

/// Commits what `draft` makes of etcd's present records, drafting again while others get in first.
pub fn commit_draft<T>(
    etcd: &Client,
    draft: impl Fn(&View) -> Result<Option<(Transaction, T)>>,
) -> Result<Option<T>> {
    for _ in 0..MAX_RACES {
        let Some((transaction, result)) = draft(&View::of(etcd.list()?)?)? else { return Ok(None) };
        if etcd.commit(&transaction)?.is_some() {
            return Ok(Some(result));
        }
    }
    bail!(Unavailable, "other nodes keep changing the cluster's records: try again")
}
