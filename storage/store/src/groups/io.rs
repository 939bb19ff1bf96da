//! How tasks reach a vDisk's groups: requests that can be awaited.

use std::cell::{Ref, RefMut};
use std::rc::Rc;

use block::{BlockError, Buf, DiskOp};
use placement_core::{DiskId, Traffic};

use super::Groups;
use super::append::Appender;
use super::fetch::{FetchError, Fetched, Fetcher};
use super::table::{Stream, Table};
use crate::checkpoint_state::CheckpointState;
use crate::format::{Address, GroupId, GroupSize, Item, Replica, Replicas};
use crate::runtime::{POLL_NS, Reply, Runtime, Shared};
use crate::shard::{DiskAnswer, Disks, Job, Pacing, Record, Spares};
use crate::time::{NEVER, SECOND};

pub(crate) const CHUNK_BLOCKS: usize = 128;
pub(super) const CHUNKS_IN_FLIGHT: usize = 4;
pub(super) const LONG_TIMEOUT_NS: u64 = 15 * SECOND;

type DiskReply = Reply<DiskAnswer>;

#[derive(Clone, derive_more::Constructor, derive_more::Deref, getset::Getters)]
pub(crate) struct GroupIo {
    #[getset(get = "pub")]
    runtime: Rc<Runtime>,
    #[getset(get = "pub")]
    checkpoints: Rc<CheckpointState>,
    #[getset(get = "pub")]
    pacing: Rc<Pacing>,
    #[deref]
    groups: Shared<Groups>,
    disks: Shared<Disks>,
}

