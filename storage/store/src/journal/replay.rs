//! Finds every record after the last checkpoint.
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
//!
//! In a shared pool a replica that could not be read is usually on a node that will return, and must
//! stay. It may lack a record that was cut off or overtaken, so the blocks of those are copied.

use std::collections::{BTreeMap, BTreeSet};

use crate::format::{Address, GroupId, GroupRef, Header, Pointer, Replica};
use crate::groups::{Depth, GroupIo, Restoration, Survey};
use crate::interface::OpenError;
use crate::pool::Lag;
use crate::root::Root;
use crate::sabotage::Bug;

/// A record, and for each data block a place that has it right.
struct Replayed {
    header: Header,
    start: Address,
    good: Vec<Option<Address>>,
    /// It is in several groups, and may have reached every replica in only one.
    was_hedged: bool,
}

#[derive(Default)]
pub(crate) struct Replay {
    first_sequence: u64,
    /// Every record before this one was acknowledged.
    durable_below: u64,
    records: BTreeMap<u64, Replayed>,
    /// Groups that may have lost blocks which were acknowledged.
    suspects: BTreeSet<GroupId>,
    /// In a shared pool, the groups of which some replica was not read.
    partly_read: BTreeSet<GroupId>,
}

impl Replay {
    /// Reads the log groups that `table` has, and those that the seeds and the records add to it.
    pub async fn read(
        io: &GroupIo,
        table: &mut Restoration,
        root: Root,
    ) -> Result<Self, OpenError> {
        let mut replay = Self::begin(io, table, root);
        while let Some(id) = table.next_to_replay() {
            replay.read_group(io, table, id).await?;
        }
        flush(io, table).await?;
        for sequence in replay.first_sequence..replay.durable_below {
            let record = replay.records.get(&sequence).ok_or(OpenError::RecordLost { sequence })?;
            replay.suspects.extend(record.good.contains(&None).then_some(record.start.group));
        }
        Ok(replay)
    }

    /// Takes whatever records can be read, and writes nothing.
    pub async fn salvage(io: &GroupIo, table: &mut Restoration, root: Root) -> Self {
        let mut replay = Self::begin(io, table, root);
        while let Some(id) = table.next_to_replay() {
            let _turn = io.recovery_turn(table.group(id).size).await;
            replay.take_records(io, table, read_whole(io, table, id).await);
        }
        replay
    }

    fn begin(io: &GroupIo, table: &mut Restoration, root: Root) -> Self {
        let first_sequence = root.checkpoint.map_or(1, |it| it.next_sequence);
        let base = io.table().disk_base();
        root.seeds.into_iter().for_each(|seed| table.discover(seed.shifted(base), first_sequence));
        Self { first_sequence, durable_below: first_sequence, ..Self::default() }
    }

    pub fn next_sequence(&self) -> u64 {
        self.records.keys().last().map_or(self.first_sequence, |last| last + 1)
    }

    /// Whether a record may be one that neither the checkpoint nor the log has whole.
    pub(super) fn may_lack(&self, sequence: u64) -> bool {
        sequence >= self.durable_below
            // Only a salvage gets so far without an acknowledged record.
            || (sequence >= self.first_sequence && !self.records.contains_key(&sequence))
    }

    pub fn suspects(&self) -> impl Iterator<Item = GroupId> {
        self.suspects.difference(&self.partly_read).copied()
    }

    pub fn partly_read(&self) -> impl Iterator<Item = GroupId> {
        self.partly_read.iter().copied()
    }

    /// Whether a replica that stays may lack some of the record.
    pub fn must_copy(&self, sequence: u64) -> bool {
        let Replayed { good, was_hedged, .. } = &self.records[&sequence];
        (*was_hedged || sequence >= self.durable_below)
            && good.iter().flatten().any(|at| self.partly_read.contains(&at.group))
    }

    /// Each record, with the pointer for each of its data blocks that counts.
    pub fn records(&self) -> impl Iterator<Item = (&Header, impl Fn(usize) -> Option<Pointer>)> {
        self.records.values().map(move |Replayed { header, start, good, .. }| {
            (header, move |index: usize| {
                let rotten = (header.sequence < self.durable_below).then(|| start.plus(1 + index));
                Some(Pointer::Stored { at: good[index].or(rotten)?, crc: header.crcs[index] })
            })
        })
    }

