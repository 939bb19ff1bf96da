//! Pools that run short of room: what they forecast, and who gets the last of it.

use std::collections::{BTreeMap, BTreeSet};

use block::{BLOCK_BYTES, BlockError, BlockOp, Buf};
use placement_core::DiskId;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::Random;
use super::machine::{Answer, Machine, Settings};
use crate::groups::Stream;
use crate::interface::Tuning;
use crate::time::{MILLISECOND, SECOND};
use crate::{DiskState, Forecast, GroupSize, Store, StoreConfig, geometry};

/// A quarter of the real size. Headers and the cleaner's limit weigh as they do there.
const GROUP_BLOCKS: u64 = 256;
const PIECE_BLOCKS: u64 = 32;
const DEPTH: usize = 16;

/// Hosts that only write. What they read back is the other tests' concern.
struct Writers {
    machine: Machine,
    data: Buf,
    /// Each request's vDisk, blocks and time, by tag.
    in_flight: BTreeMap<u64, (u64, u64, u64)>,
    next_tag: u64,
    tallies: BTreeMap<u64, Tally>,
}

#[derive(Debug, Default, Clone, Copy)]
struct Tally {
    blocks: u64,
    refusals: u64,
    longest_ns: u64,
}

impl Writers {
    fn on(slots: &[u64], tiers: u32) -> Self {
        Self::with_groups_of(GROUP_BLOCKS as usize, slots, tiers)
    }

    fn with_groups_of(group_blocks: usize, slots: &[u64], tiers: u32) -> Self {
        let (config, tuning) = (StoreConfig::default(), Tuning::default());
        let settings = Settings { shards: 2, group_blocks, config, tuning, tiers };
        let mut machine = Machine::new(settings, Random::seed_from_u64(1));
        slots.iter().for_each(|&it| _ = machine.add_disk(it, MILLISECOND, DiskState::Active));
        let data = Buf::copy_from(&vec![7; PIECE_BLOCKS as usize * BLOCK_BYTES]);
        let (in_flight, next_tag, tallies) = Default::default();
        Self { machine, data, in_flight, next_tag, tallies }
    }

    fn create(&mut self, groups: u64, replicas: usize) -> u64 {
        let bytes = groups * GROUP_BLOCKS * BLOCK_BYTES as u64;
        let vdisk = self.machine.create_vdisk(bytes, replicas, None);
        self.wait_for(|it| it.machine.is_ready());
        vdisk
    }

    fn blocks_of(&self, vdisk: u64) -> u64 {
        self.machine.vdisks[&vdisk].spec.size_bytes / BLOCK_BYTES as u64
    }

    fn wait_for(&mut self, is_there: impl Fn(&Self) -> bool) {
        let give_up_ns = self.machine.now_ns + 120 * SECOND;
        while !is_there(self) {
            assert!(self.machine.now_ns < give_up_ns, "no progress");
            self.machine.step();
            for Answer { tag, result } in std::mem::take(&mut self.machine.answers) {
                let (vdisk, blocks, sent_ns) = self.in_flight.remove(&tag).unwrap();
                let tally = self.tallies.entry(vdisk).or_default();
                tally.longest_ns = tally.longest_ns.max(self.machine.now_ns - sent_ns);
                match result {
                    Ok(_) => tally.blocks += blocks,
                    Err(BlockError::NoSpace) => tally.refusals += 1,
                    Err(error) => panic!("{error}"),
                }
            }
        }
    }

    fn rest(&mut self) {
        self.wait_for(|it| it.in_flight.is_empty());
        let end_ns = self.machine.now_ns + 8 * SECOND;
        self.wait_for(|it| it.machine.now_ns >= end_ns);
    }

