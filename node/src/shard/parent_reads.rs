//! Carries a clone's reads of what it has not written to its source, and the answers back.

use std::sync::Arc;

use catalog::Source;
use store::{ParentRead, ParentReadAnswer};

use super::io::Io;
use super::router::{Message, Router};
use super::volumes::Volumes;

/// One shard's end.
#[derive(derive_new::new)]
pub struct ParentReads<I: Io> {
    shard: usize,
    router: Arc<Router<I>>,
    /// Empty between turns, and kept for its memory.
    #[new(default)]
    local: Vec<(Source, ParentRead)>,
    #[new(default)]
    shards_to_wake: Vec<usize>,
}

impl<I: Io> ParentReads<I> {
    /// Takes the clones' reads. Returns whether any is for this store, whose news must then be
    /// taken before `deliver`: a source may just have left.
    pub fn collect(&mut self, volumes: &mut Volumes) -> bool {
        while let Some((clone, read)) = volumes.store_mut().poll_parent_read() {
            match volumes.source_of(clone) {
                (source, shard) if shard == self.shard => self.local.push((source, read)),
                (source, shard) => self.post(shard, Message::ParentRead(source, read, self.shard)),
            }
        }
        !self.local.is_empty()
    }

    /// Hands on the reads that stay here, and the sources' answers. Returns whether it gave this
    /// store more to do.
    pub fn deliver(&mut self, volumes: &mut Volumes) -> bool {
        let mut local = std::mem::take(&mut self.local);
        let mut any_are_local = !local.is_empty();
        local.drain(..).for_each(|(source, read)| self.handle(volumes, source, read, self.shard));
        self.local = local;
        while let Some((asker, answer)) = volumes.store_mut().poll_parent_read_answer() {
            any_are_local |= asker as usize == self.shard;
            self.answer(volumes, asker as usize, answer);
        }
        any_are_local
    }

    pub fn handle(&mut self, volumes: &mut Volumes, of: Source, read: ParentRead, asker: usize) {
        match volumes.key(of.vdisk) {
            Some(key) => {
                volumes.store_mut().handle_parent_read(key, of.snapshot, read, asker as u64)
            }
            None => self.answer(volumes, asker, read.refuse()),
        }
    }

    fn answer(&mut self, volumes: &mut Volumes, asker: usize, answer: ParentReadAnswer) {
        match asker == self.shard {
            true => volumes.store_mut().handle_parent_read_answer(answer),
            false => self.post(asker, Message::ParentAnswer(answer.into())),
        }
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
