//! The figures of a status that follow from its disks and vDisks.

use std::net::SocketAddr;
use std::ops::Add;
use std::time::Instant;

use api::{CanLose, Capacity, DiskView, Health, Progress, Status, word};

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
    let (_, total_bytes, used_bytes) = room(disks.iter());
    let kept_for_clones_bytes = status.capacity.kept_for_clones_bytes;
    let listed_bytes: u64 = vdisks.iter().map(|it| it.used_bytes).sum();
    status.capacity = Capacity {
        total_bytes,
        used_bytes,
        free_bytes: total_bytes.saturating_sub(used_bytes),
        vdisk_size_bytes: vdisks.iter().map(|vdisk| vdisk.size_bytes).sum(),
        vdisk_used_bytes: listed_bytes + kept_for_clones_bytes,
        kept_for_clones_bytes,
        ..Capacity::default()
    };
    for tier in &mut status.tiers {
        let members = disks.iter().filter(|disk| disk.tier == tier.name);
        (tier.disks, tier.total_bytes, tier.used_bytes) = room(members);
    }
    status.write_amplification =
        (written.host_bytes > 0).then(|| stored_bytes as f64 / written.host_bytes as f64);
}

/// How many of `disks` count as capacity, their size, and the part that is used.
fn room<'a>(disks: impl Iterator<Item = &'a DiskView>) -> (usize, u64, u64) {
    disks.filter(|disk| disk.state.is_capacity()).fold((0, 0, 0), |(count, total, used), disk| {
        (count + 1, total + disk.capacity_bytes, used + disk.used_bytes)
    })
}

pub fn quorum_problem(can_commit: bool, could_restart: bool) -> Option<Problem> {
    let (health, consequence) = match (can_commit, could_restart) {
        (false, _) => (Health::ReadOnly, "no checkpoint can be recorded, and writes will stop"),
        (true, false) => (Health::Degraded, "the pool could not start again"),
        (true, true) => return None,
    };
    let remedy = "bring one back with `sidestep disk add PATH`";
    Some((health, format!("so few disks work that {consequence}: {remedy}")))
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
