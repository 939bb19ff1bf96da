//! Operators replace disks by their counts of bad blocks, so a sound disk must have none.

use placement_core::DiskId;

use super::hosts::{Action, Hosts};
use super::scenarios::{four_disks, load, write_marked_block};
use crate::Store;
use crate::time::SECOND;

fn blamed(hosts: &Hosts) -> Vec<DiskId> {
    let disks = hosts.machine.pool.disks();
    disks.iter().filter(|disk| disk.bad_blocks() > 0).map(|disk| disk.id()).collect()
}

#[test]
fn a_scrub_blames_no_disk_for_appends_that_are_under_way() {
    let mut hosts = four_disks(60);
    let vdisk = hosts.vdisks()[0];
    for _ in 0..10 {
        hosts.machine.vdisks.get_mut(&vdisk).unwrap().scrubbed = None;
        hosts.machine.with_volume(vdisk, Store::scrub);
        while hosts.machine.vdisks[&vdisk].scrubbed.is_none() {
            load(&mut hosts, &[Action::Write], SECOND / 10);
        }
        assert_eq!(blamed(&hosts), []);
    }
}

#[test]
fn a_scrub_blames_no_disk_for_appends_that_a_crash_cut_off() {
    let mut hosts = four_disks(40);
    for disk in (0..4).cycle().take(12).map(DiskId) {
        load(&mut hosts, &[Action::Write], SECOND / 2);
        // Its appends stay unfinished across checkpoints.
        hosts.machine.disk(disk).faults.hung_until_ns = hosts.machine.now_ns + 10 * SECOND;
        load(&mut hosts, &[Action::Write], SECOND);
        hosts.crash(true);
        hosts.machine.disk(disk).faults.hung_until_ns = 0;
        hosts.wait_until_ready();
        assert_eq!(hosts.scrub(), (0, 0));
        assert_eq!(blamed(&hosts), []);
    }
}

#[test]
fn a_scrub_blames_the_disk_that_has_spoilt_a_block_in_use() {
    let mut hosts = four_disks(10);
    let (block, holders) = write_marked_block(&mut hosts);
    hosts.machine.disk(holders[0]).spoil(&block);
    assert_eq!(hosts.scrub(), (1, 0));
    assert_eq!(blamed(&hosts), [holders[0]]);
}
