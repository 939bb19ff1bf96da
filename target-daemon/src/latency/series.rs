//! Printing histograms in the format asked for, once or for each interval.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use api::{Latencies, printable};
use serde_json::{Value, json};

use super::text::{self, Named};
use super::{plot, view};
use crate::cli::{HistFormat, HistOutput};
use crate::output::{print, print_data};
use crate::ticker::Ticker;

/// What `hist` and `probe` print with.
pub struct Series {
    title: String,
    /// Empty if there is one subject, which needs no name.
    devices: Vec<String>,
    output: HistOutput,
    since: SystemTime,
    /// For the formats that are one document: the sums so far, and each interval's end and p99s.
    sums: Vec<Named>,
    tails: Vec<plot::Tails>,
}

impl Series {
    pub fn new(title: &str, devices: Vec<String>, mut output: HistOutput, json: bool) -> Self {
        if json {
            output.format = HistFormat::Json;
        }
        let (sums, tails) = Default::default();
        Self { title: printable(title), devices, output, since: SystemTime::now(), sums, tails }
    }

    pub fn print_once(mut self, subjects: &[Latencies], length: Duration) -> Result<()> {
        self.since = SystemTime::now() - length;
        self.add(subjects, Duration::ZERO, length)?;
        self.finish()
    }

    /// `look` returns each subject's latencies so far.
    pub fn print_each(
        mut self,
        ticks: Ticker,
        look: impl Fn() -> Result<Vec<Latencies>>,
    ) -> Result<()> {
        let (mut before, origin, mut start) = (look()?, Instant::now(), Duration::ZERO);
        for _ in ticks {
            let (now, end) = (look()?, origin.elapsed());
            let news: Vec<_> =
                now.iter().zip(&before).map(|(now, before)| now.since(before)).collect();
            self.add(&news, start, end - start)?;
            (before, start) = (now, end);
        }
        self.finish()
    }

    fn add(&mut self, subjects: &[Latencies], start: Duration, length: Duration) -> Result<()> {
        let (named, end_seconds) = (self.named(subjects), (start + length).as_secs_f64());
        let is_repeated = self.output.interval.is_some();
        match self.output.format {
            HistFormat::Text if is_repeated => {
                print(&format!("\nAt {end_seconds:.1} s\n{}", text::charts(&named)))
            }
            HistFormat::Text => print(&text::charts(&named)),
            HistFormat::Json if is_repeated => {
                print_data(&self.json(subjects, start, length).to_string())
            }
            HistFormat::Json => print_data(&format!("{:#}", self.json(subjects, start, length))),
            HistFormat::Hlog => print_data(&text::interval_log(&named, self.since, start, length)?),
            HistFormat::Hgrm | HistFormat::Svg => {
                let p99 = |(_, it): &Named| (!it.is_empty()).then(|| it.value_at_quantile(0.99));
                self.tails.push((end_seconds, named.iter().map(p99).collect()));
                match self.sums.is_empty() {
                    true => self.sums = named,
                    false => self.sums.iter_mut().zip(named).for_each(|(sum, new)| sum.1 += new.1),
                }
                Ok(())
            }
        }
    }

    fn finish(self) -> Result<()> {
        match self.output.format {
            HistFormat::Hgrm => print_data(&text::percentile_table(&self.sums)?),
            HistFormat::Svg => print_data(&plot::histograms(&self.title, &self.sums, &self.tails)?),
            HistFormat::Text | HistFormat::Json | HistFormat::Hlog => Ok(()),
        }
    }

    fn named(&self, subjects: &[Latencies]) -> Vec<Named> {
        let mut named = Vec::new();
        for (index, subject) in subjects.iter().enumerate() {
            let device = self.devices.get(index).map_or(String::new(), |it| printable(it) + " ");
            for (name, histogram) in subject.directions() {
                if self.output.only.as_ref().is_none_or(|only| only == name) {
                    named.push((format!("{device}{name}"), histogram.clone()));
                }
            }
        }
        named
    }

    fn json(&self, subjects: &[Latencies], start: Duration, length: Duration) -> Value {
        let object = |(index, subject): (usize, &Latencies)| {
            let mut object = json!({"read": view(&subject.read), "write": view(&subject.write)});
            if self.output.interval.is_some() {
                let start =
                    (self.since + start).duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
                object["start_unix_seconds"] = start.as_secs_f64().into();
                object["duration_seconds"] = length.as_secs_f64().into();
            }
            if let Some(device) = self.devices.get(index) {
                object["device"] = device.as_str().into();
            }
            object
        };
        match self.devices.is_empty() {
            true => object((0, &subjects[0])),
            false => subjects.iter().enumerate().map(object).collect(),
        }
    }
}
