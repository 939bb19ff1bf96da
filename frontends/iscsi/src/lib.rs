//! An iSCSI target (RFC 7143) and its SCSI disk, without I/O: bytes and time go in, requests and
//! bytes come out. [`vdisk::frontend`] gives the calling order.

mod connection;
mod error;
mod fields;
mod keys;
// Public only for the tests that drive each limit.
#[doc(hidden)]
pub mod limits;
mod login;
mod names;
mod parameters;
mod pdu;
mod scsi;
mod target;
mod text;

use std::net::SocketAddr;

use vdisk::frontend::{self, ExportConfig, FrontEnd, Handshake};

pub use error::{CloseReason, ProtocolError, Refusal};
pub use login::{Login, SecretError, Session, check_secret};
pub use names::{DISCOVERY_CHAP_NAME, target_iqn, vdisk_name};
pub use target::Target;

pub struct Driver;

impl frontend::Driver for Driver {
    fn open(&self, config: &ExportConfig) -> Box<dyn FrontEnd> {
        Box::new(Target::new(config))
    }

    fn greet(
        &self,
        portal: SocketAddr,
        node: Option<u16>,
        seed: [u8; 32],
        now_ns: u64,
    ) -> Option<Box<dyn Handshake>> {
        Some(Box::new(Login::new(portal, node, seed, now_ns)))
    }
}
