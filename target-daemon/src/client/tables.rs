//! The daemon's answers, for people.

use std::iter;
use std::net::SocketAddr;

use api::{
    DiskView, KernelView, LimitView, MemberState, NodeState, PoolLimits, Progress, Request,
    ScrubReport, ScrubStatus, Status, TierView, Written, printable, show_count, show_micros,
    show_seconds, show_size, word,
};
use itertools::Itertools;

use crate::system::unix_seconds;

pub const NOTHING: &str = "-";

/// Its heading, and an item's cell in it.
pub type Column<T> = (&'static str, fn(&T) -> String);

/// A row for each item.
pub fn list<T>(items: &[T], columns: &[Column<T>]) -> String {
    let header = columns.iter().map(|(heading, _)| heading.to_string()).collect();
    let rows = items.iter().map(|item| columns.iter().map(|(_, cell)| cell(item)).collect());
    table([header].into_iter().chain(rows).collect())
}

/// A row for each label and its text.
pub fn details(rows: Vec<(&str, String)>) -> String {
    table(rows.into_iter().map(|(label, text)| vec![label.into(), text]).collect())
}

fn table(rows: Vec<Vec<String>>) -> String {
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING);
    table.add_rows(rows.iter().map(|row| row.iter().map(|cell| printable(cell))));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.lines().map(|line| format!("{}\n", line.trim_end())).collect()
}

pub fn progress(Progress { done_bytes, total_bytes }: Progress) -> String {
    let percent = 100.0 * done_bytes as f64 / total_bytes.max(1) as f64;
    format!("{}% of {}", percent.floor(), show_size(total_bytes))
}

pub fn or_nothing(cell: Option<String>) -> String {
    cell.unwrap_or(NOTHING.into())
}

pub fn latency(us: Option<f64>) -> String {
    or_nothing(us.map(|us| show_micros(us.round() as u64)))
}

pub fn disks(disks: &[DiskView]) -> String {
    let columns: &[Column<DiskView>] = &[
        ("ID", |it| it.id.to_string()),
        ("PATH", DiskView::place),
        ("TIER", |it| it.tier.clone()),
        ("STATE", DiskView::condition),
        ("SIZE", |it| show_size(it.size_bytes)),
        ("USED", |it| format!("{:.0}%", it.used_percent)),
        ("READ", |it| latency(it.read_estimate_us)),
        ("WRITE", |it| latency(it.write_estimate_us)),
        ("SHARE R/W", |it| format!("{:.0}%/{:.0}%", it.read_share_percent, it.write_share_percent)),
        ("BAD/MENDED", |it| format!("{}/{}", it.bad_blocks, it.mended_blocks)),
        ("KERNEL", |it| or_nothing(it.kernel.as_ref().map(kernel))),
    ];
    let notes = disks.iter().flat_map(|disk| {
        let work = disk.progress.map(|it| format!("{}, {}", work_on(disk), progress(it)));
        let notes = disk.reason.clone().into_iter().chain(work);
        notes.map(move |note| format!("\n{disk}: {}", printable(&note)))
    });
    list(disks, columns) + &notes.collect::<String>()
}

fn kernel(view: &KernelView) -> String {
    let (read, write) = (latency(view.read_latency_us), latency(view.write_latency_us));
    format!("{}: {} in flight, read {read}, write {write}", view.devices.join("+"), view.in_flight)
}

fn work_on(disk: &DiskView) -> &'static str {
    match disk.state {
        MemberState::Filling => "filling",
        _ if disk.removing && disk.used_bytes == 0 => "being erased, to be removed",
        MemberState::Draining if disk.removing => "draining, to be removed",
        MemberState::Draining => "draining",
        _ if disk.removing => "being rebuilt elsewhere, to be removed",
        _ => "being rebuilt elsewhere",
    }
}

pub fn changed_disk(disk: &DiskView, request: &Request, status: &Status) -> String {
    let mut state = word(disk.state);
    if disk.progress.is_some() || disk.removing {
        let also = if disk.state.is_working() { String::new() } else { state + " and " };
        state = format!("{also}{}. `sidestep disk list` shows the progress", work_on(disk));
    }
    let tells_tier = matches!(request, Request::DiskAdd { .. }) && status.tiers.len() > 1;
    let own = status.tiers.iter().find(|it| tells_tier && it.name == disk.tier);
    let tier = own.map_or(String::new(), |it| format!("\nIt is in tier {}.", tier(it, status)));
    format!("Disk {} ({}) is {state}.{tier}", disk.id, printable(&disk.path))
}

fn tier(tier: &TierView, status: &Status) -> String {
    let (used, total) = (show_size(tier.used_bytes), show_size(tier.total_bytes));
    let too_few = format!(", too few for {}", show_count(status.default_replicas, "replica"));
    let shortage = if tier.disks < status.default_replicas { &too_few } else { "" };
    format!("{}: {}{shortage}; {used} of {total} used", tier.name, show_count(tier.disks, "disk"))
}

pub fn scrub_result(result: &ScrubReport) -> String {
    let checked = show_size(result.checked_bytes);
    let mended = show_count(result.mended_blocks as usize, "block");
    format!("checked {checked}, mended {mended} and found {} unreadable", result.unreadable_blocks)
}

fn scrub(scrub: &ScrubStatus) -> String {
    if let Some(running) = scrub.running {
        return format!("running, {}", progress(running));
    }
    let next = scrub.next_due_unix_seconds.map_or("none is scheduled".into(), |due| {
        format!("next in {}", show_seconds(due.saturating_sub(unix_seconds())))
    });
    let last = scrub.last.map(|last| format!("the last {}; ", scrub_result(&last)));
    last.unwrap_or_default() + &next
}

