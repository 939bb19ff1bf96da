//! Single promises, each on a quiet pool: four disks of 1 ms, and two replicas unless it says so.

use block::{BLOCK_BYTES, BlockError, BlockOp, Buf};
use placement_core::{DiskId, Policy};
use rand::SeedableRng;

use super::Random;
use super::hosts::{Action, Hosts, REGION_BLOCKS};
use super::machine::{Machine, Settings};
use super::storm::finish_disk_changes;
use crate::groups::{Need, Stream};
use crate::interface::Tuning;
use crate::pool::Purpose;
use crate::simulation::Backing;
use crate::time::{MILLISECOND, SECOND};
use crate::{DiskState, DrainError, Root, StoreConfig};

pub(super) const GROUP_BLOCKS: usize = 128;
const DISK_SLOTS: u64 = 64;
const SICK: DiskId = DiskId(1);

fn empty_pool(policy: Policy, slots: &[u64]) -> Hosts {
    let mut config = StoreConfig::default();
    config.placer.policy = policy;
    let tuning = Tuning { checkpoint_blocks: 4096, journal_blocks: 1024, ..Tuning::default() };
    let settings = Settings { shards: 1, group_blocks: GROUP_BLOCKS, config, tuning, tiers: 1 };
    let mut hosts = Hosts::new(Machine::new(settings, Random::seed_from_u64(1)));
    for &slots in slots {
        hosts.machine.add_disk(slots, MILLISECOND, DiskState::Active);
    }
    hosts
}

pub(super) fn pool_of_four(slots: u64) -> Hosts {
    empty_pool(Policy::Live, &[slots; 4])
}

/// A written vDisk that is `percent` of what four equal disks hold.
fn pool(policy: Policy, slots: &[u64], percent: u64) -> Hosts {
    let mut hosts = empty_pool(policy, slots);
    let blocks = 2 * DISK_SLOTS * GROUP_BLOCKS as u64 * percent / 100;
    hosts.create_vdisk(blocks / REGION_BLOCKS, REGION_BLOCKS, 2);
    hosts.wait_until_ready();
    hosts.excuses.no_space = percent > 90;
    hosts.sweep(Action::Write);
    hosts
}

pub(super) fn four_disks(percent: u64) -> Hosts {
    pool(Policy::Live, &[DISK_SLOTS; 4], percent)
}

/// Keeps eight requests in flight, and returns how many were sent.
pub(super) fn load(hosts: &mut Hosts, actions: &[Action], duration_ns: u64) -> usize {
    let end_ns = hosts.machine.now_ns + duration_ns;
    let mut sent = 0;
    while hosts.machine.now_ns < end_ns {
        hosts.submit_one_block(actions[sent % actions.len()]);
        sent += 1;
        hosts.wait_for("room in the queue", |hosts| hosts.in_flight() < 8);
    }
    sent
}

fn share_of_writes(hosts: &mut Hosts, duration_ns: u64) -> f64 {
    let writes = |hosts: &mut Hosts| {
        let all: u64 = hosts.machine.members.values().map(|member| member.disk.writes).sum();
        (hosts.machine.disk(SICK).writes, all)
    };
    let before = writes(hosts);
    load(hosts, &[Action::Write], duration_ns);
    let after = writes(hosts);
    (after.0 - before.0) as f64 / (after.1 - before.1) as f64
}

#[test]
fn overwrites_leave_a_slow_disk_within_a_second_and_come_back() {
    let mut hosts = four_disks(20);
    assert!(share_of_writes(&mut hosts, SECOND) > 0.15);
    hosts.machine.disk(SICK).faults.slow_until_ns = u64::MAX;
    load(&mut hosts, &[Action::Write], SECOND / 2);
    assert!(share_of_writes(&mut hosts, SECOND / 2) < 0.02);
    hosts.machine.disk(SICK).faults.slow_until_ns = 0;
    load(&mut hosts, &[Action::Write], 4 * SECOND);
    assert!(share_of_writes(&mut hosts, SECOND) > 0.15);
}

#[test]
fn no_host_waits_for_a_hung_disk_while_checkpoints_and_cleaning_go_on() {
    for (policy, is_hidden) in [(Policy::Live, true), (Policy::Uniform, false)] {
        let mut hosts = pool(policy, &[DISK_SLOTS; 4], 30);
        load(&mut hosts, &[Action::Write, Action::Read], SECOND);
        hosts.longest_wait_ns = 0;
        hosts.machine.disk(SICK).faults.hung_until_ns = hosts.machine.now_ns + 10 * SECOND;
        load(&mut hosts, &[Action::Write, Action::Read], 11 * SECOND);
        hosts.wait_for_answers();
        let longest_ms = hosts.longest_wait_ns / MILLISECOND;
        assert_eq!(longest_ms < 100, is_hidden, "{policy}: a request took {longest_ms} ms");
        let report = hosts.machine.reports().next().unwrap();
        assert_eq!((report.written.repair_bytes, report.degraded_groups), (0, 0));
        hosts.sweep(Action::Read);
    }
}

