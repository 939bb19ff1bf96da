//! A vDisk's log: makes records of the hosts' writes, and sees that recovery can find them.
//!
//! It appends through the groups' interface, and knows nothing of the map.

mod deferred;
mod membership;
mod replay;
mod solo;
mod top_up;
mod writes;

use std::collections::VecDeque;

use block::{BLOCK_BYTES, BlockError};

pub(crate) use deferred::{Unlogged, header_of};
pub(crate) use replay::Replay;
pub(crate) use writes::Waiting;

use self::deferred::Deferred;
use self::membership::Membership;
use self::solo::SoloWatch;
use self::top_up::TopUp;
use self::writes::Writes;
use crate::format::{Entry, LayerId};
use crate::groups::{Doubted, Groups, KEPT_BLOCKS, Need, OpenGroup, SMALLEST_RECORD, Stream};
use crate::pool::Purpose;
use crate::runtime::Shared;
use crate::sabotage::Bug;
use crate::shard::{DiskSet, Disks, Record, Sender, distance};
use crate::shared_journal::{Receipt, SharedJournals};
use crate::time::{MILLISECOND, SECOND};

/// After this a slow disk is a quicker way than the catalog to make a group known.
const SEED_TIMEOUT_NS: u64 = 100 * MILLISECOND;
const REOPEN_NS: u64 = 100 * MILLISECOND;

/// More than this in one turn is worth a record of its own, and not worth being written twice.
const MAX_DEFERRED_BLOCKS: usize = 4;
/// A deferred record gathers no more than this, for no longer.
const GATHERED_BLOCKS: usize = 64;
const GATHERING_NS: u64 = SECOND;

const ROOM_FOR_A_WRITE: Need = Need {
    stream: Stream::Log,
    purpose: Purpose::Growth,
    blocks: SMALLEST_RECORD + KEPT_BLOCKS,
    avoid: &[],
};

/// Why the first write in line cannot go on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stall {
    /// Something is under way that will end the wait, however slow the disks are.
    Passing,
    /// There is no room for this purpose, and whether any will come has yet to be judged.
    NoRoom(Purpose),
    NoRoomYet,
    Lasting(BlockError),
}

#[derive(getset::CopyGetters, getset::Getters, getset::MutGetters)]
pub(crate) struct Journal {
    #[getset(get = "pub", get_mut = "pub")]
    writes: Writes,
    #[getset(get = "pub", get_mut = "pub")]
    deferred: Deferred,
    membership: Membership,
    /// Its share of what shared journals have written.
    #[getset(get_copy = "pub")]
    copied_bytes: u64,
    solo: SoloWatch,
    top_up: TopUp,
    /// Every record before this one is durable.
    #[getset(get_copy = "pub")]
    durable_below: u64,
    /// Which of the records from there on are durable.
    durable: VecDeque<bool>,
    reopen_at_ns: u64,
}

impl Journal {
    /// It defers writes only if it is given the shard's `journals`.
    pub fn new(name: String, sender: Sender, journals: Option<Shared<SharedJournals>>) -> Self {
        let (writes, solo, top_up) = (Writes::new(sender), SoloWatch::new(name), TopUp::default());
        Self {
            deferred: Deferred::default(),
            membership: Membership::new(journals),
            copied_bytes: 0,
            writes,
            solo,
            top_up,
            durable_below: 1,
            durable: VecDeque::new(),
            reopen_at_ns: 0,
        }
    }

    /// Goes on after what recovery has found: the log, and a shared journal's `entries`.
    pub fn resume_after(
        &mut self,
        replay: &Replay,
        mut entries: Vec<(Entry, Vec<u8>)>,
        head: LayerId,
    ) {
        entries.retain(|(entry, _)| replay.may_lack(entry.sequence));
        let after_entries = entries.iter().map(|(entry, _)| entry.sequence + 1);
        self.durable_below = after_entries.fold(replay.next_sequence(), u64::max);
        self.deferred.recover(entries, head);
        for (header, pointer_to) in replay.records() {
            self.deferred.hide_behind(header, |index| pointer_to(index).is_some());
        }
    }

