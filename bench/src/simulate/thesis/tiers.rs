//! Three nodes that fill their SSDs: sections 4.3, 4.4, 1.2.2 and A.1.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use itertools::{Itertools, iproduct};
use svg_plot::{Line, Panel};
use testkit::units::SECOND_NS;

use crate::simulate::cluster::Contestant::{self, Additive, Live, Multiplicative, Uniform};
use crate::simulate::cluster::{self, Outcome};
use crate::simulate::parallel;
use crate::simulate::quantity::{Bytes, Count, Nanos, Number, Percent};
use crate::simulate::report::{Table, rounded};
use crate::simulate::scenario::{Disks, Nodes, Scenario};
use crate::table::row;

const POLICIES: [Contestant; 4] = [Uniform, Additive, Multiplicative, Live];
/// Disks and periods shrink by this, which keeps the part of a disk that fills between refreshes.
const SCALE: u64 = 64;
const HIGH_DEPTH: usize = 128;
/// What ESXi's LSI adapters pass on for a disk. The thesis takes its ceiling of 100 for the longest
/// queue there is, which cannot be if 256 writes with two replicas all wait at three disks.
const ADAPTER_DEPTH: usize = 32;
const PLOTTED_POINTS: usize = 200;

#[derive(Clone, Debug, Default, clap::Args)]
pub struct SkewOptions {
    /// [default: all four]
    #[arg(long, value_parser = PossibleValuesParser::new(POLICIES.map(Contestant::name))
        .try_map(|name| clap::ValueEnum::from_str(&name, false).map(|it: Contestant| it)))]
    policy: Option<Contestant>,
    /// Each writer's outstanding writes [default: 1 for one policy, and 1 and 128 for all]
    #[arg(long, value_name = "N")]
    depth: Option<Count<1, 4096>>,
    /// How many of them the VM's disk adapter passes on [default: 32, and in the full table 128 too]
    #[arg(long, value_name = "N")]
    adapter_depth: Option<Count<1, 4096>>,
    /// The weight of the queue term in `additive` [default: 1]
    #[arg(long, value_name = "WEIGHT")]
    queue_weight: Option<Number<0, 1_000_000>>,
    /// Fill disks of 300G and not of a 64th of that, which takes 64 times as long
    #[arg(long)]
    full_size: bool,
}

/// The SSDs at one moment. Those of the writers come first.
struct Sample {
    /// Of the writers' together.
    used_percent: f64,
    each_used_percent: [f64; 3],
    queues: [u32; 3],
}

struct Fill {
    policy: Contestant,
    samples: Vec<Sample>,
    outcome: Outcome,
}

impl Sample {
    fn deviation(&self) -> f64 {
        self.used_percent - self.each_used_percent[2]
    }
}

impl Fill {
    /// Samples once a second, as the thesis does.
    fn run(scenario: &Scenario, policy: Contestant, seed: u64, scale: u64) -> Self {
        let mut samples = Vec::new();
        let outcome = cluster::run(scenario, policy, seed, SECOND_NS / scale, |world| {
            let ssds: Vec<_> = world.first_tier().collect();
            samples.push(Sample {
                used_percent: world.used_percent(),
                each_used_percent: [0, 1, 2].map(|node| ssds[node].used_percent()),
                queues: [0, 1, 2].map(|node| ssds[node].in_flight),
            });
        });
        Self { policy, samples, outcome }
    }

    fn last(&self) -> &Sample {
        self.samples.last().expect("a run begins with a sample")
    }

    fn line(&self, figure: fn(&Sample) -> f64) -> Line {
        let shown = self.samples.iter().step_by(self.samples.len().div_ceil(PLOTTED_POINTS));
        let points = shown.chain([self.last()]).map(|it| (it.used_percent, figure(it)));
        (self.policy.stroke(), points.collect())
    }
}

/// `fills` are those of one case, one for each policy.
fn deviations<Case>(title: &str, fills: &[(Case, Fill)]) -> Panel {
    let lines = fills.iter().map(|(_, fill)| fill.line(Sample::deviation));
    Panel::new(title, "percent full, on the writers", lines)
}

fn ssd(gib: u64, scale: u64) -> Disks {
    Disks { size: Bytes((gib << 30) / scale), ..Disks::default() }
}

