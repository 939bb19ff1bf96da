//! The disks, vDisks and snapshots as the commands show them, merged over the shards.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use api::{
    AllowedHostView, Authentication, ByteRange, CanLose, DiskView, HostView, IoCounts, KernelView,
    Limits, MemberState, Progress, RegistrantView, RequestsByPurpose, ReservationsView,
    ScrubReport, ScrubStatus, SetView, SnapshotView, Standing, VdiskState, VdiskTier, VdiskView,
    Written, export_name, word,
};
use catalog::{Condition, Contents, Role, Snapshot, SnapshotSet, Source, Stage, VDisk};
use cluster::records::NodeNumber;
use ebpf_probes::{Direction, Watch};
use getset::Getters;
use itertools::Itertools;
use node::control::{MemberDisk, Parts, Phase, Scrubs, UsedBytes};
use node::shard::{Counters, DiskActivity, Report, VdiskActivity, VdiskId};
use placement_core::{DiskId, DiskReport};
use store::geometry::{MAX_REPLICAS, SLOT_BYTES};
use store::{DiskState, Pool, Root, SnapshotId, TierUsage, Usage};
use vdisk::reservation::Persistent;
use vdisk::{AllowedHost, Initiator};

use crate::daemon::pool::maintenance::ScrubSchedule;

/// The pool at one moment.
#[derive(Getters)]
pub struct Overview {
    #[getset(get = "pub")]
    contents: Contents,
    drives: BTreeMap<DiskId, MemberDisk>,
    hung: Vec<DiskId>,
    phases: BTreeMap<VdiskId, Phase>,
    node_names: BTreeMap<NodeNumber, String>,
    #[getset(get = "pub")]
    pool: Arc<Pool>,
    scrubs: Scrubs,
    /// The kernel's view of each disk that has a device, or why there is none.
    watches: BTreeMap<DiskId, Result<Watch, String>>,
    reports: Vec<Report>,
}

pub fn slot_bytes(slots: u32) -> u64 {
    u64::from(slots) * SLOT_BYTES
}

fn percent(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { (1000.0 * part / whole).round() / 10.0 } else { 0.0 }
}

fn io_counts(Counters { read, write }: Counters, errors: u64) -> IoCounts {
    IoCounts {
        reads: read.requests,
        read_bytes: read.bytes,
        writes: write.requests,
        write_bytes: write.bytes,
        errors,
        read_time_us: (read.time_ns / 1000) as u64,
        write_time_us: (write.time_ns / 1000) as u64,
    }
}

impl Overview {
    pub fn new(
        parts: &Parts,
        watches: BTreeMap<DiskId, Result<Watch, String>>,
        reports: Vec<Report>,
    ) -> Self {
        let ownership = parts.ownership();
        let nodes = ownership.view().nodes.iter();
        Self {
            contents: parts.catalog().contents().clone(),
            drives: parts.disks().all().clone(),
            hung: parts.disks().watchdog().hung(),
            phases: parts.vdisks().phases().clone(),
            node_names: nodes.map(|(&node, record)| (node, record.name.clone())).collect(),
            pool: parts.disks().pool().clone(),
            scrubs: parts.scrubs().clone(),
            watches,
            reports,
        }
    }

    pub fn vdisk_activity(&self) -> impl Iterator<Item = &VdiskActivity> {
        self.reports.iter().flat_map(|report| &report.vdisks)
    }

    /// Of another node, or of this one.
    fn node_name(&self, other: Option<NodeNumber>) -> Option<String> {
        let own = self.contents.cluster_membership.as_ref().map(|it| it.node);
        self.node_names.get(&other.or(own)?).cloned()
    }

    pub fn disks(&self) -> Vec<DiskView> {
        self.drives.values().map(|drive| self.disk(drive)).collect()
    }

    fn disk_activity(&self) -> impl Iterator<Item = &DiskActivity> + Clone {
        self.reports.iter().flat_map(|report| &report.disks)
    }

