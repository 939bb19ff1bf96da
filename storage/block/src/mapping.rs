//! Anonymous memory, page-aligned and zeroed.

use std::io;
use std::ptr::{self, NonNull};
use std::sync::OnceLock;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::MAX_BUFFER_BYTES;

static DMA: OnceLock<DmaRegistry> = OnceLock::new();

/// How a user-space driver lets its devices reach a huge page, and takes that back.
#[derive(Clone, Copy)]
pub struct DmaRegistry {
    /// Gets a page that stays mapped until it is unregistered. Returns whether devices can reach it.
    pub register: unsafe fn(*mut u8) -> bool,
    /// Gets a registered page that no request is using.
    pub unregister: unsafe fn(*mut u8),
}

impl DmaRegistry {
    /// From now on, new buffers are ones that the devices can reach.
    pub fn install(self) {
        DMA.get_or_init(|| self);
    }

    #[inline]
    pub fn is_installed() -> bool {
        DMA.get().is_some()
    }
}

pub struct Mapping {
    start: NonNull<u8>,
    len: usize,
    /// With SPDK, for DMA.
    is_registered: bool,
}

// SAFETY: a mapping belongs to the process, not to a thread, and this type hands out only a raw
// pointer; whoever dereferences it answers for synchronisation.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`; `&Mapping` gives no access to the bytes.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(len: usize) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: with a null hint the kernel picks an unused range, so nothing is replaced.
        let start = unsafe { mm::mmap_anonymous(ptr::null_mut(), len, access, MapFlags::PRIVATE) }?;
        // SAFETY: the range was mapped just above, and this advice does not change its contents.
        // Huge pages only save time, so a refusal is ignored.
        let _ = unsafe { mm::madvise(start, len, Advice::LinuxHugepage) };
        let start = NonNull::new(start.cast()).expect("mmap never maps address zero unasked");
        Ok(Self { start, len, is_registered: false })
    }

    /// One huge page that PCIe devices can reach, if one is free.
    pub(crate) fn for_dma() -> Option<Self> {
        let dma = DMA.get()?;
        let (len, access) = (MAX_BUFFER_BYTES, ProtFlags::READ | ProtFlags::WRITE);
        // Shared, so that a fork cannot move the page from under a device.
        let flags = MapFlags::SHARED | MapFlags::HUGETLB | MapFlags::HUGE_2MB | MapFlags::POPULATE;
        // SAFETY: with a null hint the kernel picks an unused range, so nothing is replaced.
        let start = unsafe { mm::mmap_anonymous(ptr::null_mut(), len, access, flags) }.ok()?;
        // SAFETY: this is a huge page, and `drop` unregisters it before it unmaps it.
        let is_registered = unsafe { (dma.register)(start.cast()) };
        Some(Self { start: NonNull::new(start.cast())?, len, is_registered })
            .filter(|mapping| mapping.is_registered)
    }

    /// The address of `len` bytes at `offset`. Panics if they are not all inside the mapping.
    pub fn address(&self, offset: usize, len: usize) -> NonNull<u8> {
        assert!(offset <= self.len && len <= self.len - offset);
        // SAFETY: the offset is inside the mapping, as just checked.
        unsafe { self.start.add(offset) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if let Some(dma) = DMA.get().filter(|_| self.is_registered) {
            // SAFETY: a request holds its buffers' mappings alive, so none is using this one.
            unsafe { (dma.unregister)(self.start.as_ptr()) };
        }
        // SAFETY: every user of an address in this range holds the mapping alive, so none is left.
        let _ = unsafe { mm::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