#[test]
fn a_new_vdisk_does_not_wait_for_a_disk_that_its_shard_has_yet_to_find_hung() {
    for seed in 0..16 {
        let (config, tuning) = Default::default();
        let settings = Settings { shards: 2, group_blocks: 1024, config, tuning, tiers: 1 };
        let mut hosts = Hosts::new(Machine::new(settings, Random::seed_from_u64(seed)));
        for _ in 0..4 {
            hosts.machine.add_disk(255, 5 * MILLISECOND, DiskState::Active);
        }
        hosts.create_vdisk(4, REGION_BLOCKS, 2);
        hosts.wait_until_ready();
        load(&mut hosts, &[Action::Write, Action::Read], SECOND / 4);
        hosts.machine.disk(SICK).faults.hung_until_ns = hosts.machine.now_ns + 10 * SECOND;
        load(&mut hosts, &[Action::Write, Action::Read], SECOND / 4);
        let new = hosts.create_vdisk(256 / REGION_BLOCKS, REGION_BLOCKS, 2);
        hosts.wait_until_ready();
        hosts.sweep_view(new.into(), Action::Write);
        hosts.wait_for_answers();
        let longest_ms = hosts.longest_wait_ns / MILLISECOND;
        assert!(longest_ms < 500, "seed {seed}: a request took {longest_ms} ms");
    }
}

#[test]
fn unequal_disks_fill_alike() {
    let mut hosts = pool(Policy::Live, &[500, 500, 128], 1);
    hosts.delete_vdisk(hosts.vdisks()[0]);
    let blocks = 450 * GROUP_BLOCKS as u64;
    let vdisk = hosts.create_vdisk(blocks / REGION_BLOCKS, REGION_BLOCKS, 2);
    hosts.wait_until_ready();
    for start in (0..blocks).step_by(REGION_BLOCKS as usize) {
        hosts.submit(vdisk, Action::Write, 8 * start..8 * (start + REGION_BLOCKS));
        hosts.wait_for("room in the queue", |hosts| hosts.in_flight() < 4);
        let disks = hosts.machine.pool.disks();
        let points = disks.iter().map(|disk| 100 * disk.used_slots() / disk.slots());
        let gap = points.clone().max().unwrap() - points.min().unwrap();
        assert!(gap <= 5, "{gap} points apart at block {start}");
    }
}

#[test]
fn a_pool_70_percent_full_is_overwritten_at_an_even_pace() {
    let mut hosts = pool(Policy::Live, &[4 * DISK_SLOTS; 4], 4 * 70);
    hosts.excuses.no_space = false;
    let rates: Vec<_> = (0..30).map(|_| load(&mut hosts, &[Action::Write], SECOND)).collect();
    let mean = rates.iter().sum::<usize>() / rates.len();
    assert!(rates.iter().all(|&rate| rate > mean / 2), "{rates:?}");
    assert!(hosts.machine.reports().next().unwrap().written.cleaner_bytes > 0);
    hosts.sweep(Action::Read);
}

#[test]
fn a_pool_88_percent_full_still_takes_overwrites() {
    let mut hosts = pool(Policy::Live, &[4 * DISK_SLOTS; 4], 4 * 88);
    hosts.excuses.no_space = false;
    hosts.errors.clear();
    assert!(load(&mut hosts, &[Action::Write], 10 * SECOND) > 5000);
    hosts.sweep(Action::Read);
}

#[test]
fn a_full_pool_refuses_writes_until_a_trim_or_a_new_disk() {
    let mut hosts = four_disks(120);
    assert!(hosts.errors.contains(&BlockError::NoSpace));
    assert!(hosts.machine.reports().next().unwrap().out_of_space);
    hosts.excuses.no_space = false;
    hosts.sweep(Action::Read);
    let (vdisk, sectors) = (hosts.vdisks()[0], 8 * GROUP_BLOCKS as u64);
    hosts.submit(vdisk, Action::Zero, 0..20 * sectors);
    (0..10).for_each(|n| hosts.submit(vdisk, Action::Write, n * sectors..(n + 1) * sectors));
    hosts.wait_for_answers();

    for _ in 0..2 {
        hosts.machine.add_disk(2 * DISK_SLOTS, MILLISECOND, DiskState::Filling);
    }
    hosts.sweep(Action::Write);
    hosts.sweep(Action::Read);
}

