//! `sidestep-bench compare` as a user runs it. Nothing here depends on a speed.
//!
//! SPDK takes part when `SPDK_DIR` names a built one, and tgt when it is installed.

use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Result, ensure};
use serde_json::Value;
use tempfile::TempDir;
use testkit::privileges::{is_root, root_or_skip};
use testkit::targets::Tgt;

/// What a comparison printed, and the folder of what it wrote.
struct Compared(String, TempDir);

impl Compared {
    fn run(arguments: &str) -> Result<Self> {
        let [out, scratch] = [(); 2].map(|()| TempDir::new_in(env!("CARGO_TARGET_TMPDIR")));
        let (out, scratch, temporary) = (out?, scratch?, TempDir::new()?);
        let output = Command::new(env!("CARGO_BIN_EXE_sidestep-bench"))
            .args(["compare", "--duration", "50ms"])
            .args(arguments.split_whitespace())
            .args(["--out".as_ref(), out.path(), "--scratch".as_ref(), scratch.path()])
            // Modelled disks are mounted there.
            .env("TMPDIR", temporary.path())
            .output()?;
        assert_eq!(fs::read_dir(&scratch)?.count(), 0, "disk files were left behind");
        assert_eq!(fs::read_dir(&temporary)?.count(), 0, "mounts or folders were left behind");
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(Self(String::from_utf8(output.stdout)?, out))
    }

    fn suite(&self, name: &str) -> Result<Value> {
        let suite: Value =
            serde_json::from_slice(&fs::read(self.1.path().join(format!("{name}.json")))?)?;
        let runs = suite["runs"].as_array().unwrap();
        assert!(runs.iter().all(|run| run["iops"].as_f64() > Some(0.0)), "{runs:?}");
        Ok(suite)
    }
}

/// One field of each run, without repeats in a row.
fn sequence(suite: &Value, field: &str) -> String {
    let runs = suite["runs"].as_array().unwrap();
    let mut values: Vec<_> =
        runs.iter().map(|run| run[field].to_string().replace('"', "")).collect();
    values.dedup();
    values.join(" ")
}

fn spdk_or_skip() -> Result<Option<String>> {
    let folder = env::var("SPDK_DIR").ok();
    if folder.is_none() {
        writeln!(io::stderr(), "SKIPPED a comparison with SPDK: SPDK_DIR is not set")?;
    }
    Ok(folder)
}

#[test]
fn rounds_alternate_and_give_the_ratio() -> Result<()> {
    let compared = Compared::run("flush --rounds 2 --size 8M --depths 4 --loads random-write")?;
    let flush = compared.suite("flush")?;
    assert_eq!(sequence(&flush, "target"), "flushing not-flushing flushing");
    let iops = |run: usize| flush["runs"][run]["iops"].as_f64().unwrap();
    let expected = (iops(0) / iops(1)).midpoint(iops(3) / iops(2));
    let ratio = flush["medians"][0]["ratios"]["not-flushing"]["median"].as_f64().unwrap();
    assert!((ratio / expected - 1.0).abs() < 1e-9, "{ratio} for {expected}");
    assert!(compared.0.contains(&format!("{ratio:.2} × not-flushing")), "{}", compared.0);
    Ok(())
}

#[test]
fn the_nvme_suites_run_without_a_peer() -> Result<()> {
    let compared =
        Compared::run("files memory vdisks sweep --rounds 1 --size 8M --depths 6 --vdisks 4")?;
    let files = compared.suite("files")?;
    assert_eq!(sequence(&files, "target"), "sidestep raw");
    let loads = "random-read sequential-read random-write sequential-write";
    assert_eq!(sequence(&files, "load"), format!("{loads} {loads}"));

    let memory = compared.suite("memory")?;
    assert_eq!(sequence(&memory, "target"), "sidestep two-replicas");
    assert!(memory["idle_cpu_percent"].is_number());

    let vdisks = compared.suite("vdisks")?;
    assert_eq!(sequence(&vdisks, "target"), "many-vdisks one-vdisk one-shared");
    assert_eq!(sequence(&vdisks, "depth"), "8");
    assert!(vdisks["medians"][0]["peak_resident_mib"].as_f64() > Some(1.0));

    let svg = fs::read_to_string(compared.1.path().join("sweep.svg"))?;
    assert!(svg.contains("4K random write: p99") && !svg.contains("SPDK"));
    Ok(())
}

#[test]
fn the_steady_pool_is_70_percent_full() -> Result<()> {
    let compared = Compared::run("steady --rounds 1 --size 140M --overwrites 0.3")?;
    assert!(
        compared.0.contains("2 × 200 MiB of files with flush=never: 70.0% full"),
        "{}",
        compared.0
    );
    assert!(compared.suite("steady")?["runs"][0]["used_percent"].as_f64() > Some(70.0));
    Ok(())
}

