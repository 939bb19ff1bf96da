//! Finding a pool on a set of disks.

use std::collections::BTreeMap;
use std::io;

use block::BLOCK_BYTES;
use placement_core::DiskId;
use store::{Currency, Generation};
use uuid::Uuid;

use super::contents::{Contents, Member};
use super::format::{
    FORMAT_VERSION, SUPERBLOCK_OFFSETS, Stamp, Superblock, Undecodable, read_area,
};
use super::keeper::Keeper;
use super::voting::Condition;

/// What the superblocks say of a disk.
#[derive(Debug)]
pub enum Label {
    /// Neither superblock is Sidestep's. The disk may be blank, or hold something else.
    None,
    Found(Box<Findings>),
}

/// Slot 0 of a disk that has a good superblock.
#[derive(Debug)]
pub struct Findings {
    name: String,
    device_bytes: u64,
    superblock: Superblock,
    good_superblocks: [bool; 2],
    areas: [Option<(Stamp, Contents)>; 2],
    /// Off for a disk that can only tell a start what it knows.
    pub is_writable: bool,
}

/// Why disks cannot be used as they are. Nothing has been written to them.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("cannot read {disk}: {error}")]
    Unreadable { disk: String, error: io::Error },
    #[error("{disk} was a Sidestep disk, but both of its superblocks are damaged")]
    Damaged { disk: String },
    #[error(
        "{disk} has format version {version}, and this Sidestep reads up to {FORMAT_VERSION}: \
         use a newer one"
    )]
    NewerFormat { disk: String, version: u32 },
    #[error(
        "{disk} has an intact catalog in a form that this Sidestep does not know: use the one that wrote it"
    )]
    UnfamiliarCatalog { disk: String },
    #[error("{disk} has shrunk from {formatted_bytes} to {device_bytes} bytes")]
    Shrunk { disk: String, formatted_bytes: u64, device_bytes: u64 },
    #[error("{disk} belongs to another pool ({pool}) than {other}")]
    OtherPool { disk: String, pool: Uuid, other: String },
    #[error("{disk} and {other} are copies of one disk: give only the original")]
    Duplicate { disk: String, other: String },
    #[error("{disk} has been served apart from this pool, and holds writes that it lacks")]
    Diverged { disk: String },
    #[error(
        "{disk} and {other} have been served apart since a forced start: keep the disks of one \
         half, and run `sidestep disk wipe` on the others"
    )]
    Split { disk: String, other: String },
    #[error("no disk holds a readable catalog: give the other disks of the pool")]
    NoCatalog,
    #[error(
        "only {present} of the pool's {members} disks that were last in service can be used, and \
         the others may hold later writes: bring back {}", .absent.join(" or ")
    )]
    NoQuorum { present: usize, members: usize, absent: Vec<String> },
}

/// Reads the superblocks and the catalog of the disk called `name`, through `read(offset, into)`.
pub fn survey(
    name: &str,
    device_bytes: u64,
    mut read: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
) -> Result<Label, Refusal> {
    let mut read = |offset, len| {
        let mut bytes = vec![0; len];
        read(offset, &mut bytes).map(|()| bytes)
    };
    let newer = |version| Refusal::NewerFormat { disk: name.into(), version };
    let copies = SUPERBLOCK_OFFSETS
        .map(|offset| read(offset, BLOCK_BYTES).map(|block| Superblock::decode(&block)));
    let superblock = match copies {
        [Ok(Err(Undecodable::Newer { version })), _]
        | [_, Ok(Err(Undecodable::Newer { version }))] => return Err(newer(version)),
        [Ok(Ok(superblock)), _] | [_, Ok(Ok(superblock))] => superblock,
        [Err(error), _] | [_, Err(error)] => {
            return Err(Refusal::Unreadable { disk: name.into(), error });
        }
        [Ok(Err(Undecodable::NotOurs)), Ok(Err(Undecodable::NotOurs))] => return Ok(Label::None),
        _ => return Err(Refusal::Damaged { disk: name.into() }),
    };
    let good_superblocks = copies.map(|copy| matches!(copy, Ok(Ok(found)) if found == superblock));
    let areas =
        [0, 1].map(|copy| read_area(superblock.pool, copy, |offset, len| read(offset, len).ok()));
    if let [Err(Undecodable::Newer { version }), _] | [_, Err(Undecodable::Newer { version })] =
        areas
    {
        return Err(newer(version));
    }
    if areas.iter().any(|area| matches!(area, Err(Undecodable::Unfamiliar))) {
        return Err(Refusal::UnfamiliarCatalog { disk: name.into() });
    }
    let (name, areas, is_writable) = (name.into(), areas.map(Result::ok), true);
    let findings =
        Findings { name, device_bytes, superblock, good_superblocks, areas, is_writable };
    Ok(Label::Found(Box::new(findings)))
}

