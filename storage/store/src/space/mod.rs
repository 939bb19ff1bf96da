//! A vDisk's share of the pool's room: admission of writes, cleaning, and tiers.
//!
//! Each vDisk publishes the room that it holds and is owed, for the others to go by.

mod admission;
pub(crate) mod cleaner;
mod heat;
pub(crate) mod packing;
pub(crate) mod promotion;
mod survivors;
pub(crate) mod tiering;
mod victims;

use std::rc::Rc;

pub(crate) use admission::{Admission, Verdict};
pub(crate) use heat::ReadHeat;
pub(crate) use victims::{Garbage, rank_victims};

use self::victims::{Victims, gain_blocks, owed_blocks};
use crate::format::GroupSize;
use crate::groups::{GroupIo, Groups, Stream};
use crate::journal::Stall;
use crate::map::Map;
use crate::pool::{Purpose, SpaceForecast};
use crate::runtime::{Phase, Runtime};
use crate::shard::{Disks, Members};

#[derive(getset::Getters, getset::MutGetters)]
pub(crate) struct Space {
    runtime: Rc<Runtime>,
    max_reclaim_pages: usize,
    #[getset(get_mut = "pub")]
    admission: Admission,
    #[getset(get = "pub", get_mut = "pub")]
    victims: Victims,
    published: SpaceForecast,
}

impl Space {
    pub fn new(name: String, runtime: Rc<Runtime>, max_reclaim_pages: usize) -> Self {
        let (admission, (victims, published)) = (Admission::new(name), Default::default());
        Self { runtime, max_reclaim_pages, admission, victims, published }
    }

    /// Whether it last said that it has a group to clean.
    pub fn has_offer(&self) -> bool {
        self.published.offer.is_some()
    }

    /// Finds out what a lack of room comes to.
    pub fn resolve(
        &mut self,
        groups: &mut Groups,
        map: &Map,
        disks: &mut Disks,
        stall: Stall,
    ) -> Stall {
        let Stall::NoRoom(purpose) = stall else { return stall };
        self.publish(groups, map, disks);
        self.admission.lack_of_room(groups, disks, purpose, self.published.hopeful)
    }

    /// How many pages a checkpoint may rewrite to do away with unwanted layers. When room is short,
    /// the cleaner first turns what earlier steps freed into slots.
    pub fn reclaim_pages(&self, groups: &Groups, disks: &Disks) -> usize {
        let room = disks.capacity().room_on_all_disks(groups.replicas());
        let half_groups = match room.allows_extra_group() {
            _ if self.runtime.phase() != Phase::Serving => 0,
            true => room.slack as usize / 2,
            false => usize::from(room.allows(Purpose::Upkeep) && !self.has_offer()),
        };
        (half_groups * disks.group_blocks() / 2).min(self.max_reclaim_pages)
    }

    pub fn can_reclaim(&self, groups: &Groups, map: &Map, disks: &Disks) -> bool {
        map.snapshots().has_garbage() && self.reclaim_pages(groups, disks) > 0
    }

    /// It settles the size of the vDisk's next groups, since it tells the others what those take.
    pub fn publish(&mut self, groups: &mut Groups, map: &Map, disks: &Disks) {
        let owed_blocks = owed_blocks(groups, map, 0);
        groups.size_for_contents(disks, map.most_live_blocks().max(owed_blocks / 2));
        let needs = needs(groups, map, disks, owed_blocks);
        let (table, stock, members) = (groups.table(), groups.stock(), disks.members());
        // The others' debts are in the pool's sum, and this one must be current in it too.
        let SpaceForecast { owed_slots, owed_pieces, .. } = needs;
        let owing = SpaceForecast { owed_slots, owed_pieces, ..self.published };
        members.forecasts().replace(&mut self.published, owing);
        let victim = self.victims.next(groups, map, disks);
        let offer = victim.map(|id| gain_blocks(groups, disks, id).max(1).ilog2() as u8);
        let checkpoints = table.checkpoints();
        let is_working = checkpoints.is_dirty()
            || self.can_reclaim(groups, map, disks)
            || checkpoints.is_running()
            || self.victims.is_cleaning()
            || stock.can_rebalance()
            || groups.open().surplus().next().is_some();
        let can_work = checkpoints.stalled().is_none() && !groups.appends().any_in_doubt();
        let forecast = SpaceForecast {
            offer: offer.filter(|_| can_work),
            hopeful: can_work && (is_working || offer.is_some() || table.has_releases()),
            starved: self.admission.is_starved() || checkpoints.stalled().is_some(),
            wait: self.admission.claim(groups, disks),
            garbage_blocks: stock.garbage_blocks(groups.open(), disks),
            missing_blocks: stock.missing_blocks(),
            rebuild_is_paused: stock.rebuild_is_paused(),
            ..needs
        };
        members.forecasts().replace(&mut self.published, forecast);
    }

    /// Takes back all that the vDisk has told the others.
    pub fn withdraw(&mut self, members: &Members, volume: u64) {
        members.forecasts().replace(&mut self.published, SpaceForecast::default());
        members.pool().heat_stats().set_coldest(volume, std::iter::empty());
    }
}

/// The part of a forecast that says what room the vDisk holds, is owed, and has yet to open.
fn needs(groups: &Groups, map: &Map, disks: &Disks, owed_blocks: usize) -> SpaceForecast {
    let (open, replicas, due) = (groups.open(), groups.replicas(), groups.policy().due(disks));
    let size = open.size(Stream::Meta);
    let (blocks, mut needs) = (disks.blocks_in(size), SpaceForecast::default());
    // An eighth covers headers, the map, and garbage that is not worth cleaning.
    let live_groups = (map.most_live_blocks() * 9 / 8).div_ceil(blocks);
    if size.is_whole() {
        needs.live_slots = ((live_groups + open.len()).min(groups.table().len()) * replicas) as u32;
        needs.owed_slots = (owed_blocks.div_ceil(blocks) * due) as u32;
    } else {
        let open_blocks: usize = open.iter().map(|group| disks.blocks_in(group.size)).sum();
        needs.live_piece_blocks = ((live_groups * blocks + open_blocks) * replicas) as u64;
        // Where a piece ends, a record is cut and a block may be left over.
        needs.owed_pieces[size as usize] = (owed_blocks.div_ceil(blocks - 2) * due) as u32;
        needs.outgrowing_slots = replicas as u32;
    }
    for (stream, size) in [Stream::Log, Stream::Meta].map(|it| (it, open.size(it))) {
        match size {
            _ if open.of(stream).any(|group| group.size >= size) => {}
            GroupSize::Whole => needs.unopened_slots += replicas as u32,
            _ => needs.unopened_piece_blocks += (disks.blocks_in(size) * replicas) as u64,
        }
    }
    needs
}

/// Counts every group's garbage and missing replicas, after each checkpoint and change of disks.
pub(crate) async fn take_stock(groups: GroupIo) {
    let mut counted = None;
    loop {
        let ids = groups.until_serving(|groups, disks| {
            let now = Some((groups.checkpoints().durable(), disks.version(), groups.replicas()));
            (std::mem::replace(&mut counted, now) != now).then(|| groups.table().ids())
        });
        for (step, id) in ids.await.enumerate() {
            groups.runtime().pace(step).await;
            groups.with(|groups, disks| groups.take_stock_of(disks, id));
        }
    }
}
