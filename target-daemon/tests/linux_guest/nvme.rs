//! Linux's NVMe/TCP host and nvme-cli.

use anyhow::{Context, Result};
use serde_json::Value;
use testkit::iscsi_host::{self, Lun};
use testkit::targets::Daemon;

use crate::disk::{Disk, fio_configs};
use crate::linux::Linux;

pub const DISK: Disk = Disk { vdisk: "nvme", device: "nvme0n1" };
pub const DIGESTS: &str = "--hdr-digest --data-digest";
const HOST_NQN: &str = "nqn.2026-12.dev.sidestep.test:linux";
const NQN: &str = "nqn.2026-12.dev.sidestep:nvme";
const NQN_PREFIX: &str = "nqn.2026-12.dev.sidestep:";
const TARGET: &str = "--transport=tcp --traddr=$ADDRESS --trsvcid=4420";

/// It leaves the vDisk attached, and both sides authenticated.
pub fn exercise(linux: &mut Linux, daemon: &Daemon) -> Result<()> {
    linux.sh(&format!("modprobe nvme-tcp; echo {HOST_NQN} > /etc/nvme/hostnqn"))?;
    daemon.run(&["vdisk", "allow", DISK.vdisk, "--host", HOST_NQN])?;
    discover(linux)?;
    connect(linux, DIGESTS)?;
    DISK.await_device(linux)?;
    DISK.verify(linux)?;
    detach(linux)?;
    linux.expect_no_kernel_errors()?;

    require_keys(linux, daemon)?;
    attach(linux, "")?;
    assert_eq!(linux.sh("cat /sys/class/nvme/nvme0/queue_count")?, "3\n");
    DISK.verify(linux)?;
    run_other_fio_configs(linux)?;
    sweep(linux)?;
    DISK.zero_and_discard(linux, daemon)?;
    DISK.sh(linux, "nvme flush $DEVICE")?;
    // The kernel hears of it by an asynchronous event, and needs no rescan.
    DISK.grow(linux, daemon, "")?;
    linux.expect_no_kernel_errors()?;
    fence_and_be_fenced(linux, daemon)?;
    reset_during_io(linux)
}

/// Of the two vDisks, only one is open to this host.
fn discover(linux: &mut Linux) -> Result<()> {
    let log = linux.sh(&format!("nvme discover {TARGET} --output-format=json"))?;
    let log: Value = serde_json::from_str(&log)?;
    let records = log["records"].as_array().context("the log has no records")?;
    let storage = records.iter().filter(|record| record["subtype"] == "nvme subsystem");
    let found: Vec<_> = storage.map(|record| (&record["subnqn"], &record["trsvcid"])).collect();
    assert_eq!(found, [(&NQN.into(), &"4420".into())], "{log:#}");
    Ok(())
}

fn connect(linux: &mut Linux, flags: &str) -> Result<()> {
    // With one processor, only a queue for writes makes the kernel open a second.
    let always = "--reconnect-delay=1 --nr-write-queues=1";
    linux.sh(&format!("nvme connect {TARGET} --nqn={NQN} {always} {flags}")).map(drop)
}

fn key_flags(host: &str, target: &str) -> String {
    format!("--dhchap-secret=$(< {host}.key) --dhchap-ctrl-secret=$(< {target}.key)")
}

pub fn attach(linux: &mut Linux, flags: &str) -> Result<()> {
    connect(linux, &format!("{} {flags}", key_flags("host", "target")))?;
    DISK.await_device(linux)
}

/// Waits for the kernel to free the devices' names, so that the next `attach` gets them again.
pub fn detach(linux: &mut Linux) -> Result<()> {
    detach_image(linux, DISK.vdisk)
}

fn await_no_devices(linux: &mut Linux) -> Result<()> {
    linux.sh("while compgen -G '/sys/class/nvme*/nvme*'; do sleep 0.1; done").map(drop)
}

/// Attaches a snapshot or a clone of the vDisk, which wants the same keys.
pub fn attach_image(linux: &mut Linux, name: &str) -> Result<()> {
    linux.sh(&format!(
        "nvme connect {TARGET} --nqn={NQN_PREFIX}{name} {}",
        key_flags("host", "target")
    ))?;
    DISK.await_device(linux)
}

pub fn detach_image(linux: &mut Linux, name: &str) -> Result<()> {
    linux.sh(&format!("nvme disconnect --nqn={NQN_PREFIX}{name}"))?;
    await_no_devices(linux)
}

pub fn identifiers(linux: &mut Linux) -> Result<String> {
    // The kernel hides an NGUID that is zero, which fails this.
    DISK.sh(linux, "cat $SYSFS/{nguid,uuid,wwid,nsid} /sys/class/nvme/nvme0/serial")
}

