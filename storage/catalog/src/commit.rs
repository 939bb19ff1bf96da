//! Editing the catalog, and committing the edits to a quorum of disks.

use std::collections::{BTreeMap, VecDeque};

use block::{DiskError, DiskOp};
use placement_core::DiskId;
use store::time::MILLISECOND;
use store::{Generation, Root};
use uuid::Uuid;

use super::VDisk;
use super::contents::{CatalogFull, Contents, Role};
use super::format::{Image, Stamp};
use super::keeper::Keeper;
use super::membership::Change;

/// How long a commit that has its quorum waits for the other disks that were keeping up.
const GRACE_NS: u64 = 20 * MILLISECOND;

/// Stands for an edit and all before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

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

/// The writing of one image to all disks.
#[derive(Debug)]
struct Round {
    ticket: Ticket,
    /// The members as the image has them: later edits must not change who is counted.
    voters: Contents,
    /// Disks that had missed the last round get no grace.
    punctual: Vec<DiskId>,
    grace_ends_ns: Option<u64>,
}

/// The catalog of a running pool.
///
/// Edits show in [`contents`](Self::contents) at once and are durable once their ticket
/// [`is_committed`](Self::is_committed). After edits, completions or the deadline, call
/// [`poll_request`](Self::poll_request) until it returns `None`, then look at tickets and events.
#[derive(Debug)]
pub struct Catalog {
    pool: Uuid,
    pub(super) contents: Contents,
    /// In a cluster, the last edit of a vDisk that etcd has.
    pub(super) committed_elsewhere: Option<Ticket>,
    /// What the last round wrote, once the vDisks are no longer part of that.
    last_stored: Option<Contents>,
    pub(super) image: Image,
    round: Option<Round>,
    edited: Ticket,
    committed: Ticket,
    pub(super) keepers: BTreeMap<DiskId, Keeper>,
    pub(super) change: Option<Change>,
    pub(super) events: VecDeque<Event>,
}

impl Catalog {
    /// The first round only claims the term, and the second uses it. A generation written under a
    /// term that no quorum knew of could outrank the commits of a later start.
    pub(super) fn start(
        pool: Uuid,
        mut contents: Contents,
        claim: Stamp,
        keepers: BTreeMap<DiskId, Keeper>,
    ) -> Self {
        let (ticket, punctual) = (Ticket(0), keepers.keys().copied().collect());
        let image = Image::new(pool, claim, &contents);
        let round = Some(Round { ticket, voters: contents.clone(), punctual, grace_ends_ns: None });
        contents.is_forking = false;
        Self {
            pool,
            image,
            round,
            change: contents.changing.map(|_| Change::Inherited),
            contents,
            committed_elsewhere: None,
            last_stored: None,
            edited: Ticket(1),
            committed: ticket,
            keepers,
            events: VecDeque::new(),
        }
    }

    pub fn pool(&self) -> Uuid {
        self.pool
    }

    /// Greater than that of every earlier start that served.
    pub fn term(&self) -> u64 {
        self.image.stamp.claimed_term
    }

    pub fn contents(&self) -> &Contents {
        &self.contents
    }

    /// Whether the adopted contents are committed under the new term, so that they may be served.
    pub fn is_open(&self) -> bool {
        self.committed >= Ticket(1)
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
        ticket <= self.committed
    }

    /// The ticket of all edits so far.
    pub fn ticket(&self) -> Ticket {
        self.edited
    }

