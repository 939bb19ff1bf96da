//! Which shard or node has each vDisk, and which vDisk it is a clone of.
//!
//! A connection cannot change threads once a front end has it. So in a cluster a vDisk changes
//! shards only as this node takes it, and only if no host is attached to it here.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, MutexGuard};

use catalog::{Source, VDisk};
use cluster::records::FamilyId;
use cluster::spreader::Offer;
use rustc_hash::FxHashMap;

use super::commands::VdiskId;
use super::homes::{Home, locked};

/// Keeps a vDisk on its shard, until it is dropped.
#[derive(Clone, Default)]
pub struct Anchor(Arc<()>);

/// Which node is to have a vDisk open.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Owner {
    This,
    Other(Option<u16>),
}

/// Where a vDisk can be asked for its blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Shard(usize),
    Node(u16),
    /// It is between owners.
    Nowhere,
}

struct Entry {
    home: Arc<Home>,
    source: Option<Source>,
    owner: Owner,
    anchor: Anchor,
}

impl Entry {
    fn is_owned(&self) -> bool {
        self.owner == Owner::This
    }

    fn is_anchored(&self) -> bool {
        Arc::strong_count(&self.anchor.0) > 1
    }
}

/// The vDisks that a shard serves count before those that it only forwards.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Load {
    owned: usize,
    all: usize,
}

pub(super) struct Table {
    entries: FxHashMap<VdiskId, Entry>,
    loads: Vec<Load>,
    version: Arc<AtomicU64>,
}

/// The router fills it, and the control logic reads it.
#[derive(Clone)]
pub struct HomeTable {
    table: Arc<Mutex<Table>>,
    version: Arc<AtomicU64>,
}

impl HomeTable {
    pub(super) fn new(shards: usize) -> Self {
        let (loads, version) = (vec![Load::default(); shards], Arc::<AtomicU64>::default());
        let table = Table { entries: FxHashMap::default(), loads, version: version.clone() };
        Self { table: Arc::new(table.into()), version }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Table> {
        locked(&self.table)
    }

    /// Rises with each change.
    #[inline]
    pub(super) fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub fn shard_of(&self, vdisk: VdiskId) -> Option<usize> {
        self.lock().shard_of(vdisk)
    }

    /// The families that are owned here and `are_free`, in the order that leaves the shards even. Each
    /// goes by its first vDisk.
    pub fn offer(&self, is_free: impl Fn(FamilyId) -> bool) -> Offer {
        self.lock().offer(is_free)
    }
}

impl Table {
    pub fn shard_of(&self, vdisk: VdiskId) -> Option<usize> {
        self.entries.get(&vdisk).map(|entry| entry.home.shard())
    }

    pub fn anchor(&self, vdisk: VdiskId) -> Option<(usize, Anchor)> {
        self.entries.get(&vdisk).map(|entry| (entry.home.shard(), entry.anchor.clone()))
    }

    pub fn place_of(&self, vdisk: VdiskId) -> Place {
        match self.entries.get(&vdisk).map(|entry| (entry.owner, entry.home.shard())) {
            Some((Owner::This, shard)) => Place::Shard(shard),
            Some((Owner::Other(Some(node)), _)) => Place::Node(node),
            _ => Place::Nowhere,
        }
    }

    /// Nearest first.
    pub fn ancestors(&self, clone: VdiskId) -> Vec<(Source, Place)> {
        let source_of = |id| self.entries.get(&id)?.source;
        let sources = std::iter::successors(source_of(clone), |source| source_of(source.vdisk));
        sources.map(|source| (source, self.place_of(source.vdisk))).collect()
    }

    /// Follows a change to a vDisk's record. Returns its shard.
    pub fn update(&mut self, record: &VDisk) -> Option<usize> {
        let entry = self.remove(record.id)?;
        self.insert(record.id, Entry { source: record.source, ..entry });
        self.shard_of(record.id)
    }

    fn insert(&mut self, vdisk: VdiskId, entry: Entry) {
        self.version.fetch_add(1, Release);
        let load = &mut self.loads[entry.home.shard()];
        (load.owned, load.all) = (load.owned + usize::from(entry.is_owned()), load.all + 1);
        self.entries.insert(vdisk, entry);
    }

