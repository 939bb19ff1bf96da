//! Latency and IOPS over time as one disk turns slow, as SVG.

use anyhow::Result;
use itertools::{Itertools, iproduct};
use placement_core::Policy;
use svg_plot::{BLUE, GREY, ORANGE, Panel, Scale, Stroke};

use super::Plan;
use super::case::{Case, Trial};
use super::contender::Contender;
use super::trial::{Point, Run};

/// In the order drawn. The lines get thinner, so that one on top of another hides neither.
const LINES: [(Contender, Stroke); 3] = [
    (Contender::Sidestep(Policy::Uniform), ("Sidestep, --policy uniform", GREY, 5)),
    (Contender::Spdk, ("SPDK striped mirror", ORANGE, 2)),
    (Contender::Sidestep(Policy::Live), ("Sidestep", BLUE, 2)),
];

const FIGURES: [(&str, Figure); 2] = [
    // A period in which nothing completed has no latency.
    ("p99 latency in ms", |point| (point.iops > 0.0).then_some(point.p99_us / 1e3)),
    ("IOPS", |point| Some(point.iops)),
];

type Figure = fn(&Point) -> Option<f64>;

pub fn draw(plan: &Plan, runs: &[Run]) -> Result<String> {
    let trials = &Trial::all(Case::Slow, plan)[..plan.loads.len()];
    let Trial { slowdown, depth, .. } = trials[0];
    let title = format!("One of four disks turns {slowdown} times slower (4K, depth {depth})");
    let shown = LINES.iter().rev().filter(|line| runs.iter().any(|run| run.target == line.0));
    let fault_s = plan.duration.as_secs_f64();
    let panels = iproduct!(trials, FIGURES).map(|(&trial, (name, figure))| {
        let line = |&(target, stroke): &(_, _)| {
            let run = runs.iter().find(|run| (run.target, run.trial) == (target, trial))?;
            let points = run.series.iter().filter_map(|it| Some((it.time_s, figure(it)?)));
            Some((stroke, points.collect()))
        };
        let title = format!("{}: {name}", trial.load());
        Panel {
            x_range: -fault_s / 2.0..fault_s,
            x_labels: (8, svg_plot::number),
            scale: Scale::FromZero,
            shaded: Some(0.0..fault_s),
            ..Panel::new(&title, "seconds since the fault", LINES.iter().filter_map(line))
        }
    });
    let legend = shown.map(|line| line.1).collect_vec();
    svg_plot::draw(&title, &legend, FIGURES.len(), &panels.collect_vec())
}
