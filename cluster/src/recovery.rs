//! Rebuilds etcd from the copies of its records on the nodes' disks.
//!
//! Each copy is all the records as of one revision, and a node acts only on what several have. So
//! nothing is merged: the newest copy is the answer, once every node has shown that it has none newer.
//! Until then `recovery` stands in for `cluster`, and guards each transaction.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::SocketAddr;

use catalog::{ClusterMembership, Contents};
use uuid::Uuid;

use crate::draft::Draft;
use crate::handshake::Secret;
use crate::kv::{Change, Transaction, Update};
use crate::membership::{self, check_current, proof};
use crate::records::{
    ClusterRecord, FamilyRecord, Key, NodeNumber, NodeRecord, Position, ProgressRecord, Readiness,
    RecoveryRecord, Report, to_json,
};
use crate::{View, ViewError};

/// What a recovery adds to each epoch and each count of edits, so that they outrank whatever the
/// old etcd had beyond the copy.
const LEAP: u64 = 1 << 32;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// As at a start.
    #[error(transparent)]
    Start(#[from] membership::Refusal),
    #[error("the copy of the cluster's records on these disks cannot be used: {0}")]
    Unreadable(#[from] ViewError),
    #[error(
        "these disks are in no cluster, so they need no recovery. If their first start in one was cut \
         off, run `sidestep recover` on its other nodes before any start, and then here again"
    )]
    NoCluster,
    #[error(
        "etcd has the records of cluster {found}, and these disks belong to cluster {own}: check \
         its address and prefix"
    )]
    OtherCluster { found: Uuid, own: Uuid },
    #[error(
        "these disks have no copy of the cluster's records: Sidestep 0.1.0 kept none. Run \
         `sidestep recover` on the other nodes first, and if none has a copy, only the etcd that \
         they last ran with can start them"
    )]
    NoCopy,
    #[error(
        "etcd has all the records that these disks know of, so nothing was changed. If another node \
         refuses this etcd, run `sidestep recover` there first, and then here again"
    )]
    NotNeeded,
    #[error(
        "etcd has newer records than the copy on these disks, so nothing was changed: run \
         `sidestep recover` first on a node that ran later, and then here again"
    )]
    OlderThanEtcd,
    #[error("node {name} is running: stop every node before `sidestep recover`")]
    Running { name: String },
    #[error("the cluster has no other node named {name}: see --without")]
    NoSuchNode { name: String },
}

/// What keeps a recovery from ending.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Awaited {
    /// The nodes that have yet to show their copy.
    pub missing: Vec<String>,
    /// Those that may have acted on changes that no copy has.
    pub uncovered: Vec<String>,
}

impl fmt::Display for Awaited {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.missing[..], &self.uncovered[..]) {
            ([], []) => write!(f, "run `sidestep recover` once more, on any node"),
            ([], uncovered) => write!(
                f,
                "no copy of the records is sure to have the last changes of {}, whose catalog was \
                 full or who ran 0.1.0. To go on without those, run `sidestep recover \
                 --accept-data-loss`",
                uncovered.join(", ")
            ),
            (missing, _) => write!(
                f,
                "run `sidestep recover` on {}. If one is gone for good, run it on another with \
                 `--without NAME --accept-data-loss`",
                missing.join(", ")
            ),
        }
    }
}

/// What the operator is prepared to lose.
#[derive(Debug, Clone, Copy, Default)]
pub struct Consent<'a> {
    /// The nodes that are not waited for.
    pub without: &'a [String],
    pub accepts_loss: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Commit these in order until one fails, and then ask again with a new view.
    Commit(Vec<Transaction>),
    /// This node's part is done.
    Waiting(Awaited),
    /// The nodes may start.
    Done,
}

/// One stopped node's part in a recovery.
pub struct Recovery<'a> {
    name: &'a str,
    secret: &'a Secret,
    consent: Consent<'a>,
    pool: Uuid,
    membership: Option<&'a ClusterMembership>,
    copy: Option<View>,
    report: Report,
}