#[test]
fn a_full_file_system_refuses_writes_until_it_has_room() {
    let mut hosts = four_disks(5);
    hosts
        .machine
        .members
        .values_mut()
        .for_each(|member| member.disk.faults.backing = Backing::Full);
    hosts.create_vdisk(300, REGION_BLOCKS, 2);
    hosts.wait_until_ready();
    hosts.excuses.no_space = true;
    hosts.sweep(Action::Write);
    assert!(hosts.errors.contains(&BlockError::NoSpace));
    hosts.excuses.no_space = false;
    hosts.sweep(Action::Read);
    hosts.submit(hosts.vdisks()[0], Action::Zero, 0..64);
    hosts.wait_for_answers();

    hosts
        .machine
        .members
        .values_mut()
        .for_each(|member| member.disk.faults.backing = Backing::Roomy);
    hosts.idle(2 * SECOND);
    hosts.sweep(Action::Write);
}

#[test]
fn a_refused_write_is_forgotten_though_every_free_slot_is_already_reserved() {
    let mut hosts = four_disks(1);
    hosts.machine.add_disk(10, MILLISECOND, DiskState::Active);
    hosts.idle(SECOND);
    let disk = hosts.machine.pool.disks().pop().unwrap();
    disk.set_backing_full(true);
    hosts.wait_for("room", |_| !disk.backing_is_full());
}

#[test]
fn a_dead_disk_is_rebuilt_on_all_the_others() {
    let mut hosts = four_disks(40);
    let before: Vec<_> = hosts.machine.pool.disks().iter().map(|disk| disk.used_slots()).collect();
    hosts.machine.disk(SICK).faults.is_dead = true;
    load(&mut hosts, &[Action::Read], SECOND / 10);
    hosts.wait_for("an empty disk", |hosts| hosts.machine.pool.disks()[1].used_slots() == 0);
    for (disk, before) in hosts.machine.pool.disks().iter().zip(before) {
        assert_eq!(disk.state() == DiskState::Failed, disk.id() == SICK);
        assert_eq!(disk.used_slots() > before, disk.id() != SICK);
    }
    hosts.machine.members.get_mut(&DiskId(2)).unwrap().is_absent = true;
    hosts.crash(true);
    hosts.wait_until_ready();
    hosts.sweep(Action::Read);
}

#[test]
fn a_new_disk_gets_its_share_and_a_drain_must_fit() {
    let mut hosts = four_disks(75);
    let refusal = hosts.machine.pool.could_drain(SICK, 2);
    assert!(matches!(refusal, Err(DrainError::TooLittleRoom { .. })), "{refusal:?}");
    hosts.machine.add_disk(DISK_SLOTS, MILLISECOND, DiskState::Filling);
    hosts.wait_for("the fill", |hosts| finish_disk_changes(&mut hosts.machine));
    hosts.idle(2 * SECOND);
    let used: Vec<_> = hosts.machine.pool.disks().iter().map(|disk| disk.used_slots()).collect();
    assert!(used.iter().max().unwrap() - used.iter().min().unwrap() <= 4, "{used:?}");

    assert_eq!(hosts.machine.pool.could_drain(SICK, 2), Ok(()));
    hosts.machine.set_state(SICK, DiskState::Draining);
    hosts.wait_for("the drain", |hosts| finish_disk_changes(&mut hosts.machine));
    hosts.crash(true);
    hosts.wait_until_ready();
    hosts.sweep(Action::Read);
}

#[test]
fn checkpoints_that_clean_nothing_do_not_make_the_cleaner_give_up() {
    let mut hosts = four_disks(60);
    load(&mut hosts, &[Action::Write], SECOND);
    hosts.idle(10 * SECOND);
    for _ in 0..8 {
        hosts.machine.stores()[0].volumes().for_each(|it| it.groups().checkpoints().request());
        hosts.idle(SECOND / 2);
    }
    for volume in hosts.machine.stores()[0].volumes() {
        let (io, map) = (volume.groups(), volume.map().borrow());
        assert!(volume.space().borrow().victims().next(&io.borrow(), &map, &io.disks()).is_some());
    }
}

#[test]
fn garbage_does_not_stand_in_the_way_of_a_drain() {
    let mut hosts = four_disks(40);
    load(&mut hosts, &[Action::Write], 5 * SECOND);
    assert!(hosts.machine.pool.disks().iter().all(|disk| disk.used_slots() > 48));
    assert_eq!(hosts.machine.pool.could_drain(SICK, 2), Ok(()));
    hosts.machine.set_state(SICK, DiskState::Draining);
    load(&mut hosts, &[Action::Write], 5 * SECOND);
    assert!(finish_disk_changes(&mut hosts.machine));
    hosts.sweep(Action::Read);
}

