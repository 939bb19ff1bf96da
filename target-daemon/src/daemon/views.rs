//! The pool and its disks as the commands show them, merged over the shards.

use std::collections::BTreeMap;
use std::sync::Arc;

use api::{DiskView, IoCounts, KernelView, MemberState, Progress, RequestsByPurpose, Standing};
use cluster::records::NodeNumber;
use ebpf_probes::{Direction, Watch};
use node::control::{MemberDisk, State};
use node::shard::{Counters, DiskActivity, Freshness, Report, VdiskActivity};
use placement_core::{DiskId, DiskReport};
use store::catalog::{Condition, Role};
use store::geometry::SLOT_BYTES;
use store::{DiskState, Pool};

use super::Daemon;

/// The pool at one moment.
pub struct Overview {
    pub state: Box<State>,
    pub pool: Arc<Pool>,
    /// The kernel's view of each disk that has a device, or why there is none.
    watches: BTreeMap<DiskId, Result<Watch, String>>,
    reports: Vec<Report>,
}

impl Daemon {
    pub fn overview(&self) -> Overview {
        self.overview_with(Freshness::Exact)
    }

    pub fn overview_with(&self, freshness: Freshness) -> Overview {
        let reports = self.shards.reports(freshness);
        let state = self.control.state();
        let watches = self.attachments().iter().map(|(&id, it)| (id, it.watch.clone())).collect();
        Overview { state, pool: self.cluster.pool(), watches, reports }
    }
}

fn slot_bytes(slots: u32) -> u64 {
    u64::from(slots) * SLOT_BYTES
}

fn percent(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { (1000.0 * part / whole).round() / 10.0 } else { 0.0 }
}

pub fn io_counts(Counters { read, write }: Counters, errors: u64) -> IoCounts {
    let (reads, writes) = (read.requests, write.requests);
    let [read_time_us, write_time_us] = [read, write].map(|it| (it.time_ns / 1000) as u64);
    IoCounts {
        reads,
        read_bytes: read.bytes,
        writes,
        write_bytes: write.bytes,
        errors,
        read_time_us,
        write_time_us,
    }
}

impl Overview {
    pub fn vdisk_activity(&self) -> impl Iterator<Item = &VdiskActivity> {
        self.reports.iter().flat_map(|report| &report.vdisks)
    }

    /// Of another node, or of this one.
    pub fn node_name(&self, other: Option<NodeNumber>) -> Option<String> {
        self.state
            .node_names
            .get(&other.or(Some(self.state.contents.cluster_membership.as_ref()?.node))?)
            .cloned()
    }

    pub fn disks(&self) -> Vec<DiskView> {
        self.state.disks.values().map(|drive| self.disk(drive)).collect()
    }

    fn disk_activity(&self) -> impl Iterator<Item = &DiskActivity> + Clone {
        self.reports.iter().flat_map(|report| &report.disks)
    }

    fn disk(&self, drive: &MemberDisk) -> DiskView {
        let MemberDisk { member, disk, .. } = drive;
        let activity = self.disk_activity().filter(|activity| activity.disk == member.id);
        let sum = |part: fn(&DiskActivity) -> Counters| {
            let mut sum = Counters::default();
            activity.clone().for_each(|activity| sum += part(activity));
            sum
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
            hung: drive.is_working() && self.state.hung.contains(&member.id),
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
            foreign_in_flight: watch
                .and_then(Result::ok)
                .and(placers.clone().map(|it| it.foreign_in_flight).max()),
            io: io_counts(sum(|it| it.total), earlier.errors + errors),
            requests: RequestsByPurpose { foreground, probe, background },
            bad_blocks: earlier.bad_blocks + disk.bad_blocks(),
            mended_blocks: earlier.mended_blocks + disk.mended_blocks(),
            kernel: watch.and_then(Result::ok).map(kernel_view),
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
        (left > 0).then(|| Progress {
            done_bytes: slot_bytes(done),
            total_bytes: slot_bytes(done + left),
        })
    }
}

fn member_state(drive: &MemberDisk, pool: &Pool) -> MemberState {
    // Until every vDisk is open, the count of slots says nothing.
    let is_empty = drive.disk.used_slots() == 0 && pool.allocation_is_allowed();
    match drive.disk.state() {
        DiskState::Draining if is_empty && drive.member.role == Role::Draining => {
            MemberState::Drained
        }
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
