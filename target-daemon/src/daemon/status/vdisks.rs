//! vDisks and their snapshots as the commands show them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::iter::successors;
use std::ops::Range;
use std::sync::Arc;

use api::{
    AllowedHostView, Authentication, ByteRange, CanLose, HostView, Limits, RegistrantView,
    ReservationsView, SetView, SnapshotView, VdiskState, VdiskTier, VdiskView, Written,
    export_name, word,
};
use catalog::{Contents, Snapshot, SnapshotSet, Source, Stage, VDisk};
use cluster::View;
use node::control::{Parts, Phase};
use node::shard::{VdiskActivity, VdiskId};
use placement_core::Tier;
use store::{Pool, Root, SnapshotId, TierUsage, Usage};
use vdisk::reservation::Persistent;
use vdisk::{AllowedHost, Initiator};

use super::overview::{can_lose, io_counts};

/// What the views of some vDisks need beside their own entries in the catalog.
pub struct VdiskFacts {
    name_prefix: String,
    node: Option<String>,
    tiers: BTreeMap<Tier, String>,
    pool: Arc<Pool>,
    entries: HashMap<VdiskId, Entry>,
    /// With the shard that has the vDisk open.
    activity: HashMap<VdiskId, (usize, VdiskActivity)>,
}

struct Entry {
    phase: Option<Phase>,
    /// Of its family.
    is_moved_by_hand: bool,
    source: Option<Source>,
    /// `NAME@SNAP`, unless that has been deleted.
    source_name: Option<String>,
    clones: Vec<Child>,
}

struct Child {
    id: VdiskId,
    snapshot: SnapshotId,
    /// `None` if it is kept only for its own clones.
    name: Option<String>,
}

/// This node's own entries, and etcd's of the other vDisks.
fn entries<'a>(contents: &'a Contents, view: &'a View) -> Vec<&'a VDisk> {
    let held = HashSet::<VdiskId>::from_iter(contents.vdisks.iter().map(|vdisk| vdisk.id));
    let recorded = view.vdisks.values().map(|record| &record.vdisk);
    contents.vdisks.iter().chain(recorded.filter(|it| !held.contains(&it.id))).collect()
}

impl VdiskFacts {
    pub fn of_all(parts: &Parts, activity: impl Iterator<Item = (usize, VdiskActivity)>) -> Self {
        let (catalog, ownership) = (parts.catalog(), parts.ownership());
        let all = entries(catalog.contents(), ownership.view());
        Self::new(parts, all.iter().copied(), all.iter().copied(), activity)
    }

    /// The `activity` must cover those of its sources that this node has.
    pub fn of_one(
        parts: &Parts,
        vdisk: &VDisk,
        activity: impl Iterator<Item = (usize, VdiskActivity)>,
    ) -> Self {
        let (catalog, ownership) = (parts.catalog(), parts.ownership());
        let (contents, view) = (catalog.contents(), ownership.view());
        let held = vdisk.source.into_iter().flat_map(|it| contents.lineage(it.vdisk));
        let sources = view.ancestors_of(vdisk).chain(held);
        let others = if vdisk.snapshots.is_empty() { Vec::new() } else { entries(contents, view) };
        let clones =
            others.into_iter().filter(|it| it.source.is_some_and(|it| it.vdisk == vdisk.id));
        Self::new(parts, sources.chain([vdisk]), clones, activity)
    }

