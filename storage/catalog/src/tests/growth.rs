//! A catalog that outgrows slot 0, and what a commit costs.

use block::{BLOCK_BYTES, SECTOR_BYTES};
use placement_core::DiskId;
use store::Root;
use store::geometry::SLOT_BYTES;
use store::time::MILLISECOND;
use xxhash_rust::xxh3::xxh3_64;

use super::rig::Rig;
use crate::area::max_body_bytes;
use crate::contents::to_json;
use crate::format::{AREA_OFFSETS, seal};
use crate::{Catalog, CatalogFull, VDisk};

fn add(rig: &mut Rig, catalog: &mut Catalog, name_bytes: usize) -> Result<(), CatalogFull> {
    catalog.add_vdisk(VDisk::new("n".repeat(name_bytes), rig.uuid(), 1 << 30, 1)).map(drop)
}

/// Each area reaches well into its annex.
fn grown(disks: usize) -> (Rig, Catalog) {
    let (mut rig, mut catalog) = Rig::formatted(disks);
    for _ in 0..8 {
        add(&mut rig, &mut catalog, 7_000).unwrap();
        for _ in 0..4 {
            rig.grow(&mut catalog);
        }
        rig.run_until_idle(&mut catalog);
    }
    assert!(to_json(catalog.contents()).len() > max_body_bytes(2));
    (rig, catalog)
}

#[test]
fn a_full_catalog_refuses_a_vdisk_and_still_takes_roots_a_disk_and_deletions() {
    let (mut rig, mut catalog) = Rig::formatted(1);
    while add(&mut rig, &mut catalog, 1).is_ok() {}
    let vdisks = catalog.contents().vdisks.clone();
    let growth = vdisks.len() * (Root::MAX_JSON_BYTES - to_json(&Root::default()).len());
    assert!(to_json(catalog.contents()).len() + growth <= max_body_bytes(0));
    rig.disks.push(Default::default());
    rig.join(&mut catalog, 1);
    rig.run_until(&mut catalog, Catalog::is_settled);
    catalog.delete_vdisk(vdisks[0].id);
    rig.run_until_idle(&mut catalog);
    assert_eq!(rig.open(&[0, 1]).unwrap().contents().vdisks, vdisks[1..]);
}

#[test]
fn new_room_counts_only_once_it_is_committed() {
    let (mut rig, mut catalog) = Rig::formatted(2);
    while add(&mut rig, &mut catalog, 1).is_ok() {}
    rig.grow(&mut catalog);
    assert_eq!(add(&mut rig, &mut catalog, 1), Err(CatalogFull));
    rig.run_until_idle(&mut catalog);
    assert_eq!(add(&mut rig, &mut catalog, 1), Ok(()));
}

#[test]
fn a_commit_writes_what_it_changes_however_large_the_catalog() {
    let (mut rig, mut catalog) = grown(1);
    let before = rig.disks[0].written_bytes;
    catalog.set_last_scrub(1);
    rig.run_until_idle(&mut catalog);
    // For each area, the header and a line that may straddle two blocks.
    assert!(rig.disks[0].written_bytes - before <= 2 * 3 * BLOCK_BYTES);
    assert_eq!(rig.open(&[0]).unwrap().contents().last_scrub_unix_seconds, 1);
}

#[test]
fn a_disk_that_joins_gets_an_annex_and_one_that_leaves_has_its_own_erased() {
    let (mut rig, mut catalog) = grown(1);
    rig.disks.push(Default::default());
    rig.join(&mut catalog, 1);
    rig.run_until(&mut catalog, Catalog::is_settled);
    catalog.leave(DiskId(0)).unwrap();
    rig.run_until_idle(&mut catalog);
    assert!(rig.disks[0].medium.is_empty());
    assert_eq!(rig.open(&[1]).unwrap().contents().vdisks, catalog.contents().vdisks);
}

#[test]
fn a_slow_disk_joins_though_commits_never_pause() {
    let (mut rig, mut catalog) = grown(1);
    rig.disks.push(Default::default());
    (rig.disks[0].latency_ns, rig.disks[1].latency_ns) = (MILLISECOND, 10 * MILLISECOND);
    rig.join(&mut catalog, 1);
    while !catalog.is_settled() {
        catalog.set_last_scrub(rig.now_ns);
        rig.submit(&mut catalog);
        rig.advance(&mut catalog);
    }
    assert_eq!(catalog.contents().members.len(), 2);
}

#[test]
fn a_full_catalog_lets_a_vdisk_be_closed() {
    let (mut rig, mut catalog) = Rig::formatted(1);
    let mut vdisk = VDisk::new("v".into(), rig.uuid(), 1 << 30, 1);
    vdisk.access.open_to_all = true;
    catalog.add_vdisk(vdisk.clone()).unwrap();
    while add(&mut rig, &mut catalog, 1).is_ok() {}
    while catalog.update_vdisk(VDisk { name: vdisk.name.clone() + "v", ..vdisk.clone() }).is_ok() {
        vdisk.name.push('v');
    }
    vdisk.access.open_to_all = false;
    assert!(catalog.update_vdisk(vdisk).is_ok());
}

#[test]
fn a_scrub_mends_rot_in_the_annex() {
    let (mut rig, mut catalog) = grown(1);
    let (sound, annex) = (rig.disks[0].medium.clone(), &catalog.contents().members[0].annex);
    rig.disks[0].flip_bit(u64::from(annex[3]) * SLOT_BYTES + 100);
    assert_ne!(rig.disks[0].medium, sound);
    catalog.scrub();
    rig.run_until_idle(&mut catalog);
    assert!(rig.disks[0].medium == sound && catalog.mended_pieces(DiskId(0)) == 1);
}

/// Rewrites the areas as format 1 had them.
fn downgrade(rig: &mut Rig, catalog: &Catalog) {
    let body = to_json(catalog.contents());
    for disk in &mut rig.disks {
        for offset in AREA_OFFSETS {
            let mut area = disk.medium[&offset].to_vec();
            area[20..24].copy_from_slice(&(body.len() as u32).to_le_bytes());
            area[64..72].copy_from_slice(&xxh3_64(&body).to_le_bytes());
            seal(&mut area, *b"SSCATLOG", 1, &[]);
            area.extend(&body);
            area.resize(area.len().next_multiple_of(SECTOR_BYTES), 0);
            let sectors = area.as_chunks().0.iter().copied();
            disk.medium.extend((offset..).step_by(SECTOR_BYTES).zip(sectors));
        }
    }
}

#[test]
fn a_catalog_of_format_1_is_upgraded_whenever_its_start_is_cut_off() {
    for steps in 0..40 {
        let (mut rig, mut catalog) = Rig::formatted(1 + steps % 3);
        (0..4).for_each(|_| add(&mut rig, &mut catalog, 5_000).unwrap());
        rig.run_until_idle(&mut catalog);
        downgrade(&mut rig, &catalog);
        let all = Vec::from_iter(0..rig.disks.len());
        for power_is_cut in [false, true, false] {
            let mut start = rig.open(&all).unwrap();
            assert_eq!(start.contents().vdisks, catalog.contents().vdisks);
            rig.submit(&mut start);
            (0..steps / 3).for_each(|_| _ = rig.advance(&mut start));
            rig.crash(power_is_cut);
        }
    }
}
