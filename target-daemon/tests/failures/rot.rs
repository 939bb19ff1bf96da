//! Bits that flip silently.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use testkit::host::Status;
use testkit::targets::Daemon;

use crate::rig::*;
use crate::tenant::{Tenant, VDISK};

const FLIPS: usize = 500;
const BLOCK_BYTES: u64 = 4096;
const SLOT_BYTES: u64 = 4 * MIB;

/// The things on a disk, as docs/internals/format.md and docs/internals/catalog.md have them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Superblock,
    Catalog,
    Header,
    Data,
    MapPage,
    GroupTable,
}

/// For each part, where its instances begin and how many of their bytes mean something.
type Parts = BTreeMap<Part, Vec<(u64, u64)>>;

/// Leaves out the spare superblock: with neither, a disk cannot be told from a stranger's.
fn find_parts(rig: &Rig, disk: &str) -> Result<Parts> {
    let image = fs::read(rig.path(disk))?;
    let byte = |at: u64| image[at as usize];
    let word = |at: u64| u64::from(u16::from_le_bytes([byte(at), byte(at + 1)]));
    let areas = [MIB, 2432 << 10].map(|area| (area, 512 + word(area + 20)));
    let mut parts =
        Parts::from([(Part::Superblock, vec![(0, 512)]), (Part::Catalog, areas.into())]);
    let blocks = (SLOT_BYTES..DISK_BYTES).step_by(BLOCK_BYTES as usize);
    for header in blocks.filter(|&at| image[at as usize..].starts_with(b"SDSTPREC")) {
        parts.entry(Part::Header).or_default().push((header, word(header + 18)));
        let (part, bytes) = match (byte(header + 64), byte(header + 65)) {
            (3, _) => (Part::GroupTable, 48),
            (1, 1..) => (Part::MapPage, BLOCK_BYTES),
            _ => (Part::Data, BLOCK_BYTES),
        };
        let contents = (1..=word(header + 22)).map(|index| (header + index * BLOCK_BYTES, bytes));
        parts.entry(part).or_default().extend(contents);
    }
    Ok(parts)
}

fn flip(rig: &Rig, disk: &str, bits: impl IntoIterator<Item = u64>) -> Result<()> {
    let file = File::options().read(true).write(true).open(rig.path(disk))?;
    for bit in bits {
        let mut byte = [0];
        file.read_exact_at(&mut byte, bit / 8)?;
        file.write_all_at(&[byte[0] ^ 1 << (bit % 8)], bit / 8)?;
    }
    Ok(file.sync_data()?)
}

/// Flips bits of every part alike, on a disk that has them all, and returns its name.
fn rot_one_disk(rig: &Rig) -> Result<&'static str> {
    let mut random = StdRng::seed_from_u64(0);
    for disk in FOUR {
        let parts = find_parts(rig, disk)?;
        if [Part::Data, Part::MapPage, Part::GroupTable].iter().all(|it| parts.contains_key(it)) {
            let (mut bits, mut turns) = (BTreeSet::new(), parts.values().cycle());
            while bits.len() < FLIPS {
                let (start, bytes) = turns.next().and_then(|it| it.choose(&mut random)).unwrap();
                bits.insert(8 * start + random.random_range(0..8 * bytes));
            }
            return flip(rig, disk, bits).map(|()| disk);
        }
    }
    None.context("no disk has both data and map pages")
}

/// For each other disk in turn, whether a copy of the stopped pool has everything without it.
fn survivals(
    rig: &Rig,
    daemon: &mut Daemon,
    tenant: &mut Tenant,
    rotten: &str,
) -> Result<Vec<bool>> {
    let survives = |dead| {
        let (copy, left) =
            (Rig::new(), FOUR.into_iter().filter(|&it| it != dead).collect::<Vec<_>>());
        let mut cp = Command::new("cp");
        cp.arg("--sparse=always").args(left.iter().map(|disk| rig.path(disk))).arg(copy.0.path());
        ensure!(cp.status()?.success(), "cannot copy the disks");
        if daemon.restart_with(copy.config(&left)).is_err() {
            return Ok(false);
        }
        let outcome = tenant.check();
        daemon.kill()?;
        match outcome {
            Err(testkit::load::Error::WrongData(violation)) => Err(violation.into()),
            outcome => Ok(outcome.is_ok()),
        }
    };
    FOUR.into_iter().filter(|&disk| disk != rotten).map(survives).collect()
}

