//! Gives a group's replicas the blocks that a survey found on another, and counts their disks' damage.

use block::Buf;

use super::survey::{CHUNK_BLOCKS, CHUNKS_IN_FLIGHT, Copy, LONG_TIMEOUT_NS, Survey, items_of};
use super::{DiskReply, Task};
use crate::format::{Address, Content, GroupId, Header, Replica};
use crate::time::NEVER;

impl Task {
    /// Rewrites the blocks that a replica lacks and another has. Returns how many of them were
    /// damage, and the replicas that could not be put right.
    pub(super) async fn mend(&self, survey: &Survey, counts_damage: bool) -> (u64, Vec<Replica>) {
        let (mut mended, mut unmended) = (0, Vec::new());
        for copy @ Copy { replica, blocks } in &survey.copies {
            let lacking = |index: usize| {
                let good = survey.good[index].as_ref()?;
                let has = |own: &Buf| own.as_ptr() == good.as_ptr() || **own == **good;
                (!blocks[index].as_ref().is_some_and(has)).then(|| good.clone())
            };
            let lacking: Vec<_> = (0..blocks.len()).map(lacking).collect();
            let group = survey.in_table.then_some(survey.group.id);
            let is_mended = self.write_replica(group, *replica, survey.start, &lacking).await;
            if !is_mended {
                unmended.push(*replica);
            }
            let count = if counts_damage { self.damage(survey, copy, &lacking).await } else { 0 };
            let shard = self.shard.borrow();
            if count > 0 && shard.disk(replica.disk).is_some_and(|disk| !disk.was_reverted()) {
                shard.note_bad(replica.disk, count);
                if let Some(disk) = shard.working_disk(replica.disk).filter(|_| is_mended) {
                    disk.note_mended(count);
                    mended += count as u64;
                }
            }
        }
        (mended, unmended)
    }

    /// How many of the blocks that a replica lacks are its disk's fault.
    async fn damage(&self, survey: &Survey, copy: &Copy, lacking: &[Option<Buf>]) -> usize {
        let mut damage = 0;
        for (start, header) in &survey.records {
            let first = usize::from(start.position) - survey.start;
            let span = first..lacking.len().min(first + header.blocks());
            let count = lacking[span.clone()].iter().flatten().count();
            let gave_an_error = copy.blocks[span].iter().any(Option::is_none);
            if count > 0 && (gave_an_error || self.was_written(survey, *start, header).await) {
                damage += count;
            }
        }
        damage
    }

    /// Whether the record is known to have reached every replica before it was read. An append that
    /// failed or was cut off leaves nothing in use, and so looks like one that has been overwritten.
    async fn was_written(&self, survey: &Survey, start: Address, header: &Header) -> bool {
        if survey.under_way.contains(&start) {
            return false;
        }
        match header.extents.iter().any(|extent| extent.content == Content::Table) {
            true => self.volume.borrow().table_groups.contains(&start.group),
            false => !self.live_items(items_of(start, header)).await.is_empty(),
        }
    }

    /// Writes the blocks that are there, from position `start` on. False if the disk fails or hangs.
    pub(super) async fn write_replica(
        &self,
        group: Option<GroupId>,
        replica: Replica,
        start: usize,
        blocks: &[Option<Buf>],
    ) -> bool {
        let mut position = start;
        let mut writes = Vec::new();
        for run in blocks
            .chunk_by(|a, b| a.is_some() == b.is_some())
            .flat_map(|run| run.chunks(CHUNK_BLOCKS))
        {
            if run[0].is_some() {
                writes.push((position, run));
            }
            position += run.len();
        }
        for batch in writes.chunks(CHUNKS_IN_FLIGHT) {
            if self.shard.borrow().working_disk(replica.disk).is_none() {
                return false;
            }
            let write = |&(position, run): &(usize, &[Option<Buf>])| {
                let op = self.with(|_, shard| {
                    shard.write_op(
                        shard.byte_offset(replica, position),
                        run.iter().flatten().cloned(),
                    )
                });
                self.send(group, replica.disk, op)
            };
            let replies: Vec<DiskReply> = batch.iter().map(write).collect();
            // A write that no group counts must not be left behind, to land on a later owner.
            let timeout_ns = if group.is_some() { LONG_TIMEOUT_NS } else { NEVER };
            let mut is_written = true;
            for reply in replies {
                let answer = self.disk_answer(replica.disk, reply, timeout_ns).await;
                is_written &= matches!(answer, Some(Ok(_)));
            }
            if !is_written {
                return false;
            }
        }
        true
    }
}
