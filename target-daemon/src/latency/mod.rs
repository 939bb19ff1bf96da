//! Histograms of latency in microseconds, whoever timed the requests.

pub mod plot;
pub mod series;
mod text;

use api::{Bucket, HistogramView, Latencies};
use ebpf_probes::{Direction, Watch};
use hdrhistogram::Histogram;

pub fn of_kernel(watch: &Watch) -> Latencies {
    Latencies { read: watch.histogram(Direction::Read), write: watch.histogram(Direction::Write) }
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

    #[test]
    fn a_power_of_two_opens_a_doubling() {
        let mut latencies = Latencies::default();
        [511, 512, 1023, 1024].into_iter().for_each(|us| latencies.record(false, us * 1000));
        assert_eq!(by_doublings(&latencies.read)[9..12], [1, 2, 1]);
    }
}
