//! No room in the pool, or in the file system under it.

use std::cell::RefCell;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use anyhow::{Result, ensure};
use testkit::host::{self, Status, Volume};
use testkit::privileges::root_or_skip;
use testkit::targets::Daemon;

use crate::rig::*;
use crate::tenant::VDISK;

const BLOCK_BYTES: usize = 4096;
const PIECE_BYTES: u64 = 64 << 10;
const ROOM_BYTES: u64 = 32 * MIB;

/// Writes a thin vDisk from its start, over one connection, and trims it from its start.
struct Filler {
    volume: Volume,
    trimmed_bytes: u64,
    written_bytes: u64,
}

fn piece_at(offset: u64) -> Vec<u8> {
    (offset + 1).to_le_bytes().repeat(PIECE_BYTES as usize / 8)
}

impl Filler {
    fn new(daemon: &Daemon) -> Result<Self> {
        daemon.create_vdisk(VDISK, 4096 * MIB)?;
        Ok(Self { volume: attach(daemon, VDISK), trimmed_bytes: 0, written_bytes: 0 })
    }

    /// Says whether there was room. No other failure is allowed.
    fn write_piece(&mut self) -> Result<bool, host::Error> {
        match self.volume.write(self.written_bytes, &piece_at(self.written_bytes)) {
            Ok(()) => self.written_bytes += PIECE_BYTES,
            Err(error) if error.status() == Some(Status::CAPACITY_EXCEEDED) => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// Writes until there is no room, and checks that the pool says so and can still be read.
    fn fill(&mut self, daemon: &Daemon) -> Result<()> {
        while self.write_piece()? {}
        let status = await_status(daemon, |status| status["health"] == "full");
        assert!(status["problems"][0].as_str().unwrap().contains("out of space"));
        let states = column(&status["disks"], "state");
        assert!(!states.as_array().unwrap().contains(&"failed".into()), "{status}");
        self.check()
    }

    /// Waits until writes succeed again, and writes a good part of the room that was made.
    fn resume(&mut self, daemon: &Daemon) -> Result<()> {
        let goal_bytes = self.written_bytes + ROOM_BYTES / 2;
        let filler = RefCell::new(self);
        while filler.borrow().written_bytes < goal_bytes {
            eventually(|| {
                filler.borrow_mut().write_piece().unwrap().then_some(()).ok_or("no room")
            });
        }
        await_status(daemon, |status| status["health"] != "full");
        Ok(())
    }

    fn trim(&mut self, bytes: u64) -> Result<()> {
        self.volume.deallocate(self.trimmed_bytes, bytes)?;
        self.trimmed_bytes += bytes;
        Ok(())
    }

    fn check(&mut self) -> Result<()> {
        for offset in (0..self.written_bytes).step_by(PIECE_BYTES as usize) {
            let is_kept = offset >= self.trimmed_bytes;
            let expected = if is_kept { piece_at(offset) } else { vec![0; PIECE_BYTES as usize] };
            ensure!(self.volume.read(offset, expected.len())? == expected, "wrong at {offset}");
        }
        // Like any failed write, a refused one may have changed some of its blocks.
        let refused = self.volume.read(self.written_bytes, PIECE_BYTES as usize)?;
        let new = &piece_at(self.written_bytes)[..BLOCK_BYTES];
        let is_whole = |block: &[u8]| block == new || block == [0; BLOCK_BYTES];
        ensure!(refused.chunks(BLOCK_BYTES).all(is_whole), "a refused write tore a block");
        Ok(())
    }

    fn check_after_a_kill(&mut self, daemon: &mut Daemon) -> Result<()> {
        daemon.kill()?;
        daemon.restart()?;
        self.volume = attach(daemon, VDISK);
        self.check()
    }
}

#[test]
fn a_full_pool_is_healed_by_a_trim_and_by_a_new_disk() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.config(&["a,size=128M", "b,size=128M", "c,size=128M"]).start()?;
    let mut filler = Filler::new(&daemon)?;
    filler.fill(&daemon)?;
    assert!(filler.written_bytes > 128 * MIB, "full at {} bytes", filler.written_bytes);
    filler.trim(ROOM_BYTES)?;
    filler.resume(&daemon)?;

    filler.fill(&daemon)?;
    filler.check_after_a_kill(&mut daemon)?;
    filler.fill(&daemon)?;
    daemon.run(&["disk", "add", &rig.shown("d,size=128M")])?;
    filler.resume(&daemon)?;
    filler.check()
}

#[test]
fn trimmed_space_leaves_the_files() -> Result<()> {
    // Each disk keeps slot 0 and 12 free slots, and the vDisk a few groups.
    const KEPT_BYTES: u64 = 96 * MIB;
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    let allocated = || ["a", "b"].map(|disk| fs::metadata(rig.path(disk)).unwrap().blocks() * 512);
    let mut filler = Filler::new(&daemon)?;
    filler.fill(&daemon)?;
    assert!(allocated().iter().all(|&bytes| bytes > 2 * KEPT_BYTES), "{:?}", allocated());
    filler.trim(filler.written_bytes - MIB)?;
    eventually(|| {
        allocated().iter().all(|&bytes| bytes < KEPT_BYTES).then_some(()).ok_or(allocated())
    });
    filler.check()
}

/// A file system in the rig's folder `small`.
pub struct Mount(String);

impl Mount {
    pub fn new(rig: &Rig, kind: &str, size: &str) -> Result<Self> {
        let (folder, image) = (rig.shown("small"), rig.shown("image"));
        fs::create_dir(&folder)?;
        if kind == "tmpfs" {
            run_tool(&["mount", "-t", kind, "-o", &format!("size={size}"), kind, &folder])?;
        } else {
            run_tool(&[&format!("mkfs.{kind}"), "-q", "-b", "4096", "-m", "0", &image, size])?;
            run_tool(&["mount", "-o", "loop", &image, &folder])?;
        }
        Ok(Self(folder))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = run_tool(&["umount", "--lazy", &self.0]);
    }
}

fn run_tool(words: &[&str]) -> Result<()> {
    let output =
        Command::new(words[0]).args(&words[1..]).env("PATH", "/usr/sbin:/usr/bin").output()?;
    ensure!(output.status.success(), "{words:?}: {output:?}");
    Ok(())
}

fn a_full_file_system_heals(kind: &str) -> Result<()> {
    if !root_or_skip(&format!("a_full_{kind}_is_healed_by_a_trim_by_freeing_it_and_by_new_disks")) {
        return Ok(());
    }
    let rig = Rig::new();
    let _mount = Mount::new(&rig, kind, "320M")?;
    let ballast = rig.path("small/ballast");
    let flags = rustix::fs::FallocateFlags::empty();
    rustix::fs::fallocate(File::create(&ballast)?, flags, 0, 3 * ROOM_BYTES)?;
    let mut daemon = rig.config(&["small/a,size=1G", "small/b,size=1G"]).start()?;
    let mut filler = Filler::new(&daemon)?;
    filler.fill(&daemon)?;
    assert!(daemon.run(&["status"])?.contains("the file system under"));
    filler.trim(ROOM_BYTES)?;
    filler.resume(&daemon)?;

    filler.fill(&daemon)?;
    filler.check_after_a_kill(&mut daemon)?;
    fs::remove_file(ballast)?;
    filler.resume(&daemon)?;

    filler.fill(&daemon)?;
    for spec in ["c,size=256M", "d,size=256M"] {
        daemon.run(&["disk", "add", &rig.shown(spec)])?;
    }
    filler.resume(&daemon)?;
    filler.check()
}

#[test]
fn a_full_ext4_is_healed_by_a_trim_by_freeing_it_and_by_new_disks() -> Result<()> {
    a_full_file_system_heals("ext4")
}

#[test]
fn a_full_tmpfs_is_healed_by_a_trim_by_freeing_it_and_by_new_disks() -> Result<()> {
    a_full_file_system_heals("tmpfs")
}
