//! A catalog on disks that are held in memory, on a virtual clock.

use std::collections::BTreeMap;

use block::{DiskError, DiskOp, SECTOR_BYTES};
use placement_core::DiskId;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use store::time::MILLISECOND;
use uuid::Uuid;

use crate::{
    BLANK_MARGIN_BYTES, Catalog, Findings, Joiner, Label, MembershipError, Refusal, survey,
};

pub const EIO: DiskError = DiskError::Io { errno: 5 };
const DISK_BYTES: u64 = 1 << 30;

type Sectors = BTreeMap<u64, [u8; SECTOR_BYTES]>;

#[derive(Default)]
pub struct Disk {
    /// Sectors of zeros are left out.
    pub medium: Sectors,
    /// What a killed process left behind: it reads back, and a power cut loses it.
    pub cache: Sectors,
    pub latency_ns: u64,
    pub written_bytes: usize,
    pub error: Option<DiskError>,
    pub outstanding: Option<(DiskId, DiskOp, u64)>,
}

impl Disk {
    fn read(&self, offset: u64, into: &mut [u8]) {
        for (sector, at) in into.chunks_mut(SECTOR_BYTES).zip((offset..).step_by(SECTOR_BYTES)) {
            let stored = self.cache.get(&at).or(self.medium.get(&at));
            sector.copy_from_slice(stored.unwrap_or(&[0; SECTOR_BYTES]));
        }
    }

    fn persist(&mut self, at: u64, sector: [u8; SECTOR_BYTES]) {
        self.cache.remove(&at);
        if sector == [0; SECTOR_BYTES] {
            self.medium.remove(&at);
        } else {
            self.medium.insert(at, sector);
        }
    }

    fn complete(&mut self, op: &mut DiskOp) {
        let written = match op {
            DiskOp::Read { offset, into } => return self.read(*offset, into),
            DiskOp::Flush => std::mem::take(&mut self.cache),
            _ => sectors_of(op),
        };
        self.written_bytes += written.len() * SECTOR_BYTES;
        written.into_iter().for_each(|(at, sector)| self.persist(at, sector));
    }

    /// Each sector of a write that was not acknowledged is on the medium, in the cache, or nowhere.
    fn tear(&mut self, op: &DiskOp, rng: &mut SmallRng) {
        let common_fate = rng.random_bool(0.5).then(|| rng.random_range(0..3));
        for (at, sector) in sectors_of(op) {
            match common_fate.unwrap_or_else(|| rng.random_range(0..3)) {
                0 => self.persist(at, sector),
                1 => drop(self.cache.insert(at, sector)),
                _ => {}
            }
        }
    }

    pub fn starts_blank(&self) -> bool {
        let written =
            self.medium.range(..BLANK_MARGIN_BYTES).chain(self.cache.range(..BLANK_MARGIN_BYTES));
        written
            .map(|(at, sector)| self.cache.get(at).unwrap_or(sector))
            .all(|it| *it == [0; SECTOR_BYTES])
    }

    pub fn flip_bit(&mut self, offset: u64) {
        let within = offset % SECTOR_BYTES as u64;
        if let Some(sector) = self.medium.get_mut(&(offset - within)) {
            sector[within as usize] ^= 1;
        }
    }
}

fn sectors_of(op: &DiskOp) -> Sectors {
    let DiskOp::Write { offset, data } = op else { return Sectors::new() };
    let sectors = data.iter().flat_map(|piece| piece.as_chunks::<SECTOR_BYTES>().0).copied();
    (*offset..).step_by(SECTOR_BYTES).zip(sectors).collect()
}

pub struct Rig {
    pub rng: SmallRng,
    pub now_ns: u64,
    pub disks: Vec<Disk>,
    /// Where in `disks` each id's requests go.
    pub wiring: BTreeMap<DiskId, usize>,
}

impl Rig {
    pub fn new(seed: u64, disks: usize) -> Self {
        let disks = (0..disks).map(|_| Disk { latency_ns: MILLISECOND, ..Disk::default() });
        let rng = SmallRng::seed_from_u64(seed);
        Self { rng, now_ns: 0, disks: disks.collect(), wiring: BTreeMap::new() }
    }

    /// A settled pool of all the disks.
    pub fn formatted(disks: usize) -> (Self, Catalog) {
        let mut rig = Self::new(disks as u64, disks);
        let mut catalog = rig.create(0);
        for index in 1..disks {
            rig.run_until(&mut catalog, Catalog::is_settled);
            rig.join(&mut catalog, index);
        }
        rig.run_until(&mut catalog, Catalog::is_settled);
        while catalog.poll_event().is_some() {}
        (rig, catalog)
    }

