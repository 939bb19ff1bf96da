//! How a host introduces itself.

use std::net::{IpAddr, Ipv4Addr};

use nvme::tcp::{CloseReason, Handshake, PendingConnect};
use vdisk::frontend::{ConnectionId, Handshake as _};

use super::chap::Keys;
use super::command::{Command, fabrics};
use super::{Cqe, Pdu, Wire, patched};

pub const HOST_NQN: &str = "nqn.2014-08.org.example:host";

/// What a host puts in ICReq and Connect.
#[derive(Clone, Copy)]
pub struct Attach {
    pub wire: Wire,
    pub subsystem_nqn: &'static str,
    pub host_nqn: &'static str,
    pub host_id: u8,
    pub controller_id: u16,
    pub queue_id: u16,
    pub sqsize: u16,
    pub keep_alive_ms: u32,
    pub sq_flow_control: bool,
    pub address: IpAddr,
    /// What the target holds for this host.
    pub keys: Option<Keys>,
}

impl Default for Attach {
    fn default() -> Self {
        Self {
            wire: Wire::default(),
            subsystem_nqn: "nqn.2026-12.dev.sidestep:vm",
            host_nqn: HOST_NQN,
            host_id: 7,
            controller_id: 0xffff,
            queue_id: 0,
            sqsize: 127,
            keep_alive_ms: 0,
            sq_flow_control: true,
            address: Ipv4Addr::new(192, 0, 2, 1).into(),
            keys: None,
        }
    }
}

impl Attach {
    pub fn command(self) -> Command {
        let mut data = patched(vec![0; 1024], 0, &[self.host_id; 16]);
        data = patched(data, 16, &self.controller_id.to_le_bytes());
        data = patched(data, 256, self.subsystem_nqn.as_bytes());
        data = patched(data, 512, self.host_nqn.as_bytes());
        fabrics(0x01)
            .set(42, &self.queue_id.to_le_bytes())
            .set(44, &self.sqsize.to_le_bytes())
            .set(46, &[u8::from(!self.sq_flow_control) << 2])
            .dword(12, self.keep_alive_ms)
            .with_data(&data)
    }

    pub fn stream(self) -> Vec<u8> {
        [self.wire.ic_req(), self.wire.capsule(&self.command())].concat()
    }

    /// The Connect command, or the completion with which the handshake refuses it.
    pub fn handshake(self) -> Result<PendingConnect, Cqe> {
        let mut handshake = Handshake::new(0);
        match (
            handshake.handle_input(&self.stream()),
            &self.wire.parse(&handshake.take_output())[..],
        ) {
            (Ok((_, Some(connect))), [Pdu::IcResp(_)]) => Ok(connect),
            (Err(CloseReason::Refused(_)), [Pdu::IcResp(_), Pdu::Response(cqe)]) => Err(*cqe),
            other => panic!("{other:?}"),
        }
    }
}

/// A connected queue.
#[derive(Clone, Copy)]
pub struct Link {
    pub id: ConnectionId,
    pub wire: Wire,
    /// How it was attached, with the controller's id filled in.
    pub attach: Attach,
}

impl Link {
    pub fn sibling(self, queue_id: u16) -> Attach {
        Attach { queue_id, ..self.attach }
    }
}
