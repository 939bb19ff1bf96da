//! What a load measured.

use std::fmt;

use serde::Serialize;

/// A command counts in the period in which it completed, and trims count as writes.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub total: Period,
    /// The run cut at each mark. The first is labelled `start`, and the others as they were marked.
    pub phases: Vec<Phase>,
    /// The run cut at every interval. A stall shows as periods in which nothing completed.
    pub series: Vec<Period>,
}

impl Report {
    /// The time from the mark `label` to the next mark or the end.
    pub fn phase(&self, label: &str) -> Option<&Period> {
        self.phases.iter().find(|phase| phase.label == label).map(|phase| &phase.period)
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Phase {
    pub label: String,
    #[serde(flatten)]
    pub period: Period,
}

#[derive(Clone, Debug, Serialize)]
pub struct Period {
    pub start_s: f64,
    pub duration_s: f64,
    pub read: Summary,
    pub write: Summary,
    pub all: Summary,
}

/// Latency runs from when a command is queued to when its completion is read from the socket.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Summary {
    pub count: u64,
    pub iops: f64,
    pub mib_per_s: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub max_us: f64,
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("     ")?;
        for heading in ["IOPS", "MiB/s", "p50 µs", "p99 µs", "p99.9 µs", "max µs"] {
            write!(f, "{heading:>11}")?;
        }
        for (name, summary) in [("read", &self.read), ("write", &self.write)] {
            let Summary { count, iops, mib_per_s, p50_us, p99_us, p999_us, max_us } = *summary;
            if count > 0 {
                write!(f, "\n{name:<5}{iops:>11.0}")?;
                for figure in [mib_per_s, p50_us, p99_us, p999_us, max_us] {
                    write!(f, "{figure:>11.1}")?;
                }
            }
        }
        Ok(())
    }
}
