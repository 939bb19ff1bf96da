//! Page-aligned buffers from a per-thread pool.
//!
//! A buffer is filled as a [`BufMut`] and then frozen into a [`Buf`], whose clones and slices share
//! the bytes. That is how one host write goes to several disks without a copy, and how a hung disk
//! keeps its bytes alive after the host has been answered. Once the pool has grown to a workload,
//! taking and dropping buffers allocates nothing.
//!
//! Once SPDK drives a PCIe device, the pool grows by huge pages that the device can reach, for as long
//! as there are any.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::rc::Rc;
use std::slice;

use crate::mapping::{DmaRegistry, Mapping};

const MIN_BUFFER_BYTES: usize = 4096;
const LARGE_BUFFER_BYTES: usize = 512 << 10;
/// The largest buffer, and the step by which the pool grows: one huge page.
pub const MAX_BUFFER_BYTES: usize = 2 << 20;
const SIZE_CLASSES: usize = (MAX_BUFFER_BYTES / MIN_BUFFER_BYTES).ilog2() as usize + 1;

thread_local! {
    static FREE_CHUNKS: RefCell<[Vec<Rc<Chunk>>; SIZE_CLASSES]> = RefCell::default();
}

/// `MIN_BUFFER_BYTES << class` bytes that no other chunk overlaps.
struct Chunk {
    start: NonNull<u8>,
    class: usize,
    /// Whether it was made when DMA was wanted, even if no huge page was left for it.
    knew_of_dma: bool,
    backing: Rc<Mapping>,
}

/// The memory that a buffer of `len` bytes takes.
#[inline]
pub fn buffer_bytes(len: usize) -> usize {
    len.max(MIN_BUFFER_BYTES).next_power_of_two()
}

fn take_chunk(len: usize) -> Rc<Chunk> {
    assert!(len <= MAX_BUFFER_BYTES, "no buffer holds {len} bytes");
    let size = buffer_bytes(len);
    let class = (size / MIN_BUFFER_BYTES).ilog2() as usize;
    FREE_CHUNKS.with_borrow_mut(|free| {
        let knew_of_dma = DmaRegistry::is_installed();
        while free[class].pop_if(|chunk| knew_of_dma && !chunk.knew_of_dma).is_some() {}
        if free[class].is_empty() {
            let backing = knew_of_dma.then(Mapping::for_dma).flatten();
            let plain = || Mapping::new(MAX_BUFFER_BYTES).expect("out of memory");
            let backing = Rc::new(backing.unwrap_or_else(plain));
            free[class].extend((0..MAX_BUFFER_BYTES).step_by(size).rev().map(|offset| {
                let (start, backing) = (backing.address(offset, size), backing.clone());
                Rc::new(Chunk { start, class, knew_of_dma, backing })
            }));
        }
        free[class].pop().expect("refilled above")
    })
}

/// Shared, read-only bytes. Unless sliced, they start on a 4 KiB boundary.
#[derive(Clone)]
pub struct Buf {
    chunk: ManuallyDrop<Rc<Chunk>>,
    /// Inside the chunk. Kept here so that reading the bytes need not look at it.
    start: NonNull<u8>,
    len: u32,
}

impl Buf {
    pub fn copy_from(bytes: &[u8]) -> Self {
        let mut buffer = BufMut::new(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer.freeze()
    }

    /// The pieces in one aligned buffer.
    pub fn concat(pieces: &[Self]) -> Self {
        let mut buffer = BufMut::new(pieces.iter().map(|piece| piece.len()).sum());
        let mut rest = &mut *buffer;
        for piece in pieces {
            rest.split_off_mut(..piece.len()).expect("sized above").copy_from_slice(piece);
        }
        buffer.freeze()
    }

    /// The address and size of all the memory that these bytes keep out of the pool.
    pub(crate) fn chunk(&self) -> (usize, usize) {
        (self.chunk.start.addr().get(), MIN_BUFFER_BYTES << self.chunk.class)
    }

    /// A part of these bytes, without a copy.
    pub fn slice(&self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.len as usize);
        let mut part = self.clone();
        // SAFETY: the offset is within these bytes, as just checked.
        part.start = unsafe { self.start.add(range.start) };
        part.len = range.len() as u32;
        part
    }
}

impl Deref for Buf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range lies in the chunk, which `self` keeps mapped and out of the pool. Only
        // a `BufMut` writes to a chunk, and it wraps the sole `Buf` of that chunk.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len as usize) }
    }
}

