//! The put benchmarks of Aizman and Bestler's paper on Replicast.

mod model;
mod negotiated;
mod paper;
mod unicast;

use anyhow::{Result, ensure};
use placement_core::bidding::Delivery;
use svg_plot::{BLUE, GREEN, GREY, ORANGE, Panel, Stroke};
use testkit::units::MILLISECOND_NS;

use super::parallel;
use super::quantity::{Bytes, Count, Nanos, Percent};
use super::report::{Table, rounded, tail_panel};
use crate::table::{Row, row};
use model::{Cell, Storage};
use paper::Published;

/// A run is measured for as long as a disk takes to write this many chunks, after a fifth as long.
const STEADY_CHUNKS: u64 = 1000;
/// How long the script that the paper names runs 1M chunks, from idle.
const SHORT_RUN_NS: u64 = 30 * MILLISECOND_NS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Protocol {
    UchCcp,
    ReplicastH,
    ReplicastM,
}

/// With none of these, all 18 cells of the paper's tables are run.
#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct Options {
    /// [default: all three]
    #[arg(long)]
    protocol: Option<Protocol>,
    /// [default: 128K]
    #[arg(long, value_name = "SIZE")]
    chunk: Option<Bytes>,
    /// Each target's disk, in MiB a second [default: 400]
    #[arg(long, value_name = "N")]
    disk_mbps: Option<Count<1, 100_000>>,
    /// Each works on one chunk at a time [default: 90]
    #[arg(long, value_name = "N")]
    initiators: Option<Count<1, 10_000>>,
    /// [default: 90]
    #[arg(long, value_name = "N")]
    targets: Option<Count<3, 10_000>>,
    /// The chunks that are read and not written [default: 0]
    #[arg(long, value_name = "PERCENT")]
    get_percent: Option<Percent>,
    /// Measure this long from an idle start, as the authors did, and not the steady state
    #[arg(long, value_name = "TIME")]
    from_idle: Option<Nanos>,
    /// Trim an accepted bid to its transfer exactly, without the authors' padding
    #[arg(long)]
    unpadded: bool,
}

impl Protocol {
    const ALL: [Self; 3] = [Self::UchCcp, Self::ReplicastH, Self::ReplicastM];

    fn stroke(self) -> Stroke {
        match self {
            Self::UchCcp => ("uch-ccp", ORANGE, 2),
            Self::ReplicastH => ("replicast-h", GREEN, 2),
            Self::ReplicastM => ("replicast-m", BLUE, 2),
        }
    }
}

impl Options {
    pub fn run(&self, seed: u64) -> Result<Vec<Table>> {
        if *self == Self::default() {
            return Ok(beside_the_paper(seed));
        }
        let chunk_bytes = self.chunk.map_or(128 << 10, |chunk| chunk.0);
        ensure!((4 << 10..=64 << 20).contains(&chunk_bytes), "--chunk must be from 4K to 64M");
        ensure!(self.from_idle != Some(Nanos(0)), "--from-idle must be above 0");
        let disk_mbps = self.disk_mbps.map_or(400, |mbps| mbps.0 as u32);
        let protocols =
            Protocol::ALL.into_iter().filter(|&it| self.protocol.is_none_or(|only| only == it));
        let cells = protocols.map(|it| self.cell(it, chunk_bytes, disk_mbps));
        let results = parallel::map(cells, |cell| simulate(cell, seed));
        let row = |storage: &Storage| {
            let figures = row![
                chunks_per_s: rounded(storage.chunks_per_s(), 0),
                mean_latency_us: rounded(storage.mean_latency_us(), 1),
                disk_utilization: rounded(storage.utilization(), 3),
            ];
            named(&storage.cell, figures)
        };
        let tails = results.iter().map(|it| (it.cell.protocol.stroke(), &it.latencies_ns));
        let title = format!("{} chunks on disks of {disk_mbps} MB/s", Bytes(chunk_bytes));
        let table = Table::new("replicast-cell", results.iter().map(row));
        Ok(vec![table.plot(&title, [tail_panel(tails)])])
    }