fn written(status: &Status) -> String {
    let Written { host_bytes, log_bytes, cleaner_bytes, map_bytes, repair_bytes, .. } =
        status.written;
    let [host, log, cleaner, map, repair] =
        [host_bytes, log_bytes, cleaner_bytes, map_bytes, repair_bytes].map(show_size);
    let ratio = status.write_amplification.map(|it| format!("; amplification {it:.2}"));
    format!("{host} by hosts; log {log}, cleaner {cleaner}, map {map}, repair {repair}")
        + &ratio.unwrap_or_default()
}

fn can_lose(status: &Status) -> String {
    let show = |count, noun| match count {
        0 => format!("no {noun}"),
        _ => format!("any {}", show_count(count, noun)),
    };
    let nodes = status.cluster.iter().map(|_| format!(", {}", show(status.can_lose.nodes, "node")));
    let single = status.vdisks.iter().find(|vdisk| vdisk.replicas == 1);
    let cause = single.map(|vdisk| format!(": vDisk {} has one replica", vdisk.name));
    show(status.can_lose.disks, "disk") + &nodes.chain(cause).collect::<String>()
}

fn probes(status: &Status) -> String {
    if let Some(reason) = &status.probes.reason {
        return format!("off, so placement uses the daemon's own timings: {reason}");
    }
    let blind = status.disks.iter().filter_map(|disk| Some((disk, disk.kernel_reason.as_ref()?)));
    blind.fold("on".into(), |text, (disk, reason)| {
        format!("{text}; not for disk {}: {}", disk.id, printable(reason))
    })
}

fn limits(limits: &PoolLimits) -> impl Iterator<Item = String> {
    let [size, count]: [fn(u64) -> String; 2] = [show_size, |it| it.to_string()];
    let all = [
        (Some(&limits.catalog_bytes), size, "in the catalog"),
        (limits.record_bytes.as_ref(), size, "in a record in etcd"),
        (Some(&limits.snapshots), count, "snapshots"),
        (Some(&limits.registrants), count, "registrants"),
        (Some(&limits.connections), count, "connections"),
    ];
    all.into_iter().filter_map(|(limit, show, what)| {
        let LimitView { used, max, vdisk } = limit.filter(|it| it.max > 0)?;
        let whose = vdisk.as_ref().map_or(String::new(), |name| format!(", on vDisk {name}"));
        Some(format!("{} of {} {what}{whose}", show(*used), show(*max)))
    })
}

pub fn status(status: &Status) -> String {
    let space = &status.capacity;
    let [used, total, vdisk_used, vdisk_size] =
        [space.used_bytes, space.total_bytes, space.vdisk_used_bytes, space.vdisk_size_bytes]
            .map(show_size);
    let working = status.disks.iter().filter(|disk| disk.state.is_working()).count();
    let addresses =
        |all: &[SocketAddr]| if all.is_empty() { "off".into() } else { all.iter().join(", ") };
    let uptime = show_seconds(status.uptime_seconds);
    let shards = show_count(status.shards, "shard");
    let replicas = show_count(status.default_replicas, "replica");
    let mut rows = vec![("Health", word(status.health).replace('_', "-"))];
    rows.extend(status.problems.iter().map(|problem| ("", problem.clone())));
    rows.extend([
        ("Can lose", can_lose(status)),
        ("Pool", status.pool_uuid.to_string()),
        ("Daemon", format!("{}, up {uptime}, {shards}, policy {}", status.version, status.policy)),
        ("Disks", format!("{working} of {} working; {used} of {total} used", status.disks.len())),
        ("Room", format!("{} can be written, with {replicas}", show_size(space.writable_bytes))),
    ]);
    rows.extend(status.cluster.iter().map(|cluster| {
        let up = cluster.nodes.iter().filter(|node| node.state == NodeState::Up).count();
        let nodes = show_count(cluster.nodes.len(), "node");
        ("Cluster", format!("{}; {up} of {nodes} up; this is {}", cluster.uuid, cluster.node))
    }));
    let tiers = status.tiers.iter().filter(|_| status.tiers.len() > 1);
    rows.extend(tiers.map(|it| ("Tier", tier(it, status))));
    let kept = match space.kept_for_clones_bytes {
        0 => String::new(),
        bytes => format!(", {} of that by deleted sources of clones", show_size(bytes)),
    };
    rows.extend([(
        "vDisks",
        format!("{}; {vdisk_used} of {vdisk_size} written{kept}", status.vdisks.len()),
    )]);
    rows.extend(["Limits"].into_iter().chain(iter::repeat("")).zip(limits(&status.limits)));
    rows.extend([
        ("NVMe/TCP", addresses(&status.nvme_tcp)),
        ("iSCSI", addresses(&status.iscsi)),
        ("HTTP", addresses(status.http.as_slice())),
        ("Probes", probes(status)),
        ("Written", written(status)),
        ("Scrub", scrub(&status.scrub)),
    ]);
    if status.lost_log_lines > 0 {
        let lines = show_count(status.lost_log_lines as usize, "line");
        rows.push(("Log", format!("{lines} lost, because standard error took no more")));
    }
    let paused = if space.rebuild_needs_bytes.is_some() { "paused at " } else { "" };
    rows.extend(status.rebuild.map(|it| ("Rebuild", format!("{paused}{}", progress(it)))));
    rows.extend(status.rebalance.map(|it| ("Rebalance", progress(it))));
    details(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_two_spaces_apart_with_no_border() {
        let rows =
            [["ID", "PATH", "USED"], ["1", "/dev/sda", ""]].map(|it| it.map(String::from).into());
        assert_eq!(table(rows.into()), "ID  PATH      USED\n1   /dev/sda\n");
    }
}
