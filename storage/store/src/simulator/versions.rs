//! Single promises of snapshots, clones, replica counts and tiers, each on a quiet pool.

use block::BLOCK_BYTES;
use placement_core::{DiskId, Tier};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::Random;
use super::hosts::{Action, Hosts, REGION_BLOCKS};
use super::machine::{Machine, Settings};
use super::scenarios::{GROUP_BLOCKS, four_disks, load};
use crate::format::{LayerId, Pointer, pointer_at};
use crate::geometry::MAX_SNAPSHOTS;
use crate::interface::Tuning;
use crate::time::{MILLISECOND, SECOND};
use crate::{DiskState, SnapshotError, Store, StoreConfig};

const FAST: Tier = Tier(0);
const SLOW: Tier = Tier(1);
const FAST_BLOCKS: u64 = 40 * GROUP_BLOCKS as u64;

fn used_bytes(hosts: &mut Hosts) -> u64 {
    hosts.idle(3 * SECOND);
    hosts.machine.reports().map(|report| report.used_bytes).sum()
}

#[test]
fn a_snapshot_costs_only_what_is_overwritten_and_gives_it_back() {
    let mut hosts = four_disks(10);
    let (vdisk, whole) = (hosts.vdisks()[0], used_bytes(&mut hosts));
    let mut snapshots = Vec::new();
    for _ in 0..5 {
        snapshots.push(hosts.snapshot_now(vdisk));
        hosts.submit(vdisk, Action::Write, 0..80);
        hosts.wait_for_answers();
    }
    let ten_blocks = 10 * BLOCK_BYTES as u64;
    assert_eq!(used_bytes(&mut hosts), whole + 5 * ten_blocks);
    assert_eq!(hosts.machine.report(vdisk).head.own_bytes, ten_blocks);
    for (left, index) in [(4, 2), (3, 0), (2, 4), (1, 1), (0, 3)] {
        hosts.delete_snapshot(snapshots[index]);
        assert_eq!(used_bytes(&mut hosts), whole + left * ten_blocks);
        hosts.sweep(Action::Read);
    }
}

#[test]
fn deleting_a_snapshot_heals_a_full_pool() {
    let mut hosts = four_disks(60);
    let snapshot = hosts.snapshot_now(hosts.vdisks()[0]);
    hosts.excuses.no_space = true;
    while hosts.errors.is_empty() {
        hosts.submit_one_block(Action::Write);
        hosts.wait_for("room in the queue", |hosts| hosts.in_flight() < 32);
        assert!(hosts.machine.now_ns < 60 * SECOND, "the pool never filled");
    }
    hosts.wait_for_answers();
    hosts.delete_snapshot(snapshot);
    hosts.excuses.no_space = false;
    hosts.sweep(Action::Write);
    hosts.sweep(Action::Read);
}

#[test]
fn trimming_a_huge_clone_does_not_walk_its_emptiness() {
    let mut hosts = four_disks(1);
    let source = hosts.create_vdisk(4, 1 << 32, 2);
    hosts.wait_until_ready();
    hosts.sweep(Action::Write);
    let snapshot = hosts.snapshot_now(source);
    let clone = hosts.clone_snapshot(snapshot, 2);
    hosts.submit(clone, Action::Zero, 8..3 << 35);
    hosts.wait_for_answers();
    hosts.check_usage();
    assert_eq!(hosts.mapped_bytes(clone.into()), (1 + REGION_BLOCKS as i64) * BLOCK_BYTES as i64);
    hosts.sweep(Action::Read);
}

