//! Reads adjacent blocks of a group from its best replica, checks them, and mends bad copies.

use std::ops::Range;

use block::{BLOCK_BYTES, Buf, BufMut, DiskError, DiskOp, block_crc32cs};
use placement_core::{Direction, Traffic};
use slab::Slab;
use smallvec::SmallVec;
use smart_default::SmartDefault;

use super::table::Table;
use crate::format::{Address, Replicas};
use crate::geometry::MAX_REPLICAS;
use crate::runtime::{HOST_TIMEOUT_NS, Reply};
use crate::sabotage::Bug;
use crate::shard::{DiskAnswer, DiskSet, Disks, Job, Members, PageKey};
use crate::time::{MILLISECOND, NEVER};

/// How often a fetch that waits for a node looks whether it is back.
const ASK_AGAIN_NS: u64 = 50 * MILLISECOND;

/// One bit for each block of a fetch.
type BlockSet = u128;
pub(crate) const MAX_FETCH_BLOCKS: usize = BlockSet::BITS as usize;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FetchError {
    /// Every replica was asked, and some block is bad on all.
    Damaged,
    /// A replica that may be good is on a missing or failed disk.
    Absent,
}

/// Adjacent blocks of a group: where the first is, and the checksum of each.
pub(crate) type Span = (Address, Vec<u32>);

/// One piece of a host's read.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub read: usize,
    pub index: usize,
}

/// What a host's read wants blocks for.
pub(crate) enum ForRead {
    Piece(Piece, Range<u64>),
    /// Here the index counts the read's patches.
    Patch(Piece),
    Page(PageKey),
}

/// A fetch for a host that has ended, with no data if it failed.
pub(crate) type Fetched = (ForRead, Option<Buf>);

