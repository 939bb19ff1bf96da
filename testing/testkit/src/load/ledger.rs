//! What each 4 KiB block may hold, given what was written and what the target answered.
//!
//! A block has a set of possible contents, usually one. An acknowledged write changes every member.
//! A write that was cut off or failed is in doubt: each member is kept, and joined by a copy with the
//! whole of the write's part in this block. A read strikes out the members it contradicts, so that
//! what was seen once must be seen again. A read that contradicts them all is a [`Violation`].

use std::collections::HashMap;
use std::ops::Range;

use itertools::Itertools;
use smart_default::SmartDefault;

use super::sector::{self, SECTOR_BYTES};
use super::{Driver, Error, Kind, Request, Workload};
use crate::host::{Controller, Endpoint, Options};

const BLOCK_SECTORS: u64 = 8;
const BLOCK_BYTES: u64 = BLOCK_SECTORS * SECTOR_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, derive_more::Display)]
enum Sector {
    #[display("zeros")]
    Zeros,
    #[display("write {_0}")]
    Written(u32),
    /// Found: none of this ledger's data. Expected: whatever was there before the ledger.
    #[display("unknown data")]
    Foreign,
    /// Found: data that was written to another sector.
    #[display("another sector's data")]
    Misplaced,
}

type Block = [Sector; BLOCK_SECTORS as usize];

/// The record of a verifying load. It outlives connections: give it to each load on one namespace.
#[derive(SmartDefault, getset::CopyGetters)]
pub struct Ledger {
    #[default([Sector::Zeros; _])]
    untouched: Block,
    possible: HashMap<u64, Vec<Block>>,
    /// Requests in flight, with the numbers of their writes.
    pending: Vec<(Request, u32)>,
    /// Tells this ledger's data from that of earlier runs.
    #[default(rand::random())]
    id: u32,
    last_write: u32,
    /// The end of the last byte that any request has named.
    end_bytes: u64,
    #[getset(get_copy = "pub")]
    tally: Tally,
}

/// What a ledger has seen. Trims count as writes.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Tally {
    pub writes_acknowledged: u64,
    pub writes_in_doubt: u64,
    pub bytes_written: u64,
    pub bytes_checked: u64,
}

impl Ledger {
    /// For a namespace that reads as zeros.
    pub fn blank() -> Self {
        Self::default()
    }

    /// For a namespace with unknown contents. Sectors that the ledger has not written go unchecked.
    pub fn unknown() -> Self {
        Self { untouched: [Sector::Foreign; _], ..Self::default() }
    }

    /// Whether `request` may start. Commands in flight have no order, so only reads may share
    /// sectors; writes to different sectors of one block do run together.
    pub(super) fn admits(&self, request: &Request) -> bool {
        self.pending.iter().all(|(other, _)| {
            let both_read = request.kind == Kind::Read && other.kind == Kind::Read;
            both_read || request.end() <= other.offset || other.end() <= request.offset
        })
    }

    /// Notes an admitted request. For a write, it puts the data to send in `data`.
    pub(super) fn begin(&mut self, request: Request, data: &mut [u8]) {
        self.last_write = self.last_write.wrapping_add((request.kind != Kind::Read).into());
        self.pending.push((request, self.last_write));
        self.end_bytes = self.end_bytes.max(request.end());
        let stamp = u64::from(self.id) << 32 | u64::from(self.last_write);
        let sectors = request.offset / SECTOR_BYTES..;
        for (data, sector) in data.chunks_mut(SECTOR_BYTES as usize).zip(sectors) {
            sector::fill(data, sector, stamp);
        }
    }

    /// Notes that a request succeeded, with `data` if it is a read.
    pub(super) fn complete(&mut self, request: Request, data: &[u8]) -> Result<(), Violation> {
        let index = self.pending.iter().position(|(pending, _)| *pending == request);
        let (_, write) = self.pending.swap_remove(index.expect("the request was begun"));
        if request.kind == Kind::Read {
            self.tally.bytes_checked += request.bytes;
            return self.observe(request, data);
        }
        self.tally.writes_acknowledged += 1;
        self.tally.bytes_written += if request.kind == Kind::Write { request.bytes } else { 0 };
        self.apply(request, write, false);
        Ok(())
    }

