//! Many vDisks with one small write each in flight, which share a journal.

use placement_core::DiskId;

use super::hosts::{Action, Hosts, REGION_BLOCKS};
use super::scenarios::pool_of_four;
use crate::time::{MILLISECOND, SECOND};
use crate::{DiskState, Store};

const WRITERS: usize = 12;

/// The last vDisk takes no part.
fn crowd() -> Hosts {
    let mut hosts = pool_of_four(256);
    (0..=WRITERS).for_each(|_| _ = hosts.create_vdisk(4, REGION_BLOCKS, 2));
    hosts.wait_until_ready();
    hosts.sweep(Action::Write);
    hosts.restart_cleanly();
    write_together(&mut hosts, WRITERS, 200);
    hosts
}

/// Returns the disks' writes for each of the hosts'.
fn write_together(hosts: &mut Hosts, writers: usize, rounds: u64) -> f64 {
    let writes =
        |hosts: &Hosts| hosts.machine.members.values().map(|it| it.disk.writes).sum::<u64>();
    let before = writes(hosts);
    for round in 0..rounds {
        let start = round % REGION_BLOCKS * 8;
        for vdisk in hosts.vdisks().into_iter().take(writers) {
            hosts.submit(vdisk, Action::Write, start..start + 8);
        }
        hosts.wait_for_answers();
    }
    (writes(hosts) - before) as f64 / (rounds * writers as u64) as f64
}

fn members(hosts: &Hosts) -> usize {
    hosts.machine.vdisks.values().filter(|it| it.root.journal().is_some()).count()
}

#[test]
fn their_writes_share_disk_requests_and_a_lone_vdisk_does_without() {
    let mut hosts = crowd();
    let cost = write_together(&mut hosts, WRITERS, 300);
    assert!(cost < 0.4, "each write took {cost} disk requests");
    assert_eq!(members(&hosts), WRITERS);

    write_together(&mut hosts, 1, 6000);
    assert_eq!((members(&hosts), hosts.machine.journals.len()), (0, 0));
    hosts.crash(true);
    hosts.wait_until_ready();
    hosts.sweep(Action::Read);
}

#[test]
fn a_clean_stop_leaves_nothing_in_a_journal() {
    let mut hosts = crowd();
    assert_eq!(members(&hosts), WRITERS);
    hosts.restart_cleanly();
    assert_eq!((members(&hosts), hosts.machine.journals.len()), (0, 0));
    hosts.sweep(Action::Read);
}

#[test]
fn the_journal_goes_round_a_disk_that_hangs() {
    for disk in (0..4).map(DiskId) {
        let mut hosts = crowd();
        hosts.longest_wait_ns = 0;
        hosts.machine.disk(disk).faults.hung_until_ns = hosts.machine.now_ns + 60 * SECOND;
        write_together(&mut hosts, WRITERS, 300);
        assert!(hosts.longest_wait_ns < 100 * MILLISECOND, "{} ns", hosts.longest_wait_ns);
        hosts.sweep(Action::Read);
    }
}

#[test]
fn a_lost_disk_ends_the_journal_and_the_pool_then_outlasts_another() {
    let mut hosts = crowd();
    hosts.machine.disk(DiskId(0)).faults.is_dead = true;
    hosts.machine.pool.set_state(DiskId(0), DiskState::Failed);
    let vdisk = hosts.vdisks()[0];
    let depends = |store: &mut Store, key| (1..4).all(|it| store.depends_on(key, DiskId(it), &[]));
    assert!(hosts.machine.with_volume(vdisk, depends), "any other disk may have the only copy");
    write_together(&mut hosts, WRITERS, 100);
    hosts.wait_for_rebuild();
    assert_eq!((members(&hosts), hosts.machine.can_lose()), (0, 1));
    (0..8).for_each(|_| hosts.try_losing(1));
}

#[test]
fn a_salvage_has_the_copies_though_some_of_the_journal_is_lost() {
    let mut hosts = crowd();
    let vdisk = hosts.vdisks()[0];
    hosts.submit(vdisk, Action::Write, 0..8);
    let outdated = super::model::data(hosts.last_request() as u32, &(0..8));
    write_together(&mut hosts, WRITERS, 4);
    hosts.machine.members.values_mut().for_each(|member| member.disk.spoil(&outdated));
    assert_salvage_has_the_last_writes(hosts);
}

