//! The catalog of a running pool: edits, and the rounds that commit them to a quorum of disks.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use block::{DiskError, DiskOp};
use placement_core::{DiskId, Tier};
use store::geometry::{MIN_DISK_BYTES, SLOT_BYTES};
use store::time::SECOND;
use store::{Behind, Generation, JournalId, Lag, Pool, Root, SnapshotId};
use uuid::Uuid;

use super::area::{MAX_SLOTS, max_body_bytes};
use super::assembly::{Findings, Forking, Refusal, Start, assemble};
use super::cluster_membership::ClusterMembership;
use super::contents::{CatalogFull, Contents, Member, Role};
use super::format::Stamp;
use super::keeper::Keeper;
use super::log::Update;
use super::membership::{Change, Joiner, MembershipError};
use super::records::{Backlog, RecordsUpdate};
use super::room::{Charges, KEPT_BYTES, MAX_RECORD_BYTES, Room, pool_bytes, vdisk_bytes};
use super::rounds::{Keepers, Rounds};
use super::vdisks::{Source, Stage, VDisk};
use super::voting::{Condition, Failure};

/// How long a disk that is no member may hold up other changes while it is formatted or wiped.
const OUTSIDER_TIMEOUT_NS: u64 = 60 * SECOND;
/// Room is set aside for so much of a failure's reason.
const MAX_REASON_BYTES: usize = 120;

/// Stands for an edit and all before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

impl From<Ticket> for u64 {
    fn from(ticket: Ticket) -> Self {
        ticket.0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// A write or flush failed on a member. It counts for nothing until it is attached again.
    DiskFailed { disk: DiskId, error: DiskError },
    /// Its membership is committed.
    Joined { disk: DiskId },
    /// There is no error if the disk never answered.
    JoinFailed { disk: DiskId, error: Option<DiskError> },
    /// The disk is no member any more, and gets no more requests.
    Left { disk: DiskId, wiped: bool },
}

/// The catalog of a running pool.
///
/// Edits show in [`contents`](Self::contents) at once and are durable once their ticket
/// [`is_committed`](Self::is_committed). After edits, completions or the deadline, call
/// [`poll_request`](Self::poll_request) until it returns `None`, then look at tickets and events.
#[derive(Debug, getset::Getters)]
pub struct Catalog {
    #[getset(get = "pub")]
    contents: Contents,
    charges: Charges,
    /// The vDisks that have been edited since the last round began. `None` stands for all.
    changed: Option<BTreeSet<u64>>,
    /// In a cluster, the last edit of a vDisk that etcd has.
    committed_elsewhere: Option<Ticket>,
    /// What the last round wrote, once the vDisks are no longer part of that.
    last_stored: Option<Contents>,
    /// The vDisks that the pool has brought to its cluster, until the copy of the records has them.
    imported: Vec<VDisk>,
    backlog: Backlog,
    /// In a cluster, the snapshots that the clones in etcd stand on.
    recorded_sources: Option<BTreeSet<Source>>,
    edited: Ticket,
    keepers: Keepers,
    rounds: Rounds,
    change: Option<Change>,
    events: VecDeque<Event>,
}

impl Catalog {
    /// One for each area.
    pub const SLOTS_PER_STEP: usize = 2;

    /// Adopts the newest catalog on `disks` and starts a new term. Nothing may be served until
    /// [`Catalog::is_open`].
    pub fn open(disks: &[&Findings]) -> Result<Self, Refusal> {
        assemble(disks, Forking::Never).map(Self::start)
    }

    /// Like [`Catalog::open`], but without a quorum it abandons the members that are absent, and
    /// whatever only they know. It also does without what reverted disks have lost.
    pub fn open_by_force(disks: &[&Findings]) -> Result<Self, Refusal> {
        assemble(disks, Forking::WithoutQuorum).map(Self::start)
    }

    /// Like [`Catalog::open_by_force`], but it abandons the absent members even with a quorum. It is
    /// for going back to disks that a forced start gave up, which that start would otherwise outrank.
    pub fn open_as_fork(disks: &[&Findings]) -> Result<Self, Refusal> {
        assemble(disks, Forking::Always).map(Self::start)
    }

    /// The first round only claims the term, and the second uses it. A generation written under a
    /// term that no quorum knew of could outrank the commits of a later start.
    fn start(Start { pool, mut contents, claim, keepers }: Start) -> Self {
        let rounds = Rounds::new(pool, claim, &mut contents, &keepers);
        contents.is_forking = false;
        Self {
            change: contents.changing.map(|_| Change::Inherited),
            charges: Charges::new(&contents.vdisks),
            changed: Some(BTreeSet::new()),
            imported: Vec::new(),
            recorded_sources: None,
            backlog: Backlog::new(&contents.records),
            contents,
            committed_elsewhere: None,
            last_stored: None,
            edited: Ticket(1),
            keepers,
            rounds,
            events: VecDeque::new(),
        }
    }