    fn remove(&mut self, vdisk: VdiskId) -> Option<Entry> {
        let entry = self.entries.remove(&vdisk)?;
        self.version.fetch_add(1, Release);
        let load = &mut self.loads[entry.home.shard()];
        (load.owned, load.all) = (load.owned - usize::from(entry.is_owned()), load.all - 1);
        Some(entry)
    }

    pub fn forget(&mut self, vdisk: VdiskId) {
        self.remove(vdisk);
    }

    fn emptiest(&self, is_for_owned: bool) -> usize {
        let load = |&shard: &usize| match self.loads[shard] {
            Load { all, .. } if !is_for_owned => Load { owned: 0, all },
            load => load,
        };
        (0..self.loads.len()).min_by_key(load).expect("there is a shard")
    }

    /// Gives a vDisk to the shard with the fewest, unless it has one.
    pub fn settle(&mut self, record: &VDisk, owner: Owner) -> Arc<Home> {
        let (home, anchor) = match self.remove(record.id) {
            Some(entry) => (entry.home, entry.anchor),
            None => (Home::new(self.emptiest(owner == Owner::This)).into(), Anchor::default()),
        };
        self.insert(record.id, Entry { home: home.clone(), source: record.source, owner, anchor });
        home
    }

    pub fn home_of(&self, vdisk: VdiskId) -> Option<Arc<Home>> {
        self.entries.get(&vdisk).map(|entry| entry.home.clone())
    }

    /// Counts a vDisk that is not open as owned. Returns the shard that it has left and the one that
    /// it has now, if another is emptier and it is free to go.
    pub fn resettle(&mut self, vdisk: VdiskId) -> Option<(usize, usize)> {
        let entry = self.remove(vdisk)?;
        let (from, to) = (entry.home.shard(), self.emptiest(true));
        let moves = self.loads[to].owned < self.loads[from].owned && !entry.is_anchored();
        let home = if moves { Home::new(to).into() } else { entry.home };
        self.insert(vdisk, Entry { home, owner: Owner::This, ..entry });
        moves.then_some((from, to))
    }

    fn offer(&self, is_free: impl Fn(FamilyId) -> bool) -> Offer {
        let free = self.entries.iter().filter(|(id, entry)| entry.is_owned() && is_free(**id));
        let least = self.loads[self.emptiest(true)].owned;
        let (mut left, mut order, mut crowded) = (self.loads.clone(), Vec::new(), None);
        for (&family, entry) in BTreeMap::from_iter(free) {
            let shard = entry.home.shard();
            let owned = self.loads[shard].owned;
            if !entry.is_anchored() && least + 1 < owned {
                crowded = crowded.max(Some((owned, family)));
            }
            order.push((Reverse(left[shard].owned), family));
            left[shard].owned -= 1;
        }
        order.sort_unstable();
        let families = order.into_iter().map(|(_, family)| family).collect();
        Offer { families, crowded: crowded.map(|(_, family)| family) }
    }
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    /// Two shards with three vDisks each, of which the odd ones are on the first.
    fn table(owned: &[VdiskId]) -> HomeTable {
        let table = HomeTable::new(2);
        let record = |id| VDisk::new(String::new(), Uuid::from_u64_pair(0, id), 0, 1);
        (1..=6).for_each(|id| drop(table.lock().settle(&record(id), Owner::Other(None))));
        owned.iter().for_each(|&id| drop(table.lock().settle(&record(id), Owner::This)));
        table
    }

    #[test]
    fn a_family_that_is_taken_goes_to_an_emptier_shard_unless_a_host_is_attached() {
        let table = table(&[1]);
        let mut table = table.lock();
        let host = table.anchor(3);
        assert_eq!(table.resettle(3), None);
        drop(host);
        assert_eq!(table.resettle(5), Some((0, 1)));
        assert_eq!(table.resettle(2), None);
        assert_eq!([1, 2, 3, 5].map(|id| table.shard_of(id).unwrap()), [0, 1, 0, 1]);
    }

    #[test]
    fn the_fullest_shard_gives_first() {
        let table = table(&[1, 2, 3, 5]);
        let Offer { families, crowded } = table.offer(|_| true);
        assert_eq!((families, crowded), (vec![1, 3, 2, 5], Some(5)));
        let _host = table.lock().anchor(5);
        assert_eq!(table.offer(|family| family != 3).crowded, Some(1));
        table.lock().resettle(1);
        assert_eq!(table.offer(|_| true).crowded, None);
    }
}
