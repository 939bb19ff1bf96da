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
use cluster::kv::{Transaction, Update};
use cluster::membership::{Admission, Applicant, Refusal, mark_outdated};
use tracing::warn;
use uuid::Uuid;

use super::{BidSockets, Connector, predecessor};
use crate::cli::ClusterOptions;
use crate::system::random_uuid;

/// etcd may be starting at the same moment.
const ETCD_TIMEOUT: Duration = Duration::from_secs(5);
/// Outlasts a dead process's lease, also one that etcd has just renewed by starting.
const LEASE_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(250);
/// Each lost race means that another node got its change in.
const MAX_RACES: usize = 200;

pub struct Enrolment {
    pub etcd: Client,
    pub listener: TcpListener,
    pub bid_sockets: BidSockets,
    pub connector: Arc<Connector>,
    pub admission: Admission,
    pub cluster_membership: ClusterMembership,
    pub run: u64,
    pub rebuild_after: Duration,
}

impl Enrolment {
    /// `contents` is what the pool's disks hold, if it exists. Otherwise `first_tier` is the name and
    /// class of the tier that it will be founded on.
    pub fn new(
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
        let (secret, etcd) = (Secret::read(secret_file)?, Client::new(etcd_config(options)?)?);
        let listener = TcpListener::bind(peer)
            .with_context(|| format!("cannot serve peers on {peer} (see --peer)"))?;
        let bid_sockets = BidSockets::bind(listener.local_addr()?, options.bid_multicast)?;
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
        first_list(&etcd).context("cannot join the cluster")?;
        let (admission, run) =
            (apply(&etcd, &applicant).context("cannot join the cluster")?, applicant.run);
        let Admission { cluster, node, .. } = admission;
        Ok(Some(Self {
            etcd,
            listener,
            bid_sockets,
            connector: Connector::new(Identity { cluster, node, secret }),
            admission,
            cluster_membership: cluster_membership
                .cloned()
                .unwrap_or_else(|| ClusterMembership::new(cluster, node, name.clone())),
            run,
            rebuild_after: options.rebuild_after,
        }))
    }
}

fn apply(etcd: &Client, applicant: &Applicant) -> Result<Admission> {
    let started = Instant::now();
    let admit = |view: &View| {
        let ended_run = predecessor::ended_run(view, applicant)?;
        let may_wait = started.elapsed() < LEASE_TIMEOUT;
        match view.admit(&Applicant { ended_run, ..applicant.clone() }, random_uuid()) {
            Err(Refusal::StillRunning { .. }) if may_wait => Ok(None),
            Err(Refusal::AddressTaken { .. })
                if may_wait && applicant.cluster_membership.is_some() =>
            {
                Ok(None)
            }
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
    let read_password = |path| {
        let file = File::open(path).map_err(anyhow::Error::from);
        let password = file.and_then(|file| Ok(vdisk::Secret::read(file)?));
        password
            .map(|it| it.expose().to_owned())
            .context("cannot read etcd's password from its file")
    };
    let password = options.etcd_password_file.as_ref().map(read_password).transpose()?;
    Ok(Config {
        endpoints: options.etcd.clone(),
        prefix: options.etcd_prefix.clone(),
        ca_file: options.etcd_ca_file.clone(),
        cert_file: options.etcd_cert_file.clone(),
        key_file: options.etcd_key_file.clone(),
        credentials: options
            .etcd_user
            .clone()
            .zip(password)
            .map(|(user, password)| Credentials { user, password }),
    })
}

fn first_list(etcd: &Client) -> Result<Update> {
    let (started, mut has_warned) = (Instant::now(), false);
    loop {
        match etcd.list() {
            Err(error) if error.is_transient() && started.elapsed() < ETCD_TIMEOUT => {
                if !std::mem::replace(&mut has_warned, true) {
                    warn!("waiting for etcd: {error}");
                }
                thread::sleep(PAUSE);
            }
            listed => return Ok(listed?),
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
