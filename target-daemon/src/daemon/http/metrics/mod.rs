//! `/metrics`: this node's disks and the vDisks that it owns. Names and labels are never changed.
//!
//! Each name is exposed with `sidestep_` before it.

mod exposition;

use std::collections::BTreeMap;

use anyhow::Result;
use api::{
    DiskView, Health, IoCounts, NodeState, Progress, Standing, Status, VdiskState, VdiskView, word,
};
use placement_core::DiskId;

use super::viewer::Viewer;
use crate::control::ControlHandle;
use crate::daemon::status::LatencyReader;
use exposition::{Exposition, Subject};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(
    status: &Status,
    control: &ControlHandle,
    latencies: &LatencyReader,
    viewer: Viewer,
) -> Result<String> {
    let vdisk_ids: BTreeMap<_, _> = control
        .read(|it| it.catalog().contents().vdisks.iter().map(|it| (it.uuid, it.id)).collect());
    let drives = control.disks();
    let mut exposition = Exposition::default();
    let all = &mut exposition.root();
    pool(all, status);
    margins(all, status);
    limits(all, status);
    hosts(all, status, viewer);
    for view in &status.disks {
        let (id, path) = (view.id.to_string(), view.place());
        let subject = &mut all.with(&[("disk", &id), ("path", &path), ("tier", &view.tier)]);
        placement(subject, view);
        let Some(drive) = drives.get(&DiskId(view.id)).filter(|drive| drive.node.is_none()) else {
            continue;
        };
        disk(subject, view);
        let help = "The disk's requests, as the daemon timed them.";
        subject.latencies("disk_latency_seconds", &latencies.of_disk(drive.member.id), help);
        if let Some(timed) = latencies.of_disk_in_kernel(drive.member.id) {
            let help =
                "Every process's requests on the devices under the disk, as the kernel timed them.";
            subject.latencies("disk_kernel_latency_seconds", &timed, help);
        }
    }
    for view in &status.vdisks {
        let subject = &mut all.with(&[("vdisk", &view.name)]);
        vdisk(subject, view);
        let timed = vdisk_ids.get(&view.uuid).and_then(|&id| latencies.of_vdisk(id));
        let help = "The hosts' requests.";
        subject.latencies("vdisk_latency_seconds", &timed.unwrap_or_default(), help);
    }
    exposition.encode()
}

fn pool(pool: &mut Subject, status: &Status) {
    let node = status.cluster.as_ref().map_or("", |cluster| &cluster.node);
    let (version, uuid, policy) = (&*status.version, status.pool_uuid.to_string(), &status.policy);
    let labels = [("version", version), ("pool", &uuid), ("policy", policy), ("node", node)];
    pool.with(&labels).level("info", true, "Always 1.");
    let all = [Health::Healthy, Health::Degraded, Health::Full, Health::Damaged, Health::ReadOnly];
    let healths = all.map(|it| (word(it), it == status.health));
    pool.levels("health", "health", healths, "1 for the present health.");
    let lost = status.lost_log_lines;
    pool.counter("lost_log_lines_total", lost, "Those that standard error did not take.");
    pool.level("uptime_seconds", status.uptime_seconds, "Since the daemon started.");
    pool.level("probes_enabled", status.probes.enabled, "Whether the eBPF probes are loaded.");
    let left = |it: Progress| it.total_bytes.saturating_sub(it.done_bytes);
    let work = [
        ("rebuild", status.rebuild),
        ("rebalance", status.rebalance),
        ("scrub", status.scrub.running),
    ];
    let work = work.map(|(name, progress)| (name, progress.map_or(0, left)));
    pool.levels("work_remaining_bytes", "work", work, "What background work has yet to do.");
    pool.counter("scrubs_total", status.scrub.completed, "Scrubs that have ended.");
    if let Some(cluster) = &status.cluster {
        pool.level("etcd_up", cluster.etcd_error.is_none(), "Whether this node can use etcd.");
        let nodes = cluster.nodes.iter().map(|it| (&it.name, it.state == NodeState::Up));
        pool.levels("node_up", "node", nodes, "Whether this node reaches that one.");
    }
}

/// How far the pool is from refusing writes, and from losing data.
fn margins(pool: &mut Subject, Status { capacity, can_lose, .. }: &Status) {
    pool.level("writable_bytes", capacity.writable_bytes, "What hosts can still write.");
    let help = "What they could write if the pool held nothing.";
    pool.level("writable_when_empty_bytes", capacity.writable_when_empty_bytes, help);
    let help = "The size of the disk that a paused rebuild waits for.";
    pool.level("rebuild_needs_bytes", capacity.rebuild_needs_bytes.unwrap_or(0), help);
    let spare = [("disks", can_lose.disks as u64), ("nodes", can_lose.nodes as u64)];
    let help = "How many may fail now, with no data lost and writes going on.";
    pool.levels("can_lose", "domain", spare, help);
}

