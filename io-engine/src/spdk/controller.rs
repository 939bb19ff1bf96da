//! A connection to an NVMe controller. Most of what it does can block.

use std::ffi::{CString, c_void};
use std::ptr::NonNull;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::pair::Pair;
use super::shim::{self, Facts};
use super::status::Retries;
use crate::TransportId;

/// For the commands that set a device up and take it down. Reads and writes have no limit.
const TIMEOUT: Duration = Duration::from_secs(30);
/// The sleep between polls, off the I/O path.
pub const NAP: Duration = Duration::from_micros(200);

pub struct Controller {
    raw: NonNull<c_void>,
    nsid: u32,
}

impl Controller {
    /// Resets a PCIe controller, which ends whatever an earlier owner had asked of it.
    ///
    /// # Safety
    /// SPDK must have been started.
    pub unsafe fn connect(id: &TransportId) -> io::Result<Self> {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let text = CString::new(id.to_string())?;
        let host_nqn = CString::new(id.host_nqn().unwrap_or_default())?;
        // SAFETY: SPDK runs, no other thread is connecting, and both strings outlive the call.
        let raw = NonNull::new(unsafe { shim::sidestep_connect(text.as_ptr(), host_nqn.as_ptr()) });
        Ok(Self { raw: raw.ok_or_else(|| failure("no controller answers"))?, nsid: id.namespace() })
    }

    /// `None` if there is no such namespace.
    pub fn facts(&self) -> Option<Facts> {
        let mut facts = Facts::default();
        // SAFETY: the controller is attached for as long as `self` exists.
        unsafe { shim::sidestep_describe(self.raw.as_ptr(), self.nsid, &mut facts) }
            .then_some(facts)
    }

    /// Serves the admin queue and sends keep-alives. Fails if the controller is gone.
    pub fn tend(&self) -> io::Result<()> {
        // SAFETY: the controller is attached for as long as `self` exists.
        let is_there = unsafe { shim::sidestep_tend(self.raw.as_ptr()) };
        if is_there { Ok(()) } else { Err(failure("its controller has gone or failed")) }
    }

    /// Cuts a PCIe device off from memory, and makes every command fail.
    pub fn give_up(&self) {
        // SAFETY: the controller is attached, and SPDK allows this while its pairs are in use.
        unsafe { shim::sidestep_give_up(self.raw.as_ptr()) };
    }

    /// # Safety
    /// The pair must be dropped before this controller, and in this thread.
    pub unsafe fn open_pair(&self) -> io::Result<Pair> {
        // SAFETY: the controller is attached for as long as `self` exists.
        let raw = NonNull::new(unsafe { shim::sidestep_pair_open(self.raw.as_ptr(), self.nsid) });
        let raw = raw.ok_or_else(|| failure("it has no queue or memory for another thread"))?;
        // SAFETY: the pair is new, and the caller drops it in time.
        let mut pair = unsafe { Pair::from_raw(raw) };
        self.wait_for(|| pair.poll().map(drop).map(|()| pair.is_connected().then_some(())))?;
        Ok(pair)
    }

    /// Runs a command whose data is in the idle pair's bounce area, and returns its status code.
    pub fn execute(
        &self,
        pair: &mut Pair,
        opcode: u8,
        dwords: [u32; 2],
        len: usize,
    ) -> io::Result<u16> {
        let (mut retries, crdt) = (Retries::default(), self.facts().unwrap_or_default().crdt);
        loop {
            pair.start_command(0, opcode, dwords, len).map_err(io::Error::from_raw_os_error)?;
            let status = self.wait_for(|| Ok(pair.poll()?.first().map(|ending| ending.status)))?;
            let Some(due) = retries.next(status, false, crdt, Instant::now()) else {
                return Ok(status.code());
            };
            self.wait_for(|| Ok((Instant::now() >= due).then_some(())))?;
        }
    }

    /// Gives up on the controller if there is no answer, so that a pair can be dropped at once.
    fn wait_for<T>(&self, mut poll: impl FnMut() -> io::Result<Option<T>>) -> io::Result<T> {
        let deadline = Instant::now() + TIMEOUT;
        let error = loop {
            match self.tend().and_then(|()| poll()) {
                Ok(Some(answer)) => return Ok(answer),
                Ok(None) if Instant::now() < deadline => thread::sleep(NAP),
                Ok(None) => break io::Error::other("it does not answer"),
                Err(error) => break error,
            }
        };
        self.give_up();
        Err(error)
    }
}

impl Drop for Controller {
    /// Has the device shut down in good order, if it still can.
    fn drop(&mut self) {
        // SAFETY: its pairs have been dropped, as `open_pair` demands, and it is not used again.
        unsafe { shim::spdk_nvme_detach(self.raw.as_ptr()) };
    }
}

pub fn failure(what: &str) -> io::Error {
    io::Error::other(shim::with_complaint(what))
}
