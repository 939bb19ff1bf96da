//! Rebuilding etcd from copies that are old, cut off, or behind what their node did.

use catalog::{ClusterMembership, Contents};
use uuid::Uuid;

use super::{SECRET, admit, applicant, cluster_membership, join, vdisk};
use crate::draft::Draft;
use crate::membership::{self, Applicant, check_current};
use crate::records::{Key, ProgressRecord};
use crate::recovery::{Awaited, Consent, Recovery, Refusal, Step};
use crate::simulation::Etcd;

const NAMES: [&str; 3] = ["a", "b", "c"];
/// More than one transaction takes.
const VDISKS: u64 = 200;

fn cluster() -> Etcd {
    let mut etcd = Etcd::default();
    let vdisks: Vec<_> = (1..=VDISKS).map(|id| vdisk(&format!("v{id}"), id)).collect();
    join(&mut etcd, &Applicant { vdisks: &vdisks, ..applicant("a", 1) });
    join(&mut etcd, &applicant("b", 2));
    join(&mut etcd, &applicant("c", 3));
    etcd
}

/// As an edit of `node`.
fn delete(etcd: &mut Etcd, node: u16, id: u64) {
    let view = etcd.view();
    let (mut draft, old) = (Draft::new(&view), view.progress_of(node));
    draft.delete(Key::Vdisk(id)).delete(Key::Family(id));
    draft.put(Key::Progress(node), &ProgressRecord { edits: old.edits + 1, ..old });
    etcd.commit(draft.finish().unwrap()).unwrap();
}

/// Of a node that has followed etcd up to now.
fn disks(etcd: &Etcd, node: u16) -> Contents {
    let (view, mut contents) = (etcd.view(), Contents::default());
    let edits = view.progress.iter().map(|(&node, it)| (node, it.edits)).collect();
    let own = cluster_membership(node, NAMES[usize::from(node) - 1]);
    let values = view.copy().unwrap().values.into_iter().map(|(key, it)| (key, it.unwrap()));
    contents.cluster_membership = Some(ClusterMembership { edits, ..own });
    (contents.records, contents.records_revision) =
        (std::sync::Arc::new(values.collect()), view.revision);
    contents
}

/// Commits `limit` transactions at most.
fn run(
    etcd: &mut Etcd,
    disks: &Contents,
    consent: Consent,
    mut limit: usize,
) -> Result<Step, Refusal> {
    let own = disks.cluster_membership.as_ref().unwrap();
    let recovery =
        Recovery::new(&own.name, &SECRET, consent, (Uuid::from_u128(own.node.into()), disks))?;
    loop {
        match recovery.next_step(&etcd.view())? {
            Step::Commit(steps) if limit > 0 => {
                for transaction in steps.into_iter().take(limit) {
                    etcd.commit(transaction).unwrap();
                    limit -= 1;
                }
            }
            step => return Ok(step),
        }
    }
}

fn recover(etcd: &mut Etcd, disks: &Contents) -> Result<Step, Refusal> {
    run(etcd, disks, Consent::default(), usize::MAX)
}

fn recover_without(etcd: &mut Etcd, disks: &Contents, name: &str) -> Result<Step, Refusal> {
    run(etcd, disks, Consent { without: &[name.into()], accepts_loss: true }, usize::MAX)
}

fn waiting_for(name: &str) -> Result<Step, Refusal> {
    Ok(Step::Waiting(Awaited { missing: vec![name.into()], uncovered: Vec::new() }))
}

fn check(etcd: &Etcd, disks: &Contents) -> Result<(), membership::Refusal> {
    check_current(&etcd.view(), disks.cluster_membership.as_ref())
}

fn start(etcd: &mut Etcd, disks: &Contents) {
    let own = disks.cluster_membership.as_ref().unwrap();
    admit(etcd, &Applicant { cluster_membership: Some(own), ..applicant(&own.name, own.node) });
}

/// Each node has seen one more deletion than the one before.
fn copies(etcd: &mut Etcd) -> [Contents; 3] {
    [1, 2, 3].map(|node| {
        delete(etcd, node, node.into());
        disks(etcd, node)
    })
}

#[test]
fn the_newest_copy_wins_in_any_order_and_after_any_crash() {
    let mut old = cluster();
    let copies = copies(&mut old);
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        for limit in 1..8 {
            let mut etcd = Etcd::default();
            for limit in [limit, usize::MAX, usize::MAX] {
                for node in order {
                    run(&mut etcd, &copies[node], Consent::default(), limit).unwrap();
                    let is_open = check(&etcd, &copies[0]).is_ok();
                    assert!(!is_open || etcd.view().vdisks == old.view().vdisks);
                }
            }
            assert!(copies.iter().all(|disks| check(&etcd, disks).is_ok()));
            assert!(etcd.view().families.values().all(|family| family.epoch > 1 << 32));
        }
    }
}

#[test]
fn a_copy_of_a_rebuilt_etcd_outranks_those_with_higher_revisions() {
    let (mut old, mut etcd) = (cluster(), Etcd::default());
    (10..100).for_each(|id| delete(&mut old, 1, id));
    let mut copies = copies(&mut old);
    copies.iter().for_each(|disks| _ = recover(&mut etcd, disks));
    start(&mut etcd, &copies[0]);
    delete(&mut etcd, 1, 4);
    copies[0] = disks(&etcd, 1);
    assert!(copies[0].records_revision < copies[1].records_revision);
    assert_eq!(check(&old, &copies[0]), Err(membership::Refusal::OutdatedEtcd));

    let mut third = Etcd::default();
    copies.iter().for_each(|disks| _ = recover(&mut third, disks));
    assert_eq!(third.view().vdisks, etcd.view().vdisks);
    assert!(copies.iter().all(|disks| check(&third, disks).is_ok()));
}

