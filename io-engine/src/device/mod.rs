//! What a disk is made of: a block device, a file, memory, or an NVMe namespace under SPDK.

mod file;
mod memory;
mod transport_id;

use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use block::{BLOCK_BYTES, Buf, BufMut, DiskOp, MAX_BUFFER_BYTES};
use getset::Getters;
use smart_default::SmartDefault;

use crate::predecessor::PREDECESSOR_WAIT;
use crate::spdk::{self, Namespace};
pub(crate) use file::DiskFile;
pub(crate) use memory::Memory;
pub use transport_id::TransportId;

/// Each is flushed.
const ERASE_WRITE_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceKind {
    Block,
    File,
    Memory,
    Spdk,
}

#[derive(Debug, Clone, SmartDefault)]
#[non_exhaustive]
pub struct DeviceOptions {
    /// Makes a missing or empty file a sparse one of this size. Anything else keeps its own size.
    pub create_bytes: Option<u64>,
    /// Whether writes go through the device's cache to its medium. Off vouches for the cache.
    #[default(true)]
    pub flush: bool,
    /// How long another holder gets to let go.
    #[default(PREDECESSOR_WAIT)]
    pub in_use_wait: Duration,
    /// Opens a block device or a file for reading only, and neither takes nor heeds a lock.
    pub only_to_read: bool,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeviceError {
    #[error("{path} does not exist")]
    NotFound { path: PathBuf },
    #[error("{path} is mounted or in use by another program")]
    InUse { path: PathBuf },
    #[error("{path} is neither a block device nor a regular file")]
    NotADisk { path: PathBuf },
    #[error("{path} is read-only")]
    ReadOnly { path: PathBuf },
    #[error("{path} has sectors of {sector_bytes} bytes, and at most 4096 will do")]
    SectorTooLarge { path: PathBuf, sector_bytes: u32 },
    #[error("cannot use {path}: {reason}")]
    Unsuitable { path: PathBuf, reason: String },
    #[error("cannot {step} {path}: {error}")]
    Io { path: PathBuf, step: &'static str, error: io::Error },
}

/// Each back end has a variant here and an arm in `Engine::submit_disk`.
pub(crate) enum Backend {
    File(DiskFile),
    Memory(Memory),
    Spdk(Namespace),
}

/// An open disk, held against other processes until it is dropped. Shards share it in an `Arc`.
#[derive(derive_more::Debug, Getters)]
#[debug("Device({:?}, {} bytes)", self.kind(), self.size_bytes())]
pub struct Device {
    #[getset(get = "pub(crate)")]
    backend: Backend,
    size_bytes: AtomicU64,
}

impl Device {
    fn new(backend: Backend, size_bytes: u64) -> Self {
        Self { backend, size_bytes: whole_blocks(size_bytes).into() }
    }

    /// Opens a block device or a file. One that is refused is left as it was.
    pub fn open(path: &Path, options: &DeviceOptions) -> Result<Self, DeviceError> {
        let (file, size_bytes) = DiskFile::open(path, options)?;
        Ok(Self::new(Backend::File(file), size_bytes))
    }

    /// Opens an NVMe namespace through SPDK. It is always refused without the feature `spdk`.
    pub fn open_spdk(id: &TransportId, options: &DeviceOptions) -> Result<Self, DeviceError> {
        let (namespace, size_bytes) = Namespace::open(id, options)?;
        Ok(Self::new(Backend::Spdk(namespace), size_bytes))
    }

    /// Names a disk that is about to be opened. SPDK starts with the first of its disks, and takes
    /// huge pages only if it knows by then that one is on PCIe.
    pub fn expect_spdk(id: &TransportId) {
        if id.is_pcie() {
            spdk::expect_pcie();
        }
    }

    /// A disk of zeros. Its first 4 GiB take memory at once, and the rest as they are written.
    pub fn memory(size_bytes: u64) -> io::Result<Self> {
        let size_bytes = whole_blocks(size_bytes);
        Ok(Self::new(Backend::Memory(Memory::new(size_bytes)?), size_bytes))
    }

    /// Rounded down to whole blocks.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes.load(Relaxed)
    }

    /// Takes in what a block device or a file has grown by since it was opened. It may block.
    pub fn remeasure(&self) -> u64 {
        if let Some(Ok(bytes)) = self.file().map(|disk| (&disk.file).seek(SeekFrom::End(0))) {
            self.size_bytes.fetch_max(whole_blocks(bytes), Relaxed);
        }
        self.size_bytes()
    }

    pub fn kind(&self) -> DeviceKind {
        match &self.backend {
            Backend::File(file) => file.kind,
            Backend::Memory(_) => DeviceKind::Memory,
            Backend::Spdk(_) => DeviceKind::Spdk,
        }
    }

    pub fn transport_id(&self) -> Option<&TransportId> {
        self.namespace().map(Namespace::id)
    }

    /// Whether every request will fail from now on, and the disk can only be opened anew.
    pub fn is_lost(&self) -> bool {
        self.namespace().is_some_and(Namespace::is_lost)
    }

    /// The open file, if the kernel serves the disk.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.file().map(|disk| disk.file.as_fd())
    }