#[test]
fn iscsi_is_measured_beside_tgt() -> Result<()> {
    let iscsi = Compared::run("iscsi --rounds 1 --size 8M")?.suite("iscsi")?;
    if Tgt::is_installed() {
        assert_eq!(sequence(&iscsi, "target"), "sidestep tgt-aio tgt-rdwr");
        assert!(iscsi["medians"][0]["ratios"]["tgt"]["median"].is_number());
    } else {
        assert_eq!(sequence(&iscsi, "target"), "sidestep");
        writeln!(io::stderr(), "SKIPPED a comparison with tgt: it is not installed")?;
    }
    Ok(())
}

#[test]
fn the_guest_writes_to_disks_that_take_a_millisecond() -> Result<()> {
    if !root_or_skip("the_guest_writes_to_disks_that_take_a_millisecond") {
        return Ok(());
    }
    let spdk = spdk_or_skip()?.map(|folder| format!("--spdk {folder}"));
    let peer = spdk.as_deref().unwrap_or_default();
    let compared = Compared::run(&format!("guest --rounds 1 --size 8M {peer}"))?;
    assert!(compared.0.lines().next().unwrap().contains("may include no checkpoint"));
    let guest = compared.suite("guest")?;
    assert_eq!(guest["generator"], "sidestep-bench");
    assert_eq!(sequence(&guest, "load"), "misaligned-write");
    assert!(sequence(&guest, "depth").starts_with("1 8"));
    assert_eq!(guest["medians"][0]["ratios"]["spdk"]["median"].is_number(), spdk.is_some());
    for run in guest["runs"].as_array().unwrap() {
        assert!(run["p50_us"].as_f64() > Some(800.0), "{run}");
    }
    Ok(())
}

#[test]
fn the_guest_suite_says_that_it_needs_root() -> Result<()> {
    const NOBODY: u32 = 65_534;
    // From its own folder, since that user may not be let through those above.
    let folder = Path::new(env!("CARGO_BIN_EXE_sidestep-bench")).parent().unwrap();
    let mut command = Command::new(if is_root() { "setpriv" } else { "env" });
    command.args(is_root().then(|| format!("--reuid={NOBODY}"))).current_dir(folder);
    let output = command
        .args(["./sidestep-bench", "compare", "guest", "--sidestep", "sidestep"])
        .output()?;
    let error = String::from_utf8(output.stderr)?;
    assert!(!output.status.success() && error.contains("need root"), "{error}");
    Ok(())
}

#[test]
fn many_vdisks_are_set_against_as_many_subsystems() -> Result<()> {
    let Some(spdk) = spdk_or_skip()? else { return Ok(()) };
    let compared = Compared::run(&format!(
        "vdisks --spdk {spdk} --rounds 1 --size 8M --vdisks 4 --depths 1 --targets many-vdisks,spdk"
    ))?;
    assert!(compared.0.contains("split into 4 subsystems"), "{}", compared.0);
    let vdisks = compared.suite("vdisks")?;
    assert_eq!(sequence(&vdisks, "depth"), "4");
    assert!(vdisks["medians"][0]["ratios"]["spdk"]["median"].is_number());
    Ok(())
}

#[test]
fn spdk_is_measured_in_each_of_its_set_ups() -> Result<()> {
    let Some(spdk) = spdk_or_skip()? else { return Ok(()) };
    let compared = Compared::run(&format!(
        "files memory iscsi --spdk {spdk} --rounds 1 --size 8M --depths 4 --loads random-read --targets spdk"
    ))?;
    for (name, generator, targets) in [
        ("files", "spdk-nvme-perf", "spdk-aio spdk-uring"),
        ("memory", "spdk-nvme-perf", "spdk"),
        ("iscsi", "iscsi-perf", "spdk-aio spdk-uring"),
    ] {
        let suite = compared.suite(name)?;
        let has_no_uring = suite["targets"]["spdk-uring"].to_string().contains("left out");
        let targets = if has_no_uring { "spdk-aio" } else { targets };
        assert_eq!(
            (suite["generator"].as_str(), &*sequence(&suite, "target")),
            (Some(generator), targets)
        );
    }
    Ok(())
}

#[test]
fn a_comparison_that_cannot_run_says_why() {
    for (arguments, cause) in [
        ("--spdk /nowhere", "not a built SPDK"),
        ("--size 1000", "whole MiB"),
        ("--disk-size 1G", "above --size"),
        ("files steady --size 8M", "90M or more"),
        ("vdisks --size 8M", "each of the 256 vDisks"),
        ("files --targets sidestep,spdk", "no target `spdk`"),
        ("flush --targets raw", "nothing to measure"),
        ("iscsi --loads random-write", "nothing to run"),
        ("--load-core 0", "a core each"),
    ] {
        let error = Compared::run(arguments).err().expect(arguments).to_string();
        assert!(error.contains(cause), "{arguments}: {error}");
    }
}
