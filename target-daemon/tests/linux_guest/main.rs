//! Debian's kernel, nvme-cli, open-iscsi, fio and ext4 against the daemon. Booting is slow, so both
//! protocols share one boot and one kill.

mod disk;
mod iscsi;
mod linux;
mod nvme;
mod snapshots;

use anyhow::{Context, Result};
use testkit::guest::{Guest, PrivateNetwork};
use testkit::privileges::root_or_skip;
use testkit::targets::{Daemon, DaemonConfig};

use disk::Disk;
use linux::Linux;

const DISKS: [Disk; 2] = [nvme::DISK, iscsi::DISK];

#[test]
fn linux_uses_vdisks_over_both_protocols_and_keeps_its_files_through_a_kill() -> Result<()> {
    if !root_or_skip("the Linux guest") {
        return Ok(());
    }
    let network = PrivateNetwork::enter()?;
    let (dir, address) = (tempfile::tempdir()?, PrivateNetwork::REMOTE_ADDRESS);
    let mut daemon = DaemonConfig::new(env!("CARGO_BIN_EXE_sidestep"), dir.path())
        .disks((0..4).map(|index| format!("{}/disk{index},size=512M", dir.path().display())))
        .flags(["--nvme-tcp", &format!("{address}:4420"), "--iscsi", &format!("{address}:3260")])
        .flags(["--http", &format!("{address}:9420")])
        .start()?;
    for disk in DISKS {
        daemon.create_vdisk(disk.vdisk, disk::FIRST_BYTES)?;
    }
    exercise(&mut Linux(Guest::boot(&network)?), &mut daemon)
        .with_context(|| format!("the daemon's log:\n{}", daemon.log()))
}

fn exercise(linux: &mut Linux, daemon: &mut Daemon) -> Result<()> {
    nvme::exercise(linux, daemon)?;
    iscsi::exercise(linux, daemon)?;
    let identifiers = [nvme::identifiers(linux)?, iscsi::identifiers(linux)?];
    for disk in DISKS {
        disk.make_files(linux)?;
    }
    linux.expect_no_kernel_errors()?;

    ride_out_a_kill(linux, daemon)?;
    for disk in DISKS {
        disk.check_files(linux)?;
    }
    nvme::detach(linux)?;
    iscsi::detach(linux)?;
    linux.forgive_reconnection()?;
    snapshots::check(linux, daemon)?;
    linux.expect_no_kernel_errors()?;

    nvme::attach(linux, nvme::DIGESTS)?;
    iscsi::attach(linux)?;
    assert_eq!([nvme::identifiers(linux)?, iscsi::identifiers(linux)?], identifiers);
    for disk in DISKS {
        disk.sh(linux, "e2fsck -fn $DEVICE; mount $DEVICE $FILES")?;
        disk.check_files(linux)?;
    }
    linux.expect_no_kernel_errors()?;
    daemon.terminate()
}

/// The file systems stay mounted and busy, and the kernel finds the target again by itself. The
/// snapshots that are taken first must survive too.
fn ride_out_a_kill(linux: &mut Linux, daemon: &mut Daemon) -> Result<()> {
    let jobs = DISKS.map(|disk| format!("--name=busy --filename=/mnt/{}/busy", disk.vdisk));
    linux.while_writing(&jobs.join(" "), &DISKS, |linux| {
        snapshots::take(linux, daemon)?;
        daemon.kill().and_then(|()| daemon.restart())
    })
}

/// The host's secret comes from standard input, and the target's from a file.
fn allow_with_secrets(daemon: &Daemon, disk: Disk, host: &str, secrets: [&str; 2]) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, secrets[1])?;
    let target_secret = format!("--target-secret-file={}", file.path().display());
    let allow = ["vdisk", "allow", disk.vdisk, "--host", host, "--secret-file=-", &target_secret];
    daemon.run_with_input(&allow, secrets[0]).map(drop)
}
