//! Reads adjacent blocks of a group from its best replica, checks them, and mends bad copies.

use block::{BLOCK_BYTES, Buf, BufMut, DiskError, DiskOp, block_crc32cs};
use placement_core::{Direction, Traffic};
use smallvec::SmallVec;

use super::{TIMEOUT_NS, Volume};
use crate::format::{Address, Replica, Replicas};
use crate::geometry::MAX_REPLICAS;
use crate::sabotage::Bug;
use crate::shard::{Disks, Job, PageKey, Shard};
use crate::tasks::Reply;
use crate::time::{MILLISECOND, NEVER};

/// How often a fetch that waits for a node looks whether it is back.
const ASK_AGAIN_NS: u64 = 50 * MILLISECOND;

/// One bit for each block of a fetch.
type BlockSet = u128;
pub(super) const MAX_FETCH_BLOCKS: usize = BlockSet::BITS as usize;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FetchError {
    /// Every replica was asked, and some block is bad on all.
    Damaged,
    /// A replica that may be good is on a missing or failed disk.
    Absent,
}

pub(crate) enum Fetcher {
    Piece { read: usize, index: usize, first_block: u64 },
    Page(PageKey),
    Task(Reply<Result<Buf, FetchError>>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Answer {
    NotAsked,
    Awaited,
    /// Its node did not answer, and is asked again if no other replica will do.
    Unreached,
    Given {
        bad: BlockSet,
    },
}

pub(super) struct Fetch {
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
    fn unasked(&self, shard: &Shard) -> (SmallVec<[usize; MAX_REPLICAS]>, Disks) {
        let disks = self.replicas.iter().map(|replica| replica.disk).enumerate();
        disks
            .filter(|&(index, disk)| {
                self.answers[index] == Answer::NotAsked && shard.working_disk(disk).is_some()
            })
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
                for index in members(*lacking & !bad) {
                    best[bytes_of(index)].copy_from_slice(&data[bytes_of(index)]);
                }
                *lacking &= bad;
            }
        }
        bad
    }
}

fn members(set: BlockSet) -> impl Iterator<Item = usize> {
    let end = (BlockSet::BITS - set.leading_zeros()) as usize;
    (0..end).filter(move |index| set >> index & 1 == 1)
}

fn bytes_of(block: usize) -> std::ops::Range<usize> {
    block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES
}

impl Volume {
    /// Reads one block for each checksum. With no replica to ask, it fails before it returns.
    pub fn fetch(&mut self, shard: &mut Shard, at: Address, crcs: Vec<u32>, fetcher: Fetcher) {
        let is_task = matches!(fetcher, Fetcher::Task(_));
        let id = self.fetches.insert(Fetch {
            fetcher: Some(fetcher),
            at,
            crcs,
            traffic: if is_task { Traffic::Background } else { Traffic::Host },
            replicas: self.table[at.group].replicas.clone(),
            answers: [Answer::NotAsked; MAX_REPLICAS],
            best: None,
            hedge_at_ns: NEVER,
            started_ns: shard.now_ns,
        });
        self.advance_fetch(shard, id);
    }

    fn ask_best_replica(&mut self, shard: &mut Shard, id: usize) -> bool {
        let fetch = &mut self.fetches[id];
        let (indices, disks) = fetch.unasked(shard);
        if disks.is_empty() {
            return false;
        }
        let index = indices[shard.placer.choose_read(&disks, fetch.bytes(), shard.now_ns)];
        fetch.answers[index] = Answer::Awaited;
        fetch.hedge_at_ns = match disks.len() {
            1 => NEVER,
            _ => shard.hedge_time(Direction::Read, fetch.bytes()),
        };
        self.hedge_at_ns = self.hedge_at_ns.min(fetch.hedge_at_ns);
        let replica = fetch.replicas[index];
        let offset = shard.byte_offset(replica, fetch.at.position.into());
        let op = DiskOp::Read { offset, into: BufMut::new(fetch.bytes()) };
        let (group, traffic) = (fetch.at.group, fetch.traffic);
        let job = Job::Fetch { fetch: id, replica: index };
        self.send(shard, Some(group), job, replica.disk, op, traffic);
        true
    }

    pub(super) fn replica_answered(
        &mut self,
        shard: &mut Shard,
        id: usize,
        replica: usize,
        result: Result<Option<BufMut>, DiskError>,
    ) {
        let fetch = &mut self.fetches[id];
        if matches!(result, Err(DiskError::Unreachable)) {
            fetch.answers[replica] = Answer::Unreached;
            return self.advance_fetch(shard, id);
        }
        let data = result.ok().flatten();
        let bad = if fetch.fetcher.is_some() { fetch.take_in(data) } else { 0 };
        fetch.answers[replica] = Answer::Given { bad };
        if bad != 0 {
            shard.note_bad(fetch.replicas[replica].disk, bad.count_ones() as usize);
        }
        self.advance_fetch(shard, id);
    }

