//! Runs the shipping store on seeded disks and a virtual clock, beside a model of what it may hold.
//!
//! `SIDESTEP_SEEDS=17` runs one seed, and `SIDESTEP_SEEDS=0..50000` a range.

mod blame;
mod chains;
mod costs;
mod crowds;
mod currency;
mod family;
mod hosts;
mod last_copies;
mod losses;
mod machine;
mod model;
mod offline;
mod patches;
mod room;
mod scenarios;
mod storm;
mod versions;

use std::ops::Range;
use std::panic::catch_unwind;

use crate::sabotage::{Bug, PLANTED};
use crate::simulation::{Random, run_seeds};

const SEEDS_IN_CI: Range<u64> = 0..1000;

#[test]
fn every_seed_is_safe_and_heals() {
    run_seeds(SEEDS_IN_CI, storm::run);
}

#[test]
fn a_checkpoint_finishes_though_dropped_records_took_the_last_slots() {
    storm::run(4_748);
}

#[test]
fn no_write_is_refused_just_before_a_stalled_checkpoint_goes_on() {
    storm::run(9_494);
}

#[test]
fn an_emptied_vdisk_keeps_no_long_chain_of_amendments() {
    storm::run(46_894);
}

#[test]
fn a_rotten_replica_is_not_copied_while_the_good_one_is_only_slow() {
    storm::run(6_785);
}

#[test]
fn a_reverted_disk_is_doubted_until_it_has_a_newer_catalog() {
    storm::run(15_233);
}

#[test]
fn a_write_outwaits_the_checkpoint_that_a_lost_disk_has_delayed() {
    storm::run(29_307);
}

#[test]
fn a_patch_of_zeros_that_was_cut_off_does_not_appear_when_its_sector_is_remapped() {
    storm::run(5_144);
}

#[test]
fn a_checkpoint_keeps_its_replicas_though_one_disk_is_lost_and_anothers_file_system_is_full() {
    storm::run(6_167);
}

/// The first test shows that the same seeds pass without the bug.
fn assert_caught(bug: Bug) {
    PLANTED.set(Some(bug));
    let seed = SEEDS_IN_CI.into_iter().find(|&seed| catch_unwind(|| storm::run(seed)).is_err());
    PLANTED.set(None);
    println!("{bug:?} was caught by seed {}", seed.unwrap_or_else(|| panic!("{bug:?} was missed")));
}

#[test]
fn catches_a_skipped_flush() {
    assert_caught(Bug::SkipFlushInRecovery);
}

#[test]
fn catches_replicas_left_unequal_by_recovery() {
    assert_caught(Bug::SkipMendInRecovery);
}

#[test]
fn catches_a_slot_reused_before_the_checkpoint_is_durable() {
    assert_caught(Bug::FreeSlotBeforeRootIsDurable);
}

#[test]
fn catches_a_slot_reused_under_a_hung_write() {
    assert_caught(Bug::FreeSlotWithWriteInFlight);
}

#[test]
fn catches_an_acknowledgement_after_one_replica() {
    assert_caught(Bug::AcknowledgeFirstReplica);
}

#[test]
fn catches_a_slow_write_overtaking_a_newer_one() {
    assert_caught(Bug::ApplyInCompletionOrder);
}

#[test]
fn catches_the_cleaner_undoing_a_write() {
    assert_caught(Bug::MoveOverNewerWrite);
}

#[test]
fn catches_a_patch_drained_over_a_later_write() {
    assert_caught(Bug::DrainOverLaterWrite);
}

#[test]
fn catches_a_patch_that_shows_through_a_later_write() {
    assert_caught(Bug::ShowPatchUnderLaterWrite);
}

#[test]
fn catches_a_slot_used_while_its_disk_lists_it_as_free() {
    assert_caught(Bug::ListStruckSlots);
}

#[test]
fn catches_a_frame_overwritten_before_its_records_are_logged() {
    assert_caught(Bug::OverwriteHeldFrame);
}

#[test]
fn catches_a_deferred_write_that_shows_through_a_later_one() {
    assert_caught(Bug::ShowDeferredUnderLaterWrite);
}

#[test]
fn catches_a_journal_left_before_its_records_are_logged() {
    assert_caught(Bug::LeaveJournalEarly);
}

#[test]
fn catches_a_piece_used_while_an_offline_vdisk_may_have_it() {
    assert_caught(Bug::SpareUnclaimedPieces);
}

#[test]
fn catches_an_unchecked_read() {
    assert_caught(Bug::SkipReadChecksum);
}

#[test]
fn catches_a_snapshot_reported_before_its_writes_are_durable() {
    assert_caught(Bug::ReportSnapshotEarly);
}

#[test]
fn catches_a_deleted_snapshot_freeing_shared_blocks() {
    assert_caught(Bug::FreeWhatTheSuccessorShows);
}

#[test]
fn catches_an_old_copy_of_a_disk_that_counts_as_a_replica() {
    assert_caught(Bug::TrustStaleDisk);
}

#[test]
fn catches_a_last_copy_freed_because_the_other_has_lost_its_header() {
    assert_caught(Bug::BelieveHeadersAlone);
}
