//! Histograms of latency in microseconds.

use std::io;

use hdrhistogram::Histogram;

use crate::{HistogramView, Histograms};

/// Each starts at a few kilobytes, and grows a little with every doubling of its longest latency.
const SIGNIFICANT_FIGURES: u8 = 2;

#[derive(Debug, Clone)]
pub struct Latencies {
    pub read: Histogram<u64>,
    pub write: Histogram<u64>,
}

impl Default for Latencies {
    fn default() -> Self {
        let new = || Histogram::new(SIGNIFICANT_FIGURES).expect("they are in range");
        Self { read: new(), write: new() }
    }
}

impl Latencies {
    pub fn from_views(views: &Histograms) -> io::Result<Self> {
        Ok(Self { read: from_view(&views.read)?, write: from_view(&views.write)? })
    }

    #[inline]
    pub fn record(&mut self, is_write: bool, elapsed_ns: u64) {
        let histogram = if is_write { &mut self.write } else { &mut self.read };
        histogram.record(elapsed_ns.div_ceil(1000)).expect("it grows to fit");
    }

    pub fn merged(self, other: Self) -> Self {
        Self { read: self.read + &other.read, write: self.write + &other.write }
    }

    /// If the counting has begun anew since `earlier`, that is all of it.
    pub fn since(&self, earlier: &Self) -> Self {
        let mut rest = self.clone();
        let subtracted = rest.read.subtract(&earlier.read).and(rest.write.subtract(&earlier.write));
        subtracted.map_or_else(|_| self.clone(), |()| rest)
    }

    pub fn together(&self) -> Histogram<u64> {
        self.read.clone() + &self.write
    }

    pub fn directions(&self) -> [(&'static str, &Histogram<u64>); 2] {
        [("read", &self.read), ("write", &self.write)]
    }
}

fn from_view(view: &HistogramView) -> io::Result<Histogram<u64>> {
    let mut histogram = Histogram::new(view.significant_figures).map_err(io::Error::other)?;
    for bucket in &view.buckets {
        histogram.record_n(bucket.up_to_us, bucket.count).map_err(io::Error::other)?;
    }
    Ok(histogram)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reads(micros: &[u64]) -> Latencies {
        let mut latencies = Latencies::default();
        micros.iter().for_each(|us| latencies.record(false, us * 1000));
        latencies
    }

    #[test]
    fn an_interval_has_only_its_own_requests_unless_the_counting_began_anew() {
        let interval = reads(&[9000, 10, 20]).since(&reads(&[9000]));
        assert_eq!((interval.read.len(), interval.read.max()), (2, 20));
        assert_eq!(reads(&[10, 20]).since(&reads(&[10, 9000])).read.len(), 2);
    }
}
