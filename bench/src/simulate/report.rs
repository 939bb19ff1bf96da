//! What a simulation found: tables and plots.

use anyhow::Result;
use hdrhistogram::Histogram;
use itertools::Itertools;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};
use svg_plot::{Panel, Stroke};

use crate::table::Row;

/// As JSON it has the rows of each table under that table's name. If the first table has one row,
/// its keys also stand at the top.
#[derive(derive_more::Display)]
#[display("{}", _0.iter().join("\n").trim_end())]
pub struct Report(pub Vec<Table>);

#[derive(derive_more::Display)]
#[display("{name}\n\n{}", self.markdown())]
pub struct Table {
    /// Of its CSV and SVG files too.
    pub name: String,
    rows: Vec<Row>,
    /// Its title, and panels side by side.
    plot: Option<(String, Vec<Panel>)>,
}

pub fn rounded(value: f64, decimals: i32) -> Value {
    let scale = 10f64.powi(decimals);
    // Adding zero takes the sign off a negative zero.
    let value = (value * scale).round() / scale + 0.0;
    if decimals == 0 && value.is_finite() { (value as i64).into() } else { value.into() }
}

/// For nanoseconds, to a thousandth.
pub fn latency_histogram() -> Histogram<u64> {
    Histogram::new_with_max(u64::MAX, 3).expect("the bounds are valid")
}

/// Latency by percentile, with one step along the axis for each further nine.
pub fn tail_panel<'a>(histograms: impl Iterator<Item = (Stroke, &'a Histogram<u64>)>) -> Panel {
    let line = |(stroke, latencies_ns): (Stroke, &Histogram<u64>)| {
        let milliseconds =
            |nines: f64| latencies_ns.value_at_quantile(1.0 - 0.1f64.powf(nines)) as f64 / 1e6;
        let nines = (0..=60).map(|step| f64::from(step) / 20.0);
        (stroke, nines.map(|nines| (nines, milliseconds(nines))).collect())
    };
    let lines = histograms.filter(|(_, latencies_ns)| !latencies_ns.is_empty()).map(line);
    Panel {
        x_labels: (4, |&nines| svg_plot::number(&(100.0 - 100.0 * 0.1f64.powf(nines)))),
        ..Panel::new("latency in ms", "percentile", lines)
    }
}

impl Table {
    pub fn new(name: &str, rows: impl IntoIterator<Item = Row>) -> Self {
        Self { name: name.to_owned(), rows: rows.into_iter().collect(), plot: None }
    }

    pub fn plot(self, title: &str, panels: impl IntoIterator<Item = Panel>) -> Self {
        Self { plot: Some((title.to_owned(), panels.into_iter().collect())), ..self }
    }

    pub fn svg(&self) -> Result<Option<String>> {
        let Some((title, panels)) = &self.plot else { return Ok(None) };
        let legend = panels.iter().flat_map(|it| &it.lines).map(|line| line.0).unique();
        svg_plot::draw(title, &legend.collect_vec(), 1, panels).map(Some)
    }

    pub fn csv(&self) -> Result<Vec<u8>> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(self.keys())?;
        self.cells().try_for_each(|cells| writer.write_record(cells))?;
        Ok(writer.into_inner()?)
    }

    pub fn markdown(&self) -> String {
        let word = |word| match word {
            "us" => "µs",
            "percent" => "%",
            "p999" => "p99.9",
            _ => word,
        };
        let heading = |key: &'static str| key.split('_').map(word).join(" ");
        let mut lines = vec![self.keys().map(heading).collect::<Vec<_>>()];
        lines.extend(self.cells());
        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
        let widths: Vec<_> = (0..lines[0].len()).filter_map(width).collect();
        lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
        let pad = |(cell, &width): (&String, &usize)| format!("| {cell:width$} ");
        let line = |cells: &Vec<String>| cells.iter().zip(&widths).map(pad).collect::<String>();
        lines.iter().map(|cells| line(cells) + "|\n").collect()
    }

    fn keys(&self) -> impl Iterator<Item = &'static str> {
        self.rows.first().into_iter().flat_map(Row::keys).copied()
    }

    fn cells(&self) -> impl Iterator<Item = Vec<String>> {
        let text = |value: &Value| match value {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            _ => value.to_string(),
        };
        self.rows.iter().map(move |row| row.values().map(text).collect())
    }
}

impl Serialize for Report {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut all = match self.0.first().map(|table| &table.rows[..]) {
            Some([only]) => json!(only),
            _ => json!({}),
        };
        self.0.iter().for_each(|table| all[table.name.replace('-', "_")] = json!(table.rows));
        all.serialize(serializer)
    }
}
