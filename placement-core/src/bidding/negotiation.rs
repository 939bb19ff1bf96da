//! The initiator's side of one put or get.

use super::award::{Offer, award};
use super::{Answer, Bid, BidConfig, Call, Grant, Reply, Subject, Transaction};
use crate::{Direction, DiskId, FaultDomain, Location};

/// Rounds that bring no lasting grant, after which a negotiation fails.
const MAX_WASTED_ROUNDS: u32 = 16;

/// How the replicas of a put travel, which decides how their windows must lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// Each on its own. Windows only rank the bids, and a grant is good after its window has passed.
    Independent,
    /// One after another over the initiator's link, in windows that do not overlap: Replicast-H.
    InTurn,
    /// In one multicast, in a window that all share: Replicast-M.
    Together,
}

/// What a negotiation is for.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Wish {
    direction: Direction,
    bytes: u64,
    grants: usize,
    /// With this many bids in hand there are no more to wait for.
    most_bids: usize,
    fault_domain: FaultDomain,
    delivery: Delivery,
}

impl Wish {
    /// Room for `bytes` on each of `replicas` disks, for [`Delivery::Independent`].
    pub fn put(bytes: u64, replicas: usize) -> Self {
        Self {
            direction: Direction::Write,
            bytes,
            grants: replicas,
            most_bids: usize::MAX,
            fault_domain: FaultDomain::default(),
            delivery: Delivery::Independent,
        }
    }

    /// One disk to read from, of the `replicas` that hold the data.
    pub fn get(bytes: u64, replicas: usize) -> Self {
        Self { direction: Direction::Read, most_bids: replicas, ..Self::put(bytes, 1) }
    }

    /// Puts each replica in a different one of these.
    pub fn fault_domain(self, fault_domain: FaultDomain) -> Self {
        Self { fault_domain, ..self }
    }

    /// Chooses windows for this kind of transfer.
    pub fn delivery(self, delivery: Delivery) -> Self {
        Self { delivery, ..self }
    }
}

/// Why a negotiation failed. Its grants have been cancelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BidError {
    /// Too many disks declined, were silent, or share a fault domain.
    #[error("{wanted} fault domains had to bid, but {found} did, and {silent} disks were silent")]
    TooFewBids {
        /// The grants asked for.
        wanted: usize,
        /// The fault domains that bid.
        found: usize,
        /// The disks that did not answer.
        silent: usize,
    },
    /// Round after round, the windows did not fit or the accept was not confirmed.
    #[error("no agreement was reached in {rounds} rounds of bids")]
    NoAgreement {
        /// How many were tried.
        rounds: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Asked,
    /// It let the last deadline pass, so the next round does not wait for it.
    Silent,
    Declined,
    Offered(Bid),
    Granted,
    Confirmed,
}

#[derive(Clone, Copy, Debug)]
struct Member {
    disk: DiskId,
    domain: u32,
    standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Asking,
    Accepting,
    /// The last call, which cancels everything, has yet to be sent.
    Withdrawing(BidError),
    Over(Option<BidError>),
}

/// Gathers bids from one group, accepts the best and cancels the rest.
///
/// Send whatever [`poll_call`](Self::poll_call) returns to every disk of the group, and give their
/// replies to [`handle`](Self::handle). Poll again after each, and at
/// [`next_deadline_ns`](Self::next_deadline_ns), until there is an [`outcome`](Self::outcome).
#[derive(Clone, Debug)]
pub struct Negotiation {
    config: BidConfig,
    transaction: Transaction,
    wish: Wish,
    members: Vec<Member>,
    grants: Vec<Grant>,
    phase: Phase,
    round: u32,
    not_before_ns: u64,
    /// How often this phase's call has been sent, and when it is next due.
    tries: u32,
    due_ns: u64,
}

