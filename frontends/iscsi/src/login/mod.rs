//! A connection from its first byte until it has named a target, or for all of a discovery session.

mod chap;
mod discovery;
mod negotiation;
mod session;

use std::net::SocketAddr;

use block::SendQueue;
use vdisk::frontend::{self, Directory, Handshake};

pub use self::chap::{SecretError, check_secret};
use self::discovery::Discovery;
use self::negotiation::{Negotiation, Progress};
pub use self::session::Session;
use crate::limits::*;
use crate::names::{LONE_PORT, Portal};
use crate::pdu::{Digests, Header, LOGIN_REQUEST, Reader};
use crate::{CloseReason, ProtocolError};

enum Phase {
    Silent { portal: Portal, seed: [u8; 32] },
    Negotiating(Box<Negotiation>),
    Discovering(Box<Discovery>),
}

pub struct Login {
    phase: Phase,
    reader: Reader,
    data: Vec<u8>,
    output: SendQueue,
    deadline_ns: u64,
}

impl Login {
    /// `portal` is the socket's local address. `seed` must be secret and never used again, because
    /// the CHAP challenge comes from it. In a cluster, the portal is in a group of its `node`'s own.
    pub fn new(portal: SocketAddr, node: Option<u16>, seed: [u8; 32], now_ns: u64) -> Self {
        let portal = Portal { address: portal, group: node.unwrap_or(LONE_PORT) };
        Self {
            phase: Phase::Silent { portal, seed },
            reader: Reader::new(Digests::default(), MAX_LOGIN_SEGMENT_BYTES),
            data: Vec::new(),
            output: SendQueue::default(),
            deadline_ns: now_ns.saturating_add(LOGIN_TIMEOUT_NS),
        }
    }

    /// Takes bytes, split anywhere, and returns how many it consumed.
    ///
    /// With a session, the rest are for the target. Without one, fewer than all means that the
    /// output is to be sent first. A session or an error ends the `Login`'s use, but for its output.
    pub fn handle_input(
        &mut self,
        input: &[u8],
        directory: &dyn Directory,
        now_ns: u64,
    ) -> Result<(usize, Option<Session>), CloseReason> {
        if now_ns >= self.deadline_ns {
            return Err(self.expiry());
        }
        let (mut rest, mut session) = (input, None);
        while session.is_none() && self.output.len() < MAX_LOGIN_SEGMENT_BYTES {
            match self.reader.next_whole(&mut rest, &mut self.data) {
                Ok(Some(header)) => session = self.handle_pdu(&header, directory, now_ns)?,
                Ok(None) => break,
                Err(error) => return Err(self.report(error)),
            }
        }
        Ok((input.len() - rest.len(), session))
    }

    /// The reason for closing the socket at its deadline.
    pub fn expiry(&self) -> CloseReason {
        match self.phase {
            Phase::Discovering(_) => CloseReason::DiscoveryExpired,
            _ => CloseReason::LoginExpired,
        }
    }

    fn handle_pdu(
        &mut self,
        header: &Header,
        directory: &dyn Directory,
        now_ns: u64,
    ) -> Result<Option<Session>, CloseReason> {
        match &mut self.phase {
            &mut Phase::Silent { portal, seed } if header.opcode() == LOGIN_REQUEST => {
                self.phase = Phase::Negotiating(Negotiation::new(header, portal, seed).into());
                return self.handle_pdu(header, directory, now_ns);
            }
            Phase::Silent { .. } => Err(ProtocolError::UnexpectedOpcode(header.opcode()))?,
            Phase::Negotiating(negotiation) => {
                match negotiation.handle(header, &self.data, directory, &mut self.output) {
                    Ok(Progress::Continues) => {}
                    Ok(Progress::Normal(session)) => return Ok(Some(*session)),
                    Ok(Progress::Discovery(discovery)) => {
                        self.reader = Reader::new(discovery.digests(), MAX_LOGIN_SEGMENT_BYTES);
                        self.deadline_ns = now_ns.saturating_add(DISCOVERY_TIMEOUT_NS);
                        self.phase = Phase::Discovering(discovery);
                    }
                    Err(refusal) => return Err(negotiation.refuse(refusal, &mut self.output)),
                }
            }
            Phase::Discovering(discovery) => {
                discovery.handle(header, &self.data, directory, &mut self.output)?;
            }
        }
        Ok(None)
    }

    /// Tells the host of a PDU that could not be read, if it has shown that it speaks iSCSI.
    fn report(&mut self, error: ProtocolError) -> CloseReason {
        match (&mut self.phase, self.reader.current()) {
            (&mut Phase::Silent { portal, seed }, Some(first))
                if first.opcode() == LOGIN_REQUEST =>
            {
                Negotiation::new(first, portal, seed).refuse(error.into(), &mut self.output)
            }
            (Phase::Negotiating(it), _) => it.refuse(error.into(), &mut self.output),
            (Phase::Discovering(it), Some(header)) => it.reject(header, error, &mut self.output),
            _ => error.into(),
        }
    }
}

impl Handshake for Login {
    fn advance(
        &mut self,
        input: &[u8],
        directory: &dyn Directory,
        now_ns: u64,
    ) -> frontend::Progress {
        let (consumed, session) = self.handle_input(input, directory, now_ns)?;
        Ok((consumed, session.map(|it| Box::new(it) as _)))
    }

    fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output).to_vec()
    }

    fn has_spoken(&self) -> bool {
        !matches!(self.phase, Phase::Silent { .. })
    }

    /// It moves once, when a discovery session has logged in.
    fn deadline_ns(&self) -> u64 {
        self.deadline_ns
    }

    fn reason_at_deadline(&self) -> Box<dyn frontend::CloseReason> {
        self.expiry().into()
    }
}
