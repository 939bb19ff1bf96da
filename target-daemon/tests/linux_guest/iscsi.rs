//! Linux's iSCSI host and open-iscsi.

use anyhow::Result;
use testkit::guest::PrivateNetwork;
use testkit::targets::Daemon;

use crate::disk::Disk;
use crate::linux::Linux;

pub const DISK: Disk = Disk { vdisk: "iscsi", device: "sda" };
const HOST_IQN: &str = "iqn.2026-12.dev.sidestep.test:linux";
const IQN: &str = "iqn.2026-12.dev.sidestep:iscsi";
const IQN_PREFIX: &str = "iqn.2026-12.dev.sidestep:";
const HOST_SECRET: &str = "the-hosts-secret";
const TARGET_SECRET: &str = "a-targets-secret";
/// iscsiadm's exit status for a login that was refused.
const AUTHENTICATION_FAILED: i32 = 24;

/// It leaves the vDisk attached, with mutual CHAP and both digests.
pub fn exercise(linux: &mut Linux, daemon: &Daemon) -> Result<()> {
    crate::allow_with_secrets(daemon, DISK, HOST_IQN, [HOST_SECRET, TARGET_SECRET])?;
    start_and_discover(linux)?;
    linux.sh(&format!(
        "status=0; iscsiadm --mode node --login || status=$?; ((status == {AUTHENTICATION_FAILED}))"
    ))?;
    linux.sh(&format!(
        "iscsiadm --mode node --op update --name node.session.auth.password --value {HOST_SECRET}"
    ))?;
    linux.forgive_reconnection()?;
    attach(linux)?;
    let digests = linux.sh("cat /sys/class/iscsi_connection/*/{header,data}_digest")?;
    assert_eq!(digests, "1\n1\n");

    DISK.verify(linux)?;
    DISK.zero_and_discard(linux, daemon)?;
    linux.expect_no_kernel_errors()?;
    // The next command brings the unit attention, which the kernel logs and leaves to udev.
    let rescan =
        "dd if=$DEVICE of=/dev/null count=1 iflag=direct; iscsiadm --mode session --rescan";
    DISK.grow(linux, daemon, rescan)?;
    assert_eq!(linux.forgive(&["Capacity data has changed"])?, 1);
    Ok(())
}

/// Of the two vDisks, only one is open to this host. The record made for it has a wrong secret.
fn start_and_discover(linux: &mut Linux) -> Result<()> {
    let settings = [
        "session.auth.authmethod = CHAP",
        "session.auth.username = anyone",
        "session.auth.password = not-the-right-one",
        &format!("session.auth.username_in = {IQN}"),
        &format!("session.auth.password_in = {TARGET_SECRET}"),
        "conn[0].iscsi.HeaderDigest = CRC32C",
        "conn[0].iscsi.DataDigest = CRC32C",
    ];
    let found = linux.sh(&format!(
        "modprobe --all iscsi_tcp sd_mod crc32c_generic
        mkdir -p /run/lock/iscsi
        echo InitiatorName={HOST_IQN} > /etc/iscsi/initiatorname.iscsi
        printf 'node.%s\\n' '{}' > /etc/iscsi/iscsid.conf
        iscsid
        iscsiadm --mode discovery --type sendtargets --portal $ADDRESS",
        settings.join("' '")
    ))?;
    let (portal, rest) = found.split_once(',').unwrap_or_default();
    assert_eq!(portal, format!("{}:3260", PrivateNetwork::REMOTE_ADDRESS), "{found}");
    assert_eq!(rest.split_whitespace().skip(1).collect::<Vec<_>>(), [IQN]);
    Ok(())
}

pub fn attach(linux: &mut Linux) -> Result<()> {
    linux.sh("iscsiadm --mode node --login")?;
    DISK.await_device(linux)
}

pub fn detach(linux: &mut Linux) -> Result<()> {
    DISK.sh(linux, "iscsiadm --mode node --logout; eventually test ! -e $DEVICE").map(drop)
}

/// Attaches a snapshot or a clone of the vDisk, which wants the same secrets.
pub fn attach_image(linux: &mut Linux, name: &str) -> Result<()> {
    linux.sh(&format!(
        "node='iscsiadm --mode node --targetname {IQN_PREFIX}{name}'
        $node --portal $ADDRESS --op new
        $node --op update --name node.session.auth.password --value {HOST_SECRET}
        $node --op update --name node.session.auth.username_in --value {IQN_PREFIX}{name}
        $node --login"
    ))?;
    DISK.await_device(linux)
}

pub fn detach_image(linux: &mut Linux, name: &str) -> Result<()> {
    let node = format!("iscsiadm --mode node --targetname {IQN_PREFIX}{name}");
    DISK.sh(linux, &format!("{node} --logout; {node} --op delete; eventually test ! -e $DEVICE"))
        .map(drop)
}

pub fn identifiers(linux: &mut Linux) -> Result<String> {
    DISK.sh(linux, "grep ^naa.6 $SYSFS/device/wwid; tail --bytes=+5 $SYSFS/device/vpd_pg80")
}