pub(crate) enum Fetcher {
    Host(ForRead),
    Task(Reply<Result<Buf, FetchError>>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Answer {
    NotAsked,
    Awaited,
    /// Its node did not answer, and is asked again if no other replica will do.
    Unreached,
    /// With the blocks that were bad.
    Given(BlockSet),
}

struct Fetch {
    /// `None` once answered, while a slower replica is still out.
    fetcher: Option<Fetcher>,
    at: Address,
    crcs: Vec<u32>,
    traffic: Traffic,
    replicas: Replicas,
    answers: [Answer; MAX_REPLICAS],
    /// The best of what the replicas have given, and the blocks still bad in it.
    best: Option<(BufMut, BlockSet)>,
    hedge_at_ns: u64,
    started_ns: u64,
}

impl Fetch {
    fn bytes(&self) -> usize {
        self.crcs.len() * BLOCK_BYTES
    }

    fn awaited(&self) -> Option<usize> {
        self.answers.iter().position(|&answer| answer == Answer::Awaited)
    }

    /// The replicas that could still be asked, by index and by disk.
    fn unasked(&self, members: &Members) -> (SmallVec<[usize; MAX_REPLICAS]>, DiskSet) {
        let disks = self.replicas.iter().map(|replica| replica.disk).enumerate();
        disks
            .filter(|&(index, disk)| self.answers[index] == Answer::NotAsked && members.works(disk))
            .unzip()
    }

    /// Keeps the good blocks of one replica's answer, and returns the bad ones.
    fn take_in(&mut self, data: Option<BufMut>) -> BlockSet {
        let Some(data) = data else { return BlockSet::MAX >> (MAX_FETCH_BLOCKS - self.crcs.len()) };
        let mut bad = 0;
        for (index, (found, &crc)) in block_crc32cs(&data).zip(&self.crcs).enumerate() {
            if found != crc && !Bug::SkipReadChecksum.is_planted() {
                bad |= 1 << index;
            }
        }
        match &mut self.best {
            None => self.best = Some((data, bad)),
            Some((best, lacking)) => {
                for index in blocks_in(*lacking & !bad) {
                    best[bytes_of(index)].copy_from_slice(&data[bytes_of(index)]);
                }
                *lacking &= bad;
            }
        }
        bad
    }

    /// Rewrites bad blocks in place. That is safe, because a block of a group only ever has one value.
    fn mend_bad_answers(&self, table: &mut Table, disks: &mut Disks, data: &Buf) {
        for (&answer, &replica) in self.answers.iter().zip(&self.replicas) {
            let Answer::Given(bad @ 1..) = answer else { continue };
            for block in blocks_in(if disks.works(replica.disk) { bad } else { 0 }) {
                let offset = disks.byte_offset(replica, self.at.plus(block).position.into());
                let op = disks.spares().write_op(offset, [data.slice(bytes_of(block))]);
                let owner = (Some(self.at.group), Job::Mend);
                table.send(disks, owner, replica, op, Traffic::Background);
            }
        }
    }
}

fn blocks_in(set: BlockSet) -> impl Iterator<Item = usize> {
    let end = (BlockSet::BITS - set.leading_zeros()) as usize;
    (0..end).filter(move |index| set >> index & 1 == 1)
}

fn bytes_of(block: usize) -> Range<usize> {
    block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES
}

#[derive(getset::CopyGetters, SmartDefault)]
pub(super) struct Fetches {
    fetches: Slab<Fetch>,
    /// No fetch is overdue before this.
    #[getset(get_copy = "pub")]
    #[default(NEVER)]
    hedge_at_ns: u64,
}

impl Fetches {
    pub fn is_empty(&self) -> bool {
        self.fetches.is_empty()
    }

    pub fn begin(
        &mut self,
        table: &mut Table,
        disks: &mut Disks,
        (at, crcs): Span,
        fetcher: Fetcher,
    ) -> Option<Fetched> {
        let is_task = matches!(fetcher, Fetcher::Task(_));
        let id = self.fetches.insert(Fetch {
            fetcher: Some(fetcher),
            at,
            crcs,
            traffic: if is_task { Traffic::Background } else { Traffic::Host },
            replicas: table[at.group].replicas.clone(),
            answers: [Answer::NotAsked; MAX_REPLICAS],
            best: None,
            hedge_at_ns: NEVER,
            started_ns: disks.now_ns(),
        });
        self.advance(table, disks, id)
    }

    fn ask_best_replica(&mut self, table: &mut Table, disks: &mut Disks, id: usize) -> bool {
        let (fetch, now_ns) = (&mut self.fetches[id], disks.now_ns());
        let (indices, unasked) = fetch.unasked(disks);
        if unasked.is_empty() {
            return false;
        }
        let index = indices[disks.io_mut().placer().choose_read(&unasked, fetch.bytes(), now_ns)];
        fetch.answers[index] = Answer::Awaited;
        fetch.hedge_at_ns = match unasked.len() {
            1 => NEVER,
            _ => disks.io().hedge_time(Direction::Read, fetch.bytes()),
        };
        self.hedge_at_ns = self.hedge_at_ns.min(fetch.hedge_at_ns);
        let replica = fetch.replicas[index];
        let offset = disks.byte_offset(replica, fetch.at.position.into());
        let op = DiskOp::Read { offset, into: BufMut::new(fetch.bytes()) };
        let job = Job::Fetch { fetch: id, replica: index };
        table.send(disks, (Some(fetch.at.group), job), replica, op, fetch.traffic);
        true
    }

    pub fn replica_answered(
        &mut self,
        table: &mut Table,
        disks: &mut Disks,
        (id, replica): (usize, usize),
        result: DiskAnswer<BufMut>,
    ) -> Option<Fetched> {
        let fetch = &mut self.fetches[id];
        if matches!(result, Err(DiskError::Unreachable)) {
            fetch.answers[replica] = Answer::Unreached;
            return self.advance(table, disks, id);
        }
        let data = result.ok().flatten();
        let bad = if fetch.fetcher.is_some() { fetch.take_in(data) } else { 0 };
        fetch.answers[replica] = Answer::Given(bad);
        if bad != 0 {
            disks.note_bad(fetch.replicas[replica].disk, bad.count_ones() as usize);
        }
        self.advance(table, disks, id)
    }

    fn advance(&mut self, table: &mut Table, disks: &mut Disks, id: usize) -> Option<Fetched> {
        let fetch = &mut self.fetches[id];
        let result = if fetch.fetcher.is_none() {
            None
        } else if let Some((data, _)) = fetch.best.take_if(|(_, lacking)| *lacking == 0) {
            let data = data.freeze();
            if !table.is_salvaged() {
                fetch.mend_bad_answers(table, disks, &data);
            }
            Some(Ok(data))
        } else if self.ask_best_replica(table, disks, id) || self.fetches[id].awaited().is_some() {
            return None;
        } else {
            let (fetch, members) = (&mut self.fetches[id], disks.members());
            let is_unreached = fetch.answers.contains(&Answer::Unreached);
            let mut own = fetch.replicas.iter().map(|replica| replica.disk);
            let may_return = is_unreached || own.clone().any(|it| members.is_expected_back(it));
            if may_return
                && !table.is_salvaged()
                && disks.now_ns() < fetch.started_ns + HOST_TIMEOUT_NS
            {
                // Like a request in flight, it keeps the slots that it is going to read.
                table[fetch.at.group].requests += 1;
                fetch.hedge_at_ns = disks.now_ns() + ASK_AGAIN_NS;
                self.hedge_at_ns = self.hedge_at_ns.min(fetch.hedge_at_ns);
                return None;
            }
            let all_work = !is_unreached && own.all(|disk| members.works(disk));
            Some(Err(if all_work { FetchError::Damaged } else { FetchError::Absent }))
        };
        let fetch = &mut self.fetches[id];
        let fetcher = fetch.fetcher.take();
        fetch.hedge_at_ns = NEVER;
        if fetch.awaited().is_none() {
            disks.spares().recycle_crcs(self.fetches.remove(id).crcs);
        }
        match fetcher.zip(result)? {
            (Fetcher::Host(wanted), result) => return Some((wanted, result.ok())),
            (Fetcher::Task(reply), result) => reply.send(result),
        }
        None
    }

    pub fn reset_timer(&mut self) {
        // Without `take` it would go on through the slab's vacant entries.
        let fetches = self.fetches.iter().take(self.fetches.len());
        self.hedge_at_ns = fetches.map(|(_, it)| it.hedge_at_ns).min().unwrap_or(NEVER);
    }

    pub fn overdue(&self, now_ns: u64) -> SmallVec<[usize; 32]> {
        self.fetches.iter().filter(|(_, it)| it.hedge_at_ns <= now_ns).map(|(id, _)| id).collect()
    }

    /// Asks another replica for a fetch that is overdue.
    pub fn hedge(&mut self, table: &mut Table, disks: &mut Disks, id: usize) -> Option<Fetched> {
        let (fetch, now_ns) = (&mut self.fetches[id], disks.now_ns());
        let Some(slow) = fetch.awaited().map(|index| fetch.replicas[index].disk) else {
            let unreached = fetch.answers.iter_mut().filter(|it| **it == Answer::Unreached);
            unreached.for_each(|answer| *answer = Answer::NotAsked);
            table[fetch.at.group].requests -= 1;
            return self.advance(table, disks, id);
        };
        let (_, others) = fetch.unasked(disks);
        fetch.hedge_at_ns = match others.is_empty() {
            true => NEVER,
            false => disks.io().hedge_time(Direction::Read, fetch.bytes()),
        };
        if !others.is_empty() && disks.io_mut().placer().try_hedge(slow, now_ns) {
            self.ask_best_replica(table, disks, id);
        }
        None
    }
}
