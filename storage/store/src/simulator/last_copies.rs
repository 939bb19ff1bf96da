//! Stale disks and lost records, each on a quiet pool.

use placement_core::DiskId;

use super::hosts::{Action, Hosts};
use super::scenarios::{four_disks, load, write_marked_block};
use crate::time::SECOND;

fn start_without(hosts: &mut Hosts, absent: Option<DiskId>) -> bool {
    hosts.machine.members.iter_mut().for_each(|(&id, it)| it.is_absent = Some(id) == absent);
    hosts.crash(true);
    hosts.opens()
}

fn await_health(hosts: &mut Hosts) {
    hosts.wait_for("health", |hosts| hosts.machine.is_healthy());
}

fn revert(hosts: &mut Hosts, disk: DiskId) {
    hosts.machine.copy_disk(disk);
    hosts.sweep(Action::Write);
    load(hosts, &[Action::Write], SECOND / 10);
    hosts.machine.members.get_mut(&disk).unwrap().reverts = true;
}

#[test]
fn a_reverted_disk_counts_only_once_it_is_resynchronised_and_is_not_blamed() {
    for other in (1..4).map(DiskId) {
        let mut hosts = four_disks(20);
        revert(&mut hosts, DiskId(0));
        hosts.restart_cleanly();
        assert_eq!((hosts.machine.is_healthy(), hosts.machine.can_lose()), (false, 0));
        // The disk has the newest catalog by now.
        assert!(start_without(&mut hosts, None) && !hosts.machine.is_healthy());
        await_health(&mut hosts);
        assert_eq!(hosts.machine.can_lose(), 1);
        assert!(hosts.machine.pool.disks().iter().all(|disk| disk.bad_blocks() == 0));
        assert!(start_without(&mut hosts, Some(other)));
        hosts.sweep(Action::Read);
    }
}

#[test]
fn recovery_does_not_take_a_reverted_disks_word_for_where_the_log_ends() {
    let mut hosts = four_disks(1);
    (0..4).for_each(|disk| hosts.machine.copy_disk(DiskId(disk)));
    hosts.restart_cleanly();
    hosts.submit(hosts.vdisks()[0], Action::Write, 0..8);
    hosts.wait_for_answers();
    let block = super::model::data(hosts.last_request() as u32, &(0..8));
    let mut holders = hosts.machine.members.iter_mut().filter(|(_, it)| it.disk.holds(&block));
    holders.next().unwrap().1.reverts = true;
    let other = *holders.next().unwrap().0;

    hosts.machine.may_be_offline = true;
    assert!(!start_without(&mut hosts, Some(other)));
    assert!(start_without(&mut hosts, None));
    hosts.sweep(Action::Read);
}

#[test]
fn a_record_that_only_an_absent_disk_has_is_kept_named_and_mended() {
    let mut hosts = four_disks(10);
    let (block, holders) = write_marked_block(&mut hosts);
    hosts.machine.disk(holders[0]).lose_record_of(&block);
    start_without(&mut hosts, Some(holders[1]));
    hosts.wait_for_rebuild();
    assert_eq!(hosts.scrub().1, 1);

    start_without(&mut hosts, None);
    await_health(&mut hosts);
    start_without(&mut hosts, Some(holders[1]));
    hosts.sweep(Action::Read);
}

#[test]
fn a_record_that_no_replica_has_fails_the_scrub_and_is_remembered_until_overwritten() {
    let mut hosts = four_disks(10);
    let (block, holders) = write_marked_block(&mut hosts);
    holders.iter().for_each(|&disk| hosts.machine.disk(disk).lose_record_of(&block));
    let damage = |hosts: &Hosts| hosts.machine.reports().next().unwrap().unreadable.len();
    assert_eq!((hosts.scrub(), damage(&hosts)), ((0, 1), 1));
    start_without(&mut hosts, None);
    assert_eq!(damage(&hosts), 1);
    hosts.idle(5 * SECOND);
    assert_eq!(damage(&hosts), 1);

    hosts.submit(hosts.vdisks()[0], Action::Write, 40..48);
    hosts.wait_for_answers();
    start_without(&mut hosts, None);
    await_health(&mut hosts);
}
