//! `sidestep stats`: a row for each disk and node, at each interval.

use std::collections::BTreeSet;
use std::io::{self, Write};

use anyhow::Result;
use api::{DiskView, IoCounts, ensure, printable, show_size, word};
use serde::Serialize;

use super::Client;
use super::rates::{Interval, Look, Rates};
use super::tables::{Column, latency, list, or_nothing};
use crate::cli::StatsOptions;
use crate::output::{print, print_data};
use crate::system::unix_time;
use crate::ticker::{Tick, Ticker};

/// Its fields are the CSV's columns, so new ones go last.
#[derive(Serialize)]
struct Row {
    unix_seconds: f64,
    interval_seconds: f64,
    kind: &'static str,
    node: Option<String>,
    disk: Option<u32>,
    path: Option<String>,
    tier: Option<String>,
    state: String,
    capacity_bytes: u64,
    used_bytes: u64,
    free_bytes: u64,
    reads: u64,
    writes: u64,
    read_bytes: u64,
    write_bytes: u64,
    errors: u64,
    in_flight: u32,
    queue_length: f64,
    read_latency_us: Option<f64>,
    write_latency_us: Option<f64>,
}

pub fn run(client: &Client, options: StatsOptions) -> Result<()> {
    ensure!(!(options.csv && client.json), InvalidArgument, "give --csv or --json, not both");
    let (mut interval, mut is_first) = (Interval::first(client)?, true);
    for _ in Ticker::start(options.interval, options.count)?.filter(|tick| *tick == Tick::Due) {
        match Look::take(client) {
            Ok(look) => interval.advance(look),
            // A long recording must outlast a restart of the daemon.
            Err(error) => {
                let error = printable(&format!("{error:#}"));
                _ = writeln!(io::stderr(), "warning: a sample is missing: {error}");
                continue;
            }
        }
        match rows(&interval) {
            rows if options.csv => print_data(&csv(rows, is_first)?)?,
            rows if client.json => print_data(&serde_json::to_string(&rows)?)?,
            rows => print(&format!("{}{}", if is_first { "" } else { "\n" }, text(&rows)))?,
        }
        is_first = false;
    }
    Ok(())
}

fn rows(interval: &Interval) -> Vec<Row> {
    let (status, unix_seconds) = (&interval.now.status, unix_time());
    let mut rows = Vec::new();
    for node in status.disks.iter().map(|disk| &disk.node).collect::<BTreeSet<_>>() {
        let disks: Vec<_> = status.disks.iter().filter(|disk| disk.node == *node).collect();
        rows.extend(disks.iter().map(|&disk| Row {
            kind: "disk",
            disk: Some(disk.id),
            path: Some(disk.path.clone()),
            tier: Some(disk.tier.clone()),
            ..sum(&[disk], disk.condition(), interval, unix_seconds)
        }));
        let mut nodes = status.cluster.iter().flat_map(|cluster| &cluster.nodes);
        let state = nodes.find(|it| Some(&it.name) == node.as_ref()).map(|it| word(it.state));
        rows.push(sum(&disks, state.unwrap_or("up".into()), interval, unix_seconds));
    }
    rows
}

fn sum(disks: &[&DiskView], state: String, interval: &Interval, unix_seconds: f64) -> Row {
    let counts: IoCounts = disks.iter().map(|disk| interval.disk_counts(disk)).sum();
    let rates = Rates::new(counts, interval.seconds());
    let capacity_bytes: u64 = disks.iter().map(|disk| disk.capacity_bytes).sum();
    let used_bytes = disks.iter().map(|disk| disk.used_bytes).sum();
    Row {
        unix_seconds,
        interval_seconds: (interval.seconds() * 1e3).round() / 1e3,
        kind: "node",
        node: disks[0].node.clone(),
        disk: None,
        path: None,
        tier: None,
        state,
        capacity_bytes,
        used_bytes,
        free_bytes: capacity_bytes.saturating_sub(used_bytes),
        reads: counts.reads,
        writes: counts.writes,
        read_bytes: counts.read_bytes,
        write_bytes: counts.write_bytes,
        errors: counts.errors,
        in_flight: disks.iter().map(|disk| disk.in_flight).sum(),
        queue_length: rates.queue_length,
        read_latency_us: rates.read_latency_us,
        write_latency_us: rates.write_latency_us,
    }
}

fn csv(rows: Vec<Row>, with_header: bool) -> Result<String> {
    let mut writer = csv::WriterBuilder::new().has_headers(with_header).from_writer(Vec::new());
    for mut row in rows {
        for name in [&mut row.node, &mut row.path, &mut row.tier].into_iter().flatten() {
            *name = inert(name);
        }
        writer.serialize(row)?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// A spreadsheet would run a cell that starts like a formula, even in quotes.
fn inert(name: &str) -> String {
    let mark = if name.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("{mark}{}", printable(name))
}

fn text(rows: &[Row]) -> String {
    let columns: &[Column<Row>] = &[
        ("NODE", |it| or_nothing(it.node.clone())),
        ("DISK", |it| it.path.clone().unwrap_or("all".into())),
        ("STATE", |it| it.state.clone()),
        ("SIZE", |it| show_size(it.capacity_bytes)),
        ("USED", |it| show_size(it.used_bytes)),
        ("READS", |it| it.reads.to_string()),
        ("WRITES", |it| it.writes.to_string()),
        ("QUEUE", |it| format!("{:.2}", it.queue_length)),
        ("READ", |it| latency(it.read_latency_us)),
        ("WRITE", |it| latency(it.write_latency_us)),
    ];
    list(rows, columns)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_becomes_a_formula() {
        assert_eq!(["-a1", " =1+1", "\t=1", "a-b"].map(inert), ["'-a1", "' =1+1", "'\\t=1", "a-b"]);
    }
}
