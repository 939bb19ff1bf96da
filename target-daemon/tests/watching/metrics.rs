//! The metrics, the alert rules and Grafana's queries, as Prometheus's own tool judges them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use testkit::privileges::root_or_skip;
use testkit::targets::{Cluster, Etcd};

use crate::rig::{BINARY, MIB, Rig};
use crate::{AWKWARD_DISK, attach_awkwardly, curl, modelled_disks};

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// Gives it `input` on standard input too.
#[track_caller]
fn assert_promtool_accepts(args: &[&str], input: &Path) {
    let mut promtool = Command::new(in_project("target/tools/promtool"));
    promtool
        .args(args)
        .args((args != ["check", "metrics"]).then_some(input))
        .stdin(File::open(input).unwrap());
    let output = promtool.output().expect("scripts/test unpacks promtool");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
}

/// The one sample whose line starts so, and has `labels` too.
#[track_caller]
fn sample(metrics: &str, start: &str, labels: &str) -> f64 {
    let lines: Vec<_> =
        metrics.lines().filter(|line| line.starts_with(start) && line.contains(labels)).collect();
    assert_eq!(lines.len(), 1, "{start} {labels} in {metrics}");
    lines[0].rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn the_metrics_count_what_a_host_did_and_keep_names_as_text() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.pool(&[AWKWARD_DISK, "b"]);
    let endpoint = daemon.create_vdisk("v", 64 * MIB)?;
    let mut host = attach_awkwardly(&endpoint)?;
    (0..7).try_for_each(|block| host.write(block * 4096, &[1; 4096]))?;
    host.read(0, 8192)?;
    let (code, metrics) = curl(&daemon, "/metrics", &[])?;
    assert_eq!(code, 200);
    fs::write(rig.path("metrics"), &metrics)?;
    assert_promtool_accepts(&["check", "metrics"], &rig.path("metrics"));

    assert_eq!(sample(&metrics, "sidestep_limit_max", "snapshots"), 512.0);
    assert_eq!(sample(&metrics, "sidestep_limit_used", "connections"), 2.0);
    let (reads, writes) = (r#"direction="read""#, r#"direction="write""#);
    assert_eq!(sample(&metrics, "sidestep_vdisk_latency_seconds_count", writes), 7.0);
    assert_eq!(
        sample(&metrics, "sidestep_vdisk_latency_seconds_bucket", r#""write",le="16.777216""#),
        7.0
    );
    assert_eq!(sample(&metrics, "sidestep_vdisk_io_bytes_total", reads), 8192.0);
    let mean_us =
        daemon.json(&["hist"])?["write"]["mean_us"].as_f64().context("hist has a mean")?;
    assert!(
        (sample(&metrics, "sidestep_vdisk_latency_seconds_sum", writes) * 1e6 - 7.0 * mean_us)
            .abs()
            < 1.0
    );
    assert_eq!(sample(&metrics, "sidestep_health", r#""healthy""#), 1.0);
    let writable_mibs = sample(&metrics, "sidestep_writable_bytes", "") / MIB as f64;
    assert!((180.0..228.0).contains(&writable_mibs), "{writable_mibs}");
    assert_eq!(sample(&metrics, "sidestep_can_lose", "disks"), 1.0);
    assert_eq!(sample(&metrics, "sidestep_host_connections", r#"<img src=x>\"\\\\u{202e}""#), 2.0);
    assert_eq!(sample(&metrics, "sidestep_disk_working", r#"<b>\"\\u{1b}[2J\\nforged""#), 1.0);
    Ok(())
}

#[test]
fn the_alerts_fire_when_they_should() {
    assert_promtool_accepts(&["check", "rules"], &in_project("integrations/monitoring/alerts.yml"));
    assert_promtool_accepts(
        &["test", "rules"],
        &in_project("target-daemon/tests/watching/alerts.yml"),
    );
}

#[test]
fn grafana_and_the_alerts_ask_for_metrics_that_exist_and_the_manual_has_them_all() -> Result<()> {
    if !root_or_skip("the metrics of a node with probes") {
        return Ok(());
    }
    let (rig, [disk]) = (Rig::new(), modelled_disks());
    let cluster = Cluster::new(Etcd::start()?, BINARY.as_ref(), rig.0.path())?;
    let node =
        cluster.config(0, "127.0.0.1:0").disks([disk.path()]).flags(["--replicas", "1"]).start()?;
    let mut host = attach_awkwardly(&node.create_vdisk("v", 64 * MIB)?)?;
    host.write(0, &[1; 4096])?;
    let metrics = curl(&node, "/metrics", &[])?.1;
    fs::write(rig.path("metrics"), &metrics)?;
    assert_promtool_accepts(&["check", "metrics"], &rig.path("metrics"));

    let [grafana, alerts, manual] = [
        "integrations/monitoring/grafana.json",
        "integrations/monitoring/alerts.yml",
        "docs/reference/metrics.md",
    ]
    .map(|it| fs::read_to_string(in_project(it)).unwrap());
    let words = [&grafana, &alerts]
        .into_iter()
        .flat_map(|text| text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'));
    for name in words.filter(|word| word.starts_with("sidestep_")) {
        assert!(
            metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name)),
            "there is no {name}"
        );
    }
    for name in
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE sidestep_")?.split(' ').next())
    {
        assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}");
    }

    let panels = serde_json::from_str::<Value>(&grafana)?["panels"].take();
    let rule = |panel: &Value| {
        let query = panel["targets"][0]["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        json!({"record": format!("panel_{}", panel["id"]), "expr": query})
    };
    let rules: Vec<_> = panels.as_array().context("it has no panels")?.iter().map(rule).collect();
    fs::write(
        rig.path("panels"),
        json!({"groups": [{"name": "panels", "rules": rules}]}).to_string(),
    )?;
    assert_promtool_accepts(&["check", "rules"], &rig.path("panels"));
    Ok(())
}
