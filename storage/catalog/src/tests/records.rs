//! A node's copy of its cluster's records.

use block::BLOCK_BYTES;
use vdisk::Initiator;
use vdisk::reservation::Registrant;

use super::rig::Rig;
use crate::area::max_body_bytes;
use crate::{Catalog, CatalogFull, RecordsUpdate, VDisk};

fn update(revision: u64, values: &[(&str, Option<&str>)]) -> RecordsUpdate {
    let values = values.iter().map(|&(key, value)| (key.into(), value.map(Into::into)));
    RecordsUpdate { revision, is_whole: false, values: values.collect() }
}

/// Together they are more than slot 0 holds.
fn many(revision: u64) -> RecordsUpdate {
    let values = (0..max_body_bytes(0) / 400).map(|id| (id.to_string(), Some("\"".repeat(200))));
    RecordsUpdate { revision, is_whole: true, values: values.collect() }
}

fn of_a_node() -> (Rig, Catalog) {
    let (rig, mut catalog) = Rig::formatted(1);
    catalog.store_vdisks_elsewhere();
    (rig, catalog)
}

/// The revision and the records that a start would find.
fn stored(rig: &mut Rig, catalog: &mut Catalog) -> (u64, String) {
    rig.run_until_idle(catalog);
    let contents = rig.open(&[0]).unwrap().contents().clone();
    let records = contents.records.iter().map(|(key, value)| format!("{key}={value};"));
    (contents.records_revision, records.collect())
}

#[test]
fn the_copy_follows_changes_and_whole_lists() {
    let (mut rig, mut catalog) = of_a_node();
    catalog.copy_records(update(3, &[("a", Some("1")), ("b", Some("2")), ("c", Some("3"))]));
    assert_eq!(stored(&mut rig, &mut catalog), (3, "a=1;b=2;c=3;".into()));
    catalog.copy_records(update(4, &[("a", None), ("b", Some("4"))]));
    assert_eq!(stored(&mut rig, &mut catalog), (4, "b=4;c=3;".into()));
    // Another etcd may have reached the same revision.
    catalog.copy_records(RecordsUpdate { is_whole: true, ..update(4, &[("c", Some("5"))]) });
    assert_eq!(stored(&mut rig, &mut catalog), (4, "c=5;".into()));
}

#[test]
fn a_copy_that_does_not_fit_holds_no_commit_up_and_goes_in_whole_once_it_does() {
    let (mut rig, mut catalog) = of_a_node();
    catalog.copy_records(update(1, &[("a", Some("1"))]));
    catalog.copy_records(many(2));
    catalog.copy_records(update(3, &[("b", Some("2"))]));
    let ticket = catalog.set_last_scrub(1);
    assert_eq!(stored(&mut rig, &mut catalog), (1, "a=1;".into()));
    assert!(catalog.is_on_disks(ticket) && catalog.lacks_room_for_records());

    while catalog.wants_to_grow() {
        rig.grow(&mut catalog);
    }
    let (revision, records) = stored(&mut rig, &mut catalog);
    assert!(revision == 3 && records.ends_with("b=2;") && !records.contains("a="));
    assert!(records.len() > max_body_bytes(0) / 2 && !catalog.lacks_room_for_records());
}

#[test]
fn without_room_for_the_copy_a_new_vdisk_is_refused_and_settings_are_not() {
    let (mut rig, mut catalog) = of_a_node();
    let [mut old, new] = ["old", "new"].map(|name| VDisk::new(name.into(), rig.uuid(), 1 << 30, 1));
    catalog.add_vdisk(old.clone()).unwrap();
    catalog.copy_records(many(1));
    assert_eq!(catalog.add_vdisk(new.clone()), Err(CatalogFull));
    old.access.open_to_all = false;
    old.reservations.generation = 1_000_000;
    assert!(catalog.update_vdisk(old.clone()).is_ok());
    assert!(catalog.update_vdisk(VDisk { name: "longer".into(), ..old }).is_ok());

    while catalog.wants_to_grow() {
        rig.grow(&mut catalog);
    }
    rig.run_until_idle(&mut catalog);
    assert!(catalog.add_vdisk(new).is_ok());
}

#[test]
fn a_commit_writes_only_the_records_that_have_changed() {
    let (mut rig, mut catalog) = of_a_node();
    catalog.copy_records(many(1));
    while catalog.wants_to_grow() {
        rig.grow(&mut catalog);
    }
    rig.run_until_idle(&mut catalog);
    let (before, mut listed) = (rig.disks[0].written_bytes, many(2));
    listed.values.insert("7".into(), Some("new".into()));
    catalog.copy_records(listed);
    let (revision, records) = stored(&mut rig, &mut catalog);
    assert!(revision == 2 && records.contains(";7=new;"));
    assert!(rig.disks[0].written_bytes - before <= 2 * 3 * BLOCK_BYTES);
}

#[test]
fn the_disks_keep_a_joining_pools_vdisks_until_the_copy_has_them() {
    let (mut rig, mut catalog) = Rig::formatted(1);
    catalog.add_vdisk(VDisk::new("v".into(), rig.uuid(), 1 << 30, 1)).unwrap();
    catalog.copy_records(update(1, &[("nodes/1", Some("importing"))]));
    catalog.store_vdisks_elsewhere();
    rig.run_until_idle(&mut catalog);
    assert!(catalog.contents().vdisks.is_empty());
    assert_eq!(rig.open(&[0]).unwrap().contents().vdisks.len(), 1);

    catalog.copy_records(RecordsUpdate { is_whole: true, ..update(2, &[("v", Some("root"))]) });
    assert_eq!(stored(&mut rig, &mut catalog), (2, "v=root;".into()));
    assert!(rig.open(&[0]).unwrap().contents().vdisks.is_empty());
}

#[test]
fn registrants_never_take_the_room_of_a_replacement_disk() {
    let (mut rig, mut catalog) = Rig::formatted(1);
    let mut vdisk = VDisk::new("v".into(), rig.uuid(), 1 << 30, 1);
    catalog.add_vdisk(vdisk.clone()).unwrap();
    while catalog.update_vdisk(vdisk.clone()).is_ok() {
        let initiator = Initiator::Nvme { host_id: rig.uuid() };
        vdisk.reservations.registrants.push(Registrant { initiator, key: 1 });
    }
    rig.disks.push(Default::default());
    rig.join(&mut catalog, 1);
    rig.run_until(&mut catalog, Catalog::is_settled);
    assert_eq!(catalog.contents().members.len(), 2);
}
