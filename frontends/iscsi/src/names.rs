//! A vDisk as hosts name it: LUN 0 of a target of its own.

use std::net::SocketAddr;

/// The target's CHAP_N in a discovery session, which names no target. It begins every IQN.
pub const DISCOVERY_CHAP_NAME: &str = "iqn.2026-12.dev.sidestep";
/// A node's portals are one group, and so one SCSI port. Outside a cluster this is its number.
pub(crate) const LONE_PORT: u16 = 1;

/// Where a host has connected.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Portal {
    pub address: SocketAddr,
    /// The portal group's tag, which is the number of its SCSI port too.
    pub group: u16,
}

/// The name of the target that serves a vDisk.
pub fn target_iqn(vdisk_name: &str) -> String {
    format!("{DISCOVERY_CHAP_NAME}:{vdisk_name}")
}

/// The vDisk that an IQN would name, if it has the form of [`target_iqn`].
pub fn vdisk_name(iqn: &str) -> Option<&str> {
    iqn.strip_prefix(DISCOVERY_CHAP_NAME)?.strip_prefix(':')
}