impl Negotiation {
    /// Its first call is due at once.
    pub fn new(
        config: BidConfig,
        transaction: Transaction,
        wish: Wish,
        group: &[(DiskId, Location)],
    ) -> Self {
        let member = |&(disk, location): &(DiskId, Location)| Member {
            disk,
            domain: wish.fault_domain.of(disk, location),
            standing: Standing::Asked,
        };
        let mut members: Vec<_> = group.iter().map(member).collect();
        // Ties go to the first, which in an idle group would always be the same disk.
        let turn = (transaction.serial ^ u64::from(transaction.initiator))
            .wrapping_mul(0x9e37_79b9_7f4a_7c15);
        members.rotate_left((turn >> 32) as usize % group.len().max(1));
        Self {
            config,
            transaction,
            wish,
            members,
            grants: Vec::new(),
            phase: Phase::Asking,
            round: 0,
            not_before_ns: 0,
            tries: 0,
            due_ns: 0,
        }
    }

    /// The next call to send, if one is due.
    pub fn poll_call(&mut self, now_ns: u64) -> Option<Call> {
        if self.next_deadline_ns()? > now_ns {
            return None;
        }
        if self.tries > 0 {
            self.time_out(now_ns);
        }
        if self.next_deadline_ns()? > now_ns {
            return None;
        }
        let Wish { direction, bytes, .. } = self.wish;
        let subject = match self.phase {
            Phase::Asking => {
                let not_before_ns = self.not_before_ns.max(now_ns);
                Subject::Request { direction, bytes, sent_ns: now_ns, not_before_ns }
            }
            _ => Subject::Accept,
        };
        let (transaction, round, grants) = (self.transaction, self.round, self.grants.clone());
        self.tries += 1;
        self.due_ns = now_ns.saturating_add(self.config.retry_ns);
        if let Phase::Withdrawing(error) = self.phase {
            self.phase = Phase::Over(Some(error));
        }
        Some(Call { transaction, round, grants, subject })
    }

    /// Takes a reply. One that is late, repeated or about something else does nothing.
    pub fn handle(&mut self, reply: &Reply, now_ns: u64) {
        use Standing::{Asked, Granted, Silent};
        if (reply.transaction, reply.round) != (self.transaction, self.round) {
            return;
        }
        let Some(member) = self.members.iter_mut().find(|it| it.disk == reply.disk) else { return };
        member.standing = match (self.phase, member.standing, reply.answer) {
            (Phase::Asking, Asked | Silent, Answer::Bid(bid)) => Standing::Offered(bid),
            (Phase::Asking, Asked | Silent, Answer::Declined) => Standing::Declined,
            (Phase::Accepting, Granted, Answer::Confirmed) => Standing::Confirmed,
            (Phase::Accepting, Granted, Answer::Lapsed) => Asked,
            _ => return,
        };
        if self.phase == Phase::Accepting {
            if self.count(Granted) == 0 {
                self.end_round(now_ns);
            }
        } else if self.count(Asked) == 0 || self.offers().count() >= self.wish.most_bids {
            self.decide(self.count(Asked) + self.count(Silent) == 0, now_ns);
        }
    }

    /// When to poll if no reply comes first, which may be in the past. `None` once it is over.
    pub fn next_deadline_ns(&self) -> Option<u64> {
        (!matches!(self.phase, Phase::Over(_))).then_some(self.due_ns)
    }

    /// The grants, once all are confirmed. Those of an accept can be used sooner, by a caller who
    /// takes the acknowledgement of the data for proof.
    pub fn outcome(&self) -> Option<Result<&[Grant], BidError>> {
        let Phase::Over(error) = self.phase else { return None };
        Some(error.map_or(Ok(&self.grants), Err))
    }

    fn time_out(&mut self, now_ns: u64) {
        let is_last = self.tries >= self.config.tries;
        if self.phase == Phase::Asking {
            self.decide(is_last, now_ns);
        } else if is_last {
            self.replace(Standing::Granted, Standing::Silent);
            self.end_round(now_ns);
        }
    }

