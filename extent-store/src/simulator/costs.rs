//! What work costs in disk requests and in memory.

use rand::SeedableRng;

use super::Random;
use super::hosts::{Action, Hosts, REGION_BLOCKS};
use super::machine::{Machine, Settings};
use super::scenarios::load;
use crate::interface::Tuning;
use crate::time::{MILLISECOND, SECOND};
use crate::{DiskState, StoreConfig};

/// Two disks of `slots`, with no vDisk yet.
fn mirror(slots: u64, group_blocks: usize) -> Hosts {
    let (config, tuning) = (StoreConfig::default(), Tuning::default());
    let settings = Settings { shards: 1, group_blocks, config, tuning, tiers: 1 };
    let mut hosts = Hosts::new(Machine::new(settings, Random::seed_from_u64(1)));
    for _ in 0..2 {
        hosts.machine.add_disk(slots, MILLISECOND, DiskState::Active);
    }
    hosts
}

#[test]
fn an_aligned_read_of_what_long_writes_left_is_nearly_always_one_request() {
    const BLOCKS: u64 = 256 * REGION_BLOCKS;
    let mut hosts = mirror(32, 1024);
    let vdisk = hosts.create_vdisk(BLOCKS / REGION_BLOCKS, REGION_BLOCKS, 2);
    hosts.wait_until_ready();
    for (action, blocks) in [(Action::Write, 256), (Action::Read, 32)] {
        for first in (0..BLOCKS).step_by(blocks as usize) {
            hosts.submit(vdisk, action, 8 * first..8 * (first + blocks));
        }
        hosts.wait_for_answers();
    }
    let requests: u64 = hosts.machine.report(vdisk).tiers.iter().map(|tier| tier.reads).sum();
    let reads = BLOCKS / 32;
    assert!((reads..reads + reads / 16).contains(&requests), "{requests} for {reads} reads");
}

#[test]
fn many_vdisks_clean_a_few_at_a_time_and_none_is_left_out() {
    let mut hosts = mirror(256, 64);
    let vdisks: Vec<_> = (0..24).map(|_| hosts.create_vdisk(8, REGION_BLOCKS, 2)).collect();
    hosts.wait_until_ready();
    hosts.sweep(Action::Write);
    load(&mut hosts, &[Action::Write], 2 * SECOND);
    let (mut most, end_ns) = (0, hosts.machine.now_ns + 5 * SECOND);
    hosts.wait_for("the cleaners", |hosts| {
        let mut cleaning = 0;
        let store = &hosts.machine.stores()[0];
        store.inspect(|volume, _| cleaning += usize::from(volume.cleaning.is_busy));
        most = most.max(cleaning);
        hosts.machine.now_ns >= end_ns
    });
    assert_eq!(most, Tuning::default().cleaners);
    assert!(vdisks.iter().all(|&id| hosts.machine.report(id).written.cleaner_bytes > 0));
    hosts.sweep(Action::Read);
}
