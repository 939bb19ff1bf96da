//! A guest runs fio on three vDisks, attached in each of the manual's ways, while nodes die and stop.

use std::fs;
use std::io::{self, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use testkit::guest::{Guest, HOST_ADDRESS, PrivateNetwork};
use testkit::privileges::root_or_skip;
use testkit::process::{Process, system_tool};

use crate::rig::{MIB, eventually};
use crate::site::{Site, play};

const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// Each is the name of a vDisk, and of the fio job on it.
const VDISKS: [&str; 3] = ["nvme", "iscsi", "qemu"];
const PROXY: &str = "127.0.0.1:3261";
const SCSI_DISKS: [&str; 3] = ["sda", "sdb", "sdc"];
const FIO: &str = "fio --thread --ioengine=libaio --direct=1 --iodepth=8 --verify=crc32c \
    --verify_fatal=1 --verify_state_save=0";
const JOBS: &str = "--name=nvme --filename=/dev/nvme0n1 --name=iscsi --filename=/dev/dm-0 \
    --name=qemu --filename=/dev/vda";
/// Written before the kill, and read only after it.
const AT_REST: &str = "--rw=write --bs=64k --offset=8M --size=4M";

#[test]
fn a_guest_sees_no_error_when_the_owner_dies_or_any_node_is_drained_and_stopped() -> Result<()> {
    if !root_or_skip("the Linux guest of a cluster") {
        return Ok(());
    }
    let network = PrivateNetwork::enter()?;
    play(Site::of_three(&[])?, |site| {
        for vdisk in VDISKS {
            site.nodes[0].create_vdisk(vdisk, 16 * MIB)?;
        }
        let _proxy = start_proxy(site)?;
        let guest = &mut Guest::boot_with(&network, &qemu_disk(site)?)?;
        attach(guest, site)?;
        (0..2).try_for_each(|protocol| await_optimized(guest, protocol, 0))?;
        sh(guest, &format!("{FIO} {AT_REST} --do_verify=0 {JOBS}"))?;

        let pauses = under_fio(guest, "the owner's death", |guest| {
            site.nodes[0].kill()?;
            let successors = VDISKS.map(|vdisk| site.await_successor(1, vdisk, 0));
            await_writes(guest)?;
            (0..2)
                .zip(successors)
                .try_for_each(|(protocol, successor)| await_optimized(guest, protocol, successor?))
        })?;
        ensure!(pauses.iter().all(|&pause| pause < LONGEST_PAUSE), "pauses of {pauses:.1?}");
        bring_back(guest, site, 0)?;

        under_fio(guest, "drains and stops", |guest| {
            for node in [1, 2, 0] {
                site.run(node, &format!("node drain n{node} --keep-data"))?;
                site.nodes[node].terminate()?;
                await_writes(guest)?;
                bring_back(guest, site, node)?;
                site.run(node, &format!("node drain n{node} --cancel"))?;
            }
            Ok(())
        })?;
        sh(guest, &format!("{FIO} {AT_REST} --verify_only {JOBS}")).map(drop)
    })
}

/// With the manual's own configuration.
fn start_proxy(site: &Site) -> Result<Process> {
    let manual = include_str!("../../../docs/guides/ha-kvm.md");
    let block = manual.split("```").find_map(|block| block.strip_prefix("haproxy"));
    let mut config = block.context("the manual has no proxy")?.to_owned();
    for (number, node) in (1..).zip(&site.nodes) {
        config =
            config.replace(&format!("192.0.2.{number}:3260"), &node.iscsi_address().to_string());
    }
    let path = site.rig.path("haproxy.cfg");
    fs::write(&path, config)?;
    let proxy = Process::spawn(system_tool("haproxy").arg("-f").arg(path))?;
    eventually(|| TcpStream::connect(PROXY).map_err(|_| proxy.log()));
    Ok(proxy)
}

/// QEMU's arguments for its own iSCSI host, as in the manual.
fn qemu_disk(site: &Site) -> Result<Vec<String>> {
    let (host, secret) = ("iqn.2026-12.com.example:host1", site.rig.shown("chap"));
    fs::write(&secret, "open-sesame-1")?;
    site.run(0, &format!("vdisk allow qemu --host {host} --secret-file {secret}"))?;
    let arguments = format!(
        "-object secret,id=chap,file={secret} \
        -blockdev driver=iscsi,transport=tcp,portal={PROXY},target=iqn.2026-12.dev.sidestep:qemu,lun=0,\
        initiator-name={host},user=host1,password-secret=chap,node-name=vm1,discard=unmap,cache.direct=on \
        -device virtio-blk-pci,drive=vm1,physical_block_size=4096"
    );
    Ok(arguments.split(' ').map(String::from).collect())
}

/// Starts a node again, and takes its paths back as multipathd would.
fn bring_back(guest: &mut Guest, site: &mut Site, node: usize) -> Result<()> {
    site.nodes[node].restart()?;
    site.await_health()?;
    let disk = SCSI_DISKS[node];
    let script = format!(
        "eventually grep -x live /sys/class/nvme/nvme{node}/state
        eventually dd if=/dev/{disk} of=/dev/null count=1 iflag=direct
        dmsetup message iscsi 0 reinstate_path /dev/{disk}"
    );
    sh(guest, &script).map(drop)
}

/// Fails if fio sees an error meanwhile. Returns how long each vDisk paused.
fn under_fio(
    guest: &mut Guest,
    event: &str,
    act: impl FnOnce(&mut Guest) -> Result<()>,
) -> Result<Vec<Duration>> {
    start_fio(guest)?;
    await_writes(guest)?;
    act(guest)?;
    let report = stop_fio(guest)?;
    VDISKS.iter().enumerate().map(|(job, name)| judge(&report["jobs"][job], name, event)).collect()
}

fn sh(guest: &mut Guest, script: &str) -> Result<String> {
    guest.check(&format!(
        r#"eventually() {{ until "$@" &>/dev/null; do ((SECONDS < 120)); sleep 0.2; done; }}
        {script}"#
    ))
}

/// The guest has no multipathd, so the table is written here: a group for each node, in order, and
/// a failed path stays failed. The 5 s of recovery are what multipathd would set.
fn attach(guest: &mut Guest, site: &Site) -> Result<()> {
    let paths = site.nodes.iter().zip(SCSI_DISKS).map(|(node, device)| {
        format!("attach {} {} {device}\n", node.address().port(), node.iscsi_address().port())
    });
    let script = format!(
        "modprobe --all nvme_tcp scsi_dh_alua iscsi_tcp sd_mod crc32c_generic dm_multipath \
            dm_service_time virtio_blk
        mkdir -p /run/lock/iscsi
        echo InitiatorName=iqn.2026-12.dev.sidestep.test:linux > /etc/iscsi/initiatorname.iscsi
        echo node.session.timeo.replacement_timeout = 5 > /etc/iscsi/iscsid.conf
        iscsid
        attach() {{
            nvme connect -t tcp -a {HOST_ADDRESS} -s $1 -n nqn.2026-12.dev.sidestep:nvme \
                --hostnqn nqn.2026-12.dev.sidestep.test:linux \
                --reconnect-delay 1 --hostid 11111111-2222-3333-4444-555555555555
            node=\"iscsiadm --mode node -T iqn.2026-12.dev.sidestep:iscsi --portal {HOST_ADDRESS}:$2\"
            $node --op new
            $node --login
            eventually blockdev --getsz /dev/$3
            groups+=\" service-time 0 1 0 /dev/$3\"
        }}
        {}
        dmsetup create iscsi --noudevsync \
            --table \"0 $(blockdev --getsz /dev/sda) multipath 1 queue_if_no_path 1 alua 3 1 $groups\"
        eventually test -e /dev/nvme0n1",
        paths.collect::<String>()
    );
    sh(guest, &script).map(drop)
}

/// SCSI tells of a change only in answer to a command, so the path is given some.
fn await_optimized(guest: &mut Guest, protocol: usize, node: usize) -> Result<()> {
    let disk = SCSI_DISKS[node];
    let script = match VDISKS[protocol] {
        "nvme" => format!("eventually grep -x optimized /sys/block/nvme0c{node}n1/ana_state"),
        _ => format!(
            "is_optimized() {{
                dd if=/dev/{disk} of=/dev/null count=1 iflag=direct &&
                    grep -x active/optimized /sys/block/{disk}/device/access_state
            }}
            eventually is_optimized"
        ),
    };
    sh(guest, &script).map(drop)
}