    fn submit(&mut self, vdisk: u64, first: u64, blocks: u64) {
        let data = self.data.slice(0..blocks as usize * BLOCK_BYTES);
        let op = BlockOp::Write { offset: first * BLOCK_BYTES as u64, data };
        self.next_tag += 1;
        let tag = self.next_tag;
        self.in_flight.insert(tag, (vdisk, blocks, self.machine.now_ns));
        self.machine.with_volume(vdisk, |store, key| store.submit(key, tag, op));
    }

    /// Writes each piece once, until one is refused.
    fn fill(&mut self, vdisk: u64, piece_blocks: u64) -> Tally {
        self.tallies.insert(vdisk, Tally::default());
        let mut firsts: Vec<_> = (0..self.blocks_of(vdisk)).step_by(piece_blocks as _).collect();
        if piece_blocks == 1 {
            firsts.shuffle(&mut self.machine.random);
        }
        for first in firsts {
            self.wait_for(|it| it.in_flight.len() < DEPTH);
            if self.tallies[&vdisk].refusals > 0 {
                break;
            }
            self.submit(vdisk, first, piece_blocks);
        }
        self.rest();
        self.tallies[&vdisk]
    }

    fn filled(&mut self, groups: u64, replicas: usize) -> u64 {
        let vdisk = self.create(groups, replicas);
        assert_eq!(self.fill(vdisk, PIECE_BLOCKS).refusals, 0);
        vdisk
    }

    /// Each vDisk has a host of its own, which overwrites at random in its first `span` blocks.
    fn overwrite(&mut self, vdisks: &[u64], span: u64, duration_ns: u64) -> Vec<Tally> {
        self.tallies = vdisks.iter().map(|&vdisk| (vdisk, Tally::default())).collect();
        let end_ns = self.machine.now_ns + duration_ns;
        while self.machine.now_ns < end_ns {
            for &vdisk in vdisks {
                while self.in_flight.values().filter(|it| it.0 == vdisk).count() < 4 {
                    let last = span.min(self.blocks_of(vdisk)) / 4;
                    let first = 4 * self.machine.random.random_range(0..last);
                    self.submit(vdisk, first, 4);
                }
            }
            self.wait_for(|it| it.in_flight.len() < 4 * vdisks.len());
        }
        self.rest();
        vdisks.iter().map(|vdisk| self.tallies[vdisk]).collect()
    }

    fn lose(&mut self, disk: u32) {
        self.machine.members.get_mut(&DiskId(disk)).unwrap().is_absent = true;
        self.machine.pool.set_state(DiskId(disk), DiskState::Missing);
        self.rest();
    }

    fn forecast(&self) -> Forecast {
        self.machine.pool.forecast(2)
    }

    fn is_whole(&self) -> bool {
        self.machine.reports().all(|report| report.degraded_groups == 0)
    }

    #[track_caller]
    fn assert_forecast_holds(mut self, replicas: usize, piece_blocks: u64) {
        let slots: u32 = self.machine.pool.disks().iter().map(|disk| disk.slots()).sum();
        let vdisk = self.create(u64::from(slots) / replicas as u64, replicas);
        self.assert_forecast_holds_for(&[vdisk], replicas, piece_blocks);
    }

    #[track_caller]
    fn assert_forecast_holds_for(mut self, vdisks: &[u64], replicas: usize, piece_blocks: u64) {
        self.rest();
        let promised = self.machine.pool.forecast(replicas).writable_bytes / BLOCK_BYTES as u64;
        let fitted: u64 = vdisks.iter().map(|&it| self.fill(it, piece_blocks).blocks).sum();
        let words = format!("{promised} blocks were promised, and {fitted} fitted");
        println!("{words}");
        // A group that an idle vDisk keeps open may pass by a disk which every group needs.
        let sizes: BTreeSet<_> = self.machine.pool.disks().iter().map(|it| it.slots()).collect();
        let stranded = if sizes.len() > 1 { (vdisks.len() as u64 - 1) * GROUP_BLOCKS } else { 0 };
        let least = fitted * 9 / 10 - stranded;
        assert!((least..=fitted).contains(&promised), "{words}");
        assert_eq!(self.machine.pool.forecast(replicas).writable_bytes, 0);
    }
}

