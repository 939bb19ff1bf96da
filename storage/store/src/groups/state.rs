//! Joins the table, the open groups, and the appends, fetches and copy under way.

use std::rc::Rc;

use block::BufMut;
use placement_core::DiskId;
use smallvec::SmallVec;

use super::append::{Appender, Appends, Doubted, Progress};
use super::copy::Copier;
use super::fetch::{Fetched, Fetcher, Fetches, Span};
use super::open::{Need, OpenGroups, SMALLEST_RECORD};
use super::policy::Policy;
use super::roots::Roots;
use super::sizing::Sizing;
use super::stock::Stock;
use super::table::{Stage, Stream, Table};
use crate::checkpoint_state::CheckpointState;
use crate::format::{Address, GroupId, MAX_RECORD_BLOCKS, Pointer, Replica, Role, Row, Solo};
use crate::interface::{Holdings, Tuning, VolumeKey, VolumeSpec};
use crate::pool::Purpose;
use crate::report::Written;
use crate::root::Root;
use crate::sabotage::Bug;
use crate::shard::{Disks, Grantee, Job, Members, Outcome, Record, Room};
use crate::time::{MILLISECOND, NEVER};

/// How often a record with no attempt under way looks for a group.
const RETRY_NS: u64 = 10 * MILLISECOND;

#[derive(derive_more::Deref, derive_more::DerefMut, getset::Getters, getset::MutGetters)]
pub(crate) struct Groups {
    #[deref]
    #[deref_mut]
    #[getset(get = "pub")]
    open: OpenGroups,
    #[getset(get = "pub")]
    appends: Appends,
    fetches: Fetches,
    #[getset(get = "pub(super)")]
    copier: Copier,
    #[getset(get = "pub", get_mut = "pub")]
    stock: Stock,
    /// The vDisk has ended, so answers are only counted.
    has_ended: bool,
}

impl Groups {
    pub fn new(
        key: VolumeKey,
        spec: &VolumeSpec,
        root: Root,
        tuning: Tuning,
        checkpoints: Rc<CheckpointState>,
    ) -> Self {
        let open = OpenGroups::new(
            Table::new(key, spec, checkpoints),
            Policy::new(spec, root),
            Sizing::new(tuning),
        );
        let (fetches, copier, stock) = Default::default();
        Self { open, appends: Appends::new(spec.epoch), fetches, copier, stock, has_ended: false }
    }

    pub fn checkpoints(&self) -> &CheckpointState {
        self.table().checkpoints()
    }

    pub fn roots(&self) -> &Roots {
        self.policy().roots()
    }

    pub fn replicas(&self) -> usize {
        self.policy().replicas()
    }

    /// The pool's room for groups like these.
    pub fn room(&self, disks: &Disks) -> Room {
        disks.capacity().room(self.replicas())
    }

    pub fn may_allocate(&self, disks: &Disks) -> bool {
        self.policy().may_allocate(disks)
    }

    pub fn is_copying(&self) -> bool {
        self.copier.slots().is_some()
    }

    pub(super) fn begin_copy(
        &mut self,
        disks: &mut Disks,
        id: GroupId,
        on: &[DiskId],
    ) -> Option<()> {
        self.policy().held_back(disks).is_none().then_some(())?;
        self.copier.begin(self.open.table_mut(), disks, id, on)
    }

    /// Ends the copy under way. If it `is_ready`, its slots replace the replicas `from`.
    pub fn end_copy(&mut self, disks: &Disks, from: &[Replica], is_ready: bool) -> Option<()> {
        let moved = is_ready.then(|| self.copier.finish(&mut self.open, disks, from));
        self.copier.abandon(self.open.table_mut(), disks);
        let id = moved.flatten()?;
        self.checkpoints().note_activity(disks.now_ns());
        self.take_stock_of(disks, id);
        Some(())
    }

    /// Whether the catalog's root has every replica that was rebuilt.
    pub fn is_rebuild_stored(&self) -> bool {
        self.checkpoints().durable() >= self.copier.rebuilt_by()
    }

    pub fn holdings(&self) -> Holdings {
        self.table().holdings(self.copier.slots().map_or(&[], |slots| slots))
    }

    /// All but the hosts' bytes.
    pub fn written(&self) -> Written {
        Written { repair_bytes: self.copier.copied_bytes(), ..self.appends.written() }
    }

    pub fn root_committed(&mut self) {
        let version = self.policy_mut().roots_mut().committed();
        self.mark_known(|open| open.seeded_in.is_some_and(|it| it <= version));
    }

    /// Appends the log's next record to the open group at `group`, and announces the new groups in it.
    pub fn append_to_log(&mut self, disks: &mut Disks, group: Option<usize>, mut record: Record) {
        self.open.announce(&mut record.header);
        self.appends.begin(&mut self.open, disks, group, (record, Appender::Log));
    }