impl Findings {
    /// Whether only the spare superblock is left, as it also is after a quick `mkfs` over the disk.
    pub fn relies_on_spare(&self) -> bool {
        !self.good_superblocks[0]
    }

    fn copies(&self) -> impl Iterator<Item = &(Stamp, Contents)> + Clone {
        self.areas.iter().flatten()
    }

    pub fn pool(&self) -> Uuid {
        self.superblock.pool
    }

    pub fn disk(&self) -> Uuid {
        self.superblock.disk
    }

    /// The newest catalog on any of `disks`, which are of one pool, whether or not it could start.
    pub fn newest_contents<'a>(disks: &[&'a Self]) -> Option<&'a Contents> {
        Some(&newest_of(disks)?.1.1)
    }

    /// Whether it lacks a generation that `contents` know it to have held.
    pub fn is_old_copy(&self, contents: &Contents) -> bool {
        contents.currency.has_lost(self.disk(), self.newest().map(|(stamp, _)| stamp.generation))
    }

    fn newest(&self) -> Option<&(Stamp, Contents)> {
        self.copies().max_by_key(|copy| rank(copy))
    }

    /// The member that this disk is, unless it has left the pool, never finished joining or was
    /// abandoned.
    fn member_in<'a>(&self, contents: &'a Contents) -> Option<&'a Member> {
        // Not by the superblock's id, which stays as it was when the pool joins a cluster.
        let member = contents.members.iter().find(|it| it.uuid == self.disk());
        member.filter(|member| member.condition != Condition::Abandoned)
    }

    fn has_left(&self, contents: &Contents, generation: Generation) -> bool {
        self.newest().is_some_and(|(stamp, own)| {
            contents.is_left_by(generation, self.disk(), (stamp.generation, own))
        })
    }

    fn check_pool(&self, pool: Uuid, other: &str) -> Result<(), Refusal> {
        if self.superblock.pool == pool {
            return Ok(());
        }
        let (disk, pool) = (self.name.clone(), self.superblock.pool);
        Err(Refusal::OtherPool { disk, pool, other: other.into() })
    }

    /// Notes whether the disk is behind the `newest` generation.
    pub(super) fn judge(&self, currency: &mut Currency, newest: Generation) {
        let (disk, own) = (self.superblock.disk, self.newest());
        currency.judge(disk, own.map(|(stamp, _)| stamp.generation), newest);
        // A start that died early may have given it this generation, and told no other disk why.
        if let Some((_, contents)) = own.filter(|(stamp, _)| stamp.generation == newest)
            && let Some(lag) = contents.currency.lag_of(disk)
        {
            currency.note_lag(disk, lag);
        }
    }

    pub(super) fn keeper(&self, member: &Member) -> Keeper {
        let stamps = self.areas.each_ref().map(|area| area.as_ref().map(|(stamp, _)| *stamp));
        Keeper::new(self.superblock, self.good_superblocks, stamps, member.annex.clone())
    }

    /// The member that it is in the `contents` being served.
    pub(super) fn identify(
        &self,
        pool: Uuid,
        contents: &Contents,
        generation: Generation,
    ) -> Result<Option<DiskId>, Refusal> {
        self.check_pool(pool, "the one being served")?;
        if self.has_left(contents, generation) {
            return Err(Refusal::Diverged { disk: self.name.clone() });
        }
        let Some(member) = self.member_in(contents) else { return Ok(None) };
        let (formatted_bytes, device_bytes) = (member.size_bytes, self.device_bytes);
        if device_bytes < formatted_bytes {
            return Err(Refusal::Shrunk { disk: self.name.clone(), formatted_bytes, device_bytes });
        }
        Ok(Some(member.id))
    }
}