    pub fn pool(&self) -> Uuid {
        self.rounds.image().pool()
    }

    /// Greater than that of every earlier start that served.
    pub fn term(&self) -> u64 {
        self.rounds.stamp().claimed_term
    }

    /// Whether the adopted contents are committed under the new term, so that they may be served.
    pub fn is_open(&self) -> bool {
        self.rounds.committed() >= Ticket(1)
    }

    /// A node that has lost its disks still serves vDisks, whose edits only etcd stores.
    pub fn is_committed(&self, ticket: Ticket) -> bool {
        match self.committed_elsewhere {
            Some(other) => ticket <= other && (self.is_on_disks(ticket) || !self.can_commit()),
            None => self.is_on_disks(ticket),
        }
    }

    /// Whether the node's own disks have an edit, whatever etcd has.
    pub fn is_on_disks(&self, ticket: Ticket) -> bool {
        ticket <= self.rounds.committed()
    }

    /// The ticket of all edits so far.
    pub fn ticket(&self) -> Ticket {
        self.edited
    }

    /// Whether enough members work for anything to be committed.
    pub fn can_commit(&self) -> bool {
        let voters = self.rounds.voters().unwrap_or(&self.contents);
        voters.is_commit_quorum(|id| self.is_attached(id)) && self.could_commit_without(&[])
    }

    /// Whether enough members work for the pool to start again.
    pub fn could_restart(&self) -> bool {
        self.contents.is_start_quorum(|id| self.is_attached(id))
    }

    /// Whether `disk` is here, and has not failed.
    pub fn is_attached(&self, disk: DiskId) -> bool {
        self.keepers.get(&disk).is_some_and(Keeper::is_keeping)
    }

    fn edit(&mut self, edit: impl FnOnce(&mut Contents)) -> Ticket {
        edit(&mut self.contents);
        self.edited.0 += 1;
        self.edited
    }

    /// The edit changes no other vDisks than these.
    fn edit_vdisks(&mut self, ids: &[u64], edit: impl FnOnce(&mut Contents)) -> Ticket {
        let ticket = self.edit(edit);
        if self.committed_elsewhere.is_none() {
            ids.iter().for_each(|&id| self.charges.set(id, self.contents.vdisk(id)));
            self.changed.iter_mut().for_each(|changed| changed.extend(ids));
        }
        ticket
    }

    /// What the contents may come to take, and how much fits before the catalog has to grow.
    fn usage_bytes(&mut self) -> (usize, usize) {
        let pool = self.contents.pool_part();
        (self.lists_bytes() + pool_bytes(&pool), self.rounds.max_body_bytes())
    }

    /// It counts on growing, unless that is overdue because a disk is full.
    pub fn room(&mut self) -> Room {
        let (used_bytes, present_bytes) = self.usage_bytes();
        let max_bytes =
            if self.wants_to_grow() { present_bytes } else { max_body_bytes(MAX_SLOTS) };
        Room { used_bytes, max_bytes: max_bytes - KEPT_BYTES }
    }

    fn lists_bytes(&self) -> usize {
        self.charges.total_bytes() + self.backlog.stored_bytes()
    }

    /// Checks an edit of the members or their paths.
    fn check_room(&mut self, edit: impl FnOnce(&mut Contents)) -> Result<(), CatalogFull> {
        let mut pool = self.contents.pool_part();
        edit(&mut pool);
        let fits = self.lists_bytes() + pool_bytes(&pool) <= self.rounds.max_body_bytes();
        fits.then_some(()).ok_or(CatalogFull)
    }

    /// etcd has a record for each vDisk, so in a cluster only the one that changes has to fit. A
    /// node can then take over any number and still change them, but for adding to a crowded copy.
    fn check_room_for(&mut self, vdisk: &VDisk) -> Result<(), CatalogFull> {
        let (before, (used, max)) = match self.committed_elsewhere {
            Some(_) => {
                let before = self.contents.vdisk(vdisk.id).map_or(0, vdisk_bytes);
                (before, (before, MAX_RECORD_BYTES + KEPT_BYTES))
            }
            None => (self.charges.of(vdisk.id), self.usage_bytes()),
        };
        let after = vdisk_bytes(vdisk);
        let adds_to_a_list = self.contents.vdisk(vdisk.id).is_none_or(|old| {
            old.snapshots.len() < vdisk.snapshots.len() || old.access.hosts != vdisk.access.hosts
        });
        let kept = if adds_to_a_list { KEPT_BYTES } else { KEPT_BYTES / 2 };
        let fits = used - before + after + kept <= max && !(adds_to_a_list && self.is_crowded());
        (after <= before || fits).then_some(()).ok_or(CatalogFull)
    }

