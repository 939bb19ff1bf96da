//! The Connect command, which binds a connection to a queue of a controller.

use uuid::Uuid;
use vdisk::Initiator;

use crate::Refusal;
use crate::command::{Cqe, Sqe, Status};
use crate::fields::{MAX_NQN_BYTES, array_at, u16_at};
use crate::limits::{MAX_IO_QUEUES, MAX_QUEUE_ENTRIES};
use crate::pdu::Framing;
use crate::reservation::derived_host_id;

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

/// A finished handshake, whose host waits for an answer. It can move to another thread, and can be
/// held while its subsystem is briefly busy.
#[derive(Debug)]
pub struct Connect {
    pub(crate) framing: Framing,
    pub(crate) cid: u16,
    pub(crate) queue_id: u16,
    pub(crate) queue_entries: u16,
    pub(crate) sq_flow_control: bool,
    pub(crate) keep_alive_ms: u32,
    pub(crate) controller_id: u16,
    pub(crate) host_id: [u8; 16],
    host_nqn: String,
    subsystem_nqn: String,
}

impl Connect {
    pub(crate) fn parse(framing: Framing, sqe: &Sqe, data: &[u8]) -> Result<Self, Refusal> {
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
            framing,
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

    /// The subsystem that the host wants: [`DISCOVERY_NQN`](crate::DISCOVERY_NQN), or one for
    /// [`vdisk_name`](crate::vdisk_name). It holds no control characters.
    pub fn subsystem_nqn(&self) -> &str {
        &self.subsystem_nqn
    }

    /// The name that the host gives itself. It holds no control characters, and may be empty:
    /// `spdk_nvme_perf` sends none unless told to.
    pub fn host_nqn(&self) -> &str {
        &self.host_nqn
    }

    /// Whose reservations bind the host. Hosts that give no identifier must not pass for each other.
    pub(crate) fn initiator(&self) -> Initiator {
        let given = Some(Uuid::from_bytes(self.host_id)).filter(|id| !id.is_nil());
        Initiator::Nvme {
            host_id: given.unwrap_or_else(|| derived_host_id(self.host_nqn.as_bytes())),
        }
    }

    /// The bytes to send before closing the socket.
    pub fn refuse(self, refusal: Refusal) -> Vec<u8> {
        self.framing.response(&refusal.completion(self.cid)).to_vec()
    }
}

fn parse_nqn(field: &[u8]) -> Option<String> {
    let len = field[..=MAX_NQN_BYTES].iter().position(|&byte| byte == 0)?;
    let nqn = str::from_utf8(&field[..len]).ok()?;
    (!nqn.contains(char::is_control)).then(|| nqn.to_owned())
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