#[test]
fn a_node_that_was_not_waited_for_may_return_unless_it_knows_more() {
    let [a, b, c] = copies(&mut cluster());
    let mut etcd = Etcd::default();
    recover(&mut etcd, &b).unwrap();
    assert_eq!(recover_without(&mut etcd, &c, "a"), Ok(Step::Done));
    assert_eq!(check(&etcd, &a), Ok(()));

    let mut etcd = Etcd::default();
    recover(&mut etcd, &a).unwrap();
    assert_eq!(recover_without(&mut etcd, &b, "c"), Ok(Step::Done));
    let left_out = membership::Refusal::LeftOut { name: "c".into() };
    assert_eq!(check(&etcd, &c), Err(left_out.clone()));
    let mut used = etcd.copy();
    start(&mut used, &a);
    assert_eq!(recover(&mut used, &c), Err(left_out.into()));

    // While no node has started, it can still be done again.
    recover(&mut etcd, &c).unwrap();
    assert_eq!(recover(&mut etcd, &a), waiting_for("b"));
    assert_eq!(recover(&mut etcd, &b), Ok(Step::Done));
    assert!(check(&etcd, &c).is_ok() && !etcd.view().vdisks.contains_key(&3));
}

#[test]
fn a_copy_that_was_half_written_by_a_lost_node_is_replaced_by_the_next_newest() {
    let ([a, b, c], mut etcd) = (copies(&mut cluster()), Etcd::default());
    recover(&mut etcd, &b).unwrap();
    run(&mut etcd, &c, Consent::default(), 2).unwrap();
    assert_eq!(recover(&mut etcd, &a), waiting_for("c"));
    assert_eq!(recover_without(&mut etcd, &a, "c"), waiting_for("b"));
    assert_eq!(recover_without(&mut etcd, &b, "c"), Ok(Step::Done));
    assert_eq!(etcd.view().vdisks.len() as u64, VDISKS - 2);
}

#[test]
fn edits_that_a_full_catalog_could_not_copy_are_given_up_only_when_told() {
    let mut old = cluster();
    let ([mut a, b, c], mut etcd) = (copies(&mut old), Etcd::default());
    delete(&mut old, 1, 9);
    a.cluster_membership = disks(&old, 1).cluster_membership;
    [&a, &b].into_iter().for_each(|disks| _ = recover(&mut etcd, disks));
    let awaited = Awaited { missing: Vec::new(), uncovered: vec!["a".into()] };
    assert_eq!(recover(&mut etcd, &c), Ok(Step::Waiting(awaited.clone())));
    assert_eq!(check(&etcd, &b), Err(membership::Refusal::Recovering(awaited)));

    let consent = Consent { accepts_loss: true, ..Consent::default() };
    assert_eq!(run(&mut etcd, &b, consent, usize::MAX), Ok(Step::Done));
    assert_eq!(check(&etcd, &a), Ok(()));
}

#[test]
fn records_that_are_newer_than_a_copy_are_never_replaced_by_it() {
    let mut etcd = cluster();
    let [a, _, c] = copies(&mut etcd);
    assert_eq!(recover(&mut etcd, &c), Err(Refusal::NotNeeded));
    etcd.commit(membership::mark_outdated()).unwrap();
    assert_eq!(recover(&mut etcd, &a), Err(Refusal::OlderThanEtcd));
    assert!(matches!(recover(&mut etcd, &c), Ok(Step::Waiting(_))));
    assert!(!etcd.view().is_outdated());
}

#[test]
fn a_node_that_joined_after_the_backup_is_told_from_one_that_was_removed() {
    let mut etcd = Etcd::default();
    join(&mut etcd, &applicant("a", 1));
    let (a, mut backup) = (disks(&etcd, 1), etcd.copy());
    join(&mut etcd, &applicant("b", 2));
    let b = disks(&etcd, 2);
    assert_eq!(recover(&mut backup, &b), waiting_for("a"));
    assert_eq!(recover(&mut backup, &a), Ok(Step::Done));
    start(&mut backup, &b);

    etcd.commit(membership::remove_node(&etcd.view(), 2)).unwrap();
    let removed = membership::Refusal::Removed { name: "b".into() };
    assert_eq!(recover(&mut etcd, &b), Err(removed.into()));
}

#[test]
fn a_node_that_the_rebuilt_etcd_has_never_heard_of_does_not_stop_the_others() {
    let mut old = Etcd::default();
    let vdisks = [vdisk("v", 1)];
    join(&mut old, &Applicant { vdisks: &vdisks, ..applicant("a", 1) });
    let first = disks(&old, 1);
    join(&mut old, &applicant("b", 2));
    delete(&mut old, 2, 1);
    let mut etcd = Etcd::default();
    assert_eq!(recover(&mut etcd, &first), Ok(Step::Done));
    let refusal = check_current(&etcd.view(), disks(&old, 2).cluster_membership.as_ref());
    assert_eq!(refusal, Err(membership::Refusal::LeftOut { name: "b".into() }));
}
