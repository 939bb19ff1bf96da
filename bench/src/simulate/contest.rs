//! Gives several policies the same requests on the same cluster, and compares them.

use hdrhistogram::Histogram;
use itertools::iproduct;
use svg_plot::{Panel, Scale};

use super::cluster::{self, Contestant, Outcome};
use super::parallel;
use super::quantity::{Count, Nanos, Percent};
use super::report::{Table, latency_histogram, rounded, tail_panel};
use super::scenario::Scenario;
use super::scenario_file;
use crate::statistics::spread;
use crate::table::{Row, row};

const CONTEST: &str = include_str!("../../scenarios/contest.toml");
const MIXED: [(&str, &str); 2] = [
    ("64", include_str!("../../scenarios/mixed-64.toml")),
    ("1000", include_str!("../../scenarios/mixed-1000.toml")),
];
const SWEPT_LOADS: [f64; 4] = [10.0, 30.0, 50.0, 70.0];
/// How often in a run `until_percent` is checked.
const CHECKS: u64 = 1000;

/// Changes to a built-in scenario.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Options {
    /// [default: all]
    #[arg(long, visible_alias = "policy", value_name = "LIST", value_delimiter = ',')]
    policies: Vec<Contestant>,
    /// How many seeds to run, from --seed on [default: 10 in the contest, and otherwise 1]
    #[arg(long, value_name = "N")]
    seeds: Option<Count<1, 1000>>,
    /// How long to measure for, on the virtual clock
    #[arg(long, value_name = "TIME", value_parser = parse_positive)]
    duration: Option<Nanos>,
}

fn parse_positive(text: &str) -> Result<Nanos, String> {
    match text.parse()? {
        Nanos(0) => Err("the duration must be above 0".to_owned()),
        duration => Ok(duration),
    }
}

/// One policy's runs, by seed.
struct Entry {
    policy: Contestant,
    runs: Vec<Outcome>,
    latencies_ns: Histogram<u64>,
}

impl Options {
    fn applied_to(&self, text: &str) -> Scenario {
        let mut scenario = scenario_file::parse(text).expect("built-in scenarios are valid");
        if !self.policies.is_empty() {
            scenario.policies.clone_from(&self.policies);
        }
        scenario.seeds = self.seeds.unwrap_or(scenario.seeds);
        scenario.workload.duration = self.duration.unwrap_or(scenario.workload.duration);
        scenario
    }

    pub fn contest(&self, seed: u64) -> Table {
        let title = "1,000 nodes, with 1% of the disks slow";
        compare("contest", title, &self.applied_to(CONTEST), seed)
    }

    pub fn mixed(&self, nodes: Option<&str>, seed: u64) -> Vec<Table> {
        let chosen = MIXED.iter().filter(|size| nodes.is_none_or(|nodes| nodes == size.0));
        let tables = chosen.map(|(nodes, text)| {
            let title = format!("{nodes} nodes of mixed hardware");
            compare(&format!("mixed-{nodes}"), &title, &self.applied_to(text), seed)
        });
        tables.collect()
    }

    /// The contest at other loads.
    pub fn sweep(&self, seed: u64) -> Table {
        let mut scenario = self.applied_to(CONTEST);
        scenario.seeds = self.seeds.unwrap_or(Count(1));
        let by_load = SWEPT_LOADS.map(|load| {
            scenario.workload.load_percent = Some(Percent(load));
            run_all(&scenario, seed)
        });
        let p99s_us =
            |index: usize| by_load.each_ref().map(|it| quantile_us(&it[index].latencies_ns, 0.99));
        let rows = scenario.policies.iter().enumerate().map(|(index, policy)| {
            let [at_10, at_30, at_50, at_70] = p99s_us(index).map(|p99_us| rounded(p99_us, 0));
            row![
                policy: policy.name(),
                p99_us_at_10_percent: at_10,
                p99_us_at_30_percent: at_30,
                p99_us_at_50_percent: at_50,
                p99_us_at_70_percent: at_70,
            ]
        });
        let lines = scenario.policies.iter().enumerate().map(|(index, policy)| {
            let p99s_ms = p99s_us(index).map(|us| us / 1e3);
            (policy.stroke(), SWEPT_LOADS.into_iter().zip(p99s_ms).collect())
        });
        let panel = Panel::new("p99 latency in ms", "load in percent", lines);
        let panels = [Panel { scale: Scale::Logarithmic, ..panel }];
        Table::new("load-sweep", rows).plot("The contest at other loads", panels)
    }
}

pub fn compare(name: &str, title: &str, scenario: &Scenario, seed: u64) -> Table {
    let entries = run_all(scenario, seed);
    let oracle = entries.iter().find(|entry| entry.policy == Contestant::Oracle);
    let tails = entries.iter().map(|entry| (entry.policy.stroke(), &entry.latencies_ns));
    let panel = Panel { scale: Scale::Logarithmic, ..tail_panel(tails) };
    Table::new(name, entries.iter().map(|entry| entry.row(oracle))).plot(title, [panel])
}

fn run_all(scenario: &Scenario, first_seed: u64) -> Vec<Entry> {
    let seeds = (0..scenario.seeds.0 as u64).map(|n| first_seed.wrapping_add(n));
    let interval_ns = (scenario.workload.warm_up.0 + scenario.workload.duration.0) / CHECKS;
    let run = |(&policy, seed)| cluster::run(scenario, policy, seed, interval_ns, |_| {});
    let mut outcomes = parallel::map(iproduct!(&scenario.policies, seeds), run).into_iter();
    let entry = |&policy| {
        let runs: Vec<_> = outcomes.by_ref().take(scenario.seeds.0).collect();
        let mut latencies_ns = latency_histogram();
        runs.iter().for_each(|run| latencies_ns += &run.latencies_ns);
        Entry { policy, runs, latencies_ns }
    };
    scenario.policies.iter().map(entry).collect()
}

fn quantile_us(nanos: &Histogram<u64>, quantile: f64) -> f64 {
    if nanos.is_empty() { f64::NAN } else { nanos.value_at_quantile(quantile) as f64 / 1e3 }
}

impl Entry {
    fn row(&self, oracle: Option<&Self>) -> Row {
        let total = |figure: fn(&Outcome) -> u64| self.runs.iter().map(figure).sum::<u64>() as f64;
        let p99_us = |run: &Outcome| quantile_us(&run.latencies_ns, 0.99);
        let worst_ratio = oracle.and_then(|oracle| {
            let ratios =
                self.runs.iter().zip(&oracle.runs).map(|(own, best)| p99_us(own) / p99_us(best));
            ratios.reduce(f64::max)
        });
        row![
            policy: self.policy.name(),
            iops: rounded(1e9 * self.latencies_ns.len() as f64 / total(|run| run.measured_ns), 0),
            p50_us: rounded(quantile_us(&self.latencies_ns, 0.5), 0),
            p99_us: rounded(quantile_us(&self.latencies_ns, 0.99), 0),
            p999_us: rounded(quantile_us(&self.latencies_ns, 0.999), 0),
            worst_p99_over_oracle: worst_ratio.map(|ratio| rounded(ratio, 3)),
            extra_io_percent: rounded(100.0 * total(|run| run.extra_requests) / total(|run| run.disk_requests), 1),
            fullness_gap: rounded(self.runs.iter().map(|run| spread(&run.used_percents)).fold(0.0, f64::max), 1),
            refused_writes: rounded(total(|run| run.refused), 0),
        ]
    }
}
