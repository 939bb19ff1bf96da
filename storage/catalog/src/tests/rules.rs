//! One rule of the catalog at a time.

use block::{DiskError, SECTOR_BYTES};
use placement_core::DiskId;
use store::time::MILLISECOND;

use super::rig::{Disk, EIO, Rig};
use crate::format::{AREA_OFFSETS, FORMAT_VERSION, SUPERBLOCK_OFFSETS, seal};
use crate::{Catalog, Event, MembershipError, Refusal, Replicas, Snapshot, VDisk};

fn replicas_kept(catalog: &Catalog, id: u64) -> usize {
    Replicas::kept(&catalog.contents().vdisks).of(catalog.contents().vdisk(id).unwrap())
}

/// Commits `value`, and returns how long that took.
pub fn commit(rig: &mut Rig, catalog: &mut Catalog, value: u64) -> u64 {
    let (ticket, began_ns) = (catalog.set_last_scrub(value), rig.now_ns);
    rig.run_until(catalog, |catalog| catalog.is_committed(ticket));
    rig.now_ns - began_ns
}

pub fn value_on(rig: &mut Rig, present: &[usize]) -> u64 {
    rig.open(present).unwrap().contents().last_scrub_unix_seconds
}

#[test]
fn a_hung_disk_costs_one_grace_and_catches_up_when_it_wakes() {
    let (mut rig, mut catalog) = Rig::formatted(4);
    assert_eq!(commit(&mut rig, &mut catalog, 1), 2 * MILLISECOND);
    rig.disks[3].latency_ns = 10_000 * MILLISECOND;
    assert_eq!(commit(&mut rig, &mut catalog, 2), 22 * MILLISECOND);
    assert_eq!(commit(&mut rig, &mut catalog, 3), 2 * MILLISECOND);
    rig.run_until_idle(&mut catalog);
    let areas = |index: usize| rig.disks[index].medium.range(AREA_OFFSETS[0]..);
    assert!(areas(3).eq(areas(0)));
}

#[test]
fn edits_made_during_a_commit_share_the_next() {
    let (mut rig, mut catalog) = Rig::formatted(3);
    catalog.set_last_scrub(1);
    rig.submit(&mut catalog);
    (2..50).for_each(|value| _ = catalog.set_last_scrub(value));
    assert_eq!(commit(&mut rig, &mut catalog, 50), 4 * MILLISECOND);
}

#[test]
fn a_failed_write_is_reported_and_not_counted_until_the_disk_is_back() {
    let (mut rig, mut catalog) = Rig::formatted(3);
    (rig.disks[1].error, rig.disks[2].error) = (Some(EIO), Some(EIO));
    let ticket = catalog.set_last_scrub(1);
    rig.run_until_idle(&mut catalog);
    assert!(!catalog.is_committed(ticket) && !catalog.can_commit());
    assert_eq!(catalog.poll_event(), Some(Event::DiskFailed { disk: DiskId(1), error: EIO }));
    rig.disks[1].error = None;
    catalog.attach(DiskId(1), &rig.findings(1).unwrap()).unwrap();
    rig.run_until(&mut catalog, |catalog| catalog.is_committed(ticket));
}

#[test]
fn a_full_file_system_delays_a_commit_and_fails_no_disk() {
    let (mut rig, mut catalog) = Rig::formatted(1);
    rig.disks[0].error = Some(DiskError::NoSpace);
    let ticket = catalog.set_last_scrub(1);
    rig.submit(&mut catalog);
    (0..5).for_each(|_| assert!(rig.advance(&mut catalog)));
    assert!(!catalog.is_committed(ticket));
    rig.disks[0].error = None;
    rig.run_until(&mut catalog, |catalog| catalog.is_committed(ticket));
    assert_eq!(catalog.poll_event(), None);
}

#[test]
fn half_of_the_members_cannot_start() {
    let (mut rig, _) = Rig::formatted(4);
    let refusal = rig.open(&[2, 0]).unwrap_err().to_string();
    assert!(refusal.contains("2 of the pool's 4") && refusal.ends_with("disk1 or disk3"));
    rig.open(&[3, 2, 0]).unwrap();
}

#[test]
fn starts_that_reached_one_disk_do_not_outrank_a_later_commit() {
    let (mut rig, _) = Rig::formatted(3);
    rig.disks[1..].iter_mut().for_each(|disk| disk.latency_ns *= 1000);
    for _ in 0..3 {
        let mut catalog = rig.open(&[0, 1, 2]).unwrap();
        rig.submit(&mut catalog);
        while rig.disks[0].outstanding.is_some() {
            rig.advance(&mut catalog);
        }
        rig.crash(true);
    }
    let mut catalog = rig.open(&[1, 2]).unwrap();
    commit(&mut rig, &mut catalog, 7);
    assert_eq!(value_on(&mut rig, &[0, 1]), 7);
}

#[test]
fn a_joiner_does_not_make_up_a_quorum_of_the_old_members() {
    let (mut rig, mut catalog) = Rig::formatted(3);
    rig.disks.push(Disk { latency_ns: MILLISECOND, ..Disk::default() });
    rig.join(&mut catalog, 3);
    rig.run_until(&mut catalog, |catalog| catalog.contents().members.len() == 4);
    (rig.disks[1].error, rig.disks[2].error) = (Some(EIO), Some(EIO));
    rig.run_until_idle(&mut catalog);
    assert!(!catalog.is_committed(catalog.ticket()), "disks 1 and 2 could start without it");
}