/// More edits than the etcd that these disks know will ever have, and fewer than one rebuilt since.
pub fn edits_of_a_later_etcd(own: &ClusterMembership) -> u64 {
    own.all_edits() + LEAP / 2
}

/// `None` unless a recovery is under way.
pub fn awaited(view: &View) -> Option<Awaited> {
    Some(awaited_without(view, view.recovery.as_ref()?, &[]))
}

fn awaited_without(view: &View, recovery: &RecoveryRecord, without: &[String]) -> Awaited {
    let mut missing = BTreeSet::from_iter(recovery.writer.clone());
    let mut uncovered = Vec::new();
    for (&node, NodeRecord { name, pool, .. }) in &view.nodes {
        let report = recovery.reports.get(pool).filter(|it| it.position <= Some(recovery.position));
        match report {
            _ if view.progress_of(node).is_given_up || without.contains(name) => {}
            None => _ = missing.insert(name.clone()),
            Some(report) if !is_covered(report, view.progress_of(node), recovery.position) => {
                uncovered.push(name.clone())
            }
            Some(_) => {}
        }
    }
    Awaited { missing: missing.into_iter().collect(), uncovered }
}

/// Whether the rebuilt records have all that the node can have acted on.
fn is_covered(report: &Report, progress: ProgressRecord, position: Position) -> bool {
    let was_left_out = |edits| (edits + 1..edits + LEAP).contains(&report.all_edits);
    progress.readiness != Readiness::Untold
        && report.own_edits + LEAP <= progress.edits
        && report.all_edits <= position.edits
        && !progress.recovered_edits.is_some_and(was_left_out)
}

fn copy_on(contents: &Contents) -> Result<Option<View>, ViewError> {
    let revision = contents.records_revision;
    let changes = contents.records.iter().map(|(key, value)| Change {
        key: key.clone(),
        value: Some(value.clone().into()),
        revision,
    });
    let copy = View::of(Update { is_whole: true, changes: changes.collect(), revision })?;
    let own = contents.cluster_membership.as_ref().map(|it| it.cluster);
    Ok(Some(copy).filter(|it| own.is_some() && it.cluster.as_ref().map(|it| it.uuid) == own))
}

/// The records as after a power cut of every node, but for `cluster`.
fn rebuilt_from(copy: &View) -> BTreeMap<Key, Vec<u8>> {
    let all_edits = copy.all_edits();
    let value = |key| match key {
        Key::Cluster => None,
        Key::Family(id) => {
            let old = copy.families[&id];
            Some(to_json(&FamilyRecord { epoch: old.epoch + LEAP, ..old }))
        }
        Key::Progress(node) => {
            let old = copy.progress[&node];
            let recovered_edits = old.recovered_edits.or(Some(all_edits));
            Some(to_json(&ProgressRecord { edits: old.edits + LEAP, recovered_edits, ..old }))
        }
        _ => copy.value_of(key),
    };
    copy.keys().filter_map(|key| Some((key, value(key)?))).collect()
}

fn commit(draft: Draft) -> Step {
    Step::Commit(draft.finish().into_iter().collect())
}

