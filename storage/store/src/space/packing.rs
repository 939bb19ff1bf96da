//! Moves pieces out of the last split slots of a disk that has many to spare, so that those slots
//! come free.
//!
//! The disk says from which slot on they should go, and always gives out its first spare piece.

use super::tiering::move_replicas;
use crate::format::{GroupId, Replica, Replicas, SlotPiece};
use crate::groups::Groups;
use crate::map::MapIo;
use crate::pool::Purpose;
use crate::repair::REST_PER_COPY;
use crate::shard::{Disks, Members};
use crate::time::{MILLISECOND, SECOND};

const SHORTEST_REST_NS: u64 = 10 * MILLISECOND;
const LONGEST_REST_NS: u64 = 2 * SECOND;

pub(crate) async fn run(map: MapIo) {
    let (groups, runtime) = (map.groups(), map.runtime());
    let (mut due_ns, mut rest_ns) = (0, 0);
    loop {
        let due = groups.until_serving(|groups, disks| {
            let is_due = disks.now_ns() >= due_ns
                && disks.wants_packing()
                && groups.checkpoints().is_writable()
                && groups.may_allocate(disks)
                // Its fallback would keep the old pieces too.
                && groups.policy().solo().is_none();
            is_due.then_some(())
        });
        due.await;
        let moved = Box::pin(pass(&map)).await;
        groups.checkpoints().request_if(moved > 0);
        rest_ns = if moved > 0 { 0 } else { 2 * rest_ns }.clamp(SHORTEST_REST_NS, LONGEST_REST_NS);
        due_ns = runtime.now_ns() + rest_ns;
    }
}

/// Returns how many groups it has moved.
async fn pass(map: &MapIo) -> usize {
    let (groups, mut moved) = (map.groups(), 0);
    let ids = groups.table().ids();
    for (step, id) in ids.enumerate() {
        groups.runtime().pace(step).await;
        if groups.with(|groups, disks| plan(groups, disks, id)).is_none() {
            continue;
        }
        let work = groups.pacing().in_maintenance_turn(groups.runtime(), REST_PER_COPY, async {
            // The wait for the turn may have been long.
            let from = groups.with(|groups, disks| plan(groups, disks, id))?;
            let on: Vec<_> = from.iter().map(|replica| replica.disk).collect();
            move_replicas(map, id, &from, &on).await
        });
        moved += usize::from(work.await.is_some());
    }
    moved
}

/// The replicas that are to move, if they can now. Otherwise it clears the way.
fn plan(groups: &mut Groups, disks: &Disks, id: GroupId) -> Option<Replicas> {
    let replicas = &groups.table().get(id)?.replicas;
    let from: Replicas = replicas.iter().copied().filter(|&it| is_in_the_way(disks, it)).collect();
    // One that has lost a disk moves all the same, since its rebuild may need the slot.
    let awaits_a_node = replicas.iter().any(|it| disks.is_expected_back(it.disk));
    if from.is_empty() || awaits_a_node || groups.is_copying() {
        return None;
    }
    if groups.table().is_movable(id) {
        return Some(from);
    }
    // A log group's successor may need a commit, which hosts then wait for.
    let is_catalog_prompt = !groups.checkpoints().is_running() && groups.roots().is_committed();
    if is_catalog_prompt && groups.room(disks).allows(Purpose::Upkeep) {
        groups.close(|open| open.id == id);
        groups.move_table_off(id);
        groups.checkpoints().request();
    }
    None
}

fn is_in_the_way(members: &Members, replica: Replica) -> bool {
    let SlotPiece { slot, size, .. } = replica.piece();
    let pack_from = members.working(replica.disk).and_then(|disk| disk.piece_space(size).pack_from);
    pack_from.is_some_and(|first| slot >= first)
}
