//! Disks that the kernel serves: block devices and regular files.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use block::BLOCK_BYTES;
use rustix::fs::{FallocateFlags, FlockOperation, OFlags};
use rustix::io::Errno;

use super::{DeviceError, DeviceKind, DeviceOptions};
use crate::predecessor::outwait;

const BLKROGET: libc::Ioctl = libc::_IO(0x12, 94);
const BLKDISCARD: libc::Ioctl = libc::_IO(0x12, 119);

pub(crate) struct DiskFile {
    /// Carries the lock as well as the I/O, so a request that outlives its process holds the lock.
    pub file: File,
    pub kind: DeviceKind,
    pub direct: bool,
    pub sync_writes: bool,
}

impl DiskFile {
    /// Returns the disk and its size in bytes.
    pub(super) fn open(path: &Path, options: &DeviceOptions) -> Result<(Self, u64), DeviceError> {
        let found = kind_at(path)?;
        if found.is_none() && options.create_bytes.is_none() {
            return Err(DeviceError::NotFound { path: path.into() });
        }
        let kind = found.unwrap_or(DeviceKind::File);
        let file = match options.only_to_read {
            true => File::open(path).map_err(failed("open", path))?,
            false => open_locked(path, kind, found.is_none(), options)?,
        };
        if kind == DeviceKind::Block && !options.only_to_read {
            check_block_device(&file, path)?;
        }
        let mut size_bytes = (&file).seek(SeekFrom::End(0)).map_err(failed("measure", path))?;
        if let (DeviceKind::File, 0, Some(wanted)) = (kind, size_bytes, options.create_bytes) {
            if let Err(error) = make_sparse(&file, path, wanted) {
                // Best effort: the first error is the one to tell.
                let _ = if found.is_none() { fs::remove_file(path) } else { file.set_len(0) };
                return Err(failed("create", path)(error));
            }
            size_bytes = wanted;
        }
        // A read that updates the access time waits for the file system's journal.
        add_flag(&file, OFlags::NOATIME);
        let direct = add_flag(&file, OFlags::DIRECT);
        // No power-loss protection covers the page cache.
        let sync_writes = options.flush || !direct;
        Ok((Self { file, kind, direct, sync_writes }, size_bytes))
    }

    /// Blocks.
    pub fn reserve(&self, offset: u64, len: u64) -> Result<(), Errno> {
        self.fallocate(FallocateFlags::KEEP_SIZE, offset, len).or_else(unless_unsupported)
    }

    /// Blocks.
    pub fn discard(&self, offset: u64, len: u64) -> Result<(), Errno> {
        if self.kind == DeviceKind::File {
            return self.punch_hole(offset, len).or_else(unless_unsupported);
        }
        let range = [offset, len];
        // SAFETY: BLKDISCARD reads two u64 from its argument, and `range` outlives the call.
        if unsafe { libc::ioctl(self.file.as_raw_fd(), BLKDISCARD, range.as_ptr()) } == 0 {
            return Ok(());
        }
        unless_unsupported(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO))
    }

    /// A block device takes this as Write Zeroes, and refuses it if it has no such command.
    pub(super) fn punch_hole(&self, offset: u64, len: u64) -> Result<(), Errno> {
        self.fallocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len)
    }

    fn fallocate(&self, mode: FallocateFlags, offset: u64, len: u64) -> Result<(), Errno> {
        rustix::io::retry_on_intr(|| rustix::fs::fallocate(&self.file, mode, offset, len))
    }
}

fn unless_unsupported(errno: Errno) -> Result<(), Errno> {
    if matches!(errno, Errno::OPNOTSUPP | Errno::NOSYS) { Ok(()) } else { Err(errno) }
}

fn failed(step: &'static str, path: &Path) -> impl FnOnce(io::Error) -> DeviceError {
    move |error| match error.kind() {
        ErrorKind::ResourceBusy | ErrorKind::WouldBlock => DeviceError::InUse { path: path.into() },
        _ => DeviceError::Io { path: path.into(), step, error },
    }
}