#[test]
fn an_empty_pool_holds_what_it_forecasts() {
    for (disks, replicas, piece_blocks) in
        [(1, 1, PIECE_BLOCKS), (2, 2, 1), (3, 2, PIECE_BLOCKS), (4, 3, 1)]
    {
        Writers::on(&vec![63; disks], 1).assert_forecast_holds(replicas, piece_blocks);
    }
}

#[test]
fn unequal_disks_and_tiers_hold_what_they_forecast() {
    Writers::on(&[255, 47, 47], 1).assert_forecast_holds(2, PIECE_BLOCKS);
    Writers::on(&[127, 127, 31, 47], 1).assert_forecast_holds(3, PIECE_BLOCKS);
    Writers::on(&[47; 4], 2).assert_forecast_holds(2, PIECE_BLOCKS);
}

#[test]
fn a_pool_holds_what_it_forecasts_though_a_disk_is_slow_while_it_fills() {
    for (disks, replicas, piece_blocks) in [(3, 2, PIECE_BLOCKS), (3, 2, 1), (4, 3, PIECE_BLOCKS)] {
        let mut writers = Writers::on(&vec![63; disks], 1);
        writers.machine.disk(DiskId(0)).faults.slow_until_ns = u64::MAX;
        writers.assert_forecast_holds(replicas, piece_blocks);
    }
}

#[test]
fn room_that_a_slow_spell_stranded_comes_back() {
    let mut writers = Writers::on(&[95; 3], 1);
    writers.machine.disk(DiskId(0)).faults.slow_until_ns = u64::MAX;
    writers.filled(70, 2);
    let used_slots = |writers: &Writers| writers.machine.pool.disks()[0].used_slots();
    assert!(used_slots(&writers) < 20, "the slow disk has {}", used_slots(&writers));
    writers.machine.disk(DiskId(0)).faults.slow_until_ns = 0;
    writers.rest();
    writers.assert_forecast_holds(2, PIECE_BLOCKS);
}

#[test]
fn groups_that_passed_by_a_far_larger_disk_are_moved_before_the_pool_is_full() {
    for hang_ms in (50..100).step_by(10) {
        let mut writers = Writers::on(&[31, 999, 47], 1);
        let vdisk = writers.create(80, 2);
        writers.rest();
        let promised = writers.forecast().writable_bytes / BLOCK_BYTES as u64;
        let until_ns = writers.machine.now_ns + hang_ms * MILLISECOND;
        writers.machine.disk(DiskId(1)).faults.hung_until_ns = until_ns;
        let fitted = writers.fill(vdisk, PIECE_BLOCKS).blocks;
        assert!(promised <= fitted, "{promised} blocks were promised, and {fitted} fitted");
    }
}

#[test]
fn many_vdisks_hold_what_the_pool_forecasts_whether_or_not_they_have_been_written() {
    for (slots, count) in [([63; 3], 2), ([95; 3], 8), ([63, 255, 79], 8), ([31, 255, 47], 8)] {
        for (is_written, hangs) in [(false, false), (true, false), (true, true)] {
            let mut writers = Writers::on(&slots, 1);
            let mut vdisks: Vec<_> = (1..count).map(|_| writers.create(3, 2)).collect();
            vdisks.push(writers.create(140, 2));
            let until_ns = if hangs { writers.machine.now_ns + SECOND } else { 0 };
            writers.machine.disk(DiskId(1)).faults.hung_until_ns = until_ns;
            vdisks.iter().filter(|_| is_written).for_each(|&it| writers.submit(it, 0, 1));
            writers.assert_forecast_holds_for(&vdisks, 2, PIECE_BLOCKS);
        }
    }
}

