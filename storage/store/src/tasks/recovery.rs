//! Opens a vDisk: the last checkpoint, and then every record after it.
//!
//! | What the replicas hold of a record | Verdict |
//! |---|---|
//! | Each block is good on some replica | It counts, and the replicas that lack blocks get them. |
//! | It is in two groups | Either copy of each block counts. |
//! | A block is good nowhere, and a later record says this one was durable | The block is unreadable. |
//! | A block is good nowhere, and nothing says so | The write was cut off, and the block is as before. |
//! | No header, and a later record says it was durable | Nobody knows what it changed: the vDisk stays shut. |
//! | No header, and nothing says so | The write was cut off. |
//!
//! A disk that was reverted proves nothing by what it lacks, so some other replica must be read.

use std::collections::{BTreeMap, BTreeSet};

use block::DiskOp;
use placement_core::{DiskId, Tier};

use super::audit::Auditor;
use super::survey::{CHUNK_BLOCKS, Depth, LONG_TIMEOUT_NS, Survey};
use super::{Task, cleaner, stored_table};
use crate::Lag;
use crate::format::{
    Address, Checkpoint, GroupId, GroupRef, Header, Pointer, RecordRef, Replica, Role, Root,
};
use crate::interface::{Event, OpenError};
use crate::sabotage::Bug;
use crate::shard::Shard;
use crate::volume::{Group, Log, Map, Phase, Stage, Stream, Table, Volume};

/// A record after the checkpoint, and for each data block a place that has it right.
struct Replayed {
    header: Header,
    start: Address,
    good: Vec<Option<Address>>,
}

#[derive(Default)]
struct Recovery {
    disk_base: u32,
    rows: Vec<Option<Group>>,
    to_replay: Vec<GroupId>,
    replayed_groups: Vec<GroupId>,
    records: BTreeMap<u64, Replayed>,
    /// Replicas of replayed groups that may lack records which the others have.
    dropped: Vec<(GroupId, Replica)>,
    /// Replayed groups that may have lost blocks which were acknowledged.
    suspects: BTreeSet<GroupId>,
}

pub(super) async fn run(task: Task) {
    let root = task.with(|volume, _| volume.roots.next.clone());
    let _opening = task.with(|_, shard| {
        let takes_large_buffers = root != Root::default() && shard.pool.group_blocks > CHUNK_BLOCKS;
        takes_large_buffers.then(|| shard.recoveries.begin())
    });
    if let Err(error) = recover(&task, root).await {
        return task.with(|volume, shard| {
            volume.end(shard, Event::OpenFailed { volume: volume.key, error })
        });
    }
    cleaner::vacate_last_meta_group(&task).await;
    let victims = cleaner::rank_victims(&task, task.with(|volume, _| volume.durable)).await;
    task.with(|volume, shard| {
        volume.cleaning.victims = victims;
        volume.phase = Phase::Serving;
        shard.sharing.epochs_version += 1;
        shard.events.push_back(Event::Opened { volume: volume.key });
    });
}

async fn recover(task: &Task, root: Root) -> Result<(), OpenError> {
    root.check_version()?;
    let disk_base = task.volume.borrow().spec.disk_base;
    let mut recovery = Recovery { disk_base, ..Recovery::default() };
    let mut first_sequence = 1;
    if let Some(checkpoint) = root.checkpoint {
        first_sequence = checkpoint.next_sequence;
        recovery.read_table(task, &checkpoint).await?;
    }
    root.seeds.into_iter().for_each(|seed| recovery.discover(seed, first_sequence));
    while let Some(id) = recovery.to_replay.pop() {
        recovery.replay(task, id, first_sequence).await?;
    }
    recovery.flush(task).await?;
    task.with(|volume, shard| recovery.install(volume, shard, first_sequence))?;
    recovery.keep_last_copies(task).await;
    Ok(())
}

impl Recovery {
    fn row(&mut self, id: GroupId) -> &mut Option<Group> {
        let index = id.0 as usize;
        self.rows.resize_with(self.rows.len().max(index + 1), || None);
        &mut self.rows[index]
    }

    fn group(&mut self, id: GroupId) -> &mut Group {
        self.row(id).as_mut().expect("it was discovered")
    }

    async fn read_table(&mut self, task: &Task, checkpoint: &Checkpoint) -> Result<(), OpenError> {
        let settled = Stage::Closed { generation: 0 };
        let (parts, appendix) = stored_table::read(task, checkpoint, |row| {
            let (id, is_log) = (row.group.id, row.role == Role::Replay);
            let stream = match row.role {
                Role::Replay => Stream::Log,
                Role::Meta => Stream::Meta,
                Role::Data | Role::Free => Stream::Cold(Tier::default()),
            };
            let mut group = Group::new(row.group, settled, stream, row.born);
            (group.used_blocks, group.live_blocks) = (row.used_blocks, row.live_blocks);
            *self.row(id) = Some(group);
            self.to_replay.extend(is_log.then_some(id));
        })
        .await?;
        // The groups that hold the table grew, or were opened, while it was being written.
        let adopt = |part: RecordRef| {
            let id = part.group.id;
            let group = self
                .row(id)
                .get_or_insert_with(|| Group::new(part.group, settled, Stream::Meta, 0));
            group.used_blocks = group.used_blocks.max(part.position + part.blocks);
            id
        };
        let volume = &mut task.volume.borrow_mut();
        volume.table_groups = parts.into_iter().map(adopt).collect();
        volume.map = Map::new(checkpoint.height, appendix.layers);
        volume.damage.restore(appendix.unreadable, task.shard.borrow().working_disks());
        Ok(())
    }

