//! Carries a clone's reads of what it has not written to its source, and the answers back.

use std::collections::VecDeque;

use catalog::Source;
use store::{DetachedAnswer, ParentRead, ParentReadAnswer, Store, VolumeKey};

/// From a clone's shard to its source's, and back.
pub enum ParentMessage {
    Read { source: Source, read: ParentRead, asker: usize },
    Answer(DetachedAnswer),
}

/// One shard's end. Each `volume_of` finds a vDisk in that shard's store, by its id.
pub struct ParentRouter {
    shard: usize,
    /// Empty between turns, and kept for its memory.
    local: Vec<(Source, ParentRead)>,
    outbox: VecDeque<(usize, ParentMessage)>,
}

impl ParentRouter {
    pub fn new(shard: usize) -> Self {
        Self { shard, local: Vec::new(), outbox: VecDeque::new() }
    }

    /// Takes the clones' reads, given each clone's source and its shard. Returns whether any is for
    /// this store, whose events must then be taken before `deliver`: a source may just have left.
    pub fn collect(
        &mut self,
        store: &mut Store,
        source_of: impl Fn(VolumeKey) -> (Source, usize),
    ) -> bool {
        while let Some((clone, read)) = store.poll_parent_read() {
            let ((source, shard), asker) = (source_of(clone), self.shard);
            match shard == asker {
                true => self.local.push((source, read)),
                false => {
                    self.outbox.push_back((shard, ParentMessage::Read { source, read, asker }))
                }
            }
        }
        !self.local.is_empty()
    }

    /// Hands on the reads that stay here, and the sources' answers. Returns whether it gave this
    /// store more to do.
    pub fn deliver(
        &mut self,
        store: &mut Store,
        volume_of: impl Fn(u64) -> Option<VolumeKey>,
    ) -> bool {
        let mut local = std::mem::take(&mut self.local);
        let (asker, mut any_are_local) = (self.shard, !local.is_empty());
        for (source, read) in local.drain(..) {
            self.handle(store, ParentMessage::Read { source, read, asker }, &volume_of);
        }
        self.local = local;
        while let Some((asker, answer)) = store.poll_parent_read_answer() {
            any_are_local |= asker as usize == self.shard;
            self.answer(store, asker as usize, answer);
        }
        any_are_local
    }

    pub fn handle(
        &mut self,
        store: &mut Store,
        message: ParentMessage,
        volume_of: impl Fn(u64) -> Option<VolumeKey>,
    ) {
        match message {
            ParentMessage::Read { source, read, asker } => match volume_of(source.vdisk) {
                Some(key) => store.handle_parent_read(key, source.snapshot, read, asker as u64),
                None => self.answer(store, asker, read.refuse()),
            },
            ParentMessage::Answer(answer) => store.handle_parent_read_answer(answer.into()),
        }
    }

    fn answer(&mut self, store: &mut Store, asker: usize, answer: ParentReadAnswer) {
        match asker == self.shard {
            true => store.handle_parent_read_answer(answer),
            false => self.outbox.push_back((asker, ParentMessage::Answer(answer.into()))),
        }
    }

    /// A message, and the other shard that it is for.
    #[inline]
    pub fn poll_message(&mut self) -> Option<(usize, ParentMessage)> {
        self.outbox.pop_front()
    }
}
