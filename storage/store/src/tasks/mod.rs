//! A vDisk's work with many steps: recovery, checkpoints, cleaning, repair, scrub and tiering.
//!
//! Each is a future that the store polls on every turn of its vDisk, so there are no wakers and no
//! runtime. A task has the vDisk to itself between one `await` and the next.

mod audit;
mod census;
mod checkpoint;
mod cleaner;
mod copying;
mod map_search;
mod mending;
mod merge;
mod pages;
mod promotion;
mod rebalance;
mod reclaim;
mod recovery;
mod recovery_budget;
mod repair;
mod resync;
mod scrub;
mod stocktaking;
mod stored_table;
mod survey;
mod survivors;
mod tiering;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;

use block::{Buf, DiskError, DiskOp};
use placement_core::{DiskId, Traffic};

pub(crate) use self::recovery_budget::Recoveries;
use crate::format::{Address, GroupId};
use crate::shard::{Job, Shard};
use crate::time::MILLISECOND;
use crate::volume::{FetchError, Fetcher, Miss, Phase, Volume};

/// How often a task looks at something that wakes nobody when it changes.
const POLL_NS: u64 = 10 * MILLISECOND;
/// How long a task may keep its shard from the hosts, in rows or blocks looked at.
const STEPS_PER_TURN: usize = 4096;
/// Map pages that a task reads at once.
const PAGE_READS: usize = 16;

pub(crate) type Future = Pin<Box<dyn std::future::Future<Output = ()>>>;

/// Where the answer to a task's request will appear. Dropping it abandons the request.
pub(crate) struct Reply<T>(Rc<Cell<Option<T>>>);

impl<T> Reply<T> {
    fn pair() -> (Self, Self) {
        let cell = Rc::new(Cell::new(None));
        (Self(cell.clone()), Self(cell))
    }

    pub fn send(self, value: T) {
        self.0.set(Some(value));
    }

    fn take(&self) -> Option<T> {
        self.0.take()
    }
}

type DiskReply = Reply<Result<Option<Buf>, DiskError>>;

#[derive(Clone)]
pub(crate) struct Task {
    pub volume: Rc<RefCell<Volume>>,
    pub shard: Rc<RefCell<Shard>>,
}

impl Task {
    /// All the tasks of a vDisk. The checkpoint is last, so that it sees what the others have done.
    pub fn all(&self) -> Vec<Future> {
        vec![
            Box::pin(recovery::run(self.clone())),
            Box::pin(cleaner::run(self.clone())),
            Box::pin(repair::run(self.clone())),
            Box::pin(scrub::run(self.clone())),
            Box::pin(resync::run(self.clone())),
            Box::pin(tiering::run(self.clone())),
            Box::pin(promotion::run(self.clone())),
            Box::pin(census::run(self.clone())),
            Box::pin(stocktaking::run(self.clone())),
            Box::pin(checkpoint::run(self.clone())),
        ]
    }

    pub fn with<T>(&self, step: impl FnOnce(&mut Volume, &mut Shard) -> T) -> T {
        step(&mut self.volume.borrow_mut(), &mut self.shard.borrow_mut())
    }

    async fn until<T>(&self, mut ready: impl FnMut(&mut Volume, &mut Shard) -> Option<T>) -> T {
        let mut poll = |volume: &mut Volume, shard: &mut Shard| {
            let Some(value) = ready(volume, shard) else { return Poll::Pending };
            // What this task does next may be what the hosts or another task wait for.
            volume.wake_at(0);
            Poll::Ready(value)
        };
        poll_fn(|_| self.with(&mut poll)).await
    }

    /// Waits for something that only a serving vDisk should begin.
    async fn until_serving<T>(
        &self,
        mut ready: impl FnMut(&mut Volume, &mut Shard) -> Option<T>,
    ) -> T {
        self.until(|volume, shard| {
            let is_serving = volume.phase == Phase::Serving
                || (volume.phase == Phase::Closing && volume.has_host_requests());
            is_serving.then(|| ready(volume, shard))?
        })
        .await
    }

    async fn answer<T>(&self, reply: Reply<T>) -> T {
        self.until(|_, _| reply.take()).await
    }

    /// Lets the hosts have a turn.
    async fn pause(&self) {
        let mut paused = false;
        self.until(|volume, _| {
            volume.wake_at(0);
            std::mem::replace(&mut paused, true).then_some(())
        })
        .await
    }

    async fn sleep(&self, duration_ns: u64) {
        let end_ns = self.now_ns() + duration_ns;
        self.until(|volume, shard| {
            volume.wake_at(end_ns);
            (shard.now_ns >= end_ns).then_some(())
        })
        .await
    }

    fn now_ns(&self) -> u64 {
        self.shard.borrow().now_ns
    }