    /// Whether the room that the copy of the cluster's records has left is needed for larger roots.
    pub fn is_crowded(&self) -> bool {
        self.backlog.wanted_bytes() + KEPT_BYTES > self.rounds.max_body_bytes() / 8 * 7
    }

    /// Whether every member's annex should get [`Self::SLOTS_PER_STEP`] more now. It grows well ahead
    /// of need, since the new room counts only once that is committed.
    pub fn wants_to_grow(&self) -> bool {
        let slots = self.contents.slots_per_area();
        self.is_open()
            && self.change.is_none()
            && slots < MAX_SLOTS
            && self.charges.total_bytes() + self.backlog.wanted_bytes()
                > max_body_bytes(slots) / 8 * 5
    }

    /// Takes the free slots that have been set aside on each member.
    pub fn grow_annexes(&mut self, mut slots: BTreeMap<DiskId, Vec<u32>>) -> Ticket {
        self.edit(|contents| {
            for member in &mut contents.members {
                member.annex.extend(slots.remove(&member.id).expect("every member grows alike"));
            }
        })
    }

    pub fn add_vdisk(&mut self, vdisk: VDisk) -> Result<Ticket, CatalogFull> {
        self.check_room_for(&vdisk)?;
        Ok(self.edit_vdisks(&[vdisk.id], |contents| {
            contents.vdisks.push(vdisk);
            contents.vdisks_made += 1;
        }))
    }

    /// Replaces the entry that has the same id. If it has lost its source, what was kept only for it goes.
    pub fn update_vdisk(&mut self, vdisk: VDisk) -> Result<Ticket, CatalogFull> {
        self.check_room_for(&vdisk)?;
        let id = vdisk.id;
        if self.contents.vdisk(id).is_some_and(|old| old.source != vdisk.source) {
            return Ok(self.delete_from(id, |entry| *entry = vdisk));
        }
        Ok(self.edit_vdisks(&[id], |contents| contents.edit_vdisk(id, |entry| *entry = vdisk)))
    }

    /// Undoes a rename that etcd cannot take. It needs no room, since etcd has that name.
    pub fn restore_name(&mut self, id: u64, name: String) -> Ticket {
        self.edit_vdisks(&[id], |contents| contents.edit_vdisk(id, |vdisk| vdisk.name = name))
    }

    /// For a vDisk that has been removed, the ticket stands for its removal.
    pub fn set_root(&mut self, id: u64, root: Root) -> Ticket {
        self.edit_vdisks(&[id], |contents| contents.edit_vdisk(id, |vdisk| vdisk.root = root))
    }

    /// Only a journal's first root can be refused. It takes none of the room that is kept.
    pub fn set_journal(&mut self, id: JournalId, root: Root) -> Result<Ticket, CatalogFull> {
        if !self.contents.journals.contains_key(&id) {
            let (used, max) = self.usage_bytes();
            (used + 2 * Root::MAX_JSON_BYTES + KEPT_BYTES <= max)
                .then_some(())
                .ok_or(CatalogFull)?;
        }
        Ok(self.edit(|contents| _ = contents.journals.insert(id, root)))
    }

    pub fn forget_journal(&mut self, id: JournalId) -> Ticket {
        self.edit(|contents| _ = contents.journals.remove(&id))
    }

    /// Its snapshots go with it. No deletion makes the catalog longer, so a full one takes them all.
    pub fn delete_vdisk(&mut self, id: u64) -> Ticket {
        self.delete_from(id, |vdisk| {
            (vdisk.stage, vdisk.tier) = (Stage::Deleted, None);
            vdisk.access.hosts.clear();
            vdisk.snapshots.iter_mut().for_each(|snapshot| snapshot.name = None);
        })
    }

    pub fn delete_snapshot(&mut self, vdisk: u64, id: SnapshotId) -> Ticket {
        self.delete_from(vdisk, |vdisk| {
            vdisk.snapshots.iter_mut().filter(|it| it.id == id).for_each(|it| it.name = None);
        })
    }

    fn delete_from(&mut self, id: u64, delete: impl FnOnce(&mut VDisk)) -> Ticket {
        let lineage: Vec<_> = self.contents.lineage(id).map(|vdisk| vdisk.id).collect();
        let recorded = self.recorded_sources.take();
        // In a cluster each vDisk has its own owner, so none goes before etcd has lost its clones.
        let stays =
            |it: Source| recorded.as_ref().is_some_and(|all| it.vdisk != id || all.contains(&it));
        let ticket = self.edit_vdisks(&lineage, |contents| {
            contents.edit_vdisk(id, delete);
            VDisk::drop_what_no_clone_needs(&mut contents.vdisks, |vdisk| vdisk, stays);
        });
        self.recorded_sources = recorded;
        ticket
    }

