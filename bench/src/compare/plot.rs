//! IOPS and p99 latency against queue depth, as SVG.

use anyhow::Result;
use itertools::Itertools;
use svg_plot::{BLUE, GREY, ORANGE, Panel, Scale, Stroke, YELLOW};

use super::case::Figures;
use super::results::Row;

/// In the order drawn.
const LINES: [(&str, Stroke); 4] = [
    ("raw", ("Raw files under fio", GREY, 5)),
    ("spdk-uring", ("SPDK RAID 1, uring", YELLOW, 2)),
    ("spdk-aio", ("SPDK RAID 1, aio", ORANGE, 2)),
    ("sidestep", ("Sidestep", BLUE, 2)),
];

pub fn draw(rows: &[Row]) -> Result<String> {
    // Each doubling of the depth is one step along the axis.
    let x = |row: &Row| (row.case.depth as f64).log2();
    let doublings = rows.iter().map(x).fold(1.0, f64::max).ceil();
    let panel = |access, name, scale, figure: fn(&Figures) -> Option<f64>| {
        let line = |(target, stroke)| {
            let own = rows.iter().filter(|row| (row.target, row.case.access) == (target, access));
            (stroke, own.filter_map(|row| Some((x(row), figure(&row.figures)?))).collect())
        };
        Panel {
            x_range: 0.0..doublings,
            x_labels: (doublings as usize + 1, |x| svg_plot::number(&x.exp2())),
            scale,
            ..Panel::new(&format!("{access}: {name}"), "iodepth", LINES.map(line))
        }
    };
    let panels = rows.iter().map(|row| row.case.access).dedup().flat_map(|access| {
        let iops = panel(access, "thousand IOPS", Scale::FromZero, |it| Some(it.iops / 1e3));
        [iops, panel(access, "p99 latency in ms", Scale::Decades, |it| Some(it.p99_us? / 1e3))]
    });
    let shown = LINES.iter().rev().filter(|line| rows.iter().any(|row| row.target == line.0));
    let title = "Two copies on two files, with the target on one core";
    svg_plot::draw(title, &shown.map(|line| line.1).collect_vec(), 2, &panels.collect_vec())
}
