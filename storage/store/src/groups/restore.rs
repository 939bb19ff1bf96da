//! The group table as recovery pieces it together, from the stored one and from the log.

use placement_core::Tier;
use rustc_hash::FxHashSet;

use super::io::GroupIo;
use super::stored_table::Appendix;
use super::survey::{Depth, Survey};
use super::table::{Group, Stage, Stream};
use crate::format::{Checkpoint, GroupId, GroupRef, RecordRef, Replica, Role, Row, TablePart};
use crate::interface::OpenError;
use crate::shard::Members;

const SETTLED: Stage = Stage::Closed { generation: 0 };

#[derive(Default, getset::Getters)]
pub(crate) struct Restoration {
    rows: Vec<Option<Group>>,
    to_replay: Vec<GroupId>,
    #[getset(get = "pub")]
    replayed: Vec<GroupId>,
    /// Replicas of replayed groups that may lack records which the others have.
    dropped: Vec<(GroupId, Replica)>,
}

impl Restoration {
    fn row(&mut self, id: GroupId) -> &mut Option<Group> {
        let index = id.0 as usize;
        self.rows.resize_with(self.rows.len().max(index + 1), || None);
        &mut self.rows[index]
    }

    fn group_mut(&mut self, id: GroupId) -> &mut Group {
        self.row(id).as_mut().expect("it was discovered")
    }

    pub fn group(&self, id: GroupId) -> &Group {
        self.rows[id.0 as usize].as_ref().expect("it was discovered")
    }

    /// Takes the stored table's rows, and returns its appendix.
    pub async fn read_table(
        &mut self,
        io: &GroupIo,
        of: &Checkpoint,
    ) -> Result<Appendix, OpenError> {
        let (mut seen, mut parts, base) =
            (FxHashSet::default(), Vec::new(), io.table().disk_base());
        let (mut next, mut appendix) = (Some(of.table.clone()), Appendix::default());
        while let Some(part) = next {
            let part = RecordRef { group: part.group.shifted(base), ..part };
            let TablePart { previous, rows, layers, unreadable } = read_part(io, &part).await?;
            for row in rows.into_iter().filter(|it| seen.insert(it.group.id)) {
                self.take_row(Row { group: row.group.shifted(base), ..row });
            }
            appendix.layers.extend(layers);
            appendix.unreadable.extend(unreadable);
            // Any more are an earlier checkpoint's.
            appendix.layers.truncate(of.layers as usize);
            appendix.unreadable.truncate(of.unreadable.into());
            parts.push(part);
            next = previous;
        }
        io.borrow_mut().table_stored_in(parts.iter().map(|part| part.group.id).collect());
        // The groups that hold the table grew, or were opened, while it was being written.
        for RecordRef { group, position, blocks } in parts {
            let id = group.id;
            self.row(id).get_or_insert_with(|| Group::new(group, SETTLED, Stream::Meta, 0));
            self.note_used(id, position + blocks);
        }
        Ok(appendix)
    }

    fn take_row(&mut self, Row { group, role, used_blocks, live_blocks, born }: Row) {
        let stream = match role {
            Role::Free => return,
            Role::Replay => Stream::Log,
            Role::Meta => Stream::Meta,
            Role::Data => Stream::Cold(Tier::default()),
        };
        let (id, group) = (group.id, Group::new(group, SETTLED, stream, born));
        *self.row(id) = Some(Group { used_blocks, live_blocks, ..group });
        self.to_replay.extend((role == Role::Replay).then_some(id));
    }

    /// Takes a log group that a seed or a record names.
    pub fn discover(&mut self, group: GroupRef, born: u64) {
        let (id, salt) = (group.id, group.salt);
        match self.row(id) {
            Some(known) => assert_eq!(known.salt, salt, "two groups in the log share {id:?}"),
            row => {
                *row = Some(Group::new(group, Stage::Open, Stream::Log, born));
                self.to_replay.push(id);
            }
        }
    }

    pub fn next_to_replay(&mut self) -> Option<GroupId> {
        self.to_replay.pop().inspect(|&id| self.replayed.push(id))
    }

    pub fn note_used(&mut self, id: GroupId, blocks: u16) {
        let group = self.group_mut(id);
        group.used_blocks = group.used_blocks.max(blocks);
    }

    pub fn note_never_written(&mut self, id: GroupId) {
        self.group_mut(id).replicas.clear();
    }

