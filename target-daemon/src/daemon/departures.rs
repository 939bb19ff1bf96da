//! Erasing a disk that has been emptied, and dropping it from the pool.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use crossbeam_channel::RecvTimeoutError;
use io_engine::{Device, DeviceKind};
use node::control::{Departure, DiskCommand, ERASURE_TIMEOUT_NS};
use placement_core::DiskId;

use super::Daemon;
use crate::disks::erase;
use crate::system::spawn;

const ERASURE_TIMEOUT: Duration = Duration::from_nanos(ERASURE_TIMEOUT_NS);

impl Daemon {
    /// Drops a member that is being removed, if it holds nothing and the catalog can spare it.
    ///
    /// It is erased while it is a member, so that a start after a crash takes that up again.
    pub fn dismiss_if_empty(&self, disk: DiskId) {
        let Some(Departure { erase_from }) = self.control.get(DiskCommand::BeginDeparture(disk))
        else {
            return;
        };
        let device = self.attachments().get(&disk).map(|it| it.device.clone());
        let erase = |(device, from)| self.erase_member(disk, device, from).map(|()| from);
        let erasure = device.zip(erase_from).map(erase).transpose();
        let failure =
            erasure.as_ref().err().map(|error| format!("it could not be erased: {error:#}"));
        self.control.tell(DiskCommand::Drop { disk, failure });
        self.shards.remove_device(disk);
        self.attachments().remove(&disk);
        self.control
            .tell(DiskCommand::FinishDeparture { disk, erased_from: erasure.ok().flatten() });
        self.remember_pool();
    }

    pub fn was_erased(&self, id: DiskId) -> bool {
        self.control.get(DiskCommand::WasErased(id))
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
            self.control.tell(DiskCommand::NoteErased { disk: id, done_bytes });
        }
    }
}