#[test]
fn scattered_writes_fit_as_forecast_into_a_vdisk_ten_times_the_pools_room() {
    let mut writers = Writers::on(&[63; 3], 1);
    let vdisk = writers.create(940, 2);
    writers.assert_forecast_holds_for(&[vdisk], 2, 1);
}

#[test]
fn vdisks_that_have_long_been_idle_give_up_their_garbage_when_another_needs_room() {
    let mut writers = Writers::on(&[255; 3], 1);
    let idle: Vec<_> = (0..60).map(|_| writers.filled(2, 2)).collect();
    writers.overwrite(&idle, u64::MAX, SECOND / 20);
    (0..10).for_each(|_| writers.rest());
    let vdisk = writers.create(400, 2);
    let promised = writers.forecast().writable_bytes / BLOCK_BYTES as u64;
    let fitted = writers.fill(vdisk, PIECE_BLOCKS).blocks;
    assert!(promised <= fitted, "{promised} blocks were promised, and {fitted} fitted");
}

#[test]
fn vdisks_that_were_never_written_do_not_make_a_pool_full() {
    let mut writers = Writers::on(&[31; 2], 1);
    (0..20).for_each(|_| _ = writers.create(1, 2));
    assert!(writers.forecast().writable_bytes > 0);
}

impl Writers {
    /// vDisks of the real pool's slots, each with so many blocks written.
    fn fleet(slots: &[u64], count: usize, blocks: u64) -> (Self, Vec<u64>) {
        let mut writers = Self::with_groups_of(geometry::GROUP_BLOCKS, slots, 1);
        let vdisks: Vec<_> = (0..count).map(|_| writers.create(1024, 2)).collect();
        for first in (0..blocks).step_by(PIECE_BLOCKS as usize) {
            vdisks
                .iter()
                .for_each(|&it| writers.submit(it, first, PIECE_BLOCKS.min(blocks - first)));
            writers.wait_for(|it| it.in_flight.is_empty());
        }
        assert!(writers.tallies.values().all(|tally| tally.refusals == 0));
        (writers, vdisks)
    }

    fn used_slots(&self) -> u32 {
        self.machine.pool.disks().iter().map(|disk| disk.used_slots()).sum()
    }

    fn rest_until_checkpointed(&mut self) {
        (0..6).for_each(|_| self.rest());
    }
}

#[test]
fn hundreds_of_written_vdisks_share_a_few_slots_also_after_crashes_and_the_loss_of_a_disk() {
    let (mut writers, vdisks) = Writers::fleet(&[31; 3], 320, 1);
    // Three small groups each, in two replicas.
    let most_slots = 320 * 3 * 2 / 64;
    for _ in 0..10 {
        for &vdisk in &vdisks {
            writers.machine.with_volume(vdisk, Store::snapshot).unwrap();
        }
        writers.rest();
    }
    assert!(writers.used_slots() <= most_slots, "{} slots", writers.used_slots());
    for _ in 0..3 {
        writers.machine.crash(true);
        writers.wait_for(|it| it.machine.is_ready());
        writers.rest_until_checkpointed();
    }
    assert!(writers.used_slots() <= most_slots, "{} slots", writers.used_slots());
    writers.lose(0);
    writers.wait_for(Writers::is_whole);
    writers.rest_until_checkpointed();
    assert_eq!(writers.machine.pool.disks()[0].used_slots(), 0);
}

#[test]
fn a_pool_of_small_vdisks_holds_what_it_forecasts() {
    for (count, blocks) in [(200, 0), (200, 1), (40, 100), (24, 3072)] {
        let (mut writers, vdisks) = Writers::fleet(&[255; 2], count, blocks);
        // What the cleaner moves goes into pieces, where the next round leaves garbage.
        for _ in (0..2).filter(|_| blocks > 1) {
            writers.overwrite(&vdisks, blocks, blocks * MILLISECOND / 16);
        }
        writers.rest_until_checkpointed();
        let vdisk = writers.create(1024, 2);
        writers.assert_forecast_holds_for(&[vdisk], 2, PIECE_BLOCKS);
    }
}

