//! Little-endian fields at the byte offsets by which the specifications name them.

pub(crate) fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    *bytes[offset..].first_chunk().expect("a field lies inside its structure")
}

pub(crate) fn u16_at(bytes: &[u8], offset: usize) -> u16 {
    u16::from_le_bytes(array_at(bytes, offset))
}

pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(array_at(bytes, offset))
}

pub(crate) fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(array_at(bytes, offset))
}

pub(crate) trait PutFields {
    fn put(&mut self, offset: usize, bytes: &[u8]);

    fn put_u16(&mut self, offset: usize, value: u16) {
        self.put(offset, &value.to_le_bytes());
    }

    fn put_u32(&mut self, offset: usize, value: u32) {
        self.put(offset, &value.to_le_bytes());
    }

    fn put_u64(&mut self, offset: usize, value: u64) {
        self.put(offset, &value.to_le_bytes());
    }

    /// An ASCII field: cut to `width`, or padded with spaces.
    fn put_text(&mut self, offset: usize, width: usize, text: &str) {
        self.put(offset, &format!("{text:width$}").as_bytes()[..width]);
    }

    /// A qualified name, in a zeroed field that ends it.
    fn put_nqn(&mut self, offset: usize, nqn: &str) {
        self.put(offset, &nqn.as_bytes()[..nqn.len().min(MAX_NQN_BYTES)]);
    }
}

pub(crate) const MAX_NQN_BYTES: usize = 223;

impl PutFields for [u8] {
    fn put(&mut self, offset: usize, bytes: &[u8]) {
        self[offset..offset + bytes.len()].copy_from_slice(bytes);
    }
}
