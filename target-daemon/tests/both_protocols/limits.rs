//! Limits bind both protocols together. A slow machine only makes these checks easier.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use testkit::load::{Load, Workload};

use crate::host::Protocol;
use crate::rig::{MIB, Rig, pattern};

/// How long a host on each protocol, together, take over `count` reads each.
fn time_reads(rig: &Rig, count: usize, bytes: u64) -> Result<Duration> {
    let start = Instant::now();
    let reader = |protocol: Protocol| {
        let mut host = rig.attach(protocol.host(1), "v")?;
        Ok(thread::spawn(move || (0..count).try_for_each(|_| host.read(0, bytes).map(drop))))
    };
    let readers: Vec<_> = Protocol::BOTH.into_iter().map(reader).collect::<Result<_>>()?;
    readers.into_iter().try_for_each(|reader| reader.join().unwrap())?;
    Ok(start.elapsed())
}

#[test]
fn limits_change_under_attached_hosts_and_survive_a_kill() -> Result<()> {
    let mut rig = Rig::on_files(MIB)?;
    let mut attached = rig.attach(Protocol::Iscsi.host(2), "v")?;
    rig.vdisk("set v --max-iops 100 --burst 10ms")?;
    assert!(time_reads(&rig, 26, 512)? >= Duration::from_millis(500));
    rig.vdisk("set v --max-iops off --max-bandwidth 2M")?;
    attached.assert_works(1);
    rig.kill_and_restart()?;
    let limits = json!({"iops": null, "bytes_per_second": 2 * MIB, "burst_ms": 10});
    assert_eq!(rig.daemon.json(&["vdisk", "show", "v"])?["limits"], limits);
    assert!(time_reads(&rig, 9, 64 << 10)? >= Duration::from_millis(500));
    Ok(())
}

/// At the limit, the backlog would take over four minutes.
#[test]
fn a_backlog_holds_up_no_stop_and_lands_after_no_rollback() -> Result<()> {
    let mut rig = Rig::on_files(MIB)?;
    rig.attach(Protocol::Iscsi.host(1), "v")?.write(0, &pattern(1, MIB))?;
    rig.vdisk("snapshot v s")?;
    rig.vdisk("set v --max-iops 1")?;
    let (mut writes, endpoint) = (Workload::default(), rig.daemon.endpoint("v"));
    (writes.read_percent, writes.depth, writes.duration) = (0, 256, Duration::MAX);
    let timeout = Duration::from_millis(700);
    let impatient = testkit::host::Options { timeout, ..Default::default() };
    assert!(Load::new(&endpoint, &writes).options(&impatient).run().is_err());
    rig.await_no_hosts()?;
    rig.vdisk("rollback v@s --yes")?;
    rig.vdisk("set v --max-iops off")?;
    rig.attach(Protocol::Iscsi.host(1), "v")?.assert_holds(0, &pattern(1, MIB));

    rig.vdisk("set v --max-iops 1")?;
    let (_, stopped) = Load::new(&endpoint, &writes).alongside(|remote| {
        remote.wait_for_completions(1);
        rig.daemon.terminate()
    });
    stopped
}