impl GroupIo {
    pub fn spares(&self) -> RefMut<'_, Spares> {
        RefMut::map(self.disks.borrow_mut(), Disks::spares)
    }

    pub fn table(&self) -> Ref<'_, Table> {
        Ref::map(self.borrow(), |groups| groups.table())
    }

    pub fn disks(&self) -> Ref<'_, Disks> {
        self.disks.borrow()
    }

    pub fn with<T>(&self, step: impl FnOnce(&mut Groups, &mut Disks) -> T) -> T {
        step(&mut self.groups.borrow_mut(), &mut self.disks.borrow_mut())
    }

    pub async fn until<T>(&self, mut ready: impl FnMut(&mut Groups, &mut Disks) -> Option<T>) -> T {
        self.runtime.until(|| self.with(&mut ready)).await
    }

    pub async fn until_serving<T>(
        &self,
        mut ready: impl FnMut(&mut Groups, &mut Disks) -> Option<T>,
    ) -> T {
        self.runtime.until_serving(|| self.with(&mut ready)).await
    }

    /// See [`Pacing::recovery_turn`].
    pub async fn recovery_turn(&self, size: GroupSize) -> Vec<Rc<()>> {
        let key = self.table().key();
        self.pacing.recovery_turn(key, size, &self.runtime).await
    }

    /// Waits until the catalog's root has all that has changed so far. False if no checkpoint can be made.
    pub async fn store_changes(&self) -> bool {
        let checkpoint = self.checkpoints.request_if_dirty();
        self.until(|groups, disks| {
            let is_stored = self.checkpoints.durable() >= checkpoint;
            let is_stuck = || self.checkpoints.stalled().is_some() || !groups.may_allocate(disks);
            (is_stored || is_stuck()).then_some(is_stored)
        })
        .await
    }

    pub(super) fn send(&self, group: Option<GroupId>, to: Replica, op: DiskOp) -> DiskReply {
        let (reply, sender) = Reply::pair();
        let owner = (group, Job::Task(sender));
        self.with(|groups, disks| {
            groups.table_mut().send(disks, owner, to, op, Traffic::Background)
        });
        reply
    }

    /// Whether a request succeeded, and its buffer; `None` once it has taken `timeout_ns` on a
    /// disk that is shunned.
    pub(super) async fn disk_answer(
        &self,
        disk: DiskId,
        reply: DiskReply,
        timeout_ns: u64,
    ) -> Option<DiskAnswer> {
        let sent_ns = self.runtime.now_ns();
        let answer = self.until(|_, disks| {
            let (io, now_ns) = (disks.io(), disks.now_ns());
            let give_up_ns = io.silent_since_ns(disk).min(sent_ns).saturating_add(timeout_ns);
            let is_hung = now_ns >= give_up_ns && (!disks.works(disk) || io.is_shunned(disk));
            self.runtime.wake_at(give_up_ns.max(now_ns + POLL_NS));
            reply.take().map(Some).or(is_hung.then_some(None))
        });
        let answer = answer.await;
        if answer.is_none() {
            self.disks.borrow_mut().io_mut().note_silence(disk, sent_ns);
        }
        answer
    }

    /// Sends the flush at once. The future says whether it worked.
    pub fn flush(&self, disk: DiskId) -> impl Future<Output = bool> {
        let reply = self.send(None, Replica { disk, slot: 0 }, DiskOp::Flush);
        let answer = self.disk_answer(disk, reply, LONG_TIMEOUT_NS);
        async { matches!(answer.await, Some(Ok(_))) }
    }

    /// [`Groups::fetch`] for one block.
    pub fn begin_fetch(&self, at: Address, crc: u32, by: Fetcher) -> Option<Fetched> {
        let mut crcs = self.spares().crcs();
        crcs.push(crc);
        self.with(|groups, disks| groups.fetch(disks, (at, crcs), by))
    }

    pub fn fetch_block(&self, at: Address, crc: u32) -> Reply<Result<Buf, FetchError>> {
        let (reply, sender) = Reply::pair();
        self.begin_fetch(at, crc, Fetcher::Task(sender));
        reply
    }

    /// Writes the blocks that are there, from position `start` on. False if the disk fails or hangs.
    pub(super) async fn write_replica(
        &self,
        group: Option<GroupId>,
        replica: Replica,
        start: usize,
        blocks: &[Option<Buf>],
    ) -> bool {
        let (mut position, mut writes) = (start, Vec::new());
        let runs = blocks.chunk_by(|a, b| a.is_some() == b.is_some());
        for run in runs.flat_map(|run| run.chunks(CHUNK_BLOCKS)) {
            writes.extend(run[0].is_some().then_some((position, run)));
            position += run.len();
        }
        for batch in writes.chunks(CHUNKS_IN_FLIGHT) {
            if !self.disks().works(replica.disk) {
                return false;
            }
            let write = |&(position, run): &(usize, &[Option<Buf>])| {
                let offset = self.disks().byte_offset(replica, position);
                let data = run.iter().flatten().cloned();
                let op = self.spares().write_op(offset, data);
                self.send(group, replica, op)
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

    /// Appends drained blocks, map pages or table rows, once there is room. `make` is told how many
    /// blocks fit.
    pub async fn append_for_checkpoint(
        &self,
        stream: Stream,
        mut make: impl FnMut(usize) -> Record,
    ) -> Address {
        let reply = self.until(|groups, disks| {
            let (reply, sender) = Reply::pair();
            // Checkpoints that each took a second group could leave none for any of them to finish.
            let has_own = groups.room_in(stream) > 0 || groups.room(disks).allows_extra_group();
            let stream = if has_own { stream } else { Stream::Meta };
            let make = |room| (make(room), Appender::Checkpoint(stream, sender));
            let is_sent = groups.append_upkeep(disks, stream, make);
            let (capacity, replicas) = (disks.capacity(), groups.policy().due_at_a_pinch(disks));
            let is_coming = capacity.awaits_a_node() || groups.awaits_slots(stream);
            self.checkpoints.set_stalled(match capacity.open_disks() {
                _ if is_sent || is_coming => None,
                0 => Some(BlockError::Unavailable),
                _ if capacity.room_on_all_disks(replicas).free == 0 => Some(BlockError::NoSpace),
                // Slots are only being reserved.
                _ => None,
            });
            self.runtime.wake_at(disks.now_ns() + POLL_NS);
            is_sent.then_some(reply)
        });
        self.runtime.answer(reply.await).await
    }

    /// Copies blocks whose groups the caller holds. Returns whether there was room for all.
    pub async fn append_moves(&self, stream: Stream, mut rest: &[(Item, Buf)]) -> bool {
        let mut replies = Vec::new();
        while !rest.is_empty() {
            let sent = self.until(|groups, disks| {
                let (reply, done) = Reply::pair();
                self.checkpoints.note_activity(disks.now_ns());
                let is_sent = groups.append_upkeep(disks, stream, |room| {
                    let blocks = rest.split_off(..room.min(rest.len())).unwrap_or_default();
                    let originals = blocks.iter().map(|(item, _)| item.at).collect();
                    let blocks = blocks.iter().map(|(it, data)| (it.layer, it.place, it.crc, data));
                    (Record::of(blocks), Appender::Cleaner { stream, originals, done })
                });
                (is_sent || !groups.awaits_slots(stream)).then_some(is_sent.then_some(reply))
            });
            let Some(reply) = sent.await else { break };
            replies.push(reply);
        }
        for reply in replies {
            self.runtime.answer(reply).await;
        }
        rest.is_empty()
    }

    /// Makes this the copy under way, with a slot on each of the disks.
    pub async fn begin_copy(&self, id: GroupId, on: &[DiskId]) -> Option<Replicas> {
        self.with(|groups, disks| groups.begin_copy(disks, id, on))?;
        let was_asked = self.borrow().copier().awaits_slots();
        if was_asked {
            self.borrow_mut().hold(id);
            self.until(|groups, _| (!groups.copier().awaits_slots()).then_some(())).await;
            self.borrow_mut().let_go(id);
        }
        let to = self.borrow().copier().slots().expect("it was begun above").clone();
        if to.len() < on.len() || self.table().get(id).is_none() {
            self.with(|groups, disks| groups.end_copy(disks, &[], false));
            return None;
        }
        Some(to)
    }
}