    pub fn set_role(&mut self, disk: DiskId, role: Role) -> Ticket {
        self.edit(|contents| contents.edit_member(disk, |it| it.role = role))
    }

    pub fn set_path(&mut self, disk: DiskId, path: &str) -> Result<Ticket, CatalogFull> {
        let edit = |contents: &mut Contents| {
            contents.note_former_path(disk);
            contents.edit_member(disk, |member| member.path = path.into());
        };
        self.check_room(edit)?;
        Ok(self.edit(edit))
    }

    pub fn set_named(&mut self, disk: DiskId, is_named: bool) -> Ticket {
        self.edit(|it| it.edit_member(disk, |it| it.is_named = is_named))
    }

    /// No slot beyond the old size may be used until this is committed.
    pub fn grow(&mut self, disk: DiskId, size_bytes: u64) -> Ticket {
        self.edit(|it| it.edit_member(disk, |it| it.size_bytes = it.size_bytes.max(size_bytes)))
    }

    pub fn finish_founding(&mut self) -> Ticket {
        self.edit(|contents| contents.is_founding = false)
    }

    pub fn set_default_replicas(&mut self, replicas: usize) -> Ticket {
        self.edit(|contents| contents.default_replicas = replicas)
    }

    pub fn set_name_prefix(&mut self, prefix: String) -> Ticket {
        self.edit(|contents| contents.name_prefix = prefix)
    }

    pub fn set_last_scrub(&mut self, unix_seconds: u64) -> Ticket {
        self.edit(|contents| contents.last_scrub_unix_seconds = unix_seconds)
    }

    /// Has every disk read back its superblocks and areas, and rewrite those that are wrong.
    pub fn scrub(&mut self) {
        self.keepers.values_mut().for_each(Keeper::check);
    }

    pub fn is_scrubbing(&self) -> bool {
        self.keepers.values().any(Keeper::is_checking)
    }

    /// How many superblocks and areas of `disk` a scrub has found wrong since it was attached.
    pub fn mended_pieces(&self, disk: DiskId) -> u64 {
        self.keepers.get(&disk).map_or(0, Keeper::mended_pieces)
    }

    /// Has each disk that is idle take a write, which shows that it still answers.
    pub fn ping(&mut self) {
        self.keepers.values_mut().for_each(Keeper::ping);
    }

    /// Whether a request to `disk` is outstanding, and how many have ended since it was attached.
    pub fn activity(&self, disk: DiskId) -> (bool, u64) {
        self.keepers.get(&disk).map_or((false, 0), |keeper| (keeper.is_busy(), keeper.answers()))
    }

    /// The next request. A disk has at most one outstanding.
    pub fn poll_request(&mut self, now_ns: u64) -> Option<(DiskId, DiskOp)> {
        self.rounds.finish(&self.keepers, now_ns);
        self.advance_change(now_ns);
        self.record_failures();
        self.store_records();
        self.begin_round();
        let (image, mut keepers) = (self.rounds.image(), self.keepers.iter_mut());
        keepers.find_map(|(&disk, keeper)| Some((disk, keeper.poll_request(image, now_ns)?)))
    }

    pub fn handle_completion(
        &mut self,
        disk: DiskId,
        op: DiskOp,
        result: Result<(), DiskError>,
        now_ns: u64,
    ) {
        // A disk that was given up on while joining or leaving has no keeper.
        let Some(keeper) = self.keepers.get_mut(&disk) else { return };
        if let Err(error) = keeper.handle_completion(op, result, now_ns) {
            self.handle_failure(disk, error);
        }
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// When [`poll_request`](Self::poll_request) is due even if nothing else happens.
    pub fn next_deadline_ns(&self) -> Option<u64> {
        let change = self.change.as_ref().and_then(Change::deadline_ns);
        let retries = self.keepers.values().filter_map(Keeper::retry_at_ns);
        retries.chain(self.rounds.deadline_ns()).chain(change).min()
    }

    fn begin_round(&mut self) {
        if self.rounds.voters().is_some() || self.rounds.committed() == self.edited {
            return;
        }
        let mut pool = self.contents.pool_part();
        let changed_records = self.backlog.take_unlogged();
        if self.last_stored.as_ref() == Some(&pool)
            && changed_records.is_empty()
            && self.changed.is_some()
        {
            self.rounds.set_committed(self.edited);
            return;
        }
        pool.currency = self.rounds.take_attendance(&self.keepers, &mut self.contents);
        self.last_stored = self.committed_elsewhere.map(|_| pool.clone());
        let Contents { vdisks, records, .. } = &self.contents;
        let vdisks = if self.committed_elsewhere.is_some() { &self.imported } else { vdisks };
        let changed = self.changed.replace(BTreeSet::new()).map(Vec::from_iter);
        let update = Update { pool: &pool, vdisks, changed, records, changed_records };
        self.rounds.begin(&self.keepers, self.edited, update);
    }
}

/// Disks joining and leaving. `membership` gives the reasons.
impl Catalog {
    /// The id of a pool's first disk.
    pub const FOUNDER: DiskId = DiskId(0);

