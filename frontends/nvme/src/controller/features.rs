//! Get Features and Set Features.

use super::{Controller, Reply, SET_FEATURES};
use crate::command::{Sqe, Status};
use crate::limits::MAX_IO_QUEUES;
use crate::namespace::{ALL_NAMESPACES, NSID};

const ARBITRATION: u8 = 0x01;
const POWER_MANAGEMENT: u8 = 0x02;
const TEMPERATURE_THRESHOLD: u8 = 0x04;
const ERROR_RECOVERY: u8 = 0x05;
const NUMBER_OF_QUEUES: u8 = 0x07;
const WRITE_ATOMICITY: u8 = 0x0a;
const ASYNC_EVENT_CONFIGURATION: u8 = 0x0b;
const KEEP_ALIVE_TIMER: u8 = 0x0f;
const HOST_BEHAVIOR: u8 = 0x16;
const HOST_IDENTIFIER: u8 = 0x81;
const RESERVATION_NOTIFICATION_MASK: u8 = 0x82;
const RESERVATION_PERSISTENCE: u8 = 0x83;

const HOST_BEHAVIOR_BYTES: usize = 512;

/// Whether this is the one Set Features that brings data, with `len` bytes of it.
pub(crate) fn sets_host_behavior(sqe: &Sqe, len: usize) -> bool {
    (sqe.opcode(), sqe.dword(10) as u8, len) == (SET_FEATURES, HOST_BEHAVIOR, HOST_BEHAVIOR_BYTES)
}

impl Controller {
    pub(super) fn get_feature(&self, sqe: &Sqe) -> Result<Reply, Status> {
        const EXTENDED_HOST_ID: u32 = 1;
        if sqe.dword(10) as u8 == HOST_IDENTIFIER && sqe.dword(11) & EXTENDED_HOST_ID != 0 {
            sqe.expect_reply_data(self.host_id.len())?;
            return Ok(Reply::Data(self.host_id.to_vec()));
        }
        let value = self.feature(sqe)?;
        if sqe.dword(10) as u8 == HOST_BEHAVIOR {
            sqe.expect_reply_data(HOST_BEHAVIOR_BYTES)?;
            let mut behavior = vec![0; HOST_BEHAVIOR_BYTES];
            behavior[0] = value as u8; // ACRE
            return Ok(Reply::Data(behavior));
        }
        Ok(Reply::Value(value))
    }

    fn feature(&self, sqe: &Sqe) -> Result<u64, Status> {
        match sqe.dword(10) as u8 {
            ASYNC_EVENT_CONFIGURATION => Ok(self.events.configuration.into()),
            KEEP_ALIVE_TIMER => Ok(self.keep_alive_ms.min(u32::MAX.into())),
            _ if self.discovery_log.is_some() => Err(Status::NO_SUCH_SETTING),
            ARBITRATION => Ok(0b111), // no limit on a burst
            POWER_MANAGEMENT | TEMPERATURE_THRESHOLD | ERROR_RECOVERY | WRITE_ATOMICITY => Ok(0),
            HOST_BEHAVIOR => Ok(self.delays_retries.into()),
            // Submission and completion queues, each counted from zero.
            NUMBER_OF_QUEUES => Ok(u64::from(MAX_IO_QUEUES - 1) * 0x1_0001),
            // nvme-cli lists features with an NSID of 0, and there is only one namespace to mean.
            RESERVATION_NOTIFICATION_MASK | RESERVATION_PERSISTENCE
                if !matches!(sqe.nsid(), 0 | NSID | ALL_NAMESPACES) =>
            {
                Err(Status::INVALID_NAMESPACE)
            }
            RESERVATION_NOTIFICATION_MASK => Ok(self.events.reservation_mask.into()),
            RESERVATION_PERSISTENCE => Ok(1),
            _ => Err(Status::NO_SUCH_SETTING),
        }
    }

    pub(super) fn set_feature(
        &mut self,
        sqe: &Sqe,
        data: &[u8],
        now_ns: u64,
    ) -> Result<u64, Status> {
        const SAVE: u32 = 1 << 31;
        if sqe.dword(10) as u8 == HOST_IDENTIFIER {
            // Connect has set it, for good.
            return Err(Status::COMMAND_SEQUENCE_ERROR);
        }
        let current = match self.feature(sqe) {
            Err(Status::NO_SUCH_SETTING) => Err(Status::INVALID_FIELD),
            other => other,
        }?;
        let value = sqe.dword(11);
        if sqe.dword(10) & SAVE != 0 {
            return Err(Status::FEATURE_NOT_SAVEABLE);
        }
        match sqe.dword(10) as u8 {
            ASYNC_EVENT_CONFIGURATION => self.events.configuration = value,
            RESERVATION_NOTIFICATION_MASK => self.events.reservation_mask = value & 0b1110,
            KEEP_ALIVE_TIMER => self.set_keep_alive(value, now_ns),
            HOST_BEHAVIOR => match data.first() {
                Some(&acre @ (0 | 1)) => self.delays_retries = acre == 1,
                Some(_) => return Err(Status::INVALID_FIELD),
                None => return Err(Status::SGL_LENGTH_INVALID),
            },
            NUMBER_OF_QUEUES if value as u16 == u16::MAX || (value >> 16) as u16 == u16::MAX => {
                return Err(Status::INVALID_FIELD);
            }
            // A queue costs nothing until it connects, so every host is granted them all.
            NUMBER_OF_QUEUES => return Ok(current),
            _ if u64::from(value) == current => {}
            _ => return Err(Status::FEATURE_NOT_CHANGEABLE),
        }
        Ok(0)
    }
}
