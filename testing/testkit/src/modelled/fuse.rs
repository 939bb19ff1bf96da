//! A FUSE mount that is one file, whose requests go to the model.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyStatfs,
    ReplyWrite, Request, Session, SessionACL, WriteFlags,
};
use rustix::fs::FallocateFlags;
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use tempfile::TempPath;

use super::SECTOR_BYTES;
use super::model::{Change, Operation};
use super::service::{Service, become_punctual};

/// More than a loop device ever has in flight, so that requests queue in the model and not in FUSE.
const MAX_IN_FLIGHT: u16 = 4096;
const BLOCK_BYTES: u32 = 4096;

/// The way back to the kernel for one request.
pub(super) enum Reply {
    Read(ReplyData),
    Write(ReplyWrite, u32),
    Empty(ReplyEmpty),
}

impl Reply {
    pub fn send(self, result: Option<Vec<u8>>) {
        match (self, result) {
            (Self::Read(reply), Some(data)) => reply.data(&data),
            (Self::Write(reply, bytes), Some(_)) => reply.written(bytes),
            (Self::Empty(reply), Some(_)) => reply.ok(),
            (Self::Read(reply), None) => reply.error(Errno::EIO),
            (Self::Write(reply, _), None) => reply.error(Errno::EIO),
            (Self::Empty(reply), None) => reply.error(Errno::EIO),
        }
    }
}

/// The mounted file, and the threads that serve it.
#[derive(getset::Getters)]
pub(super) struct Mount {
    #[getset(get = "pub")]
    path: TempPath,
    service: Arc<Service>,
    threads: Vec<JoinHandle<()>>,
}

impl Mount {
    pub fn new(service: &Arc<Service>, size_bytes: u64) -> anyhow::Result<Self> {
        let device = File::options().read(true).write(true).open("/dev/fuse");
        let device = device.context("cannot open /dev/fuse")?;
        let path = tempfile::Builder::new().prefix("modelled-disk-").tempfile()?.into_temp_path();
        let options = format!("fd={},rootmode=100600,user_id=0,group_id=0", device.as_raw_fd());
        let options = std::ffi::CString::new(options)?;
        mount("modelled-disk", &*path, "fuse", MountFlags::NOSUID | MountFlags::NODEV, &*options)
            .context("cannot mount a FUSE file")?;
        let mut mount = Self { path, service: Arc::clone(service), threads: Vec::new() };

        let file = DiskFile { service: Arc::clone(service), size_bytes };
        let session = Session::from_fd(file, device.into(), SessionACL::All, Config::default())
            .context("cannot start a FUSE session")?;
        // However the session ends, the kernel fails what is outstanding, which is report enough.
        mount.spawn("disk-requests", move || drop(session.run()))?;
        let service = Arc::clone(service);
        mount.spawn("disk-timer", move || service.keep_time())?;
        // Until something asks, the kernel takes the file to be empty, and Linux 6.1's loop device
        // does not ask.
        mount.path.metadata().context("the FUSE file does not answer")?;
        Ok(mount)
    }

    fn spawn(&mut self, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        self.threads.push(thread::Builder::new().name(name.into()).spawn(|| {
            become_punctual();
            work();
        })?);
        Ok(())
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.service.stop();
        // Forcing ends the session even if some process still has the loop device open.
        if unmount(&*self.path, UnmountFlags::FORCE | UnmountFlags::DETACH).is_ok() {
            self.threads.drain(..).for_each(|thread| drop(thread.join()));
        }
    }
}

struct DiskFile {
    service: Arc<Service>,
    size_bytes: u64,
}

impl Filesystem for DiskFile {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without this the loop device would wait for each request before sending the next.
        let asynchronous = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok()
            && config.set_max_background(MAX_IN_FLIGHT).is_ok()
            && config.set_congestion_threshold(MAX_IN_FLIGHT).is_ok();
        asynchronous.then_some(()).ok_or_else(|| io::Error::other("no asynchronous direct I/O"))
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: self.size_bytes,
            blocks: self.size_bytes / SECTOR_BYTES,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: BLOCK_BYTES,
            flags: 0,
        };
        reply.attr(&Duration::from_secs(3600), &attributes);
    }

    /// The loop device takes its discard granularity from here.
    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        reply.statfs(0, 0, 0, 0, 0, BLOCK_BYTES, 255, BLOCK_BYTES);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let end = (offset + u64::from(size)).min(self.size_bytes).max(offset);
        self.service.submit(Operation::Read(offset..end), Reply::Read(reply));
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let change = Change::write(offset, data.to_vec());
        self.service.submit(Operation::Change(change), Reply::Write(reply, data.len() as u32));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.service.submit(Operation::Flush, Reply::Empty(reply));
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !FallocateFlags::from_bits_retain(mode as u32).intersects(zeroing) {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let change = Change::zero(offset..offset + length);
        self.service.submit(Operation::Change(change), Reply::Empty(reply));
    }
}
