//! Figures whose JSON keys are also their columns' headings.

use std::fmt;

use comfy_table::CellAlignment;
use comfy_table::presets::NOTHING;
use itertools::Itertools;
use serde::{Serialize, Serializer};
use serde_json::Value;

/// The tables of the cases that a plan has run.
#[derive(Serialize, derive_more::Display)]
#[display("{}", tables.iter().format("\n\n"))]
pub struct Figures<'a, P> {
    pub plan: &'a P,
    pub tables: Vec<Table>,
}

#[derive(Serialize)]
pub struct Table {
    title: String,
    rows: Vec<Row>,
}

pub struct Row(pub Vec<(&'static str, Value)>);

impl Row {
    pub fn and(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }
}

/// Builds a [`Row`] from `key: value` pairs. A key with spaces stands in quotes.
macro_rules! row {
    ($($key:tt: $value:expr),+ $(,)?) => {
        $crate::table::Row(vec![$((stringify!($key).trim_matches('"'), $value.into())),+])
    };
}
pub(crate) use row;

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().cloned())
    }
}

impl Table {
    /// The rows must have the same keys.
    pub fn new(title: impl Into<String>, rows: impl IntoIterator<Item = Row>) -> Self {
        Self { title: title.into(), rows: rows.into_iter().collect() }
    }
}

fn show(value: &Value) -> String {
    match (value, value.as_f64().filter(|_| value.is_f64())) {
        (_, Some(number)) => format!("{number:.*}", if number.abs() < 1000.0 { 2 } else { 0 }),
        (Value::String(text), _) => text.clone(),
        (Value::Null, _) => "-".into(),
        _ => value.to_string(),
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut table = comfy_table::Table::new();
        table.load_style(NOTHING);
        table.add_rows(self.rows.first().map(|row| row.0.iter().map(|(key, _)| key)));
        table.add_rows(self.rows.iter().map(|row| row.0.iter().map(|(_, value)| show(value))));
        for column in table.column_iter_mut() {
            column.set_padding((2, 0)).set_cell_alignment(CellAlignment::Right);
        }
        write!(f, "{}\n{table}", self.title)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_stand_to_the_right_under_their_keys() {
        let table = Table::new("T", vec![row!(a: 1.5, name: "x"), row!(a: 7, name: Value::Null)]);
        assert_eq!(table.to_string(), "T\n     a  name\n  1.50     x\n     7     -");
    }
}