/// Gives the daemon keys that nvme-cli made, and checks that each side refuses any other.
fn require_keys(linux: &mut Linux, daemon: &Daemon) -> Result<()> {
    let mut make_key = |name: &str, hmac: u8| {
        linux.sh(&format!("nvme gen-dhchap-key --hmac={hmac} --nqn={HOST_NQN} | tee {name}.key"))
    };
    let (host_key, target_key) = (make_key("host", 1)?, make_key("target", 3)?);
    make_key("wrong", 1)?;
    crate::allow_with_secrets(daemon, DISK, HOST_NQN, [host_key.trim(), target_key.trim()])?;

    for flags in [String::new(), key_flags("wrong", "target"), key_flags("host", "wrong")] {
        assert!(connect(linux, &flags).is_err(), "Linux attached with `{flags}`");
        await_no_devices(linux)?;
        assert!(linux.forgive(&["nvme nvme0: "])? > 0, "the kernel never tried `{flags}`");
    }
    Ok(())
}

/// The guest is another machine, so it asks the target over HTTP.
fn sweep(linux: &mut Linux) -> Result<()> {
    let sweep =
        concat!(env!("CARGO_BIN_EXE_sidestep"), " sweep --json --depths 1,4 --runtime 500ms");
    let script = format!(
        "{sweep} $DEVICE --vdisk {} --target $ADDRESS --writes 50 --yes 2>/dev/null; grep -q 'depth 4' sweep.svg",
        DISK.vdisk
    );
    let steps: Vec<Value> = serde_json::from_str(&DISK.sh(linux, &script)?)?;
    assert_eq!(Vec::from_iter(steps.iter().map(|step| &step["depth"])), [1, 4]);
    for step in steps {
        assert!(
            step["host"]["iops"].as_f64() > Some(0.0) && step["target"]["count"].as_u64() > Some(0),
            "{step}"
        );
    }
    Ok(())
}

fn run_other_fio_configs(linux: &mut Linux) -> Result<()> {
    for entry in fio_configs().read_dir()? {
        let file = entry?.path();
        if file.extension() == Some("fio".as_ref()) && !file.ends_with("verify.fio") {
            DISK.run_fio(linux, &file, "--size=4M --io_size=512k")?;
        }
    }
    Ok(())
}

/// Linux and a host on iSCSI take a Write Exclusive reservation in turn.
fn fence_and_be_fenced(linux: &mut Linux, daemon: &Daemon) -> Result<()> {
    const WRITE: &str = "dd if=/dev/zero of=$DEVICE count=1 oflag=direct";
    let endpoint = iscsi_host::Endpoint::vdisk(daemon.iscsi_address(), DISK.vdisk);
    let mut rival = Lun::connect(&endpoint, &iscsi_host::Options::default())?;

    DISK.sh(linux, "nvme resv-register $DEVICE --nrkey=11 --rrega=0")?;
    DISK.sh(linux, &format!("nvme resv-acquire $DEVICE --crkey=11 --rtype=1 --racqa=0; {WRITE}"))?;
    assert_eq!(rival.reservation()?, Some((11, 1)));
    assert!(matches!(rival.write(0, &[0; 512]), Err(iscsi_host::Error::ReservationConflict)));

    rival.register(22)?;
    rival.preempt(22, 11, 1)?;
    let report = DISK.sh(linux, "nvme resv-report $DEVICE --eds --output-format=json")?;
    let report: Value = serde_json::from_str(&report)?;
    let found = [&report["rtype"], &report["regctl"], &report["regctlext"][0]["rkey"]];
    assert_eq!(found, [1, 1, 22], "{report:#}");
    assert!(DISK.sh(linux, WRITE).is_err(), "a preempted host wrote");
    assert!(linux.forgive(&["reservation conflict", "sc 0x83", "nvme nvme0: "])? > 0);

    DISK.sh(linux, "nvme resv-register $DEVICE --nrkey=33 --rrega=0")?;
    DISK.sh(linux, &format!("nvme resv-release $DEVICE --crkey=33 --rrela=1; {WRITE}"))?;
    assert_eq!(rival.registered_keys()?, [0; 0]);
    Ok(())
}

fn reset_during_io(linux: &mut Linux) -> Result<()> {
    let job = format!("--name=reset --filename=/dev/{}", DISK.device);
    linux.while_writing(&job, &[DISK], |linux| linux.sh("nvme reset /dev/nvme0").map(drop))?;
    linux.forgive_reconnection()
}
