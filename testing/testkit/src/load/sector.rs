//! Sectors that say where they belong and which write they came from.
//!
//! A sector is 64 little-endian words: its own number, the write's number, and 62 that follow from
//! those two.

pub const SECTOR_BYTES: u64 = 512;

pub fn fill(data: &mut [u8], sector: u64, write: u64) {
    for (bytes, word) in data.chunks_exact_mut(8).zip(words(sector, write)) {
        bytes.copy_from_slice(&word.to_le_bytes());
    }
}

/// The sector and write numbers of a sector that is exactly as [`fill`] made it.
pub fn identify(data: &[u8]) -> Option<(u64, u64)> {
    let found = data.as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes));
    let mut header = found.clone();
    let (sector, write) = (header.next()?, header.next()?);
    found.eq(words(sector, write)).then_some((sector, write))
}

fn words(sector: u64, write: u64) -> impl Iterator<Item = u64> {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let key = (sector.wrapping_mul(ODD) ^ write).wrapping_mul(ODD);
    let rest = (0..62).map(move |index| key.wrapping_add(index).wrapping_mul(ODD));
    [sector, write].into_iter().chain(rest)
}
