//! The rounds that commit an image to a quorum of the disks.

use std::collections::BTreeMap;

use placement_core::DiskId;
use store::time::MILLISECOND;
use store::{Currency, Generation, Lag};
use uuid::Uuid;

use super::area::max_body_bytes;
use super::format::Stamp;
use super::image::Image;
use super::keeper::Keeper;
use super::log::Update;
use super::{Contents, Ticket};

/// How long a commit that has its quorum waits for the other disks that were keeping up.
const GRACE_NS: u64 = 20 * MILLISECOND;

pub(super) type Keepers = BTreeMap<DiskId, Keeper>;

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

#[derive(Debug, getset::Getters, getset::CopyGetters, getset::Setters)]
pub(super) struct Rounds {
    #[getset(get = "pub")]
    image: Image,
    round: Option<Round>,
    #[getset(get_copy = "pub", set = "pub")]
    committed: Ticket,
    /// The longest body that fits in the slots that a commit has already named, and which every
    /// later start therefore keeps from the store.
    #[getset(get_copy = "pub")]
    max_body_bytes: usize,
}

impl Rounds {
    /// Begins the round that makes the `claim`.
    pub fn new(pool: Uuid, claim: Stamp, contents: &mut Contents, keepers: &Keepers) -> Self {
        let (ticket, punctual) = (Ticket::default(), keepers.keys().copied().collect());
        let (voters, max_body_bytes) =
            (contents.pool_part(), max_body_bytes(contents.slots_per_area()));
        let (Contents { vdisks, records, .. }, changed_records) = (&*contents, Default::default());
        let update = Update { pool: &voters, vdisks, changed: None, records, changed_records };
        let image = Image::new(pool, claim, update, max_body_bytes);
        let round = Some(Round { ticket, voters, punctual, grace_ends_ns: None });
        Self { image, round, committed: ticket, max_body_bytes }
    }

    pub fn stamp(&self) -> Stamp {
        self.image.stamp()
    }

    /// Those of the round under way.
    pub fn voters(&self) -> Option<&Contents> {
        self.round.as_ref().map(|round| &round.voters)
    }

    pub fn deadline_ns(&self) -> Option<u64> {
        self.round.as_ref()?.grace_ends_ns
    }

    pub fn begin(&mut self, keepers: &Keepers, ticket: Ticket, update: Update) {
        let (last, term) = (self.stamp(), self.stamp().claimed_term);
        let punctual = keepers.iter().filter(|(_, keeper)| keeper.holds(last));
        let punctual = punctual.map(|(&disk, _)| disk).collect();
        let counter = if last.generation.term == term { last.generation.counter + 1 } else { 1 };
        let stamp = Stamp { generation: Generation { term, counter }, claimed_term: term };
        let voters = update.pool.clone();
        self.image.advance(stamp, update, self.max_body_bytes);
        self.round = Some(Round { ticket, voters, punctual, grace_ends_ns: None });
    }

    pub fn finish(&mut self, keepers: &Keepers, now_ns: u64) {
        let Some(round) = &mut self.round else { return };
        let holds = |id| keepers.get(&id).is_some_and(|keeper| keeper.holds(self.image.stamp()));
        if !round.voters.is_commit_quorum(holds) {
            round.grace_ends_ns = None;
            return;
        }
        let awaited = |&id: &DiskId| keepers.get(&id).is_some_and(Keeper::is_keeping) && !holds(id);
        let grace_ends_ns = *round.grace_ends_ns.get_or_insert(now_ns + GRACE_NS);
        if now_ns >= grace_ends_ns || !round.punctual.iter().any(awaited) {
            self.committed = round.ticket;
            self.max_body_bytes = max_body_bytes(round.voters.slots_per_area());
            self.round = None;
        }
    }

    /// Call before each new image, so that it says what the disks have made of the last.
    pub fn take_attendance(&self, keepers: &Keepers, contents: &mut Contents) -> Currency {
        let (last, members) = (self.image.stamp(), &contents.members);
        let currency = &mut contents.currency;
        for member in members {
            match keepers.get(&member.id).filter(|keeper| keeper.is_keeping()) {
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
}
