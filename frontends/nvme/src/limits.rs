//! Every bound on what a host can make the target hold or wait for.

pub use vdisk::frontend::{
    CLOSE_TIMEOUT_NS, MAX_REQUESTS_IN_FLIGHT, MAX_SOLICITED_BYTES, MAX_UNSENT_BYTES,
    MAX_UNSENT_REPLIES,
};
pub use vdisk::{GUARANTEED_BYTES, MAX_SHARED_BYTES};

const SECOND_NS: u64 = 1_000_000_000;

/// Connections to one subsystem. A dead one counts until its block requests have ended.
pub const MAX_CONNECTIONS: usize = 1024;
/// Controllers of one subsystem. A host has one for each path.
pub const MAX_CONTROLLERS: usize = 256;
/// The same on each node of a cluster, where the nodes share out the controller ids.
pub const MAX_CONTROLLERS_PER_NODE: u16 = 64;
/// I/O queues of one controller. One thread serves them all, so more would only take memory.
pub const MAX_IO_QUEUES: u16 = 16;
/// The size of a queue, and the commands that one connection may have in progress.
pub const MAX_QUEUE_ENTRIES: usize = 512;
/// Asynchronous Event Requests parked on one controller.
pub const MAX_EVENT_REQUESTS: usize = 4;
/// Unread reservation notifications of one controller.
pub const MAX_RESERVATION_NOTICES: usize = 64;
/// Entries in one controller's error log.
pub const MAX_ERROR_ENTRIES: usize = 64;

/// Connections to one subsystem that have yet to authenticate. They count against no other limit.
pub const MAX_APPLICANTS: usize = 128;
/// Commands that a connection may send before it has authenticated. That takes five at most.
pub const MAX_APPLICANT_COMMANDS: usize = 16;
/// The data of Authentication Send or Receive.
pub const MAX_AUTH_MESSAGE_BYTES: usize = 4096;
/// The wait for an exponentiation beyond which a host that offers the null group is given it.
pub const BUSY_BACKLOG_NS: u64 = SECOND_NS / 4;

/// The data of one command (MDTS), and of one H2CData PDU (MAXH2CDATA).
pub const MAX_TRANSFER_BYTES: usize = block::MAX_TRANSFER_BYTES;
/// The data in a command capsule on an I/O queue. A longer write costs its host a round trip more.
pub const MAX_IO_CAPSULE_DATA_BYTES: usize = 128 << 10;
/// The data in a command capsule on an admin queue, or with Connect. The transport fixes it.
pub const MAX_ADMIN_CAPSULE_DATA_BYTES: usize = 8 << 10;
/// Source ranges of one Copy command (MSRC).
pub const MAX_COPY_RANGES: usize = 128;
/// The length of one of them (MSSRL).
pub const MAX_COPY_RANGE_SECTORS: u16 = 1 << 15;
/// The length of them all (MCL).
pub const MAX_COPY_SECTORS: u32 = 1 << 16;

/// The pause that a host is asked to make before it retries (CRDT1). Linux retries five times.
pub const RETRY_DELAY_NS: u64 = 6 * SECOND_NS;
/// From a new socket to the end of its Connect command.
pub const HANDSHAKE_TIMEOUT_NS: u64 = 10 * SECOND_NS;
/// From the answer to Connect to the end of authentication.
pub const AUTH_TIMEOUT_NS: u64 = 10 * SECOND_NS;
/// How long a discovery controller may stay silent, whatever keep-alive timeout it asks for.
pub const DISCOVERY_IDLE_TIMEOUT_NS: u64 = 120 * SECOND_NS;
