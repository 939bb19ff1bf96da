//! vDisks and their snapshots as the commands show them.

use api::{
    AllowedHostView, Authentication, ByteRange, HostView, Limits, RegistrantView, ReservationsView,
    SnapshotView, VdiskState, VdiskTier, VdiskView, Written, export_name, word,
};
use node::control::{Phase, UsedBytes};
use node::shard::{VdiskActivity, VdiskId};
use store::catalog::{Snapshot, Source, Stage, VDisk};
use store::{SnapshotId, TierUsage, Usage};
use vdisk::reservation::Persistent;
use vdisk::{AllowedHost, Initiator};

use super::views::{Overview, io_counts};

fn hosts(activity: Option<&VdiskActivity>, snapshot: Option<SnapshotId>) -> Vec<HostView> {
    let all = activity.into_iter().flat_map(|activity| &activity.hosts);
    let hosts = all.filter(|(image, _)| *image == snapshot).map(|(_, it)| HostView {
        name: it.name.clone(),
        protocol: it.protocol,
        address: it.address,
        connections: it.connections,
    });
    hosts.collect()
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

impl Overview {
    pub fn vdisks(&self) -> Vec<VdiskView> {
        let listed =
            self.state.contents.vdisks.iter().filter(|vdisk| vdisk.stage != Stage::Deleted);
        let mut views: Vec<_> = listed.map(|vdisk| self.vdisk(vdisk)).collect();
        views.sort_by(|a, b| a.name.cmp(&b.name));
        views
    }

    /// The deleted vDisks that clones still read from, each with the names of those clones.
    pub fn kept_sources(&self) -> Vec<(VdiskView, Vec<String>)> {
        let kept = self.state.contents.vdisks.iter().filter(|vdisk| vdisk.stage == Stage::Deleted);
        let clones =
            |id| self.state.contents.dependants(id).into_iter().map(|it| it.name.clone()).collect();
        kept.map(|vdisk| (self.vdisk(vdisk), clones(vdisk.id))).collect()
    }

    pub fn used_bytes(&self) -> UsedBytes {
        self.vdisk_activity().map(|it| (it.vdisk, it.store.used_bytes)).collect()
    }

    pub fn vdisk(&self, vdisk: &VDisk) -> VdiskView {
        let activity = self.activity(vdisk.id);
        let store = activity.map_or_else(|| vdisk.root.last_report(), |it| it.store.clone());
        let (state, reason) = match self.state.phases.get(&vdisk.id) {
            Some(Phase::Offline { reason }) => (VdiskState::Offline, Some(reason.clone())),
            _ if vdisk.stage == Stage::Importing => (VdiskState::Importing, None),
            Some(Phase::Online) => (VdiskState::Online, None),
            _ => (VdiskState::Opening, None),
        };
        let unreadable = store
            .unreadable
            .iter()
            .map(|it| ByteRange { offset_bytes: it.start, length_bytes: it.end - it.start });
        let source = self.state.contents.source_of(vdisk);
        let inherited_bytes = self.inherited_bytes(vdisk);
        let data_bytes = inherited_bytes.saturating_add_signed(store.head.mapped_bytes);
        let sources =
            self.state.contents.lineage(vdisk.id).skip(1).filter_map(|it| self.activity(it.id));
        let snapshots = vdisk.named_snapshots();
        let export_name = export_name(&self.state.contents.name_prefix, &vdisk.name, None);
        let vdisk::Limits { iops, bytes_per_second, burst_ms } = vdisk.limits;
        let store::Written {
            host_bytes, log_bytes, cleaner_bytes, map_bytes, repair_bytes, ..
        } = store.written;
        VdiskView {
            name: vdisk.name.clone(),
            uuid: vdisk.uuid,
            nqn: nvme::subsystem_nqn(&export_name),
            iqn: iscsi::target_iqn(&export_name),
            state,
            node: self.node_name(None),
            reason,
            size_bytes: vdisk.size_bytes,
            used_bytes: store.used_bytes,
            data_bytes,
            shared_bytes: data_bytes.saturating_sub(store.head.own_bytes),
            source: source.and_then(|(of, it)| Some(format!("{}@{}", of.name, it.name.as_ref()?))),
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
            source_groups_to_move: sources
                .map(|it| it.store.degraded_groups + it.store.misplaced_groups)
                .sum(),
            misplaced_groups: store.misplaced_groups,
            out_of_space: store.out_of_space,
            unreadable: unreadable.collect(),
            io: activity.map(|it| io_counts(it.counters, it.errors)).unwrap_or_default(),
            written: Written { host_bytes, log_bytes, cleaner_bytes, map_bytes, repair_bytes },
        }
    }

    pub fn activity(&self, id: VdiskId) -> Option<&VdiskActivity> {
        self.vdisk_activity().find(|activity| activity.vdisk == id)
    }

    fn snapshot_usage(&self, Source { vdisk, snapshot }: Source) -> Usage {
        let mut usages = self.activity(vdisk).into_iter().flat_map(|it| &it.store.snapshots);
        usages.find(|(id, _)| *id == snapshot).map(|(_, usage)| *usage).unwrap_or_default()
    }

    /// The data that a clone began with. The store counts each from its own source.
    fn inherited_bytes(&self, vdisk: &VDisk) -> u64 {
        let sources = self.state.contents.lineage(vdisk.id).filter_map(|clone| clone.source);
        sources.map(|source| self.snapshot_usage(source).mapped_bytes).sum::<i64>().max(0) as u64
    }

    /// Fastest first.
    fn tier_usage(&self, usages: &[TierUsage]) -> Vec<VdiskTier> {
        let tiers = self.state.contents.tiers().into_iter().map(|(rank, name)| {
            let usage = usages.iter().find(|it| it.tier == rank).copied().unwrap_or_default();
            VdiskTier { name: name.into(), groups: usage.groups, reads: usage.reads }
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
        let clones = self.state.contents.vdisks.iter();
        let clones = clones.filter(|it| it.source == Some(source) && it.stage != Stage::Deleted);
        let export_name = export_name(&self.state.contents.name_prefix, &vdisk.name, Some(name));
        SnapshotView {
            vdisk: vdisk.name.clone(),
            name: name.into(),
            uuid: snapshot.uuid,
            nqn: nvme::subsystem_nqn(&export_name),
            iqn: iscsi::target_iqn(&export_name),
            taken_unix_seconds: snapshot.taken_unix_seconds,
            size_bytes: snapshot.size_bytes,
            used_bytes: usage.own_bytes,
            data_bytes,
            shared_bytes: data_bytes.saturating_sub(usage.own_bytes),
            clones: clones.map(|clone| clone.name.clone()).collect(),
            hosts: hosts(self.activity(vdisk.id), Some(snapshot.id)),
        }
    }
}
