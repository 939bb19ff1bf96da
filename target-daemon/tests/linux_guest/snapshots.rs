//! Snapshots of file systems that are mounted and busy, and clones of them.

use anyhow::Result;
use testkit::targets::Daemon;

use crate::disk::Disk;
use crate::linux::Linux;
use crate::{DISKS, iscsi, nvme};

/// New files keep the journal busy, and `sync` has it committed but not yet replayed.
const CHURN: &str = "mkdir -p $FILES/churn
    for n in {1..20}; do head -c 9000 /dev/urandom > $FILES/churn/$n; done; sync $FILES/churn/20
    (for n in {1..20}; do mv $FILES/churn/$n $FILES/churn/moved$n; sync $FILES/churn; done) &>/dev/null &";

/// Call it while fio writes to the mounted file systems.
pub fn take(linux: &mut Linux, daemon: &Daemon) -> Result<()> {
    for disk in DISKS {
        disk.sh(linux, CHURN)?;
        daemon.run(&["vdisk", "snapshot", disk.vdisk, "busy"])?;
    }
    DISKS
        .iter()
        .try_for_each(|it| it.sh(linux, "eventually test -e $FILES/churn/moved20").map(drop))
}

/// Nothing may be attached, so that each image gets the device name of its vDisk.
pub fn check(linux: &mut Linux, daemon: &Daemon) -> Result<()> {
    type Attach = fn(&mut Linux, &str) -> Result<()>;
    let hosts: [(Disk, Attach, Attach); 2] = [
        (nvme::DISK, nvme::attach_image, nvme::detach_image),
        (iscsi::DISK, iscsi::attach_image, iscsi::detach_image),
    ];
    for (disk, attach, detach) in hosts {
        let [source, snapshot, clone] = ['@', ':', '-'].map(|it| format!("{}{it}busy", disk.vdisk));
        daemon.run(&["vdisk", "clone", &source, &clone])?;

        attach(linux, &clone)?;
        let script = "test $(blockdev --getro $DEVICE) = 0
            dumpe2fs -h $DEVICE | grep needs_recovery
            e2fsck -p -E journal_only $DEVICE
            e2fsck -fn $DEVICE
            mount $DEVICE $FILES; md5sum --check $FILES.sums
            test $(ls $FILES/churn | wc -l) = 20; umount $FILES";
        disk.sh(linux, script)?;
        detach(linux, &clone)?;

        // The clone's replay has not touched it.
        attach(linux, &snapshot)?;
        disk.sh(
            linux,
            "test $(blockdev --getro $DEVICE) = 1; dumpe2fs -h $DEVICE | grep needs_recovery",
        )?;
        detach(linux, &snapshot)?;
    }
    Ok(())
}
