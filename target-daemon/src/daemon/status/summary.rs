//! The figures of a status that follow from its disks and vDisks.

use std::net::SocketAddr;
use std::ops::Add;
use std::time::Instant;

use api::{
    CanLose, Capacity, DiskView, Health, Progress, ScrubReport, ScrubStatus, Status, TierView,
    VdiskView, word,
};
use store::geometry::SLOT_BYTES;

use super::overview::Overview;
use super::problems::Problem;
use crate::daemon::pool::maintenance::ScrubSchedule;

/// What is fixed at the start.
pub struct ServerInfo {
    pub nvme_tcp: Vec<SocketAddr>,
    pub iscsi: Vec<SocketAddr>,
    pub http: Option<SocketAddr>,
    pub policy: String,
    pub shard_count: usize,
    pub scrubs: ScrubSchedule,
    pub started: Instant,
    pub started_unix_seconds: f64,
}

pub fn scrub_status(overview: &Overview, schedule: ScrubSchedule) -> ScrubStatus {
    let scrubs = overview.scrubs();
    let running = scrubs.unfinished().map(|unfinished| {
        let each = overview.vdisk_activity().map(|activity| {
            let groups = activity.store.groups;
            let (done, total) = match activity.store.scrub {
                Some(scrub) => (scrub.done_groups, scrub.total_groups),
                None if unfinished.contains(&activity.vdisk) => (0, groups),
                None => (groups, groups),
            };
            Progress { done_bytes: done * SLOT_BYTES, total_bytes: total * SLOT_BYTES }
        });
        each.reduce(Progress::add).unwrap_or_default()
    });
    let next_due_unix_seconds = schedule.due_after(overview.contents().last_scrub_unix_seconds);
    ScrubStatus {
        running,
        completed: scrubs.completed(),
        last: scrubs.last().map(|it| ScrubReport {
            checked_bytes: it.checked_bytes,
            mended_blocks: it.mended_blocks,
            unreadable_blocks: it.unreadable_blocks,
        }),
        next_due_unix_seconds,
    }
}

/// Call once the vDisks of all nodes are in, with those that no node serves.
pub fn settle_can_lose(status: &mut Status) {
    let each = status.vdisks.iter().map(|vdisk| vdisk.can_lose);
    status.can_lose = each.fold(status.can_lose, CanLose::min);
    if status.vdisks.is_empty() {
        let spare = status.default_replicas.saturating_sub(1);
        status.can_lose = status.can_lose.min(CanLose { disks: spare, nodes: spare });
    }
}

/// Works out the figures that follow from the disks, the vDisks and the bytes written.
pub fn summarize(status: &mut Status) {
    let (disks, vdisks, written) = (&status.disks, &status.vdisks, status.written);
    let progress_of = |working| {
        let disks = disks.iter().filter(|disk| disk.state.is_working() == working);
        disks.filter_map(|disk| disk.progress).reduce(Progress::add)
    };
    let stored_bytes = written.log_bytes + written.cleaner_bytes + written.map_bytes;
    (status.rebuild, status.rebalance) = (progress_of(false), progress_of(true));
    status.capacity = capacity(disks, vdisks, status.capacity.kept_for_clones_bytes);
    status.tiers = status.tiers.iter().map(|it| tier(&it.name, disks)).collect();
    status.write_amplification =
        (written.host_bytes > 0).then(|| stored_bytes as f64 / written.host_bytes as f64);
}

pub fn tier(name: &str, disks: &[DiskView]) -> TierView {
    let working = disks.iter().filter(|disk| disk.tier == name && disk.state.is_capacity());
    TierView {
        name: name.into(),
        disks: working.clone().count(),
        total_bytes: working.clone().map(|disk| disk.capacity_bytes).sum(),
        used_bytes: working.map(|disk| disk.used_bytes).sum(),
    }
}

pub fn capacity(disks: &[DiskView], vdisks: &[VdiskView], kept_for_clones_bytes: u64) -> Capacity {
    let working = disks.iter().filter(|disk| disk.state.is_capacity());
    let total_bytes: u64 = working.clone().map(|disk| disk.capacity_bytes).sum();
    let used_bytes = working.map(|disk| disk.used_bytes).sum();
    Capacity {
        total_bytes,
        used_bytes,
        free_bytes: total_bytes.saturating_sub(used_bytes),
        vdisk_size_bytes: vdisks.iter().map(|vdisk| vdisk.size_bytes).sum(),
        vdisk_used_bytes: vdisks.iter().map(|vdisk| vdisk.used_bytes).sum::<u64>()
            + kept_for_clones_bytes,
        kept_for_clones_bytes,
        ..Capacity::default()
    }
}

pub fn quorum_problem(can_commit: bool, could_restart: bool) -> Option<Problem> {
    let (health, consequence) = match (can_commit, could_restart) {
        (false, _) => (Health::ReadOnly, "no checkpoint can be recorded, and writes will stop"),
        (true, false) => (Health::Degraded, "the pool could not start again"),
        (true, true) => return None,
    };
    Some((
        health,
        format!(
            "so few disks work that {consequence}: bring one back with `sidestep disk add PATH`"
        ),
    ))
}

/// No disk can leave the pool while vDisks are `offline`.
pub fn disk_problem(disk: &DiskView, offline: &[&str]) -> Option<Problem> {
    if disk.hung {
        let words = format!(
            "{disk} does not answer, and is failed only if other disks work and have all its data: \
             check the drive and its connection"
        );
        return Some((Health::Degraded, words));
    }
    if disk.behind {
        let words = format!(
            "{disk} is behind the others, and counts as a replica once it has been resynchronised, \
             which needs no command"
        );
        return Some((Health::Degraded, words));
    }
    if disk.state.is_working() {
        let words = format!("the file system under {disk} is out of space: free some space on it");
        return disk.backing_full.then_some((Health::Degraded, words));
    }
    let advice = match disk.removing {
        true => "it leaves the pool once its data is rebuilt".into(),
        false if !offline.is_empty() => format!(
            "bring it back with `sidestep disk add PATH`, or give up what needs it with `sidestep vdisk delete {}`",
            if let [only] = offline { only } else { "NAME" }
        ),
        false => format!(
            "bring it back with `sidestep disk add PATH`, or drop it with `sidestep disk remove {}`",
            disk.id
        ),
    };
    let reason = disk.reason.clone().unwrap_or_else(|| word(disk.state));
    Some((Health::Degraded, format!("{disk} is out of service, because {reason}; {advice}")))
}
