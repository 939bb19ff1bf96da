//! Clones of clones, and flattening: under the storms, and single promises on a quiet pool.

use std::panic::catch_unwind;

use block::BLOCK_BYTES;
use placement_core::DiskId;

use super::hosts::{Action, Hosts, REGION_BLOCKS};
use super::scenarios::{four_disks, load};
use super::storm::run_with_chains;
use crate::sabotage::{Bug, PLANTED};
use crate::simulation::run_seeds;
use crate::time::SECOND;
use crate::{DiskState, FlattenError};

const SEEDS_IN_CI: std::ops::Range<u64> = 0..300;

#[test]
fn every_seed_of_chains_is_safe_and_heals() {
    run_seeds(SEEDS_IN_CI, run_with_chains);
}

#[test]
fn catches_each_bug_of_flattening_and_of_shortcuts() {
    for bug in [
        Bug::FlattenOverAWrite,
        Bug::FlattenTheBottomAlone,
        Bug::DetachBeforeTheCopyIsStored,
        Bug::LookThroughATrim,
    ] {
        PLANTED.set(Some(bug));
        let seed =
            SEEDS_IN_CI.into_iter().find(|&it| catch_unwind(|| run_with_chains(it)).is_err());
        PLANTED.set(None);
        println!(
            "{bug:?} was caught by seed {}",
            seed.unwrap_or_else(|| panic!("{bug:?} was missed"))
        );
    }
}

fn clone_of(hosts: &mut Hosts, source: u64) -> u64 {
    let snapshot = hosts.snapshot_now(source);
    hosts.clone_snapshot(snapshot, 2)
}

fn blocks(range: std::ops::Range<u64>) -> std::ops::Range<u64> {
    8 * range.start..8 * range.end
}

fn used_blocks(hosts: &mut Hosts) -> u64 {
    hosts.idle(3 * SECOND);
    hosts.machine.reports().map(|report| report.used_bytes).sum::<u64>() / BLOCK_BYTES as u64
}

#[test]
fn a_read_of_a_clone_50_deep_asks_one_ancestor() {
    let mut hosts = four_disks(5);
    (0..4).for_each(|_| _ = hosts.machine.add_disk(256, 1000, DiskState::Active));
    let mut last = hosts.vdisks()[0];
    for depth in 0..50 {
        last = clone_of(&mut hosts, last);
        for block in (0..5).map(|it| 150 * it + 3 * depth) {
            hosts.submit(last, Action::Write, blocks(block..block + 1));
        }
        hosts.submit(last, Action::Zero, blocks(3 * depth + 1..3 * depth + 2));
        hosts.wait_for_answers();
    }
    hosts.idle(3 * SECOND);
    hosts.sweep_view(last.into(), Action::Read);
    hosts.idle(SECOND);
    let before = hosts.machine.parent_reads;
    for block in 0..750 {
        hosts.submit(last, Action::Read, blocks(block..block + 1));
        hosts.wait_for_answers();
    }
    // It has five blocks of its own, and the holes need no question.
    assert_eq!(hosts.machine.parent_reads - before, 750 - 5 - 50);
}

#[test]
fn flattening_frees_a_deleted_source_and_keeps_holes_and_snapshots() {
    let mut hosts = four_disks(10);
    let source = hosts.vdisks()[0];
    hosts.submit(source, Action::Zero, blocks(REGION_BLOCKS..2 * REGION_BLOCKS));
    hosts.wait_for_answers();
    let whole = used_blocks(&mut hosts);
    let clone = clone_of(&mut hosts, source);
    hosts.delete_vdisk(source);
    for overwritten in [0..10, 5..8] {
        hosts.submit(clone, Action::Write, blocks(overwritten));
        hosts.wait_for_answers();
        hosts.snapshot_now(clone);
    }
    assert_eq!(used_blocks(&mut hosts), whole + 13);
    assert_eq!(hosts.flatten(clone), Ok(()));
    assert_eq!(hosts.all_vdisks(), [clone]);
    hosts.crash(true);
    hosts.wait_until_ready();
    assert_eq!(used_blocks(&mut hosts), whole + 3);
    hosts.sweep(Action::Read);
    hosts.check_usage();
}

#[test]
fn a_huge_clone_of_little_data_is_flattened_in_few_steps() {
    let mut hosts = four_disks(1);
    let source = hosts.create_vdisk(4, 1 << 30, 2);
    hosts.wait_until_ready();
    hosts.sweep_view(source.into(), Action::Write);
    let clone = clone_of(&mut hosts, source);
    hosts.machine.grow_vdisk(clone, 64 << 40);
    assert_eq!(hosts.flatten(clone), Ok(()));
    assert!(hosts.machine.parent_reads < 50, "{} questions", hosts.machine.parent_reads);
    hosts.sweep(Action::Read);
    hosts.check_usage();
}

#[test]
fn flattening_stops_short_of_a_full_pool_and_goes_on_once_there_is_room() {
    let mut hosts = four_disks(60);
    let source = hosts.vdisks()[0];
    let clone = clone_of(&mut hosts, source);
    assert_eq!(hosts.flatten(clone), Err(FlattenError::NoSpace));
    load(&mut hosts, &[Action::Write, Action::Read], SECOND / 50);
    hosts.sweep(Action::Read);
    (0..2).for_each(|_| _ = hosts.machine.add_disk(96, 1000, DiskState::Active));
    assert_eq!(hosts.flatten(clone), Ok(()));
    hosts.delete_vdisk(source);
    hosts.sweep(Action::Read);
}

#[test]
fn flattening_makes_no_copy_with_fewer_replicas() {
    let mut hosts = four_disks(5);
    let source = hosts.vdisks()[0];
    let clone = clone_of(&mut hosts, source);
    (1..4).for_each(|disk| hosts.machine.set_state(DiskId(disk), DiskState::Failed));
    assert_eq!(hosts.flatten(clone), Err(FlattenError::TooFewDisks));
}