    /// Appends for the cleaner or a checkpoint, which gets to say what fills the data blocks that
    /// there is room for. Returns false if no group can be opened now.
    pub(super) fn append_upkeep(
        &mut self,
        disks: &mut Disks,
        stream: Stream,
        make: impl FnOnce(usize) -> (Record, Appender),
    ) -> bool {
        let need = Need { stream, purpose: Purpose::Upkeep, blocks: SMALLEST_RECORD, avoid: &[] };
        let Some(group) = self.open.for_upkeep(disks, need) else { return false };
        let append = make((self.open[group].room - 1).min(MAX_RECORD_BLOCKS));
        self.appends.begin(&mut self.open, disks, Some(group), append);
        true
    }

    pub fn retry_appends(&mut self, disks: &mut Disks) -> Doubted {
        self.appends.retry(&mut self.open, disks)
    }

    /// With no replica to ask, it has failed when it returns.
    pub fn fetch(&mut self, disks: &mut Disks, span: Span, by: Fetcher) -> Option<Fetched> {
        self.fetches.begin(self.open.table_mut(), disks, span, by)
    }

    fn hedge_at_ns(&self) -> u64 {
        self.fetches.hedge_at_ns().min(self.appends.hedge_at_ns())
    }

    /// The fetches to hedge, if it is time to look. Call [`Self::hedge_appends`] after those.
    pub fn overdue_fetches(&self, now_ns: u64) -> Option<SmallVec<[usize; 32]>> {
        (self.hedge_at_ns() <= now_ns).then(|| self.fetches.overdue(now_ns))
    }

    pub fn hedge_fetch(&mut self, disks: &mut Disks, id: usize) -> Option<Fetched> {
        self.fetches.hedge(self.open.table_mut(), disks, id)
    }

    pub fn hedge_appends(&mut self, disks: &mut Disks) {
        self.appends.hedge(&mut self.open, disks);
        self.fetches.reset_timer();
        self.appends.reset_timer();
    }

    /// Returns when something may have to be tried again.
    pub fn end_turn(&mut self, now_ns: u64) -> u64 {
        if self.fetches.is_empty() && self.appends.is_empty() {
            self.fetches.reset_timer();
            self.appends.reset_timer();
        }
        self.hedge_at_ns().min(if self.appends.has_unplaced() { now_ns + RETRY_NS } else { NEVER })
    }

    pub fn request_ended(&mut self, disks: &mut Disks, outcome: Outcome) -> Option<Progress> {
        let (group, job, disk, result) = match outcome {
            Outcome::Done { group, job, disk, result } => (group, job, disk, result),
            Outcome::Refused { .. } if self.has_ended => return None,
            Outcome::Refused { attempt } => {
                return Some(Progress::Doubted(self.appends.attempt_refused(attempt)));
            }
        };
        let (table, is_ok) = (self.open.table_mut(), result.is_ok());
        table.end_request(group);
        match job {
            _ if self.has_ended => {}
            Job::Fetch { fetch, replica } => {
                let fetched = self.fetches.replica_answered(table, disks, (fetch, replica), result);
                return fetched.map(Progress::Fetched);
            }
            Job::Attempt(id) => {
                // The disk may still look well, if it was its node that refused.
                if !is_ok && disks.is_shared() && self.appends.is_live(id) {
                    self.open.close(|open| Some(open.id) == group);
                }
                let table = self.open.table_mut();
                return self.appends.replica_written(table, disks, (id, disk), is_ok);
            }
            Job::Mend => {
                disks.working(disk).inspect(|disk| disk.note_mended(is_ok.into()));
            }
            Job::Task(reply) => reply.send(result.map(|buffer| buffer.map(BufMut::freeze))),
        }
        None
    }

    pub fn granted(&mut self, members: &Members, grantee: Grantee, slot: Option<Replica>) {
        self.table_mut().end_request(None);
        match grantee {
            _ if self.has_ended => {}
            Grantee::NewGroup(id) => {
                let group = &mut self.table_mut()[id];
                group.replicas.extend(slot);
                group.awaited_slots -= 1;
                if group.awaited_slots == 0 {
                    self.open.granted(members, id);
                }
            }
            Grantee::Copy => self.copier.granted(slot),
        }
    }

    pub fn awarded(&mut self, disks: &mut Disks, id: GroupId, winners: &[DiskId]) {
        self.table_mut().end_request(None);
        if !self.has_ended {
            self.open.awarded(disks, id, winners);
        }
    }

    /// Keeps the group's slots for a task, until it lets go.
    pub fn hold(&mut self, id: GroupId) {
        self.table_mut()[id].holds += 1;
    }

    pub fn let_go(&mut self, id: GroupId) {
        self.table_mut()[id].holds -= 1;
    }

    pub fn note_read(&mut self, id: GroupId, era: u32) {
        self.table_mut()[id].heat.add(1.0, era);
    }