impl<'a> Recovery<'a> {
    /// `contents` is the newest catalog on the disks of `pool`, which no process may be using.
    pub fn new(
        name: &'a str,
        secret: &'a Secret,
        consent: Consent<'a>,
        (pool, contents): (Uuid, &'a Contents),
    ) -> Result<Self, Refusal> {
        let (membership, copy) = (contents.cluster_membership.as_ref(), copy_on(contents)?);
        if let Some(own) = membership.filter(|it| it.name != name) {
            return Err(membership::Refusal::OtherName { name: own.name.clone() }.into());
        }
        // Before it joins, a pool's ids and ranks are its own.
        let disks = contents.members.iter().filter(|_| membership.is_some());
        let report = Report {
            position: copy.as_ref().map(View::position),
            own_edits: membership.map_or(0, ClusterMembership::own_edits),
            all_edits: membership.map_or(0, ClusterMembership::all_edits),
            next_disk_id: disks.clone().map(|it| it.id.0 + 1).max().unwrap_or(0),
            tiers: disks.map(|it| (it.tier.clone(), it.tier_rank)).collect(),
        };
        Ok(Self { name, secret, consent, pool, membership, copy, report })
    }

    /// The nodes that this one last knew. None may be running, though it may have another etcd.
    pub fn peers(&self) -> impl Iterator<Item = (NodeNumber, &str, SocketAddr)> {
        let nodes = self.copy.iter().flat_map(|copy| &copy.nodes);
        nodes.map(|(&node, record)| (node, &*record.name, record.address))
    }

    pub fn next_step(&self, view: &View) -> Result<Step, Refusal> {
        self.check_cluster(view)?;
        if view.cluster.is_some() && !self.finds_fault_with(view)? {
            return Ok(Step::Done);
        }
        if let Some(&node) = view.alive.keys().next() {
            let known = self.peers().find(|it| it.0 == node).map(|it| it.1.to_owned());
            return Err(Refusal::Running { name: known.unwrap_or_else(|| node.to_string()) });
        }
        let Some(recovery) = &view.recovery else {
            return self.begin_writing(view, BTreeMap::new());
        };
        let (own, staged) = (self.report.position, Some(recovery.position));
        let is_abandoned = recovery.writer.iter().any(|it| self.consent.without.contains(it));
        if own > staged || (is_abandoned && own != staged) {
            return self.begin_writing(view, recovery.reports.clone());
        }
        let mut next = recovery.clone();
        if let Some(copy) = self.copy.as_ref().filter(|_| own == staged && next.writer.is_some()) {
            let writes = Self::write(view, copy);
            if !writes.is_empty() {
                return Ok(Step::Commit(writes));
            }
            next.writer = None;
        }
        next.reports.insert(self.pool, self.report.clone());
        if next != *recovery {
            let mut draft = Draft::new(view);
            draft.put(Key::Recovery, &next);
            return Ok(commit(draft));
        }
        self.finish(view, recovery)
    }

    fn check_cluster(&self, view: &View) -> Result<(), Refusal> {
        let found = view.cluster.as_ref().or(view.recovery.as_ref().map(|it| &it.cluster));
        // A pool whose first start was cut off is known to etcd, and does not know that itself.
        let is_awaited =
            view.recovery.is_some() && view.nodes.values().any(|node| node.pool == self.pool);
        match (self.membership, found) {
            (None, _) if !is_awaited => return Err(Refusal::NoCluster),
            (Some(own), Some(found)) if own.cluster != found.uuid => {
                return Err(Refusal::OtherCluster { found: found.uuid, own: own.cluster });
            }
            _ => {}
        }
        let known = found.or(self.copy.as_ref().and_then(|copy| copy.cluster.as_ref()));
        match known.is_none_or(|it| it.secret_proof == proof(self.secret, it.uuid)) {
            true => Ok(()),
            false => Err(membership::Refusal::WrongSecret.into()),
        }
    }

    /// Whether this node's copy is to replace the records of its cluster that etcd has. False if a
    /// recovery has just done that.
    fn finds_fault_with(&self, view: &View) -> Result<bool, Refusal> {
        let own = view.nodes.iter().find(|(_, node)| node.pool == self.pool);
        let is_current = check_current(view, self.membership).is_ok();
        let edits = self.report.position.map(|it| it.edits);
        let recovered = view.progress.values().map(|it| it.recovered_edits);
        let is_unused = recovered.clone().min().flatten().is_some();
        // A removal is in the records, and comes after any copy that the node has made.
        let was_removed =
            self.membership.is_some_and(|it| view.revision_of(Key::Fenced(it.node)) > 0)
                && self.report.position <= Some(view.position());
        match own.map(|(&node, _)| view.progress_of(node).recovered_edits) {
            Some(Some(_)) if is_current => Ok(false),
            // The others did not wait for this node, or knew nothing of it. They can do it again.
            _ if is_unused && edits >= recovered.max().flatten() => Ok(true),
            // It joined after the backup, and no edit has been made since.
            None if !was_removed && edits >= Some(view.all_edits()) => Ok(true),
            None if is_current => {
                Err(membership::Refusal::Removed { name: self.name.into() }.into())
            }
            _ if is_current => Err(Refusal::NotNeeded),
            _ if edits >= Some(view.all_edits()) => Ok(true),
            Some(Some(_)) if !view.is_outdated() => {
                Err(membership::Refusal::LeftOut { name: self.name.into() }.into())
            }
            _ => Err(edits.map_or(Refusal::NoCopy, |_| Refusal::OlderThanEtcd)),
        }
    }

    fn begin_writing(&self, view: &View, reports: BTreeMap<Uuid, Report>) -> Result<Step, Refusal> {
        let copy = self.copy.as_ref().ok_or(Refusal::NoCopy)?;
        let cluster = copy.cluster.clone().expect("it is a copy of this cluster's");
        let (position, writer) = (copy.position(), Some(self.name.into()));
        let mut draft = Draft::new(view);
        draft.delete(Key::Cluster);
        draft.put(Key::Recovery, &RecoveryRecord { cluster, position, writer, reports });
        Ok(commit(draft))
    }

    /// What makes etcd's keys those of the copy.
    fn write(view: &View, copy: &View) -> Vec<Transaction> {
        let mut wanted = rebuilt_from(copy);
        let mut keys: BTreeSet<_> = view.keys().chain(copy.keys()).collect();
        keys.remove(&Key::Recovery);
        let (mut transactions, mut draft) = (Vec::new(), Draft::new(view));
        for key in keys {
            match wanted.remove(&key) {
                value if value == view.value_of(key) => continue,
                Some(value) => draft.put_json(key, value),
                None => draft.delete(key),
            };
            if draft.guard(Key::Recovery).is_full() {
                transactions.extend(std::mem::replace(&mut draft, Draft::new(view)).finish());
            }
        }
        transactions.extend(draft.finish());
        transactions
    }

    fn finish(&self, view: &View, recovery: &RecoveryRecord) -> Result<Step, Refusal> {
        let Consent { without, accepts_loss } = self.consent;
        let is_other = |name: &&String| *name != self.name && view.node_named(name).is_some();
        if let Some(name) = without.iter().find(|it| recovery.writer.is_none() && !is_other(it)) {
            return Err(Refusal::NoSuchNode { name: name.clone() });
        }
        let awaited = awaited_without(view, recovery, without);
        if !awaited.missing.is_empty() || !(awaited.uncovered.is_empty() || accepts_loss) {
            return Ok(Step::Waiting(awaited));
        }
        let mut draft = Draft::new(view);
        // Each node that has taken part must be let in, also one whose loss is accepted.
        for (&node, record) in view.nodes.iter().filter(|(_, it)| !without.contains(&it.name)) {
            let Some(report) = recovery.reports.get(&record.pool) else { continue };
            let old = view.progress_of(node);
            let recovered_edits = old.recovered_edits.max(Some(report.all_edits));
            if recovered_edits != old.recovered_edits && !draft.is_full() {
                draft.put(Key::Progress(node), &ProgressRecord { recovered_edits, ..old });
            }
        }
        if !draft.guard(Key::Recovery).is_full() {
            let cluster = with_disks_of(recovery, without.len());
            draft.put(Key::Cluster, &cluster).delete(Key::Recovery);
        }
        Ok(commit(draft))
    }
}

/// Each of the `absent` nodes may have been adding a disk too.
fn with_disks_of(recovery: &RecoveryRecord, absent: usize) -> ClusterRecord {
    let mut cluster = recovery.cluster.clone();
    for report in recovery.reports.values() {
        cluster.next_disk_id = cluster.next_disk_id.max(report.next_disk_id);
        for (tier, &rank) in &report.tiers {
            cluster.tiers.entry(tier.clone()).or_insert(rank);
        }
    }
    cluster.next_disk_id += absent as u32;
    cluster
}
