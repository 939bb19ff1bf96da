//! Property Get and Property Set, by which a host enables, resets and shuts down its controller.

use super::{Controller, Events, Reply, VERSION};
use crate::CloseReason;
use crate::command::{CONNECT_FCTYPE, Sqe, Status};
use crate::limits::MAX_QUEUE_ENTRIES;

const PROPERTY_SET: u8 = 0x00;
const PROPERTY_GET: u8 = 0x04;

const CAP: u32 = 0x00;
const VS: u32 = 0x08;
const CC: u32 = 0x14;
const CSTS: u32 = 0x1c;

const CAPABILITIES: u64 = (MAX_QUEUE_ENTRIES as u64 - 1) // MQES
    | 1 << 16 // CQR, which Fabrics requires
    | 60 << 24 // TO: a reset may wait 30 s for the store
    | 1 << 37; // CSS: the NVM command set

/// CC, and what CSTS follows from.
#[derive(Default)]
pub(super) struct Configuration {
    cc: u32,
    /// Lasts until the next reset or enable, whatever the host does to CC.SHN.
    shut_down: bool,
}

impl Configuration {
    pub fn is_enabled(&self) -> bool {
        self.cc & 1 != 0
    }

    /// A host takes RDY clear or shutdown complete to mean that none of its writes can still land.
    fn csts(&self, draining: bool) -> u64 {
        let shst = match (self.shut_down, draining) {
            (false, _) => 0b00,
            (true, true) => 0b01,
            (true, false) => 0b10,
        };
        shst << 2 | u64::from(self.is_enabled() || draining)
    }
}

impl Controller {
    pub fn takes_io(&self) -> bool {
        self.configuration.is_enabled() && !self.configuration.shut_down
    }

    pub(super) fn fabrics_command(
        &mut self,
        fctype: u8,
        sqe: &Sqe,
        draining: bool,
    ) -> Result<Reply, Status> {
        let (size_bytes, offset) = (4 << (sqe.dword(10) & 0b111), sqe.dword(11));
        match (fctype, offset, size_bytes) {
            (PROPERTY_GET, CAP, 8) => Ok(Reply::Value(CAPABILITIES)),
            (PROPERTY_GET, VS, 4) => Ok(Reply::Value(VERSION.into())),
            (PROPERTY_GET, CC, 4) => Ok(Reply::Value(self.configuration.cc.into())),
            (PROPERTY_GET, CSTS, 4) => Ok(Reply::Value(self.configuration.csts(draining))),
            (PROPERTY_SET, CC, 4) => Ok(self.configure(sqe.dword(12))),
            (PROPERTY_GET, ..) => Err(Status::NO_SUCH_SETTING),
            (PROPERTY_SET, ..) => Err(Status::INVALID_FIELD),
            (CONNECT_FCTYPE, ..) => Err(Status::COMMAND_SEQUENCE_ERROR),
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    fn configure(&mut self, cc: u32) -> Reply {
        const SHN: u32 = 0b11 << 14;
        let was_enabled = self.configuration.is_enabled();
        self.configuration.cc = cc;
        let toggled = was_enabled != self.configuration.is_enabled();
        self.configuration.shut_down = cc & SHN != 0 || (self.configuration.shut_down && !toggled);
        if was_enabled && toggled {
            // A reset forgets parked requests without completing them.
            self.events = Events::default();
            Reply::StopIo(CloseReason::ControllerReset)
        } else if self.configuration.shut_down {
            Reply::StopIo(CloseReason::ControllerShutdown)
        } else {
            Reply::Value(0)
        }
    }
}