fn rank((stamp, contents): &(Stamp, Contents)) -> (usize, Stamp) {
    (contents.forks.len(), *stamp)
}

fn newest_of<'a>(disks: &[&'a Findings]) -> Option<(&'a Findings, &'a (Stamp, Contents))> {
    let each = disks.iter().filter_map(|&disk| Some((disk, disk.newest()?)));
    each.max_by_key(|(_, copy)| rank(copy))
}

/// What a term begins with.
pub(super) struct Start {
    pub pool: Uuid,
    pub contents: Contents,
    pub claim: Stamp,
    pub keepers: BTreeMap<DiskId, Keeper>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Forking {
    Never,
    WithoutQuorum,
    Always,
}

fn check_one_pool(disks: &[&Findings]) -> Result<Uuid, Refusal> {
    let first = disks.first().ok_or(Refusal::NoCatalog)?;
    let mut names = BTreeMap::new();
    for disk in disks {
        disk.check_pool(first.superblock.pool, &first.name)?;
        if let Some(other) = names.insert(disk.superblock.disk, &disk.name) {
            return Err(Refusal::Duplicate { disk: disk.name.clone(), other: other.clone() });
        }
    }
    Ok(first.superblock.pool)
}

/// What a start on `disks` goes on from.
pub(super) fn assemble(disks: &[&Findings], forking: Forking) -> Result<Start, Refusal> {
    let may_fork = forking != Forking::Never;
    let pool = check_one_pool(disks)?;
    let (source, (newest, contents)) = newest_of(disks).ok_or(Refusal::NoCatalog)?;
    let (mut contents, mut generation) = (contents.clone(), newest.generation);
    let claims = disks.iter().flat_map(|disk| disk.copies());
    let term = 1 + claims.map(|(stamp, _)| stamp.claimed_term).max().unwrap_or_default();
    let mut keepers = BTreeMap::new();
    let mut witnesses = Vec::new();
    for disk in disks {
        let member = disk.member_in(&contents);
        let is_rival = disk.newest().is_some_and(|it| !contents.forks.starts_with(&it.1.forks));
        if is_rival || member.is_some() && disk.has_left(&contents, generation) {
            return Err(Refusal::Split { disk: disk.name.clone(), other: source.name.clone() });
        }
        let Some(member) = member else { continue };
        witnesses.extend(disk.newest().map(|_| member.id));
        if disk.is_writable && disk.device_bytes >= member.size_bytes {
            keepers.insert(member.id, disk.keeper(member));
        }
    }
    let has_quorum = contents.is_start_quorum(|id| witnesses.contains(&id))
        && contents.is_commit_quorum(|id| keepers.contains_key(&id));
    witnesses.retain(|id| keepers.contains_key(id));
    if !has_quorum || forking == Forking::Always {
        if !may_fork || witnesses.is_empty() {
            let (present, absent): (Vec<_>, Vec<_>) =
                contents.voters().partition(|member| witnesses.contains(&member.id));
            return Err(Refusal::NoQuorum {
                present: present.len(),
                members: present.len() + absent.len(),
                absent: absent.iter().map(|member| member.path.clone()).collect(),
            });
        }
        contents.fork(generation, &Vec::from_iter(keepers.keys().copied()), &witnesses);
        generation = Generation { term, counter: 0 };
    }
    disks.iter().for_each(|disk| disk.judge(&mut contents.currency, newest.generation));
    if may_fork {
        contents.currency.accept_losses();
    }
    keepers.retain(|&id, _| contents.member(id).is_some_and(|it| it.condition.failure().is_none()));
    Ok(Start { pool, contents, claim: Stamp { generation, claimed_term: term }, keepers })
}
