//! A controller: one host's association with a subsystem, driven through its admin queue.

pub(crate) mod events;
mod features;
mod identify;
mod log_pages;
mod properties;

use self::events::Events;
pub(crate) use self::features::sets_host_behavior;
use self::properties::Configuration;
use crate::command::{Sqe, Status};
use crate::discovery::DiscoveryLog;
use crate::error_log::ErrorLog;
use crate::limits::DISCOVERY_IDLE_TIMEOUT_NS;
use crate::namespace::Namespace;
use crate::{CloseReason, Connect};

const GET_LOG_PAGE: u8 = 0x02;
const IDENTIFY: u8 = 0x06;
const ABORT: u8 = 0x08;
const SET_FEATURES: u8 = 0x09;
const GET_FEATURES: u8 = 0x0a;
const ASYNC_EVENT_REQUEST: u8 = 0x0c;
const KEEP_ALIVE: u8 = 0x18;

/// NVMe 1.4.
const VERSION: u32 = 0x0001_0400;
const FIRMWARE_REVISION: &str = env!("CARGO_PKG_VERSION");
const KEEP_ALIVE_GRANULARITY_MS: u64 = 1000;
const MILLISECOND_NS: u64 = 1_000_000;

/// How an admin command succeeds.
pub(crate) enum Reply {
    Value(u64),
    Data(Vec<u8>),
    /// It completes later, if there is an event to report.
    Parked,
    /// It completes once the subsystem has tried to end another command.
    Abort {
        queue_id: u16,
        cid: u16,
    },
    /// It completes now, and the controller's I/O queues close.
    StopIo(CloseReason),
}

/// What an admin command can see beyond its controller.
pub(crate) struct Context<'a> {
    /// `None` in a discovery subsystem.
    pub namespace: Option<&'a Namespace>,
    /// Whether the store still has requests from this controller's closed queues.
    pub draining: bool,
    pub now_ns: u64,
}

pub(crate) struct Controller {
    pub id: u16,
    /// The index of the admin queue's connection.
    pub admin_connection: usize,
    pub host_nqn: String,
    pub host_id: [u8; 16],
    /// `None` in an I/O controller.
    discovery_log: Option<DiscoveryLog>,
    pub events: Events,
    pub errors: ErrorLog,
    /// Whether the host has enabled Advanced Command Retry (ACRE).
    pub delays_retries: bool,
    configuration: Configuration,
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
        let mut controller = Self {
            id,
            admin_connection,
            host_nqn: connect.host_nqn().to_owned(),
            host_id: connect.host_id,
            discovery_log: is_discovery.then(DiscoveryLog::default),
            events: Events::default(),
            errors: ErrorLog::default(),
            delays_retries: false,
            configuration: Configuration::default(),
            keep_alive_ms: 0,
            kept_alive_ns: 0,
        };
        controller.set_keep_alive(connect.keep_alive_ms, now_ns);
        controller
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
        let Some(log) = &mut self.discovery_log else { return };
        // Before it is enabled, the host cannot have read the old log.
        if log.generation != new.generation && self.configuration.is_enabled() {
            self.events.raise(events::DISCOVERY);
        }
        *log = new;
    }

    pub fn execute(&mut self, sqe: &Sqe, data: &[u8], context: &Context) -> Result<Reply, Status> {
        if self.keep_alive_ms == 0 || sqe.opcode() == KEEP_ALIVE {
            self.kept_alive_ns = context.now_ns;
        }
        if sqe.is_fused() {
            return Err(Status::INVALID_FIELD);
        }
        if let Some(fctype) = sqe.fctype() {
            return self.fabrics_command(fctype, sqe, context.draining);
        }
        if !self.configuration.is_enabled() {
            return Err(Status::COMMAND_SEQUENCE_ERROR);
        }
        match sqe.opcode() {
            GET_LOG_PAGE => self.get_log_page(sqe, context.namespace).map(Reply::Data),
            IDENTIFY => self.identify(sqe, context.namespace).map(Reply::Data),
            ABORT => Ok(Reply::Abort {
                queue_id: sqe.dword(10) as u16,
                cid: (sqe.dword(10) >> 16) as u16,
            }),
            SET_FEATURES => self.set_feature(sqe, data, context.now_ns).map(Reply::Value),
            GET_FEATURES => self.get_feature(sqe),
            ASYNC_EVENT_REQUEST => self.events.park(sqe.cid()).map(|()| Reply::Parked),
            KEEP_ALIVE => Ok(Reply::Value(0)),
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    fn set_keep_alive(&mut self, timeout_ms: u32, now_ns: u64) {
        self.keep_alive_ms = u64::from(timeout_ms).next_multiple_of(KEEP_ALIVE_GRANULARITY_MS);
        if self.discovery_log.is_some() {
            self.keep_alive_ms = self.keep_alive_ms.min(DISCOVERY_IDLE_TIMEOUT_NS / MILLISECOND_NS);
        }
        self.kept_alive_ns = now_ns;
    }
}