    fn discover(&mut self, group: GroupRef, born: u64) {
        let group = group.shifted(self.disk_base);
        let (id, salt) = (group.id, group.salt);
        match self.row(id) {
            Some(known) => assert_eq!(known.salt, salt, "two groups in the log share {id:?}"),
            row => {
                *row = Some(Group::new(group, Stage::Open, Stream::Log, born));
                self.to_replay.push(id);
            }
        }
    }

    async fn replay(
        &mut self,
        task: &Task,
        id: GroupId,
        first_sequence: u64,
    ) -> Result<(), OpenError> {
        self.replayed_groups.push(id);
        let (group, group_blocks) = (self.group(id), task.shard.borrow().pool.group_blocks);
        // A disk leaves the pool only when it holds nothing, so the group was never written.
        // A lost node leaves with what it holds, so in a shared pool the others have their say.
        let left =
            group.disks().iter().filter(|&&it| task.shard.borrow().disk(it).is_none()).count();
        if left > 0 && (left == group.replicas.len() || !task.shard.borrow().is_shared()) {
            group.replicas.clear();
            return Ok(());
        }
        let reference = GroupRef { id, salt: group.salt, replicas: group.replicas.clone() };
        let _turn = task.recovery_turn().await;
        let mut survey = task.survey(reference, false, 0..group_blocks, Depth::EveryReplica).await;
        let is_reverted = |replica: Replica| {
            let behind = task.shard.borrow().disk(replica.disk).and_then(|disk| disk.behind());
            behind.is_some_and(|behind| behind.lag == Lag::Reverted)
        };
        if survey.is_blind_without(is_reverted) {
            let disks = group.disks().to_vec();
            return Err(match survey.has_blind_spot() {
                true => OpenError::LogUnreadable { disks },
                false => OpenError::LogReverted { disks },
            });
        }
        let mut trusted: Vec<_> = survey.replicas_read().collect();
        if !Bug::SkipMendInRecovery.is_planted() {
            let (_, unmended) = task.mend(&survey, false).await;
            trusted.retain(|replica| !unmended.contains(replica));
        }
        let ends = survey.records.iter().map(|(at, header)| at.position + header.blocks() as u16);
        let has_old_hole = survey.good[..group.used_blocks.into()].iter().any(Option::is_none);
        group.used_blocks = ends.fold(group.used_blocks, u16::max);
        self.suspects.extend(has_old_hole.then_some(id));
        self.drop_replicas(id, |replica| !trusted.contains(replica))?;
        for (start, header) in std::mem::take(&mut survey.records) {
            if header.sequence >= first_sequence {
                self.take_record(&survey, start, header);
            }
        }
        Ok(())
    }

    fn take_record(&mut self, survey: &Survey, start: Address, header: Header) {
        header.announced.iter().for_each(|group| self.discover(group.clone(), header.sequence));
        let good = vec![None; header.crcs.len()];
        let record =
            self.records.entry(header.sequence).or_insert(Replayed { header, start, good });
        for (index, good) in record.good.iter_mut().enumerate() {
            let at = start.plus(1 + index);
            *good = good.or(survey.good_block(at).map(|_| at));
        }
    }

    fn drop_replicas(
        &mut self,
        id: GroupId,
        drops: impl Fn(&Replica) -> bool,
    ) -> Result<(), OpenError> {
        let group = self.group(id);
        let disks = group.disks().to_vec();
        let dropped: Vec<_> = group.replicas.iter().copied().filter(&drops).collect();
        group.replicas.retain(|replica| !drops(replica));
        if group.replicas.is_empty() && !disks.is_empty() {
            return Err(OpenError::LogUnreadable { disks });
        }
        self.dropped.extend(dropped.into_iter().map(|replica| (id, replica)));
        Ok(())
    }

    /// What a killed process wrote may be in a disk's cache alone, and is about to be relied on.
    async fn flush(&mut self, task: &Task) -> Result<(), OpenError> {
        let groups = self.replayed_groups.clone();
        let disks: BTreeSet<DiskId> =
            groups.iter().flat_map(|&id| self.group(id).disks()).collect();
        let disks = disks.into_iter().filter(|_| !Bug::SkipFlushInRecovery.is_planted());
        let flushes: Vec<_> =
            disks.map(|disk| (disk, task.send(None, disk, DiskOp::Flush))).collect();
        for (disk, reply) in flushes {
            if !matches!(task.disk_answer(disk, reply, LONG_TIMEOUT_NS).await, Some(Ok(_))) {
                groups.iter().try_for_each(|&id| self.drop_replicas(id, |r| r.disk == disk))?;
            }
        }
        Ok(())
    }

