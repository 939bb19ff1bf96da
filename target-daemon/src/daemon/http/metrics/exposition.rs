//! Gathers samples into Prometheus's families.

use std::collections::BTreeMap;

use anyhow::Result;
use api::{Latencies, printable};
use hdrhistogram::Histogram;
use prometheus::TextEncoder;
use prometheus::proto::{self, Bucket, LabelPair, Metric, MetricFamily, MetricType};

use crate::daemon::http::heat::POWERS;
use crate::latency::by_doublings;

#[derive(Default)]
pub struct Exposition(BTreeMap<&'static str, MetricFamily>);

/// Adds samples that share some labels.
pub struct Subject<'a> {
    exposition: &'a mut Exposition,
    labels: Vec<LabelPair>,
}

impl Exposition {
    pub fn root(&mut self) -> Subject<'_> {
        Subject { exposition: self, labels: Vec::new() }
    }

    pub fn encode(self) -> Result<String> {
        Ok(TextEncoder.encode_to_string(&Vec::from_iter(self.0.into_values()))?)
    }
}

impl Subject<'_> {
    pub fn with(&mut self, labels: &[(&str, &str)]) -> Subject<'_> {
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(printable(value));
            pair
        };
        let labels = self.labels.iter().cloned().chain(labels.iter().map(pair)).collect();
        Subject { exposition: self.exposition, labels }
    }

    pub fn gauge(&mut self, name: &'static str, value: f64, help: &str) {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value);
        self.add(name, help, MetricType::GAUGE).set_gauge(gauge);
    }

    pub fn level(&mut self, name: &'static str, value: impl Into<u64>, help: &str) {
        self.gauge(name, value.into() as f64, help);
    }

    /// One level for each value of `label`.
    pub fn levels<V: Into<u64>>(
        &mut self,
        name: &'static str,
        label: &str,
        samples: impl IntoIterator<Item = (impl AsRef<str>, V)>,
        help: &str,
    ) {
        for (which, value) in samples {
            self.with(&[(label, which.as_ref())]).level(name, value, help);
        }
    }

    pub fn counter(&mut self, name: &'static str, value: u64, help: &str) {
        let mut counter = proto::Counter::default();
        counter.set_value(value as f64);
        self.add(name, help, MetricType::COUNTER).set_counter(counter);
    }

    pub fn latencies(&mut self, name: &'static str, latencies: &Latencies, help: &str) {
        for (direction, histogram) in latencies.directions() {
            self.with(&[("direction", direction)])
                .add(name, help, MetricType::HISTOGRAM)
                .set_histogram(in_seconds(histogram));
        }
    }

    fn add(&mut self, name: &'static str, help: &str, kind: MetricType) -> &mut Metric {
        let family = self.exposition.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("sidestep_{name}"));
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        });
        family.mut_metric().push_mut(Metric::from_label(self.labels.clone()))
    }
}

fn in_seconds(micros: &Histogram<u64>) -> proto::Histogram {
    let counts = by_doublings(micros);
    let bucket = |power: usize| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound((1u64 << power) as f64 / 1e6);
        bucket.set_cumulative_count(counts[..=power].iter().sum());
        bucket
    };
    // Summed in integers, since a sum that fell by a rounding error would pass for a restart.
    let parts = micros.iter_recorded().map(|it| {
        u128::from(micros.median_equivalent(it.value_iterated_to()))
            * u128::from(it.count_at_value())
    });
    let mut histogram = proto::Histogram::default();
    histogram.set_sample_sum(parts.sum::<u128>() as f64 / 1e6);
    histogram.set_sample_count(micros.len());
    histogram.set_bucket(POWERS.map(bucket).collect());
    histogram
}