/// fio ignores SIGPIPE, which Linux's NVMe/TCP host may raise in it when a connection is cut.
fn start_fio(guest: &mut Guest) -> Result<()> {
    let script = format!(
        "rm -f fio.*
        (set +e; trap '' PIPE
        {FIO} --trigger-file=fio.stop --output-format=json --output=fio.json --rw=randwrite \
            --size=8M --time_based --runtime=1h --rate_iops=,100 --verify_backlog=32 {JOBS}
        echo $? > fio.status) &> fio.log &"
    );
    sh(guest, &script).map(drop)
}

/// Waits until each device has finished another 150 writes of 4 KiB.
fn await_writes(guest: &mut Guest) -> Result<()> {
    let script = r#"sectors() { awk '{ sum += $7 } END { print sum }' /sys/block/$1/stat; }
        is_past() { (($(sectors "$1") > $2)) || test -e fio.status; }
        nvme=$(sectors 'nvme0c?n1') iscsi=$(sectors dm-0) qemu=$(sectors vda)
        eventually is_past 'nvme0c?n1' $((nvme + 1200))
        eventually is_past dm-0 $((iscsi + 1200))
        eventually is_past vda $((qemu + 1200))
        if test -e fio.status; then tail -n +1 fio.log fio.status; false; fi"#;
    sh(guest, script).map(drop)
}

fn stop_fio(guest: &mut Guest) -> Result<Value> {
    let script = "touch fio.stop; eventually test -s fio.status
        cat fio.log >&2; sed -n '/^{/,$p' fio.json; exit $(< fio.status)";
    let report = sh(guest, script)?;
    serde_json::from_str(&report).context(report)
}

/// Some request was waiting for all of the pause, so the longest latency is its length.
fn judge(job: &Value, name: &str, event: &str) -> Result<Duration> {
    let has_verified = job["read"]["io_bytes"].as_u64() > Some(0);
    ensure!(job["jobname"] == name && job["error"] == 0 && has_verified, "{job:#}");
    let longest_ns = ["read", "write"].map(|it| job[it]["lat_ns"]["max"].as_u64());
    let pause = Duration::from_nanos(longest_ns.into_iter().flatten().max().context("no latency")?);
    // Straight to the stream, because the test harness hides `eprintln!` for a passing test.
    writeln!(io::stderr(), "{event} paused {name} for {pause:.1?}")?;
    Ok(pause)
}