    fn send(&self, group: Option<GroupId>, disk: DiskId, op: DiskOp) -> DiskReply {
        let (reply, sender) = Reply::pair();
        self.with(|volume, shard| {
            volume.send(shard, group, Job::Task(sender), disk, op, Traffic::Background);
        });
        reply
    }

    /// Whether a request succeeded, and its buffer; `None` once it has taken `timeout_ns` on a
    /// disk that is shunned.
    async fn disk_answer(
        &self,
        disk: DiskId,
        reply: DiskReply,
        timeout_ns: u64,
    ) -> Option<Result<Option<Buf>, DiskError>> {
        let sent_ns = self.now_ns();
        let answer = self
            .until(|volume, shard| {
                let give_up_ns =
                    shard.silent_since_ns(disk).min(sent_ns).saturating_add(timeout_ns);
                let is_hung = shard.now_ns >= give_up_ns
                    && (shard.working_disk(disk).is_none() || shard.any_shunned(&[disk]));
                volume.wake_at(give_up_ns.max(shard.now_ns + POLL_NS));
                reply.take().map(Some).or(is_hung.then_some(None))
            })
            .await;
        if answer.is_none() {
            self.shard.borrow_mut().note_silence(disk, sent_ns);
        }
        answer
    }

    /// Looks up every place, reading the pages that the cache lacks.
    async fn look_up_all<P, T>(
        &self,
        places: &[P],
        look_up: impl Fn(&Volume, &mut Shard, &P) -> Result<T, Miss>,
    ) -> Vec<Result<T, FetchError>> {
        let mut pointers = Vec::with_capacity(places.len());
        let mut failed = Vec::new();
        while pointers.len() < places.len() {
            let mut fetches = Vec::new();
            self.with(|volume, shard| {
                for place in places[pointers.len()..].iter().take(STEPS_PER_TURN / 16) {
                    let found = match look_up(volume, shard, place) {
                        Ok(pointer) => Ok(pointer),
                        Err(miss) => {
                            let key = volume.table.page_key(miss.at);
                            let Some(&(_, error)) = failed.iter().find(|(page, _)| *page == key)
                            else {
                                if fetches.iter().all(|(page, _)| *page != key) {
                                    fetches
                                        .push((key, fetch_block(volume, shard, miss.at, miss.crc)));
                                }
                                if fetches.len() == PAGE_READS {
                                    break;
                                }
                                continue;
                            };
                            Err(error)
                        }
                    };
                    if fetches.is_empty() {
                        pointers.push(found);
                    }
                }
            });
            if fetches.is_empty() {
                self.pause().await;
            }
            let mut pages = Vec::new();
            for (key, reply) in fetches {
                match self.answer(reply).await {
                    Ok(page) => pages.push((key, page)),
                    Err(error) => failed.push((key, error)),
                }
            }
            // All at once and last, so that the first of them is still there for the next round.
            let cache = &mut self.shard.borrow_mut().cache;
            pages.into_iter().rev().for_each(|(key, page)| cache.insert(key, page));
        }
        pointers
    }

    /// Waits for the shard's turn at repair or scrub. While hosts are busy, the turn is followed by a
    /// rest of `rest_per_work` times its length.
    async fn in_maintenance_turn<T>(
        &self,
        rest_per_work: u64,
        work: impl std::future::Future<Output = T>,
    ) -> T {
        /// Lets the others go on if this vDisk is deleted or stuck in the middle of its turn.
        const LONGEST_TURN_NS: u64 = 500 * MILLISECOND;
        let start_ns = self
            .until_serving(|volume, shard| {
                volume.wake_at(shard.maintenance_at_ns.min(shard.now_ns + POLL_NS));
                (shard.now_ns >= shard.maintenance_at_ns).then(|| {
                    shard.maintenance_at_ns = shard.now_ns + LONGEST_TURN_NS;
                    shard.now_ns
                })
            })
            .await;
        let result = work.await;
        self.with(|_, shard| {
            let worked_ns = (shard.now_ns - start_ns).min(LONGEST_TURN_NS);
            let rest_ns = if shard.hosts_are_busy() { rest_per_work * worked_ns } else { 0 };
            shard.maintenance_at_ns = shard.now_ns + rest_ns;
        });
        self.pause().await;
        result
    }
}

fn fetch_block(
    volume: &mut Volume,
    shard: &mut Shard,
    at: Address,
    crc: u32,
) -> Reply<Result<Buf, FetchError>> {
    let (reply, sender) = Reply::pair();
    let mut crcs = shard.spare_crc_lists.pop().unwrap_or_default();
    crcs.push(crc);
    volume.fetch(shard, at, crcs, Fetcher::Task(sender));
    reply
}
