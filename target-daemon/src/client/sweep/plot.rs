//! IOPS and tail latency against iodepth, beside the target's histograms.

use anyhow::Result;
use svg_plot::{BLACK, BLUE, GREEN, GREY, ORANGE, PINK, Panel, SKY, Scale, Stroke, number};

use super::Step;
use crate::latency::plot::{spread, stroke};

const IOPS: Stroke = ("IOPS", BLACK, 2);
const HOST_P99: Stroke = ("host p99", BLUE, 2);
const HOST_P999: Stroke = ("host p99.9", SKY, 2);
const TARGET_P99: Stroke = ("target p99", ORANGE, 2);

/// `steps` is in order of depth, and not empty.
pub fn sweep(title: &str, steps: &[Step]) -> Result<String> {
    let x = |step: &Step| f64::from(step.depth).log2();
    let line = |stroke, y: fn(&Step) -> f64| {
        (stroke, steps.iter().map(|step| (x(step), y(step))).collect())
    };
    let (first, last) = (x(&steps[0]).floor(), x(&steps[steps.len() - 1]).ceil());
    let panel = |title, scale, lines| Panel {
        x_range: first..last.max(first + 1.0),
        x_labels: (((last - first) as usize + 1).clamp(2, 5), |power| number(&power.exp2())),
        scale,
        ..Panel::new(title, "iodepth", lines)
    };
    let tails = vec![
        line(HOST_P999, |step| step.host.p999_us),
        line(HOST_P99, |step| step.host.p99_us),
        line(TARGET_P99, |step| step.timed.value_at_quantile(0.99).max(1) as f64),
    ];
    let mut shown = vec![0, steps.len() / 2, steps.len() - 1];
    shown.dedup();
    let stroke = |(&at, colour): (&usize, _)| stroke(&format!("depth {}", steps[at].depth), colour);
    let depths: Vec<Stroke> = shown.iter().zip([GREY, GREEN, PINK]).map(stroke).collect();
    let histograms = depths.iter().copied().zip(shown.iter().map(|&index| &steps[index].timed));
    let panels = [
        panel("IOPS", Scale::FromZero, vec![line(IOPS, |step| step.host.iops)]),
        panel("Tail latency, µs", Scale::Logarithmic, tails),
        spread("At the target, %", histograms),
    ];
    svg_plot::draw(title, &[&[HOST_P99, HOST_P999, TARGET_P99], &depths[..]].concat(), 1, &panels)
}