#[test]
fn small_vdisks_that_grow_together_get_most_of_what_the_pool_forecasts() {
    for count in [6, 16, 40, 100, 300, 1000] {
        let (mut writers, vdisks) = Writers::fleet(&[127; 2], count, 1);
        writers.rest_until_checkpointed();
        let promised = writers.forecast().writable_bytes / BLOCK_BYTES as u64;
        writers.tallies.clear();
        let turns = (1..).step_by(8).flat_map(|first| vdisks.iter().map(move |&it| (it, first)));
        for (vdisk, first) in turns {
            writers.wait_for(|it| it.in_flight.len() < DEPTH);
            if writers.tallies.values().any(|tally| tally.refusals > 0) {
                break;
            }
            writers.submit(vdisk, first, 8);
        }
        let fitted: u64 = writers.tallies.values().map(|tally| tally.blocks).sum();
        let words = format!("{count} vDisks: {promised} blocks were promised, and {fitted} fitted");
        println!("{words}");
        assert!(fitted >= promised * 85 / 100, "{words}");
    }
}

#[test]
fn a_vdisk_that_holds_little_takes_whole_groups_while_it_is_busy() {
    let (mut writers, vdisks) = Writers::fleet(&[127; 3], 8, 1);
    writers.overwrite(&vdisks[..1], 4, SECOND);
    let written = writers.machine.report(vdisks[0]).written.log_bytes;
    assert!(written > 16 << 20, "only {written} bytes were written");
    let sizes = writers.machine.stores().iter().flat_map(Store::volumes).map(|volume| {
        let groups = volume.groups().borrow();
        (groups.table().volume() == vdisks[0], groups.of(Stream::Log).map(|it| it.size).max())
    });
    for (is_busy, size) in sizes {
        assert_eq!(size, Some(if is_busy { GroupSize::Whole } else { GroupSize::Small }));
    }
}

#[test]
fn deleting_every_other_small_vdisk_of_a_full_pool_gives_whole_slots_back() {
    let (mut writers, vdisks) = Writers::fleet(&[159; 2], 96, 64);
    let large = writers.create(1024, 2);
    assert!(writers.fill(large, PIECE_BLOCKS).refusals > 0);
    writers.rest_until_checkpointed();
    let held = |vdisk| writers.machine.report(vdisk).groups;
    let pieces: u64 = vdisks.iter().step_by(2).map(|&vdisk| held(vdisk)).sum();
    vdisks.iter().step_by(2).for_each(|&vdisk| writers.machine.delete_vdisk(vdisk));
    let another = writers.create(256, 2);
    let groups = writers.fill(another, PIECE_BLOCKS).blocks / 1024;
    assert!(
        groups + 4 >= pieces / 8 && groups >= 8,
        "{pieces} pieces made room for {groups} groups"
    );
}

#[test]
fn garbage_and_the_open_groups_of_idle_vdisks_count_as_room() {
    for piece_blocks in [1, PIECE_BLOCKS] {
        let mut writers = Writers::on(&[95; 3], 1);
        let vdisk = writers.filled(70, 2);
        writers.overwrite(&[vdisk], u64::MAX, SECOND);
        assert!(writers.machine.report(vdisk).groups > 90);
        writers.assert_forecast_holds(2, piece_blocks);
    }
}

/// Three disks that are 69% used, and then two.
fn too_full_to_rebuild() -> (Writers, u64) {
    let mut writers = Writers::on(&[95; 3], 1);
    let vdisk = writers.filled(90, 2);
    writers.lose(0);
    (writers, vdisk)
}

