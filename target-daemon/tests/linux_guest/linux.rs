//! The guest as a whole: its shell, a writer in the background, and its kernel's log.

use anyhow::Result;
use testkit::guest::{Guest, PrivateNetwork};

use crate::disk::Disk;

/// What the kernel logs of the unit attention that starts each iSCSI session.
const NEW_SESSION: &str = "Power-on or device reset occurred";

pub struct Linux(pub Guest);

impl Linux {
    /// Runs a script. It has the target's `$ADDRESS`, and `eventually`, which repeats a command until
    /// it succeeds.
    pub fn sh(&mut self, script: &str) -> Result<String> {
        self.0.check(&format!(
            r#"ADDRESS={}
            eventually() {{ until "$@" &>/dev/null; do ((SECONDS < 120)); sleep 0.1; done; }}
            {script}"#,
            PrivateNetwork::REMOTE_ADDRESS
        ))
    }

    /// Runs `disturb` while fio's `jobs` write to `disks`, and verify every 32 writes.
    /// fio ignores SIGPIPE, which Linux's NVMe/TCP host may raise in it when a connection is cut.
    pub fn while_writing(
        &mut self,
        jobs: &str,
        disks: &[Disk],
        disturb: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.sh(&format!(
            "rm -f writer.*
            (set +e; trap '' PIPE
            fio --thread --trigger-file=writer.stop --ioengine=libaio --direct=1 --iodepth=8 \
                --rw=randwrite --size=32M --time_based --runtime=1h --rate_iops=,400 --verify=crc32c \
                --verify_backlog=32 --verify_fatal=1 --verify_state_save=0 {jobs}
            echo $? > writer.status) &> writer.log &"
        ))?;
        self.await_writes(disks)?;
        disturb(self)?;
        self.await_writes(disks)?;
        let end = "touch writer.stop; eventually test -s writer.status; cat writer.log";
        let log = self.sh(&format!("{end}; exit $(< writer.status)"))?;
        let reads = log.split("issued rwts: total=").skip(1);
        assert_eq!(reads.filter(|count| !count.starts_with('0')).count(), disks.len(), "{log}");
        Ok(())
    }

    fn await_writes(&mut self, disks: &[Disk]) -> Result<()> {
        let script = "writes() { read -ra fields < $SYSFS/stat; echo ${fields[4]}; }
            goal=$(($(writes) + 150))
            is_over() { (($(writes) > goal)) || test -e writer.status; }
            eventually is_over
            if test -e writer.status; then tail -n +1 writer.*; false; fi";
        disks.iter().try_for_each(|disk| disk.sh(self, script).map(drop))
    }

    pub fn expect_no_kernel_errors(&mut self) -> Result<()> {
        self.forgive(&[NEW_SESSION]).map(drop)
    }

    /// A transport may complain of a connection that was cut, but no I/O may fail.
    pub fn forgive_reconnection(&mut self) -> Result<()> {
        self.forgive(&["nvme nvme0: ", "requeuing I/O", "detected conn error", NEW_SESSION])
            .map(drop)
    }

    /// Checks that each warning or error about storage since the last call has one of `phrases`,
    /// and returns how many there were.
    pub fn forgive(&mut self, phrases: &[&str]) -> Result<usize> {
        const STORAGE: [&str; 7] = ["nvme", "scsi", "sd ", "sda", "connection", "EXT4", "I/O"];
        let log = self.sh("dmesg --read-clear --notime --level=emerg,alert,crit,err,warn")?;
        let has_any = |line: &str, words: &[&str]| words.iter().any(|word| line.contains(word));
        let (forgiven, others): (Vec<_>, Vec<_>) = log
            .lines()
            .filter(|line| has_any(line, &STORAGE))
            .partition(|line| has_any(line, phrases));
        assert_eq!(others, [""; 0]);
        Ok(forgiven.len())
    }
}