#[test]
fn a_deleted_snapshot_stays_if_its_successor_cannot_tell_what_is_still_shown() {
    let mut hosts = four_disks(1);
    let vdisk = hosts.vdisks()[0];
    let mut snapshots = Vec::new();
    for block in [0, 1] {
        snapshots.push(hosts.snapshot_now(vdisk));
        hosts.submit(vdisk, Action::Write, 8 * block..8 * block + 8);
        hosts.wait_for_answers();
    }
    hosts.restart_cleanly();
    let is_successors_page = |page: &[u8]| {
        pointer_at(page, 0).address().is_some()
            && pointer_at(page, 1) == Pointer::InLayer(LayerId::FIRST)
    };
    hosts.machine.members.values_mut().for_each(|member| member.disk.spoil_all(is_successors_page));
    hosts.delete_snapshot(snapshots[0]);
    hosts.idle(3 * SECOND);
    let written = hosts.machine.report(vdisk).written;
    hosts.idle(SECOND);
    assert_eq!(hosts.machine.report(vdisk).written, written, "it keeps trying");
    assert_ne!(hosts.machine.report(vdisk).unreadable, []);
    hosts.submit(vdisk, Action::Read, 8..8 * REGION_BLOCKS);
    hosts.wait_for_answers();
}

#[test]
fn closing_finishes_a_rollback() {
    let mut hosts = four_disks(1);
    let vdisk = hosts.vdisks()[0];
    let snapshot = hosts.snapshot_now(vdisk);
    hosts.sweep(Action::Write);
    hosts.restart_cleanly();
    hosts.start_rollback(vdisk, Some(snapshot));
    hosts.restart_cleanly();
    hosts.guests.insert(vdisk.into(), hosts.copy_of(snapshot));
    hosts.sweep(Action::Read);
}

#[test]
fn the_most_snapshots_there_can_be_come_and_go() {
    let mut hosts = four_disks(2);
    let (vdisk, whole) = (hosts.vdisks()[0], used_bytes(&mut hosts));
    let take = |_| {
        hosts.submit_one_block(Action::Write);
        hosts.snapshot_now(vdisk)
    };
    let mut snapshots: Vec<_> = (0..MAX_SNAPSHOTS).map(take).collect();
    assert_eq!(hosts.machine.with_volume(vdisk, Store::snapshot), Err(SnapshotError::TooMany));
    hosts.restart_cleanly();
    snapshots.shuffle(&mut hosts.machine.random);
    snapshots.iter().take(8).for_each(|&snapshot| hosts.sweep_view(snapshot, Action::Read));
    snapshots.into_iter().for_each(|snapshot| hosts.delete_snapshot(snapshot));
    assert_eq!(used_bytes(&mut hosts), whole);
    hosts.sweep(Action::Read);
}

#[test]
fn the_replica_count_changes_both_ways() {
    let mut hosts = four_disks(20);
    let vdisk = hosts.vdisks()[0];
    for replicas in [3, 1, 2] {
        hosts.machine.set_replicas(vdisk, replicas);
        let report = hosts.machine.report(vdisk);
        assert!(report.degraded_groups + report.misplaced_groups > 20);
        load(&mut hosts, &[Action::Write, Action::Read], SECOND);
        hosts.idle(5 * SECOND);
        let slots: u32 = hosts.machine.pool.disks().iter().map(|disk| disk.used_slots()).sum();
        assert_eq!(u64::from(slots), hosts.machine.report(vdisk).groups * replicas as u64);
        hosts.sweep(Action::Read);
    }
}

#[test]
fn groups_stay_stranded_whatever_the_replica_count_becomes() {
    let mut hosts = four_disks(20);
    let vdisk = hosts.vdisks()[0];
    hosts.machine.set_replicas(vdisk, 1);
    hosts.idle(5 * SECOND);
    assert_eq!(hosts.machine.report(vdisk).stranded_groups, 0);
    let held = hosts.machine.pool.disks()[0].used_slots();
    hosts.machine.pool.set_state(DiskId(0), DiskState::Missing);
    hosts.machine.set_replicas(vdisk, 2);
    hosts.step();
    assert_eq!(hosts.machine.report(vdisk).stranded_groups, u64::from(held));
}

/// Two disks of 0.1 ms and two of 4 ms, and an empty vDisk of so many times the fast tier.
fn two_tiers(times: f64) -> (Hosts, u64, u64) {
    let (config, tuning) = (StoreConfig::default(), Tuning::default());
    let settings = Settings { shards: 1, group_blocks: GROUP_BLOCKS, config, tuning, tiers: 2 };
    let mut hosts = Hosts::new(Machine::new(settings, Random::seed_from_u64(1)));
    for _ in 0..2 {
        hosts.machine.add_disk(40, MILLISECOND / 10, DiskState::Active);
        hosts.machine.add_disk(400, 4 * MILLISECOND, DiskState::Active);
    }
    let regions = (FAST_BLOCKS as f64 * times) as u64 / REGION_BLOCKS;
    let vdisk = hosts.create_vdisk(regions, REGION_BLOCKS, 2);
    hosts.wait_until_ready();
    (hosts, vdisk, regions * REGION_BLOCKS)
}

