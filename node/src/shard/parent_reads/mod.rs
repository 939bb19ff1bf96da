//! Carries a clone's reads of what it has not written to the ancestor that has it, on any shard or
//! node, and the answers back.

mod attempts;
mod lineages;

use std::sync::Arc;

use block::{BlockError, Buf};
use catalog::Source;
use cluster::{Caller, ParentNews, Peers};
use slab::Slab;
use store::{ParentRead, ParentReadAnswer, Pool};

use self::attempts::{Attempt, Attempts};
use self::lineages::Lineages;
use super::clock::Clock;
use super::home_table::Place;
use super::io::Io;
use super::router::{Message, Router};
use super::volumes::Volumes;

/// Who waits for an answer, and on which shard. It travels through the store as a number.
#[derive(Debug, Clone, Copy)]
pub struct Asker {
    shard: usize,
    waiter: Waiter,
}

#[derive(Debug, Clone, Copy)]
enum Waiter {
    /// On one machine, where an ancestor that is not open is not about to be.
    Clone,
    Attempt(u64),
    Guest(usize),
}

impl From<Asker> for u64 {
    fn from(Asker { shard, waiter }: Asker) -> Self {
        let (kind, key) = match waiter {
            Waiter::Clone => (0, 0),
            Waiter::Attempt(token) => (1, token),
            Waiter::Guest(key) => (2, key as u64),
        };
        key << 14 | kind << 12 | shard as u64
    }
}

impl From<u64> for Asker {
    fn from(number: u64) -> Self {
        let waiter = match (number >> 12 & 3, number >> 14) {
            (0, _) => Waiter::Clone,
            (1, token) => Waiter::Attempt(token),
            (_, key) => Waiter::Guest(key as usize),
        };
        Self { shard: number as usize & 0xfff, waiter }
    }
}

/// Another node's question, which this shard has taken on.
struct Guest {
    caller: Caller,
    was_degraded: bool,
}

/// One shard's end.
#[derive(derive_new::new)]
pub struct ParentReads<I: Io> {
    #[new(value = "Lineages::new(router.homes().clone())")]
    lineages: Lineages,
    shard: usize,
    router: Arc<Router<I>>,
    pool: Arc<Pool>,
    clock: Clock,
    #[new(default)]
    attempts: Attempts,
    #[new(default)]
    guests: Slab<Guest>,
    /// With the version of the pool that it is of.
    #[new(default)]
    degraded: Option<(u64, bool)>,
    /// Empty between turns, and kept for its memory.
    #[new(default)]
    local: Vec<(Source, ParentRead, Asker)>,
    #[new(default)]
    for_nodes: Vec<(u16, u64, Source)>,
    #[new(default)]
    for_callers: Vec<(Caller, Result<Vec<Buf>, BlockError>)>,
    #[new(default)]
    shards_to_wake: Vec<usize>,
}

impl<I: Io> ParentReads<I> {
    /// Takes the clones' reads. Returns whether any is for this store, whose news must then be
    /// taken before `deliver`: a source may just have left.
    pub fn collect(&mut self, volumes: &mut Volumes) -> bool {
        while let Some((clone, read)) = volumes.store_mut().poll_parent_read() {
            match volumes.vdisk_of(clone) {
                Some(clone) if self.router.topology().is_cluster() => {
                    self.attempt(volumes, Attempt::new(clone, read, self.clock.now_ns()))
                }
                clone => match clone.and_then(|it| self.lineages.ancestor(it, read.depth())) {
                    Some((source, Place::Shard(shard))) => {
                        self.send(shard, source, read, Waiter::Clone)
                    }
                    _ => volumes.store_mut().handle_parent_read_answer(read.refuse()),
                },
            }
        }
        !self.local.is_empty()
    }

    fn attempt(&mut self, volumes: &mut Volumes, attempt: Attempt) {
        let Some((source, place)) = self.lineages.ancestor(attempt.clone, attempt.read.depth())
        else {
            return volumes.store_mut().handle_parent_read_answer(attempt.read.refuse());
        };
        let (token, read) = self.attempts.begin(attempt, place);
        match place {
            Place::Shard(shard) => {
                let read = read.clone();
                self.send(shard, source, read, Waiter::Attempt(token))
            }
            Place::Node(node) => self.for_nodes.push((node, token, source)),
            Place::Nowhere => {}
        }
    }

    fn send(&mut self, shard: usize, source: Source, read: ParentRead, waiter: Waiter) {
        let asker = Asker { shard: self.shard, waiter };
        match shard == self.shard {
            true => self.local.push((source, read, asker)),
            false => self.post(shard, Message::ParentRead(source, read, asker)),
        }
    }