    /// Whether enough members work for anything to be committed.
    pub fn can_commit(&self) -> bool {
        let voters = self.round.as_ref().map_or(&self.contents, |round| &round.voters);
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

    pub(super) fn edit(&mut self, edit: impl FnOnce(&mut Contents)) -> Ticket {
        edit(&mut self.contents);
        self.edited.0 += 1;
        self.edited
    }

    fn edit_if_room(&mut self, edit: impl FnOnce(&mut Contents)) -> Result<Ticket, CatalogFull> {
        let mut edited = self.contents.clone();
        edit(&mut edited);
        self.check_room(edited.clone())?;
        Ok(self.edit(|contents| *contents = edited))
    }

    /// etcd has a record for each vDisk, so in a cluster only the one that changes has to fit. A
    /// node can then take over any number and still change them.
    pub(super) fn check_room(&self, mut edited: Contents) -> Result<(), CatalogFull> {
        if self.committed_elsewhere.is_some() {
            let mut before = self.contents.vdisks.iter();
            edited.vdisks.retain(|vdisk| before.next() != Some(vdisk));
        }
        edited.check_room()
    }

    pub fn add_vdisk(&mut self, vdisk: VDisk) -> Result<Ticket, CatalogFull> {
        self.edit_if_room(|contents| {
            contents.vdisks.push(vdisk);
            contents.vdisks_made += 1;
        })
    }

    /// Replaces the entry that has the same id.
    pub fn update_vdisk(&mut self, vdisk: VDisk) -> Result<Ticket, CatalogFull> {
        self.edit_if_room(|contents| {
            if let Some(entry) = contents.vdisks.iter_mut().find(|entry| entry.id == vdisk.id) {
                *entry = vdisk;
            }
        })
    }

    /// For a vDisk that has been removed, the ticket stands for its removal.
    pub fn set_root(&mut self, id: u64, root: Root) -> Ticket {
        self.edit(|contents| {
            if let Some(vdisk) = contents.vdisks.iter_mut().find(|vdisk| vdisk.id == id) {
                vdisk.root = root;
            }
        })
    }

    pub fn set_role(&mut self, disk: DiskId, role: Role) -> Ticket {
        self.edit(|contents| contents.member_mut(disk).into_iter().for_each(|it| it.role = role))
    }

    pub fn set_path(&mut self, disk: DiskId, path: &str) -> Result<Ticket, CatalogFull> {
        self.edit_if_room(|contents| {
            contents.note_former_path(disk);
            contents.member_mut(disk).into_iter().for_each(|member| member.path = path.into());
        })
    }

    pub fn set_named(&mut self, disk: DiskId, is_named: bool) -> Ticket {
        self.edit(|it| it.member_mut(disk).into_iter().for_each(|it| it.is_named = is_named))
    }

    /// No slot beyond the old size may be used until this is committed.
    pub fn grow(&mut self, disk: DiskId, size_bytes: u64) -> Ticket {
        self.edit(|contents| {
            if let Some(member) = contents.member_mut(disk) {
                member.size_bytes = member.size_bytes.max(size_bytes);
            }
        })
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
        self.keepers.get(&disk).map_or(0, |keeper| keeper.mended_pieces)
    }

    /// Has each disk that is idle take a write, which shows that it still answers.
    pub fn ping(&mut self) {
        self.keepers.values_mut().for_each(Keeper::ping);
    }

    /// Whether a request to `disk` is outstanding, and how many have ended since it was attached.
    pub fn activity(&self, disk: DiskId) -> (bool, u64) {
        self.keepers.get(&disk).map_or((false, 0), |keeper| (keeper.is_busy(), keeper.answers))
    }

    /// The next request. A disk has at most one outstanding.
    pub fn poll_request(&mut self, now_ns: u64) -> Option<(DiskId, DiskOp)> {
        self.finish_round(now_ns);
        self.advance_change(now_ns);
        self.record_failures();
        self.begin_round();
        let image = &self.image;
        (self.keepers.iter_mut())
            .find_map(|(&disk, keeper)| Some((disk, keeper.poll_request(image, now_ns)?)))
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
        let grace = self.round.as_ref().and_then(|round| round.grace_ends_ns);
        let change = self.change.as_ref().and_then(Change::deadline_ns);
        self.keepers.values().filter_map(Keeper::retry_at_ns).chain(grace).chain(change).min()
    }

    fn finish_round(&mut self, now_ns: u64) {
        let Some(round) = &mut self.round else { return };
        let holds = |id| self.keepers.get(&id).is_some_and(|keeper| keeper.holds(self.image.stamp));
        if !round.voters.is_commit_quorum(holds) {
            round.grace_ends_ns = None;
            return;
        }
        let awaited =
            |&id: &DiskId| self.keepers.get(&id).is_some_and(Keeper::is_keeping) && !holds(id);
        let grace_ends_ns = *round.grace_ends_ns.get_or_insert(now_ns + GRACE_NS);
        if now_ns >= grace_ends_ns || !round.punctual.iter().any(awaited) {
            self.committed = round.ticket;
            self.round = None;
        }
    }

    fn begin_round(&mut self) {
        if self.round.is_some() || self.committed == self.edited {
            return;
        }
        let mut stored = self.stored_contents();
        if self.last_stored.as_ref() == Some(&stored) {
            self.committed = self.edited;
            return;
        }
        stored.currency = self.take_attendance();
        self.last_stored = self.committed_elsewhere.map(|_| stored.clone());
        let last = self.image.stamp;
        let punctual = self.keepers.iter().filter(|(_, keeper)| keeper.holds(last));
        self.round = Some(Round {
            ticket: self.edited,
            voters: stored.clone(),
            punctual: punctual.map(|(&disk, _)| disk).collect(),
            grace_ends_ns: None,
        });
        let term = last.claimed_term;
        let counter = if last.generation.term == term { last.generation.counter + 1 } else { 1 };
        let stamp = Stamp { generation: Generation { term, counter }, claimed_term: term };
        self.image = Image::new(self.pool, stamp, &stored);
    }
}
