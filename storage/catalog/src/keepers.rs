//! The disks that are attached, and the rounds that commit an image to a quorum of them.

use std::collections::BTreeMap;

use block::DiskOp;
use derive_more::{Deref, DerefMut};
use placement_core::DiskId;
use store::time::MILLISECOND;
use store::{Currency, Generation, Lag};
use uuid::Uuid;

use super::format::{Image, Stamp};
use super::keeper::Keeper;
use super::{Condition, Contents, Ticket};

/// How long a commit that has its quorum waits for the other disks that were keeping up.
const GRACE_NS: u64 = 20 * MILLISECOND;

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

#[derive(Debug, Deref, DerefMut, getset::CopyGetters, getset::Setters)]
pub(super) struct Keepers {
    #[deref]
    #[deref_mut]
    by_disk: BTreeMap<DiskId, Keeper>,
    #[getset(get_copy = "pub")]
    pool: Uuid,
    image: Image,
    round: Option<Round>,
    #[getset(get_copy = "pub", set = "pub")]
    committed: Ticket,
}

impl Keepers {
    /// Begins the round that makes the `claim`.
    pub fn new(
        pool: Uuid,
        claim: Stamp,
        contents: &Contents,
        by_disk: BTreeMap<DiskId, Keeper>,
    ) -> Self {
        let (ticket, punctual) = (Ticket::default(), by_disk.keys().copied().collect());
        let round = Some(Round { ticket, voters: contents.clone(), punctual, grace_ends_ns: None });
        Self { by_disk, pool, image: Image::new(pool, claim, contents), round, committed: ticket }
    }

    pub fn stamp(&self) -> Stamp {
        self.image.stamp
    }

    /// Those of the round under way.
    pub fn voters(&self) -> Option<&Contents> {
        self.round.as_ref().map(|round| &round.voters)
    }

    pub fn is_attached(&self, disk: DiskId) -> bool {
        self.get(&disk).is_some_and(Keeper::is_keeping)
    }

    pub fn deadlines_ns(&self) -> impl Iterator<Item = u64> {
        let grace = self.round.as_ref().and_then(|round| round.grace_ends_ns);
        self.values().filter_map(Keeper::retry_at_ns).chain(grace)
    }

    pub fn poll_request(&mut self, now_ns: u64) -> Option<(DiskId, DiskOp)> {
        let mut keepers = self.by_disk.iter_mut();
        keepers.find_map(|(&disk, keeper)| Some((disk, keeper.poll_request(&self.image, now_ns)?)))
    }

    pub fn begin_round(&mut self, ticket: Ticket, stored: Contents) {
        let (last, term) = (self.stamp(), self.stamp().claimed_term);
        let punctual = self.iter().filter(|(_, keeper)| keeper.holds(last));
        let punctual = punctual.map(|(&disk, _)| disk).collect();
        let counter = if last.generation.term == term { last.generation.counter + 1 } else { 1 };
        let stamp = Stamp { generation: Generation { term, counter }, claimed_term: term };
        self.image = Image::new(self.pool, stamp, &stored);
        self.round = Some(Round { ticket, voters: stored, punctual, grace_ends_ns: None });
    }

    pub fn finish_round(&mut self, now_ns: u64) {
        let Some(round) = &mut self.round else { return };
        let holds = |id| self.by_disk.get(&id).is_some_and(|keeper| keeper.holds(self.image.stamp));
        if !round.voters.is_commit_quorum(holds) {
            round.grace_ends_ns = None;
            return;
        }
        let awaited =
            |&id: &DiskId| self.by_disk.get(&id).is_some_and(Keeper::is_keeping) && !holds(id);
        let grace_ends_ns = *round.grace_ends_ns.get_or_insert(now_ns + GRACE_NS);
        if now_ns >= grace_ends_ns || !round.punctual.iter().any(awaited) {
            self.committed = round.ticket;
            self.round = None;
        }
    }

    /// Call before each new image, so that it says what the disks have made of the last.
    pub fn take_attendance(&self, contents: &mut Contents) -> Currency {
        let (last, members) = (self.image.stamp, &contents.members);
        let currency = &mut contents.currency;
        for member in members {
            match self.get(&member.id).filter(|keeper| keeper.is_keeping()) {
                Some(keeper) if keeper.holds(last) => {
                    currency.note_held(member.uuid, last.generation)
                }
                Some(_) => {}
                None => currency.note_lag(member.uuid, Lag::Late),
            }
        }
        currency.retain(|uuid| members.iter().any(|member| member.uuid == uuid));
        currency.clone()
    }

    /// A member whose vote is due to change. Those that return go first, since they add to a quorum.
    pub fn next_vote(&self, contents: &Contents) -> Option<DiskId> {
        let members = || contents.members.iter();
        let is_back = |id| self.get(&id).is_some_and(Keeper::is_witness);
        let can_go = |id| {
            !self.is_attached(id)
                && contents.is_commit_quorum_changing(Some(id), |it| self.is_attached(it))
        };
        let returning = members().find(|it| it.condition == Condition::Outdated && is_back(it.id));
        let going = || members().find(|it| it.condition.votes() && can_go(it.id));
        Some(returning.or_else(going)?.id)
    }
}
