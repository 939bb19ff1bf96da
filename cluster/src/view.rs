//! All the cluster's records, as of one revision.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use catalog::{RecordsUpdate, Role, Stage, VDisk};
use placement_core::DiskId;
use serde::de::DeserializeOwned;
use store::CanLose;

use crate::kv::{Change, Revision, Update};
use crate::records::{
    AliveRecord, ClusterRecord, FORMAT_VERSION, FamilyId, FamilyRecord, Key, NodeNumber,
    NodeRecord, NodeStage, Owner, Position, ProgressRecord, Readiness, RecoveryRecord, VdiskRecord,
    confirmations_needed, to_json,
};

/// Why etcd's contents cannot be followed. A vDisk that is absent from them loses its slots, so a
/// view that is in doubt stays as it was.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ViewError {
    #[error(
        "the cluster's records are in format version {found}, and this Sidestep reads up to \
         {FORMAT_VERSION}: use a newer one"
    )]
    NewerFormat { found: u64 },
    #[error("etcd's key {key} is not a record that this Sidestep knows: {cause}")]
    Unfamiliar { key: String, cause: String },
    #[error(
        "etcd has lost the cluster's records, or has been put back to older ones: unless it gets \
         them back, stop every node and run `sidestep recover` on each"
    )]
    Replaced,
    #[error(
        "this node has been removed from the cluster: stop it, and wipe its disks to join anew"
    )]
    Removed,
    #[error("a copy of this node's disks has been started in its place")]
    Superseded,
}

#[derive(Debug, Clone, Default)]
pub struct Records {
    pub revision: Revision,
    /// Rises with every change but those to an existing record of a vDisk or of progress, which most are.
    pub shape_version: u64,
    pub cluster: Option<ClusterRecord>,
    pub recovery: Option<RecoveryRecord>,
    pub nodes: BTreeMap<NodeNumber, NodeRecord>,
    pub alive: BTreeMap<NodeNumber, AliveRecord>,
    pub progress: BTreeMap<NodeNumber, ProgressRecord>,
    pub families: BTreeMap<FamilyId, FamilyRecord>,
    pub vdisks: BTreeMap<u64, VdiskRecord>,
}

/// Only updates from etcd change its records.
#[derive(Debug, Clone, Default, derive_more::Deref)]
pub struct View {
    #[deref]
    records: Records,
    revisions: BTreeMap<Key, Revision>,
    /// When a key that is news was last written.
    last_news: Revision,
}

enum Record {
    Cluster(ClusterRecord),
    Recovery(RecoveryRecord),
    Node(NodeRecord),
    Alive(AliveRecord),
    Progress(ProgressRecord),
    Family(FamilyRecord),
    Vdisk(Box<VdiskRecord>),
    Mark,
}

fn unfamiliar(key: Key, cause: impl ToString) -> ViewError {
    ViewError::Unfamiliar { key: key.to_string(), cause: cause.to_string() }
}

fn decode(key: Key, value: &[u8]) -> Result<Record, ViewError> {
    fn parse<T: DeserializeOwned>(key: Key, value: &[u8]) -> Result<T, ViewError> {
        serde_json::from_slice(value).map_err(|error| unfamiliar(key, error))
    }
    Ok(match key {
        Key::Cluster => match parse::<serde_json::Value>(key, value)?["version"].as_u64() {
            Some(found) if found > FORMAT_VERSION.into() => {
                return Err(ViewError::NewerFormat { found });
            }
            _ => Record::Cluster(parse(key, value)?),
        },
        Key::Recovery => Record::Recovery(parse(key, value)?),
        Key::Node(_) => Record::Node(parse(key, value)?),
        Key::Alive(_) => Record::Alive(parse(key, value)?),
        Key::Progress(_) => Record::Progress(parse(key, value)?),
        Key::Family(_) => Record::Family(parse(key, value)?),
        Key::Vdisk(_) => {
            let record: Box<VdiskRecord> = parse(key, value)?;
            // An edit would strip the root of what this release ignores.
            record.vdisk.root.check_version().map_err(|error| unfamiliar(key, error))?;
            Record::Vdisk(record)
        }
        Key::Names | Key::Outdated | Key::Fenced(_) => Record::Mark,
    })
}