    fn disk(&self, drive: &MemberDisk) -> DiskView {
        let MemberDisk { member, disk, .. } = drive;
        let activity = self.disk_activity().filter(|activity| activity.disk == member.id);
        let sum = |part: fn(&DiskActivity) -> Counters| {
            activity.clone().map(part).fold(Counters::default(), |sum, it| sum + it)
        };
        let [foreground, probe, background] =
            [sum(|it| it.foreground), sum(|it| it.probe), sum(|it| it.background)]
                .map(|counters| counters.read.requests + counters.write.requests);
        let placers =
            activity.clone().filter_map(|it| it.placer.as_ref()).filter(|_| drive.is_working());
        let gravest = placers.clone().max_by_key(|report| Standing::from(report.state));
        let estimate_us = |part: fn(&DiskReport) -> Option<u64>| {
            Some(placers.clone().filter_map(part).max()? as f64 / 1e3)
        };
        // Each shard that has traffic counts the same.
        let share = |part: fn(&DiskReport) -> f64| {
            let all = self.disk_activity().filter_map(|activity| activity.placer.as_ref());
            percent(placers.clone().map(part).sum(), all.map(part).sum())
        };
        let watch = self.watches.get(&member.id).map(Result::as_ref);
        let kernel = watch.and_then(Result::ok);
        // Only a disk that had failed before the start has this. Its own node tells the others.
        let earlier =
            member.condition.failure().filter(|_| drive.node.is_none() && !drive.is_working());
        let earlier = earlier.cloned().unwrap_or_default();
        let errors: u64 = activity.clone().map(|it| it.errors).sum();
        DiskView {
            id: member.id.0,
            uuid: member.uuid,
            path: member.path.clone(),
            node: self.node_name(drive.node),
            tier: member.tier.clone(),
            behind: drive.is_working() && disk.is_behind(),
            state: member_state(drive, &self.pool),
            placement: gravest.map(|report| report.state.into()),
            reason: outage(drive).or_else(|| gravest?.reason.clone()),
            hung: drive.is_working() && self.hung.contains(&member.id),
            removing: member.role == Role::Removing,
            progress: self.progress(drive),
            size_bytes: member.size_bytes,
            capacity_bytes: slot_bytes(disk.slots()),
            used_bytes: slot_bytes(disk.used_slots()),
            used_percent: percent(disk.used_slots().into(), disk.slots().into()),
            backing_full: disk.backing_is_full(),
            read_estimate_us: estimate_us(|report| report.read_estimate_ns),
            write_estimate_us: estimate_us(|report| report.write_estimate_ns),
            read_share_percent: share(|report| report.read_share),
            write_share_percent: share(|report| report.write_share),
            in_flight: activity.clone().map(|it| it.in_flight).max().unwrap_or(0),
            foreign_in_flight: kernel.and(placers.clone().map(|it| it.foreign_in_flight).max()),
            io: io_counts(sum(|it| it.total), earlier.errors + errors),
            requests: RequestsByPurpose { foreground, probe, background },
            bad_blocks: earlier.bad_blocks + disk.bad_blocks(),
            mended_blocks: earlier.mended_blocks + disk.mended_blocks(),
            kernel: kernel.map(kernel_view),
            kernel_reason: watch.and_then(Result::err).cloned(),
        }
    }

    fn progress(&self, drive: &MemberDisk) -> Option<Progress> {
        if let Some(done_bytes) = drive.erased_bytes {
            return Some(Progress { done_bytes, total_bytes: drive.member.size_bytes });
        }
        let used = drive.disk.used_slots();
        let (done, left) = match drive.disk.state() {
            DiskState::Active | DiskState::Unreachable | DiskState::Away => return None,
            // Only its own node counts what leaves it.
            _ if drive.node.is_some() => return None,
            DiskState::Filling => (used, self.pool.slots_to_fill(&drive.disk)),
            _ => (drive.slots_to_empty.saturating_sub(used), used),
        };
        let [done_bytes, total_bytes] = [done, done + left].map(slot_bytes);
        (left > 0).then_some(Progress { done_bytes, total_bytes })
    }

