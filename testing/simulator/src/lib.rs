//! Runs the `node` crate on a virtual clock, with seeded disks, links and etcd, and checks what its
//! hosts see.
//!
//! `SIDESTEP_SEEDS=17` runs one seed, and `SIDESTEP_SEEDS=0..20000` a range. `SIDESTEP_TRACE=1`
//! prints the faults and what each node does about them.

#![cfg(test)]

/// Prints a line of the trace.
macro_rules! note {
    ($now_ns:expr, $($text:tt)*) => {
        if *$crate::IS_TRACING {
            eprintln!("{:10.6} {}", $now_ns as f64 / 1e9, format_args!($($text)*));
        }
    };
}

mod aftermath;
mod clones;
mod control;
mod drives;
mod etcd;
mod faults;
mod fences;
mod health;
mod history;
mod hosts;
mod initiator;
mod losses;
mod machine;
mod network;
mod offline;
mod operator;
mod outages;
mod owners;
mod recoveries;
mod relapses;
mod removals;
mod renames;
mod reverts;
mod scenarios;
mod shard;
mod site;
mod storm;
mod trials;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;

use cluster::simulation::{Bug, PLANTED};
use store::simulation::{self, run_seeds};
use store::time::{MICROSECOND, NEVER};

use crate::losses::{lose_the_last_after_its_recovery, lose_the_last_during_its_repair};
use crate::scenarios::quiet_clusters;

const SEEDS_IN_CI: Range<u64> = 0..200;

static IS_TRACING: LazyLock<bool> = LazyLock::new(|| std::env::var("SIDESTEP_TRACE").is_ok());

#[test]
fn every_seed_is_linearizable_and_heals() {
    run_seeds(SEEDS_IN_CI, storm::run);
}

#[test]
fn every_seed_of_one_machine_is_linearizable_and_heals() {
    run_seeds(SEEDS_IN_CI, storm::run_alone);
}

#[test]
fn a_deleted_source_of_clones_does_not_go_solo_to_be_emptied() {
    storm::run(12_911);
}

#[test]
fn no_node_is_said_to_be_spare_while_a_witness_is_an_old_copy() {
    storm::run(949);
}

#[test]
fn no_node_is_said_to_be_spare_while_a_primary_is_an_old_copy() {
    storm::run(15_505);
}

#[test]
fn a_witness_knows_that_it_was_reverted_while_all_its_disks_are_filling() {
    storm::run(4_171);
}

#[test]
fn nothing_is_freed_on_the_word_of_etcd_alone() {
    storm::run(11_058);
}

#[test]
fn an_idle_vdisk_ceases_to_be_solo_when_its_first_group_is_on_two_nodes() {
    storm::run(11_173);
}

#[test]
fn a_seed_replays_exactly() {
    for is_alone in [false, true] {
        let outcomes = || (0..4).map(|seed| storm::fingerprint(seed, is_alone)).collect::<Vec<_>>();
        // Another thread has other keys for its hash maps, and other spare buffers.
        assert_eq!(outcomes(), std::thread::scope(|it| it.spawn(outcomes).join().unwrap()));
    }
}

fn fails_with(symptoms: &[&str], run: impl FnOnce()) -> bool {
    let Err(panic) = catch_unwind(AssertUnwindSafe(run)) else { return false };
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default();
    symptoms.iter().any(|symptom| text.contains(symptom))
}

/// It stops at the first seed that shows the `symptom`, which is seldom beyond those of CI.
fn assert_shown(symptom: &str) {
    let seed = (0..5 * SEEDS_IN_CI.end).find(|&seed| fails_with(&[symptom], || storm::run(seed)));
    PLANTED.set(None);
    simulation::PLANTED.set(None);
    println!("it was caught by seed {}", seed.expect("the bug was missed"));
}

fn assert_caught(bug: Bug, symptom: &str) {
    PLANTED.set(Some(bug));
    assert_shown(symptom);
}

#[test]
fn catches_a_last_node_that_checkpoints_onto_itself() {
    simulation::PLANTED.set(Some(simulation::Bug::CheckpointOntoOneNode));
    assert_shown("what was safe on two nodes");
}

/// It has its own scenario, since storms tend to end sooner, at a slot with two holders.
#[test]
fn catches_a_fallback_whose_slots_are_used_again() {
    quiet_clusters(2).for_each(|mut cluster| lose_the_last_during_its_repair(&mut cluster));
    simulation::PLANTED.set(Some(simulation::Bug::FreeWhatTheFallbackNeeds));
    let is_caught = quiet_clusters(2).any(|mut cluster| {
        fails_with(&["what was safe on two nodes"], || {
            lose_the_last_during_its_repair(&mut cluster)
        })
    });
    simulation::PLANTED.set(None);
    assert!(is_caught, "the bug was missed");
}

#[test]
fn catches_a_recovery_that_strikes_an_absent_nodes_replicas() {
    let cases =
        || [1, 2].into_iter().flat_map(|it| quiet_clusters(3).map(move |cluster| (cluster, it)));
    cases().for_each(|(mut cluster, it)| lose_the_last_after_its_recovery(&mut cluster, it));
    simulation::PLANTED.set(Some(simulation::Bug::StrikeAbsentReplicas));
    let is_caught = cases().any(|(mut cluster, it)| {
        fails_with(&["what was safe on two nodes"], || {
            lose_the_last_after_its_recovery(&mut cluster, it)
        })
    });
    simulation::PLANTED.set(None);
    assert!(is_caught, "the bug was missed");
}

#[test]
fn catches_nodes_that_trust_a_restored_etcd() {
    assert_caught(Bug::TrustRestoredEtcd, "not linearizable");
}

#[test]
fn catches_a_reverted_node_that_counts_as_redundancy() {
    assert_caught(Bug::TrustRevertedNode, "what it was said could be lost");
}

#[test]
fn catches_a_read_that_no_witness_confirmed() {
    assert_caught(Bug::AnswerReadsUnconfirmed, "not linearizable");
}

#[test]
fn catches_an_owner_that_does_not_wait_for_the_fence() {
    assert_caught(Bug::ServeBeforeThePrimaryIsFenced, "not linearizable");
}

#[test]
fn catches_disks_that_obey_a_fenced_owner() {
    assert_caught(Bug::IgnoreEpochs, "not linearizable");
}

#[test]
fn catches_a_slot_granted_before_its_holder_has_claimed_it() {
    assert_caught(Bug::GrantBeforeAllHaveClaimed, "two holders");
}

#[test]
fn catches_a_slot_reused_under_a_hung_write() {
    assert_caught(Bug::FreeSlotWithWriteInFlight, "late write");
}

#[test]
fn catches_a_rename_that_does_not_guard_the_names() {
    assert_caught(Bug::RenameWithoutGuard, "two vDisks have one name");
}
