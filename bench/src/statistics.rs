//! Summing up repeated measurements.

use itertools::Itertools;

/// Panics if there are no values.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let values = values.into_iter().sorted_by(f64::total_cmp).collect_vec();
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// The highest less the lowest, or 0 if there are no values.
pub fn spread(values: &[f64]) -> f64 {
    let extreme = |pick: fn(f64, f64) -> f64| values.iter().copied().reduce(pick).unwrap_or(0.0);
    extreme(f64::max) - extreme(f64::min)
}