/// Looks before opening, because opening a pipe or a character device has effects of its own.
fn kind_at(path: &Path) -> Result<Option<DeviceKind>, DeviceError> {
    match fs::metadata(path) {
        Ok(found) if found.file_type().is_block_device() => Ok(Some(DeviceKind::Block)),
        Ok(found) if found.is_file() => Ok(Some(DeviceKind::File)),
        Ok(_) => Err(DeviceError::NotADisk { path: path.into() }),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(failed("open", path)(error)),
    }
}

fn open_locked(
    path: &Path,
    kind: DeviceKind,
    create: bool,
    options: &DeviceOptions,
) -> Result<File, DeviceError> {
    let mut how = File::options();
    how.read(true).write(true).create_new(create).mode(0o600);
    if kind == DeviceKind::Block {
        how.custom_flags(libc::O_EXCL);
    }
    let file = outwait(options.in_use_wait, ErrorKind::ResourceBusy, || how.open(path))
        .map_err(failed(if create { "create" } else { "open" }, path))?;
    let lock = || match has_range_lock(&file) {
        true => Err(ErrorKind::WouldBlock.into()),
        false => Ok(rustix::fs::flock(&file, FlockOperation::NonBlockingLockExclusive)?),
    };
    outwait(options.in_use_wait, ErrorKind::WouldBlock, lock).map_err(failed("lock", path))?;
    // udev holds back a disk's events for as long as it has a flock, so that only shows that no
    // partitioner is at work. The claim of O_EXCL is the lock, and it too ends with the open file.
    if kind == DeviceKind::Block {
        file.unlock().map_err(failed("lock", path))?;
    }
    Ok(file)
}

/// QEMU marks the images that it has open in this way.
fn has_range_lock(file: &File) -> bool {
    // SAFETY: `flock` is plain integers, and a start and length of zero mean the whole file.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = libc::F_WRLCK as _;
    // SAFETY: F_OFD_GETLK reads and writes one `flock`, and `lock` outlives the call.
    let code = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut lock) };
    code == 0 && lock.l_type != libc::F_UNLCK as libc::c_short
}

/// A host-aware drive takes writes anywhere, and a host-managed one has no partitions.
fn needs_sequential_writes(file: &File) -> io::Result<bool> {
    let number = file.metadata()?.rdev();
    let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
    let model = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/queue/zoned"))?;
    Ok(model.trim() == "host-managed")
}

fn check_block_device(file: &File, path: &Path) -> Result<(), DeviceError> {
    if needs_sequential_writes(file).unwrap_or(false) {
        let reason = "it is a zoned drive (ZNS or host-managed SMR), which takes writes only in \
                      order: put dm-zoned on it, or use a file in btrfs or F2FS";
        return Err(DeviceError::Unsuitable { path: path.into(), reason: reason.into() });
    }
    let sector_bytes =
        rustix::fs::ioctl_blksszget(file).map_err(|errno| failed("measure", path)(errno.into()))?;
    if sector_bytes as usize > BLOCK_BYTES {
        return Err(DeviceError::SectorTooLarge { path: path.into(), sector_bytes });
    }
    let mut read_only: libc::c_int = 0;
    // SAFETY: BLKROGET writes one int to its argument, and `read_only` outlives the call.
    unsafe { libc::ioctl(file.as_raw_fd(), BLKROGET, &raw mut read_only) };
    if read_only != 0 {
        return Err(DeviceError::ReadOnly { path: path.into() });
    }
    Ok(())
}

fn make_sparse(file: &File, path: &Path, size_bytes: u64) -> io::Result<()> {
    file.set_len(size_bytes)?;
    file.sync_all()?;
    let path = fs::canonicalize(path)?;
    File::open(path.parent().expect("a file's absolute path has a parent"))?.sync_all()
}

/// Whether the file took the flag.
fn add_flag(file: &File, flag: OFlags) -> bool {
    rustix::fs::fcntl_getfl(file).and_then(|old| rustix::fs::fcntl_setfl(file, old | flag)).is_ok()
}