    pub fn drop_replicas(
        &mut self,
        id: GroupId,
        drops: impl Fn(&Replica) -> bool,
    ) -> Result<(), OpenError> {
        let group = self.group_mut(id);
        let disks = group.disks().to_vec();
        let dropped: Vec<_> = group.replicas.iter().copied().filter(&drops).collect();
        group.replicas.retain(|replica| !drops(replica));
        if group.replicas.is_empty() && !disks.is_empty() {
            return Err(OpenError::LogUnreadable { disks });
        }
        self.dropped.extend(dropped.into_iter().map(|replica| (id, replica)));
        Ok(())
    }

    pub fn dropped_from(&self, id: GroupId) -> impl Iterator<Item = Replica> {
        self.dropped.iter().filter(move |(group, _)| *group == id).map(|(_, replica)| *replica)
    }

    /// Makes this the vDisk's table, with a log that goes on at `sequence`.
    pub fn install(&mut self, io: &GroupIo, sequence: u64) -> Result<(), OpenError> {
        let (groups, disks, checkpoints) = (&mut *io.borrow_mut(), io.disks(), io.checkpoints());
        let (members, generation) = (disks.members(), checkpoints.generation());
        // A fenced owner's last writes, which it was not told of, may still be landing.
        let may_change = members.is_shared() && !self.replayed.is_empty();
        let is_readable = self.dropped.is_empty() && !may_change;
        let (mut unsure, mut empty_groups) = (Vec::new(), Vec::new());
        for id in self.replayed.clone() {
            let group = self.group_mut(id);
            group.stage = Stage::Closed { generation };
            // If its announcement was not acknowledged, an earlier recovery may have missed it, and
            // given its slots to another group. If it was, an absent replica may hold a record.
            if group.used_blocks == 0 {
                empty_groups.push(group.replicas.clone());
                unsure.extend(group.replicas.drain(..));
                unsure.extend(self.dropped.extract_if(.., |it| it.0 == id).map(|it| it.1));
            }
        }
        if !members.is_shared() {
            self.claim_slots(members)?;
            for Replica { disk, slot } in unsure.drain(..) {
                let disk = members.get(disk).expect("it is a member").clone();
                members.pool().withhold(groups.table().volume(), disk, slot);
            }
        }
        groups.table_mut().restore(std::mem::take(&mut self.rows), unsure);
        empty_groups.into_iter().for_each(|replicas| groups.table_mut().note_former(replicas));
        for &(id, replica) in &self.dropped {
            groups.table_mut().leave_behind(members, id, replica, generation + 1);
        }
        groups.set_sequence(sequence);
        checkpoints.recovered(is_readable, !self.replayed.is_empty());
        Ok(())
    }

    /// Makes this the table of a vDisk that is only to be read.
    pub fn install_for_salvage(self, io: &GroupIo) {
        io.borrow_mut().table_mut().salvage(self.rows);
        io.checkpoints().recovered(true, false);
    }

    /// Gives a group of the installed table back the replicas that were dropped.
    pub fn take_back(&self, groups: &GroupIo, id: GroupId) {
        let (mut groups, disks) = (groups.borrow_mut(), groups.disks());
        let dropped = self.dropped_from(id).filter(|it| disks.get(it.disk).is_some());
        dropped.for_each(|replica| groups.table_mut().take_back(&disks, id, replica));
    }

    fn claim_slots(&self, members: &Members) -> Result<(), OpenError> {
        let in_rows = self.rows.iter().flatten().flat_map(|group| group.replicas.iter().copied());
        let replicas = in_rows.chain(self.dropped.iter().map(|(_, replica)| *replica));
        let claim = |it: &Replica| members.get(it.disk).is_some_and(|disk| disk.claim(it.slot));
        let Some((claimed, taken)) = replicas.clone().enumerate().find(|(_, it)| !claim(it)) else {
            return Ok(());
        };
        for replica in replicas.take(claimed) {
            members.get(replica.disk).expect("it was claimed").unclaim(replica.slot);
        }
        Err(OpenError::SlotTaken { disk: taken.disk, slot: taken.slot })
    }
}

async fn read_part(io: &GroupIo, part: &RecordRef) -> Result<TablePart, OpenError> {
    let positions = usize::from(part.position)..usize::from(part.position + part.blocks);
    let _turn = io.recovery_turn(part.group.size()).await;
    let survey = Survey::read(io, part.group.clone(), false, positions, Depth::EveryReplica).await;
    let data: Option<Vec<_>> = survey.good.iter().skip(1).map(Option::as_deref).collect();
    data.and_then(|data| TablePart::decode(&data.concat())).ok_or_else(|| {
        OpenError::TableUnreadable { disks: part.group.replicas.iter().map(|it| it.disk).collect() }
    })
}
