//! Puts the log's changes into the map, so that the log can be forgotten and its garbage freed.
//!
//! Nothing that the catalog's root leads to is touched until the new root has replaced it.

use block::BlockError;

use super::pages::Draft;
use super::stored_table::{Appendix, TableWriter};
use super::{POLL_NS, Reply, Task, cleaner, merge, reclaim};
use crate::format::{Address, Checkpoint};
use crate::interface::Event;
use crate::shard::Shard;
use crate::volume::{Appender, Phase, Record, Stream, Volume};

pub(super) async fn run(task: Task) {
    let mut table_writer = TableWriter::default();
    loop {
        task.until(|volume, shard| {
            close_when_done(volume, shard);
            let is_open = matches!(volume.phase, Phase::Serving | Phase::Closing);
            (is_open && volume.checkpoint_is_due(shard)).then_some(())
        })
        .await;
        checkpoint(&task, &mut table_writer).await;
    }
}

fn close_when_done(volume: &mut Volume, shard: &mut Shard) {
    if volume.phase != Phase::Closing || volume.has_host_requests() {
        return;
    }
    volume.checkpoint_wanted |=
        volume.stop_appending() || volume.is_dirty() || volume.is_rolling_back();
    if !volume.checkpoint_wanted || !volume.may_allocate(shard) {
        volume.end(shard, Event::Closed { volume: volume.key });
    }
}

async fn checkpoint(task: &Task, table_writer: &mut TableWriter) {
    let (garbage, number, next_sequence) = task
        .with(|volume, shard| (volume.freeze(shard), volume.generation, volume.log.next_sequence));
    task.until(|volume, _| (volume.log.durable_below >= next_sequence).then_some(())).await;
    let map = task.with(|volume, _| volume.map.up_to(volume.frozen.as_ref().expect("above").head));
    let mut draft = Draft::new(task, map);
    merge::merge(&mut draft).await;
    reclaim::reclaim(&mut draft).await;
    let map = draft.install();

    // The table is about to list these, and any later seed may come too late for it.
    let listed_seeds = task.with(|volume, _| volume.roots.next.seeds.len());
    let ranges: Vec<_> = task.volume.borrow().damage.ranges().collect();
    let unreadable = ranges.len() as u16;
    let appendix = Appendix { layers: map.layers().to_vec(), unreadable: ranges };
    let (table, table_groups) = table_writer.write(task, number, appendix).await;
    let version = task.with(|volume, _| {
        let (used_bytes, head) = (volume.used_bytes(), volume.usage().0);
        let root = volume.roots.change();
        let (height, layers) = (map.height, map.layers().len() as u32);
        root.checkpoint =
            Some(Checkpoint { next_sequence, height, layers, unreadable, table, used_bytes, head });
        root.seeds.drain(..listed_seeds);
        volume.roots.version()
    });
    let is_committed = task.until(|volume, shard| {
        let is_committed = volume.roots.has_committed(version);
        (is_committed || volume.must_outrun_the_catalog(shard)).then_some(is_committed)
    });
    let is_committed = is_committed.await;
    task.with(|volume, _| volume.table_groups = table_groups);
    if !is_committed {
        return;
    }
    let victims = cleaner::rank_victims(task, number).await;
    task.with(|volume, shard| {
        if !volume.writable || !volume.sharing.unsure.is_empty() {
            volume.drop_unsure_slots(shard);
        }
        (volume.durable, volume.readable, volume.writable) = (number, true, true);
        volume.cleaning.victims = victims;
        volume.finish_rollback(shard);
        volume.table.release(shard, volume.key, number);
        volume.judge_cleaning(shard, garbage);
        volume.tend_solo(shard);
    });
}

impl Task {
    /// Appends map pages or table rows, once there is room. `make` is told how many blocks fit.
    pub(super) async fn append_meta(&self, mut make: impl FnMut(usize) -> Record) -> Address {
        let reply = self
            .until(|volume, shard| {
                let (reply, sender) = Reply::pair();
                let make = |room| (make(room), Appender::Checkpoint(sender));
                let is_sent = volume.append_upkeep(shard, Stream::Meta, make);
                let replicas = volume.replicas_for(shard, Stream::Meta);
                volume.stalled = match shard.open_disks() {
                    _ if is_sent || shard.awaits_a_node() || volume.awaits_slots(Stream::Meta) => {
                        None
                    }
                    0 => Some(BlockError::Unavailable),
                    _ if shard.room_on_all_disks(replicas).free == 0 => Some(BlockError::NoSpace),
                    // Slots are only being reserved.
                    _ => None,
                };
                volume.wake_at(shard.now_ns + POLL_NS);
                is_sent.then_some(reply)
            })
            .await;
        self.answer(reply).await
    }
}