impl Drop for Buf {
    fn drop(&mut self) {
        // SAFETY: `self.chunk` is not used again.
        let chunk = unsafe { ManuallyDrop::take(&mut self.chunk) };
        if Rc::strong_count(&chunk) == 1 {
            // While the thread exits the pool may be gone; the chunk is then simply dropped.
            let _ = FREE_CHUNKS.try_with(|free| free.borrow_mut()[chunk.class].push(chunk));
        }
    }
}

impl fmt::Debug for Buf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buf({} bytes)", self.len)
    }
}

/// Bytes with one owner, starting on a 4 KiB boundary.
#[derive(Debug)]
pub struct BufMut(Buf);

impl BufMut {
    /// A buffer that still holds what its last user left: fill all of it before it goes anywhere.
    pub fn new(len: usize) -> Self {
        let chunk = ManuallyDrop::new(take_chunk(len));
        Self(Buf { start: chunk.start, chunk, len: len as u32 })
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::new(len);
        buffer.fill(0);
        buffer
    }

    /// Gives this thread's unused buffers of 512 KiB or more back to the system, after a burst of
    /// work that will not come again. Huge pages for devices are kept, since they may not be had again.
    pub fn release_large_spares() {
        let first_class = (LARGE_BUFFER_BYTES / MIN_BUFFER_BYTES).ilog2() as usize;
        // While the thread exits the pool may be gone.
        let _ = FREE_CHUNKS.try_with(|free| {
            let classes = &mut free.borrow_mut()[first_class..];
            classes.iter_mut().for_each(|chunks| chunks.retain(|chunk| chunk.knew_of_dma));
        });
    }

    /// Gives unused buffers back to the system, until this thread has at most `kept_bytes` of them or
    /// the rest lie among buffers in use. Otherwise each size would stay at its own peak for ever.
    pub fn trim_spares(kept_bytes: usize) {
        FREE_CHUNKS.with_borrow_mut(|free| {
            let sizes =
                free.iter().enumerate().map(|(class, it)| it.len() * (MIN_BUFFER_BYTES << class));
            let mut spare_bytes: usize = sizes.sum();
            for (class, chunks) in free.iter_mut().enumerate().rev() {
                if spare_bytes <= kept_bytes {
                    return;
                }
                let mut spares = HashMap::<_, usize>::new();
                let mut unused = HashSet::new();
                for chunk in chunks.iter().filter(|chunk| !chunk.knew_of_dma) {
                    let count = spares.entry(Rc::as_ptr(&chunk.backing)).or_default();
                    *count += 1;
                    if *count == Rc::strong_count(&chunk.backing) && spare_bytes > kept_bytes {
                        spare_bytes -= *count * (MIN_BUFFER_BYTES << class);
                        unused.insert(Rc::as_ptr(&chunk.backing));
                    }
                }
                chunks.retain(|chunk| !unused.contains(&Rc::as_ptr(&chunk.backing)));
            }
        });
    }

    pub fn freeze(self) -> Buf {
        self.0
    }
}

impl Deref for BufMut {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for BufMut {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the inner `Buf` is never cloned before `freeze` consumes `self`, so this is the
        // only reference to the chunk.
        unsafe { slice::from_raw_parts_mut(self.0.start.as_ptr(), self.0.len as usize) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slice_keeps_its_bytes_out_of_the_pool() {
        let whole = Buf::copy_from(b"kept bytes");
        let (address, part) = (whole.as_ptr(), whole.slice(5..10));
        drop(whole);
        let other = BufMut::zeroed(10);
        assert_ne!(other.as_ptr(), address);
        assert_eq!(&*part, b"bytes");
        drop(part);
        assert_eq!(BufMut::new(10).as_ptr(), address);
    }

    #[test]
    fn trimming_frees_only_mappings_that_are_wholly_unused() {
        let mut buffers = Vec::from_iter((0..8).map(|_| BufMut::zeroed(MAX_BUFFER_BYTES / 2)));
        let mappings =
            Vec::from_iter(buffers.iter().step_by(2).map(|it| Rc::downgrade(&it.0.chunk.backing)));
        let mapped = || mappings.iter().filter(|it| it.strong_count() > 0).count();
        buffers.truncate(1);
        BufMut::trim_spares(2 * MAX_BUFFER_BYTES);
        assert_eq!(mapped(), 2);
        BufMut::trim_spares(0);
        assert_eq!((mapped(), mappings[0].strong_count()), (1, 2));
    }

    #[test]
    fn every_size_is_aligned_for_direct_io() {
        for len in [0, 1, 4096, 4097, 1 << 20, MAX_BUFFER_BYTES] {
            let buffer = BufMut::zeroed(len);
            assert_eq!((buffer.len(), buffer.as_ptr().addr() % 4096), (len, 0));
        }
    }
}
