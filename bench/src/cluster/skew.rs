//! Two of three nodes write until one node is 90% full.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use testkit::load::{Load, Pattern, Workload};
use testkit::modelled::{ModelledDisk, Options, Speed};
use testkit::targets::Daemon;

use super::{NODES, Plan, paths_of};
use crate::statistics::median;
use crate::table::{Row, Table};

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
    let disk = |_| ModelledDisk::create(Options::new(plan.disk_bytes).with_speed(SPEED));
    let disks = (0..2 * NODES).filter(|_| !plan.in_memory).map(disk).collect::<Result<Vec<_>>>()?;
    let rig = plan.start(&flags, |node| match plan.in_memory {
        true => vec![format!("mem:{}", plan.disk_bytes); 2],
        false => paths_of(&disks, node),
    })?;
    let (writers, node_bytes) = (&rig.cluster.nodes[..2], 2 * plan.disk_bytes);
    let create =
        |(index, node): (usize, &Daemon)| node.create_vdisk(&format!("busy-{index}"), node_bytes);
    let endpoints = writers.iter().enumerate().map(create).collect::<Result<Vec<_>>>()?;
    let workload = Workload {
        pattern: Pattern::Sequential,
        block_bytes: 32 << 10,
        read_percent: 0,
        depth,
        duration: Duration::MAX,
        ..Workload::default()
    };
    let loads: Vec<_> = endpoints.iter().map(|endpoint| Load::new(endpoint, &workload)).collect();
    let remotes: Vec<_> = loads.iter().map(Load::remote).collect();
    let started = Instant::now();
    thread::scope(|scope| {
        let hosts: Vec<_> = loads.into_iter().map(|load| scope.spawn(|| load.run())).collect();
        let watch = || loop {
            let percents = fullness(&rig.cluster.nodes[2])?;
            if percents.iter().any(|&percent| percent >= FULL_PERCENT) {
                return Ok((percents, started.elapsed()));
            }
            ensure!(
                hosts.iter().all(|host| !host.is_finished()),
                "a load ended with the nodes at {percents:.0?}%"
            );
            thread::sleep(LOOK_PERIOD);
        };
        let watched = watch();
        remotes.iter().for_each(|remote| remote.stop());
        watched
    })
}

pub fn run(plan: &Plan, progress: &mut impl FnMut(&str)) -> Result<Table> {
    let mut rows = Vec::new();
    for depth in [1, 128] {
        for policy in &plan.policies {
            let mut runs = Vec::new();
            for round in 1..=plan.rounds {
                let (percents, time) = fill(plan, policy, depth)?;
                progress(&format!(
                    "skew, round {round}, {policy} at depth {depth}: {percents:.1?}% after {time:.1?}"
                ));
                runs.push(((percents[0] + percents[1]) / 2.0, percents[2], time.as_secs_f64()));
            }
            let of =
                |figure: fn(&(f64, f64, f64)) -> f64| median(runs.iter().map(figure).collect());
            let row = Row::default()
                .with("policy", &**policy)
                .with("depth", depth)
                .with("busy_percent", of(|run| run.0))
                .with("idle_percent", of(|run| run.1))
                .with("seconds", of(|run| run.2));
            rows.push(row.with("hot_tier_deviation", of(|run| run.0 - run.1)));
        }
    }
    Ok(Table::new(
        "Skew: points by which the two busy nodes lead the idle one, when a node is 90% full",
        rows,
    ))
}