#[test]
fn rot_in_either_area_of_a_lone_disk_loses_nothing() {
    for offset in AREA_OFFSETS {
        let (mut rig, mut catalog) = Rig::formatted(1);
        commit(&mut rig, &mut catalog, 7);
        rig.disks[0].flip_bit(offset + SECTOR_BYTES as u64);
        assert_eq!(value_on(&mut rig, &[0]), 7);
    }
}

#[test]
fn a_scrub_mends_every_piece() {
    let (mut rig, mut catalog) = Rig::formatted(3);
    let sound = rig.disks[1].medium.clone();
    for offset in SUPERBLOCK_OFFSETS.into_iter().chain(AREA_OFFSETS) {
        rig.disks[1].flip_bit(offset + 30);
    }
    catalog.scrub();
    rig.run_until(&mut catalog, |catalog| !catalog.is_scrubbing());
    assert!(rig.disks[1].medium == sound);
    assert_eq!([0, 1].map(|id| catalog.mended_pieces(DiskId(id))), [0, 4]);
}

#[test]
fn a_start_mends_one_superblock_from_the_other() {
    for offset in SUPERBLOCK_OFFSETS {
        let (mut rig, _) = Rig::formatted(1);
        let sound = rig.disks[0].medium[&offset];
        rig.disks[0].flip_bit(offset + 16);
        let mut catalog = rig.open(&[0]).unwrap();
        rig.run_until(&mut catalog, Catalog::is_open);
        assert_eq!(rig.disks[0].medium[&offset], sound);
    }
}

#[test]
fn a_newer_format_is_refused_wherever_it_shows() {
    for offset in SUPERBLOCK_OFFSETS.into_iter().chain(AREA_OFFSETS) {
        let (mut rig, _) = Rig::formatted(1);
        let sector = rig.disks[0].medium.get_mut(&offset).unwrap();
        let magic = *sector.first_chunk().unwrap();
        seal(sector, magic, FORMAT_VERSION + 1, &[]);
        assert!(matches!(rig.survey(0), Err(Refusal::NewerFormat { version: 3, .. })));
    }
}

#[test]
fn copies_and_strangers_are_refused_by_name() {
    let (mut rig, _) = Rig::formatted(3);
    rig.disks[2].medium = rig.disks[0].medium.clone();
    let refusal = rig.open(&[0, 1, 2]).unwrap_err().to_string();
    assert!(refusal.starts_with("disk2 and disk0 are copies"), "{refusal}");
    rig.disks[2].medium = Rig::formatted(1).0.disks.remove(0).medium;
    let refusal = rig.open(&[0, 1, 2]).unwrap_err().to_string();
    assert!(refusal.starts_with("disk2 belongs to another pool"), "{refusal}");
}

#[test]
fn a_disk_that_leaves_is_blank_and_one_that_is_needed_stays() {
    let (mut rig, mut catalog) = Rig::formatted(4);
    catalog.leave(DiskId(3)).unwrap();
    rig.run_until(&mut catalog, Catalog::is_settled);
    assert_eq!(catalog.poll_event(), Some(Event::Left { disk: DiskId(3), wiped: true }));
    assert!(rig.disks[3].medium.is_empty());
    catalog.detach(DiskId(2));
    assert_eq!(catalog.could_spare(DiskId(1)), Err(MembershipError::NoQuorum));
    rig.run_until(&mut catalog, Catalog::is_settled);
    catalog.leave(DiskId(2)).unwrap();
}

#[test]
fn what_is_deleted_stays_exactly_as_long_as_a_clone_stands_on_it() {
    let (mut rig, mut catalog) = Rig::formatted(1);
    let [first, second] = [1, 2].map(|id| serde_json::from_value(id.into()).unwrap());
    let mut ids = Vec::new();
    let mut vdisk = VDisk::new("root".into(), rig.uuid(), 1 << 30, 1);
    for (clone, replicas) in [("child", 3), ("grandchild", 2), ("unused", 1)] {
        let snapshot = |id| Snapshot {
            id,
            name: Some(format!("{id:?}")),
            uuid: vdisk.uuid,
            size_bytes: 1 << 30,
            taken_unix_seconds: 0,
            reservations: Default::default(),
            set: None,
        };
        vdisk.snapshots = [first, second].map(snapshot).into();
        ids.push(vdisk.id);
        catalog.add_vdisk(vdisk.clone()).unwrap();
        vdisk = vdisk.clone_from_snapshot(&vdisk.snapshots[0], clone.into(), rig.uuid());
        vdisk.replicas = replicas;
    }
    let snapshots = |catalog: &Catalog| {
        Vec::from_iter(catalog.contents().vdisks.iter().map(|vdisk| vdisk.snapshots.len()))
    };
    assert_eq!(replicas_kept(&catalog, ids[0]), 3);
    catalog.delete_snapshot(ids[0], first);
    catalog.delete_snapshot(ids[0], second);
    catalog.delete_vdisk(ids[1]);
    assert_eq!(snapshots(&catalog), [1, 1, 2]);
    assert_eq!(replicas_kept(&catalog, ids[0]), 2);
    assert_eq!(catalog.contents().vdisk_named("child"), None);
    catalog.delete_vdisk(ids[2]);
    assert_eq!(snapshots(&catalog), [0]);
}
