//! Copies a group to new slots, for repair and for tiering. A vDisk has one copy under way at most.
//!
//! A copy changes one row of the table, and no pointer. The old slots are kept until a checkpoint
//! has stored the row.

use block::BLOCK_BYTES;
use placement_core::DiskId;

use super::Task;
use super::survey::Survey;
use crate::format::{Address, GroupId, Replica, Replicas};
use crate::shard::{Grantee, Shard};
use crate::volume::Volume;

/// Beside busy hosts, one copy runs for half of the time.
pub(super) const REST_PER_WORK: u64 = 1;

/// Whether nothing can be appended to the group, and only its row says where it is.
pub(super) fn is_movable(volume: &Volume, id: GroupId) -> bool {
    volume.table[id].is_settled_by(volume.durable) && !volume.table_groups.contains(&id)
}

/// Asks for the checkpoint that makes a closed group movable.
pub(super) fn clear_the_way(volume: &mut Volume, shard: &Shard, id: GroupId) {
    // A running checkpoint may already be the one that settles it, and with no room for a copy
    // another would be in vain.
    if volume.generation == volume.durable && shard.room(volume.spec.replicas).allows_copy() {
        volume.close_unfit_groups(shard);
        volume.whole_table_wanted |= volume.table_groups.contains(&id);
        volume.checkpoint_wanted = true;
    }
}

/// Makes this the copy under way, with a slot on each of the disks.
pub(super) async fn begin(task: &Task, id: GroupId, disks: &[DiskId]) -> Option<Replicas> {
    task.with(|volume, shard| (!volume.is_held_back(shard)).then_some(()))?;
    if !task.shard.borrow().is_shared() || disks.is_empty() {
        return task.with(|volume, shard| {
            let to = if disks.is_empty() { Replicas::new() } else { shard.allocate_on(disks)? };
            Some(volume.copying.insert((id, to)).1.clone())
        });
    }
    task.with(|volume, shard| {
        volume.table[id].holds += 1;
        volume.copying = Some((id, Replicas::new()));
        volume.ask_for_slots(shard, disks, Grantee::Copy);
    });
    task.until(|volume, _| (volume.sharing.awaited_for_copy == 0).then_some(())).await;
    task.with(|volume, shard| {
        volume.table[id].holds -= 1;
        let to = volume.copying.as_ref().expect("it was begun above").1.clone();
        if to.len() < disks.len() || volume.table.get(id).is_none() {
            change_row(volume, shard, &[], false);
            return None;
        }
        Some(to)
    })
}

pub(super) async fn write_copy(task: &Task, id: GroupId, survey: &Survey, to: Replica) -> bool {
    let used_blocks = task.volume.borrow().table[id].used_blocks;
    let positions = (0..used_blocks).map(|position| Address { group: id, position });
    let blocks: Vec<_> = positions.map(|at| survey.any_block(at).cloned()).collect();
    task.write_replica(Some(id), to, 0, &blocks).await
}

/// Ends the copy under way. If it `is_ready`, its slots replace the replicas `from`.
pub(super) fn change_row(
    volume: &mut Volume,
    shard: &Shard,
    from: &[Replica],
    is_ready: bool,
) -> Option<()> {
    let (id, to) = volume.copying.take().expect("a copy is under way");
    // The cleaner or a checkpoint may have done away with the group meanwhile.
    let is_wanted = volume.table.get(id).is_some_and(|group| group.is_settled_by(volume.durable));
    if !(is_ready && is_wanted && to.iter().all(|to| shard.takes_groups(to.disk))) {
        to.into_iter().for_each(|replica| volume.table.leave_behind(shard, id, replica, 0));
        return None;
    }
    let working = from.iter().filter(|from| shard.working_disk(from.disk).is_some()).count();
    if to.len() > working || !shard.is_spread(&volume.table[id].disks()) {
        volume.rebuilt_by = volume.generation + 1;
    }
    volume.table.note_former(volume.table[id].replicas.clone(), volume.generation + 1);
    let group = &mut volume.table[id];
    volume.written.repair_bytes +=
        if to.is_empty() { 0 } else { u64::from(group.used_blocks) * BLOCK_BYTES as u64 };
    group.replicas.retain(|replica| !from.contains(replica));
    group.replicas.extend(to);
    (group.changed, group.uncleanable) = (true, false);
    // The replica count or the nodes may have changed while repair was looking at the old row.
    if group.replicas.len() != volume.spec.replicas || !shard.is_spread(&group.disks()) {
        (volume.repair_wanted, volume.is_known_whole) = (true, false);
    }
    from.iter().for_each(|&from| volume.table.leave_behind(shard, id, from, volume.generation + 1));
    volume.active.note_activity(shard.now_ns);
    volume.take_stock_of(shard, id);
    Some(())
}
