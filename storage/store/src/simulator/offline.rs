//! A vDisk that does not open for a while, and what the others can do meanwhile.

use block::BlockError;
use placement_core::DiskId;

use super::hosts::{Action, Excuses, Guest, Hosts, REGION_BLOCKS, View};
use super::scenarios::{four_disks, load};
use crate::DiskState;
use crate::time::{MILLISECOND, SECOND};

impl Hosts {
    /// Crashes, and starts without a vDisk that has no clones. Returns what its hosts expect.
    pub fn shut(&mut self, vdisk: u64, power_is_cut: bool) -> Vec<(View, Guest)> {
        self.machine.shut = Some(vdisk);
        self.crash(power_is_cut);
        self.guests.extract_if(.., |view, _| view.vdisk == vdisk).collect()
    }

    pub fn reopen(&mut self, guests: Vec<(View, Guest)>, restarts: bool) {
        match restarts {
            true => {
                self.machine.shut = None;
                self.crash(true);
            }
            false => self.machine.open_shut_vdisk(),
        }
        self.guests.extend(guests);
        self.wait_until_ready();
    }
}

/// Two vDisks under load, of which the second is returned.
fn two_vdisks() -> (Hosts, u64) {
    let mut hosts = four_disks(10);
    let second = hosts.create_vdisk(60, REGION_BLOCKS, 2);
    hosts.wait_until_ready();
    hosts.sweep(Action::Write);
    load(&mut hosts, &[Action::Write], SECOND / 10);
    (hosts, second)
}

fn withheld_slots(hosts: &Hosts) -> u32 {
    hosts.machine.pool.disks().iter().map(|disk| disk.withheld_slots()).sum()
}

#[test]
fn the_others_overwrite_the_pool_many_times_and_the_offline_vdisk_then_opens_whole() {
    for restarts in [false, true] {
        let (mut hosts, second) = two_vdisks();
        let guests = hosts.shut(second, true);
        hosts.wait_until_ready();
        hosts.sweep(Action::Read);
        (0..40).for_each(|_| hosts.sweep(Action::Write));
        assert!(withheld_slots(&hosts) > 0 && hosts.machine.pool.forecast(2).writable_bytes > 0);
        hosts.reopen(guests, restarts);
        hosts.sweep(Action::Read);
        assert_eq!((hosts.scrub(), withheld_slots(&hosts)), ((0, 0), 0));
    }
}

#[test]
fn the_others_are_read_and_rebuilt_though_a_disk_went_with_the_crash() {
    let (mut hosts, second) = two_vdisks();
    hosts.machine.members.get_mut(&DiskId(2)).unwrap().is_absent = true;
    let guests = hosts.shut(second, true);
    hosts.wait_until_ready();
    hosts.sweep(Action::Read);
    hosts.wait_for_rebuild();
    hosts.machine.bring_back(DiskId(2));
    (0..10).for_each(|_| hosts.sweep(Action::Write));
    hosts.reopen(guests, false);
    hosts.sweep(Action::Read);
}

#[test]
fn disks_that_list_nothing_give_no_slot_but_new_ones_give_all() {
    let (mut hosts, second) = two_vdisks();
    hosts.wait_for_answers();
    for member in hosts.machine.members.values_mut() {
        member.disk.erase_block(1);
    }
    let guests = hosts.shut(second, true);
    hosts.wait_until_ready();
    hosts.idle(SECOND);
    assert!(hosts.machine.pool.disks().iter().all(|disk| disk.used_slots() == disk.slots()));
    (0..2).for_each(|_| _ = hosts.machine.add_disk(64, MILLISECOND, DiskState::Active));
    hosts.idle(SECOND);
    (0..10).for_each(|_| hosts.sweep(Action::Write));
    hosts.reopen(guests, true);
    hosts.sweep(Action::Read);
}

#[test]
fn an_old_copy_of_a_disk_is_not_asked_which_slots_are_free() {
    let mut hosts = four_disks(1);
    hosts.machine.copy_disk(DiskId(0));
    let second = hosts.create_vdisk(250, REGION_BLOCKS, 2);
    hosts.wait_until_ready();
    hosts.sweep(Action::Write);
    hosts.restart_cleanly();
    hosts.machine.members.get_mut(&DiskId(0)).unwrap().reverts = true;
    let guests = hosts.shut(second, true);
    hosts.wait_until_ready();
    hosts.idle(SECOND);
    let reverted = hosts.machine.pool.disks()[0].clone();
    assert!(reverted.slots() - reverted.used_slots() < 8, "it has only what the other vDisk freed");
    (0..40).for_each(|_| hosts.sweep(Action::Write));
    hosts.reopen(guests, false);
    hosts.sweep(Action::Read);
}

#[test]
fn what_is_salvaged_is_right_or_an_error_and_the_vdisk_opens_whole_when_its_disks_return() {
    let mut salvaged = 0;
    for lost in (0..4).flat_map(|first| (0..first).map(move |second| [first, second].map(DiskId))) {
        let mut hosts = four_disks(20);
        let vdisk = hosts.vdisks()[0];
        hosts.idle(3 * SECOND);
        hosts.machine.may_be_offline = true;
        hosts.machine.members.iter_mut().for_each(|(id, it)| it.is_absent = lost.contains(id));
        hosts.crash(true);
        if hosts.opens() {
            continue;
        }
        let writes =
            |hosts: &Hosts| hosts.machine.members.values().map(|it| it.disk.writes).sum::<u64>();
        hosts.idle(SECOND);
        let before = writes(&hosts);
        hosts.machine.salvage(vdisk);
        if hosts.opens() {
            (hosts.excuses.unreadable, hosts.excuses.unavailable) = (true, true);
            hosts.sweep(Action::Read);
            let (failed, all) = (hosts.errors.len(), hosts.guests[&vdisk.into()].regions.len());
            salvaged += usize::from(failed < all / 2);
            hosts.submit(vdisk, Action::Write, 0..8);
            hosts.wait_for_answers();
            assert_eq!(hosts.errors[failed..], [BlockError::Unavailable]);
            hosts.excuses = Excuses::default();
            // The placer's probes are the only writes.
            assert!(writes(&hosts) <= before + 8);
        }
        hosts.machine.members.values_mut().for_each(|member| member.is_absent = false);
        hosts.crash(true);
        assert!(hosts.opens());
        hosts.sweep(Action::Read);
    }
    assert!(salvaged >= 2, "most of it was read after only {salvaged} of the losses");
}