impl View {
    pub fn of(update: Update) -> Result<Self, ViewError> {
        let mut view = Self::default();
        view.apply(update).map(|()| view)
    }

    /// After an error nothing has changed, and no later update may be applied unless it is whole.
    pub fn apply(&mut self, update: Update) -> Result<(), ViewError> {
        let mut changes = Vec::new();
        for Change { key, value, revision } in update.changes {
            if let Some(key) = Key::parse(&key) {
                changes.push((key, revision, value));
            }
        }
        // The version comes first, since it explains any other record that cannot be read.
        changes.sort_by_key(|(key, ..)| *key != Key::Cluster);
        let decoded = changes.into_iter().map(|(key, revision, value)| {
            Ok((key, revision, value.map(|value| decode(key, &value)).transpose()?))
        });
        let changes = decoded.collect::<Result<Vec<_>, ViewError>>()?;
        if let Some(known) = &self.cluster {
            let is_same = match changes.iter().rfind(|(key, ..)| *key == Key::Cluster) {
                Some((.., Some(Record::Cluster(new)))) => new.uuid == known.uuid,
                other => other.is_none() && !update.is_whole,
            };
            if !is_same || (update.is_whole && !self.leads_to(update.revision, &changes)) {
                return Err(ViewError::Replaced);
            }
        }
        if update.is_whole {
            self.records = Records { shape_version: self.shape_version + 1, ..Records::default() };
            (self.revisions, self.last_news) = Default::default();
        }
        changes.into_iter().for_each(|(key, revision, record)| self.set(key, revision, record));
        self.records.revision = self.revision.max(update.revision);
        Ok(())
    }

    /// Whether a list of all keys can have come after this view. A restored etcd may have been given a
    /// higher revision, or have reached one since, and then only its keys show their age.
    fn leads_to(&self, revision: Revision, keys: &[(Key, Revision, Option<Record>)]) -> bool {
        let is_new_or_known = |&(key, changed_at, _): &(Key, Revision, _)| {
            changed_at > self.revision || changed_at == self.revision_of(key)
        };
        let has_names = keys.iter().any(|(key, ..)| *key == Key::Names);
        revision >= self.revision
            && keys.iter().all(is_new_or_known)
            && (has_names || self.revision_of(Key::Names) == 0)
    }

    fn set(&mut self, key: Key, revision: Revision, record: Option<Record>) {
        let is_rewrite = match record {
            Some(_) => self.revisions.insert(key, revision).is_some(),
            None => self.revisions.remove(&key).is_none(),
        };
        if key.is_news() && record.is_some() {
            self.last_news = self.last_news.max(revision);
        }
        let all = &mut self.records;
        all.shape_version +=
            u64::from(!(is_rewrite && matches!(key, Key::Vdisk(_) | Key::Progress(_))));
        match (key, record) {
            (_, Some(Record::Cluster(record))) => all.cluster = Some(record),
            (_, Some(Record::Recovery(record))) => all.recovery = Some(record),
            (Key::Recovery, _) => all.recovery = None,
            (Key::Node(node), Some(Record::Node(it))) => _ = all.nodes.insert(node, it),
            (Key::Alive(node), Some(Record::Alive(it))) => _ = all.alive.insert(node, it),
            (Key::Family(id), Some(Record::Family(it))) => _ = all.families.insert(id, it),
            (Key::Vdisk(id), Some(Record::Vdisk(it))) => _ = all.vdisks.insert(id, *it),
            (Key::Progress(node), Some(Record::Progress(it))) => _ = all.progress.insert(node, it),
            (Key::Progress(node), _) => _ = all.progress.remove(&node),
            (Key::Node(node), _) => _ = all.nodes.remove(&node),
            (Key::Alive(node), _) => _ = all.alive.remove(&node),
            (Key::Family(id), _) => _ = all.families.remove(&id),
            (Key::Vdisk(id), _) => _ = all.vdisks.remove(&id),
            (Key::Cluster | Key::Names | Key::Outdated | Key::Fenced(_), _) => {}
        }
    }

