//! Prints the state of a pool when a check fails, since a stall leaves no other trace.

use crate::shard::Shard;
use crate::volume::Volume;
use crate::{Pool, Store};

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
    store.inspect(describe);
}

fn describe(volume: &mut Volume, shard: &mut Shard) {
    let Volume { spec, phase, writable, generation, durable, stalled, .. } = &*volume;
    eprintln!("{spec:?}: {phase:?}, {} layers", volume.map.layers().len());
    eprintln!("  writable: {writable}, checkpoint {durable} of {generation}, stalled: {stalled:?}");
    let (victims, next) = (volume.cleaning.victims.len(), volume.next_victim(shard));
    eprintln!("  {:?}, {victims} victims, next {next:?}", shard.room(spec.replicas));
    let groups = volume.table.groups().map(|group| {
        let disks: Vec<_> = group.disks().iter().map(|disk| disk.0).collect();
        let stream = format!("{:?}", group.stream);
        format!("{}{}/{}{disks:?}", &stream[..1], group.live_blocks, group.used_blocks)
    });
    eprintln!("  live/used: {}", groups.collect::<Vec<_>>().join(" "));
}
