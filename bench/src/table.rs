//! Figures whose JSON keys are also their columns' headings.

use std::fmt;

use comfy_table::CellAlignment;
use comfy_table::presets::NOTHING;
use indexmap::IndexMap;
use itertools::Itertools;
use serde::Serialize;
use serde_json::Value;

/// The tables of the cases that a plan has run.
#[derive(Serialize, derive_more::Display)]
#[display("{}", tables.iter().format("\n\n"))]
pub struct Figures<'a, P> {
    pub plan: &'a P,
    pub tables: Vec<Table>,
}

/// The rows must have the same keys.
#[derive(Serialize, derive_new::new)]
pub struct Table {
    #[new(into)]
    title: String,
    #[new(into_iter = "Row")]
    rows: Vec<Row>,
}

pub type Row = IndexMap<&'static str, Value>;

/// Builds a [`Row`] from `key: value` pairs. A key with spaces stands in quotes.
macro_rules! row {
    ($($key:tt: $value:expr),+ $(,)?) => {
        $crate::table::Row::from([$((stringify!($key).trim_matches('"'), $value.into())),+])
    };
}
pub(crate) use row;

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
        table.add_rows(self.rows.first().map(Row::keys));
        table.add_rows(self.rows.iter().map(|row| row.values().map(show)));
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
