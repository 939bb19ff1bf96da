//! Every bound on what a host can make the target hold or wait for.

pub use vdisk::frontend::{
    CLOSE_TIMEOUT_NS, MAX_REQUESTS_IN_FLIGHT, MAX_SOLICITED_BYTES, MAX_UNSENT_BYTES,
    MAX_UNSENT_REPLIES,
};
pub use vdisk::{GUARANTEED_BYTES, MAX_SHARED_BYTES};

const SECOND_NS: u64 = 1_000_000_000;

/// Sessions of one target. A dead one counts until its requests have ended.
pub const MAX_SESSIONS: usize = 1024;
/// Numbered commands that one session may have in progress: the width of the CmdSN window.
pub const COMMAND_WINDOW: usize = 256;
/// SCSI commands in progress that one session sent outside the window, for immediate delivery.
pub const MAX_IMMEDIATE_COMMANDS: usize = 16;
/// Task management functions of one session that wait for the store.
pub const MAX_WAITING_FUNCTIONS: usize = COMMAND_WINDOW;
/// Resets of one target that wait for the store.
pub const MAX_WAITING_RESETS: usize = 256;

/// The data of one command, and of one burst (MaxBurstLength).
pub const MAX_TRANSFER_BYTES: usize = block::MAX_TRANSFER_BYTES;
/// The data in one PDU from a host (MaxRecvDataSegmentLength).
pub const MAX_SEGMENT_BYTES: usize = 256 << 10;
/// The data that a command may bring without being asked (FirstBurstLength).
pub const MAX_FIRST_BURST_BYTES: usize = 64 << 10;

/// The range of one WRITE SAME.
pub const MAX_WRITE_SAME_BYTES: u64 = 16 << 20;
/// The ranges of one UNMAP, added up.
pub const MAX_UNMAP_BYTES: u64 = 512 << 20;
pub const MAX_UNMAP_RANGES: usize = 256;
/// The vDisks that one EXTENDED COPY names.
pub const MAX_COPY_DEVICES: usize = 8;
pub const MAX_COPY_SEGMENTS: usize = 16;

/// The data in one PDU during login, either way. RFC 7143 fixes it.
pub const MAX_LOGIN_SEGMENT_BYTES: usize = 8 << 10;
/// The keys of one login or text request, over all of its PDUs.
pub const MAX_TEXT_BYTES: usize = 32 << 10;
pub const MAX_NAME_BYTES: usize = 223;
/// RFC 7143 asks for 96 bits.
pub const MIN_SECRET_BYTES: usize = 12;
pub const MAX_SECRET_BYTES: usize = 255;

/// From a new socket to the end of its login.
pub const LOGIN_TIMEOUT_NS: u64 = 10 * SECOND_NS;
/// From the end of a discovery session's login to the end of the session.
pub const DISCOVERY_TIMEOUT_NS: u64 = 30 * SECOND_NS;
/// The silence after which a host is sent a NOP-In.
pub const PING_INTERVAL_NS: u64 = 15 * SECOND_NS;
/// The further silence after which it is taken for dead.
pub const PING_TIMEOUT_NS: u64 = 15 * SECOND_NS;
/// After this much silence, a host with other paths is asked whether it still wants a write. Hosts
/// take 3 s or more to leave a path.
pub const DOUBTED_SILENCE_NS: u64 = 2 * SECOND_NS;