    /// Awards grants if there are enough bids. If not it fails, unless more may come.
    fn decide(&mut self, is_last_chance: bool, now_ns: u64) {
        let offers: Vec<_> = self.offers().collect();
        let is_first =
            |&index: &usize| offers[..index].iter().all(|it| it.domain != offers[index].domain);
        let found = self.grants.len() + (0..offers.len()).filter(is_first).count();
        let wanted = self.wish.grants;
        if found < wanted {
            if is_last_chance {
                let silent = self.count(Standing::Asked) + self.count(Standing::Silent);
                self.withdraw(BidError::TooFewBids { wanted, found, silent });
            }
            return;
        }
        self.replace(Standing::Asked, Standing::Silent);
        let missing = wanted - self.grants.len();
        let awarded = award(&offers, self.wish.delivery, missing, self.not_before_ns.max(now_ns));
        for member in &mut self.members {
            if awarded.iter().any(|grant| grant.disk == member.disk) {
                member.standing = Standing::Granted;
            }
        }
        if awarded.is_empty() {
            // Asking all for the first time at which enough were free makes their windows meet.
            let mut starts: Vec<_> = offers.iter().map(|it| it.bid.window.start_ns).collect();
            starts.sort_unstable();
            let enough_ns = starts.get(missing.saturating_sub(1)).copied().unwrap_or(0);
            self.not_before_ns = self.not_before_ns.max(enough_ns);
            return self.end_round(now_ns);
        }
        self.grants.extend(awarded);
        self.enter(Phase::Accepting, 0);
    }

    fn end_round(&mut self, now_ns: u64) {
        let confirmed = || self.members.iter().filter(|it| it.standing == Standing::Confirmed);
        self.grants.retain(|grant| confirmed().any(|it| it.disk == grant.disk));
        if self.grants.len() == self.wish.grants {
            return self.phase = Phase::Over(None);
        }
        if self.wish.delivery == Delivery::Together {
            self.grants.clear();
            self.replace(Standing::Confirmed, Standing::Asked);
        }
        self.round += 1;
        if self.round.saturating_sub(self.grants.len() as u32) >= MAX_WASTED_ROUNDS {
            return self.withdraw(BidError::NoAgreement { rounds: self.round });
        }
        for member in &mut self.members {
            if matches!(member.standing, Standing::Offered(_) | Standing::Declined) {
                member.standing = Standing::Asked;
            }
        }
        let mut ask_ns = now_ns;
        if let (Delivery::InTurn, Some(last)) = (self.wish.delivery, self.grants.last()) {
            // Bids are best when fresh, so ask only just in time for the link to stay busy.
            self.not_before_ns = self.not_before_ns.max(last.window.end_ns);
            ask_ns = last.window.end_ns.saturating_sub(3 * self.config.trip_ns);
        }
        self.enter(Phase::Asking, ask_ns);
    }

    fn withdraw(&mut self, error: BidError) {
        self.grants.clear();
        self.enter(Phase::Withdrawing(error), 0);
    }

    fn enter(&mut self, phase: Phase, due_ns: u64) {
        (self.phase, self.tries, self.due_ns) = (phase, 0, due_ns);
    }

    /// The bids from fault domains that have no grant yet.
    fn offers(&self) -> impl Iterator<Item = Offer> {
        let confirmed = || self.members.iter().filter(|it| it.standing == Standing::Confirmed);
        let is_taken =
            move |domain| !self.grants.is_empty() && confirmed().any(|it| it.domain == domain);
        self.members.iter().filter_map(move |&Member { disk, domain, standing }| match standing {
            Standing::Offered(bid) if !is_taken(domain) => Some(Offer { disk, domain, bid }),
            _ => None,
        })
    }

    fn count(&self, standing: Standing) -> usize {
        self.members.iter().filter(|member| member.standing == standing).count()
    }

    fn replace(&mut self, old: Standing, new: Standing) {
        for member in self.members.iter_mut().filter(|member| member.standing == old) {
            member.standing = new;
        }
    }
}
