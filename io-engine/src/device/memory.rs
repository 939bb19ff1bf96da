//! A disk in anonymous memory.

use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::{Mutex, PoisonError};

use block::{Mapping, prefetch_at};
use rustix::mm::{self, Advice};

/// The span of one lock, and of one huge page.
const STRIPE_BYTES: usize = 2 << 20;

/// So much of a disk is faulted in at the start and never given back, since a page fault costs more
/// than the write that meets it. The store uses low slots first.
const RESIDENT_BYTES: u64 = 4 << 30;

pub(crate) struct Memory {
    bytes: Mapping,
    /// Makes overlapping requests from two threads sound. A slot has one owner, so nobody waits.
    stripes: Box<[Mutex<()>]>,
}

impl Memory {
    pub(super) fn new(size_bytes: u64) -> io::Result<Self> {
        let len = usize::try_from(size_bytes).map_err(|_| io::ErrorKind::OutOfMemory)?;
        let bytes = Mapping::new(len)?;
        let stripes = (0..len.div_ceil(STRIPE_BYTES)).map(|_| Mutex::new(())).collect();
        let memory = Self { bytes, stripes };
        memory.advise(0, size_bytes.min(RESIDENT_BYTES), Advice::LinuxPopulateWrite);
        Ok(memory)
    }

    pub fn read_at(&self, offset: u64, into: &mut [u8]) {
        self.for_each_stripe(offset, into.len(), |start, part| {
            let into = &mut into[part];
            // SAFETY: `start` is valid for the part's length and its stripe is locked; nothing
            // borrows from the mapping, so `into` lies elsewhere.
            unsafe { ptr::copy_nonoverlapping(start, into.as_mut_ptr(), into.len()) };
        });
    }

    /// Starts to bring a range into the cache, as a hint that it will soon be read.
    #[inline]
    pub fn prefetch(&self, offset: u64, len: usize) {
        prefetch_at(self.bytes.address(offset as usize, len).as_ptr(), len);
    }

    pub fn write_at(&self, offset: u64, data: &[u8]) {
        self.for_each_stripe(offset, data.len(), |start, part| {
            let data = &data[part];
            // SAFETY: as in `read_at`, with `data` as the source.
            unsafe { copy_past_the_cache(data, start) };
        });
    }

    /// Takes the page faults now, all in one call.
    pub fn reserve(&self, offset: u64, len: u64) {
        if offset + len > RESIDENT_BYTES {
            self.advise(offset, len, Advice::LinuxPopulateWrite);
        }
    }

    pub fn discard(&self, offset: u64, len: u64) {
        if offset >= RESIDENT_BYTES {
            self.advise(offset, len, Advice::LinuxDontNeed);
        }
    }

    fn advise(&self, offset: u64, len: u64, advice: Advice) {
        // The kernel rounds a length up to whole pages, which may be larger than a block.
        let page_bytes = rustix::param::page_size() as u64;
        let first = offset.next_multiple_of(page_bytes);
        let len = ((offset + len) / page_bytes * page_bytes).saturating_sub(first);
        self.for_each_stripe(first, len as usize, |start, part| {
            // SAFETY: these whole pages are in the mapping, their stripe is locked and nothing
            // borrows them, so they may change. Advice that is refused costs only time or memory.
            let _ = unsafe { mm::madvise(start.cast(), part.len(), advice) };
        });
    }

    /// Calls `visit` under each stripe's lock, with an address and the part of `0..len` found there.
    fn for_each_stripe(
        &self,
        offset: u64,
        len: usize,
        mut visit: impl FnMut(*mut u8, Range<usize>),
    ) {
        let mut done = 0;
        while done < len {
            let at = offset as usize + done;
            let step = (len - done).min(STRIPE_BYTES - at % STRIPE_BYTES);
            let _held =
                self.stripes[at / STRIPE_BYTES].lock().unwrap_or_else(PoisonError::into_inner);
            visit(self.bytes.address(at, step).as_ptr(), done..done + step);
            done += step;
        }
    }
}

/// Copies without first reading the destination into the cache, which would take as long again and
/// push out what is in use.
///
/// # Safety
/// `to` must be valid for writes of `from.len()` bytes that nothing else is using.
unsafe fn copy_past_the_cache(from: &[u8], to: *mut u8) {
    #[cfg(target_arch = "x86_64")]
    if let (pieces, []) = from.as_chunks::<16>()
        && to.addr().is_multiple_of(16)
    {
        use std::arch::x86_64::{_mm_loadu_si128, _mm_sfence, _mm_stream_si128};
        // SAFETY: every x86-64 has SSE2, each store is aligned and within `to`'s bytes, and the
        // fence orders the stores before anything else touches those bytes.
        return unsafe {
            for (index, piece) in pieces.iter().enumerate() {
                _mm_stream_si128(to.add(16 * index).cast(), _mm_loadu_si128(piece.as_ptr().cast()));
            }
            _mm_sfence();
        };
    }
    // SAFETY: the caller vouches for `to`, and `from` is borrowed, so they do not overlap.
    unsafe { ptr::copy_nonoverlapping(from.as_ptr(), to, from.len()) };
}