    /// The `subjects` must include their sources.
    fn new<'a>(
        parts: &Parts,
        subjects: impl Iterator<Item = &'a VDisk>,
        clones: impl Iterator<Item = &'a VDisk>,
        activity: impl Iterator<Item = (usize, VdiskActivity)>,
    ) -> Self {
        let (catalog, vdisks) = (parts.catalog(), parts.vdisks());
        let subjects: HashMap<_, _> = subjects.map(|vdisk| (vdisk.id, vdisk)).collect();
        let name_of = |Source { vdisk, snapshot }| {
            let source = subjects.get(&vdisk)?;
            Some(format!("{}@{}", source.name, source.snapshot(snapshot)?.name.as_ref()?))
        };
        let entry = |vdisk: &VDisk| Entry {
            phase: vdisks.phases().get(&vdisk.id).cloned(),
            is_moved_by_hand: (subjects.get(&parts.ownership().view().family_of(vdisk.id)))
                .is_some_and(|first| first.is_moved_by_hand),
            source: vdisk.source,
            source_name: vdisk.source.and_then(name_of),
            clones: Vec::new(),
        };
        let mut entries: HashMap<_, _> = subjects.iter().map(|(&id, it)| (id, entry(it))).collect();
        for (clone, Source { vdisk, snapshot }) in clones.filter_map(|it| Some((it, it.source?))) {
            let name = (clone.stage != Stage::Deleted).then(|| clone.name.clone());
            let child = Child { id: clone.id, snapshot, name };
            entries.entry(vdisk).and_modify(|source| source.clones.push(child));
        }
        let contents = catalog.contents();
        let own = contents.cluster_membership.as_ref().map(|it| it.node);
        Self {
            name_prefix: contents.name_prefix.clone(),
            node: own.and_then(|it| Some(parts.ownership().view().nodes.get(&it)?.name.clone())),
            tiers: contents.tiers().into_iter().map(|(rank, name)| (rank, name.into())).collect(),
            pool: parts.disks().pool().clone(),
            entries,
            activity: activity.map(|it| (it.1.vdisk, it)).collect(),
        }
    }

    pub fn all_activity(&self) -> impl Iterator<Item = &VdiskActivity> {
        self.activity.values().map(|(_, activity)| activity)
    }

    /// Nearest first.
    fn sources(&self, id: VdiskId) -> impl Iterator<Item = Source> {
        let source_of = |id| self.entries.get(&id)?.source;
        successors(source_of(id), move |source| source_of(source.vdisk))
    }

    fn clones_of(&self, id: VdiskId) -> impl Iterator<Item = &Child> {
        self.entries.get(&id).into_iter().flat_map(|entry| &entry.clones)
    }

    /// The names of all that read from a vDisk, nearest first.
    pub fn dependants(&self, id: VdiskId) -> Vec<String> {
        let (mut family, mut next) = (Vec::from_iter(self.clones_of(id)), 0);
        while let Some(clone) = family.get(next) {
            family.extend(self.clones_of(clone.id));
            next += 1;
        }
        family.into_iter().filter_map(|clone| clone.name.clone()).collect()
    }

    pub fn view(&self, vdisk: &VDisk) -> VdiskView {
        let activity = self.activity(vdisk.id);
        let store = activity.map_or_else(|| vdisk.root.last_report(), |it| it.store.clone());
        let (state, reason) = match self.entries.get(&vdisk.id).and_then(|it| it.phase.as_ref()) {
            Some(Phase::Offline { reason }) => (VdiskState::Offline, Some(reason.clone())),
            _ if vdisk.stage == Stage::Importing => (VdiskState::Importing, None),
            Some(Phase::Online) => (VdiskState::Online, None),
            _ => (VdiskState::Opening, None),
        };
        let range =
            |it: &Range<u64>| ByteRange { offset_bytes: it.start, length_bytes: it.end - it.start };
        let inherited_bytes = self.inherited_bytes(vdisk);
        let data_bytes = inherited_bytes.saturating_add_signed(store.head.mapped_bytes);
        let sources = self.sources(vdisk.id).filter_map(|it| self.activity(it.vdisk));
        let to_move = sources.map(|it| it.store.degraded_groups + it.store.misplaced_groups);
        let snapshots = vdisk.named_snapshots();
        let export_name = export_name(&self.name_prefix, &vdisk.name, None);
        let vdisk::Limits { iops, bytes_per_second, burst_ms } = vdisk.limits;
        let store::Written {
            host_bytes,
            log_bytes,
            journal_bytes,
            cleaner_bytes,
            map_bytes,
            repair_bytes,
            ..
        } = store.written;
        VdiskView {
            name: vdisk.name.clone(),
            uuid: vdisk.uuid,
            nqn: nvme::subsystem_nqn(&export_name),
            iqn: iscsi::target_iqn(&export_name),
            state,
            node: self.node.clone(),
            preferred_node: vdisk.preferred_node.clone(),
            moved_by_hand: self.entries.get(&vdisk.id).is_some_and(|it| it.is_moved_by_hand),
            shard: self.activity.get(&vdisk.id).map(|(shard, _)| *shard),
            protected: vdisk.is_protected,
            reason,
            size_bytes: vdisk.size_bytes,
            used_bytes: store.used_bytes,
            data_bytes,
            shared_bytes: data_bytes.saturating_sub(store.head.own_bytes),
            source: self.entries.get(&vdisk.id).and_then(|it| it.source_name.clone()),
            snapshots: snapshots.map(|it| self.snapshot(vdisk, it, inherited_bytes)).collect(),
            replicas: vdisk.replicas,
            tier: vdisk.tier.clone(),
            tiers: self.tier_usage(&store.tiers),
            limits: Limits { iops, bytes_per_second, burst_ms },
            open_to_all: vdisk.access.open_to_all,
            allowed_hosts: vdisk.access.hosts.iter().map(allowed_host).collect(),
            reservations: reservations(&vdisk.reservations),
            hosts: hosts(activity, None),
            can_lose: self.can_lose_of(vdisk),
            degraded_groups: store.degraded_groups,
            stranded_groups: store.stranded_groups,
            source_groups_to_move: to_move.sum(),
            misplaced_groups: store.misplaced_groups,
            out_of_space: store.out_of_space,
            unreadable: store.unreadable.iter().map(range).collect(),
            io: activity.map(|it| io_counts(it.counters, it.errors)).unwrap_or_default(),
            written: Written {
                host_bytes,
                log_bytes,
                journal_bytes,
                cleaner_bytes,
                map_bytes,
                repair_bytes,
            },
        }
    }

    fn activity(&self, id: VdiskId) -> Option<&VdiskActivity> {
        Some(&self.activity.get(&id)?.1)
    }

    fn snapshot_usage(&self, Source { vdisk, snapshot }: Source) -> Usage {
        let usages = self.activity(vdisk).map_or(&[][..], |it| &it.store.snapshots);
        usages
            .binary_search_by_key(&snapshot, |it| it.0)
            .map_or(Usage::default(), |at| usages[at].1)
    }

    /// The data that a clone began with. The store counts each from its own source.
    fn inherited_bytes(&self, vdisk: &VDisk) -> u64 {
        let told = self.activity(vdisk.id).and_then(|it| it.store.inherited_bytes);
        let is_any_away = || self.sources(vdisk.id).any(|it| self.activity(it.vdisk).is_none());
        if let Some(bytes) = told.filter(|_| is_any_away()) {
            return bytes;
        }
        let sources = self.sources(vdisk.id);
        sources.map(|source| self.snapshot_usage(source).mapped_bytes).sum::<i64>().max(0) as u64
    }

    /// Fastest first.
    fn tier_usage(&self, usages: &[TierUsage]) -> Vec<VdiskTier> {
        let tiers = self.tiers.iter().map(|(&rank, name)| {
            let usage = usages.iter().find(|it| it.tier == rank).copied().unwrap_or_default();
            VdiskTier { name: name.clone(), groups: usage.groups, reads: usage.reads }
        });
        tiers.collect()
    }

    fn snapshot(
        &self,
        vdisk: &VDisk,
        (name, snapshot): (&str, &Snapshot),
        inherited_bytes: u64,
    ) -> SnapshotView {
        let source = Source { vdisk: vdisk.id, snapshot: snapshot.id };
        let usage = self.snapshot_usage(source);
        let data_bytes = inherited_bytes.saturating_add_signed(usage.mapped_bytes);
        let clones = self.clones_of(vdisk.id).filter(|it| it.snapshot == snapshot.id);
        let export_name = export_name(&self.name_prefix, &vdisk.name, Some(name));
        SnapshotView {
            vdisk: vdisk.name.clone(),
            name: name.into(),
            uuid: snapshot.uuid,
            nqn: nvme::subsystem_nqn(&export_name),
            iqn: iscsi::target_iqn(&export_name),
            taken_unix_seconds: snapshot.taken_unix_seconds,
            set: snapshot.set.map(|SnapshotSet { uuid, vdisks }| SetView { uuid, vdisks }),
            size_bytes: snapshot.size_bytes,
            used_bytes: usage.own_bytes,
            data_bytes,
            shared_bytes: data_bytes.saturating_sub(usage.own_bytes),
            clones: clones.filter_map(|clone| clone.name.clone()).collect(),
            hosts: hosts(self.activity(vdisk.id), Some(snapshot.id)),
        }
    }

    /// Of its own groups. Nothing is known of a vDisk that is not open, unless it was never written.
    pub fn can_lose_of(&self, vdisk: &VDisk) -> CanLose {
        match self.activity(vdisk.id) {
            Some(activity) => can_lose(activity.store.can_lose),
            None if vdisk.root == Root::default() => can_lose(self.pool.can_lose(vdisk.replicas)),
            None => CanLose::default(),
        }
    }
}

