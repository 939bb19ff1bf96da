//! A report's plots.

use anyhow::Result;
use hdrhistogram::Histogram;
use itertools::Itertools;

use crate::plot::{self, Panel, Stroke};

pub type Line = (Stroke, Vec<(f64, f64)>);

#[derive(Clone, Copy)]
pub enum Scale {
    Linear,
    Logarithmic,
}

/// Panels side by side, under one legend.
pub struct Chart {
    pub title: String,
    pub scale: Scale,
    pub panels: Vec<Panel>,
}

impl Chart {
    pub fn draw(&self) -> Result<String> {
        let legend = self.panels.iter().flat_map(|it| &it.lines).map(|line| line.0).unique();
        plot::columns(&self.title, legend, &self.panels, |area, panel| match self.scale {
            Scale::Linear => panel.draw_through_zero(area),
            Scale::Logarithmic => panel.draw_logarithmic_closely(area),
        })
    }
}

/// Its x axis just covers the lines.
pub fn panel(title: &str, x_name: &'static str, lines: impl IntoIterator<Item = Line>) -> Panel {
    let lines: Vec<_> = lines.into_iter().collect();
    let xs = || lines.iter().flat_map(|line| &line.1).map(|point| point.0);
    let left = xs().reduce(f64::min).unwrap_or(0.0);
    let x_range = left..xs().fold(left + 1e-3, f64::max);
    let (title, x_labels) = (title.to_owned(), (6, plot::number as _));
    Panel { title, x_name, x_range, x_labels, shaded: None, lines }
}

/// Latency by percentile, with one step along the axis for each further nine.
pub fn tail_panel<'a>(
    title: &str,
    histograms: impl Iterator<Item = (Stroke, &'a Histogram<u64>)>,
) -> Panel {
    let line = |(stroke, latencies_ns): (Stroke, &Histogram<u64>)| {
        let milliseconds =
            |nines: f64| latencies_ns.value_at_quantile(1.0 - 0.1f64.powf(nines)) as f64 / 1e6;
        let nines = (0..=60).map(|step| f64::from(step) / 20.0);
        (stroke, nines.map(|nines| (nines, milliseconds(nines))).collect())
    };
    let lines = histograms.filter(|(_, latencies_ns)| !latencies_ns.is_empty()).map(line);
    Panel {
        x_labels: (4, |&nines| plot::number(&(100.0 - 100.0 * 0.1f64.powf(nines)))),
        ..panel(title, "percentile", lines)
    }
}
