//! Prints the state of a pool when a check fails, since a stall leaves no other trace.

use crate::pool::Pool;
use crate::store::Store;
use crate::volume::Volume;

pub fn print_disks(pool: &Pool) {
    for disk in pool.disks() {
        let (used, reclaiming) = (disk.used_slots(), disk.reclaiming_slots());
        let (id, state, slots, ready) = (disk.id(), disk.state(), disk.slots(), disk.ready_slots());
        eprintln!(
            "disk {id}: {state:?}, {used} of {slots} used, {reclaiming} coming free, {ready} ready"
        );
    }
}

pub fn print_vdisks(store: &Store) {
    store.volumes().for_each(describe);
}

fn describe(volume: &Volume) {
    let (io, map, space) = (volume.groups(), volume.map().borrow(), volume.space().borrow());
    let (groups, disks, table) = (io.borrow(), io.disks(), io.table());
    let (id, replicas, phase) = (table.volume(), groups.replicas(), io.runtime().phase());
    eprintln!("vDisk {id}: {phase:?}, {replicas} replicas, {} layers", map.layers().all().len());
    eprintln!("  {:?}\n  {:?}", io.checkpoints(), groups.room(&disks));
    eprintln!("  {:?}, next {:?}", space.victims(), space.victims().next(&groups, &map, &disks));
    let open = groups.open().iter().map(|it| (it.stream, it.room, it.known, it.announced));
    let (seeds, has_unplaced) =
        (groups.roots().next().seeds.len(), groups.appends().has_unplaced());
    eprintln!("  open: {:?}", Vec::from_iter(open));
    eprintln!("  {seeds} seeds, an append without a group: {has_unplaced}");
    let groups = table.groups().map(|group| {
        let disks: Vec<_> = group.disks().iter().map(|disk| disk.0).collect();
        let stream = format!("{:?}", group.stream);
        format!("{}{}/{}{disks:?}", &stream[..1], group.live_blocks, group.used_blocks)
    });
    eprintln!("  live/used: {}", groups.collect::<Vec<_>>().join(" "));
}
