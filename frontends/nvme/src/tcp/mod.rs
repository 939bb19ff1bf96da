//! The NVMe/TCP transport: PDUs, digests, R2T and the handshake.

mod connection;
mod error;
mod handshake;
mod pdu;

use std::net::SocketAddr;

use vdisk::ByteBudget;
use vdisk::frontend::{self, ExportConfig, FrontEnd};

use self::connection::Connection;
pub use self::error::{CloseReason, ProtocolError};
pub use self::handshake::{Handshake, PendingConnect};

pub type Subsystem = crate::subsystem::Subsystem<Connection>;

pub struct Driver;

impl frontend::Driver for Driver {
    fn open(&self, config: &ExportConfig) -> Box<dyn FrontEnd> {
        Box::new(Subsystem::new(config))
    }

    fn open_discovery(&self, budget: &ByteBudget) -> Option<Box<dyn FrontEnd>> {
        Some(Box::new(Subsystem::discovery(budget)))
    }

    fn greet(
        &self,
        _portal: SocketAddr,
        _node: Option<u16>,
        _seed: [u8; 32],
        now_ns: u64,
    ) -> Option<Box<dyn frontend::Handshake>> {
        Some(Box::new(Handshake::new(now_ns)))
    }
}
