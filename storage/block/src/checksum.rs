//! CRC32C, which serves both the wire digests and the store.

use crc_fast::{CrcAlgorithm, Digest};

use crate::BLOCK_BYTES;
use crate::prefetch;

/// The CRC32C (Castagnoli) of `bytes`.
pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// The CRC32C of each whole block.
pub fn block_crc32cs(bytes: &[u8]) -> impl Iterator<Item = u32> {
    let blocks = bytes.chunks_exact(BLOCK_BYTES);
    let mut ahead = blocks.clone().skip(1);
    blocks.map(move |block| {
        // What a disk has just read is in no near cache, and the processor's own prefetching stops
        // at the end of each page.
        prefetch(ahead.next().unwrap_or_default());
        crc32c(block)
    })
}

/// A CRC32C over bytes that arrive in pieces.
pub struct Crc32c(Digest);

impl Default for Crc32c {
    fn default() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc32Iscsi))
    }
}

impl Crc32c {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(&self) -> u32 {
        self.0.finalize() as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_vectors_of_rfc_3720() {
        assert_eq!(crc32c(&[0; 32]), 0x8a91_36aa);
        let mut pieces = Crc32c::default();
        pieces.update(&[0xff; 5]);
        pieces.update(&[0xff; 27]);
        assert_eq!(pieces.finish(), 0x62a8_ab43);
    }
}