/// 32K writes with one replica on the writer's node, until the writers' SSDs are 90% full.
fn filling(nodes: Vec<Nodes>, scale: u64) -> Scenario {
    // Groups shrink less, so that each still takes several writes.
    let group_size = Bytes(((4 << 20) / scale).max(256 << 10));
    let mut scenario = Scenario { nodes, group_size, ..Scenario::default() };
    scenario.fitness.period.0 /= scale;
    scenario.workload.local_replica = true;
    scenario.workload.duration = Nanos(86_400 * SECOND_NS / scale);
    scenario.workload.until_percent = Some(Percent(90.0));
    scenario
}

/// The thesis's test bed: of three like nodes, two write.
fn test_bed(depth: usize, scale: u64) -> Scenario {
    let disks = vec![ssd(300, scale)];
    let nodes = Nodes { count: Count(3), writers: Some(Count(2)), disks, ..Nodes::default() };
    let mut scenario = filling(vec![nodes], scale);
    scenario.workload.depth = Some(Count(depth));
    scenario
}

impl SkewOptions {
    pub fn run(&self, seed: u64) -> Table {
        let policies = self.policy.map_or(POLICIES.to_vec(), |policy| vec![policy]);
        let adapter = self.adapter_depth.map_or(ADAPTER_DEPTH, |depth| depth.0);
        let mut depths = match (self.depth, self.policy) {
            (Some(depth), _) => vec![(depth.0, depth.0.min(adapter))],
            (None, Some(_)) => vec![(1, 1)],
            (None, None) => vec![(1, 1), (HIGH_DEPTH, HIGH_DEPTH.min(adapter))],
        };
        if depths.len() > 1 && self.adapter_depth.is_none() {
            depths.push((HIGH_DEPTH, HIGH_DEPTH));
        }
        let scale = if self.full_size { 1 } else { SCALE };
        let fills = parallel::map(iproduct!(depths, &policies), |(depth, &policy)| {
            let mut scenario = test_bed(depth.1, scale);
            scenario.fitness.queue_weight = self.queue_weight.unwrap_or(Number(1.0));
            (depth, Fill::run(&scenario, policy, seed, scale))
        });
        let rows = fills.iter().map(|(depth, fill)| {
            let Outcome { latencies_ns, measured_ns, .. } = &fill.outcome;
            row![
                depth: depth.0,
                passed_on: depth.1,
                policy: fill.policy.name(),
                hot_tier_deviation: rounded(fill.last().deviation(), 1),
                iops: rounded(latencies_ns.len() as f64 * 1e9 / *measured_ns as f64, 0),
            ]
        });
        let panels = fills.chunks(policies.len()).map(|fills| {
            let (depth, passed_on) = fills[0].0;
            deviations(&format!("depth {depth}, {passed_on} passed on"), fills)
        });
        let title = "How many points fuller the writers' SSDs are than the idle node's";
        Table::new("tier-skew", rows).plot(title, panels)
    }
}

pub fn queue_lengths(seed: u64) -> Table {
    let ceilings = [100, 200];
    let results = parallel::map(iproduct!(ceilings, POLICIES), |(ceiling, policy)| {
        let mut scenario = test_bed(ADAPTER_DEPTH, SCALE);
        scenario.fitness.queue_ceiling = Number(f64::from(ceiling));
        let samples = Fill::run(&scenario, policy, seed, SCALE).samples;
        let sorted = |nodes: std::ops::Range<usize>| {
            let queues = samples.iter().skip(1).flat_map(|it| &it.queues[nodes.clone()]);
            queues.copied().sorted().collect_vec()
        };
        (ceiling, policy, sorted(0..2), sorted(2..3))
    });
    let at = |queues: &[u32], percent: usize| queues[(queues.len() - 1) * percent / 100];
    let heeds_ceiling = |policy| matches!(policy, Additive | Multiplicative);
    let distinct =
        results.iter().filter(|result| result.0 == ceilings[0] || heeds_ceiling(result.1));
    let rows = distinct.map(|(ceiling, policy, writers, idle)| {
        row![
            policy: policy.name(),
            ceiling: heeds_ceiling(*policy).then_some(*ceiling),
            writers_q1: at(writers, 25),
            writers_median: at(writers, 50),
            writers_q3: at(writers, 75),
            idle_q1: at(idle, 25),
            idle_median: at(idle, 50),
            idle_q3: at(idle, 75),
        ]
    });
    let panels = results.chunks(POLICIES.len()).map(|results| {
        let lines = results.iter().map(|(_, policy, writers, _)| {
            let point = |percent| (percent as f64, f64::from(at(writers, percent)));
            (policy.stroke(), (0..=100).map(point).collect())
        });
        Panel::new(&format!("ceiling {}", results[0].0), "percentile", lines)
    });
    Table::new("queue-lengths", rows).plot("Queues on the writers' SSDs", panels)
}

