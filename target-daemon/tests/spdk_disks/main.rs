//! Disks that SPDK drives: NVMe devices over TCP, and QEMU's emulated PCIe device in the guest.
//!
//! These need the feature `spdk`. The one with SPDK's own target also needs `SPDK_DIR`.

mod pcie;
mod requests;
#[expect(dead_code, reason = "the operator's tests use the rest")]
#[path = "../operator/rig.rs"]
mod rig;
mod tcp;
#[path = "../failures/tenant.rs"]
mod tenant;

use std::io::{self, Write};

use anyhow::{Context, Result};
use testkit::targets::{Daemon, DaemonConfig};

use tenant::Tenant;

/// Straight to the stream, because the test harness hides `eprintln!` for a passing test.
fn skip(reason: &str) {
    let test = std::thread::current();
    let _ = writeln!(io::stderr(), "SKIPPED {}: {reason}", test.name().unwrap_or("a test"));
}

fn spdk_or_skip() -> bool {
    if !cfg!(feature = "spdk") {
        skip("it needs `--features spdk`");
    }
    cfg!(feature = "spdk")
}

/// Checks that `serve` says one line, which has `reason`.
#[track_caller]
fn assert_refused(config: DaemonConfig, reason: &str) {
    let error =
        format!("{:#}", config.flags(["--replicas", "1"]).start().err().expect("it started"));
    let said: Vec<_> = error.lines().skip(1).collect();
    assert!(matches!(said[..], [line] if line.contains(reason)), "{error}");
}

/// Kills the daemon under load `kills` times, and reads everything back after each.
fn survive_kills(
    daemon: &mut Daemon,
    tenant: &mut Tenant,
    kills: u64,
    commands: u64,
) -> Result<()> {
    for round in 0..kills {
        tenant.workload.block_bytes_max = Some(if round % 2 == 0 { 1 << 20 } else { 16 << 10 });
        let mut play = || {
            tenant.work_until(commands / 4 + round * 997 % commands, || daemon.kill())?;
            daemon.restart()?;
            anyhow::Ok(tenant.check()?)
        };
        play().with_context(|| format!("in round {round}; the daemon's log:\n{}", daemon.log()))?;
    }
    assert!(tenant.ledger.tally().writes_in_doubt >= kills, "the kills found the daemon idle");
    daemon.terminate()?;
    daemon.restart()?;
    assert_eq!(daemon.json(&["status"])?["health"], "healthy", "{}", daemon.log());
    tenant.check().context("after a clean restart")
}

#[cfg(not(feature = "spdk"))]
#[test]
fn a_build_without_the_feature_says_how_to_get_it() -> Result<()> {
    let (rig, spec) = (rig::Rig::new(), "spdk:trtype:TCP traddr:127.0.0.1 subnqn:nqn.a");
    assert_refused(rig.config(&[]).disks([spec]), "--features spdk");
    rig::assert_fails(rig.pool(&["a", "b"]).run(&["disk", "add", spec]), "--features spdk");
    Ok(())
}