    /// Hands on the reads that stay here, and the sources' answers. Returns whether it gave this
    /// store more to do.
    pub fn deliver(&mut self, volumes: &mut Volumes) -> bool {
        let mut local = std::mem::take(&mut self.local);
        let mut any_are_local = !local.is_empty();
        local.drain(..).for_each(|(source, read, asker)| self.handle(volumes, source, read, asker));
        self.local = local;
        while let Some((asker, answer)) = volumes.store_mut().poll_parent_read_answer() {
            let asker = Asker::from(asker);
            any_are_local |= asker.shard == self.shard;
            self.answer(volumes, asker, answer);
        }
        any_are_local
    }

    pub fn handle(&mut self, volumes: &mut Volumes, of: Source, read: ParentRead, asker: Asker) {
        match volumes.key(of.vdisk) {
            Some(key) => {
                volumes.store_mut().handle_parent_read(key, of.snapshot, read, asker.into())
            }
            None => self.answer(volumes, asker, read.refuse()),
        }
    }

    pub fn answer(&mut self, volumes: &mut Volumes, asker: Asker, answer: ParentReadAnswer) {
        match asker.waiter {
            _ if asker.shard != self.shard => {
                self.post(asker.shard, Message::ParentAnswer(asker, answer.into()))
            }
            Waiter::Clone => volumes.store_mut().handle_parent_read_answer(answer),
            Waiter::Attempt(token) => self.end_attempt(volumes, token, answer.into_result()),
            Waiter::Guest(key) => {
                let Guest { caller, was_degraded } = self.guests.remove(key);
                // The clone's checkpoint would give the block up, not knowing that a disk is away.
                let result = answer.into_result().map_err(|error| {
                    let may_return = was_degraded || self.is_degraded();
                    if may_return { BlockError::Unavailable } else { error }
                });
                self.for_callers.push((caller, result));
            }
        }
    }

    /// Whether some disk is out of service, as this node sees it.
    fn is_degraded(&mut self) -> bool {
        let version = self.pool.version();
        self.degraded.take_if(|(seen, _)| *seen != version);
        let look = || (version, self.pool.disks().iter().any(|disk| !disk.state().takes_io()));
        self.degraded.get_or_insert_with(look).1
    }

    fn end_attempt(
        &mut self,
        volumes: &mut Volumes,
        token: u64,
        result: Result<Vec<Buf>, BlockError>,
    ) {
        if let Some(answer) = self.attempts.end(token, result) {
            volumes.store_mut().handle_parent_read_answer(answer);
        }
    }

    /// Gives up on the reads that have waited too long, and repeats those that have been refused or
    /// whose ancestor has moved.
    pub fn tick(&mut self, volumes: &mut Volumes) {
        let (now_ns, lineages) = (self.clock.now_ns(), &mut self.lineages);
        let is_late = |it: &Attempt| it.is_late(now_ns, volumes.is_staying(it.clone));
        let place_of = |it: &Attempt| Some(lineages.ancestor(it.clone, it.read.depth())?.1);
        let (late, again) = self.attempts.review(is_late, place_of);
        for attempt in late {
            volumes.store_mut().handle_parent_read_answer(attempt.read.give_up());
        }
        again.into_iter().for_each(|attempt| self.attempt(volumes, attempt));
    }

    /// Takes what other nodes have asked and answered.
    pub fn receive(&mut self, volumes: &mut Volumes, peers: &mut Peers) {
        while let Some(news) = peers.poll_parent_news() {
            match news {
                ParentNews::Asked(caller, source, read) => {
                    match self.lineages.place_of(source.vdisk) {
                        Place::Shard(shard) => {
                            let guest = Guest { caller, was_degraded: self.is_degraded() };
                            let key = self.guests.insert(guest);
                            self.send(shard, source, read, Waiter::Guest(key));
                        }
                        _ => self.for_callers.push((caller, Err(BlockError::Unavailable))),
                    }
                }
                ParentNews::Answered(token, result) => self.end_attempt(volumes, token, result),
                ParentNews::Lost(node) => self.attempts.recall_from(Place::Node(node)),
            }
        }
    }

    /// Sends this round's reads and answers for other nodes.
    pub fn transmit(&mut self, peers: &mut Peers) {
        for (node, token, source) in self.for_nodes.drain(..) {
            if self
                .attempts
                .read(token)
                .is_some_and(|it| !peers.ask_parent(node, token, source, it))
            {
                self.attempts.end(token, Err(BlockError::Unavailable));
            }
        }
        self.for_callers.drain(..).for_each(|(caller, it)| peers.answer_parent_read(caller, it));
    }

    fn post(&mut self, shard: usize, message: Message<I>) {
        self.router.post_quietly(shard, message);
        if !self.shards_to_wake.contains(&shard) {
            self.shards_to_wake.push(shard);
        }
    }

    /// One system call tells a shard of all this round's reads and answers.
    pub fn wake_other_shards(&mut self) {
        self.shards_to_wake.drain(..).for_each(|shard| self.router.wake(shard));
    }
}