    pub fn next_sequence(&self) -> u64 {
        self.durable_below + self.durable.len() as u64
    }

    /// The open group for the next record. If there is none it sees to one, though not for growth
    /// if the vDisk `gives_way` to another. The shard has so many `vdisks`.
    pub fn find_group(
        &mut self,
        groups: &mut Groups,
        disks: &mut Disks,
        purpose: Purpose,
        gives_way: bool,
        vdisks: usize,
    ) -> Result<usize, Stall> {
        let bytes = self.writes.next_record_bytes();
        groups.size_for_writes(disks, bytes / BLOCK_BYTES);
        if !gives_way {
            self.top_up.run(groups, disks, vdisks);
        }
        let spared = spared_disks(groups, disks);
        let need = Need { purpose, avoid: &spared, ..ROOM_FOR_A_WRITE };
        if let Some(group) = groups.open().pick(disks, need, bytes) {
            // A healthy group on a better tier may only have to be made known.
            let rank = |group: &OpenGroup| distance(groups.policy().pin(), group.tier);
            let is_better = |other| rank(other) < rank(&groups.open()[group]);
            if !(disks.tiers().are_several() && top_up::healthy(groups, disks, need).any(is_better))
            {
                return Ok(group);
            }
        }
        let room = groups.room(disks);
        let may_open =
            |&it: &Purpose| !(gives_way && it == Purpose::Growth) && room.allows_new_group(it);
        let mut purposes = [Purpose::Growth, purpose].into_iter().filter(may_open);
        if !groups.open().has_one_for(need)
            && !purposes.any(|purpose| groups.open_any_group(disks, Need { purpose, ..need }))
        {
            return Err(Stall::NoRoom(purpose));
        }
        self.make_known(groups, disks, need);
        Err(Stall::Passing)
    }

    /// Announces the new groups in a record of their own, or seeds one if no known group is left.
    fn make_known(&mut self, groups: &mut Groups, disks: &mut Disks, need: Need) {
        let (open, is_shared) = (groups.open(), disks.is_shared());
        let has_unknown = open.meeting(need).any(|group| group.is_granted && !group.known);
        if is_being_announced(groups, need) || (is_shared && !has_unknown) {
            return;
        }
        let carrier = Need { purpose: Purpose::Upkeep, blocks: KEPT_BLOCKS, ..need };
        // A known group on a shunned disk will do, if the catalog seems to be away.
        let takes_any = is_shared && groups.roots().has_waited(disks.now_ns(), SEED_TIMEOUT_NS);
        let healthy = open.pick(disks, carrier, BLOCK_BYTES);
        let any =
            || takes_any.then(|| open.pick(disks, Need { avoid: &[], ..carrier }, BLOCK_BYTES))?;
        match healthy.or_else(any) {
            Some(group) => self.append(groups, disks, group, Record::default()),
            None => groups.seed(need, false),
        }
    }

    /// Places the records that have no group, and announces the groups that are opened for them. Seeds
    /// alone could run out, since the checkpoint that clears those waits for these records.
    pub fn retry_appends(&mut self, groups: &mut Groups, disks: &mut Disks) {
        self.fail_doubted(groups.retry_appends(disks));
        if groups.appends().has_unplaced() && groups.has_news() {
            self.log_deferred(groups, disks);
            let carrier =
                Need { purpose: Purpose::Upkeep, blocks: KEPT_BLOCKS, ..ROOM_FOR_A_WRITE };
            if groups.has_news()
                && let Some(group) = groups.open().pick(disks, carrier, BLOCK_BYTES)
            {
                self.append(groups, disks, group, Record::default());
            }
        }
    }