    /// Starts a pool on one blank disk. The others [`join`](Self::join) it once it is open.
    pub fn create(pool: Uuid, first: Joiner, default_replicas: usize, unix_seconds: u64) -> Self {
        let id = Self::FOUNDER;
        let (member, keeper) = first.admit(pool, id, Role::Active, None, 0);
        let contents = Contents {
            members: vec![member],
            next_disk_id: 1,
            default_replicas,
            last_scrub_unix_seconds: unix_seconds,
            is_founding: true,
            ..Contents::default()
        };
        let claim = Stamp { generation: Generation { term: 0, counter: 0 }, claimed_term: 1 };
        Self::start(Start { pool, contents, claim, keepers: BTreeMap::from([(id, keeper)]) })
    }

    /// Whether a disk may join or leave now.
    pub fn is_settled(&self) -> bool {
        self.is_open() && self.change.is_none() && self.votes_are_settled()
    }

    /// Formats a blank disk and makes it a member, ending in `Joined` or `JoinFailed`.
    pub fn join(&mut self, joiner: Joiner, now_ns: u64) -> Result<DiskId, MembershipError> {
        if !self.is_settled() {
            return Err(MembershipError::Busy);
        }
        let id = joiner.given.map_or(DiskId(self.contents().next_disk_id), |(id, _)| id);
        let role = if self.contents().vdisks.is_empty() { Role::Active } else { Role::Filling };
        let rank = joiner.given.map(|(_, rank)| rank).or(self.contents().tier_named(&joiner.tier));
        let annex_slots = Self::SLOTS_PER_STEP * self.contents.slots_per_area();
        // No smaller disk could have had so large an annex set aside either.
        let min_bytes = (annex_slots as u64 * SLOT_BYTES + MIN_DISK_BYTES / 8).max(MIN_DISK_BYTES);
        if annex_slots > 0 && joiner.size_bytes < min_bytes {
            return Err(MembershipError::TooSmall { min_bytes });
        }
        let (member, keeper) = joiner.admit(self.pool(), id, role, rank, annex_slots as u32);
        self.check_room(|pool| pool.members.push(member.clone()))?;
        self.edit(|contents| contents.next_disk_id += 1);
        self.keepers.insert(id, keeper);
        let deadline_ns = now_ns + OUTSIDER_TIMEOUT_NS;
        self.change = Some(Change::Formatting { member, deadline_ns });
        Ok(id)
    }

    /// Whether the pool could start again while `disk` leaves, and afterwards.
    pub fn could_spare(&self, disk: DiskId) -> Result<(), MembershipError> {
        let members = self.contents.members.clone();
        let marked = Contents { members, changing: Some(disk), ..Contents::default() };
        let enough = marked.is_start_quorum(|id| self.is_attached(id));
        if enough { Ok(()) } else { Err(MembershipError::NoQuorum) }
    }

    /// Drops a member that holds no data, and wipes it if it is attached, ending in `Left`.
    pub fn leave(&mut self, disk: DiskId) -> Result<(), MembershipError> {
        if !self.is_settled() {
            return Err(MembershipError::Busy);
        }
        self.could_spare(disk)?;
        let ticket = self.edit(|contents| contents.changing = Some(disk));
        self.change = Some(Change::Marked { disk, leaving: true, ticket });
        Ok(())
    }

    /// Takes back a missing or failed member, which [`identify`](Self::identify) found to be `disk`.
    pub fn attach(&mut self, disk: DiskId, findings: &Findings) -> Result<(), MembershipError> {
        if self.keepers.get(&disk).is_some_and(Keeper::is_busy) {
            return Err(MembershipError::Hung);
        }
        let member = self.contents.member(disk).expect("it has been identified");
        self.keepers.insert(disk, findings.keeper(member));
        findings.judge(&mut self.contents.currency, self.rounds.stamp().generation);
        // It may have been reverted since the last commit, which no generation would show.
        self.set_lag(disk, self.lag_of(disk).max(Some(Lag::Late)));
        self.record_failures();
        Ok(())
    }

    /// Stops using a member that has failed elsewhere.
    pub fn detach(&mut self, disk: DiskId) {
        self.keepers.get_mut(&disk).into_iter().for_each(Keeper::stop);
    }

    fn handle_failure(&mut self, disk: DiskId, error: DiskError) {
        let ending = match &self.change {
            Some(Change::Formatting { member, .. }) if member.id == disk => {
                Event::JoinFailed { disk, error: Some(error) }
            }
            Some(Change::Wiping { disk: wiping, .. }) if *wiping == disk => {
                Event::Left { disk, wiped: false }
            }
            _ => return self.events.push_back(Event::DiskFailed { disk, error }),
        };
        self.change = self.let_go(disk, ending);
    }

