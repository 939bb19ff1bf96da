//! Each local disk's latencies, second by second, for the heat maps.

use std::collections::{BTreeMap, VecDeque};
use std::iter::zip;
use std::ops::RangeInclusive;
use std::thread;
use std::time::Duration;

use api::Standing;
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use serde::Serialize;

use crate::control::ControlHandle;
use crate::daemon::status::LatencyReader;
use crate::latency::by_doublings;

pub const SECONDS: usize = 120;
/// The buckets end at these powers of two, from 16 µs to 17 s.
pub const POWERS: RangeInclusive<usize> = 4..=24;

#[derive(Clone, Serialize)]
pub struct Second {
    standing: Standing,
    counts: Vec<u64>,
}

/// By disk id, oldest first.
type History = BTreeMap<u32, VecDeque<Second>>;

#[derive(Default)]
pub struct Heat(Mutex<History>);

/// The first bucket takes all that is quicker, and the last all that is slower.
fn buckets(histogram: &Histogram<u64>) -> Vec<u64> {
    let mut counts = vec![0; POWERS.count()];
    for (power, count) in by_doublings(histogram).into_iter().enumerate() {
        counts[power.clamp(*POWERS.start(), *POWERS.end()) - POWERS.start()] += count;
    }
    counts
}

impl Heat {
    pub fn history(&self) -> History {
        self.0.lock().clone()
    }

    /// Never returns.
    pub fn record(&self, control: &ControlHandle, latencies: &LatencyReader) {
        let mut totals = BTreeMap::new();
        loop {
            let own = control.disks().into_iter().filter(|(_, disk)| disk.node.is_none());
            let standings: BTreeMap<_, _> = own.map(|(id, disk)| (id, disk.standing())).collect();
            totals.retain(|id, _| standings.contains_key(id));
            self.0.lock().retain(|&id, _| standings.keys().any(|it| it.0 == id));
            for (id, standing) in standings {
                let now = buckets(&latencies.of_disk(id).together());
                let Some(before) = totals.insert(id, now.clone()) else { continue };
                let counts = zip(now, before).map(|(now, old)| now.saturating_sub(old)).collect();
                let mut history = self.0.lock();
                let seconds = history.entry(id.0).or_default();
                seconds.drain(..seconds.len().saturating_sub(SECONDS - 1));
                seconds.push_back(Second { standing, counts });
            }
            thread::sleep(Duration::from_secs(1));
        }
    }
}