fn hosts(activity: Option<&VdiskActivity>, snapshot: Option<SnapshotId>) -> Vec<HostView> {
    let all = activity.into_iter().flat_map(|activity| &activity.hosts);
    all.filter(|(image, _)| *image == snapshot).map(|(_, host)| host.clone()).collect()
}

fn allowed_host(host: &AllowedHost) -> AllowedHostView {
    let authentication = match &host.credentials {
        None => Authentication::None,
        Some(credentials) if credentials.target_secret.is_none() => Authentication::OneWay,
        Some(_) => Authentication::Mutual,
    };
    AllowedHostView { name: host.name.clone(), authentication }
}

fn reservations(table: &Persistent) -> ReservationsView {
    let registrants = table.registrants.iter().map(|it| RegistrantView {
        initiator: match &it.initiator {
            Initiator::Nvme { host_id } => host_id.to_string(),
            Initiator::Iscsi { name, isid, .. } => {
                format!("{name},i,0x{}", isid.map(|byte| format!("{byte:02x}")).concat())
            }
        },
        key: format!("{:#x}", it.key),
        is_holder: table.is_holder(&it.initiator),
    });
    let kind = table.reservation.as_ref().map(|it| word(it.kind));
    ReservationsView { registrants: registrants.collect(), kind }
}