    fn cell(&self, protocol: Protocol, chunk_bytes: u64, disk_mbps: u32) -> Cell {
        let mut cell = Cell {
            protocol,
            chunk_bytes,
            disk_mbps,
            initiators: self.initiators.map_or(90, |count| count.0),
            targets: self.targets.map_or(90, |count| count.0),
            get_percent: self.get_percent.unwrap_or_default().0,
            is_padded: !self.unpadded,
            warm_up_ns: 0,
            duration_ns: 0,
        };
        // A disk may be faster than the link.
        let link_ns = model::wire_ns(chunk_bytes, model::LINK_BITS_PER_NS);
        let steady_ns = STEADY_CHUNKS * cell.disk_ns().max(link_ns);
        (cell.warm_up_ns, cell.duration_ns) =
            self.from_idle.map_or((steady_ns / 5, steady_ns), |duration| (0, duration.0));
        cell
    }
}

fn simulate(cell: Cell, seed: u64) -> Storage {
    match cell.protocol {
        Protocol::UchCcp => unicast::run(cell, seed),
        Protocol::ReplicastH => negotiated::run(cell, Delivery::InTurn, seed),
        Protocol::ReplicastM => negotiated::run(cell, Delivery::Together, seed),
    }
}

/// Puts what names the cell before its figures.
fn named(cell: &Cell, figures: Row) -> Row {
    let chunk = Bytes(cell.chunk_bytes).to_string();
    let name = row![disk_mbps: cell.disk_mbps, chunk: chunk, protocol: cell.protocol.stroke().0];
    name.into_iter().chain(figures).collect()
}

/// A cell of the paper, and ours.
type Comparison = (Published, Storage);

fn compare(options: &Options, only: fn(&Published) -> bool, seed: u64) -> Vec<Comparison> {
    parallel::map(paper::cells().filter(only), |paper| {
        let cell = options.cell(paper.protocol, paper.chunk_bytes, paper.disk_mbps);
        (paper, simulate(cell, seed))
    })
}

fn comparison_row((paper, ours): &Comparison) -> Row {
    let ratios = [
        ours.chunks_per_s() / paper.chunks_per_s,
        ours.mean_latency_us() / paper.mean_latency_us,
        ours.utilization() / paper.disk_utilization,
    ];
    let worst = ratios.map(|ratio| (ratio - 1.0).abs()).into_iter().fold(0.0, f64::max);
    let figures = row![
        chunks_per_s: rounded(ours.chunks_per_s(), 0),
        paper_chunks_per_s: rounded(paper.chunks_per_s, 0),
        mean_latency_us: rounded(ours.mean_latency_us(), 0),
        paper_latency_us: rounded(paper.mean_latency_us, 0),
        disk_utilization: rounded(ours.utilization(), 3),
        paper_utilization: rounded(paper.disk_utilization, 3),
        worst_miss_percent: rounded(100.0 * worst, 1),
    ];
    named(&ours.cell, figures)
}

fn beside_the_paper(seed: u64) -> Vec<Table> {
    let steady = compare(&Options::default(), |_| true, seed);
    let briefly = Options { from_idle: Some(Nanos(SHORT_RUN_NS)), ..Options::default() };
    let short = compare(&briefly, |cell| cell.chunk_bytes == 1 << 20, seed);
    let tightly = Options { unpadded: true, ..Options::default() };
    let bids_on_fast_disks =
        |it: &Published| it.disk_mbps == 1000 && it.protocol != Protocol::UchCcp;
    let unpadded = compare(&tightly, bids_on_fast_disks, seed);
    let of_disk = |disk_mbps| {
        let line = |protocol: Protocol| {
            let is_own = |it: &Published| (it.protocol, it.disk_mbps) == (protocol, disk_mbps);
            let own = steady.iter().filter(|(paper, _)| is_own(paper));
            let point = |(paper, ours): &Comparison| {
                let eightfolds = (paper.chunk_bytes as f64 / 16384.0).log2() / 3.0;
                (eightfolds, 100.0 * ours.chunks_per_s() / paper.chunks_per_s)
            };
            (protocol.stroke(), own.map(point).collect())
        };
        let paper = (("the paper", GREY, 5), vec![(0.0, 100.0), (2.0, 100.0)]);
        let lines = [paper].into_iter().chain(Protocol::ALL.map(line));
        Panel {
            x_labels: (3, |&x| Bytes(16384 << (3.0 * x) as u32).to_string()),
            ..Panel::new(&format!("{disk_mbps} MB/s disks"), "chunk", lines)
        }
    };
    let title = "Chunks a second, in percent of the paper's";
    let table = |name, cells: &[Comparison]| Table::new(name, cells.iter().map(comparison_row));
    vec![
        table("replicast", &steady).plot(title, [400, 1000].map(of_disk)),
        table("replicast-short", &short),
        table("replicast-unpadded", &unpadded),
    ]
}