/// A stopped pool with a checkpoint, and after it a log to replay.
fn killed_pool(rig: &Rig) -> Result<(Daemon, Tenant)> {
    let mut daemon = rig.pool(&FOUR);
    let mut tenant = Tenant::settled(&daemon, 32 * MIB)?;
    daemon.terminate()?;
    daemon.restart()?;
    tenant.work(1000)?;
    daemon.kill()?;
    Ok((daemon, tenant))
}

/// Returns how many blocks were mended. It is an error if any could not be.
fn scrub(daemon: &Daemon) -> Result<u64> {
    daemon.json(&["scrub", "--wait"])?["last"]["mended_blocks"].as_u64().context("no count")
}

#[test]
fn after_500_flips_on_a_stopped_disk_reads_are_right_and_a_scrub_lets_another_die() -> Result<()> {
    let rig = Rig::new();
    let (mut daemon, mut tenant) = killed_pool(&rig)?;
    let rotten = rot_one_disk(&rig)?;
    let unmended = survivals(&rig, &mut daemon, &mut tenant, rotten)?;
    assert!(unmended.contains(&false), "the rot was harmless");

    daemon.restart_with(rig.config(&FOUR))?;
    tenant.check()?;
    // With no readable catalog the disk counts as behind, so a resync may mend it first.
    scrub(&daemon)?;
    let mended = column(&daemon.json(&["disk", "list"])?, "mended_blocks");
    assert_ne!(mended, json!([0, 0, 0, 0]));
    assert_eq!(scrub(&daemon)?, 0);
    daemon.kill()?;
    assert_eq!(survivals(&rig, &mut daemon, &mut tenant, rotten)?, [true; 3]);
    Ok(())
}

#[test]
fn after_500_flips_on_a_serving_disk_a_scrub_under_load_lets_another_die() -> Result<()> {
    let rig = Rig::new();
    let (mut daemon, mut tenant) = killed_pool(&rig)?;
    daemon.restart()?;
    let rotten = rot_one_disk(&rig)?;
    flip(&rig, rotten, [8 * (MIB / 2 + 30)]).context("the spare superblock")?;
    tenant.check()?;
    assert!(tenant.work_while(|| scrub(&daemon))? > 0);
    daemon.kill()?;
    assert_eq!(survivals(&rig, &mut daemon, &mut tenant, rotten)?, [true; 3]);
    Ok(())
}

#[test]
fn a_block_that_is_bad_on_both_replicas_fails_alone_and_is_named() -> Result<()> {
    const BAD: u64 = 5 * MIB + BLOCK_BYTES;
    const BLOCK: usize = BLOCK_BYTES as usize;
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    let data = attach(&daemon, VDISK).read(0, DATA_BYTES)?;
    let (before, rest) = data.split_at(BAD as usize);
    let (block, after) = rest.split_at(BLOCK);
    daemon.terminate()?;
    for disk in ["a", "b"] {
        let image = fs::read(rig.path(disk))?;
        let copies = image.chunks(BLOCK).zip(0..).filter(|(found, _)| *found == block);
        flip(&rig, disk, copies.map(|(_, index)| 8 * BLOCK_BYTES * index))?;
    }
    daemon.restart()?;

    assert_fails(daemon.run(&["scrub", "--wait"]), "no good replica");
    let status = daemon.json(&["status"])?;
    assert_eq!(status["health"], "damaged");
    let named = json!([{"offset_bytes": BAD, "length_bytes": BLOCK_BYTES}]);
    assert_eq!(status["vdisks"][0]["unreadable"], named);
    assert!(daemon.run(&["status"])?.contains(&format!("at byte {BAD}")));

    let mut volume = attach(&daemon, VDISK);
    assert_eq!(volume.read(BAD, 512).unwrap_err().status(), Some(Status::UNRECOVERED_READ_ERROR));
    assert!(volume.read(0, before.len())? == before);
    assert!(volume.read(BAD + BLOCK_BYTES, after.len())? == after);

    volume.write(BAD, block)?;
    await_status(&daemon, |status| status["health"] == "healthy");
    daemon.run(&["scrub", "--wait"])?;
    assert_data_intact(&daemon);
    Ok(())
}