    pub fn vdisks(&self) -> Vec<VdiskView> {
        let listed = self.contents.vdisks.iter().filter(|vdisk| vdisk.stage != Stage::Deleted);
        listed.sorted_by_key(|vdisk| &vdisk.name).map(|vdisk| self.vdisk(vdisk)).collect()
    }

    /// The deleted vDisks that clones still read from, each with the names of those clones.
    pub fn kept_sources(&self) -> Vec<(VdiskView, Vec<String>)> {
        let kept = self.contents.vdisks.iter().filter(|vdisk| vdisk.stage == Stage::Deleted);
        let clones =
            |id| self.contents.dependants(id).into_iter().map(|it| it.name.clone()).collect();
        kept.map(|vdisk| (self.vdisk(vdisk), clones(vdisk.id))).collect()
    }

    pub fn scrub(&self, schedule: ScrubSchedule) -> ScrubStatus {
        let scrubs = &self.scrubs;
        let running = scrubs.unfinished().map(|unfinished| {
            let each = self.vdisk_activity().map(|activity| {
                let groups = activity.store.groups;
                let (done, total) = match activity.store.scrub {
                    Some(scrub) => (scrub.done_groups, scrub.total_groups),
                    None if unfinished.contains(&activity.vdisk) => (0, groups),
                    None => (groups, groups),
                };
                Progress { done_bytes: done * SLOT_BYTES, total_bytes: total * SLOT_BYTES }
            });
            each.fold(Progress::default(), |sum, it| sum + it)
        });
        ScrubStatus {
            running,
            completed: scrubs.completed(),
            last: scrubs.last().map(|it| ScrubReport {
                checked_bytes: it.checked_bytes,
                mended_blocks: it.mended_blocks,
                unreadable_blocks: it.unreadable_blocks,
            }),
            next_due_unix_seconds: schedule.due_after(self.contents.last_scrub_unix_seconds),
        }
    }

    pub fn used_bytes(&self) -> UsedBytes {
        self.vdisk_activity().map(|it| (it.vdisk, it.store.used_bytes)).collect()
    }

    pub fn vdisk(&self, vdisk: &VDisk) -> VdiskView {
        let activity = self.activity(vdisk.id);
        let store = activity.map_or_else(|| vdisk.root.last_report(), |it| it.store.clone());
        let (state, reason) = match self.phases.get(&vdisk.id) {
            Some(Phase::Offline { reason }) => (VdiskState::Offline, Some(reason.clone())),
            _ if vdisk.stage == Stage::Importing => (VdiskState::Importing, None),
            Some(Phase::Online) => (VdiskState::Online, None),
            _ => (VdiskState::Opening, None),
        };
        let range =
            |it: &Range<u64>| ByteRange { offset_bytes: it.start, length_bytes: it.end - it.start };
        let source = self.contents.source_of(vdisk);
        let inherited_bytes = self.inherited_bytes(vdisk);
        let data_bytes = inherited_bytes.saturating_add_signed(store.head.mapped_bytes);
        let sources = self.contents.lineage(vdisk.id).skip(1).filter_map(|it| self.activity(it.id));
        let to_move = sources.map(|it| it.store.degraded_groups + it.store.misplaced_groups);
        let snapshots = vdisk.named_snapshots();
        let export_name = export_name(&self.contents.name_prefix, &vdisk.name, None);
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
            preferred_node: vdisk.preferred_node.clone(),
            moved_by_hand: self.contents.lineage(vdisk.id).last().unwrap_or(vdisk).is_moved_by_hand,
            shard: self
                .reports
                .iter()
                .position(|it| it.vdisks.iter().any(|it| it.vdisk == vdisk.id)),
            protected: vdisk.is_protected,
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
            source_groups_to_move: to_move.sum(),
            misplaced_groups: store.misplaced_groups,
            out_of_space: store.out_of_space,
            unreadable: store.unreadable.iter().map(range).collect(),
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
        let sources = self.contents.lineage(vdisk.id).filter_map(|clone| clone.source);
        sources.map(|source| self.snapshot_usage(source).mapped_bytes).sum::<i64>().max(0) as u64
    }

