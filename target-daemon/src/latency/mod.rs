//! Histograms of latency in microseconds, whoever timed the requests.

pub mod plot;
pub mod series;
mod text;

use anyhow::Result;
use api::{Bucket, HistogramView, Histograms};
use ebpf_probes::{Direction, Watch};
use hdrhistogram::Histogram;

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
    pub fn of_kernel(watch: &Watch) -> Self {
        Self { read: watch.histogram(Direction::Read), write: watch.histogram(Direction::Write) }
    }

    pub fn from_views(views: &Histograms) -> Result<Self> {
        Ok(Self { read: from_view(&views.read)?, write: from_view(&views.write)? })
    }

    pub fn record(&mut self, is_write: bool, elapsed_ns: u64) {
        let histogram = if is_write { &mut self.write } else { &mut self.read };
        histogram.record(elapsed_ns.div_ceil(1000)).expect("it grows to fit");
    }

    pub fn merged(mut self, other: Self) -> Self {
        self.read += other.read;
        self.write += other.write;
        self
    }

    /// If the counting has begun anew since `earlier`, that is all of it.
    pub fn since(&self, earlier: &Self) -> Self {
        let mut rest = self.clone();
        let subtracted = rest.read.subtract(&earlier.read).and(rest.write.subtract(&earlier.write));
        subtracted.map_or_else(|_| self.clone(), |()| rest)
    }

    pub fn together(&self) -> Histogram<u64> {
        let mut all = self.read.clone();
        all += &self.write;
        all
    }

    pub fn directions(&self) -> [(&'static str, &Histogram<u64>); 2] {
        [("read", &self.read), ("write", &self.write)]
    }
}

pub fn view(histogram: &Histogram<u64>) -> HistogramView {
    let buckets = histogram.iter_recorded();
    let buckets =
        buckets.map(|it| Bucket { up_to_us: it.value_iterated_to(), count: it.count_at_value() });
    HistogramView {
        count: histogram.len(),
        mean_us: histogram.mean(),
        p50_us: histogram.value_at_quantile(0.5),
        p99_us: histogram.value_at_quantile(0.99),
        p999_us: histogram.value_at_quantile(0.999),
        max_us: histogram.max(),
        significant_figures: histogram.sigfig(),
        buckets: buckets.collect(),
    }
}

fn from_view(view: &HistogramView) -> Result<Histogram<u64>> {
    let mut histogram = Histogram::new(view.significant_figures)?;
    view.buckets.iter().try_for_each(|it| histogram.record_n(it.up_to_us, it.count))?;
    Ok(histogram)
}

/// A histogram's counts by powers of two: item `n` counts what is below 2ⁿ and in no earlier item.
pub fn by_doublings(histogram: &Histogram<u64>) -> [u64; 65] {
    let mut counts = [0; 65];
    for bucket in histogram.iter_recorded() {
        let power = u64::BITS - bucket.value_iterated_to().leading_zeros();
        counts[power as usize] += bucket.count_at_value();
    }
    counts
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

    #[test]
    fn a_power_of_two_opens_a_doubling() {
        assert_eq!(by_doublings(&reads(&[511, 512, 1023, 1024]).read)[9..12], [1, 2, 1]);
    }
}