    fn advance_fetch(&mut self, shard: &mut Shard, id: usize) {
        let fetch = &mut self.fetches[id];
        let result = if fetch.fetcher.is_none() {
            None
        } else if let Some((data, _)) = fetch.best.take_if(|(_, lacking)| *lacking == 0) {
            let data = data.freeze();
            self.mend_bad_answers(shard, id, &data);
            Some(Ok(data))
        } else if self.ask_best_replica(shard, id) || self.fetches[id].awaited().is_some() {
            return;
        } else {
            let fetch = &mut self.fetches[id];
            let is_unreached = fetch.answers.contains(&Answer::Unreached);
            let mut disks = fetch.replicas.iter().map(|replica| replica.disk);
            let may_return = is_unreached || disks.clone().any(|disk| shard.is_expected_back(disk));
            if may_return && shard.now_ns < fetch.started_ns + TIMEOUT_NS {
                // Like a request in flight, it keeps the slots that it is going to read.
                self.table[fetch.at.group].requests += 1;
                fetch.hedge_at_ns = shard.now_ns + ASK_AGAIN_NS;
                self.hedge_at_ns = self.hedge_at_ns.min(fetch.hedge_at_ns);
                return;
            }
            let all_work = !is_unreached && disks.all(|disk| shard.working_disk(disk).is_some());
            Some(Err(if all_work { FetchError::Damaged } else { FetchError::Absent }))
        };
        let fetch = &mut self.fetches[id];
        let (fetcher, blocks) = (fetch.fetcher.take(), fetch.crcs.len());
        fetch.hedge_at_ns = NEVER;
        if fetch.awaited().is_none() {
            let mut crcs = self.fetches.remove(id).crcs;
            crcs.clear();
            shard.spare_crc_lists.push(crcs);
        }
        match fetcher.zip(result) {
            Some((Fetcher::Piece { read, index, first_block }, result)) => {
                let blocks = first_block..first_block + blocks as u64;
                self.piece_arrived(shard, read, index, blocks, result.ok());
            }
            Some((Fetcher::Page(key), result)) => self.page_arrived(shard, key, result.ok()),
            Some((Fetcher::Task(reply), result)) => reply.send(result),
            None => {}
        }
    }

    fn mend_bad_answers(&mut self, shard: &mut Shard, id: usize, data: &Buf) {
        let Fetch { at, answers, .. } = self.fetches[id];
        for (index, answer) in answers.into_iter().enumerate() {
            let Answer::Given { bad: bad @ 1.. } = answer else { continue };
            let replica = self.fetches[id].replicas[index];
            for block in members(bad) {
                self.mend(shard, at.plus(block), replica, data.slice(bytes_of(block)));
            }
        }
    }

    /// Rewrites a block in place. That is safe, because a block of a group only ever has one value.
    fn mend(&mut self, shard: &mut Shard, at: Address, replica: Replica, block: Buf) {
        if shard.working_disk(replica.disk).is_some() {
            let op = shard.write_op(shard.byte_offset(replica, at.position.into()), [block]);
            self.send(shard, Some(at.group), Job::Mend, replica.disk, op, Traffic::Background);
        }
    }

    /// Asks another replica for each fetch that is overdue. Returns when to look again.
    pub(super) fn hedge_fetches(&mut self, shard: &mut Shard) -> u64 {
        let is_due =
            |(id, fetch): (usize, &Fetch)| (fetch.hedge_at_ns <= shard.now_ns).then_some(id);
        let due: SmallVec<[usize; 32]> = self.fetches.iter().filter_map(is_due).collect();
        for id in due {
            let fetch = &mut self.fetches[id];
            let Some(slow) = fetch.awaited().map(|index| fetch.replicas[index].disk) else {
                let unreached = fetch.answers.iter_mut().filter(|it| **it == Answer::Unreached);
                unreached.for_each(|answer| *answer = Answer::NotAsked);
                self.table[fetch.at.group].requests -= 1;
                self.advance_fetch(shard, id);
                continue;
            };
            let (_, others) = fetch.unasked(shard);
            fetch.hedge_at_ns = match others.is_empty() {
                true => NEVER,
                false => shard.hedge_time(Direction::Read, fetch.bytes()),
            };
            if !others.is_empty() && shard.placer.try_hedge(slow, shard.now_ns) {
                self.ask_best_replica(shard, id);
            }
        }
        self.fetches.iter().map(|(_, fetch)| fetch.hedge_at_ns).min().unwrap_or(NEVER)
    }
}
