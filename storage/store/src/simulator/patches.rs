//! Writes of part of a block, each on a quiet pool.

use block::{BLOCK_BYTES, BlockError};
use placement_core::DiskId;

use super::hosts::{Action, Hosts, REGION_BLOCKS};
use super::scenarios::{four_disks, write_marked_block};
use crate::DiskState;
use crate::time::SECOND;

fn read_bytes(hosts: &Hosts) -> u64 {
    hosts.machine.members.values().map(|member| member.disk.read_bytes).sum()
}

/// Writes from sector 63 on, each write with two partial blocks. Returns whether any disk was read.
fn reads_for_misaligned_writes(hosts: &mut Hosts, vdisk: u64) -> bool {
    let before = read_bytes(hosts);
    for first in (63..8 * REGION_BLOCKS - 8).step_by(16) {
        hosts.submit(vdisk, Action::Write, first..first + 8);
        hosts.wait_for_answers();
    }
    read_bytes(hosts) > before
}

fn write_two_sectors(hosts: &mut Hosts) {
    hosts.submit(hosts.vdisks()[0], Action::Write, 42..44);
    hosts.wait_for_answers();
}

#[test]
fn no_write_reads_and_its_sectors_outlast_a_crash_a_snapshot_and_a_clone() {
    let mut hosts = four_disks(10);
    let vdisk = hosts.vdisks()[0];
    assert!(!reads_for_misaligned_writes(&mut hosts, vdisk));
    let snapshot = hosts.snapshot_now(vdisk);
    let clone = hosts.clone_snapshot(snapshot, 2);
    hosts.wait_until_ready();
    hosts.submit(clone, Action::Write, 0..8);
    hosts.idle(SECOND / 2);
    assert!(!reads_for_misaligned_writes(&mut hosts, clone));
    hosts.crash(true);
    hosts.wait_until_ready();
    hosts.sweep(Action::Read);
    hosts.check_usage();
}

#[test]
fn sectors_that_fill_a_block_replace_it_though_no_replica_has_it() {
    let mut hosts = four_disks(10);
    let (block, holders) = write_marked_block(&mut hosts);
    holders.iter().for_each(|&disk| hosts.machine.disk(disk).spoil(&block));
    (40..48).for_each(|sector| hosts.submit(hosts.vdisks()[0], Action::Write, sector..sector + 1));
    hosts.wait_for_answers();
    hosts.sweep(Action::Read);
    hosts.restart_cleanly();
    hosts.sweep(Action::Read);
}

#[test]
fn a_block_that_no_replica_has_stays_unreadable_under_a_patch_and_then_takes_none() {
    let mut hosts = four_disks(10);
    let (block, holders) = write_marked_block(&mut hosts);
    holders.iter().for_each(|&disk| hosts.machine.disk(disk).spoil(&block));
    write_two_sectors(&mut hosts);
    hosts.idle(45 * SECOND);
    hosts.restart_cleanly();
    let bytes = 5 * BLOCK_BYTES as u64..6 * BLOCK_BYTES as u64;
    assert_eq!(hosts.machine.report(hosts.vdisks()[0]).unreadable, [bytes]);
    hosts.excuses.unreadable = true;
    hosts.sweep(Action::Read);
    write_two_sectors(&mut hosts);
    assert_eq!(hosts.errors, [BlockError::Unreadable; 2]);
}

#[test]
fn draining_waits_for_the_disks_that_have_the_rest_of_a_block() {
    let mut hosts = four_disks(10);
    let (_, holders) = write_marked_block(&mut hosts);
    write_two_sectors(&mut hosts);
    let set_all = |hosts: &Hosts, state| {
        holders.iter().for_each(|&disk: &DiskId| hosts.machine.pool.set_state(disk, state))
    };
    set_all(&hosts, DiskState::Missing);
    hosts.idle(40 * SECOND);
    set_all(&hosts, DiskState::Active);
    hosts.restart_cleanly();
    hosts.sweep(Action::Read);
    assert_eq!(hosts.machine.report(hosts.vdisks()[0]).unreadable, []);
}

