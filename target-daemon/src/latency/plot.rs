//! Histograms as SVG.

use anyhow::Result;
use api::show_micros;
use hdrhistogram::Histogram;
use svg_plot::{BLUE, BROWN, GREEN, ORANGE, PINK, SKY, VIOLET, YELLOW};
use svg_plot::{Panel, RGBColor, Scale, Stroke};

use super::text::Named;

const COLOURS: [RGBColor; 8] = [BLUE, ORANGE, GREEN, PINK, SKY, YELLOW, VIOLET, BROWN];
const STEPS_PER_DECADE: f64 = 10.0;
const MAX_NINES: u32 = 4;

/// When an interval ended, and the p99 in it of each histogram that had requests.
pub type Tails = (f64, Vec<Option<u64>>);

pub fn stroke(name: &str, colour: RGBColor) -> Stroke {
    // A command draws one plot and ends.
    (name.to_owned().leak(), colour, 2)
}

pub fn histograms(title: &str, named: &[Named], tails: &[Tails]) -> Result<String> {
    let coloured = named.iter().zip(COLOURS.into_iter().cycle());
    let strokes: Vec<_> = coloured.map(|((name, _), colour)| stroke(name, colour)).collect();
    let all = || strokes.iter().copied().zip(named.iter().map(|(_, histogram)| histogram));
    let mut panels = vec![spread("Requests, %", all()), percentiles(all())];
    if tails.len() > 1 {
        panels.push(over_time(&strokes, tails));
    }
    svg_plot::draw(title, &strokes, 1, &panels)
}

/// The share of each histogram's requests at each latency.
pub fn spread<'a>(title: &str, all: impl Iterator<Item = (Stroke, &'a Histogram<u64>)>) -> Panel {
    let step = |us: u64| ((us.max(1) as f64).log10() * STEPS_PER_DECADE) as usize;
    let line = |(stroke, histogram): (Stroke, &Histogram<u64>)| {
        let mut counts = vec![0; step(histogram.max()) + 2];
        histogram
            .iter_recorded()
            .for_each(|it| counts[step(it.value_iterated_to())] += it.count_at_value());
        let steps = counts.into_iter().enumerate().skip(step(histogram.min()).saturating_sub(1));
        let point = |(step, count)| {
            ((step as f64 + 0.5) / STEPS_PER_DECADE, 100.0 * count as f64 / histogram.len() as f64)
        };
        (stroke, steps.map(point).collect::<Vec<_>>())
    };
    let lines: Vec<_> = all.filter(|(_, histogram)| !histogram.is_empty()).map(line).collect();
    let decades = || lines.iter().flat_map(|line| &line.1).map(|point| point.0);
    let first = decades().reduce(f64::min).unwrap_or(1.0).floor();
    let last = decades().fold(first + 1.0, f64::max).ceil();
    Panel {
        x_range: first..last,
        x_labels: ((last - first) as usize + 1, |decade| {
            show_micros(10f64.powf(*decade).round() as u64).replace(".0", "")
        }),
        scale: Scale::FromZero,
        ..Panel::new(title, "Latency", lines)
    }
}

fn percentiles<'a>(all: impl Iterator<Item = (Stroke, &'a Histogram<u64>)>) -> Panel {
    let line = |(stroke, histogram): (Stroke, &Histogram<u64>)| {
        let nines = (1..=10 * MAX_NINES).map(|step| f64::from(step) / 10.0);
        // Beyond that, too few requests were timed to tell.
        let known = nines.take_while(|&nines| 10f64.powf(nines) <= histogram.len() as f64);
        let point = |nines: f64| {
            (nines, histogram.value_at_quantile(1.0 - 10f64.powf(-nines)).max(1) as f64)
        };
        (stroke, known.map(point).collect())
    };
    Panel {
        x_range: 0.0..MAX_NINES.into(),
        x_labels: (MAX_NINES as usize + 1, |nines| {
            svg_plot::number(&(100.0 - 10f64.powf(2.0 - nines)))
        }),
        scale: Scale::Logarithmic,
        ..Panel::new("Latency, µs", "Percentile", all.map(line))
    }
}

fn over_time(strokes: &[Stroke], tails: &[Tails]) -> Panel {
    let line = |(index, &stroke): (usize, &Stroke)| {
        let point = |(seconds, p99s): &Tails| Some((*seconds, p99s[index]?.max(1) as f64));
        (stroke, tails.iter().filter_map(point).collect())
    };
    Panel {
        x_range: 0.0..tails.last().map_or(1.0, |last| last.0),
        x_labels: (5, svg_plot::number),
        scale: Scale::Logarithmic,
        ..Panel::new("p99 of each interval, µs", "Seconds", strokes.iter().enumerate().map(line))
    }
}
