//! Two of three nodes write until one node is 90% full.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use testkit::load::{Direction, Load, Pattern, Remote, Workload};
use testkit::modelled::Speed;
use testkit::targets::Daemon;

use super::Plan;
use crate::statistics::median;
use crate::table::{Table, row};

const TITLE: &str =
    "Skew: points by which the two busy nodes lead the idle one, when a node is 90% full";
/// As in the thesis the disks set the pace, and not the processors: six of these take 250 MB/s.
const SPEED: Speed =
    Speed::new(Duration::from_micros(100), 1).with_time_per_mib(Duration::from_millis(24));
const FULL_PERCENT: f64 = 90.0;
const LOOK_PERIOD: Duration = Duration::from_millis(100);

/// By node, in the order of their names.
fn fullness(daemon: &Daemon) -> Result<Vec<f64>> {
    let nodes = daemon.json(&["node", "list"])?;
    let percent = |node: &serde_json::Value| {
        Some(100.0 * node["used_bytes"].as_f64()? / node["total_bytes"].as_f64()?)
    };
    let percents = nodes.as_array().into_iter().flatten().map(percent).collect::<Option<_>>();
    percents.context("`node list` has a malformed node")
}

/// Each node's fullness at the end, and how long that took.
fn fill(plan: &Plan, policy: &str, depth: usize) -> Result<(Vec<f64>, Duration)> {
    let period = format!("{}ms", plan.statistics_period.as_millis().max(1));
    let flags = ["--policy", policy, "--statistics-period", &period];
    let rig = plan.start(&flags, plan.disk_bytes, (!plan.in_memory).then_some(SPEED))?;
    let (nodes, node_bytes) = (&rig.cluster.nodes, 2 * plan.disk_bytes);
    let create = |node: usize| nodes[node].create_vdisk(&format!("busy-{node}"), node_bytes);
    let endpoints = [create(0)?, create(1)?];
    let workload = Workload {
        pattern: Pattern::Sequential,
        block_bytes: 32 << 10,
        ..Direction::Write.at_depth(depth).endless()
    };
    let [first, second] = endpoints.map(|endpoint| Load::new(&endpoint, &workload));
    let started = Instant::now();
    let watch = |hosts: [&Remote; 2]| loop {
        let percents = fullness(&nodes[2])?;
        if percents.iter().any(|&percent| percent >= FULL_PERCENT) {
            return Ok((percents, started.elapsed()));
        }
        let has_ended = hosts.iter().any(|host| host.is_over());
        ensure!(!has_ended, "a load ended with the nodes at {percents:.0?}%");
        thread::sleep(LOOK_PERIOD);
    };
    first.alongside(|first| second.alongside(|second| watch([first, second])).1).1
}

pub fn run(plan: &Plan) -> Result<Table> {
    let mut rows = Vec::new();
    for depth in [1, 128] {
        for policy in &plan.policies {
            let mut runs = Vec::new();
            for round in 1..=plan.rounds {
                let (percents, time) = fill(plan, policy, depth)?;
                eprintln!(
                    "skew, round {round}, {policy} at depth {depth}: {percents:.1?}% after {time:.1?}"
                );
                runs.push(((percents[0] + percents[1]) / 2.0, percents[2], time.as_secs_f64()));
            }
            rows.push(row![
                policy: &**policy,
                depth: depth,
                busy_percent: median(runs.iter().map(|run| run.0)),
                idle_percent: median(runs.iter().map(|run| run.1)),
                seconds: median(runs.iter().map(|run| run.2)),
                hot_tier_deviation: median(runs.iter().map(|run| run.0 - run.1)),
            ]);
        }
    }
    Ok(Table::new(TITLE, rows))
}
