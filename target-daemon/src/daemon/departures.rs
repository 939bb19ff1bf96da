//! Erasing a disk that has been emptied, and dropping it from the pool.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use crossbeam_channel::RecvTimeoutError;
use io_engine::{Device, DeviceKind};
use placement_core::DiskId;
use store::catalog::Event;
use store::geometry::SLOT_BYTES;
use tracing::{info, warn};

use super::Daemon;
use crate::disks::erase;
use crate::system::spawn;

/// For one step of an erasure, which takes a hard disk a few seconds.
const ERASURE_TIMEOUT: Duration = Duration::from_secs(60);

impl Daemon {
    /// Drops a member that is being removed, if it holds nothing and the catalog can spare it.
    ///
    /// It is erased while it is a member, so that a start after a crash takes that up again.
    pub fn dismiss_if_empty(&self, id: DiskId) {
        let begun = self.control.call(move |ledger| {
            let drive = ledger.begin_departure(id)?;
            let can_erase = drive.is_working() || !ledger.still_hangs(id);
            Some((drive, can_erase))
        });
        let Some((drive, can_erase)) = begun else { return };
        // The catalog is still using slot 0 of a working disk, and erases that itself.
        let from = if drive.is_working() { SLOT_BYTES } else { 0 };
        let device = drive.attachment.map(|it| it.device).filter(|_| can_erase);
        let erasure = device.map(|device| self.erase_member(id, device, from));
        if let Some(Err(error)) = &erasure {
            let reason = format!("it could not be erased: {error:#}");
            self.control.call(move |ledger| ledger.fail(id, reason));
        }
        self.control.wait_for(move |ledger| ledger.finish_departure(id).then_some(()));
        self.shards.remove_device(id);
        let ending = self.control.wait_for(move |ledger| ledger.endings.remove(&id));
        let is_blank = from == 0 || matches!(ending, Event::Left { wiped: true, .. });
        let path = drive.member.path;
        let is_erased = is_blank && matches!(erasure, Some(Ok(())));
        match is_erased {
            true => info!(disk = %id, path, "a disk has been erased, and has left the pool"),
            false => warn!(disk = %id, path, "a disk has left the pool unerased: see `disk wipe`"),
        }
        self.control.call(move |ledger| {
            ledger.erased.extend(is_erased.then_some(id));
            ledger.drives.remove(&id);
        });
        self.remember_pool();
    }

    pub fn was_erased(&self, id: DiskId) -> bool {
        // Other nodes may see a disk gone before its own has finished with it.
        self.control
            .wait_at_most(ERASURE_TIMEOUT, move |it| (!it.drives.contains_key(&id)).then_some(()));
        self.control.call(move |ledger| ledger.erased.contains(&id))
    }

    fn erase_member(&self, id: DiskId, device: Arc<Device>, from: u64) -> Result<()> {
        if device.kind() == DeviceKind::Memory {
            return Ok(());
        }
        let (sender, steps) = crossbeam_channel::unbounded();
        spawn("erase", move || {
            let bytes = from..device.size_bytes();
            let outcome = erase(&device, bytes, |done_bytes| sender.send(Ok(done_bytes)).is_ok());
            // The channel closes last, so that the disk's lock does not outlast its removal.
            drop(device);
            _ = outcome.map_err(|error| sender.send(Err(error)));
        })?;
        loop {
            let done_bytes = match steps.recv_timeout(ERASURE_TIMEOUT) {
                Ok(step) => step?,
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                Err(RecvTimeoutError::Timeout) => bail!("it does not answer"),
            };
            self.control.call(move |ledger| {
                ledger.drives.entry(id).and_modify(|it| it.erased_bytes = Some(done_bytes));
            });
        }
    }
}