    /// Of the key's last change, or 0 if it is absent.
    pub fn revision_of(&self, key: Key) -> Revision {
        self.revisions.get(&key).copied().unwrap_or(0)
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        self.revisions.keys().copied()
    }

    /// `None` if the key is absent.
    pub(crate) fn value_of(&self, key: Key) -> Option<Vec<u8>> {
        self.revisions.get(&key)?;
        Some(match key {
            Key::Cluster => to_json(&self.cluster),
            Key::Recovery => to_json(&self.recovery),
            Key::Node(node) => to_json(&self.nodes[&node]),
            Key::Progress(node) => to_json(&self.progress[&node]),
            Key::Alive(node) => to_json(&self.alive[&node]),
            Key::Family(id) => to_json(&self.families[&id]),
            Key::Vdisk(id) => to_json(&self.vdisks[&id]),
            Key::Names | Key::Outdated | Key::Fenced(_) => to_json(&()),
        })
    }

    /// Whether these are all of a cluster's records, and not known to be old ones.
    fn is_sound(&self) -> bool {
        self.cluster.is_some() && !self.is_outdated()
    }

    /// Whether these are not the records that the node's running process was admitted to.
    pub(crate) fn is_replaced_for(&self, node: NodeNumber) -> bool {
        !self.is_sound() || self.progress_of(node).recovered_edits.is_some()
    }

    /// For a node's disks. `None` if these records must not replace the ones there.
    pub fn copy(&self) -> Option<RecordsUpdate> {
        self.is_sound().then(|| RecordsUpdate { is_whole: true, ..self.copy_of(self.keys()) })
    }

    pub(crate) fn copy_of(&self, keys: impl Iterator<Item = Key>) -> RecordsUpdate {
        let text = |key| Some(String::from_utf8(self.value_of(key)?).expect("JSON is UTF-8"));
        let values = keys.filter(|key| key.is_copied()).map(|key| (key.to_string(), text(key)));
        RecordsUpdate { revision: self.revision, is_whole: false, values: values.collect() }
    }

    /// How many transactions have carried edits, of any node.
    pub fn all_edits(&self) -> u64 {
        self.progress.values().map(|progress| progress.edits).sum()
    }

    /// How far a copy of this view has got.
    pub(crate) fn position(&self) -> Position {
        Position { edits: self.all_edits(), revision: self.revision }
    }

    /// What a copy must have reached to lack nothing that counts. A list of the keys does not show
    /// when one was deleted, but that comes with an edit.
    pub(crate) fn last_change(&self) -> Position {
        Position { revision: self.last_news, ..self.position() }
    }

    /// Of any vDisk, and at least two.
    pub(crate) fn most_replicas(&self) -> usize {
        self.vdisks.values().map(|it| it.vdisk.replicas).fold(2, usize::max)
    }

    pub fn progress_of(&self, node: NodeNumber) -> ProgressRecord {
        self.progress.get(&node).copied().unwrap_or_default()
    }

    /// Whether some node has found that these records are older than its disks.
    pub fn is_outdated(&self) -> bool {
        self.revisions.contains_key(&Key::Outdated)
    }

    pub fn node_named(&self, name: &str) -> Option<NodeNumber> {
        self.nodes.iter().find(|(_, node)| node.name == name).map(|(&number, _)| number)
    }

    /// A node whose last start was of a release that knows no protection, rename or preferred node.
    pub fn node_of_older_release(&self) -> Option<&NodeRecord> {
        let is_older = |node| self.progress_of(node).readiness == Readiness::Untold;
        self.nodes.iter().find(|(node, _)| is_older(**node)).map(|(_, record)| record)
    }

    pub fn vdisk_named(&self, name: &str) -> Option<&VdiskRecord> {
        self.vdisks.values().find(|it| it.vdisk.name == name && it.vdisk.stage != Stage::Deleted)
    }

    /// Whether the process that was made owner still holds its lease.
    pub fn is_running(&self, owner: Owner) -> bool {
        self.alive.get(&owner.node).is_some_and(|alive| alive.run == owner.run)
    }

    /// A removed node can still hold a lease.
    pub(crate) fn is_alive(&self, node: NodeNumber) -> bool {
        self.alive.contains_key(&node) && self.nodes.contains_key(&node)
    }

