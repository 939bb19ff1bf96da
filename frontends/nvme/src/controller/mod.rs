//! A controller: one host's association with a subsystem, driven through its admin queue.

pub(crate) mod events;
mod identify;
mod log_pages;

use getset::{CopyGetters, Getters, MutGetters};

use self::events::Events;
use self::identify::{KEEP_ALIVE_GRANULARITY_MS, VERSION};
use crate::command::*;
use crate::connect::Connect;
use crate::discovery::DiscoveryLog;
use crate::error_log::ErrorLog;
use crate::fields::u16_at;
use crate::limits::{DISCOVERY_IDLE_TIMEOUT_NS, MAX_IO_QUEUES, MAX_QUEUE_ENTRIES};
use crate::namespace::Namespace;

const MILLISECOND_NS: u64 = 1_000_000;

const PROPERTY_SET: u8 = 0x00;
const PROPERTY_GET: u8 = 0x04;

// Properties.
const CAP: u32 = 0x00;
const VS: u32 = 0x08;
const CC: u32 = 0x14;
const CSTS: u32 = 0x1c;

const CAPABILITIES: u64 = (MAX_QUEUE_ENTRIES as u64 - 1) // MQES
    | 1 << 16 // CQR, which Fabrics requires
    | 60 << 24 // TO: a reset may wait 30 s for the store
    | 1 << 37; // CSS: the NVM command set

// Features.
const ARBITRATION: u8 = 0x01;
const POWER_MANAGEMENT: u8 = 0x02;
const TEMPERATURE_THRESHOLD: u8 = 0x04;
const ERROR_RECOVERY: u8 = 0x05;
const NUMBER_OF_QUEUES: u8 = 0x07;
const WRITE_ATOMICITY: u8 = 0x0a;
const ASYNC_EVENT_CONFIGURATION: u8 = 0x0b;
const KEEP_ALIVE_TIMER: u8 = 0x0f;
const HOST_IDENTIFIER: u8 = 0x81;
const RESERVATION_NOTIFICATION_MASK: u8 = 0x82;
const RESERVATION_PERSISTENCE: u8 = 0x83;

#[derive(Default, CopyGetters, Getters, MutGetters)]
pub(crate) struct Controller {
    id: u16,
    /// The index of the admin queue's connection.
    #[getset(get_copy = "pub")]
    admin_connection: usize,
    host_id: [u8; 16],
    /// `None` in an I/O controller.
    discovery_log: Option<DiscoveryLog>,
    #[getset(get_mut = "pub")]
    events: Events,
    #[getset(get = "pub")]
    errors: ErrorLog,
    /// Whether the host has enabled Advanced Command Retry (ACRE).
    #[getset(get_copy = "pub")]
    delays_retries: bool,
    cc: u32,
    /// Lasts until the next reset or enable, whatever the host does to CC.SHN.
    shut_down: bool,
    keep_alive_ms: u64,
    kept_alive_ns: u64,
}

impl Controller {
    pub fn new(
        id: u16,
        admin_connection: usize,
        connect: &Connect,
        is_discovery: bool,
        now_ns: u64,
    ) -> Self {
        let (host_id, discovery_log) = (connect.host_id, is_discovery.then(DiscoveryLog::default));
        let mut controller =
            Self { id, admin_connection, host_id, discovery_log, ..Self::default() };
        controller.set_keep_alive(connect.keep_alive_ms, now_ns);
        controller
    }

    pub fn takes_io(&self) -> bool {
        self.is_enabled() && !self.shut_down
    }

    /// When the host is taken for dead.
    pub fn deadline_ns(&self) -> Option<u64> {
        let timeout_ns = match self.keep_alive_ms {
            0 if self.discovery_log.is_some() => DISCOVERY_IDLE_TIMEOUT_NS,
            0 => return None,
            timeout_ms => timeout_ms * MILLISECOND_NS,
        };
        Some(self.kept_alive_ns.saturating_add(timeout_ns))
    }

    pub fn restart_keep_alive(&mut self, now_ns: u64) {
        self.kept_alive_ns = now_ns;
    }

    pub fn set_discovery_log(&mut self, new: DiscoveryLog) {
        let Some(old) = &self.discovery_log else { return };
        // Before it is enabled, the host cannot have read the old log.
        if old.generation != new.generation && self.is_enabled() {
            self.events.raise(events::DISCOVERY);
        }
        self.discovery_log = Some(new);
    }

