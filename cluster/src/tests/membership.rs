use catalog::Member;
use placement_core::Tier;
use serde_json::json;

use super::*;
use crate::kv::{Lease, Transaction};
use crate::membership::{self, Refusal, announce, mark_outdated, remove_node};
use crate::records::{Key, MAX_NODES, NodeNumber, NodeStage, Owner, to_json};

fn member(id: u32, size_bytes: u64, tier: &str, rank: Tier) -> Member {
    let member = json!({
        "id": id, "uuid": Uuid::nil(), "size_bytes": size_bytes, "tier": tier, "tier_rank": rank,
        "node": "", "rack": "", "path": "", "role": "active",
    });
    serde_json::from_value(member).expect("it is a member")
}

fn refusal(etcd: &Etcd, applicant: &Applicant) -> Refusal {
    membership::admit(&etcd.view(), applicant, CLUSTER).unwrap_err()
}

#[test]
fn each_node_gets_its_own_disk_ids_and_keeps_its_number() {
    let mut etcd = founded();
    let second = join(&mut etcd, &applicant("b", 2));
    assert_eq!((second.cluster, second.node, second.disk_base), (CLUSTER, 2, 2));
    let again = join(
        &mut etcd,
        &Applicant { cluster_membership: Some(&cluster_membership(2, "b")), ..applicant("b", 2) },
    );
    assert_eq!((again.node, again.tiers), (2, second.tiers));
    assert_eq!(join(&mut etcd, &applicant("c", 3)).disk_base, 4);
}

#[test]
fn upgraded_vdisks_are_not_brought_to_a_node_that_cannot_read_them() {
    let (mut etcd, mut web) = (founded(), vdisk("other", 2));
    web.root = serde_json::from_value(json!({"version": 2, "seeds": []})).unwrap();
    let newcomer = Applicant { vdisks: &[web], ..applicant("b", 2) };
    assert!(membership::admit(&etcd.view(), &newcomer, CLUSTER).is_ok());
    let deletes = vec![Key::Progress(1).to_string()];
    etcd.commit(Transaction { deletes, ..Transaction::default() }).unwrap();
    assert_eq!(refusal(&etcd, &newcomer), Refusal::OlderNode { name: "a".into() });
    assert!(membership::admit(&etcd.view(), &applicant("b", 2), CLUSTER).is_ok());
}

#[test]
fn a_newcomer_is_refused_what_is_another_nodes() {
    let (etcd, first) = (founded(), applicant("a", 1));
    let secret = &Secret::new(b"some other cluster's secret").unwrap();
    assert_eq!(refusal(&etcd, &Applicant { secret, ..applicant("b", 2) }), Refusal::WrongSecret);
    let (name, address) = (first.name.to_string(), first.address);
    assert_eq!(
        refusal(&etcd, &applicant("a", 2)),
        Refusal::NameTaken { name: name.clone(), address }
    );
    assert_eq!(
        refusal(&etcd, &Applicant { address, ..applicant("b", 2) }),
        Refusal::AddressTaken { name, address }
    );
    assert_eq!(
        refusal(&etcd, &Applicant { vdisks: &[vdisk("web", 2)], ..applicant("b", 2) }),
        Refusal::VdiskNameTaken("web".into())
    );
}

#[test]
fn tied_disks_start_only_as_the_node_that_they_are() {
    let mut etcd = founded();
    let (own, foreign) = (
        cluster_membership(1, "a"),
        ClusterMembership { cluster: Uuid::nil(), ..cluster_membership(1, "a") },
    );
    let tied = |name| Applicant { cluster_membership: Some(&own), ..applicant(name, 1) };
    assert_eq!(refusal(&etcd, &tied("b")), Refusal::OtherName { name: "a".into() });
    assert_eq!(refusal(&Etcd::default(), &tied("a")), Refusal::OtherCluster(CLUSTER));
    let stranger = Applicant { cluster_membership: Some(&foreign), ..applicant("a", 1) };
    assert_eq!(refusal(&etcd, &stranger), Refusal::OtherCluster(Uuid::nil()));
    etcd.commit(remove_node(&etcd.view(), 1)).unwrap();
    assert_eq!(refusal(&etcd, &tied("a")), Refusal::Removed { name: "a".into() });
}

/// With a node for every number from `first` on.
fn filled_from(first: NodeNumber, mut etcd: Etcd) -> crate::View {
    let record = to_json(&etcd.view().nodes[&1]);
    for node in first..=MAX_NODES {
        let puts = vec![(Key::Node(node).to_string(), record.clone())];
        etcd.commit(Transaction { puts, ..Transaction::default() }).unwrap();
    }
    etcd.view()
}

#[test]
fn there_is_a_last_node_number() {
    let view = filled_from(2, founded());
    assert_eq!(
        membership::admit(&view, &applicant("b", 2), CLUSTER).unwrap_err(),
        Refusal::TooManyNodes
    );
}

