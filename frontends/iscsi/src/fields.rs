//! Big-endian fields, at the byte ranges by which the specifications name them.

use std::ops::Range;

pub(crate) trait Fields {
    fn field(&self, bytes: Range<usize>) -> u64;

    /// A value that is too large for its field is stored as the largest that fits.
    fn set_field(&mut self, bytes: Range<usize>, value: u64);
}

impl Fields for [u8] {
    #[inline]
    fn field(&self, bytes: Range<usize>) -> u64 {
        let mut wide = [0; 8];
        wide[8 - bytes.len()..].copy_from_slice(&self[bytes]);
        u64::from_be_bytes(wide)
    }

    #[inline]
    fn set_field(&mut self, bytes: Range<usize>, value: u64) {
        let unused = 8 - bytes.len();
        self[bytes].copy_from_slice(&value.min(u64::MAX >> (8 * unused)).to_be_bytes()[unused..]);
    }
}
