//! Hosts write through two nodes, and the third turns slow.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use testkit::host::Endpoint;
use testkit::load::{Load, Workload, measure_during, wait};
use testkit::modelled::{AwakeCores, Speed};
use testkit::units::MIB;

use super::Plan;
use crate::statistics::median;
use crate::table::{Table, row};

/// Slow enough that three daemons, two hosts and six disks fit on two cores.
const SPEED: Speed = Speed::new(Duration::from_millis(2), 8);
const SLOWDOWN: u32 = 20;
const DEPTH: usize = 4;
/// A starved daemon runs for the second of these after each of the first.
const STARVED: [Duration; 2] = [Duration::from_millis(95), Duration::from_millis(5)];

#[derive(Clone, Copy, strum::Display)]
#[strum(serialize_all = "lowercase")]
enum Fault {
    Disks,
    Daemon,
}

/// The two hosts' IOPS together, and the worse of their p99s in milliseconds, while `act` runs.
fn measure(endpoints: &[Endpoint; 2], act: impl FnOnce() -> Result<()>) -> Result<(f64, f64)> {
    let workload = Workload { read_percent: 0, depth: DEPTH, ..Workload::default() };
    let forever = Workload { duration: Duration::MAX, seed: rand::random(), ..workload.clone() };
    let (report, second) = Load::new(&endpoints[0], &forever).alongside(|first| {
        measure_during(&endpoints[1], &workload, || {
            first.mark("measured");
            act().inspect(|()| first.mark("over"))
        })
    });
    let (second, ()) = second?;
    let first = report?.phase("measured").context("the load ended early")?.all;
    Ok((first.iops + second.iops, first.p99_us.max(second.p99_us) / 1e3))
}

fn starve(pid: u32, duration: Duration) -> Result<()> {
    let pid = Pid::from_raw(pid.try_into()?).context("a daemon has no id")?;
    let started = Instant::now();
    while started.elapsed() < duration {
        for (signal, time) in [Signal::STOP, Signal::CONT].into_iter().zip(STARVED) {
            kill_process(pid, signal)?;
            sleep(time);
        }
    }
    Ok(())
}

/// Healthy, and then from the moment of the fault.
fn trial(plan: &Plan, policy: &str, fault: Fault) -> Result<[(f64, f64); 2]> {
    let flags = ["--policy", policy, "--statistics-period", "100ms"];
    let rig = plan.start(&flags, 2048 * MIB, Some(SPEED))?;
    let nodes = &rig.cluster.nodes;
    let endpoints =
        [nodes[0].create_vdisk("first", 128 * MIB)?, nodes[1].create_vdisk("second", 128 * MIB)?];
    let healthy = measure(&endpoints, || wait(plan.duration))?;
    let faulted = measure(&endpoints, || match fault {
        Fault::Disks => {
            rig.modelled[4..].iter().for_each(|disk| disk.set_speed(SPEED.slowed(SLOWDOWN)));
            wait(plan.duration)
        }
        Fault::Daemon => starve(nodes[2].pid(), plan.duration),
    })?;
    eprintln!("slow {fault}, {policy}: {:.0} IOPS, then {:.0}", healthy.0, faulted.0);
    Ok([healthy, faulted])
}

pub fn run(plan: &Plan) -> Result<Table> {
    let (_awake, mut rows) = (AwakeCores::start()?, Vec::new());
    for fault in [Fault::Disks, Fault::Daemon] {
        let runs = plan.take_turns(&plan.policies, |policy| trial(plan, policy, fault))?;
        for (policy, runs) in plan.policies.iter().zip(runs) {
            let kept = runs.iter().map(|[healthy, faulted]| 100.0 * faulted.0 / healthy.0);
            rows.push(row![
                slow: fault.to_string(),
                policy: &**policy,
                healthy_iops: median(runs.iter().map(|[healthy, _]| healthy.0)),
                iops: median(runs.iter().map(|[_, faulted]| faulted.0)),
                p99_ms: median(runs.iter().map(|[_, faulted]| faulted.1)),
                kept_percent: median(kept),
            ]);
        }
    }
    Ok(Table::new("Slow node: 4K random writes of hosts on the two others", rows))
}