    /// `namespace` is `None` in a discovery subsystem. The controller is `draining` while the store
    /// has requests from its closed queues.
    pub fn execute(
        &mut self,
        sqe: &Sqe,
        data: &[u8],
        namespace: Option<&Namespace>,
        draining: bool,
        now_ns: u64,
    ) -> Result<Reply, Status> {
        if self.keep_alive_ms == 0 || sqe.opcode() == KEEP_ALIVE {
            self.kept_alive_ns = now_ns;
        }
        if sqe.is_fused() {
            return Err(Status::INVALID_FIELD);
        }
        if let Some(fctype) = sqe.fctype() {
            return self.fabrics_command(fctype, sqe, draining);
        }
        if !self.is_enabled() {
            return Err(Status::COMMAND_SEQUENCE_ERROR);
        }
        match sqe.opcode() {
            GET_LOG_PAGE => {
                let Self { discovery_log, errors, events, .. } = self;
                log_pages::get(sqe, namespace, discovery_log.as_ref(), errors, events)
                    .map(Reply::Data)
            }
            IDENTIFY => identify::get(sqe, self.id, namespace).map(Reply::Data),
            ABORT => Ok(Reply::Abort { queue_id: u16_at(&sqe.0, 40), cid: u16_at(&sqe.0, 42) }),
            SET_FEATURES => self.set_feature(sqe, data, now_ns).map(Reply::Value),
            GET_FEATURES => self.get_feature(sqe),
            ASYNC_EVENT_REQUEST => self.events.park(sqe.cid()).map(|()| Reply::Parked),
            KEEP_ALIVE => Ok(Reply::Value(0)),
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    fn is_enabled(&self) -> bool {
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

    fn set_keep_alive(&mut self, timeout_ms: u32, now_ns: u64) {
        self.keep_alive_ms = u64::from(timeout_ms).next_multiple_of(KEEP_ALIVE_GRANULARITY_MS);
        if self.discovery_log.is_some() {
            self.keep_alive_ms = self.keep_alive_ms.min(DISCOVERY_IDLE_TIMEOUT_NS / MILLISECOND_NS);
        }
        self.kept_alive_ns = now_ns;
    }

    fn fabrics_command(&mut self, fctype: u8, sqe: &Sqe, draining: bool) -> Result<Reply, Status> {
        let (size_bytes, offset) = (4 << (sqe.dword(10) & 0b111), sqe.dword(11));
        match (fctype, offset, size_bytes) {
            (PROPERTY_GET, CAP, 8) => Ok(Reply::Value(CAPABILITIES)),
            (PROPERTY_GET, VS, 4) => Ok(Reply::Value(VERSION.into())),
            (PROPERTY_GET, CC, 4) => Ok(Reply::Value(self.cc.into())),
            (PROPERTY_GET, CSTS, 4) => Ok(Reply::Value(self.csts(draining))),
            (PROPERTY_SET, CC, 4) => Ok(self.configure(sqe.dword(12))),
            (PROPERTY_GET, ..) => Err(Status::NO_SUCH_SETTING),
            (PROPERTY_SET, ..) => Err(Status::INVALID_FIELD),
            (CONNECT_FCTYPE, ..) => Err(Status::COMMAND_SEQUENCE_ERROR),
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    fn configure(&mut self, cc: u32) -> Reply {
        const SHN: u32 = 0b11 << 14;
        let was_enabled = self.is_enabled();
        self.cc = cc;
        let toggled = was_enabled != self.is_enabled();
        self.shut_down = cc & SHN != 0 || (self.shut_down && !toggled);
        if was_enabled && toggled {
            // A reset forgets parked requests without completing them.
            self.events = Events::default();
            Reply::Reset
        } else if self.shut_down {
            Reply::Shutdown
        } else {
            Reply::Value(0)
        }
    }

    fn get_feature(&self, sqe: &Sqe) -> Result<Reply, Status> {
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
            ASYNC_EVENT_CONFIGURATION => Ok(self.events.configuration().into()),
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
            RESERVATION_NOTIFICATION_MASK => Ok(self.events.reservation_mask().into()),
            RESERVATION_PERSISTENCE => Ok(1),
            _ => Err(Status::NO_SUCH_SETTING),
        }
    }

    fn set_feature(&mut self, sqe: &Sqe, data: &[u8], now_ns: u64) -> Result<u64, Status> {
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
            ASYNC_EVENT_CONFIGURATION => _ = self.events.set_configuration(value),
            RESERVATION_NOTIFICATION_MASK => _ = self.events.set_reservation_mask(value & 0b1110),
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
