use super::*;
use crate::draft::Draft;
use crate::kv::{Change, Update};
use crate::records::{Key, to_json};
use crate::{View, ViewError};

fn next(view: &View, changes: &[(&str, Option<&[u8]>)]) -> Update {
    let revision = view.revision + 1;
    let change = |&(key, value): &(&str, Option<&[u8]>)| Change {
        key: key.into(),
        value: value.map(<[u8]>::to_vec),
        revision,
    };
    Update { is_whole: false, changes: changes.iter().map(change).collect(), revision }
}

/// Also checks that nothing has changed.
fn refusal(mut view: View, update: Update) -> ViewError {
    let before = format!("{view:?}");
    let error = view.apply(update).unwrap_err();
    assert_eq!(format!("{view:?}"), before);
    error
}

#[test]
fn an_unreadable_record_stops_its_whole_update() {
    let view = founded().view();
    let update = next(&view, &[(&Key::Vdisk(1).to_string(), None), ("nodes/2", Some(b"{}"))]);
    assert!(matches!(refusal(view, update), ViewError::Unfamiliar { key, .. } if key == "nodes/2"));
}

#[test]
fn a_newer_format_is_named_before_the_records_that_it_explains() {
    let view = founded().view();
    let update = next(&view, &[("nodes/2", Some(b"{}")), ("cluster", Some(br#"{"version":2}"#))]);
    assert_eq!(refusal(view, update), ViewError::NewerFormat { found: 2 });
}

#[test]
fn an_emptied_restored_or_foreign_etcd_deletes_no_vdisk() {
    let mut etcd = founded();
    let backup = etcd.list();
    join(&mut etcd, &applicant("b", 2));
    let view = etcd.view();
    let mut other = view.cluster.clone().unwrap();
    other.uuid = Uuid::nil();
    for update in [
        backup,
        Update { is_whole: true, ..next(&view, &[]) },
        next(&view, &[("cluster", None), (&Key::Vdisk(1).to_string(), None)]),
        next(&view, &[("cluster", Some(&to_json(&other)))]),
    ] {
        assert_eq!(refusal(view.clone(), update), ViewError::Replaced);
    }
}

#[test]
fn keys_that_are_not_the_clusters_are_passed_over() {
    let mut view = founded().view();
    let keys = ["notes", "nodes/01", "nodes/x", "vdisks/1", "cluster/old"];
    let update = next(&view, &keys.map(|key| (key, Some(&b"junk"[..]))));
    let revision = update.revision;
    view.apply(update).unwrap();
    assert_eq!((view.revision, view.nodes.len(), view.vdisks.len()), (revision, 1, 1));
}

#[test]
fn a_draft_that_lands_late_undoes_nothing() {
    let mut etcd = founded();
    let view = etcd.view();
    let rewrite = |size_bytes| {
        let (mut draft, mut record) = (Draft::new(&view), view.vdisks[&1].clone());
        record.vdisk.size_bytes = size_bytes;
        draft.put(Key::Vdisk(1), &record);
        draft.finish().unwrap()
    };
    etcd.commit(rewrite(3 << 20)).unwrap();
    assert_eq!(etcd.commit(rewrite(2 << 20)), None);
    assert_eq!(etcd.view().vdisks[&1].vdisk.size_bytes, 3 << 20);
}

#[test]
fn a_backup_is_known_by_its_keys_whatever_revision_it_is_given() {
    let mut etcd = Etcd::default();
    let mut backups = Vec::new();
    for (name, pool, vdisks) in [("a", 1, vec![]), ("b", 2, vec![vdisk("web", 1)])] {
        join(&mut etcd, &Applicant { vdisks: &vdisks, ..applicant(name, pool) });
        backups.push(etcd.list());
    }
    let view = etcd.view();
    let mut draft = Draft::new(&view);
    draft.put(Key::Vdisk(1), &view.vdisks[&1]);
    etcd.commit(draft.finish().unwrap()).unwrap();
    let mut without_vdisks = etcd.list();
    without_vdisks.changes.retain(|it| it.key == "cluster" || it.key.starts_with("nodes/"));
    backups.push(without_vdisks);

    for backup in backups {
        let bumped = Update { revision: 1000, ..backup };
        assert_eq!(refusal(etcd.view(), bumped), ViewError::Replaced);
    }
    view.clone().apply(Update { revision: 1000, ..etcd.list() }).unwrap();
}

#[test]
fn a_newer_root_is_not_taken_in_to_be_stripped() {
    let view = founded().view();
    let mut record = serde_json::to_value(&view.vdisks[&1]).unwrap();
    record["vdisk"]["root"]["version"] = 3.into();
    let update = next(&view, &[(&Key::Vdisk(1).to_string(), Some(&to_json(&record)))]);
    let error = refusal(view, update).to_string();
    assert!(error.contains("format version 3"), "{error}");
}
