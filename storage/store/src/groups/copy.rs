//! Moves a group to new slots, for repair and for tiering. A vDisk has one copy under way at most.
//!
//! A copy changes one row of the table, and no pointer. The old slots are kept until a checkpoint
//! has stored the row.

use block::BLOCK_BYTES;
use placement_core::DiskId;

use super::open::OpenGroups;
use super::table::Table;
use crate::format::{GroupId, Replica, Replicas};
use crate::shard::{Disks, Grantee, Members};

#[derive(Default, getset::CopyGetters)]
pub(super) struct Copier {
    /// The group, and the slots that it is being copied to, which no row lists yet.
    copy: Option<(GroupId, Replicas)>,
    awaited_slots: usize,
    /// The checkpoint that stores the last rebuilt replica. Until then a crash would forget it.
    #[getset(get_copy = "pub")]
    rebuilt_by: u64,
    #[getset(get_copy = "pub")]
    copied_bytes: u64,
}

impl Copier {
    /// The new slots of the copy under way.
    pub fn slots(&self) -> Option<&Replicas> {
        self.copy.as_ref().map(|(_, to)| to)
    }

    pub fn awaits_slots(&self) -> bool {
        self.awaited_slots > 0
    }

    /// Takes a slot on each of the disks, or asks for them.
    pub fn begin(
        &mut self,
        table: &mut Table,
        disks: &mut Disks,
        id: GroupId,
        on: &[DiskId],
    ) -> Option<()> {
        let size = table[id].size;
        let (_, to) = self.copy.insert((id, disks.allocate(on, size)?));
        self.awaited_slots = on.len() - to.len();
        if self.awaits_slots() {
            table.ask_for_slots(disks, on, size, Grantee::Copy);
        }
        Some(())
    }

    pub fn granted(&mut self, slot: Option<Replica>) {
        self.copy.as_mut().expect("it waits for its slots").1.extend(slot);
        self.awaited_slots -= 1;
    }

    /// Gives up the copy under way, if there is one.
    pub fn abandon(&mut self, table: &mut Table, members: &Members) {
        if let Some((id, to)) = self.copy.take() {
            to.into_iter().for_each(|replica| table.leave_behind(members, id, replica, 0));
        }
    }

    /// Lets the new slots replace the replicas `from`. Returns the group, unless it is too late.
    pub fn finish(
        &mut self,
        open: &mut OpenGroups,
        members: &Members,
        from: &[Replica],
    ) -> Option<GroupId> {
        let (replicas, table) = (open.policy().replicas(), open.table_mut());
        // The cleaner or a checkpoint may have done away with the group meanwhile.
        let (id, to) = self.copy.take_if(|(id, to)| {
            table.get(*id).is_some_and(|group| table.is_settled(group))
                && to.iter().all(|to| members.takes_groups(to.disk))
        })?;
        let next = table.checkpoints().generation() + 1;
        let working = from.iter().filter(|from| members.works(from.disk)).count();
        if to.len() > working || !members.is_spread(&table[id].disks()) {
            self.rebuilt_by = next;
        }
        table.note_former(table[id].replicas.clone());
        let group = &mut table[id];
        self.copied_bytes +=
            if to.is_empty() { 0 } else { u64::from(group.used_blocks) * BLOCK_BYTES as u64 };
        group.replicas.retain(|replica| !from.contains(replica));
        group.replicas.extend(to);
        (group.changed, group.uncleanable) = (true, false);
        // The replica count or the nodes may have changed while repair was looking at the old row.
        if group.replicas.len() != replicas || !members.is_spread(&group.disks()) {
            open.policy_mut().note_irregular(true);
        }
        from.iter().for_each(|&from| open.table_mut().leave_behind(members, id, from, next));
        Some(id)
    }
}
