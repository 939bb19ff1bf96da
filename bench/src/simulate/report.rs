//! What a simulation found: tables and plots.

use std::fmt;

use anyhow::Result;
use hdrhistogram::Histogram;
use itertools::Itertools;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::chart::{Chart, Scale};
use crate::plot::Panel;
use crate::table::Row;

/// As JSON it has the rows of each table under that table's name. If the first table has one row,
/// its keys also stand at the top.
pub struct Report(pub Vec<Table>);

pub struct Table {
    /// Of its CSV and SVG files too.
    pub name: String,
    rows: Vec<Row>,
    pub chart: Option<Chart>,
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

impl Table {
    pub fn new(name: &str, rows: impl IntoIterator<Item = Row>) -> Self {
        Self { name: name.to_owned(), rows: rows.into_iter().collect(), chart: None }
    }

    pub fn plot(self, title: &str, scale: Scale, panels: impl IntoIterator<Item = Panel>) -> Self {
        let chart = Chart { title: title.to_owned(), scale, panels: panels.into_iter().collect() };
        Self { chart: Some(chart), ..self }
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
        self.rows.first().into_iter().flat_map(|row| &row.0).map(|cell| cell.0)
    }

    fn cells(&self) -> impl Iterator<Item = Vec<String>> {
        let text = |(_, value): &(_, Value)| match value {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            _ => value.to_string(),
        };
        self.rows.iter().map(move |row| row.0.iter().map(text).collect())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = |table: &Table| format!("{}\n\n{}", table.name, table.markdown());
        formatter.write_str(self.0.iter().map(table).join("\n").trim_end())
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
