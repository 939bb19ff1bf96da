//! Replaces every pointer to a clone's source, in every layer, while hosts go on.
//!
//! The bottom layer gets a copy of each block, and the others then point at that layer. The changes
//! are the cleaner's kind: they are not logged, and a checkpoint applies each only where the map still
//! points at the source. So a host's write always wins, and the trees say how far the work has got.

use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, Buf, crc32c};

use super::io::MapIo;
use super::origins::Origins;
use super::parent_reads::Waiter;
use crate::format::{Address, FAN_OUT, Item, LayerId, MAX_RECORD_BLOCKS, PageId, Pointer};
use crate::format::{Layer, pointer_at};
use crate::groups::Stream;
use crate::interface::FlattenError;
use crate::parent_read::{Question, Wanted};
use crate::runtime::{HOST_TIMEOUT_NS, POLL_NS, Phase, Reply};
use crate::sabotage::Bug;

type Result<T = ()> = std::result::Result<T, FlattenError>;

/// Ends once the catalog's root leads to nothing of the source, and no request waits for that.
pub(crate) async fn flatten(map: MapIo) -> Result {
    let outcome = replace_all(&map).await;
    map.borrow_mut().snapshots_mut().hold_layers(false);
    outcome?;
    let groups = map.groups();
    map.runtime().until(|| (!map.borrow().parent().awaits_answers()).then_some(())).await;
    if !Bug::DetachBeforeTheCopyIsStored.is_planted() {
        store_changes(&map).await?;
    }
    // A solo vDisk may yet go back to a root that needs the source.
    groups.borrow().policy().may_drop_kept().then_some(()).ok_or(FlattenError::TooFewDisks)
}

/// A layer gets pointers to the source only from an older one, so a pass that goes from the oldest
/// and meets none has proved that there are none.
async fn replace_all(map: &MapIo) -> Result {
    loop {
        let (mut pass, mut done) = (Pass { map, unstored: 0, is_clean: true }, None);
        pass.hold_layers().await?;
        let next = |done| map.borrow().layers().all().iter().find(|it| Some(it.id) > done).copied();
        while let Some(layer) = next(done) {
            let top = PageId { level: map.borrow().layers().height(), index: 0 };
            pass.visit(layer.id, top).await?;
            if layer.parent.is_none() && pass.unstored > 0 {
                pass.store().await?;
            }
            done = Some(layer.id);
            if Bug::FlattenTheBottomAlone.is_planted() {
                break;
            }
        }
        if pass.is_clean || Bug::DetachBeforeTheCopyIsStored.is_planted() {
            return Ok(());
        }
        store_changes(map).await?;
    }
}

async fn store_changes(map: &MapIo) -> Result {
    let groups = map.groups();
    match (groups.store_changes().await, groups.checkpoints().stalled()) {
        (true, _) => Ok(()),
        (false, Some(BlockError::NoSpace)) => Err(FlattenError::NoSpace),
        (false, _) => Err(FlattenError::Unavailable),
    }
}

/// One look at every page of every layer.
struct Pass<'a> {
    map: &'a MapIo,
    /// The pointers that have been replaced since it last asked for a checkpoint.
    unstored: usize,
    is_clean: bool,
}