    fn install(&mut self, volume: &mut Volume, shard: &Shard, first: u64) -> Result<(), OpenError> {
        let durable_below = self.records.values().map(|record| record.header.durable_below).max();
        let durable_below = durable_below.unwrap_or(first);
        if let Some(sequence) = (first..durable_below).find(|n| !self.records.contains_key(n)) {
            return Err(OpenError::RecordLost { sequence });
        }
        // A fenced owner's last writes, which it was not told of, may still be landing.
        let may_change = shard.is_shared() && !self.replayed_groups.is_empty();
        volume.readable = self.dropped.is_empty() && !may_change;
        let (mut unsure, mut empty_groups) = (Vec::new(), Vec::new());
        for id in self.replayed_groups.clone() {
            let group = self.group(id);
            group.stage = Stage::Closed { generation: volume.generation };
            // If its announcement was not acknowledged, an earlier recovery may have missed it, and
            // given its slots to another group. If it was, an absent replica may hold a record.
            if group.used_blocks == 0 {
                empty_groups.push(group.replicas.clone());
                unsure.extend(group.replicas.drain(..));
                unsure.extend(
                    self.dropped
                        .extract_if(.., |(other, _)| *other == id)
                        .map(|(_, replica)| replica),
                );
            }
        }
        match shard.is_shared() {
            true => volume.sharing.unsure = std::mem::take(&mut unsure),
            false => self.claim_slots(shard)?,
        }
        for Replica { disk, slot } in unsure {
            shard.pool.withhold(
                volume.spec.id,
                shard.disk(disk).expect("it is a member").clone(),
                slot,
            );
        }

        volume.table = Table::from_rows(std::mem::take(&mut self.rows));
        for replicas in empty_groups {
            volume.table.note_former(replicas, volume.generation + 1);
        }
        for &(id, replica) in &self.dropped {
            volume.table.leave_behind(shard, id, replica, volume.generation + 1);
        }
        for Replayed { header, start, good } in self.records.values() {
            if header.sequence < durable_below && good.contains(&None) {
                self.suspects.insert(start.group);
            }
            volume.active.changes.apply(header, |index| {
                let rotten = (header.sequence < durable_below).then(|| start.plus(1 + index));
                Some(Pointer::Stored { at: good[index].or(rotten)?, crc: header.crcs[index] })
            });
        }
        // The snapshots since the checkpoint: those that the catalog lists, or the log shows.
        let above_snapshot = volume.spec.snapshots.last().map(|snapshot| snapshot.0.next());
        let head = volume.active.changes.logged_layers().max().max(above_snapshot);
        while Some(volume.map.head()) < head {
            volume.map.branch(Some(volume.map.head()));
        }
        volume.look_for_garbage();
        volume.log = Log::starting_at(self.records.keys().last().map_or(first, |last| last + 1));
        volume.checkpoint_wanted = !self.replayed_groups.is_empty();
        volume.writable = self.replayed_groups.is_empty();
        Ok(())
    }

    /// Gives a group back the replicas that were dropped, if the others have lost a block in use.
    async fn keep_last_copies(&self, task: &Task) {
        let mut auditor = Auditor::default();
        for &id in &self.suspects {
            let dropped = self.dropped.iter().filter(|(group, _)| *group == id);
            if dropped.clone().next().is_none() {
                continue;
            }
            let _turn = task.recovery_turn().await;
            let audit = async |mut survey| auditor.audit(task, &mut survey).await;
            let audit = task.with_group(id, Depth::EveryReplica, audit).await;
            let Some(audit) = audit.filter(|audit| !audit.is_clean()) else { continue };
            task.with(|volume, shard| {
                audit.lacking.iter().for_each(|item| _ = volume.note_unreadable(item.place));
                volume.damage.doubt();
                for &(_, replica) in dropped.filter(|(_, it)| shard.disk(it.disk).is_some()) {
                    volume.table.take_back(shard, id, replica);
                }
            });
        }
    }

    fn claim_slots(&self, shard: &Shard) -> Result<(), OpenError> {
        let in_rows = self.rows.iter().flatten().flat_map(|group| group.replicas.iter().copied());
        let replicas = in_rows.chain(self.dropped.iter().map(|(_, replica)| *replica));
        let claim =
            |replica: &Replica| shard.disk(replica.disk).is_some_and(|d| d.claim(replica.slot));
        let Some((claimed, taken)) =
            replicas.clone().enumerate().find(|(_, replica)| !claim(replica))
        else {
            return Ok(());
        };
        for replica in replicas.take(claimed) {
            shard.disk(replica.disk).expect("it was claimed").unclaim(replica.slot);
        }
        Err(OpenError::SlotTaken { disk: taken.disk, slot: taken.slot })
    }
}
