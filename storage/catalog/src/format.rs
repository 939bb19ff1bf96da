//! The bytes of slot 0: two superblocks and two catalog areas.

use block::{BLOCK_BYTES, Buf, BufMut, SECTOR_BYTES};
use placement_core::DiskId;
use store::Generation;
use store::geometry::PROBE_AREA;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::area::{Area, MAX_SLOTS, max_body_bytes};
use super::contents::Contents;
use super::log;

pub(super) const FORMAT_VERSION: u32 = 2;
/// Superblocks have not changed since, so an upgrade leaves them alone.
const FIRST_VERSION: u32 = 1;
/// A disk is blank if this much at each end is zeros.
pub const BLANK_MARGIN_BYTES: u64 = 1 << 20;
pub(super) const SUPERBLOCK_OFFSETS: [u64; 2] = [0, BLANK_MARGIN_BYTES / 2];
/// The areas lie past the margin, so a disk is blank until it has a superblock, which comes last.
pub(super) const AREA_OFFSETS: [u64; 2] = [BLANK_MARGIN_BYTES, BLANK_MARGIN_BYTES + AREA_BYTES];
pub(super) const AREA_BYTES: u64 = (PROBE_AREA.start - BLANK_MARGIN_BYTES) / 2;

const SUPERBLOCK_MAGIC: [u8; 8] = *b"SIDESTEP";
const AREA_MAGIC: [u8; 8] = *b"SSCATLOG";

/// Opens a superblock or an area in every format version, so that rot is told from a later format.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Seal {
    magic: [u8; 8],
    /// Of the rest of the sector.
    checksum: U64,
    version: U32,
}

const SEALED_FROM: usize = std::mem::offset_of!(Seal, version);

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct SuperblockFields {
    disk_id: U32,
    pool: [u8; 16],
    disk: [u8; 16],
    size_bytes: U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct AreaFields {
    body_bytes: U32,
    pool: [u8; 16],
    term: U64,
    counter: U64,
    claimed_term: U64,
    body_checksum: U64,
    /// Those of the annex that it goes on in, and then zeros.
    slots: [U32; MAX_SLOTS],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Undecodable {
    NotOurs,
    Damaged,
    Newer {
        version: u32,
    },
    /// Its checksum is right, so it is as it was written, and must not be mended away.
    Unfamiliar,
}

pub(super) fn seal(block: &mut [u8], magic: [u8; 8], version: u32, fields: &[u8]) {
    let (seal, rest) = Seal::mut_from_prefix(block).expect("a block holds a seal");
    *seal = Seal { magic, checksum: 0.into(), version: version.into() };
    rest[..fields.len()].copy_from_slice(fields);
    let checksum = xxh3_64(&block[SEALED_FROM..SECTOR_BYTES]);
    block[magic.len()..SEALED_FROM].copy_from_slice(&checksum.to_le_bytes());
}

fn unseal<Fields: FromBytes>(block: &[u8], magic: [u8; 8]) -> Result<(u32, Fields), Undecodable> {
    let (seal, rest) = Seal::ref_from_prefix(block).expect("a block holds a seal");
    if seal.magic != magic {
        return Err(Undecodable::NotOurs);
    }
    if seal.checksum != xxh3_64(&block[SEALED_FROM..SECTOR_BYTES]) {
        return Err(Undecodable::Damaged);
    }
    if seal.version > FORMAT_VERSION {
        return Err(Undecodable::Newer { version: seal.version.get() });
    }
    Ok((seal.version.get(), Fields::read_from_prefix(rest).expect("a block holds the fields").0))
}

/// Says which disk of which pool this is. It lies in one sector, so a write of it cannot tear.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Superblock {
    pub pool: Uuid,
    pub disk: Uuid,
    pub id: DiskId,
    pub size_bytes: u64,
}

impl Superblock {
    pub fn encode(&self) -> Buf {
        let fields = SuperblockFields {
            disk_id: self.id.0.into(),
            pool: self.pool.into_bytes(),
            disk: self.disk.into_bytes(),
            size_bytes: self.size_bytes.into(),
        };
        let mut block = BufMut::zeroed(BLOCK_BYTES);
        seal(&mut block, SUPERBLOCK_MAGIC, FIRST_VERSION, fields.as_bytes());
        block.freeze()
    }

    pub fn decode(block: &[u8]) -> Result<Self, Undecodable> {
        let (_, fields): (_, SuperblockFields) = unseal(block, SUPERBLOCK_MAGIC)?;
        Ok(Self {
            pool: Uuid::from_bytes(fields.pool),
            disk: Uuid::from_bytes(fields.disk),
            id: DiskId(fields.disk_id.get()),
            size_bytes: fields.size_bytes.get(),
        })
    }
}

/// Tells the copies in two areas apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp {
    pub generation: Generation,
    /// The writer's term. It runs ahead of the generation's while a start claims it.
    pub claimed_term: u64,
}

/// The first sector of an area.
pub(super) struct AreaHeader {
    pub pool: Uuid,
    pub stamp: Stamp,
    pub body_bytes: usize,
    pub body_checksum: u64,
    pub slots: Vec<u32>,
}

impl AreaHeader {
    pub fn encode(&self, block: &mut [u8]) {
        let fields = AreaFields {
            body_bytes: (self.body_bytes as u32).into(),
            pool: self.pool.into_bytes(),
            term: self.stamp.generation.term.into(),
            counter: self.stamp.generation.counter.into(),
            claimed_term: self.stamp.claimed_term.into(),
            body_checksum: self.body_checksum.into(),
            slots: std::array::from_fn(|index| self.slots.get(index).copied().unwrap_or(0).into()),
        };
        seal(block, AREA_MAGIC, FORMAT_VERSION, fields.as_bytes());
    }
}

/// Decodes one of the areas of `pool`, through `read(offset, len)`.
pub(super) fn read_area(
    pool: Uuid,
    copy: usize,
    mut read: impl FnMut(u64, usize) -> Option<Vec<u8>>,
) -> Result<(Stamp, Contents), Undecodable> {
    let mut bytes = read(AREA_OFFSETS[copy], BLOCK_BYTES).ok_or(Undecodable::Damaged)?;
    let (version, fields): (_, AreaFields) = unseal(&bytes, AREA_MAGIC)?;
    let slots = fields.slots.iter().map(|slot| slot.get()).take_while(|&slot| slot != 0);
    let (area, body_bytes) = (Area::new(copy, slots.collect()), fields.body_bytes.get() as usize);
    if fields.pool != pool.into_bytes() || body_bytes > max_body_bytes(area.slots().len()) {
        return Err(Undecodable::NotOurs);
    }
    let end = (SECTOR_BYTES + body_bytes).next_multiple_of(BLOCK_BYTES);
    while bytes.len() < end {
        let (run, offset) = area.first_run(bytes.len()..end);
        bytes.extend(read(offset, run.len()).ok_or(Undecodable::Damaged)?);
    }
    let body = &bytes[SECTOR_BYTES..][..body_bytes];
    if fields.body_checksum != xxh3_64(body) {
        return Err(Undecodable::Damaged);
    }
    let contents = match version {
        // The whole contents as one object. The start that reads it writes it back as a log.
        FIRST_VERSION => serde_json::from_slice(body).map_err(|_| Undecodable::Unfamiliar)?,
        _ => log::replay(body)?,
    };
    let generation = Generation { term: fields.term.get(), counter: fields.counter.get() };
    Ok((Stamp { generation, claimed_term: fields.claimed_term.get() }, contents))
}
