//! What Linux does with a block device, whichever protocol is under it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;
use testkit::host::{Options, Volume};
use testkit::targets::Daemon;

use crate::linux::Linux;

pub const FIRST_BYTES: u64 = 64 << 20;
const GROWN_BYTES: u64 = 128 << 20;

#[derive(Clone, Copy)]
pub struct Disk {
    pub vdisk: &'static str,
    /// The kernel's name for it.
    pub device: &'static str,
}

pub fn fio_configs() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("fio-configs")
}

impl Disk {
    /// Runs a script that has the `$DEVICE`, its folder in `$SYSFS`, and its mount point in `$FILES`.
    pub fn sh(self, linux: &mut Linux, script: &str) -> Result<String> {
        let Self { vdisk, device } = self;
        linux.sh(&format!(
            "export DEVICE=/dev/{device} SYSFS=/sys/block/{device} FILES=/mnt/{vdisk}\n{script}"
        ))
    }

    pub fn await_device(self, linux: &mut Linux) -> Result<()> {
        let script = "eventually blockdev --getsz $DEVICE; blockdev --getss --getpbsz $DEVICE";
        assert_eq!(self.sh(linux, script)?, "512\n4096\n");
        Ok(())
    }

    pub fn verify(self, linux: &mut Linux) -> Result<()> {
        self.run_fio(linux, &fio_configs().join("verify.fio"), "--size=4M")
    }

    pub fn run_fio(self, linux: &mut Linux, file: &Path, limits: &str) -> Result<()> {
        let fio = format!("fio --thread --output-format=json {limits} '{}'", file.display());
        let report = self.sh(linux, &fio)?;
        let report: Value = serde_json::from_str(&report).with_context(|| report.clone())?;
        for job in report["jobs"].as_array().context("fio ran no jobs")? {
            let name = job["jobname"].as_str().context("a job has no name")?;
            let moved = |direction: &str| job[direction]["io_bytes"].as_u64() > Some(0);
            let worked = moved("read") || (moved("write") && !name.starts_with("verify"));
            assert!(job["error"] == 0 && worked, "{job:#}");
        }
        Ok(())
    }

    /// The ranges start and end inside 4 KiB blocks, whose other sectors must survive.
    pub fn zero_and_discard(self, linux: &mut Linux, daemon: &Daemon) -> Result<()> {
        let script = "head -c 4M /dev/urandom > expected
            dd if=expected of=$DEVICE bs=1M oflag=direct
            expect_zeros() { dd if=/dev/zero of=expected bs=$2 count=1 seek=$1 oflag=seek_bytes conv=notrunc; }
            blkdiscard --force --zeroout --offset 1536 --length 1049600 $DEVICE
            expect_zeros 1536 1049600
            # The kernel sets this to zero, and writes zeros itself, if the target refuses.
            test $(< $SYSFS/queue/write_zeroes_max_bytes) -gt 0
            blkdiscard --force --offset 2098688 --length 1049600 $DEVICE
            expect_zeros 2098688 1049600
            dd if=$DEVICE bs=1M count=4 iflag=direct | cmp - expected";
        self.sh(linux, script)?;

        // Another host sees the same bytes.
        let mut other = Volume::connect(&daemon.endpoint(self.vdisk), &Options::default())?;
        let head = other.read(0, 2048)?;
        assert!(head[1024..1536] != [0; 512] && head[1536..] == [0; 512]);
        Ok(())
    }

    /// Grows the vDisk, runs `rescan`, and uses the new end.
    pub fn grow(self, linux: &mut Linux, daemon: &Daemon, rescan: &str) -> Result<()> {
        assert_eq!(self.sh(linux, "blockdev --getsize64 $DEVICE")?, format!("{FIRST_BYTES}\n"));
        daemon.run(&["vdisk", "resize", self.vdisk, "--size", &GROWN_BYTES.to_string()])?;
        let (sectors, last) = (GROWN_BYTES / 512, GROWN_BYTES / 512 - 1);
        let script = format!(
            "{rescan}
            eventually grep -x {sectors} $SYSFS/size
            head -c 512 /dev/urandom > expected
            dd if=expected of=$DEVICE seek={last} oflag=direct
            dd if=$DEVICE skip={last} iflag=direct | cmp - expected"
        );
        self.sh(linux, &script).map(drop)
    }

    pub fn make_files(self, linux: &mut Linux) -> Result<()> {
        let script = "mkfs.ext4 -q -F -b 4096 $DEVICE
            mount --mkdir $DEVICE $FILES
            for bytes in 1 511 4096 70000 1048577 5000000; do head -c $bytes /dev/urandom > $FILES/$bytes; done
            cp -r /usr/share/common-licenses $FILES/
            find $FILES -type f ! -name 1048577 -exec md5sum {} + > $FILES.sums
            sync
            rm $FILES/1048577
            sync
            fstrim $FILES";
        self.sh(linux, script).map(drop)
    }

    /// Reads the files from the target rather than the cache, and unmounts.
    pub fn check_files(self, linux: &mut Linux) -> Result<()> {
        let script =
            "umount $FILES; mount $DEVICE $FILES; md5sum --check $FILES.sums; umount $FILES";
        self.sh(linux, script).map(drop)
    }
}
