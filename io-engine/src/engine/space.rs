//! Reserving and discarding, on a thread that each disk has to itself.
//!
//! The ring will not do: Linux 6.1 has no discard for block devices in it, and newer kernels queue
//! fallocate by a hash of the inode, where one disk could end up waiting behind another.

use std::sync::{Arc, mpsc};
use std::{io, thread};

use rustix::io::Errno;

use super::Waker;
use crate::device::{Device, DiskFile};

/// Reserves or discards the bytes at an offset and of a length.
pub(super) type Change = fn(&DiskFile, u64, u64) -> Result<(), Errno>;

/// A request's key, and its result as the ring would give it.
pub(super) type Outcome = (usize, i32);

/// The thread ends when this is dropped.
pub(super) struct SpaceThread(mpsc::Sender<(usize, Change, (u64, u64))>);

impl SpaceThread {
    pub fn start(
        device: Arc<Device>,
        results: mpsc::Sender<Outcome>,
        waker: Waker,
    ) -> io::Result<Self> {
        let (sender, changes) = mpsc::channel::<(_, Change, _)>();
        thread::Builder::new().name("disk-space".into()).spawn(move || {
            let file = device.file().expect("only files need a thread");
            for (key, change, (offset, len)) in changes {
                let result = change(file, offset, len);
                let code = result.map_or_else(|errno| -errno.raw_os_error(), |()| 0);
                if results.send((key, code)).is_err() {
                    return;
                }
                waker.wake();
            }
        })?;
        Ok(Self(sender))
    }

    pub fn submit(&self, key: usize, change: Change, span: (u64, u64)) {
        self.0.send((key, change, span)).expect("the thread lives as long as its engine");
    }
}
