//! A comparison as text.

use std::fmt;

use super::case::Figures;
use super::results::{Outcome, Ratio, Row};
use super::suite::{CHECKPOINT_INTERVAL, Suite};

/// A heading, the decimals to show, and the figure.
type Column = (&'static str, usize, fn(&Figures) -> Option<f64>);

const COLUMNS: [Column; 7] = [
    ("IOPS", 0, |it| Some(it.iops)),
    ("p50 µs", 0, |it| it.p50_us),
    ("p99 µs", 0, |it| it.p99_us),
    ("CPU µs", 1, |it| it.cpu_us_per_io),
    ("amplif.", 2, |it| it.amplification),
    ("used %", 0, |it| it.used_percent),
    ("RSS MiB", 0, |it| it.peak_resident_mib),
];

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { suite, plan, generator, duration, .. } = self;
        write!(f, "{suite}: medians of {} × {duration:?}, load from {generator}", plan.rounds)?;
        if *suite == Suite::Guest && *duration <= CHECKPOINT_INTERVAL {
            write!(f, "; a case of {CHECKPOINT_INTERVAL:?} or less may include no checkpoint")?;
        }
        writeln!(f)?;
        for (target, set_up) in &self.targets {
            writeln!(f, "  {target:<14}{set_up}")?;
        }
        write!(f, "{:16}", "")?;
        for (heading, ..) in COLUMNS {
            write!(f, "{heading:>9}")?;
        }
        f.write_str("  IOPS over the peer's")?;
        for rows in self.medians.chunk_by(|a, b| a.case == b.case) {
            write!(f, "\n{}", rows[0].case)?;
            for row in rows {
                write!(f, "\n{}", row.to_string().trim_end())?;
            }
        }
        if let Some(percent) = self.idle_cpu_percent {
            write!(f, "\nthe idle daemon used {percent:.1}% of a core")?;
        }
        Ok(())
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "  {:<14}", self.target)?;
        for (_, decimals, figure) in COLUMNS {
            let cell = figure(&self.figures).map(|value| format!("{value:.decimals$}"));
            write!(f, "{:>9}", cell.unwrap_or_default())?;
        }
        for Ratio { against, median, lowest, highest } in self.ratios.values() {
            write!(f, "  {median:.2} × {against}")?;
            if lowest < highest {
                write!(f, " ({lowest:.2} to {highest:.2})")?;
            }
        }
        Ok(())
    }
}