#[test]
fn a_journal_that_cannot_be_read_keeps_only_its_members_shut_and_only_until_it_can() {
    let mut hosts = crowd();
    let spoil = |hosts: &mut Hosts| {
        let disks = hosts.machine.members.values_mut();
        disks.for_each(|it| it.disk.spoil_all(|block| block.starts_with(b"SDSTPFRM")));
    };
    spoil(&mut hosts);
    hosts.machine.may_be_offline = true;
    hosts.crash(true);
    hosts.idle(10 * SECOND);
    let open = Vec::from_iter(hosts.machine.vdisks.values().map(|it| it.is_open));
    assert_eq!(open, [vec![false; WRITERS], vec![true]].concat());
    let bystander = hosts.vdisks()[WRITERS].into();
    (0..20).for_each(|_| hosts.sweep_view(bystander, Action::Write));

    // Spoiling them again flips the bits back.
    spoil(&mut hosts);
    hosts.machine.open_offline_vdisks();
    hosts.wait_until_ready();
    hosts.sweep(Action::Read);
    hosts.wait_for("the journal's end", |hosts| hosts.machine.journals.is_empty());
    hosts.vdisks().into_iter().for_each(|id| hosts.delete_vdisk(id));
    let is_empty =
        |hosts: &mut Hosts| hosts.machine.pool.disks().iter().all(|it| it.used_slots() == 0);
    hosts.wait_for("an empty pool", is_empty);
}

/// Salvages the first vDisk, which must claim no slot.
fn assert_salvage_has_the_last_writes(mut hosts: Hosts) {
    let vdisk = hosts.vdisks()[0];
    hosts.machine.may_be_offline = true;
    hosts.crash(true);
    hosts.idle(10 * SECOND);
    assert!(!hosts.machine.vdisks[&vdisk].is_open);
    let used =
        |hosts: &Hosts| Vec::from_iter(hosts.machine.pool.disks().iter().map(|it| it.used_slots()));
    let before = used(&hosts);
    hosts.machine.salvage(vdisk);
    hosts.wait_for("a salvage", |hosts| hosts.machine.vdisks[&vdisk].is_open);
    hosts.sweep_view(vdisk.into(), Action::Read);
    assert_eq!(used(&hosts), before);
}

/// Spoils every copy of the header of one of a volume's log records, which a later one vouches for.
fn lose_a_record(hosts: &mut Hosts, is_of_volume: impl Fn(u64) -> bool) {
    let word = |block: &[u8], at: usize| u64::from_le_bytes(block[at..][..8].try_into().unwrap());
    let is_own = |block: &[u8]| block.starts_with(b"SDSTPREC") && is_of_volume(word(block, 32));
    let vouched_below = std::cell::Cell::new(0);
    for member in hosts.machine.members.values_mut() {
        member.disk.spoil_all(|block| {
            vouched_below.update(|it| if is_own(block) { it.max(word(block, 56)) } else { it });
            false
        });
    }
    for member in hosts.machine.members.values_mut() {
        member.disk.spoil_all(|block| is_own(block) && word(block, 48) + 1 == vouched_below.get());
    }
}

#[test]
fn a_salvage_has_the_copies_though_the_journal_does_not_open() {
    let mut hosts = crowd();
    write_together(&mut hosts, WRITERS, 4);
    // The frame that is lost has no copy of the first vDisk's.
    for vdisk in hosts.vdisks().into_iter().skip(1).take(WRITERS - 1).cycle().take(3 * WRITERS) {
        hosts.submit(vdisk, Action::Write, 0..8);
        if hosts.in_flight() == WRITERS - 1 {
            hosts.wait_for_answers();
        }
    }
    hosts.wait_for_answers();
    let vdisks = hosts.vdisks();
    lose_a_record(&mut hosts, |volume| !vdisks.contains(&volume));
    assert_salvage_has_the_last_writes(hosts);
}

#[test]
fn a_salvage_has_the_copies_of_a_record_that_its_own_log_has_lost() {
    let mut hosts = crowd();
    let vdisk = hosts.vdisks()[0];
    write_together(&mut hosts, WRITERS, 4);
    // The deferred record goes to the log meanwhile, and the trim's vouches for it.
    hosts.idle(SECOND + SECOND / 2);
    hosts.submit(vdisk, Action::Zero, 8 * (REGION_BLOCKS - 1)..8 * REGION_BLOCKS);
    hosts.wait_for_answers();
    lose_a_record(&mut hosts, |volume| volume == vdisk);
    assert_salvage_has_the_last_writes(hosts);
}

#[test]
fn a_journal_that_an_offline_vdisk_keeps_does_not_count_as_about_to_be_freed() {
    for disk in (0..4).map(DiskId) {
        let mut hosts = crowd();
        hosts.machine.members.get_mut(&disk).unwrap().is_absent = true;
        hosts.shut(hosts.vdisks()[0], true);
        hosts.wait_until_ready();
        hosts.machine.bring_back(disk);
        hosts.idle(60 * SECOND);
        assert_eq!(hosts.machine.journals.len(), 1);
        assert!(hosts.machine.pool.disks().iter().all(|it| it.reclaiming_slots() == 0));
    }
}

#[test]
fn after_a_scrub_nothing_depends_on_a_journal_that_has_rotted() {
    for disk in (0..4).map(DiskId) {
        let mut hosts = crowd();
        hosts.machine.disk(disk).spoil_all(|block| block.starts_with(b"SDSTPFRM"));
        hosts.scrub();
        (0..8).for_each(|_| hosts.try_losing(1));
    }
}
