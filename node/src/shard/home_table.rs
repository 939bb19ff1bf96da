//! Which shard has each vDisk.
//!
//! A connection cannot change threads once a front end has it. So in a cluster a family changes
//! shards only as this node takes it, and only if no host is attached to it here.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use catalog::VDisk;
use cluster::records::FamilyId;
use cluster::spreader::Offer;
use rustc_hash::FxHashMap;

use super::commands::VdiskId;
use super::homes::{Home, Homes, locked};

/// Keeps a vDisk on its shard, until it is dropped.
#[derive(Clone, Default)]
pub struct Anchor(Arc<()>);

struct Entry {
    home: Arc<Home>,
    family: FamilyId,
    is_owned: bool,
    anchor: Anchor,
}

impl Entry {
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
}

/// The router fills it, and the control logic reads it.
#[derive(Clone)]
pub struct HomeTable(Arc<Mutex<Table>>);

impl HomeTable {
    pub(super) fn new(shards: usize) -> Self {
        let table = Table { entries: FxHashMap::default(), loads: vec![Load::default(); shards] };
        Self(Arc::new(table.into()))
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Table> {
        locked(&self.0)
    }

    pub fn shard_of(&self, vdisk: VdiskId) -> Option<usize> {
        self.lock().shard_of(vdisk)
    }

    /// The families that are owned here and `are_free`, in the order that leaves the shards even.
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

    fn insert(&mut self, vdisk: VdiskId, entry: Entry) {
        let load = &mut self.loads[entry.home.shard()];
        (load.owned, load.all) = (load.owned + usize::from(entry.is_owned), load.all + 1);
        self.entries.insert(vdisk, entry);
    }

    fn remove(&mut self, vdisk: VdiskId) -> Option<Entry> {
        let entry = self.entries.remove(&vdisk)?;
        let load = &mut self.loads[entry.home.shard()];
        (load.owned, load.all) = (load.owned - usize::from(entry.is_owned), load.all - 1);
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

    /// Gives a vDisk to the shard with the fewest, unless it has one or must join its source.
    pub fn settle(&mut self, record: &VDisk, is_owned: bool, joins_source: bool) -> Homes {
        let source = record.source.and_then(|source| self.entries.get(&source.vdisk));
        let (family, source) =
            (source.map_or(record.id, |it| it.family), source.map(|it| it.home.clone()));
        let entry = self.remove(record.id).unwrap_or_else(|| {
            let joined = source.as_ref().filter(|_| joins_source).map(|source| source.shard());
            let home = Home::new(joined.unwrap_or_else(|| self.emptiest(is_owned))).into();
            Entry { home, family, is_owned, anchor: Anchor::default() }
        });
        let own = entry.home.clone();
        self.insert(record.id, Entry { is_owned, ..entry });
        Homes::new(own, source)
    }

    /// Counts a family, none of which is open, as owned. Returns the shard that it has left and the
    /// one that it has now, if another is emptier and it is free to go.
    pub fn resettle(&mut self, members: &[VdiskId]) -> Option<(usize, usize)> {
        let entries = Vec::from_iter(members.iter().filter_map(|&id| Some((id, self.remove(id)?))));
        let (from, to) = (entries.first()?.1.home.shard(), self.emptiest(true));
        let moves = self.loads[to].owned < self.loads[from].owned
            && !entries.iter().any(|(_, entry)| entry.is_anchored());
        for (id, entry) in entries {
            let home = if moves { Home::new(to).into() } else { entry.home };
            self.insert(id, Entry { home, is_owned: true, ..entry });
        }
        moves.then_some((from, to))
    }

    fn offer(&self, is_free: impl Fn(FamilyId) -> bool) -> Offer {
        let mut families = BTreeMap::<_, (usize, bool)>::new();
        for entry in self.entries.values().filter(|it| it.is_owned && is_free(it.family)) {
            let (members, is_anchored) =
                families.entry((entry.family, entry.home.shard())).or_default();
            (*members, *is_anchored) = (*members + 1, *is_anchored || entry.is_anchored());
        }
        let least = self.loads[self.emptiest(true)].owned;
        let (mut left, mut order, mut crowded) = (self.loads.clone(), Vec::new(), None);
        for ((family, shard), (members, is_anchored)) in families {
            let owned = self.loads[shard].owned;
            if !is_anchored && least + members < owned {
                crowded = crowded.max(Some((owned, family)));
            }
            order.push((Reverse(left[shard].owned), family));
            left[shard].owned -= members;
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
        (1..=6).for_each(|id| drop(table.lock().settle(&record(id), false, true)));
        owned.iter().for_each(|&id| drop(table.lock().settle(&record(id), true, true)));
        table
    }

    #[test]
    fn a_family_that_is_taken_goes_to_an_emptier_shard_unless_a_host_is_attached() {
        let table = table(&[1]);
        let mut table = table.lock();
        let host = table.anchor(3);
        assert_eq!(table.resettle(&[3]), None);
        drop(host);
        assert_eq!(table.resettle(&[5]), Some((0, 1)));
        assert_eq!(table.resettle(&[2]), None);
        assert_eq!([1, 2, 3, 5].map(|id| table.shard_of(id).unwrap()), [0, 1, 0, 1]);
    }

    #[test]
    fn the_fullest_shard_gives_first() {
        let table = table(&[1, 2, 3, 5]);
        let Offer { families, crowded } = table.offer(|_| true);
        assert_eq!((families, crowded), (vec![1, 3, 2, 5], Some(5)));
        let _host = table.lock().anchor(5);
        assert_eq!(table.offer(|family| family != 3).crowded, Some(1));
        table.lock().resettle(&[1]);
        assert_eq!(table.offer(|_| true).crowded, None);
    }
}