    /// Counts a pointer of the map that replaces another.
    pub fn repoint(&mut self, was: Pointer, now: Pointer) {
        if let Some(Address { group: id, .. }) = now.address() {
            let group = &mut self.table_mut()[id];
            assert!(group.stage != Stage::Retired, "a pointer into retired {id:?}");
            (group.live_blocks, group.changed) = (group.live_blocks + 1, true);
        }
        if let Some(at) = was.address() {
            let group = &mut self.table_mut()[at.group];
            group.live_blocks = group.live_blocks.checked_sub(1).expect("every pointer is counted");
            (group.changed, group.uncleanable) = (true, false);
        }
    }

    /// Call when the group's use or replicas have changed, or it is about to be freed.
    pub fn take_stock_of(&mut self, disks: &Disks, id: GroupId) {
        self.stock.recount(self.open.table(), disks, id, self.open.policy().due(disks));
    }

    /// Notes that the cleaner has moved all that was live in the group, or all that it could.
    pub fn mark_cleaned(&mut self, disks: &mut Disks, id: GroupId, is_emptied: bool) {
        self.checkpoints().note_activity(disks.now_ns());
        // A checkpoint may have found it empty meanwhile.
        if self.table().get(id).is_some() {
            let generation = self.checkpoints().generation();
            self.table_mut()[id].stage = Stage::Cleaned { generation };
            self.table_mut()[id].set_reclaiming(disks, is_emptied);
            self.checkpoints().note_cleaned_group();
            self.take_stock_of(disks, id);
            disks.refresh();
        }
    }

    /// Asks for the checkpoint that makes a closed group movable.
    pub fn clear_the_way(&mut self, disks: &Disks, id: GroupId) {
        // A running checkpoint may already be the one that settles it, and with no room for a copy
        // another would be in vain.
        if !self.checkpoints().is_running() && self.room(disks).allows_copy() {
            self.open.close_unfit(disks);
            self.move_table_off(id);
            self.checkpoints().request();
        }
    }

    /// If the group has a part of the stored table, asks for a checkpoint that stores it anew.
    pub fn move_table_off(&mut self, id: GroupId) {
        if self.table().stored_in().contains(&id) {
            self.table_mut().set_rewrite_wanted(true);
            self.checkpoints().request();
        }
    }

    pub fn table_stored_in(&mut self, groups: Vec<GroupId>) {
        *self.table_mut().stored_in_mut() = groups;
    }

    pub(super) fn settle_row(
        &mut self,
        disks: &Disks,
        id: GroupId,
        keep: &[GroupId],
    ) -> Option<(Row, bool)> {
        let may_drop_kept = self.policy().may_drop_kept();
        let settled = self.table_mut().settle_row(disks, id, may_drop_kept, keep)?;
        if settled.0.role == Role::Free {
            self.take_stock_of(disks, id);
        }
        Some(settled)
    }

    /// Keeps those slots that the next root lets go of, and that a solo vDisk's fallback may need.
    /// Returns the groups whose rows have to be stored for that.
    pub(super) fn keep_for_fallback(&mut self, members: &Members) -> Vec<GroupId> {
        let Some(Solo { node, sequence }) = self.policy().solo() else { return Vec::new() };
        self.table_mut().keep_released(members, |born, replica| {
            born <= sequence
                && members.node_of(replica.disk).is_some_and(|other| other.0 != node)
                && !Bug::FreeWhatTheFallbackNeeds.is_planted()
        })
    }

    /// Makes the running checkpoint the durable one, and frees what it lets go of.
    pub fn checkpoint_committed(&mut self, disks: &mut Disks) {
        self.table_mut().drop_unsure_slots(disks);
        self.checkpoints().committed();
        self.table_mut().release(disks);
    }

    /// Frees the slots that only waited for requests to end.
    pub fn release(&mut self, disks: &mut Disks) {
        if self.table().has_releases() {
            self.table_mut().release(disks);
        }
    }

    pub fn pool_changed(&mut self, disks: &Disks) {
        self.open.close_unfit(disks);
        self.table_mut().groups_mut().for_each(|group| group.uncleanable = false);
        self.policy_mut().set_is_known_whole(false);
    }

    /// Frees every slot of a vDisk whose tasks are gone.
    pub fn delete(&mut self, disks: &mut Disks) {
        self.copier.abandon(self.open.table_mut(), disks);
        disks.pool().release_withheld(self.table().volume());
        self.table_mut().retire_all(disks);
        self.table_mut().release(disks);
    }

    /// Keeps the replicas that recovery has dropped, in a volume that makes no checkpoint.
    pub fn take_back_replicas(&mut self, members: &Members) {
        for (id, replica) in self.table().left_behind().collect::<Vec<_>>() {
            self.table_mut().take_back(members, id, replica);
        }
    }

    /// Undoes recovery's claims, so that it can be tried again.
    pub fn unclaim(&mut self, members: &Members) {
        for (disk, slot) in self.holdings().sure {
            members.get(disk).inspect(|disk| disk.unclaim(slot));
        }
        members.pool().release_withheld(self.table().volume());
        self.table_mut().forget_releases(members);
    }

    pub fn end(&mut self, members: &Members) {
        if members.is_shared() {
            self.table_mut().forget_releases(members);
        }
        self.open.clear();
        self.has_ended = true;
    }
}
