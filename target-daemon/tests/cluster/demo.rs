//! `sidestep demo` runs a cluster, stops all of it, and finds its data again.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, from_value, json};
use testkit::host::{Endpoint, Options, Volume};
use testkit::process::{Process, output_of};

use crate::rig::{BINARY, Rig, assert_fails, column};

const TIMEOUT: Duration = Duration::from_secs(120);
const DATA: [u8; 8192] = [7; 8192];

/// Its children outlive SIGKILL, so a failed test ends it with SIGTERM too.
struct Demo(Process);

fn sidestep(rig: &Rig, args: [&str; 2]) -> Command {
    let mut command = Command::new(BINARY);
    command.arg("--dir").arg(rig.path("state")).args(args);
    command
}

impl Demo {
    /// Returns the nodes' processes.
    fn await_ready(&mut self) -> Result<Vec<Pid>> {
        let mut nodes = Vec::new();
        loop {
            let line = self.0.read_line("getting ready", Instant::now() + TIMEOUT)?;
            match line.split([' ', ',']).collect::<Vec<_>>()[..] {
                ["ready"] => return Ok(nodes),
                [_, "is", "process", pid, ..] => nodes.extend(Pid::from_raw(pid.parse()?)),
                _ => {}
            }
        }
    }

    fn stop(&mut self) -> Result<bool> {
        self.0.signal(Signal::TERM)?;
        Ok(self.0.wait(TIMEOUT)?.success())
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        _ = self.stop();
    }
}

#[test]
fn the_demo_keeps_its_vdisk_between_runs() -> Result<()> {
    let rig = Rig::new();
    let sidestep = |args| sidestep(&rig, args);
    for is_first_run in [true, false] {
        let mut demo = Demo(Process::spawn(&sidestep(["demo", "--free-ports"]))?);
        assert_etcd_is_shut(demo.await_ready()?[0])?;
        let nodes = output_of(sidestep(["node", "list"]).arg("--json"))?;
        let nodes: Value = serde_json::from_str(&nodes)?;
        assert_eq!(column(&nodes, "state"), json!(["up", "up", "up"]));

        let address = from_value(nodes[2]["report"]["nvme_tcp"][0].clone())?;
        let mut volume = Volume::connect(&Endpoint::vdisk(address, "demo"), &Options::default())?;
        if is_first_run {
            volume.write(0, &DATA)?;
        }
        assert_eq!(volume.read(0, DATA.len())?, DATA);
        drop(volume);

        assert_eq!(processes_in(rig.0.path())?, 5, "the demo, its etcd and three nodes");
        assert!(demo.stop()?, "{}", demo.0.log());
        assert_eq!(processes_in(rig.0.path())?, 0);
    }
    Ok(())
}

#[test]
fn commands_reach_a_node_of_the_demo_that_runs() -> Result<()> {
    let rig = Rig::new();
    let mut demo = Demo(Process::spawn(&sidestep(&rig, ["demo", "--free-ports"]))?);
    let nodes = demo.await_ready()?;
    let list = || output_of(&sidestep(&rig, ["node", "list"]));
    for (node, signal) in nodes.iter().zip([Signal::KILL, Signal::STOP, Signal::KILL]) {
        assert!(list()?.contains("node3"));
        kill_process(*node, signal)?;
    }
    assert_fails(list(), "none of the demo's nodes is running");
    Ok(())
}

fn assert_etcd_is_shut(node: Pid) -> Result<()> {
    let arguments = fs::read_to_string(format!("/proc/{}/cmdline", node.as_raw_pid()))?;
    let url = arguments.split('\0').find(|it| it.starts_with("http://")).unwrap();
    let listed =
        output_of(Command::new("etcdctl").args(["--endpoints", url, "get", "--prefix", "/"]));
    assert!(listed.unwrap_err().to_string().contains("user name is empty"));
    Ok(())
}

/// How many have the folder among their arguments.
fn processes_in(folder: &Path) -> Result<usize> {
    let commands = fs::read_dir("/proc")?.flatten().map(|it| it.path().join("cmdline"));
    let commands = commands.filter_map(|path| fs::read_to_string(path).ok());
    Ok(commands.filter(|it| it.contains(&*folder.to_string_lossy())).count())
}
