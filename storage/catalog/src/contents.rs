//! What the catalog records. These types are the stored JSON.

use std::collections::BTreeMap;
use std::ops::Not;

use placement_core::{DiskId, Tier};
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};
use store::{Currency, Generation, JournalId, Root};
use uuid::Uuid;

use super::vdisks::is_default;
use super::{ClusterMembership, Condition, Records, Snapshot, Source, Stage, Ticket, VDisk};

const MAX_FORMER_PATHS: usize = 64;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Contents {
    pub members: Vec<Member>,
    /// The member that is gaining or losing its vote. Quorums are counted both with it and without it.
    pub(super) changing: Option<DiskId>,
    #[serde(default)]
    pub(super) currency: Currency,
    /// The last edit that set a lag.
    #[serde(skip)]
    pub(super) lag_edited: Ticket,
    pub next_disk_id: u32,
    pub default_replicas: usize,
    /// Comes before each vDisk's name in its NQN and IQN.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name_prefix: String,
    pub vdisks: Vec<VDisk>,
    /// The root of each journal that a shard's vDisks share.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub journals: BTreeMap<JournalId, Root>,
    /// Counts deleted ones too.
    pub vdisks_made: u64,
    /// When the last scrub ended or, before the first, when the pool was made.
    pub last_scrub_unix_seconds: u64,
    #[serde(default, skip_serializing_if = "Option::is_none", rename = "tie")]
    pub cluster_membership: Option<ClusterMembership>,
    /// A copy of the cluster's records, and the revision of etcd that it is of.
    #[serde(skip)]
    pub records: Records,
    #[serde(default, skip_serializing_if = "is_default")]
    pub records_revision: u64,
    /// Whether the first start has yet to bring in all its disks.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub is_founding: bool,
    /// Where members were before they left or were renamed, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_paths: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub forks: Vec<Fork>,
    /// A fork must reach every voter, or one could still vote in the line that it has left.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(super) is_forking: bool,
    /// The tiers of the cluster's other nodes.
    #[serde(skip)]
    pub(super) foreign_tiers: BTreeMap<Tier, String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Never reused within a pool.
    pub id: DiskId,
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub tier: String,
    /// The same for all members of a tier, and lower for a faster one.
    pub tier_rank: Tier,
    pub node: String,
    pub rack: String,
    /// Where the disk was last seen. Only its label says whether it is still there.
    pub path: String,
    pub role: Role,
    #[serde(default, skip_serializing_if = "Condition::votes")]
    pub condition: Condition,
    /// Whether the options of `serve` named it when it was last seen.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub is_named: bool,
    /// The slots that the catalog has beside slot 0. Every member has equally many.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub annex: Vec<u32>,
}

impl Member {
    /// Tiers rank by the class of their first disk, and then by when that joined.
    pub fn rank_of_new_tier(class: u8, first: DiskId) -> Tier {
        Tier(u32::from(class) << 24 | first.0 & 0xff_ffff)
    }

    pub fn tier_class(&self) -> u8 {
        (self.tier_rank.0 >> 24) as u8
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    Active,
    Filling,
    Draining,
    /// Draining, and to leave the pool once it is empty.
    Removing,
}

/// One start that was forced without a quorum. The list of them names a line of catalogs.
///
/// The absent disks may hold later commits, under any generation. So a forced start begins a new
/// line, which outranks the line that it left, and two lines never merge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fork {
    /// One of the disks that went on, which tells two halves apart.
    disk: Uuid,
    /// What they had.
    from: Generation,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "the pool's catalog is full, and cannot grow: free some space on every disk, or delete a vDisk or a snapshot"
)]
pub struct CatalogFull;

