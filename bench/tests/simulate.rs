//! `sidestep-bench simulate` as a user runs it: the papers' figures, and scenario files.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

const SMALL: &str = "\
policies = [\"hash\", \"live\"]
round_trip = \"50µs\"

[[nodes]]
count = 4

[[nodes.disks]]
size = \"1G\"

[workload]
iops = 5000
duration = \"300ms\"
";

/// Runs in `dir` with `--json`. A failure is the message on standard error.
fn simulate_in(dir: &TempDir, arguments: &str) -> Result<Value> {
    let output = Command::new(env!("CARGO_BIN_EXE_sidestep-bench"))
        .current_dir(dir)
        .arg("simulate")
        .args(arguments.split_whitespace())
        .args(["--json", "--out", "."])
        .output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn simulate(arguments: &str) -> Value {
    simulate_in(&TempDir::new().unwrap(), arguments).unwrap()
}

fn simulate_file(contents: impl AsRef<[u8]>, options: &str) -> Result<Value> {
    let dir = TempDir::new()?;
    fs::write(dir.path().join("mine.toml"), contents)?;
    simulate_in(&dir, &format!("mine.toml {options}"))
}

fn column(table: &Value, key: &str) -> Vec<f64> {
    table.as_array().unwrap().iter().map(|row| row[key].as_f64().unwrap()).collect()
}

#[test]
fn tier_skew_comes_out_as_in_the_thesis() {
    let deviation = |options: &str| {
        simulate(&format!("tier-skew --policy {options}"))["hot_tier_deviation"].as_f64().unwrap()
    };
    for depth in [1, 128] {
        let [uniform, multiplicative, live] = ["uniform", "multiplicative", "live"]
            .map(|policy| deviation(&format!("{policy} --depth {depth}")));
        assert!((27.0..=33.0).contains(&uniform), "{uniform} at depth {depth}");
        assert!(multiplicative.abs() < 10.0, "{multiplicative} at depth {depth}");
        assert!(live.abs() < 5.0, "{live} at depth {depth}");
    }
    assert!(deviation("additive") > 25.0);
    assert!(deviation("additive --queue-weight 0") < 10.0);
}

#[test]
fn the_samplers_and_the_bias_agree_with_arithmetic() {
    let expected = [1000.0 / 1045.0, 1.0, 1.0 - (10.0f64 / 11.0).powi(2), 1.0 / 11.0];
    let drawn = column(&simulate("selection")["selection"], "outlier_percent");
    assert!(
        drawn.iter().zip(expected).all(|(it, due)| (it - 100.0 * due).abs() < 0.5),
        "{drawn:?}"
    );
    assert_eq!(column(&simulate("bias")["bias"], "multiplicative"), [0.722; 8]);
}

#[test]
fn replicast_is_within_a_fifth_of_the_paper_and_in_its_order() {
    let report = simulate("replicast");
    let misses = column(&report["replicast"], "worst_miss_percent");
    let rates = column(&report["replicast"], "chunks_per_s");
    // For each disk: 16K, 128K and 1M, by uch-ccp, replicast-h and replicast-m.
    assert_eq!(misses.len(), 18);
    for (misses, rates) in misses.chunks(9).zip(rates.chunks(9)) {
        assert!(misses[..6].iter().all(|&miss| miss < 20.0), "{misses:?}");
        assert!(rates[3] < rates[4] && rates[4] < rates[5], "{rates:?}");
    }
}

#[test]
fn a_lone_initiator_takes_the_time_that_the_wire_and_the_disk_need() {
    // In µs: 128K takes 105.9 on the whole link, 117.7 on 90% of it, and 312.5 on the disk.
    for (options, due_us) in [
        ("uch-ccp", 3.0 * (2.2 + 105.9) + 1.0 + 312.5 + 1.1),
        ("replicast-m", 3.0 * 3.4 + 117.7 + 1.0 + 312.5 + 3.4),
        ("replicast-h --unpadded", 3.0 * 3.4 + 3.0 * 117.7 + 1.0 + 312.5 + 3.4),
        ("replicast-m --get-percent 100", 3.0 * 3.4 + 312.5 + 117.7 + 1.0),
    ] {
        let cell = simulate(&format!(
            "replicast --chunk 128K --disk-mbps 400 --initiators 1 --protocol {options}"
        ));
        let figure = |key: &str| cell[key].as_f64().unwrap();
        assert!((figure("mean_latency_us") - due_us).abs() < 1.5, "{due_us} for {cell}");
        assert!((figure("chunks_per_s") * due_us / 1e6 - 1.0).abs() < 0.01, "{cell}");
        assert!(figure("disk_utilization") > 0.0, "{cell}");
    }
}

#[test]
fn live_keeps_up_with_the_oracle_at_a_thousand_nodes() {
    let report = simulate("contest --seeds 1 --duration 50ms --policies live,oracle,hash,c3,bid");
    let p99s = column(&report["contest"], "p99_us");
    assert!(p99s[0] <= 1.25 * p99s[1], "{p99s:?}");
    // The histogram resolves a thousandth.
    assert!(p99s[2..].iter().all(|other| p99s[0] <= 1.001 * other), "{p99s:?}");
    assert!(p99s[2] > 10.0 * p99s[0], "the slow disks must matter: {p99s:?}");
    let rates = column(&report["contest"], "iops");
    assert!(rates.iter().all(|&iops| iops == rates[0]), "the work must be equal: {rates:?}");
}

#[test]
fn live_keeps_up_with_c3_under_heavy_load() {
    let text = "policies = ['live', 'c3']\n\
        workload = { load_percent = 70, read_percent = 70, warm_up = '200ms', duration = '80ms' }\n\
        [[nodes]]\ncount = 250\nwriters = 64\n[[nodes.disks]]\n";
    let p99s = column(&simulate_file(text, "").unwrap()["scenario"], "p99_us");
    assert!(p99s[0] <= 1.03 * p99s[1], "{p99s:?}");
}

#[test]
fn live_keeps_mixed_disks_level_without_herding() {
    let report = simulate("mixed --nodes 64 --duration 200ms --policies live,oracle");
    let live = |key| column(&report["mixed_64"], key)[0];
    assert!(live("worst_p99_over_oracle") < 1.25 && live("fullness_gap") < 5.0, "{report}");
}

#[test]
fn a_contest_of_no_duration_is_refused() {
    for arguments in ["contest --duration 0", "mixed --duration 0ms", "load-sweep --duration 0s"] {
        let message = simulate_in(&TempDir::new().unwrap(), arguments).unwrap_err().to_string();
        assert!(message.contains("--duration") && message.contains("above 0"), "{message}");
    }
}

#[test]
fn a_disk_queues_as_theory_says() {
    // M/D/1 at half load: half of the requests do not wait, and by Erlang's formula 99% wait under
    // 3.34 service times.
    let text = "policies = ['hash']\nreplicas = 1\n\
        workload = { load_percent = 50, duration = '400s' }\n\
        [[nodes]]\n[[nodes.disks]]\nthroughput = '1T/s'\nparallelism = 1\n\
        spread_percent = 0\nstraggler_percent = 0\n";
    let report = simulate_file(text, "").unwrap();
    for (key, due) in [("iops", 500.0), ("p50_us", 1000.0), ("p99_us", 4340.0)] {
        assert!((report[key].as_f64().unwrap() / due - 1.0).abs() < 0.03, "{key} in {report}");
    }
}

#[test]
fn every_policy_copes_with_a_cluster_that_fills_up() {
    let text = SMALL.replace("policies", "# policies").replace("1G", "16M").replace("300ms", "1s");
    let report = simulate_file(text, "").unwrap();
    let refused = column(&report["scenario"], "refused_writes");
    assert!(
        refused.len() == 10 && refused.iter().all(|writes| (3900.0..5200.0).contains(writes)),
        "{report}"
    );
}

#[test]
fn a_file_means_the_same_however_it_is_saved_or_spelled() {
    let plain = simulate_file(SMALL, "").unwrap();
    assert_ne!(simulate_file(SMALL, "--seed 2").unwrap(), plain);
    assert_ne!(simulate_file(SMALL.replace("1G", "2G"), "").unwrap(), plain);
    let windows = format!("\u{feff}{}", SMALL.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    let saved = [windows.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
    let sizes = ["\"1GiB\"", "\"1 gb\"", "'1024M'", "\"1.0 G\"", "1073741824"];
    let spelled = sizes.map(|size| SMALL.replace("\"1G\"", size).into_bytes());
    for contents in saved.into_iter().chain(spelled) {
        assert_eq!(simulate_file(&contents, "").unwrap(), plain, "{contents:?}");
    }
    let example = simulate_file(include_str!("../scenarios/example.toml"), "").unwrap();
    assert_eq!(column(&example["scenario"], "refused_writes"), [0.0; 5]);
}

#[test]
fn a_file_in_another_encoding_is_refused() {
    let latin1: Vec<_> = SMALL.chars().map(|it| it as u8).collect();
    let error = simulate_file(latin1, "").unwrap_err();
    assert!(format!("{error:#}").contains("is not UTF-8 or UTF-16 text"), "{error:#}");
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (right, wrong, line, cause) in [
        ("count", "cuont", 5, "unknown field `cuont`"),
        ("\"live\"", "\"life\"", 1, "unknown variant `life`"),
        ("count = 4", "count = 0", 5, "`0` is not a whole number from 1"),
        ("count = 4", "count = 4\nwriters = 5", 6, "only 4 nodes"),
        ("count = 4", "count = 2000", 4, "set `writers` to 524"),
        ("\"1G\"", "\"1X\"", 8, "`1X` is not a size"),
        ("\"1G\"", "1G", 8, "needs straight quotes"),
        ("\"1G\"", "\"1M\"", 8, "at least one group of 4M"),
        ("\"300ms\"", "300", 12, "with its unit"),
        ("iops = 5000", "iops = 5000\ndepth = 8", 10, "exactly one of"),
        ("round_trip", "replicas = 5\nround_trip", 2, "5 replicas need as many nodes"),
    ] {
        let message = simulate_file(SMALL.replace(right, wrong), "").unwrap_err().to_string();
        let place = format!("mine.toml: line {line},");
        assert!(message.contains(&place) && message.contains(cause), "{wrong}: {message}");
    }
    let message = simulate_in(&TempDir::new().unwrap(), "tierskew").unwrap_err().to_string();
    assert!(message.contains("tier-skew"), "{message}");
}

#[test]
fn results_go_to_csv_and_svg_and_into_the_pages_that_show_them() -> Result<()> {
    let (dir, docs) = (TempDir::new()?, TempDir::new()?);
    let page = docs.path().join("page.md");
    fs::write(&page, "![](bias.svg)\n\n<!-- table: bias -->\n| stale |\n\nAfter\n\n| other |\n")?;
    simulate_in(&dir, &format!("bias --docs {}", docs.path().display()))?;
    let csv = fs::read_to_string(dir.path().join("bias.csv"))?;
    assert!(csv.starts_with("queue,used_percent,additive,multiplicative\n1,0,0.591,0.722\n"));
    let [svg, shown] =
        [&dir, &docs].map(|it| fs::read_to_string(it.path().join("bias.svg")).unwrap());
    assert!(svg == shown && svg.contains("<polyline"));
    let page = fs::read_to_string(page)?;
    assert!(
        page.contains("-->\n| queue |")
            && page.ends_with("0.722          |\n\nAfter\n\n| other |\n")
    );
    Ok(())
}
