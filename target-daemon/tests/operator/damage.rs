//! Damage to every replica, and what a salvage must make of it.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde_json::json;
use testkit::targets::Daemon;

use crate::rig::{DATA_BYTES, attach, data};

pub const BLOCK: usize = 4096;
/// Where the writes that only the log has begin.
const RECENT: usize = DATA_BYTES;
const RECENT_WRITES: usize = 12;
/// Late enough that its record announces no group.
const LOST_WRITE: usize = 10;
pub const ROTTEN: usize = 5 * BLOCK;

/// Zeroes each copy of a block on these disks, or the block that is `before` it.
fn erase(disks: &[impl AsRef<Path>], block: &[u8], before: usize) {
    let erase_on = |disk| {
        let (image, file) =
            (fs::read(disk).unwrap(), fs::File::options().write(true).open(disk).unwrap());
        let found = image.chunks(BLOCK).enumerate().filter(|(_, it)| *it == block);
        let erased =
            found.map(|(at, _)| file.write_all_at(&[0; BLOCK], ((at - before) * BLOCK) as u64));
        let erased = erased.map(Result::unwrap).count();
        file.sync_all().unwrap();
        erased
    };
    assert!(disks.iter().map(erase_on).sum::<usize>() > 0, "no disk has the block");
}

pub fn write_recent(daemon: &Daemon) {
    let mut host = attach(daemon, "v");
    let write = |index| host.write((RECENT + index * BLOCK) as u64, &recent(index)).unwrap();
    (0..RECENT_WRITES).for_each(write);
}

fn recent(index: usize) -> [u8; BLOCK] {
    [0xa0 + index as u8; BLOCK]
}

/// Keeps the vDisk from opening, by the loss of a record that a later one vouches for.
pub fn lose_a_recent_header(disks: &[impl AsRef<Path>]) {
    erase(disks, &recent(LOST_WRITE), 1);
}

pub fn rot(disks: &[impl AsRef<Path>]) {
    erase(disks, &data()[ROTTEN..][..BLOCK], 0);
}

/// Checks the salvage of a vDisk that has been through [`rot`] and [`lose_a_recent_header`].
pub fn assert_salvages(daemon: &Daemon, file: &str) {
    let report = daemon.json(&["vdisk", "export", "v", file, "--salvage", "--yes"]).unwrap();
    let lost = json!([{"offset_bytes": ROTTEN, "length_bytes": BLOCK}]);
    assert_eq!([&report["unreadable"], &report["may_lack_writes"]], [&lost, &json!(true)]);
    let mut expected = data();
    expected.extend((0..RECENT_WRITES).flat_map(recent));
    expected[RECENT + LOST_WRITE * BLOCK..][..BLOCK].fill(0);
    expected[ROTTEN..][..BLOCK].fill(0);
    expected.resize(64 << 20, 0);
    assert!(fs::read(file).unwrap() == expected);
}