impl Contents {
    pub fn member(&self, id: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    /// Fastest first.
    pub fn tiers(&self) -> BTreeMap<Tier, &str> {
        let foreign = self.foreign_tiers.iter().map(|(&rank, name)| (rank, &**name));
        self.members.iter().map(|member| (member.tier_rank, &*member.tier)).chain(foreign).collect()
    }

    pub(super) fn tier_named(&self, name: &str) -> Option<Tier> {
        Some(self.tiers().into_iter().find(|(_, other)| *other == name)?.0)
    }

    pub(super) fn edit_member(&mut self, id: DiskId, edit: impl FnOnce(&mut Member)) {
        self.members.iter_mut().find(|member| member.id == id).map(edit);
    }

    pub(super) fn edit_vdisk(&mut self, id: u64, edit: impl FnOnce(&mut VDisk)) {
        self.vdisks.iter_mut().find(|vdisk| vdisk.id == id).map(edit);
    }

    pub(super) fn note_former_path(&mut self, disk: DiskId) {
        let Some(path) = self.member(disk).map(|member| member.path.clone()) else { return };
        self.former_paths.retain(|other| *other != path);
        self.former_paths.push(path);
        self.former_paths.drain(..self.former_paths.len().saturating_sub(MAX_FORMER_PATHS));
    }

    pub(super) fn voters(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(|member| member.condition.votes())
    }

    /// Whether the disks that `count` are enough to start on: more than half of the voters.
    pub(super) fn is_start_quorum(&self, counts: impl Fn(DiskId) -> bool) -> bool {
        self.tallies(self.changing, counts).iter().all(|&(counted, voters)| 2 * counted > voters)
    }

    /// Whether the disks that `count` are enough to commit: half, so that every start meets one.
    pub(super) fn is_commit_quorum(&self, counts: impl Fn(DiskId) -> bool) -> bool {
        self.is_commit_quorum_changing(self.changing, counts)
    }

    pub(super) fn is_commit_quorum_changing(
        &self,
        changing: Option<DiskId>,
        counts: impl Fn(DiskId) -> bool,
    ) -> bool {
        let is_enough = |&(counted, voters): &(usize, usize)| {
            counted >= if self.is_forking { voters } else { voters.div_ceil(2) }
        };
        self.tallies(changing, counts).iter().all(is_enough)
    }

    fn tallies(
        &self,
        changing: Option<DiskId>,
        counts: impl Fn(DiskId) -> bool,
    ) -> [(usize, usize); 2] {
        [None, changing].map(|left_out| {
            let voters = self.voters().filter(|member| Some(member.id) != left_out);
            (voters.clone().filter(|member| counts(member.id)).count(), voters.count())
        })
    }

    /// How many slots of its annex each member has for one area.
    pub(super) fn slots_per_area(&self) -> usize {
        self.members.first().map_or(0, |member| member.annex.len() / 2)
    }

    /// A copy without the vDisks and the records, which it does not take the time to clone.
    pub(super) fn pool_part(&mut self) -> Self {
        let vdisks = std::mem::take(&mut self.vdisks);
        let part = Self { records: Records::default(), ..self.clone() };
        self.vdisks = vdisks;
        part
    }

    /// Gives the vote to the `present` members alone. The `witnesses` are those of them that have a
    /// catalog, and there is at least one. Those that have failed stay so, unless all witnesses have.
    pub(super) fn fork(&mut self, from: Generation, present: &[DiskId], witnesses: &[DiskId]) {
        let is_sound = |&id| self.member(id).is_some_and(|it| it.condition.failure().is_none());
        let needs_failed = !witnesses.iter().any(is_sound);
        for member in &mut self.members {
            if !present.contains(&member.id) {
                member.condition = Condition::Abandoned;
            } else if needs_failed || member.condition.failure().is_none() {
                member.condition = Condition::Current;
            }
        }
        let disk = self.voters().next().expect("a witness votes").uuid;
        self.forks.push(Fork { disk, from });
        (self.changing, self.is_forking) = (None, true);
    }

    /// Whether `disk`, whose newest copy is `theirs`, holds anything that was served and that these
    /// contents, at `own`, do not descend from.
    pub(super) fn is_left_by(
        &self,
        own: Generation,
        disk: Uuid,
        (generation, theirs): (Generation, &Self),
    ) -> bool {
        let votes = |contents: &Self, disk| {
            contents.members.iter().any(|it| it.uuid == disk && it.condition.votes())
        };
        match self.forks.strip_prefix(&theirs.forks[..]) {
            None => true,
            Some([]) => generation > own,
            // A disk that serves without another takes that one's vote first.
            Some([fork, ..]) => {
                generation > fork.from && (votes(self, disk) || !votes(theirs, fork.disk))
            }
        }
    }

    pub fn vdisk(&self, id: u64) -> Option<&VDisk> {
        self.vdisks.iter().find(|vdisk| vdisk.id == id)
    }

    pub fn vdisk_named(&self, name: &str) -> Option<&VDisk> {
        self.vdisks.iter().find(|vdisk| vdisk.name == name && vdisk.stage != Stage::Deleted)
    }

    pub fn source_of(&self, clone: &VDisk) -> Option<(&VDisk, &Snapshot)> {
        let Source { vdisk, snapshot } = clone.source?;
        let vdisk = self.vdisk(vdisk)?;
        Some((vdisk, vdisk.snapshot(snapshot)?))
    }

    /// The vDisk, its source, that one's source, and so on.
    pub fn lineage(&self, id: u64) -> impl Iterator<Item = &VDisk> {
        std::iter::successors(self.vdisk(id), |clone| self.vdisk(clone.source?.vdisk))
    }

    /// The vDisk and all that read from it, however indirectly, without those that are deleted.
    pub fn dependants(&self, id: u64) -> Vec<&VDisk> {
        let (mut family, mut ids) = (Vec::new(), FxHashSet::default());
        for vdisk in &self.vdisks {
            if vdisk.id == id || vdisk.source.is_some_and(|source| ids.contains(&source.vdisk)) {
                family.push(vdisk);
                ids.insert(vdisk.id);
            }
        }
        family.retain(|vdisk| vdisk.stage != Stage::Deleted);
        family
    }

    /// The tier that a vDisk's groups are kept on. A deleted one follows its clones, so that none of
    /// them is on slower disks than it asks to be. Those on other nodes have the `other_pins`.
    pub fn tier_kept<'a>(
        &'a self,
        vdisk: &VDisk,
        other_pins: impl Iterator<Item = &'a Option<String>>,
    ) -> Option<Tier> {
        let pin = |name: &Option<String>| self.tier_named(name.as_ref()?);
        if vdisk.stage != Stage::Deleted {
            return pin(&vdisk.tier);
        }
        let own_pins = self.dependants(vdisk.id).into_iter().map(|clone| &clone.tier);
        let pins: Vec<_> = own_pins.chain(other_pins).map(pin).collect();
        let fastest = pins.iter().flatten().min().copied();
        let slows_no_other = fastest == self.tiers().into_keys().next() || !pins.contains(&None);
        fastest.filter(|_| slows_no_other)
    }
}

pub(super) fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("the catalog's types have a JSON form")
}