    /// Notes that no request in flight will be answered.
    pub(super) fn abandon(&mut self) {
        while let Some((request, write)) = self.pending.pop() {
            if request.kind != Kind::Read {
                self.tally.writes_in_doubt += 1;
                self.apply(request, write, true);
            }
        }
    }

    fn apply(&mut self, request: Request, write: u32, in_doubt: bool) {
        let sector =
            if request.kind == Kind::Write { Sector::Written(write) } else { Sector::Zeros };
        for (block, sectors) in blocks_of(request) {
            let possible = self.possible.entry(block).or_insert_with(|| vec![self.untouched]);
            let changed = ..possible.len();
            if in_doubt {
                possible.extend_from_within(..);
            }
            for contents in &mut possible[changed] {
                contents[sectors.clone()].fill(sector);
            }
            possible.sort_unstable();
            possible.dedup();
        }
    }

    fn observe(&mut self, request: Request, data: &[u8]) -> Result<(), Violation> {
        let mut data = data.chunks(SECTOR_BYTES as usize).zip(request.offset / SECTOR_BYTES..);
        for (block, sectors) in blocks_of(request) {
            let mut found = self.untouched;
            for (found, (data, sector)) in found[sectors.clone()].iter_mut().zip(&mut data) {
                *found = self.classify(data, sector);
            }
            let fits = |contents: &Block| sectors.clone().all(|at| contents[at].allows(found[at]));
            match self.possible.get_mut(&block) {
                Some(possible) if possible.iter().any(fits) => possible.retain(fits),
                None if fits(&self.untouched) => {}
                possible => {
                    let possible = possible.map_or(vec![self.untouched], |all| all.clone());
                    return Err(Violation { block, sectors, found: Box::new(found), possible });
                }
            }
        }
        Ok(())
    }

    fn classify(&self, data: &[u8], sector: u64) -> Sector {
        match sector::identify(data).filter(|(_, stamp)| stamp >> 32 == u64::from(self.id)) {
            Some((home, stamp)) if home == sector => Sector::Written(stamp as u32),
            Some(_) => Sector::Misplaced,
            _ if data == [0; SECTOR_BYTES as usize] => Sector::Zeros,
            _ => Sector::Foreign,
        }
    }

    /// Reads and checks everything up to the last byte that a load has touched. That also settles
    /// every write in doubt.
    pub fn check(&mut self, endpoint: &Endpoint, options: &Options) -> Result<(), Error> {
        let mut controller = Controller::connect(endpoint, options)?;
        let reads = Request::sweep(Kind::Read, self.end_bytes, controller.identity());
        let workload = Workload { depth: 8, ..Workload::default() };
        Driver::new(&mut controller, &workload, Some(self))?.run(reads, None)
    }
}

impl Sector {
    fn allows(self, found: Self) -> bool {
        self == found || (self, found) == (Self::Foreign, Self::Zeros)
    }
}

/// Each block that `request` touches, and the sectors it covers there.
fn blocks_of(request: Request) -> impl Iterator<Item = (u64, Range<usize>)> {
    (request.offset / BLOCK_BYTES..request.end().div_ceil(BLOCK_BYTES)).map(move |block| {
        let within = |offset: u64| offset.saturating_sub(block * BLOCK_BYTES).min(BLOCK_BYTES);
        let sector = |offset| (within(offset) / SECTOR_BYTES) as usize;
        (block, sector(request.offset)..sector(request.end()))
    })
}

/// A block held something that it must not: a write was lost, torn, undone or corrupted.
#[derive(Debug, thiserror::Error)]
#[error(
    "wrong data in sectors {sectors:?} of the 4 KiB block at byte {}: found {}, expected {}",
    block * BLOCK_BYTES,
    self.describe(found),
    possible.iter().map(|contents| self.describe(contents)).join(" or ")
)]
pub struct Violation {
    block: u64,
    sectors: Range<usize>,
    found: Box<Block>,
    possible: Vec<Block>,
}

impl Violation {
    fn describe(&self, contents: &Block) -> String {
        format!("[{}]", contents[self.sectors.clone()].iter().format(", "))
    }
}

#[cfg(test)]
mod tests;
