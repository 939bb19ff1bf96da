//! What work costs in disk requests and in memory.

use block::{BLOCK_BYTES, BlockError};
use rand::SeedableRng;

use super::Random;
use super::hosts::{Action, Hosts, REGION_BLOCKS};
use super::machine::{Machine, Settings};
use super::model;
use super::scenarios::load;
use crate::interface::Tuning;
use crate::time::{MILLISECOND, SECOND};
use crate::{DiskState, StoreConfig};

/// Two disks of `slots`, with no vDisk yet.
fn mirror(slots: u64, group_blocks: usize) -> Hosts {
    let (config, tuning) = (StoreConfig::default(), Tuning::default());
    let settings = Settings { shards: 1, group_blocks, config, tuning, tiers: 1 };
    let mut hosts = Hosts::new(Machine::new(settings, Random::seed_from_u64(1)));
    for _ in 0..2 {
        hosts.machine.add_disk(slots, MILLISECOND, DiskState::Active);
    }
    hosts
}

#[test]
fn an_aligned_read_of_what_long_writes_left_is_nearly_always_one_request() {
    const BLOCKS: u64 = 256 * REGION_BLOCKS;
    let mut hosts = mirror(32, 1024);
    let vdisk = hosts.create_vdisk(BLOCKS / REGION_BLOCKS, REGION_BLOCKS, 2);
    hosts.wait_until_ready();
    for (action, blocks) in [(Action::Write, 256), (Action::Read, 32)] {
        for first in (0..BLOCKS).step_by(blocks as usize) {
            hosts.submit(vdisk, action, 8 * first..8 * (first + blocks));
        }
        hosts.wait_for_answers();
    }
    let requests: u64 = hosts.machine.report(vdisk).tiers.iter().map(|tier| tier.reads).sum();
    let reads = BLOCKS / 32;
    assert!((reads..reads + reads / 16).contains(&requests), "{requests} for {reads} reads");
}

#[test]
fn many_vdisks_clean_a_few_at_a_time_and_none_is_left_out() {
    let mut hosts = mirror(256, 64);
    let vdisks: Vec<_> = (0..24).map(|_| hosts.create_vdisk(8, REGION_BLOCKS, 2)).collect();
    hosts.wait_until_ready();
    hosts.sweep(Action::Write);
    load(&mut hosts, &[Action::Write], 2 * SECOND);
    let (mut most, end_ns) = (0, hosts.machine.now_ns + 5 * SECOND);
    hosts.wait_for("the cleaners", |hosts| {
        let store = &hosts.machine.stores()[0];
        let cleaning =
            store.volumes().filter(|it| it.space().borrow().victims().is_cleaning()).count();
        most = most.max(cleaning);
        hosts.machine.now_ns >= end_ns
    });
    assert_eq!(most, Tuning::default().cleaners);
    assert!(vdisks.iter().all(|&id| hosts.machine.report(id).written.cleaner_bytes > 0));
    hosts.sweep(Action::Read);
}

const THINNED_REGIONS: u64 = 256;

/// Overwrites all but the first `kept` blocks of every region.
fn thin_out(hosts: &mut Hosts, vdisk: u64, kept: u64) {
    for first in (0..THINNED_REGIONS).map(|region| region * REGION_BLOCKS) {
        hosts.submit(vdisk, Action::Write, 8 * (first + kept)..8 * (first + REGION_BLOCKS));
    }
    hosts.wait_for_answers();
}

/// The bytes that the cleaner reads for each that it moves, while the hosts rest.
fn cleaning_cost(hosts: &mut Hosts, vdisk: u64) -> f64 {
    let totals = |hosts: &Hosts| {
        let read: u64 = hosts.machine.members.values().map(|member| member.disk.read_bytes).sum();
        (read, hosts.machine.report(vdisk).written.cleaner_bytes)
    };
    let (before, groups) = (totals(hosts), hosts.machine.report(vdisk).groups);
    hosts.idle(10 * SECOND);
    let (after, freed) = (totals(hosts), groups - hosts.machine.report(vdisk).groups);
    assert!(freed >= 16, "{freed} groups were freed");
    (after.0 - before.0) as f64 / (after.1 - before.1) as f64
}

fn filled_mirror() -> (Hosts, u64) {
    let mut hosts = mirror(1024, 256);
    let vdisk = hosts.create_vdisk(THINNED_REGIONS, REGION_BLOCKS, 2);
    hosts.wait_until_ready();
    hosts.sweep(Action::Write);
    (hosts, vdisk)
}

#[test]
fn the_cleaner_reads_only_what_is_live_in_nearly_dead_groups() {
    let (mut hosts, vdisk) = filled_mirror();
    thin_out(&mut hosts, vdisk, 2);
    let cost = cleaning_cost(&mut hosts, vdisk);
    assert!(cost < 1.5, "{cost}");
    hosts.sweep(Action::Read);
}

#[test]
fn the_cleaner_finds_the_few_blocks_that_only_a_snapshot_shows() {
    let (mut hosts, vdisk) = filled_mirror();
    thin_out(&mut hosts, vdisk, 2);
    hosts.snapshot_now(vdisk);
    hosts.sweep(Action::Write);
    thin_out(&mut hosts, vdisk, 1);
    let cost = cleaning_cost(&mut hosts, vdisk);
    assert!(cost < 1.5, "{cost}");
    hosts.crash(true);
    hosts.wait_until_ready();
    hosts.sweep(Action::Read);
}

#[test]
fn a_survivor_that_is_bad_everywhere_stays_unreadable_and_only_its_group_is_read_whole() {
    let (mut hosts, vdisk) = filled_mirror();
    hosts.submit(vdisk, Action::Write, 8..16);
    let block = model::data(hosts.last_request() as u32, &(8..16));
    (0..2).for_each(|_| thin_out(&mut hosts, vdisk, 2));
    hosts.machine.members.values_mut().for_each(|member| member.disk.spoil(&block));
    let cost = cleaning_cost(&mut hosts, vdisk);
    assert!(cost < 2.5, "{cost}");
    let bytes = BLOCK_BYTES as u64..2 * BLOCK_BYTES as u64;
    assert_eq!(hosts.machine.report(vdisk).unreadable, [bytes]);
    hosts.excuses.unreadable = true;
    hosts.sweep(Action::Read);
    assert_eq!(hosts.errors, [BlockError::Unreadable]);
}