    /// Fastest first.
    fn tier_usage(&self, usages: &[TierUsage]) -> Vec<VdiskTier> {
        let tiers = self.contents.tiers().into_iter().map(|(rank, name)| {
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
        let clones = self.contents.vdisks.iter();
        let clones = clones.filter(|it| it.source == Some(source) && it.stage != Stage::Deleted);
        let export_name = export_name(&self.contents.name_prefix, &vdisk.name, Some(name));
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
            clones: clones.map(|clone| clone.name.clone()).collect(),
            hosts: hosts(self.activity(vdisk.id), Some(snapshot.id)),
        }
    }

    /// Of its own groups. Nothing is known of a vDisk that is not open, unless it was never written.
    fn can_lose_of(&self, vdisk: &VDisk) -> CanLose {
        match self.activity(vdisk.id) {
            Some(activity) => can_lose(activity.store.can_lose),
            None if vdisk.root == Root::default() => can_lose(self.pool.can_lose(vdisk.replicas)),
            None => CanLose::default(),
        }
    }

    /// Of this node's vDisks, and of its catalog, which can lose `members`.
    pub fn can_lose(&self, members: usize, disks: &[DiskView]) -> CanLose {
        let Contents { vdisks, cluster_membership, default_replicas, .. } = &self.contents;
        // In a cluster the other nodes may have vDisks.
        let is_empty = vdisks.is_empty() && cluster_membership.is_none();
        let new_data = self.pool.can_lose(if is_empty { *default_replicas } else { MAX_REPLICAS });
        let each = vdisks.iter().map(|vdisk| self.can_lose_of(vdisk));
        let data = each.fold(can_lose(new_data), CanLose::min);
        // The store still counts on a disk that hangs.
        let hung = disks.iter().filter(|disk| disk.hung).count();
        let nodes = data.nodes.saturating_sub(hung.min(1));
        // To lose a node's catalog is no worse than to lose the node.
        CanLose { disks: data.disks.min(members).saturating_sub(hung).max(nodes), nodes }
    }
}

pub fn can_lose(store::CanLose { disks, nodes }: store::CanLose) -> CanLose {
    CanLose { disks, nodes }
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

fn member_state(drive: &MemberDisk, pool: &Pool) -> MemberState {
    // Until every vDisk is open, the count of slots says nothing.
    let is_empty = drive.disk.used_slots() == 0 && pool.allocation_is_allowed();
    let is_drained = is_empty && drive.member.role == Role::Draining;
    match drive.disk.state() {
        DiskState::Draining if is_drained => MemberState::Drained,
        DiskState::Filling => MemberState::Filling,
        DiskState::Draining => MemberState::Draining,
        DiskState::Failed => MemberState::Failed,
        DiskState::Missing => MemberState::Missing,
        DiskState::Unreachable => MemberState::Unreachable,
        DiskState::Away => MemberState::Away,
        _ => MemberState::Active,
    }
}

fn outage(drive: &MemberDisk) -> Option<String> {
    match (drive.disk.state(), &drive.member.condition) {
        (DiskState::Failed, _) => Some(drive.failure()),
        (DiskState::Missing, Condition::Abandoned) => Some("a forced start gave it up".into()),
        (DiskState::Missing, _) if drive.reason.is_some() => drive.reason.clone(),
        (DiskState::Unreachable | DiskState::Away, _) => Some("its node does not answer".into()),
        (DiskState::Missing, _) if drive.node.is_some() => Some("it or its node is gone".into()),
        (DiskState::Missing, _) => Some("it was absent or unreadable at the start".into()),
        _ => None,
    }
}

fn kernel_view(watch: &Watch) -> KernelView {
    let [read, write] = [Direction::Read, Direction::Write].map(|it| watch.reading(it));
    let [read_latency_us, write_latency_us] =
        [read, write].map(|reading| Some(reading.recent?.latency.as_nanos() as f64 / 1e3));
    KernelView {
        devices: watch.device_names().map(String::from).collect(),
        in_flight: watch.in_flight(),
        reads: read.completed,
        writes: write.completed,
        time_ns: read.latency_sum_ns.wrapping_add(write.latency_sum_ns),
        read_latency_us,
        write_latency_us,
    }
}
