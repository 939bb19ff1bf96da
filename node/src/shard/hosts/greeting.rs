//! A connection's first exchanges in either protocol, until its host has named a vDisk.

use std::net::SocketAddr;

use iscsi::{Login, Session};
use nvme::{Connect, Handshake};
use rand::RngExt;
use rand::rngs::StdRng;

use super::directory::Directory;
use super::export::Complaint;
use crate::shard::io::Endpoints;
use api::Protocol;

pub(super) const SLOW_HANDSHAKE: &str = "its handshake took too long";

pub(super) enum Greeting {
    NvmeTcp(Box<Handshake>),
    Iscsi(Box<Login>),
}

/// A finished greeting, whose host waits for an answer.
pub(super) enum Named {
    NvmeTcp(Connect),
    Iscsi(Box<Session>),
}

/// Why a host may not attach, in either protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("there is no such vDisk or snapshot")]
    Unknown,
    #[error("it is not allowed: see `sidestep vdisk allow`")]
    NotAllowed,
    #[error("the vDisk is not in service")]
    Busy,
}

impl Greeting {
    pub fn new(
        protocol: Protocol,
        portal: SocketAddr,
        node: Option<u16>,
        random: &mut StdRng,
        now_ns: u64,
    ) -> Self {
        match protocol {
            Protocol::NvmeTcp => Self::NvmeTcp(Handshake::new(now_ns).into()),
            Protocol::Iscsi => {
                let login = Login::new(portal, random.random(), now_ns);
                Self::Iscsi(node.into_iter().fold(login, Login::with_node).into())
            }
        }
    }

    /// Returns how many bytes it consumed. After an error, send the output and close the socket.
    pub fn handle_input(
        &mut self,
        input: &[u8],
        ends: &Endpoints,
        directory: &Directory,
        now_ns: u64,
    ) -> Result<(usize, Option<Named>), Complaint> {
        match self {
            Self::NvmeTcp(handshake) => match handshake.handle_input(input) {
                Ok((consumed, connect)) => Ok((consumed, connect.map(Named::NvmeTcp))),
                Err(reason) => Err(Some(reason.to_string())),
            },
            Self::Iscsi(login) => {
                match login.handle_input(input, &directory.seen_from(ends), now_ns) {
                    Ok((consumed, session)) => {
                        Ok((consumed, session.map(Box::new).map(Named::Iscsi)))
                    }
                    Err(reason) => Err((!reason.is_routine()).then(|| reason.to_string())),
                }
            }
        }
    }

    pub fn take_output(&mut self) -> Vec<u8> {
        match self {
            Self::NvmeTcp(handshake) => handshake.take_output(),
            Self::Iscsi(login) => login.take_output(),
        }
    }

    /// Whether a whole PDU has arrived.
    pub fn has_spoken(&self) -> bool {
        match self {
            Self::NvmeTcp(handshake) => handshake.is_initialized(),
            Self::Iscsi(login) => login.has_spoken(),
        }
    }

    /// What to warn of when its deadline passes.
    pub fn expiry(&self) -> Complaint {
        match self {
            Self::NvmeTcp(_) => Some(SLOW_HANDSHAKE.into()),
            Self::Iscsi(login) => {
                Some(login.expiry()).filter(|it| !it.is_routine()).map(|it| it.to_string())
            }
        }
    }

    pub fn deadline_ns(&self) -> u64 {
        match self {
            Self::NvmeTcp(handshake) => handshake.deadline_ns(),
            Self::Iscsi(login) => login.deadline_ns(),
        }
    }
}

impl Named {
    pub fn host_name(&self) -> &str {
        match self {
            Self::NvmeTcp(connect) => connect.host_nqn(),
            Self::Iscsi(session) => &session.pass().host_name,
        }
    }

    /// The NQN or IQN that the host asked for.
    pub fn target_name(&self) -> &str {
        match self {
            Self::NvmeTcp(connect) => connect.subsystem_nqn(),
            Self::Iscsi(session) => session.target_iqn(),
        }
    }

    pub fn vdisk_name(&self) -> Option<&str> {
        match self {
            Self::NvmeTcp(_) => nvme::vdisk_name(self.target_name()),
            Self::Iscsi(_) => iscsi::vdisk_name(self.target_name()),
        }
    }

    /// The bytes that tell the host.
    pub fn refuse(self, refusal: Refusal) -> Vec<u8> {
        match self {
            Self::NvmeTcp(connect) => connect.refuse(match refusal {
                Refusal::Unknown => nvme::Refusal::UnknownSubsystem,
                Refusal::NotAllowed => nvme::Refusal::HostNotAllowed,
                Refusal::Busy => nvme::Refusal::Busy,
            }),
            Self::Iscsi(session) => session.refuse(refusal.into()),
        }
    }
}

impl From<Refusal> for iscsi::Refusal {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Unknown => Self::UnknownTarget,
            Refusal::NotAllowed => Self::NotAllowed,
            Refusal::Busy => Self::Busy,
        }
    }
}