    async fn read_group(
        &mut self,
        groups: &GroupIo,
        table: &mut Restoration,
        id: GroupId,
    ) -> Result<(), OpenError> {
        let group = table.group(id);
        let disk = |replica: &Replica| groups.disks().get(replica.disk).cloned();
        // A disk leaves the pool only when it holds nothing, so the group was never written.
        // A lost node leaves with what it holds, so in a shared pool the others have their say.
        let left = group.replicas.iter().filter(|it| disk(it).is_none()).count();
        if left > 0 && (left == group.replicas.len() || !groups.disks().is_shared()) {
            table.note_never_written(id);
            return Ok(());
        }
        let _turn = groups.recovery_turn(group.size).await;
        let survey = read_whole(groups, table, id).await;
        let lag = |replica| Some(disk(&replica)?.behind()?.lag);
        if survey.is_blind_without(|replica| lag(replica) == Some(Lag::Reverted)) {
            let disks = group.disks().to_vec();
            return Err(match survey.has_blind_spot() {
                true => OpenError::LogUnreadable { disks },
                false => OpenError::LogReverted { disks },
            });
        }
        if groups.disks().is_shared()
            && !survey.read_every_replica()
            && !Bug::StrikeAbsentReplicas.is_planted()
        {
            self.partly_read.insert(id);
        }
        let mut trusted = Vec::new();
        for copy in &survey.copies {
            let is_equal =
                Bug::SkipMendInRecovery.is_planted() || survey.mend(groups, copy).await.1;
            trusted.extend(is_equal.then_some(copy.replica));
        }
        let has_old_hole = survey.good[..group.used_blocks.into()].iter().any(Option::is_none);
        self.suspects.extend(has_old_hole.then_some(id));
        table.drop_replicas(id, |replica| !trusted.contains(replica))?;
        self.take_records(groups, table, survey);
        Ok(())
    }

    fn take_records(&mut self, groups: &GroupIo, table: &mut Restoration, mut survey: Survey) {
        for (start, header) in std::mem::take(&mut survey.records) {
            table.note_used(start.group, start.position + header.blocks() as u16);
            if header.sequence >= self.first_sequence {
                let base = groups.table().disk_base();
                for group in &header.announced {
                    table.discover(group.clone().shifted(base), header.sequence);
                }
                self.take_record(&survey, start, header);
            }
        }
    }

    fn take_record(&mut self, survey: &Survey, start: Address, header: Header) {
        self.durable_below = self.durable_below.max(header.durable_below);
        let good = vec![None; header.crcs.len()];
        let record = self.records.entry(header.sequence).and_modify(|it| it.was_hedged = true);
        let record = record.or_insert(Replayed { header, start, good, was_hedged: false });
        for (index, good) in record.good.iter_mut().enumerate() {
            let at = start.plus(1 + index);
            *good = good.or(survey.good_block(at).map(|_| at));
        }
    }
}

async fn read_whole(io: &GroupIo, table: &Restoration, id: GroupId) -> Survey {
    let group = table.group(id);
    let blocks = io.disks().blocks_in(group.size);
    let reference = GroupRef { id, salt: group.salt, replicas: group.replicas.clone() };
    Survey::read(io, reference, false, 0..blocks, Depth::EveryReplica).await
}

/// What a killed process wrote may be in a disk's cache alone, and is about to be relied on.
async fn flush(io: &GroupIo, table: &mut Restoration) -> Result<(), OpenError> {
    let groups = table.replayed().to_vec();
    let disks: BTreeSet<_> = groups.iter().flat_map(|&id| table.group(id).disks()).collect();
    let disks = disks.into_iter().filter(|_| !Bug::SkipFlushInRecovery.is_planted());
    for (disk, flush) in disks.map(|disk| (disk, io.flush(disk))).collect::<Vec<_>>() {
        if !flush.await {
            groups.iter().try_for_each(|&id| table.drop_replicas(id, |it| it.disk == disk))?;
        }
    }
    Ok(())
}