fn limits(pool: &mut Subject, Status { limits, .. }: &Status) {
    let all = [
        ("catalog_bytes", Some(&limits.catalog_bytes)),
        ("record_bytes", limits.record_bytes.as_ref()),
        ("snapshots", Some(&limits.snapshots)),
        ("registrants", Some(&limits.registrants)),
        ("connections", Some(&limits.connections)),
    ];
    let all = all.into_iter().filter_map(|(name, limit)| Some((name, limit?)));
    let used = all.clone().map(|(name, it)| (name, it.used));
    pool.levels("limit_used", "limit", used, "Of the node, or of its vDisk that uses the most.");
    pool.levels("limit_max", "limit", all.map(|(name, it)| (name, it.max)), "What may be used.");
}

fn hosts(pool: &mut Subject, status: &Status, viewer: Viewer) {
    let mut connections = BTreeMap::new();
    for (image, host) in status.hosts() {
        *connections.entry((image, viewer.name_of(host), word(host.protocol))).or_insert(0) +=
            host.connections as u64;
    }
    for ((image, host, protocol), count) in connections {
        let labels = [("vdisk", &*image), ("host", &host), ("protocol", &protocol)];
        pool.with(&labels).level("host_connections", count, "Of an attached host.");
    }
}

/// How this node treats a disk, which may be another node's.
fn placement(disk: &mut Subject, view: &DiskView) {
    let all = [Standing::Healthy, Standing::Returning, Standing::Slow, Standing::Shunned];
    let standings = all.map(|it| (word(it), view.placement == Some(it)));
    let help = "1 for how this node's placement treats the disk.";
    disk.levels("disk_standing", "standing", standings, help);
    let directions = [
        ("read", view.read_share_percent, view.read_estimate_us),
        ("write", view.write_share_percent, view.write_estimate_us),
    ];
    for (direction, percent, estimate_us) in directions {
        let mut disk = disk.with(&[("direction", direction)]);
        let help = "Of this node's host requests in the last second.";
        disk.gauge("disk_share_ratio", percent / 100.0, help);
        if let Some(us) = estimate_us {
            disk.gauge("disk_estimate_seconds", us / 1e6, "What 4 KiB sent now should take.");
        }
    }
}

fn disk(disk: &mut Subject, view: &DiskView) {
    disk.level("disk_working", view.state.is_working(), "0 if the disk has failed or is missing.");
    disk.level("disk_capacity_bytes", view.capacity_bytes, "The slots that can hold data.");
    disk.level("disk_used_bytes", view.used_bytes, "The slots in use.");
    disk.level("disk_requests_in_flight", view.in_flight, "The daemon's own.");
    if let Some(count) = view.foreign_in_flight {
        disk.level("disk_foreign_requests_in_flight", count, "Those of other processes.");
    }
    disk.counter("disk_bad_blocks_total", view.bad_blocks, "Failed reads and checksums.");
    disk.counter("disk_mended_blocks_total", view.mended_blocks, "Rewritten from another replica.");
    traffic(disk, ["disk_io_bytes_total", "disk_errors_total"], view.io);
}

fn vdisk(vdisk: &mut Subject, view: &VdiskView) {
    let unreadable_bytes: u64 = view.unreadable.iter().map(|range| range.length_bytes).sum();
    vdisk.level("vdisk_online", view.state == VdiskState::Online, "Whether hosts can use it.");
    vdisk.level("vdisk_size_bytes", view.size_bytes, "As hosts see it.");
    vdisk.level("vdisk_used_bytes", view.used_bytes, "With its snapshots, counting one replica.");
    vdisk.level("vdisk_degraded_groups", view.degraded_groups, "Extent groups short of replicas.");
    vdisk.level("vdisk_unreadable_bytes", unreadable_bytes, "What has no good replica.");
    traffic(vdisk, ["vdisk_io_bytes_total", "vdisk_errors_total"], view.io);
    let written = view.written;
    for (purpose, bytes) in [
        ("log", written.log_bytes),
        ("cleaner", written.cleaner_bytes),
        ("map", written.map_bytes),
        ("repair", written.repair_bytes),
    ] {
        let help = "Written to disks, counting one replica.";
        vdisk.with(&[("purpose", purpose)]).counter("vdisk_stored_bytes_total", bytes, help);
    }
}

fn traffic(subject: &mut Subject, [bytes, errors]: [&'static str; 2], io: IoCounts) {
    for (direction, count) in [("read", io.read_bytes), ("write", io.write_bytes)] {
        let help = "Of the requests that succeeded.";
        subject.with(&[("direction", direction)]).counter(bytes, count, help);
    }
    subject.counter(errors, io.errors, "Requests that failed.");
}
