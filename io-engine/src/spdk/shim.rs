//! What `shim.c` defines, and the few SPDK functions that need no shim.

use std::ffi::{CStr, c_char, c_int, c_void};

use super::status::Status;

/// The commands that one queue pair has in flight.
pub const DEPTH: usize = 128;
pub const MAX_PIECES: usize = 128;
pub const BOUNCE_BYTES: usize = 256 << 10;
const COMPLAINT_BYTES: usize = 200;

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Facts {
    pub size_bytes: u64,
    pub sector_bytes: u32,
    /// The controller's Command Retry Delay Times.
    pub crdt: [u16; 3],
    /// The namespace's UUID or NGUID, or zeros.
    pub unique_id: [u8; 16],
    /// Neither zoned nor formatted with metadata.
    pub is_plain: bool,
    pub is_read_only: bool,
    pub has_volatile_cache: bool,
    pub can_deallocate: bool,
    pub can_reserve: bool,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Ending {
    pub slot: u16,
    pub status: Status,
}

unsafe extern "C" {
    safe fn sidestep_take_complaint(into: &mut [u8; COMPLAINT_BYTES]);
    pub fn sidestep_start(huge_pages: bool, memory_mib: c_int, farewell: extern "C" fn()) -> c_int;
    pub fn sidestep_is_registered(address: *const u8) -> bool;
    pub fn spdk_mem_register(start: *mut u8, len: usize) -> c_int;
    pub fn spdk_mem_unregister(start: *mut u8, len: usize) -> c_int;

    pub fn sidestep_connect(transport_id: *const c_char, host_nqn: *const c_char) -> *mut c_void;
    pub fn sidestep_describe(controller: *mut c_void, nsid: u32, facts: &mut Facts) -> bool;
    pub fn sidestep_tend(controller: *mut c_void) -> bool;
    pub fn sidestep_give_up(controller: *mut c_void);
    pub fn spdk_nvme_detach(controller: *mut c_void) -> c_int;

    pub fn sidestep_pair_open(controller: *mut c_void, nsid: u32) -> *mut c_void;
    pub fn sidestep_pair_close(pair: *mut c_void);
    pub fn sidestep_pair_is_connected(pair: *mut c_void) -> bool;
    pub fn sidestep_pair_bounce(pair: *mut c_void) -> *mut u8;
    pub fn sidestep_pair_poll(pair: *mut c_void, endings: &mut [Ending; DEPTH]) -> c_int;
    pub fn sidestep_transfer(
        pair: *mut c_void,
        slot: u16,
        is_write: bool,
        force_unit_access: bool,
        sector: u64,
        sectors: u32,
        pieces: *const libc::iovec,
        count: usize,
    ) -> c_int;
    pub fn sidestep_deallocate(pair: *mut c_void, slot: u16, sector: u64, sectors: u32) -> c_int;
    pub fn sidestep_command(
        pair: *mut c_void,
        slot: u16,
        opcode: u8,
        dword10: u32,
        dword11: u32,
        data_bytes: u32,
    ) -> c_int;
}

/// `what`, with the first error that SPDK has logged in this thread since the last call.
pub fn with_complaint(what: &str) -> String {
    let mut bytes = [0; COMPLAINT_BYTES];
    sidestep_take_complaint(&mut bytes);
    let complaint = CStr::from_bytes_until_nul(&bytes).unwrap_or_default().to_string_lossy();
    match complaint.lines().next() {
        Some(line) => format!("{what} (SPDK says: {line})"),
        None => what.into(),
    }
}