#[test]
fn only_blocks_that_are_bad_everywhere_fail_and_they_are_named() {
    let mut hosts = four_disks(10);
    let vdisk = hosts.vdisks()[0];
    let (block, _) = write_marked_block(&mut hosts);
    hosts.machine.members.values_mut().for_each(|member| member.disk.spoil(&block));

    assert_eq!(hosts.scrub(), (0, 1));
    let bytes = 5 * BLOCK_BYTES as u64..6 * BLOCK_BYTES as u64;
    assert_eq!(hosts.machine.reports().next().unwrap().unreadable, [bytes]);
    hosts.submit(vdisk, Action::Read, 0..40);
    hosts.submit(vdisk, Action::Read, 48..96);
    hosts.wait_for_answers();
    hosts.excuses.unreadable = true;
    hosts.submit(vdisk, Action::Read, 0..96);
    hosts.wait_for_answers();
    assert_eq!(hosts.errors, [BlockError::Unreadable]);

    hosts.submit(vdisk, Action::Write, 40..48);
    hosts.wait_for_answers();
    assert_eq!(hosts.machine.reports().next().unwrap().unreadable, []);
}

#[test]
fn requests_outside_the_vdisk_or_its_sectors_are_refused() {
    let mut hosts = four_disks(1);
    let vdisk = hosts.vdisks()[0];
    let size = hosts.machine.vdisks[&vdisk].spec.size_bytes;
    let reads =
        [(size, 512), (size - 512, 1024), (1, 512), (0, 100), (0, 0), (u64::MAX - 511, 512)];
    hosts.excuses.out_of_range = true;
    for (offset, len) in reads {
        hosts.submit_unchecked(vdisk, BlockOp::Read { offset, len });
        hosts.submit_unchecked(vdisk, BlockOp::Zero { offset, len: len as u64 });
    }
    hosts.wait_for_answers();
    assert_eq!(hosts.errors, vec![BlockError::OutOfRange; 2 * reads.len()]);
    hosts.sweep(Action::Read);
}

#[test]
fn a_rebuild_keeps_an_absent_replica_that_has_the_only_good_copy() {
    let mut hosts = four_disks(10);
    let (block, holders) = write_marked_block(&mut hosts);
    let away = holders[1];
    hosts.machine.disk(holders[0]).spoil(&block);
    hosts.machine.members.get_mut(&away).unwrap().is_absent = true;

    hosts.crash(true);
    hosts.wait_until_ready();
    hosts.wait_for_rebuild();
    hosts.idle(5 * SECOND);
    assert_eq!(hosts.machine.reports().next().unwrap().unreadable.len(), 1);
    assert_eq!(hosts.machine.pool.disks()[away.0 as usize].used_slots(), 1);
    hosts.machine.pool.set_state(away, DiskState::Active);
    hosts.sweep(Action::Read);
}

#[test]
fn a_scrub_waits_for_a_hung_disk_only_once() {
    let mut hosts = four_disks(40);
    load(&mut hosts, &[Action::Read], SECOND);
    let start_ns = hosts.machine.now_ns;
    hosts.machine.disk(SICK).faults.hung_until_ns = start_ns + 1000 * SECOND;
    assert_eq!(hosts.scrub(), (0, 0));
    assert!(hosts.machine.now_ns < start_ns + 30 * SECOND);
}

/// Writes a block, and returns its bytes and the disks that have it.
pub(super) fn write_marked_block(hosts: &mut Hosts) -> (Buf, Vec<DiskId>) {
    hosts.submit(hosts.vdisks()[0], Action::Write, 40..48);
    hosts.wait_for_answers();
    hosts.restart_cleanly();
    let block = super::model::data(hosts.last_request() as u32, &(40..48));
    let holders = hosts.machine.members.iter().filter(|(_, member)| member.disk.holds(&block));
    let holders = holders.map(|(&id, _)| id).collect();
    (block, holders)
}

#[test]
fn a_drain_waits_for_a_slow_replica_that_has_a_records_only_header() {
    let mut hosts = four_disks(10);
    let (block, holders) = write_marked_block(&mut hosts);
    load(&mut hosts, &[Action::Read], SECOND / 10);
    hosts.machine.disk(holders[0]).lose_record_of(&block);
    hosts.machine.disk(holders[1]).faults.hung_until_ns = hosts.machine.now_ns + 5 * SECOND;
    hosts.machine.set_state(holders[1], DiskState::Draining);
    hosts.wait_for("the drain", |hosts| finish_disk_changes(&mut hosts.machine));
    hosts.sweep(Action::Read);
}

