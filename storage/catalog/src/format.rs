//! The bytes of slot 0: two superblocks and two catalog areas.

use block::{BLOCK_BYTES, Buf, BufMut, SECTOR_BYTES};
use placement_core::DiskId;
use store::geometry::PROBE_AREA;
use store::{Generation, Root};
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::contents::{Contents, to_json};

pub(super) const FORMAT_VERSION: u32 = 1;
/// A disk is blank if this much at each end is zeros.
pub const BLANK_MARGIN_BYTES: u64 = 1 << 20;
pub(super) const SUPERBLOCK_OFFSETS: [u64; 2] = [0, BLANK_MARGIN_BYTES / 2];
/// The areas lie past the margin, so a disk is blank until it has a superblock, which comes last.
pub(super) const AREA_OFFSETS: [u64; 2] = [BLANK_MARGIN_BYTES, BLANK_MARGIN_BYTES + AREA_BYTES];
const AREA_BYTES: u64 = (PROBE_AREA.start - BLANK_MARGIN_BYTES) / 2;
pub(super) const MAX_BODY_BYTES: usize = AREA_BYTES as usize - SECTOR_BYTES;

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

fn unseal<Fields: FromBytes>(block: &[u8], magic: [u8; 8]) -> Result<Fields, Undecodable> {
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
    Ok(Fields::read_from_prefix(rest).expect("a block holds the fields").0)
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
        seal(&mut block, SUPERBLOCK_MAGIC, FORMAT_VERSION, fields.as_bytes());
        block.freeze()
    }

    pub fn decode(block: &[u8]) -> Result<Self, Undecodable> {
        let fields: SuperblockFields = unseal(block, SUPERBLOCK_MAGIC)?;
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

/// The bytes of an area, ready to write.
#[derive(Debug, Clone)]
pub(super) struct Image {
    pub stamp: Stamp,
    pub bytes: Buf,
}

impl Image {
    pub fn new(pool: Uuid, stamp: Stamp, contents: &Contents) -> Self {
        let body = to_json(contents);
        assert!(body.len() <= MAX_BODY_BYTES, "room was set aside for the largest roots");
        let fields = AreaFields {
            body_bytes: (body.len() as u32).into(),
            pool: pool.into_bytes(),
            term: stamp.generation.term.into(),
            counter: stamp.generation.counter.into(),
            claimed_term: stamp.claimed_term.into(),
            body_checksum: xxh3_64(&body).into(),
        };
        let mut bytes = BufMut::zeroed(image_bytes(body.len()));
        seal(&mut bytes, AREA_MAGIC, FORMAT_VERSION, fields.as_bytes());
        bytes[SECTOR_BYTES..][..body.len()].copy_from_slice(&body);
        Self { stamp, bytes: bytes.freeze() }
    }
}

fn image_bytes(body_bytes: usize) -> usize {
    (SECTOR_BYTES + body_bytes).next_multiple_of(BLOCK_BYTES)
}

/// Decodes the area of `pool` whose first bytes `read` returns.
pub(super) fn read_area(
    pool: Uuid,
    mut read: impl FnMut(usize) -> Option<Vec<u8>>,
) -> Result<(Stamp, Contents), Undecodable> {
    let fields: AreaFields = unseal(&read(BLOCK_BYTES).ok_or(Undecodable::Damaged)?, AREA_MAGIC)?;
    let body_bytes = fields.body_bytes.get() as usize;
    if fields.pool != pool.into_bytes() || body_bytes > MAX_BODY_BYTES {
        return Err(Undecodable::NotOurs);
    }
    let image = read(image_bytes(body_bytes)).ok_or(Undecodable::Damaged)?;
    let body = &image[SECTOR_BYTES..][..body_bytes];
    if fields.body_checksum != xxh3_64(body) {
        return Err(Undecodable::Damaged);
    }
    let generation = Generation { term: fields.term.get(), counter: fields.counter.get() };
    refuse_newer_roots(body)?;
    let contents = serde_json::from_slice(body).map_err(|_| Undecodable::Unfamiliar)?;
    Ok((Stamp { generation, claimed_term: fields.claimed_term.get() }, contents))
}

/// A start writes the contents back, which would strip a newer root of what this release ignores.
fn refuse_newer_roots(body: &[u8]) -> Result<(), Undecodable> {
    let contents: serde_json::Value =
        serde_json::from_slice(body).map_err(|_| Undecodable::Unfamiliar)?;
    let vdisks = contents["vdisks"].as_array().into_iter().flatten();
    match vdisks.filter_map(|vdisk| vdisk["root"]["version"].as_u64()).max() {
        Some(version) if version > Root::VERSION.into() => {
            Err(Undecodable::Newer { version: version as u32 })
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_root_of_any_shape_is_a_newer_format() {
        let body = |version| {
            format!(r#"{{"vdisks": [{{"root": {{"version": {version}, "maps": []}}}}]}}"#)
        };
        assert!(refuse_newer_roots(body(2).as_bytes()).is_ok());
        assert!(matches!(
            refuse_newer_roots(body(3).as_bytes()),
            Err(Undecodable::Newer { version: 3 })
        ));
    }
}