    pub(crate) fn takes_vdisks(&self, node: NodeNumber) -> bool {
        self.is_alive(node) && self.nodes[&node].stage == NodeStage::Active
    }

    /// The nodes that run, and are not drained.
    pub fn takers(&self) -> impl Iterator<Item = NodeNumber> {
        self.alive.keys().copied().filter(|&node| self.takes_vdisks(node))
    }

    /// The nodes that confirm a node's reads.
    pub(crate) fn witnesses_of(&self, node: NodeNumber) -> Option<&Vec<NodeNumber>> {
        self.nodes.get(&node)?.witnesses.last()
    }

    pub fn addresses(&self) -> BTreeMap<NodeNumber, SocketAddr> {
        self.nodes.iter().map(|(&node, record)| (node, record.address)).collect()
    }

    pub fn owner_of(&self, vdisk: u64) -> Option<NodeNumber> {
        Some(self.families.get(&self.vdisks.get(&vdisk)?.family)?.owner?.node)
    }

    /// The vDisks whose newest data may be on this node alone.
    pub fn solo_on(&self, node: NodeNumber) -> impl Iterator<Item = &VdiskRecord> {
        self.vdisks.values().filter(move |record| record.fallback_for(node).is_some())
    }

    /// A bound on what the vDisks' owners say may fail. `dependable` gives what a node has just
    /// answered to [`LocalNode::dependable_disks`](crate::LocalNode::dependable_disks).
    pub fn can_lose(&self, dependable: impl Fn(NodeNumber) -> Option<Vec<DiskId>>) -> CanLose {
        let is_alive = |node: &NodeNumber| self.alive.contains_key(node);
        let running = self.nodes.keys().copied().filter(is_alive);
        // Until all agree, some owner may be counting replicas that have just been lost.
        let mut answers = running.clone().map(dependable);
        let Some(first) = answers.next().flatten() else { return CanLose::default() };
        let mut stopped = self.nodes.iter().filter(|(node, _)| !is_alive(node));
        if answers.any(|other| other.as_ref() != Some(&first))
            || stopped.any(|(_, node)| node.disks.iter().any(|disk| first.contains(&disk.id)))
        {
            return CanLose::default();
        }
        // One whose disks may be an old copy cannot say which interim roots it had.
        let may_have_forgotten = |node: &NodeRecord| {
            let doubtful = node.disks.iter().filter(|disk| !first.contains(&disk.id));
            let mut dependable = node.disks.iter().filter(|disk| first.contains(&disk.id));
            doubtful.count() > 0 && dependable.all(|disk| disk.role == Role::Filling)
        };
        let is_down = |node: &NodeNumber| {
            !is_alive(node) || self.nodes.get(node).is_none_or(may_have_forgotten)
        };
        // Taking over from a lost primary takes all but a minority of its witnesses.
        let outvoted_after = |witnesses: &Vec<NodeNumber>| {
            let down = witnesses.iter().filter(|it| is_down(it));
            confirmations_needed(witnesses.len()).saturating_sub(down.count())
        };
        let primaries = self.families.values().filter_map(|it| self.nodes.get(&it.primary?));
        let spare = primaries.flat_map(|primary| {
            // One that may have forgotten counts as lost already.
            let lost = usize::from(may_have_forgotten(primary));
            let sets = primary.witnesses.iter();
            sets.map(outvoted_after).map(move |spare| spare.saturating_sub(lost))
        });
        CanLose { disks: usize::MAX, nodes: spare.fold(running.count() - 1, usize::min) }
    }

    /// How many sources a vDisk stands on.
    pub fn depth_of(&self, vdisk: &VDisk) -> usize {
        let source = |clone: &&VDisk| Some(&self.vdisks.get(&clone.source?.vdisk)?.vdisk);
        std::iter::successors(Some(vdisk), source).count() - 1
    }

    /// Sources before their clones.
    pub(crate) fn members_of(&self, family: FamilyId) -> Vec<&VDisk> {
        let records = self.vdisks.values().filter(|record| record.family == family);
        let mut members: Vec<_> = records.map(|record| &record.vdisk).collect();
        members.sort_by_cached_key(|vdisk| self.depth_of(vdisk));
        members
    }
}