    /// In a shared pool the first log group needs the catalog, which may be away by the time of the
    /// first write.
    pub fn keep_a_known_group(&mut self, groups: &mut Groups, disks: &mut Disks) {
        let need = ROOM_FOR_A_WRITE;
        if groups.open().of(Stream::Log).any(|it| it.known) || is_being_announced(groups, need) {
            return;
        }
        if !groups.open().has_one_for(need) && disks.now_ns() >= self.reopen_at_ns {
            self.reopen_at_ns = disks.now_ns() + REOPEN_NS;
            if groups.room(disks).allows_new_group(Purpose::Growth) {
                groups.open_any_group(disks, need);
            }
        }
        groups.seed(need, false);
    }

    /// Appends as many writes from the front of the line as one record in this group can hold, for
    /// `layer`. Returns whether any of them is growth.
    pub fn append_writes(
        &mut self,
        groups: &mut Groups,
        disks: &mut Disks,
        group: usize,
        layer: LayerId,
    ) -> bool {
        let (open, room, mut record) =
            (&groups.open()[group], groups.room(disks), disks.spares().record());
        let max_blocks = max_record_blocks(open, disks);
        let admits = |Waiting { purpose, is_trim, .. }| {
            let is_for_trims = open.purpose == Purpose::Upkeep && purpose == Purpose::Growth;
            !is_for_trims && room.allows_write(purpose, is_trim)
        };
        let has_growth = self.writes.gather(&mut record, layer, max_blocks, admits);
        self.append(groups, disks, group, record);
        has_growth
    }

    /// Takes all the writes in line for `layer` if they can be deferred. If not, the deferred record
    /// goes to the log ahead of them. Call it only for writes that are admitted.
    pub fn defer_writes(
        &mut self,
        groups: &mut Groups,
        disks: &mut Disks,
        layer: LayerId,
        vdisks: usize,
    ) -> bool {
        let is_deferred = self.try_to_defer(groups, disks, layer, vdisks).is_some();
        if !is_deferred || self.deferred.room() == Some(0) {
            self.log_deferred(groups, disks);
        }
        is_deferred
    }

    fn try_to_defer(
        &mut self,
        groups: &mut Groups,
        disks: &mut Disks,
        layer: LayerId,
        vdisks: usize,
    ) -> Option<()> {
        let blocks = self.writes.few_data_blocks(MAX_DEFERRED_BLOCKS)?;
        let ring = self.membership.ring(groups, disks)?;
        if self.deferred.room().is_none_or(|room| room < blocks) {
            self.log_deferred(groups, disks);
            // Only its own log takes that room, and this record is the next.
            let group = self.find_group(groups, disks, Purpose::Growth, false, vdisks).ok()?;
            let room = max_record_blocks(&groups.open()[group], disks).min(GATHERED_BLOCKS);
            (room > blocks).then_some(())?;
            let sequence = self.take_sequence();
            self.deferred.open(sequence, room, disks.now_ns());
            groups.checkpoints().note_activity(disks.now_ns());
        }
        let (mut writes, now_ns) = (disks.spares().record(), disks.now_ns());
        let (key, volume) = (groups.table().key(), groups.table().volume());
        self.writes.gather(&mut writes, layer, blocks, |_| true);
        self.deferred.add(volume, &writes, |sequence, indices, entries| {
            ring.borrow_mut().add(Receipt { key, volume, sequence, indices }, entries, now_ns)
        });
        self.copied_bytes += ((blocks + ring.borrow().overhead_blocks()) * BLOCK_BYTES) as u64;
        disks.spares().recycle_record(writes);
        Some(())
    }

    /// Acknowledges the writes whose copies a shared journal has durably.
    pub fn copied(&mut self, Receipt { sequence, indices, .. }: &Receipt) {
        let parts = self.deferred.copied(*sequence, indices.clone());
        parts.for_each(|part| self.writes.record_ended(part, None));
    }

    /// Sends the open deferred record, if there is one, to the log.
    pub fn log_deferred(&mut self, groups: &mut Groups, disks: &mut Disks) {
        if self.deferred.room().is_none() {
            return;
        }
        let mut record = disks.spares().record();
        self.deferred.close(&mut record);
        let (blocks, spared) = (record.header.blocks(), spared_disks(groups, disks));
        let need = Need { blocks: blocks + KEPT_BLOCKS, avoid: &spared, ..ROOM_FOR_A_WRITE };
        let group = groups.open().pick(disks, need, blocks * BLOCK_BYTES);
        self.send(groups, disks, group, record);
    }

