//! Votes that follow the disks, and starts that are forced.

use placement_core::DiskId;

use super::rig::{EIO, Rig};
use super::rules::{commit, value_on};
use crate::{Catalog, Condition, Failure, Refusal};

fn condition(catalog: &Catalog, id: u32) -> &Condition {
    &catalog.contents().member(DiskId(id)).unwrap().condition
}

/// Forces a start on one disk, which then commits `value`.
fn force(rig: &mut Rig, index: usize, value: u64) -> Catalog {
    let mut catalog = rig.open_with(&[index], Catalog::open_by_force).unwrap();
    commit(rig, &mut catalog, value);
    catalog
}

#[test]
fn the_last_survivor_starts_alone_and_those_that_it_left_behind_do_not() {
    let (mut rig, mut catalog) = Rig::formatted(3);
    for lost in [0, 1] {
        rig.disks[lost].error = Some(EIO);
        commit(&mut rig, &mut catalog, 7 + lost as u64);
        rig.run_until_idle(&mut catalog);
    }
    assert!(catalog.could_restart());
    assert_eq!(value_on(&mut rig, &[2]), 8);
    assert!(matches!(rig.open(&[0, 1]), Err(Refusal::NoQuorum { .. })));
}

#[test]
fn a_failure_outlasts_a_start_and_an_absence_does_not() {
    let (mut rig, mut catalog) = Rig::formatted(4);
    let failure = Failure { reason: "é".repeat(99), errors: 3, ..Failure::default() };
    catalog.fail(DiskId(0), failure);
    catalog.detach(DiskId(1));
    rig.run_until_idle(&mut catalog);
    let mut catalog = rig.open(&[0, 1, 2, 3]).unwrap();
    rig.run_until(&mut catalog, Catalog::is_settled);
    assert_eq!(condition(&catalog, 0).failure().map(|it| it.errors), Some(3));
    assert!(!catalog.is_attached(DiskId(0)) && condition(&catalog, 1).votes());
    catalog.attach(DiskId(0), &rig.findings(0).unwrap()).unwrap();
    rig.run_until(&mut catalog, Catalog::is_settled);
    assert!(condition(&catalog, 0).votes());
}

#[test]
fn a_disk_that_cannot_be_written_still_counts_towards_a_start() {
    let (mut rig, _) = Rig::formatted(2);
    let (writable, mut read_only) = (rig.findings(0).unwrap(), rig.findings(1).unwrap());
    read_only.is_writable = false;
    let before = rig.disks[1].medium.clone();
    let mut catalog = Catalog::open(&[&writable, &read_only]).unwrap();
    rig.run_until(&mut catalog, Catalog::is_settled);
    assert!(rig.disks[1].medium == before && catalog.could_restart());
}

#[test]
fn a_forced_start_outranks_whatever_the_absent_disk_goes_on_to_hold() {
    let (mut rig, mut catalog) = Rig::formatted(2);
    catalog.detach(DiskId(0));
    rig.run_until_idle(&mut catalog);
    let forced = force(&mut rig, 0, 7);
    for value in 8..12 {
        let mut other = rig.open(&[1]).unwrap();
        commit(&mut rig, &mut other, value);
    }
    assert!(matches!(forced.identify(&rig.findings(1).unwrap()), Err(Refusal::Diverged { .. })));
    let both = rig.open(&[0, 1]).unwrap();
    assert_eq!(both.contents().last_scrub_unix_seconds, 7);
    assert!(!both.is_attached(DiskId(1)));
}

#[test]
fn an_abandoned_disk_is_no_member_and_two_forced_halves_never_merge() {
    let (mut rig, _) = Rig::formatted(2);
    let forced = force(&mut rig, 0, 7);
    assert_eq!(forced.identify(&rig.findings(1).unwrap()).unwrap(), None);
    assert!(matches!(rig.open(&[1]), Err(Refusal::NoQuorum { .. })));
    force(&mut rig, 1, 8);
    let both = rig.open_with(&[0, 1], Catalog::open_by_force);
    assert!(matches!(both, Err(Refusal::Split { .. })));
}

#[test]
fn a_node_whose_disks_fail_in_turn_still_commits_through_etcd() {
    let (mut rig, mut catalog) = Rig::formatted(2);
    catalog.store_vdisks_elsewhere();
    rig.run_until_idle(&mut catalog);
    catalog.detach(DiskId(0));
    rig.disks[1].error = Some(EIO);
    rig.run_until_idle(&mut catalog);
    let ticket = catalog.set_root(1, Default::default());
    assert!(!catalog.is_committed(ticket));
    catalog.set_committed_elsewhere(ticket);
    assert!(catalog.is_committed(ticket));
}
