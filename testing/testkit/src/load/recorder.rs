//! Turns completions into a [`Report`].

use std::mem;
use std::time::Duration;

use hdrhistogram::Histogram;
use smart_default::SmartDefault;

use super::report::{Period, Phase, Report, Summary};
use super::workload::{Kind, Request};

/// Times are measured from the start of the run.
#[derive(Default)]
pub(super) struct Recorder {
    step: Duration,
    total: Window,
    interval: Window,
    phase: Window,
    phase_label: String,
    series: Vec<Period>,
    phases: Vec<Phase>,
}

impl Recorder {
    pub fn new(step: Duration) -> Self {
        Self { step, phase_label: "start".to_owned(), ..Self::default() }
    }

    pub fn record(&mut self, request: Request, latency: Duration, now: Duration) {
        self.close_intervals_before(now);
        for window in [&mut self.total, &mut self.phase, &mut self.interval] {
            let traffic =
                if request.kind == Kind::Read { &mut window.read } else { &mut window.write };
            traffic.latency_ns.record(latency.as_nanos() as u64).expect("the histogram grows");
            if matches!(request.kind, Kind::Read | Kind::Write) {
                traffic.bytes += request.bytes;
            }
        }
    }

    pub fn mark(&mut self, label: String, at: Duration) {
        let label = mem::replace(&mut self.phase_label, label);
        self.phases.push(Phase { label, period: self.phase.close(at) });
    }

    pub fn finish(mut self, end: Duration) -> Report {
        self.close_intervals_before(end);
        self.series.push(self.interval.close(end));
        self.phases.push(Phase { label: self.phase_label, period: self.phase.close(end) });
        Report { total: self.total.close(end), phases: self.phases, series: self.series }
    }

    fn close_intervals_before(&mut self, now: Duration) {
        while now.saturating_sub(self.interval.start) > self.step {
            self.series.push(self.interval.close(self.interval.start + self.step));
        }
    }
}

#[derive(Default)]
struct Window {
    start: Duration,
    read: Traffic,
    write: Traffic,
}

impl Window {
    /// Sums up the time until `end`, and starts afresh there.
    fn close(&mut self, end: Duration) -> Period {
        let duration_s = end.saturating_sub(self.start).as_secs_f64();
        let (read, write) = (self.read.summary(duration_s), self.write.summary(duration_s));
        self.read.latency_ns.add(&self.write.latency_ns).expect("the histogram grows");
        self.read.bytes += self.write.bytes;
        let all = self.read.summary(duration_s);
        for traffic in [&mut self.read, &mut self.write] {
            traffic.latency_ns.reset();
            traffic.bytes = 0;
        }
        let start_s = mem::replace(&mut self.start, end).as_secs_f64();
        Period { start_s, duration_s, read, write, all }
    }
}

#[derive(SmartDefault)]
struct Traffic {
    #[default(Histogram::new(3).expect("three digits are allowed"))]
    latency_ns: Histogram<u64>,
    bytes: u64,
}

impl Traffic {
    fn summary(&self, duration_s: f64) -> Summary {
        let count = self.latency_ns.len();
        let per_second =
            |amount: u64| if duration_s > 0.0 { amount as f64 / duration_s } else { 0.0 };
        let quantile_us = |quantile| self.latency_ns.value_at_quantile(quantile) as f64 / 1e3;
        Summary {
            count,
            iops: per_second(count),
            mib_per_s: per_second(self.bytes) / f64::from(1 << 20),
            p50_us: quantile_us(0.5),
            p99_us: quantile_us(0.99),
            p999_us: quantile_us(0.999),
            max_us: self.latency_ns.max() as f64 / 1e3,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_shows_in_the_series_and_in_the_phase_after_its_mark() {
        let ms = Duration::from_millis;
        let request = |kind| Request { kind, offset: 0, bytes: 1 << 20 };
        let mut recorder = Recorder::new(ms(100));
        for now in 1..=150 {
            recorder.record(request(Kind::Read), ms(1), ms(now));
        }
        recorder.mark("fault".to_owned(), ms(150));
        recorder.record(request(Kind::Write), ms(200), ms(350));
        let report = recorder.finish(ms(400));

        let counts: Vec<_> = report.series.iter().map(|period| period.all.count).collect();
        assert_eq!(counts, [100, 50, 0, 1]);
        let (before, after) = (report.phase("start").unwrap(), report.phase("fault").unwrap());
        assert_eq!((before.read.iops, before.write.count), (1000.0, 0));
        assert_eq!((after.start_s, after.write.iops, after.all.mib_per_s), (0.15, 4.0, 4.0));
        let within_three_digits = |us: f64, expected: f64| (us / expected - 1.0).abs() < 1e-3;
        assert!(within_three_digits(report.total.all.p99_us, 1e3));
        assert!(within_three_digits(report.total.all.p999_us, 200e3));
    }
}
