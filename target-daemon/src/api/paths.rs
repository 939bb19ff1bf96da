//! The hosts' ways into a cluster. `--json` prints these, so a field is never renamed or dropped.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::Protocol;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PathView {
    /// Its NQN or IQN.
    pub host: String,
    pub protocol: Protocol,
    pub address: SocketAddr,
    /// For a snapshot, `VDISK:SNAP`.
    pub vdisk: String,
}