    /// Ends the gathering of a deferred record, and the membership of its journal, when it is time
    /// or the vDisk `is_closing`.
    pub fn tend_deferred(&mut self, groups: &mut Groups, disks: &mut Disks, is_closing: bool) {
        if !self.membership.is_member() {
            return;
        }
        let leaves = is_closing || self.membership.wants_to_leave(groups, disks.now_ns());
        let is_old = |since_ns| disks.now_ns() >= since_ns + GATHERING_NS;
        if leaves || self.deferred.open_since_ns().is_some_and(is_old) {
            self.log_deferred(groups, disks);
        }
        if leaves && (self.deferred.is_empty() || Bug::LeaveJournalEarly.is_planted()) {
            self.membership.begin_leaving(groups);
        }
        self.membership.finish_leaving(groups);
    }

    /// Later writes go to a new shared journal, if to any.
    pub fn retire_shared_journal(&self) {
        self.membership.retire();
    }

    /// Call when the vDisk ends. The catalog `keeps_its_root`, unless it is deleted.
    pub fn end(&mut self, groups: &Groups, keeps_its_root: bool) {
        self.writes.fail_all();
        self.membership.end(groups, keeps_its_root);
        self.deferred.clear();
    }

    fn take_sequence(&mut self) -> u64 {
        self.durable.push_back(false);
        self.next_sequence() - 1
    }

    fn append(&mut self, groups: &mut Groups, disks: &mut Disks, group: usize, mut record: Record) {
        debug_assert!(self.deferred.room().is_none(), "a deferred record goes first");
        record.header.sequence = self.take_sequence();
        self.send(groups, disks, Some(group), record);
    }

    fn send(
        &self,
        groups: &mut Groups,
        disks: &mut Disks,
        group: Option<usize>,
        mut record: Record,
    ) {
        let header = &mut record.header;
        header.durable_below = self.durable_below;
        let weight = header.blocks().max(header.extents.len());
        groups.checkpoints().note_logged(weight, disks.now_ns());
        groups.append_to_log(disks, group, record);
    }

    /// Acknowledges the writes of a record that is durable.
    pub fn record_logged(&mut self, groups: &mut Groups, Record { header, parts, .. }: &Record) {
        self.durable[(header.sequence - self.durable_below) as usize] = true;
        while self.durable.pop_front_if(|durable| *durable).is_some() {
            self.durable_below += 1;
        }
        if !self.deferred.is_empty() {
            self.deferred.logged(header);
        }
        if !header.announced.is_empty() {
            groups.mark_known(|open| header.announced.iter().any(|it| it.salt == open.salt));
        }
        parts.iter().for_each(|&part| self.writes.record_ended(part, None));
    }

    pub fn fail_doubted(&mut self, doubted: Doubted) {
        doubted.into_iter().for_each(|(part, error)| self.writes.record_ended(part, Some(error)));
    }

    /// Goes solo or ceases to be, as the pool requires. `is_needed` says whether hosts wait for a
    /// write other than their own.
    pub fn tend_solo(&mut self, groups: &mut Groups, disks: &Disks, is_needed: bool) {
        self.solo.tend(groups, disks, is_needed || !self.writes.is_empty());
    }
}

fn spared_disks(groups: &Groups, disks: &Disks) -> DiskSet {
    DiskSet::from_slice(disks.capacity().spared_disks(groups.replicas()))
}

/// The data blocks of the next record in the group.
fn max_record_blocks(group: &OpenGroup, disks: &Disks) -> usize {
    (group.room - KEPT_BLOCKS - 1).min(disks.group_blocks() / 4)
}

fn is_being_announced(groups: &Groups, need: Need) -> bool {
    groups.open().meeting(need).any(|group| group.announced && !group.known)
}