    fn advance_change(&mut self, now_ns: u64) {
        self.change = self.change.take().and_then(|change| self.step(change, now_ns));
        if self.change.is_none() {
            self.change = self.begin_vote();
        }
    }

    fn step(&mut self, change: Change, now_ns: u64) -> Option<Change> {
        let is_done = |ticket| self.is_on_disks(ticket) && self.is_committed(ticket);
        match change {
            Change::Formatting { member, .. } if self.keepers[&member.id].is_witness() => {
                self.mark_joiner(member)
            }
            Change::Formatting { member, deadline_ns } if now_ns >= deadline_ns => {
                self.let_go(member.id, Event::JoinFailed { disk: member.id, error: None })
            }
            Change::Marked { disk, leaving, ticket } if is_done(ticket) => {
                let ticket = self.edit(|contents| {
                    contents.changing = None;
                    if leaving {
                        contents.note_former_path(disk);
                        contents.members.retain(|member| member.id != disk);
                    }
                });
                Some(Change::Plain { disk, leaving, ticket })
            }
            Change::Plain { disk, leaving: true, ticket } if is_done(ticket) => {
                self.begin_wipe(disk, now_ns)
            }
            Change::Plain { disk, ticket, .. } if is_done(ticket) => {
                self.events.push_back(Event::Joined { disk });
                None
            }
            Change::Wiping { disk, deadline_ns } => match self.keepers[&disk].is_wiped() {
                false if now_ns < deadline_ns => Some(change),
                wiped => self.let_go(disk, Event::Left { disk, wiped }),
            },
            Change::Inherited if self.is_open() => {
                Some(Change::Settling { ticket: self.edit(|contents| contents.changing = None) })
            }
            Change::Settling { ticket } if is_done(ticket) => None,
            // Votes are the node's own affair, and do not wait for etcd.
            Change::Voting { disk, outcome, ticket } if self.is_on_disks(ticket) => {
                outcome.map(|outcome| self.end_vote(disk, outcome))
            }
            waiting => Some(waiting),
        }
    }

    fn mark_joiner(&mut self, member: Member) -> Option<Change> {
        let disk = member.id;
        // A vDisk made while the disk was being formatted may have taken the last of the room.
        if self.check_room(|pool| pool.members.push(member.clone())).is_err() {
            return self.let_go(disk, Event::JoinFailed { disk, error: Some(DiskError::NoSpace) });
        }
        let ticket = self.edit(|contents| {
            contents.members.push(member);
            contents.changing = Some(disk);
        });
        Some(Change::Marked { disk, leaving: false, ticket })
    }

    fn begin_wipe(&mut self, disk: DiskId, now_ns: u64) -> Option<Change> {
        let Some(keeper) = self.keepers.get_mut(&disk).filter(|keeper| keeper.is_keeping()) else {
            return self.let_go(disk, Event::Left { disk, wiped: false });
        };
        keeper.wipe();
        Some(Change::Wiping { disk, deadline_ns: now_ns + OUTSIDER_TIMEOUT_NS })
    }

    fn let_go(&mut self, disk: DiskId, ending: Event) -> Option<Change> {
        self.keepers.remove(&disk);
        self.events.push_back(ending);
        None
    }

    /// The member that `disk` is. A disk of this pool that is no member may join like a blank one.
    pub fn identify(&self, disk: &Findings) -> Result<Option<DiskId>, Refusal> {
        disk.identify(self.pool(), &self.contents, self.rounds.stamp().generation)
    }
}

/// Votes. `voting` gives the reasons.
impl Catalog {
    /// Stops using a member. The failure is recorded as the member loses its vote, so that no
    /// quorum ever needs a disk that a start would leave out.
    pub fn fail(&mut self, disk: DiskId, mut failure: Failure) {
        failure.reason.truncate(failure.reason.floor_char_boundary(MAX_REASON_BYTES));
        if let Some(keeper) = self.keepers.get_mut(&disk) {
            keeper.fail(failure);
        }
    }

    /// Whether commits would go on if `disks` were out of service too.
    pub fn could_commit_without(&self, disks: &[DiskId]) -> bool {
        self.contents.is_commit_quorum(|id| self.is_attached(id) && !disks.contains(&id))
    }

    /// Whether no member has yet to lose or regain its vote, as far as that can be committed.
    pub fn votes_are_settled(&self) -> bool {
        let is_changing = matches!(self.change, Some(Change::Voting { .. }));
        !self.can_commit() || !is_changing && self.next_vote().is_none()
    }

