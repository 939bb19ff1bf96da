//! Disks joining and leaving, one at a time.
//!
//! A change is committed twice: first with the disk marked as changing, which counts quorums both
//! with and without it, and then plainly. So any start meets any earlier commit on some disk.

use std::collections::BTreeMap;

use block::DiskError;
use placement_core::{DiskId, Tier};
use store::time::SECOND;
use store::{Generation, Lag};
use uuid::Uuid;

use super::assembly::Findings;
use super::commit::{Catalog, Event, Ticket};
use super::contents::{CatalogFull, Contents, Member, Role};
use super::format::{Stamp, Superblock};
use super::keeper::Keeper;
use super::voting::Condition;

/// How long a disk that is no member may hold up other changes while it is formatted or wiped.
const OUTSIDER_TIMEOUT_NS: u64 = 60 * SECOND;

/// A disk that is to become a member.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Joiner {
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub path: String,
    pub tier: String,
    /// Lower for a faster kind of disk. It counts only if the tier is new.
    pub tier_class: u8,
    pub node: String,
    pub rack: String,
    /// In a cluster, the id and the tier's rank that it has been given there.
    pub given: Option<(DiskId, Tier)>,
}

impl Joiner {
    /// A disk with a random `uuid`, whose tier, node and rack have empty names.
    pub fn new(uuid: Uuid, size_bytes: u64, path: String) -> Self {
        let (tier, tier_class, node, rack, given) = Default::default();
        Self { uuid, size_bytes, path, tier, tier_class, node, rack, given }
    }

    fn admit(self, pool: Uuid, id: DiskId, role: Role, rank: Option<Tier>) -> (Member, Keeper) {
        let Self { uuid, size_bytes, path, tier, tier_class, node, rack, .. } = self;
        let tier_rank = rank.unwrap_or(Member::rank_of_new_tier(tier_class, id));
        let keeper = Keeper::for_blank_disk(Superblock { pool, disk: uuid, id, size_bytes });
        let (condition, is_named) = Default::default();
        let member = Member {
            id,
            uuid,
            size_bytes,
            tier,
            tier_rank,
            node,
            rack,
            path,
            role,
            condition,
            is_named,
        };
        (member, keeper)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MembershipError {
    #[error("another disk is joining or leaving the pool")]
    Busy,
    #[error("the pool could not start again: more than half of the disks that stay must work")]
    NoQuorum,
    #[error("the disk has not yet answered an earlier request")]
    Hung,
    #[error(transparent)]
    Full(#[from] CatalogFull),
}

#[derive(Debug)]
pub(super) enum Change {
    /// The joiner gets a catalog and superblocks, so that a start can count it from the first.
    Formatting { member: Member, deadline_ns: u64 },
    /// The first of the two commits.
    Marked { disk: DiskId, leaving: bool, ticket: Ticket },
    /// The second.
    Plain { disk: DiskId, leaving: bool, ticket: Ticket },
    /// The disk has left, and is being made blank.
    Wiping { disk: DiskId, deadline_ns: u64 },
    /// The first commit while there is an `outcome` to record, and then the second.
    Voting { disk: DiskId, outcome: Option<Condition>, ticket: Ticket },
    /// A crash cut a change short. The disk stays: that ends a join, and a removal is asked again.
    Inherited,
    /// The commit that ends an inherited change.
    Settling { ticket: Ticket },
}

impl Change {
    pub fn deadline_ns(&self) -> Option<u64> {
        match self {
            Self::Formatting { deadline_ns, .. } | Self::Wiping { deadline_ns, .. } => {
                Some(*deadline_ns)
            }
            _ => None,
        }
    }
}

impl Catalog {
    /// The id of a pool's first disk.
    pub const FOUNDER: DiskId = DiskId(0);

    /// Starts a pool on one blank disk. The others [`join`](Self::join) it once it is open.
    pub fn create(pool: Uuid, first: Joiner, default_replicas: usize, unix_seconds: u64) -> Self {
        let id = Self::FOUNDER;
        let (member, keeper) = first.admit(pool, id, Role::Active, None);
        let contents = Contents {
            members: vec![member],
            next_disk_id: 1,
            default_replicas,

            last_scrub_unix_seconds: unix_seconds,

            is_founding: true,
            ..Contents::default()
        };
        let claim = Stamp { generation: Generation { term: 0, counter: 0 }, claimed_term: 1 };
        Self::start(pool, contents, claim, BTreeMap::from([(id, keeper)]))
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
        let (member, keeper) = joiner.admit(self.pool(), id, role, rank);
        self.check_room(self.with_member(&member))?;
        self.edit(|contents| contents.next_disk_id += 1);
        self.keepers.insert(id, keeper);
        let deadline_ns = now_ns + OUTSIDER_TIMEOUT_NS;
        self.change = Some(Change::Formatting { member, deadline_ns });
        Ok(id)
    }

    fn with_member(&self, member: &Member) -> Contents {
        let mut contents = self.contents().clone();
        contents.members.push(member.clone());
        contents
    }

    /// Whether the pool could start again while `disk` leaves, and afterwards.
    pub fn could_spare(&self, disk: DiskId) -> Result<(), MembershipError> {
        let marked = Contents { changing: Some(disk), ..self.contents().clone() };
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
        self.keepers.insert(disk, findings.keeper());
        findings.judge(&mut self.contents.currency, self.image.stamp.generation);
        // It may have been reverted since the last commit, which no generation would show.
        self.set_lag(disk, self.lag_of(disk).max(Some(Lag::Late)));
        self.record_failures();
        Ok(())
    }

    /// Stops using a member that has failed elsewhere.
    pub fn detach(&mut self, disk: DiskId) {
        self.keepers.get_mut(&disk).into_iter().for_each(Keeper::stop);
    }

    pub(super) fn handle_failure(&mut self, disk: DiskId, error: DiskError) {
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

    pub(super) fn advance_change(&mut self, now_ns: u64) {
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
        if self.check_room(self.with_member(&member)).is_err() {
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
}