#[test]
fn a_rebuild_is_reported_only_once_a_crash_cannot_undo_it() {
    let mut hosts = four_disks(20);
    hosts.restart_cleanly();
    hosts.machine.members.get_mut(&SICK).unwrap().is_absent = true;
    hosts.crash(true);
    hosts.wait_until_ready();
    hosts.wait_for_rebuild();
    hosts.machine.members.get_mut(&DiskId(2)).unwrap().is_absent = true;
    hosts.crash(true);
    hosts.wait_until_ready();
    hosts.sweep(Action::Read);
}

#[test]
fn a_scrub_makes_durable_what_it_found_only_in_a_cache() {
    let mut hosts = four_disks(10);
    let (block, _) = write_marked_block(&mut hosts);
    hosts.idle(10 * SECOND);
    let mut members = hosts.machine.members.iter();
    let holder = *members.find(|(_, member)| member.disk.holds(&block)).unwrap().0;
    hosts.machine.disk(holder).keep_only_in_cache(&block);
    assert!(!hosts.machine.disk(holder).holds(&block));
    assert_eq!(hosts.scrub(), (0, 0));
    assert!(hosts.machine.disk(holder).holds(&block));
}

#[test]
fn writes_caught_by_a_dying_disk_succeed_though_only_one_other_has_room() {
    const SMALL_DISK_SLOTS: u64 = 16;
    let mut hosts = pool(Policy::Live, &[4 * DISK_SLOTS, 4 * DISK_SLOTS, SMALL_DISK_SLOTS], 1);
    // Each will want a new group, and the small disk cannot give them all a slot.
    for _ in 0..2 * SMALL_DISK_SLOTS {
        hosts.create_vdisk(1, REGION_BLOCKS, 2);
    }
    hosts.wait_until_ready();
    hosts.sweep(Action::Write);
    hosts.machine.disk(SICK).faults.is_dead = true;
    for vdisk in hosts.vdisks() {
        hosts.submit(vdisk, Action::Write, 0..8);
    }
    hosts.wait_for_answers();
    hosts.sweep(Action::Read);

    hosts.machine.add_disk(4 * DISK_SLOTS, MILLISECOND, DiskState::Filling);
    hosts.wait_for_rebuild();
    hosts.machine.members.get_mut(&DiskId(0)).unwrap().is_absent = true;
    hosts.crash(true);
    hosts.wait_until_ready();
    hosts.sweep(Action::Read);
}

#[test]
fn a_lost_disk_may_drop_more_groups_of_records_than_the_root_has_seeds() {
    for seed in 0..8 {
        let mut config = StoreConfig::default();
        config.placer.policy = Policy::Uniform;
        let tuning = Tuning::default();
        let settings = Settings { shards: 1, group_blocks: 64, config, tuning, tiers: 1 };
        let mut hosts = Hosts::new(Machine::new(settings, Random::seed_from_u64(seed)));
        (0..6).for_each(|_| _ = hosts.machine.add_disk(256, MILLISECOND, DiskState::Active));
        let vdisk = hosts.create_vdisk(64, REGION_BLOCKS, 3);
        hosts.wait_until_ready();
        hosts.submit(vdisk, Action::Write, 0..8);
        hosts.wait_for_answers();
        hosts.machine.disk(SICK).faults.hung_until_ns = hosts.machine.now_ns + SECOND;
        for first in (0..8).map(|region| region * REGION_BLOCKS) {
            hosts.submit(vdisk, Action::Write, 8 * first..8 * (first + REGION_BLOCKS));
        }
        hosts.idle(20 * MILLISECOND);
        // As after earlier troubles. The checkpoint that would clear them waits for these records.
        let io = hosts.machine.stores()[0].volumes().next().unwrap().groups().clone();
        io.with(|groups, disks| {
            let need =
                Need { stream: Stream::Log, purpose: Purpose::Growth, blocks: 2, avoid: &[] };
            groups.close(|_| true);
            while groups.roots().next().seeds.len() < Root::MAX_SEEDS - 1 {
                assert!(groups.open_any_group(disks, need));
                groups.seed(need, true);
                groups.close(|_| true);
            }
        });
        hosts.machine.disk(SICK).faults.is_dead = true;
        hosts.wait_for_answers();
        hosts.crash(true);
        hosts.wait_until_ready();
        hosts.sweep(Action::Read);
    }
}
