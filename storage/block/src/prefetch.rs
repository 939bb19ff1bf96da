//! Hints to the processor's caches.

const LINE_BYTES: usize = 64;

/// Starts to bring bytes that will soon be read into the cache.
#[inline]
pub fn prefetch(bytes: &[u8]) {
    prefetch_at(bytes.as_ptr(), bytes.len());
}

/// The same for bytes that cannot be borrowed. Any address will do.
#[inline]
pub fn prefetch_at(start: *const u8, len: usize) {
    for _line in (0..len).step_by(LINE_BYTES).map(|offset| start.wrapping_add(offset)) {
        // SAFETY: every x86-64 has SSE, and a prefetch neither faults nor shows any bytes.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T1>(_line.cast());
        }
    }
}