impl Pass<'_> {
    /// Lets the unwanted layers go, and then keeps the rest as they are. A change that is on its way
    /// to a checkpoint could otherwise name a layer whose blocks have been freed.
    async fn hold_layers(&self) -> Result {
        let map = self.map;
        map.borrow_mut().snapshots_mut().hold_layers(false);
        while map.borrow().is_reclaiming() {
            self.await_room().await?;
            map.runtime().sleep(POLL_NS).await;
        }
        map.borrow_mut().snapshots_mut().hold_layers(true);
        // One that stays half reclaimed is under a lost page.
        let is_stuck = map.borrow().layers().all().iter().any(|layer| layer.is_passing);
        if is_stuck { Err(FlattenError::MapUnreadable) } else { Ok(()) }
    }

    async fn store(&mut self) -> Result {
        self.unstored = 0;
        store_changes(self.map).await?;
        self.hold_layers().await
    }

    /// The last of the room is the hosts', and no copy may be less safe than its original.
    async fn await_room(&self) -> Result {
        let (groups, runtime) = (self.map.groups(), self.map.runtime());
        let give_up_ns = runtime.now_ns() + HOST_TIMEOUT_NS;
        let verdict = groups.until(|groups, disks| {
            let (policy, is_late) = (groups.policy(), runtime.now_ns() > give_up_ns);
            let is_alone = policy.held_back(disks).is_some() || policy.solo().is_some();
            runtime.wake_at(runtime.now_ns() + POLL_NS);
            Some(if runtime.phase() != Phase::Serving || !disks.may_allocate() {
                Err(FlattenError::Unavailable)
            } else if is_alone || policy.due(disks) < groups.replicas() {
                Err(FlattenError::TooFewDisks)
            } else if !groups.checkpoints().is_writable() || disks.capacity().awaits_a_node() {
                is_late.then_some(Err(FlattenError::Unavailable))?
            } else if groups.room(disks).is_tight() {
                groups.checkpoints().request_if_dirty();
                (is_late || !disks.forecasts().any_hopeful())
                    .then_some(Err(FlattenError::NoSpace))?
            } else {
                Ok(())
            })
        });
        verdict.await
    }

    /// The entries of the page that `layer` has or implies at a place; none if the layer has gone.
    async fn entries(&self, layer: LayerId, page: PageId) -> Result<Vec<Pointer>> {
        let places = [page];
        let entries = self.map.look_up_all(&places, |map, table, &page| {
            let (walker, layer) = (map.walker(table), map.layers().get(layer));
            let Some(layer) = layer else { return Ok(Vec::new()) };
            let pointer = walker.find_in(layer, page)?.pointer;
            let contents = walker.contents(pointer)?;
            let entry = |entry| contents.map_or(pointer, |it| pointer_at(it, entry));
            Ok((0..FAN_OUT).map(entry).collect())
        });
        entries.await.swap_remove(0).map_err(|_| FlattenError::MapUnreadable)
    }

    async fn visit(&mut self, id: LayerId, page: PageId) -> Result {
        let entries = self.entries(id, page).await?;
        let those = |is_so: fn(&Pointer) -> bool| {
            Vec::from_iter((0..).zip(&entries).filter(|(_, it)| is_so(it)).map(|(entry, _)| entry))
        };
        let open = those(|it| *it == Pointer::InSource);
        let mut below = those(|it| it.address().is_some());
        let bottom = self.map.borrow().layers().bottom_of(id).copied();
        if let Some(bottom) = bottom.filter(|_| !open.is_empty()) {
            self.is_clean = false;
            self.await_room().await?;
            match bottom.id == id {
                true => below.extend(self.take_from_source(id, page, &open).await?),
                false => self.point_at_bottom(id, bottom, page, &open).await?,
            }
            if self.unstored >= self.map.groups().pacing().interval_limit() {
                self.store().await?;
            }
        }
        below.sort_unstable();
        for entry in below.into_iter().filter(|_| page.level > 1) {
            Box::pin(self.visit(id, page.child(entry))).await?;
        }
        Ok(())
    }

    fn replace(&mut self, layer: LayerId, place: PageId, to: Pointer) {
        self.map.borrow_mut().inherit(layer, place, to);
        self.map.groups().checkpoints().note_activity(self.map.runtime().now_ns());
        self.unstored += 1;
    }

    /// Where a layer points at the source, so has the bottom one, which hosts no longer write to.
    async fn point_at_bottom(
        &mut self,
        layer: LayerId,
        bottom: Layer,
        page: PageId,
        open: &[u64],
    ) -> Result {
        let shown = self.entries(bottom.id, page).await?;
        for &entry in open {
            match shown[entry as usize] {
                Pointer::InSource => {}
                Pointer::Stored { .. } => {
                    self.replace(layer, page.child(entry), Pointer::InLayer(bottom.id))
                }
                other => self.replace(layer, page.child(entry), other),
            }
        }
        Ok(())
    }

    /// Returns the entries that have to be looked into.
    async fn take_from_source(
        &mut self,
        layer: LayerId,
        page: PageId,
        open: &[u64],
    ) -> Result<Vec<u64>> {
        let origins = self.trace(page).await?;
        let (mut deeper, mut runs) = (Vec::new(), Vec::<(u16, Range<u64>)>::new());
        let most = MAX_RECORD_BLOCKS.min(self.map.groups().disks().group_blocks() / 2) as u64;
        for (entry, place) in open.iter().map(|&entry| (entry, page.child(entry))) {
            match (origins.depth_of(entry), runs.last_mut()) {
                (None, _) => self.replace(layer, place, Pointer::Unmapped),
                _ if place.level > 0 => deeper.push(entry),
                (Some(depth), Some((last, run)))
                    if (*last, run.end) == (depth, place.index) && run.end - run.start < most =>
                {
                    run.end += 1
                }
                (Some(depth), _) => runs.push((depth, place.blocks())),
            }
        }
        for batch in self.read(layer, runs).await?.chunks(most as usize) {
            self.await_room().await?;
            let tier = self.map.groups().with(|groups, disks| {
                groups.policy().pin().or(disks.tiers().usable(groups.replicas()).last().copied())
            });
            let stream = Stream::Cold(tier.unwrap_or_default());
            // What finds no place is met again by the next pass.
            if !self.map.groups().append_moves(stream, batch).await {
                self.map.runtime().sleep(POLL_NS).await;
            }
            self.unstored += batch.len();
        }
        Ok(deeper)
    }

    /// An ancestor's own flattening can cut one trace short.
    async fn trace(&self, page: PageId) -> Result<Origins> {
        let trace = || {
            let (reply, sender) = Reply::pair();
            self.map.borrow_mut().parent_mut().trace(page, Some(sender));
            self.map.runtime().answer(reply)
        };
        match trace().await {
            Ok(origins) => Ok(origins),
            Err(_) => trace().await.map_err(|error| source_error(error, page.blocks().start)),
        }
    }

    /// Each run is of one ancestor.
    async fn read(&self, layer: LayerId, runs: Vec<(u16, Range<u64>)>) -> Result<Vec<(Item, Buf)>> {
        let ask = |(depth, blocks): (u16, Range<u64>)| {
            let ((reply, sender), first) = (Reply::pair(), blocks.start);
            let question = Question::Read(Wanted::Data, blocks);
            self.map.borrow_mut().parent_mut().ask_ancestor(depth, question, Waiter::Task(sender));
            (first, reply)
        };
        let mut blocks = Vec::new();
        for (first, reply) in runs.into_iter().map(ask).collect::<Vec<_>>() {
            let pieces = self.map.runtime().answer(reply).await;
            let pieces = pieces.map_err(|error| source_error(error, first))?;
            let each = pieces.iter().flat_map(|piece| {
                (0..piece.len()).step_by(BLOCK_BYTES).map(|at| piece.slice(at..at + BLOCK_BYTES))
            });
            blocks.extend((first..).zip(each).map(|(block, data)| {
                let (place, crc) = (PageId::block(block), crc32c(&data));
                (Item { layer, place, at: Address::IN_SOURCE, crc }, data)
            }));
        }
        Ok(blocks)
    }
}

fn source_error(error: BlockError, block: u64) -> FlattenError {
    match error {
        BlockError::Unreadable => {
            FlattenError::SourceUnreadable { offset: block * BLOCK_BYTES as u64 }
        }
        _ => FlattenError::SourceUnavailable,
    }
}