#[test]
fn a_rebuild_that_cannot_finish_leaves_hosts_room_and_resumes_on_the_disk_it_asks_for() {
    let (mut writers, vdisk) = too_full_to_rebuild();
    let tally = writers.overwrite(&[vdisk], 10 * GROUP_BLOCKS, 2 * SECOND)[0];
    assert!(tally.refusals == 0 && tally.blocks > 50 * GROUP_BLOCKS, "{tally:?}");
    assert!(!writers.is_whole());

    let needed_bytes = writers.forecast().rebuild_needs_bytes.unwrap();
    let slots = needed_bytes / writers.machine.pool.slot_bytes() - 1;
    assert!(slots <= 95, "it asks for {slots} slots");
    writers.machine.add_disk(slots, MILLISECOND, DiskState::Filling);
    writers.wait_for(Writers::is_whole);
    writers.rest();
    assert_eq!(writers.forecast().rebuild_needs_bytes, None);
}

#[test]
fn a_paused_rebuild_resumes_though_hosts_have_filled_the_old_disks() {
    let (mut writers, _) = too_full_to_rebuild();
    let more = writers.create(95, 2);
    assert!(writers.fill(more, PIECE_BLOCKS).refusals > 0);
    writers.machine.add_disk(95, MILLISECOND, DiskState::Filling);
    writers.wait_for(Writers::is_whole);
}

#[test]
fn a_paused_rebuild_resumes_once_a_vdisk_is_deleted() {
    let mut writers = Writers::on(&[95; 3], 1);
    let vdisks = [45, 45].map(|groups| writers.filled(groups, 2));
    writers.lose(0);
    assert!(writers.forecast().rebuild_needs_bytes.is_some());
    writers.machine.delete_vdisk(vdisks[0]);
    writers.wait_for(Writers::is_whole);
}

#[test]
fn garbage_does_not_pause_a_rebuild() {
    let mut writers = Writers::on(&[95; 3], 1);
    let vdisk = writers.filled(70, 2);
    // How much garbage the cleaner leaves depends on where in its round the hosts stop.
    assert!((0..8).any(|_| {
        writers.overwrite(&[vdisk], u64::MAX, SECOND);
        writers.machine.report(vdisk).groups > 95
    }));
    writers.lose(0);
    writers.wait_for(Writers::is_whole);
}

#[test]
fn a_degraded_pool_holds_what_it_forecasts() {
    too_full_to_rebuild().0.assert_forecast_holds(2, PIECE_BLOCKS);
    let mut writers = Writers::on(&[95; 4], 1);
    writers.filled(50, 2);
    writers.lose(0);
    writers.assert_forecast_holds(2, PIECE_BLOCKS);
}

#[test]
fn a_vdisk_with_more_replicas_gets_its_turn_in_a_tight_pool() {
    let mut writers = Writers::on(&[63; 5], 1);
    let vdisks = [(20, 3), (30, 2), (30, 2), (24, 2)].map(|(size, it)| writers.filled(size, it));
    let tallies = writers.overwrite(&vdisks, u64::MAX, 6 * SECOND);
    let most = tallies.iter().map(|tally| tally.blocks).max().unwrap();
    let is_served = |it: &Tally| it.refusals == 0 && it.longest_ns < 2 * SECOND;
    assert!(tallies.iter().all(|it| is_served(it) && it.blocks > most / 4), "{tallies:?}");
}

#[test]
fn a_vdisk_that_too_few_disks_have_room_for_is_refused_promptly_and_holds_up_no_other() {
    let mut writers = Writers::on(&[95, 95, 31], 1);
    let (narrow, wide) = (writers.filled(10, 2), writers.create(40, 3));
    assert!(writers.fill(wide, PIECE_BLOCKS).refusals > 0);
    let tallies = writers.overwrite(&[narrow, wide], u64::MAX, 3 * SECOND);
    assert!(tallies[0].refusals == 0 && tallies[0].longest_ns < SECOND / 2, "{tallies:?}");
    assert!(tallies[1].longest_ns < 2 * SECOND, "{tallies:?}");
}
