//! The blocking face of the host.

use super::{Command, Controller, Endpoint, Error, Namespace, Options, Queue, Status};

/// A namespace, one command at a time. Offsets and lengths are in bytes, and multiples of its block
/// size. Reads and writes beyond the controller's transfer limit become several commands.
pub struct Volume {
    queue: Queue,
    namespace: Namespace,
    controller: Controller,
}

impl Volume {
    pub fn connect(endpoint: &Endpoint, options: &Options) -> Result<Self, Error> {
        let mut controller = Controller::connect(endpoint, options)?;
        Ok(Self {
            namespace: controller.namespace()?,
            // A fused pair takes two entries.
            queue: controller.open_queue(2)?,
            controller,
        })
    }

    pub fn controller(&self) -> &Controller {
        &self.controller
    }

    /// The namespace as it was when the host connected.
    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    pub fn read(&mut self, offset: u64, bytes: usize) -> Result<Vec<u8>, Error> {
        let mut data = Vec::with_capacity(bytes);
        while data.len() < bytes {
            let piece = (bytes - data.len()).min(self.controller.identity().transfer_bytes_max);
            let command = self.namespace.read(offset + data.len() as u64, piece as u64)?;
            data.extend_from_slice(self.queue.execute(&command, &[])?.data);
        }
        Ok(data)
    }

    pub fn write(&mut self, mut offset: u64, data: &[u8]) -> Result<(), Error> {
        for piece in data.chunks(self.controller.identity().transfer_bytes_max) {
            self.execute(&self.namespace.write(offset, piece.len() as u64)?, piece)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    /// Writes `data` if the namespace holds `expected`, by a fused pair, and says whether it did.
    pub fn compare_and_write(
        &mut self,
        offset: u64,
        expected: &[u8],
        data: &[u8],
    ) -> Result<bool, Error> {
        let compare = self.namespace.compare(offset, expected.len() as u64)?;
        let write = self.namespace.write(offset, data.len() as u64)?;
        match self.queue.execute_fused([compare, write], [expected, data])? {
            [Status::SUCCESS, Status::SUCCESS] => Ok(true),
            [Status::COMPARE_FAILURE, Status::FAILED_FUSED_COMMAND] => Ok(false),
            [Status::SUCCESS, status] => Err(Error::Failed { command: "Fused Write", status }),
            [status, _] => Err(Error::Failed { command: "Fused Compare", status }),
        }
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        self.execute(&Command::flush(), &[])
    }

    pub fn write_zeroes(&mut self, offset: u64, bytes: u64) -> Result<(), Error> {
        self.execute(&self.namespace.write_zeroes(offset, bytes)?, &[])
    }

    pub fn deallocate(&mut self, offset: u64, bytes: u64) -> Result<(), Error> {
        let (command, range) = self.namespace.deallocate(offset, bytes)?;
        self.execute(&command, &range)
    }

    /// Runs any I/O command, with `data` for the controller.
    pub fn execute(&mut self, command: &Command, data: &[u8]) -> Result<(), Error> {
        self.queue.execute(command, data).map(drop)
    }

    /// Runs any I/O command, and returns the data of its reply.
    pub fn query(&mut self, command: &Command) -> Result<&[u8], Error> {
        Ok(self.queue.execute(command, &[])?.data)
    }
}
