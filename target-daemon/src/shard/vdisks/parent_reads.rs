//! Carries a clone's reads of what it has not written to its source, and the answers back.

use store::catalog::Source;
use store::{ParentRead, ParentReadAnswer};

use crate::shard::messages::Command;
use crate::shard::turn::Shard;

impl Shard {
    /// Returns whether it gave this shard's store more to do.
    pub fn route_parent_reads(&mut self) -> bool {
        let mut local = std::mem::take(&mut self.vdisks.local_parent_reads);
        while let Some((clone, parent_read)) = self.store.poll_parent_read() {
            let entry = &self.vdisks[clone];
            let home = entry.homes.source.as_ref().map(|home| home.shard);
            let (source, shard) = entry.vdisk.record.source.zip(home).expect("only clones refer");
            match shard == self.index {
                true => local.push((source, parent_read)),
                false => {
                    self.post(shard, Command::ParentRead { source, parent_read, asker: self.index })
                }
            }
        }
        let mut any_are_local = !local.is_empty();
        if any_are_local {
            // A source may just have left the store.
            self.take_store_news();
        }
        for (source, parent_read) in local.drain(..) {
            self.take_parent_read(source, parent_read, self.index);
        }
        self.vdisks.local_parent_reads = local;
        while let Some((asker, answer)) = self.store.poll_parent_read_answer() {
            any_are_local |= asker as usize == self.index;
            self.answer_parent_read(asker as usize, answer);
        }
        any_are_local
    }

    fn post(&mut self, shard: usize, command: Command) {
        self.commons.mailboxes[shard].send_quietly(command);
        if !self.vdisks.shards_to_wake.contains(&shard) {
            self.vdisks.shards_to_wake.push(shard);
        }
    }

    /// One system call tells a shard of all this turn's parent reads and answers.
    pub fn wake_other_shards(&mut self) {
        while let Some(shard) = self.vdisks.shards_to_wake.pop() {
            self.commons.mailboxes[shard].waker.wake();
        }
    }

    pub fn take_parent_read(&mut self, source: Source, parent_read: ParentRead, asker: usize) {
        match self.vdisks.volume(source.vdisk) {
            Some(key) => {
                self.store.handle_parent_read(key, source.snapshot, parent_read, asker as u64)
            }
            None => self.answer_parent_read(asker, parent_read.refuse()),
        }
    }

    fn answer_parent_read(&mut self, asker: usize, answer: ParentReadAnswer) {
        match asker == self.index {
            true => self.store.handle_parent_read_answer(answer),
            false => self.post(asker, Command::ParentReadAnswer(answer.into())),
        }
    }
}
