//! Latency histograms as a chart, and in HdrHistogram's own formats.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use api::show_micros;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};

use super::by_doublings;

const BAR_COLUMNS: u64 = 40;
/// What HdrHistogram's own tools use.
const TICKS_PER_HALF_DISTANCE: u32 = 5;

/// What it is of, and its latencies.
pub type Named = (String, Histogram<u64>);

pub fn charts(histograms: &[Named]) -> String {
    histograms.iter().map(chart).collect::<Vec<_>>().join("\n")
}

/// One row for each power of two.
fn chart((name, histogram): &Named) -> String {
    let counts = by_doublings(histogram);
    let mut powers = (0..counts.len()).filter(|&power| counts[power] > 0);
    let (Some(first), Some(last)) = (powers.clone().next(), powers.next_back()) else {
        return format!("{name}: no requests\n");
    };
    let [p50, p99, p999, max] =
        [0.5, 0.99, 0.999, 1.0].map(|it| show_micros(histogram.value_at_quantile(it)));
    let (total, tallest) = (histogram.len(), counts.iter().copied().max().unwrap_or(1));
    let rows = (first..=last).map(|power| {
        let count = counts[power];
        let bar = "#".repeat((count * BAR_COLUMNS).div_ceil(tallest) as usize);
        let (bound, percent) =
            (show_micros(2u64.saturating_pow(power as u32)), 100.0 * count as f64 / total as f64);
        format!("{}\n", format!("  < {bound:>8} {count:>12} {percent:>6.2}% {bar}").trim_end())
    });
    let rows: String = rows.collect();
    format!("{name}: {total} requests, p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}\n{rows}")
}

/// The `.hgrm` layout, which holds one histogram.
pub fn percentile_table(histograms: &[Named]) -> Result<String> {
    let mut all = histograms[0].1.clone();
    histograms[1..].iter().try_for_each(|(_, histogram)| all.add(histogram))?;
    let mut text = format!(
        "{:>12} {:>14} {:>10} {:>14}\n\n",
        "Value", "Percentile", "TotalCount", "1/(1-Percentile)"
    );
    let mut count = 0;
    for step in all.iter_quantiles(TICKS_PER_HALF_DISTANCE).take_while(|_| !all.is_empty()) {
        count += step.count_since_last_iteration();
        let (value, quantile) = (step.value_iterated_to() as f64, step.quantile_iterated_to());
        text += &format!("{value:12.3} {quantile:2.12} {count:10}");
        if quantile < 1.0 {
            text += &format!(" {:14.2}", 1.0 / (1.0 - quantile));
        }
        text += "\n";
    }
    let sub_buckets = (2 * 10u64.pow(all.sigfig().into())).next_power_of_two();
    text += &format!("#[Mean    = {:12.3}, StdDeviation   = {:12.3}]\n", all.mean(), all.stdev());
    text += &format!("#[Max     = {:12.3}, Total count    = {:12}]\n", all.max() as f64, all.len());
    Ok(text + &format!("#[Buckets = {:12}, SubBuckets     = {sub_buckets:12}]", all.buckets()))
}

/// One tagged line of the `.hlog` layout for each histogram, after its head if they are the first.
pub fn interval_log(
    histograms: &[Named],
    since: SystemTime,
    start: Duration,
    length: Duration,
) -> Result<String> {
    let (mut log, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    let mut head = IntervalLogWriterBuilder::new();
    if start.is_zero() {
        head.add_comment("[Latencies in microseconds]")
            .with_start_time(since)
            .with_base_time(since);
    }
    let mut writer = head.begin_log_with(&mut log, &mut serializer)?;
    for (name, histogram) in histograms {
        let tag = name.replace([' ', ','], "-");
        writer.write_histogram(histogram, start, length, Tag::new(&tag))?;
    }
    Ok(String::from_utf8(log)?)
}
