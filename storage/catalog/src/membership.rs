//! Disks joining and leaving, one at a time.
//!
//! A change is committed twice: first with the disk marked as changing, which counts quorums both
//! with and without it, and then plainly. So any start meets any earlier commit on some disk.

use placement_core::{DiskId, Tier};
use uuid::Uuid;

use super::catalog::Ticket;
use super::contents::{CatalogFull, Member, Role};
use super::format::Superblock;
use super::keeper::Keeper;
use super::voting::Condition;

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

    pub(super) fn admit(
        self,
        pool: Uuid,
        id: DiskId,
        role: Role,
        rank: Option<Tier>,
        annex_slots: u32,
    ) -> (Member, Keeper) {
        let Self { uuid, size_bytes, path, tier, tier_class, node, rack, .. } = self;
        let tier_rank = rank.unwrap_or(Member::rank_of_new_tier(tier_class, id));
        let (superblock, annex) =
            (Superblock { pool, disk: uuid, id, size_bytes }, Vec::from_iter(1..=annex_slots));
        let keeper = Keeper::new(superblock, [false; 2], [None; 2], annex.clone());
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
            annex,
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
    #[error("the pool's catalog has grown so large that a disk must have {} MiB or more", .min_bytes >> 20)]
    TooSmall { min_bytes: u64 },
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