    /// Whether I/O goes through the page cache, because the file system has no direct I/O.
    pub fn is_buffered(&self) -> bool {
        self.file().is_some_and(|file| !file.direct)
    }

    /// Fills `into`, blocking. The offset and length are multiples of 4 KiB.
    pub fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, into.len() as u64)?;
        for (piece, at) in into.chunks_mut(MAX_BUFFER_BYTES).zip(piece_offsets(offset)) {
            let mut aligned = BufMut::new(piece.len());
            match &self.backend {
                Backend::File(disk) => disk.file.read_exact_at(&mut aligned, at)?,
                Backend::Memory(memory) => memory.read_at(at, &mut aligned),
                Backend::Spdk(namespace) => {
                    match namespace.perform(DiskOp::Read { offset: at, into: aligned })? {
                        DiskOp::Read { into, .. } => aligned = into,
                        _ => unreachable!("a request comes back as it went"),
                    }
                }
            }
            piece.copy_from_slice(&aligned);
        }
        Ok(())
    }

    /// Writes `data` and blocks until it is durable. The offset and length are multiples of 4 KiB.
    pub fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.check_range(offset, data.len() as u64)?;
        for (piece, at) in data.chunks(MAX_BUFFER_BYTES).zip(piece_offsets(offset)) {
            match &self.backend {
                Backend::File(disk) => disk.file.write_all_at(&Buf::copy_from(piece), at)?,
                Backend::Memory(memory) => memory.write_at(at, piece),
                Backend::Spdk(namespace) => {
                    let data = vec![Buf::copy_from(piece)];
                    namespace.perform(DiskOp::Write { offset: at, data })?;
                }
            }
        }
        self.file().map_or(Ok(()), |disk| disk.file.sync_data())
    }

    /// Makes a range of whole blocks read as zeros, and blocks until that is durable. Unlike a
    /// discard it always does, by writing them if there is no quicker way.
    pub fn erase(&self, offset: u64, len: u64) -> io::Result<()> {
        self.check_range(offset, len)?;
        if let Some(disk) = self.file().filter(|disk| disk.punch_hole(offset, len).is_ok()) {
            return disk.file.sync_all();
        }
        let zeros = vec![0; ERASE_WRITE_BYTES];
        (offset..offset + len).step_by(zeros.len()).try_for_each(|at| {
            self.write_at(at, &zeros[..(offset + len - at).min(zeros.len() as u64) as usize])
        })
    }

    /// A write past the end would grow a file, so no request gets that far.
    pub(crate) fn check_range(&self, offset: u64, len: u64) -> io::Result<()> {
        let inside = offset.checked_add(len).is_some_and(|end| end <= self.size_bytes());
        let is_aligned = (offset | len).is_multiple_of(BLOCK_BYTES as u64);
        if inside && is_aligned { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::EINVAL)) }
    }

    pub(crate) fn file(&self) -> Option<&DiskFile> {
        if let Backend::File(file) = &self.backend { Some(file) } else { None }
    }

    pub(crate) fn namespace(&self) -> Option<&Namespace> {
        if let Backend::Spdk(namespace) = &self.backend { Some(namespace) } else { None }
    }
}

fn whole_blocks(bytes: u64) -> u64 {
    bytes - bytes % BLOCK_BYTES as u64
}

fn piece_offsets(start: u64) -> impl Iterator<Item = u64> {
    (start..).step_by(MAX_BUFFER_BYTES)
}