    /// A member whose vote is due to change. Those that return go first, since they add to a quorum.
    fn next_vote(&self) -> Option<DiskId> {
        let members = || self.contents.members.iter();
        let is_back = |id| self.keepers.get(&id).is_some_and(Keeper::is_witness);
        let can_go = |id| {
            !self.is_attached(id)
                && self.contents.is_commit_quorum_changing(Some(id), |it| self.is_attached(it))
        };
        let returning = members().find(|it| it.condition == Condition::Outdated && is_back(it.id));
        let going = || members().find(|it| it.condition.votes() && can_go(it.id));
        Some(returning.or_else(going)?.id)
    }

    fn begin_vote(&mut self) -> Option<Change> {
        let disk = self.next_vote().filter(|_| self.is_open() && self.can_commit())?;
        let outcome = if self.is_attached(disk) { Condition::Current } else { Condition::Outdated };
        let ticket = self.edit(|contents| {
            contents.edit_member(disk, |it| it.condition = Condition::Current);
            contents.changing = Some(disk);
        });
        Some(Change::Voting { disk, outcome: Some(outcome), ticket })
    }

    fn end_vote(&mut self, disk: DiskId, outcome: Condition) -> Change {
        let ticket = self.edit(|contents| {
            contents.edit_member(disk, |it| it.condition = outcome);
            contents.changing = None;
        });
        Change::Voting { disk, outcome: None, ticket }
    }

    /// Makes the entries of the members without a vote say whether they have failed.
    fn record_failures(&mut self) {
        let news = self.contents.members.iter().filter(|it| !it.condition.votes());
        let news = news.filter_map(|member| {
            let failure = self.keepers.get(&member.id)?.failure().as_ref();
            (member.condition.failure() != failure).then(|| {
                (member.id, failure.cloned().map_or(Condition::Outdated, Condition::Failed))
            })
        });
        for (disk, condition) in news.collect::<Vec<_>>() {
            self.edit(|contents| contents.edit_member(disk, |it| it.condition = condition));
        }
    }
}

/// Which members are behind: found out when they come back, and kept until their resync has ended.
impl Catalog {
    pub fn lag_of(&self, disk: DiskId) -> Option<Lag> {
        self.contents.currency.lag_of(self.contents.member(disk)?.uuid)
    }

    pub fn set_lag(&mut self, disk: DiskId, lag: Option<Lag>) -> Ticket {
        let uuid = self.contents.member(disk).map(|member| member.uuid);
        let ticket =
            self.edit(|it| uuid.into_iter().for_each(|uuid| it.currency.set_lag(uuid, lag)));
        self.contents.lag_edited = ticket;
        ticket
    }

    /// Records how far the pool's `vdisks`, on whichever node, have resynchronised each of this
    /// catalog's disks, and tells the pool what has been committed of that.
    pub fn follow_resyncs(&mut self, pool: &Pool, vdisks: &[u64]) {
        if !self.is_on_disks(self.contents.lag_edited) {
            return;
        }
        for disk in pool.disks().iter().filter(|disk| disk.state().takes_io() && !disk.is_remote())
        {
            let Some(Behind { mark, .. }) = disk.behind() else { continue };
            let lag = self.lag_of(disk.id());
            pool.set_behind(disk.id(), lag.map(|lag| Behind { lag, mark }));
            let resync = disk.resync_of(vdisks.iter().copied());
            let left = lag.and_then(|lag| lag.after(resync));
            // While it has only its old catalog, the next start would find it reverted again.
            let has_catalog = |keeper: &Keeper| keeper.holds(self.rounds.stamp());
            if left != lag && self.keepers.get(&disk.id()).is_some_and(has_catalog) {
                self.set_lag(disk.id(), left);
            }
        }
    }

    /// How many members may fail, whichever they are, with commits going on.
    pub fn can_lose(&self) -> usize {
        let ids = self.contents.members.iter().map(|member| member.id);
        let working: Vec<_> = ids.filter(|&id| self.is_attached(id)).collect();
        let one = !working.is_empty() && working.iter().all(|&id| self.could_commit_without(&[id]));
        // No vDisk has the replicas to lose more.
        let with_each = |a| working.iter().all(|&b| self.could_commit_without(&[a, b]));
        let two = working.iter().copied().all(with_each);
        usize::from(one) + usize::from(one && two)
    }
}

/// The calls that only a node of a cluster needs.
impl Catalog {
    /// Whether no disk has a request of the catalog's, so that all may be renumbered.
    pub fn is_idle(&self) -> bool {
        self.is_settled()
            && self.is_committed(self.ticket())
            && self.keepers.values().all(|keeper| !keeper.is_busy())
    }

