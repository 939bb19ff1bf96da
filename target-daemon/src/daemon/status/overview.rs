//! The whole pool as the commands show it, merged over the shards.

use std::collections::BTreeMap;
use std::sync::Arc;

use api::{
    CanLose, DiskView, IoCounts, KernelView, MemberState, Progress, RequestsByPurpose, ScrubReport,
    ScrubStatus, Standing, VdiskView,
};
use catalog::{Condition, Contents, Role, Stage, VDisk};
use cluster::records::NodeNumber;
use ebpf_probes::{Direction, Watch};
use getset::Getters;
use itertools::Itertools;
use node::control::{MemberDisk, Parts, Scrubs};
use node::shard::{Counters, DiskActivity, Report, VdiskActivity};
use placement_core::{DiskId, DiskReport};
use store::geometry::{MAX_REPLICAS, SLOT_BYTES};
use store::{DiskState, Pool};

use super::vdisks::VdiskFacts;
use crate::daemon::pool::maintenance::ScrubSchedule;

/// The pool at one moment.
#[derive(Getters)]
pub struct Overview {
    #[getset(get = "pub")]
    contents: Contents,
    drives: BTreeMap<DiskId, MemberDisk>,
    hung: Vec<DiskId>,
    vdisks: VdiskFacts,
    node_names: BTreeMap<NodeNumber, String>,
    #[getset(get = "pub")]
    pool: Arc<Pool>,
    scrubs: Scrubs,
    /// The kernel's view of each disk that has a device, or why there is none.
    watches: BTreeMap<DiskId, Result<Watch, String>>,
    /// Of every shard.
    disk_activity: Vec<DiskActivity>,
    #[getset(get = "pub")]
    connections: usize,
}

pub fn slot_bytes(slots: u32) -> u64 {
    u64::from(slots) * SLOT_BYTES
}

fn percent(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { (1000.0 * part / whole).round() / 10.0 } else { 0.0 }
}

pub fn io_counts(Counters { read, write }: Counters, errors: u64) -> IoCounts {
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
        let paths = reports.iter().flat_map(|report| &report.paths);
        let connections = paths.map(|(_, host)| host.connections).sum();
        let (disks, vdisks): (Vec<_>, Vec<_>) =
            reports.into_iter().map(|it| (it.disks, it.vdisks)).unzip();
        let by_shard = vdisks.into_iter().enumerate();
        let activity = by_shard.flat_map(|(shard, all)| all.into_iter().map(move |it| (shard, it)));
        Self {
            contents: parts.catalog().contents().clone(),
            drives: parts.disks().all().clone(),
            hung: parts.disks().watchdog().hung(),
            vdisks: VdiskFacts::of_all(parts, activity),
            node_names: nodes.map(|(&node, record)| (node, record.name.clone())).collect(),
            pool: parts.disks().pool().clone(),
            scrubs: parts.scrubs().clone(),
            watches,
            connections,
            disk_activity: disks.into_iter().flatten().collect(),
        }
    }

    pub fn vdisk_activity(&self) -> impl Iterator<Item = &VdiskActivity> {
        self.vdisks.all_activity()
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
        self.disk_activity.iter()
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
        kept.map(|vdisk| (self.vdisk(vdisk), self.vdisks.dependants(vdisk.id))).collect()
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
                let mean_bytes =
                    activity.store.group_bytes.map_or(SLOT_BYTES, |it| it / groups.max(1));
                Progress { done_bytes: done * mean_bytes, total_bytes: total * mean_bytes }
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

    /// It need not be this node's.
    pub fn vdisk(&self, vdisk: &VDisk) -> VdiskView {
        self.vdisks.view(vdisk)
    }

    /// Of this node's vDisks, and of its catalog, which can lose `members`.
    pub fn can_lose(&self, members: usize, disks: &[DiskView]) -> CanLose {
        let Contents { vdisks, cluster_membership, default_replicas, .. } = &self.contents;
        // In a cluster the other nodes may have vDisks.
        let is_empty = vdisks.is_empty() && cluster_membership.is_none();
        let new_data = self.pool.can_lose(if is_empty { *default_replicas } else { MAX_REPLICAS });
        let each = vdisks.iter().map(|vdisk| self.vdisks.can_lose_of(vdisk));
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

fn member_state(drive: &MemberDisk, pool: &Pool) -> MemberState {
    // Until every vDisk is open, the count of slots says nothing.
    let is_empty = drive.disk.used_slots() == 0 && pool.knows_every_slot();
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