/// Each node writes in proportion to its SSD, and what does not fit goes to hard disks.
pub fn unequal_tiers(seed: u64) -> Table {
    let nodes = |count, ssd_gib, hard_disks| {
        let hard = Disks {
            count: Count(hard_disks),
            tier: Count(1),
            latency: Nanos(SECOND_NS / 125),
            parallelism: Count(1),
            ..ssd(1024, SCALE)
        };
        let (weight, disks) = (Number(ssd_gib as f64), vec![ssd(ssd_gib, SCALE), hard]);
        Nodes { count: Count(count), writers: None, weight, disks }
    };
    let mut scenario = filling(vec![nodes(2, 500, 6), nodes(1, 128, 1)], SCALE);
    scenario.workload.iops = Some(Number(4000.0));
    let fills = parallel::map(POLICIES, |policy| Fill::run(&scenario, policy, seed, SCALE));
    let gap = |sample: &Sample| sample.each_used_percent[2] - sample.each_used_percent[0];
    let rows = fills.iter().map(|Fill { policy, samples, outcome }| {
        let filled = samples.iter().find(|sample| sample.each_used_percent[2] >= 95.0);
        let (writes, local_writes) = outcome.writes[2];
        row![
            policy: policy.name(),
            widest_gap: rounded(samples.iter().map(gap).fold(0.0, f64::max), 1),
            small_full_at_percent: filled.map(|sample| rounded(sample.used_percent, 0)),
            small_local_percent: rounded(100.0 * local_writes as f64 / writes as f64, 1),
        ]
    });
    let lines = fills.iter().map(|fill| fill.line(|it| it.each_used_percent[2]));
    let panels = [Panel::new("percent full, on the small node", "percent full, in all", lines)];
    Table::new("unequal-tiers", rows).plot("SSDs of 500, 500 and 128 GB", panels)
}

pub fn herding(seed: u64) -> Table {
    // The statistics, their period in seconds, and the percentage of queue lengths that is lost.
    let cases = [("every 10 s", 10, 0.0), ("every 300 s", 300, 0.0), ("half lost", 10, 50.0)];
    let policies = [Additive, Multiplicative, Live];
    let fills = parallel::map(iproduct!(cases, policies), |((case, period_s, lost), policy)| {
        let mut scenario = test_bed(ADAPTER_DEPTH, SCALE);
        scenario.fitness.period = Nanos(period_s * SECOND_NS / SCALE);
        scenario.fitness.lost_percent = Percent(lost);
        (case, Fill::run(&scenario, policy, seed, SCALE))
    });
    let rows = fills.iter().map(|(case, fill)| {
        let steps = fill.samples.windows(2).map(|pair| {
            let gain =
                |node: usize| pair[1].each_used_percent[node] - pair[0].each_used_percent[node];
            // Half of all replicas are second ones.
            200.0 * gain(2) / (gain(0) + gain(1) + gain(2))
        });
        let shares = steps.filter(|it| it.is_finite()).sorted_by(f64::total_cmp).collect_vec();
        row![
            statistics: *case,
            policy: fill.policy.name(),
            idle_share_p10_percent: rounded(shares[shares.len() / 10], 0),
            idle_share_p90_percent: rounded(shares[shares.len() * 9 / 10], 0),
            hot_tier_deviation: rounded(fill.last().deviation(), 1),
        ]
    });
    let panels = fills.chunks(policies.len()).map(|fills| deviations(fills[0].0, fills));
    let title = "Hot-tier deviation in points, on stale and lost statistics";
    Table::new("herding", rows).plot(title, panels)
}
