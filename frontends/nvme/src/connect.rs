//! The Connect command, which binds a connection to a queue of a controller.

use sha2::{Digest, Sha256};
use uuid::Uuid;
use vdisk::Initiator;
use vdisk::frontend;

use crate::command::{Cqe, Sqe, Status};
use crate::fields::{MAX_NQN_BYTES, array_at, u16_at};
use crate::limits::{MAX_IO_QUEUES, MAX_QUEUE_ENTRIES};

pub(crate) const CONNECT_DATA_BYTES: usize = 1024;
/// Asks for a new controller, in the dynamic controller model.
pub(crate) const ANY_CONTROLLER: u16 = 0xffff;

// Offsets in the command.
const RECFMT: usize = 40;
const QID: usize = 42;
const SQSIZE: usize = 44;
const CATTR: usize = 46;
// Offsets in its data.
const CNTLID: usize = 16;
const SUBNQN: usize = 256;
const HOSTNQN: usize = 512;

/// The command and its data, checked. The names hold no control characters.
#[derive(Debug, Clone)]
pub(crate) struct Connect {
    pub cid: u16,
    pub queue_id: u16,
    pub queue_entries: u16,
    pub sq_flow_control: bool,
    pub keep_alive_ms: u32,
    pub controller_id: u16,
    pub host_id: [u8; 16],
    /// It may be empty: `spdk_nvme_perf` sends none unless told to.
    pub host_nqn: String,
    pub subsystem_nqn: String,
}

impl Connect {
    pub fn parse(sqe: &Sqe, data: &[u8]) -> Result<Self, Refusal> {
        const DISABLE_SQ_FLOW_CONTROL: u8 = 1 << 2;
        let (queue_id, sqsize) = (u16_at(&sqe.0, QID), u16_at(&sqe.0, SQSIZE));
        let controller_id = u16_at(data, CNTLID);
        if u16_at(&sqe.0, RECFMT) != 0 {
            return Err(Refusal::IncompatibleFormat);
        }
        if !(1..MAX_QUEUE_ENTRIES).contains(&sqsize.into()) {
            return Err(Refusal::InvalidQueueSize);
        }
        if queue_id > MAX_IO_QUEUES {
            return Err(Refusal::InvalidQueueId);
        }
        if queue_id == 0 && controller_id != ANY_CONTROLLER {
            return Err(Refusal::UnknownController);
        }
        Ok(Self {
            cid: sqe.cid(),
            queue_id,
            queue_entries: sqsize + 1,
            sq_flow_control: sqe.0[CATTR] & DISABLE_SQ_FLOW_CONTROL == 0,
            keep_alive_ms: sqe.dword(12),
            controller_id,
            host_id: array_at(data, 0),
            host_nqn: parse_nqn(&data[HOSTNQN..]).ok_or(Refusal::InvalidHostNqn)?,
            subsystem_nqn: parse_nqn(&data[SUBNQN..]).ok_or(Refusal::UnknownSubsystem)?,
        })
    }

    /// Whose reservations bind the host. Hosts that give no identifier must not pass for each other.
    pub fn initiator(&self) -> Initiator {
        let given = Some(Uuid::from_bytes(self.host_id)).filter(|id| !id.is_nil());
        let host_id = given.unwrap_or_else(|| derived_host_id(self.host_nqn.as_bytes()));
        Initiator::Nvme { host_id }
    }
}

/// A lasting Host Identifier for a host that has none: a version 8 UUID, made from its name.
pub(crate) fn derived_host_id(name: &[u8]) -> Uuid {
    uuid::Builder::from_custom_bytes(array_at(&Sha256::digest(name), 0)).into_uuid()
}

fn parse_nqn(field: &[u8]) -> Option<String> {
    let len = field[..=MAX_NQN_BYTES].iter().position(|&byte| byte == 0)?;
    let nqn = str::from_utf8(&field[..len]).ok()?;
    (!nqn.contains(char::is_control)).then(|| nqn.to_owned())
}

/// Why a Connect command fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no such subsystem")]
    UnknownSubsystem,
    #[error("the host is not allowed")]
    HostNotAllowed,
    /// Tells the host to try again later, so it also suits a target that is starting or stopping.
    #[error("the target takes no more connections now")]
    Busy,
    #[error("the first command is not Connect")]
    NotConnect,
    #[error("the record format is not supported")]
    IncompatibleFormat,
    #[error("the command does not describe 1024 bytes of data")]
    InvalidDataLength,
    #[error("the data digest is wrong")]
    DataDigest,
    #[error("the host NQN is not valid")]
    InvalidHostNqn,
    #[error("the queue size is out of range")]
    InvalidQueueSize,
    #[error("the queue id is out of range")]
    InvalidQueueId,
    #[error("the host has no controller with that id")]
    UnknownController,
    #[error("the controller is not enabled")]
    ControllerNotReady,
}

impl From<frontend::Refusal> for Refusal {
    fn from(refusal: frontend::Refusal) -> Self {
        match refusal {
            frontend::Refusal::Unknown => Self::UnknownSubsystem,
            frontend::Refusal::NotAllowed => Self::HostNotAllowed,
            frontend::Refusal::Busy => Self::Busy,
        }
    }
}

impl Refusal {
    pub(crate) fn completion(self, cid: u16) -> Cqe {
        const IN_DATA: usize = 1 << 16;
        let invalid = Status::CONNECT_INVALID_PARAMETERS;
        let (status, parameter) = match self {
            Self::UnknownSubsystem => (invalid, IN_DATA | SUBNQN),
            Self::HostNotAllowed => (Status::CONNECT_INVALID_HOST, 0),
            Self::Busy => (Status::CONNECT_CONTROLLER_BUSY, 0),
            Self::NotConnect => (Status::COMMAND_SEQUENCE_ERROR, 0),
            Self::IncompatibleFormat => (Status::CONNECT_INCOMPATIBLE_FORMAT, 0),
            Self::InvalidDataLength => (Status::SGL_LENGTH_INVALID, 0),
            Self::DataDigest => (Status::TRANSIENT_TRANSPORT_ERROR, 0),
            Self::InvalidHostNqn => (invalid, IN_DATA | HOSTNQN),
            Self::InvalidQueueSize => (invalid, SQSIZE),
            Self::InvalidQueueId => (invalid, QID),
            // Linux stops reconnecting for good on Do Not Retry, and these two also befall a host
            // that loses its controller part way through attaching.
            Self::UnknownController => (invalid.retryable(), IN_DATA | CNTLID),
            Self::ControllerNotReady => (Status::COMMAND_SEQUENCE_ERROR.retryable(), 0),
        };
        Cqe { result: parameter as u64, sq_head: 0, sq_id: 0, cid, status }
    }
}