#[test]
fn of_two_that_apply_at_once_one_must_try_again() {
    let mut etcd = founded();
    let (late, _) = membership::admit(&etcd.view(), &applicant("c", 3), CLUSTER).unwrap();
    admit(&mut etcd, &applicant("b", 2));
    assert_eq!(etcd.commit(late), None);
}

#[test]
fn a_node_that_never_finished_joining_gives_up_its_name() {
    let (mut etcd, first) = (founded(), applicant("b", 2));
    let node = admit(&mut etcd, &first).node;
    assert_eq!(admit(&mut etcd, &applicant("b", 3)).node, node);
    assert_eq!(import(&etcd.view(), (node, first.pool), &[], &[]), Ok(None));
}

#[test]
fn many_vdisks_are_imported_in_several_transactions() {
    let mut etcd = founded();
    let vdisks: Vec<_> = (2..200).map(|id| vdisk(&format!("v{id}"), id)).collect();
    let before = etcd.revision();
    let node = join(&mut etcd, &Applicant { vdisks: &vdisks, ..applicant("b", 2) }).node;
    let view = etcd.view();
    assert!(etcd.revision() > before + 2);
    assert_eq!(view.nodes[&node].stage, NodeStage::Active);
    assert!(vdisks.iter().all(|vdisk| view.owner_of(vdisk.id) == Some(node)));
}

#[test]
fn a_node_that_has_just_started_is_not_removed() {
    let mut etcd = founded();
    let removal = remove_node(&etcd.view(), 1);
    etcd.commit(announce(Owner { node: 1, run: 5 }, Lease(1))).unwrap();
    assert_eq!(etcd.commit(removal), None);
}

#[test]
fn a_removed_nodes_number_is_the_last_to_be_given_again() {
    let mut etcd = founded();
    let removed = join(&mut etcd, &applicant("b", 2)).node;
    etcd.commit(remove_node(&etcd.view(), removed)).unwrap();
    assert_eq!(join(&mut etcd, &applicant("b", 3)).node, 3);

    let view = filled_from(4, etcd);
    assert_eq!(membership::admit(&view, &applicant("c", 4), CLUSTER).unwrap().1.node, removed);
}

#[test]
fn disks_from_before_a_node_joined_do_not_replace_it() {
    let (mut etcd, pool) = (founded(), applicant("b", 2));
    let Admission { node, disk_base, tiers, .. } = admit(&mut etcd, &pool);
    let disks = [member(disk_base, 1 << 30, "ssd", tiers["ssd"])];
    etcd.commit(import(&etcd.view(), (node, pool.pool), &disks, &[]).unwrap().unwrap()).unwrap();
    assert_eq!(refusal(&etcd, &pool), Refusal::OldCopy { name: "b".into() });
}

#[test]
fn a_member_may_take_only_a_stopped_members_address() {
    let (mut etcd, own) = (founded(), cluster_membership(2, "b"));
    join(&mut etcd, &applicant("b", 2));
    let address = applicant("a", 1).address;
    let moved = Applicant { cluster_membership: Some(&own), address, ..applicant("b", 2) };
    assert!(membership::admit(&etcd.view(), &moved, CLUSTER).is_ok());
    etcd.commit(announce(Owner { node: 1, run: 1 }, Lease(1))).unwrap();
    assert_eq!(refusal(&etcd, &moved), Refusal::AddressTaken { name: "a".into(), address });
}

#[test]
fn a_node_is_not_started_twice() {
    let (mut etcd, own) = (founded(), cluster_membership(1, "a"));
    etcd.commit(announce(Owner { node: 1, run: 1 }, Lease(1))).unwrap();
    let copy = Applicant { cluster_membership: Some(&own), run: 2, ..applicant("a", 1) };
    let running = Refusal::StillRunning { name: "a".into(), address: copy.address };
    assert_eq!(refusal(&etcd, &copy), running);
    assert_eq!(refusal(&etcd, &Applicant { ended_run: Some(7), ..applicant("a", 1) }), running);
    admit(&mut etcd, &Applicant { ended_run: Some(1), ..copy });
    assert_eq!(etcd.view().progress_of(1).run, 2);
}

#[test]
fn one_node_that_knows_etcd_to_be_old_keeps_all_out() {
    let mut etcd = founded();
    let knowing = ClusterMembership { edits: [(2, 1)].into(), ..cluster_membership(1, "a") };
    let knowing = Applicant { cluster_membership: Some(&knowing), ..applicant("a", 1) };
    assert_eq!(refusal(&etcd, &knowing), Refusal::OutdatedEtcd);
    etcd.commit(mark_outdated()).unwrap();
    assert_eq!(refusal(&etcd, &applicant("c", 3)), Refusal::OutdatedEtcd);
}