#[test]
fn overwriting_a_block_ends_the_wait_for_its_disks() {
    let mut hosts = four_disks(10);
    let (_, holders) = write_marked_block(&mut hosts);
    write_two_sectors(&mut hosts);
    let vdisk = hosts.vdisks()[0];
    holders.iter().for_each(|&disk| hosts.machine.pool.set_state(disk, DiskState::Missing));
    hosts.idle(40 * SECOND);
    assert!(hosts.machine.has_patches());
    hosts.submit(vdisk, Action::Write, 40..48);
    hosts.idle(SECOND);
    assert!(!hosts.machine.has_patches());
    holders.iter().for_each(|&disk| hosts.machine.pool.set_state(disk, DiskState::Active));
    hosts.restart_cleanly();
    hosts.sweep(Action::Read);
}

#[test]
fn a_few_seconds_of_failed_reads_lose_no_patched_block() {
    let mut hosts = four_disks(10);
    let (block, holders) = write_marked_block(&mut hosts);
    write_two_sectors(&mut hosts);
    holders.iter().for_each(|&disk| hosts.machine.disk(disk).spoil(&block));
    hosts.snapshot_now(hosts.vdisks()[0]);
    hosts.idle(5 * SECOND);
    let mut spoilt = block.to_vec();
    spoilt[100] ^= 1;
    // Spoiling it again flips the bit back.
    holders.iter().for_each(|&disk| hosts.machine.disk(disk).spoil(&spoilt));
    hosts.restart_cleanly();
    hosts.sweep(Action::Read);
}

#[test]
fn damage_that_lasts_holds_up_only_the_first_checkpoint_that_meets_it() {
    let mut hosts = four_disks(10);
    let vdisk = hosts.vdisks()[0];
    hosts.submit(vdisk, Action::Write, 40..56);
    hosts.wait_for_answers();
    let write = hosts.last_request() as u32;
    hosts.restart_cleanly();
    let start_ns = hosts.machine.now_ns;
    for first in [40, 48] {
        let block = super::model::data(write, &(first..first + 8));
        hosts.machine.members.values_mut().for_each(|member| member.disk.spoil(&block));
        hosts.submit(vdisk, Action::Write, first..first + 2);
        hosts.wait_for_answers();
        hosts.wait_for("a checkpoint", |it| {
            !it.machine.with_volume(vdisk, crate::Store::checkpoint)
        });
    }
    assert_eq!((hosts.machine.now_ns - start_ns) / SECOND, 10);
}

#[test]
fn a_checkpoint_that_is_short_of_room_drains_into_the_group_for_its_pages() {
    let mut hosts = four_disks(10);
    write_two_sectors(&mut hosts);
    hosts.crash(true);
    hosts.wait_until_ready();
    // Two disks have a slot left, which makes one group.
    for (disk, left) in hosts.machine.pool.disks().iter().zip([1, 1, 0, 0]) {
        for slot in 1..=disk.slots() {
            _ = disk.slots() - disk.used_slots() > left && disk.claim(slot);
        }
        while disk.slots() - disk.used_slots() > left
            && disk.allocate(crate::GroupSize::Whole).is_some()
        {}
    }
    assert!(hosts.machine.has_patches());
    hosts.idle(SECOND);
    assert!(
        !hosts.machine.has_patches()
            && hosts.machine.stores()[0]
                .volumes()
                .all(|it| it.groups().checkpoints().is_writable())
    );
    hosts.sweep(Action::Read);
}

#[test]
fn no_patch_is_logged_until_every_node_can_read_it_and_the_root_says_so() {
    let mut hosts = four_disks(1);
    hosts.machine.pool.set_may_have_older_nodes(true);
    let vdisk = hosts.create_vdisk(1, REGION_BLOCKS, 2);
    hosts.wait_until_ready();
    hosts.sweep_view(vdisk.into(), Action::Write);
    assert!(reads_for_misaligned_writes(&mut hosts, vdisk));
    assert_eq!(hosts.machine.vdisks[&vdisk].root.version, 1);

    hosts.machine.pool.set_may_have_older_nodes(false);
    let before = read_bytes(&hosts);
    hosts.submit(vdisk, Action::Write, 1..2);
    hosts.wait_for_answers();
    assert!(read_bytes(&hosts) > before);
    hosts.idle(SECOND / 2);
    assert_eq!(hosts.machine.vdisks[&vdisk].root.version, 2);
    assert!(!reads_for_misaligned_writes(&mut hosts, vdisk));
}