    /// Adds `disk_base` to each disk's id, and gives the tiers the cluster's ranks.
    ///
    /// # Panics
    /// Unless it [`is_idle`](Self::is_idle), is not yet tied, and each of its tiers has a rank.
    pub fn join_cluster(
        &mut self,
        cluster_membership: ClusterMembership,
        disk_base: u32,
        ranks: &BTreeMap<String, Tier>,
    ) -> Ticket {
        assert!(self.is_idle() && self.contents.cluster_membership.is_none());
        let keepers = std::mem::take(&mut self.keepers).into_iter();
        self.keepers = keepers.map(|(id, keeper)| (DiskId(id.0 + disk_base), keeper)).collect();
        let ticket = self.edit(|contents| {
            for member in &mut contents.members {
                member.id.0 += disk_base;
                member.tier_rank = ranks[&member.tier];
            }
            contents.vdisks.iter_mut().for_each(|vdisk| vdisk.disk_base = disk_base);
            contents.cluster_membership = Some(cluster_membership);
        });
        (self.charges, self.changed) = (Charges::new(&self.contents.vdisks), None);
        ticket
    }

    pub fn update_cluster_membership(&mut self, cluster_membership: ClusterMembership) -> Ticket {
        self.edit(|contents| contents.cluster_membership = Some(cluster_membership))
    }

    /// Drops the vDisks, which etcd must have by now. From here on an edit is committed only once
    /// [`set_committed_elsewhere`](Self::set_committed_elsewhere) has covered it too. The disks keep
    /// the vDisks until the next [`copy_records`](Self::copy_records).
    pub fn store_vdisks_elsewhere(&mut self) -> Ticket {
        // A copy that still waits is from before etcd had them.
        self.backlog.abandon();
        self.imported = std::mem::take(&mut self.contents.vdisks);
        let ticket = self.edit(|_| {});
        self.committed_elsewhere = Some(ticket);
        ticket
    }

    /// Brings the copy of the cluster's records up to date. Hosts must not wait for room, so without
    /// it the copy stays as it was for now, and the ticket is committed all the same.
    pub fn copy_records(&mut self, update: RecordsUpdate) -> Ticket {
        self.backlog.add(&self.contents.records, update);
        self.store_records();
        self.edited
    }

    /// Whether the copy of the cluster's records is outdated for lack of room.
    pub fn lacks_room_for_records(&self) -> bool {
        !self.backlog.is_empty()
    }

    fn store_records(&mut self) {
        if self.backlog.is_empty() {
            return;
        }
        let (used, max) = self.usage_bytes();
        let replaces_vdisks = !self.imported.is_empty();
        let freed = if replaces_vdisks { self.lists_bytes() } else { self.backlog.stored_bytes() };
        if used - freed + self.backlog.wanted_bytes() + KEPT_BYTES > max {
            return;
        }
        if replaces_vdisks {
            (self.imported, self.charges, self.changed) = Default::default();
        }
        self.backlog.apply_to(&mut self.contents);
        self.edit(|_| {});
    }

    pub fn set_committed_elsewhere(&mut self, ticket: Ticket) {
        self.committed_elsewhere = self.committed_elsewhere.max(Some(ticket));
    }

    /// Keeps these snapshots from now on, whichever nodes have their clones.
    pub fn set_recorded_sources(&mut self, sources: BTreeSet<Source>) {
        self.recorded_sources = Some(sources);
    }

    /// The vDisks that keep a deleted snapshot for clones that have gone since.
    pub fn with_unneeded_snapshots(&self) -> Vec<u64> {
        let (vdisks, recorded) = (&self.contents.vdisks, self.recorded_sources.as_ref());
        let is_needed = |source: Source| {
            recorded.is_none_or(|all| all.contains(&source))
                || vdisks.iter().any(|it| it.source == Some(source))
        };
        let has_any = |vdisk: &&VDisk| {
            let mut deleted = vdisk.snapshots.iter().filter(|it| it.name.is_none());
            deleted.any(|it| !is_needed(Source { vdisk: vdisk.id, snapshot: it.id }))
        };
        vdisks.iter().filter(has_any).map(|vdisk| vdisk.id).collect()
    }

    /// A deleted vDisk goes with its last.
    pub fn drop_unneeded_snapshots(&mut self, id: u64) -> Ticket {
        self.delete_from(id, |_| {})
    }

    /// Takes in vDisks as etcd has them, sources before their clones.
    pub fn adopt_vdisks(&mut self, vdisks: Vec<VDisk>) {
        self.contents.vdisks.extend(vdisks);
    }

    /// Forgets vDisks that this node no longer owns. That is no deletion.
    pub fn disown_vdisks(&mut self, ids: &[u64]) {
        self.contents.vdisks.retain(|vdisk| !ids.contains(&vdisk.id));
    }

    pub fn set_foreign_tiers(&mut self, tiers: BTreeMap<Tier, String>) {
        self.contents.foreign_tiers = tiers;
    }
}
