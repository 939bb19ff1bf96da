//! Telling the kernel that this process is part of the block I/O path.
//!
//! Otherwise an allocation here may wait for the writeback of a vDisk that is mounted on this
//! machine, which waits for this process.

use rustix::io::Result;
use rustix::process::{configure_io_flusher_behavior, geteuid};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

/// Call before any thread is started: the state and the capabilities are each thread's own, and
/// are inherited. It does nothing without `CAP_SYS_RESOURCE`.
pub fn become_one() {
    if configure_io_flusher_behavior(true).is_ok() && !geteuid().is_root() {
        // It would also let disk files exceed quotas. A seccomp filter may forbid dropping it.
        _ = drop_capability(CapabilitySet::SYS_RESOURCE);
    }
}

fn drop_capability(unwanted: CapabilitySet) -> Result<()> {
    let mut held = capabilities(None)?;
    for set in [&mut held.effective, &mut held.permitted, &mut held.inheritable] {
        set.remove(unwanted);
    }
    set_capabilities(None, held)
}