/// The groups on a tier, and the reads that it has served.
fn on_tier(hosts: &Hosts, vdisk: u64, tier: Tier) -> (u64, u64) {
    let tiers = hosts.machine.report(vdisk).tiers;
    tiers.iter().find(|it| it.tier == tier).map_or((0, 0), |it| (it.groups, it.reads))
}

fn share_of_fast_reads(hosts: &mut Hosts, vdisk: u64, blocks: u64, tenth: u64, reads: u64) -> f64 {
    let before = on_tier(hosts, vdisk, FAST).1;
    for _ in 0..reads {
        let random = &mut hosts.machine.random;
        let block = match random.random_ratio(9, 10) {
            true => (tenth * blocks + random.random_range(0..blocks)) / 10,
            false => random.random_range(0..blocks),
        };
        hosts.submit(vdisk, Action::Read, 8 * block..8 * block + 8);
        hosts.wait_for("room in the queue", |hosts| hosts.in_flight() < 2);
    }
    (on_tier(hosts, vdisk, FAST).1 - before) as f64 / reads as f64
}

#[test]
fn hot_data_rises_whether_its_groups_are_hot_or_not() {
    for is_scattered in [false, true] {
        let (mut hosts, vdisk, blocks) = two_tiers(3.0);
        let mut order: Vec<_> = (0..blocks).collect();
        if is_scattered {
            order.shuffle(&mut hosts.machine.random);
        }
        for block in order {
            hosts.submit(vdisk, Action::Write, 8 * block..8 * block + 8);
            hosts.wait_for("room in the queue", |hosts| hosts.in_flight() < 32);
        }
        hosts.idle(3 * SECOND);
        for tenth in [2, 7] {
            assert!(share_of_fast_reads(&mut hosts, vdisk, blocks, tenth, 100) < 0.5);
            share_of_fast_reads(&mut hosts, vdisk, blocks, tenth, 30_000);
            let share = share_of_fast_reads(&mut hosts, vdisk, blocks, tenth, 3000);
            assert!(share > 0.85, "{share} of reads, scattered: {is_scattered}");
        }
        hosts.sweep(Action::Read);
    }
}

#[test]
fn writes_take_the_fast_tier_and_a_pin_moves_them() {
    let (mut hosts, vdisk, _) = two_tiers(0.4);
    hosts.sweep(Action::Write);
    hosts.sweep(Action::Read);
    assert_eq!(on_tier(&hosts, vdisk, SLOW).1, 0);
    for (pin, other_disk) in [(SLOW, DiskId(0)), (FAST, DiskId(1))] {
        hosts.machine.pin(vdisk, Some(pin));
        assert!(hosts.machine.report(vdisk).misplaced_groups > 10);
        load(&mut hosts, &[Action::Write, Action::Read], SECOND / 10);
        hosts.wait_for("the move", |hosts| hosts.machine.report(vdisk).misplaced_groups == 0);
        hosts.idle(2 * SECOND);
        assert_eq!(hosts.machine.pool.disks()[other_disk.0 as usize].used_slots(), 0);
        hosts.sweep(Action::Read);
    }
}

#[test]
fn a_scan_moves_nothing_and_a_filling_tier_sheds_its_oldest() {
    let (mut hosts, vdisk, _) = two_tiers(2.0);
    hosts.sweep(Action::Write);
    hosts.idle(10 * SECOND);
    assert!((25..=30).contains(&hosts.machine.pool.disks()[0].used_slots()));
    let written = hosts.machine.report(vdisk).written;
    (0..5).for_each(|_| hosts.sweep(Action::Read));
    hosts.idle(3 * SECOND);
    assert_eq!(hosts.machine.report(vdisk).written, written);
}
