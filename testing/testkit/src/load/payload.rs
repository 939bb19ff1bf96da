//! The data that writes carry.

use rand::RngExt;

/// Random bytes, which do not compress.
pub(super) struct Payload {
    bytes: Vec<u8>,
    /// Where the next write's data begins, or `None` if all begin alike, which is easy on the cache.
    position: Option<usize>,
}

impl Payload {
    /// Longer than a compressor looks back.
    const CYCLE_BYTES: usize = 8 << 20;

    /// Each write is a prefix of the same bytes.
    pub fn fixed(longest_bytes: usize) -> Self {
        let mut bytes = vec![0; longest_bytes];
        rand::rng().fill(&mut bytes[..]);
        Self { bytes, position: None }
    }

    /// Each write goes on where the last ended, so that several together do not compress either.
    pub fn varied(longest_bytes: usize) -> Self {
        Self { position: Some(0), ..Self::fixed(Self::CYCLE_BYTES + longest_bytes) }
    }

    pub fn take(&mut self, length: usize) -> &mut [u8] {
        let start = self.position.unwrap_or(0);
        self.position = self.position.map(|_| (start + length) % Self::CYCLE_BYTES);
        &mut self.bytes[start..][..length]
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    #[test]
    fn varied_writes_share_no_sector_until_the_cycle_ends() {
        const WRITE_BYTES: usize = 68 << 10;
        let mut payload = Payload::varied(WRITE_BYTES);
        let writes = (0..200).map(|_| payload.take(WRITE_BYTES).to_vec()).collect_vec().concat();
        assert!(writes[..Payload::CYCLE_BYTES].chunks(512).all_unique());
    }
}