    pub fn uuid(&mut self) -> Uuid {
        Uuid::from_u128(self.rng.random())
    }

    fn joiner(&mut self, index: usize) -> Joiner {
        Joiner::new(self.uuid(), DISK_BYTES, format!("disk{index}"))
    }

    pub fn create(&mut self, index: usize) -> Catalog {
        let catalog = Catalog::create(self.uuid(), self.joiner(index), 2, 0);
        self.wiring.insert(catalog.contents().members[0].id, index);
        catalog
    }

    pub fn join(&mut self, catalog: &mut Catalog, index: usize) {
        self.try_to_join(catalog, index).unwrap();
    }

    pub fn try_to_join(
        &mut self,
        catalog: &mut Catalog,
        index: usize,
    ) -> Result<(), MembershipError> {
        let id = catalog.join(self.joiner(index), self.now_ns)?;
        self.wiring.insert(id, index);
        Ok(())
    }

    /// If the catalog wants slots, gives it some that differ from disk to disk.
    pub fn grow(&mut self, catalog: &mut Catalog) {
        if catalog.wants_to_grow() {
            let slots = catalog.contents().members.iter().map(|member| {
                let free = (1..64).filter(|slot| !member.annex.contains(slot));
                (member.id, free.sample(&mut self.rng, Catalog::SLOTS_PER_STEP))
            });
            catalog.grow_annexes(slots.collect());
        }
    }

    pub fn survey(&self, index: usize) -> Result<Label, Refusal> {
        survey(&format!("disk{index}"), DISK_BYTES, |offset, into| {
            self.disks[index].read(offset, into);
            Ok(())
        })
    }

    pub fn findings(&self, index: usize) -> Option<Box<Findings>> {
        match self.survey(index) {
            Ok(Label::Found(findings)) => Some(findings),
            _ => None,
        }
    }

    pub fn open(&mut self, present: &[usize]) -> Result<Catalog, Refusal> {
        self.open_with(present, Catalog::open)
    }

    pub fn open_with(
        &mut self,
        present: &[usize],
        open: fn(&[&Findings]) -> Result<Catalog, Refusal>,
    ) -> Result<Catalog, Refusal> {
        let found: Vec<_> = present.iter().filter_map(|&i| Some((i, self.findings(i)?))).collect();
        let catalog = open(&found.iter().map(|(_, it)| &**it).collect::<Vec<_>>())?;
        self.wiring.clear();
        for (index, findings) in found {
            self.wiring.extend(catalog.identify(&findings).ok().flatten().map(|id| (id, index)));
        }
        Ok(catalog)
    }

    /// Starts what the catalog asks for.
    pub fn submit(&mut self, catalog: &mut Catalog) {
        while let Some((id, op)) = catalog.poll_request(self.now_ns) {
            let disk = &mut self.disks[self.wiring[&id]];
            let earlier = disk.outstanding.replace((id, op, self.now_ns + disk.latency_ns));
            assert!(earlier.is_none(), "two requests are outstanding on {id:?}");
        }
    }

    /// Moves the clock to the next completion or deadline, if there is one.
    pub fn advance(&mut self, catalog: &mut Catalog) -> bool {
        let due = self.disks.iter().filter_map(|disk| Some(disk.outstanding.as_ref()?.2));
        let Some(next_ns) = due.chain(catalog.next_deadline_ns()).min() else { return false };
        self.now_ns = self.now_ns.max(next_ns);
        for disk in &mut self.disks {
            if let Some((id, mut op, _)) = disk.outstanding.take_if(|it| it.2 <= self.now_ns) {
                match disk.error {
                    Some(_) => disk.tear(&op, &mut self.rng),
                    None => disk.complete(&mut op),
                }
                catalog.handle_completion(id, op, disk.error.map_or(Ok(()), Err), self.now_ns);
            }
        }
        self.submit(catalog);
        true
    }

    pub fn run_until(&mut self, catalog: &mut Catalog, done: impl Fn(&Catalog) -> bool) {
        self.submit(catalog);
        while !done(catalog) {
            assert!(self.advance(catalog), "the catalog is stuck");
        }
    }

    pub fn run_until_idle(&mut self, catalog: &mut Catalog) {
        self.submit(catalog);
        while self.advance(catalog) {}
    }

    pub fn crash(&mut self, power_is_cut: bool) {
        for disk in &mut self.disks {
            if let Some((_, op, _)) = disk.outstanding.take() {
                disk.tear(&op, &mut self.rng);
            }
            if power_is_cut {
                disk.cache.clear();
            }
        }
    }
}
