use catalog::{Snapshot, Stage};
use serde_json::{from_value, json};
use store::SnapshotId;

use super::*;
use crate::Loss;
use crate::draft::Draft;
use crate::records::Key;

const WEB: u64 = 1;
const LOST_NODE: u16 = 2;

fn edit(etcd: &mut Etcd, id: u64, change: impl FnOnce(&mut VDisk)) {
    let view = etcd.view();
    let mut vdisk = view.vdisks[&id].vdisk.clone();
    change(&mut vdisk);
    let mut draft = Draft::new(&view);
    draft.put(Key::Vdisk(id), &view.vdisks[&id].followed_by(vdisk, 1000));
    etcd.commit(draft.finish().unwrap()).unwrap();
}

fn go_solo(vdisk: &mut VDisk) {
    let solo = json!({"node": LOST_NODE, "sequence": 1});
    vdisk.root = from_value(json!({"version": 1, "seeds": [], "solo": solo})).unwrap();
}

/// The clone's id is ten times the snapshot's.
fn snapshot_and_clone(etcd: &mut Etcd, number: u64, name: &str) {
    let id: SnapshotId = from_value(json!(number)).unwrap();
    let (uuid, reservations) = (Uuid::from_u64_pair(0, 10 * number), Default::default());
    let (name, set) = (Some(name.to_owned()), None);
    let snapshot =
        Snapshot { id, name, uuid, size_bytes: 1 << 20, taken_unix_seconds: 0, reservations, set };
    edit(etcd, WEB, |web| web.snapshots.push(snapshot.clone()));
    let view = etcd.view();
    let clone = view.vdisks[&WEB].vdisk.clone_from_snapshot(&snapshot, format!("c{number}"), uuid);
    let mut draft = Draft::new(&view);
    draft.put(Key::Vdisk(clone.id), &crate::records::VdiskRecord::new(WEB, clone));
    etcd.commit(draft.finish().unwrap()).unwrap();
}

fn fall_back(etcd: &mut Etcd) -> Vec<Loss> {
    let (transaction, losses) = crate::fall_back(&etcd.view(), LOST_NODE).unwrap();
    etcd.commit(transaction).unwrap();
    assert_eq!(crate::fall_back(&etcd.view(), LOST_NODE), None);
    losses
}

fn loss(vdisk: &str, back_to_unix_seconds: Option<u64>, snapshots: &[&str]) -> Loss {
    let snapshots = snapshots.iter().map(|&name| name.into()).collect();
    Loss { vdisk: vdisk.into(), back_to_unix_seconds, snapshots }
}

#[test]
fn later_snapshots_and_their_clones_go_with_the_writes() {
    let mut etcd = founded();
    snapshot_and_clone(&mut etcd, 1, "before");
    let before = etcd.view();
    edit(&mut etcd, WEB, go_solo);
    snapshot_and_clone(&mut etcd, 2, "after");
    assert_eq!(crate::fall_back(&etcd.view(), LOST_NODE + 1), None);

    assert_eq!(fall_back(&mut etcd), [loss("c2", None, &[]), loss("web", Some(1000), &["after"])]);
    let after = etcd.view();
    assert_eq!(after.vdisks, before.vdisks);
    assert!(after.families[&WEB].epoch > before.families[&WEB].epoch);
}

#[test]
fn a_source_that_was_kept_only_for_a_lost_clone_goes_too() {
    let mut etcd = founded();
    edit(&mut etcd, WEB, go_solo);
    snapshot_and_clone(&mut etcd, 1, "after");
    edit(&mut etcd, WEB, |web| (web.stage, web.snapshots[0].name) = (Stage::Deleted, None));
    assert_eq!(fall_back(&mut etcd), [loss("c1", None, &[])]);
    assert!(etcd.view().vdisks.is_empty() && etcd.view().families.is_empty());
}

#[test]
fn half_of_an_import_is_not_passed_off_as_the_whole() {
    let mut etcd = founded();
    edit(&mut etcd, WEB, |web| web.stage = Stage::Importing);
    edit(&mut etcd, WEB, go_solo);
    edit(&mut etcd, WEB, |web| web.stage = Stage::Complete);
    assert_eq!(fall_back(&mut etcd), [loss("web", None, &[])]);
    assert_eq!(etcd.view().vdisks[&WEB].vdisk.stage, Stage::Importing);
}

#[test]
fn a_node_cannot_return_once_a_vdisk_has_gone_back_to_before_it() {
    let mut etcd = founded();
    join(&mut etcd, &applicant("b", 2));
    edit(&mut etcd, WEB, go_solo);
    fall_back(&mut etcd);
    let own = cluster_membership(LOST_NODE, "b");
    let again = crate::membership::admit(
        &etcd.view(),
        &Applicant { cluster_membership: Some(&own), ..applicant("b", 2) },
        CLUSTER,
    );
    assert_eq!(again.unwrap_err(), crate::membership::Refusal::Removed { name: "b".into() });
}
