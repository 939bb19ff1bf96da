//! Authentication Send and Receive on one queue.

use vdisk::Credentials;

use super::SecretError;
use super::exchange::{Exchange, Verdict};
use crate::command::{AUTH_SEND_FCTYPE, Sqe, Status};
use crate::connect::Connect;
use crate::limits::MAX_AUTH_MESSAGE_BYTES;

/// How such a command succeeds.
pub(crate) enum AuthReply {
    Done,
    Message(Vec<u8>),
    /// It completes with [`Authenticator::take_turn`].
    AfterTurn,
}

pub(crate) struct Authenticator {
    exchange: Exchange,
    /// The CID of an Authentication Send that waits for an exponentiation.
    waiting_send: Option<u16>,
}

impl Authenticator {
    pub fn new(connect: &Connect, keys: &Credentials, seed: [u8; 32]) -> Result<Self, SecretError> {
        Ok(Self { exchange: Exchange::new(connect, keys, seed)?, waiting_send: None })
    }

    pub fn set_keys(&mut self, credentials: &Credentials) {
        // Secrets are checked before they are stored. One that is no key changes nothing.
        let _ = self.exchange.set_keys(credentials);
    }

    pub fn execute(
        &mut self,
        sqe: &Sqe,
        data: &[u8],
        is_busy: bool,
    ) -> Result<(AuthReply, Option<Verdict>), Status> {
        /// SECP, SPSP1 and SPSP0.
        const NVME_AUTHENTICATION: u32 = 0xe9_01_01;
        let len = sqe.dword(11) as usize;
        if sqe.dword(10) >> 8 != NVME_AUTHENTICATION
            || !(1..=MAX_AUTH_MESSAGE_BYTES).contains(&len)
            || sqe.is_fused()
        {
            return Err(Status::INVALID_FIELD);
        }
        if self.waiting_send.is_some() {
            return Err(Status::COMMAND_SEQUENCE_ERROR);
        }
        if sqe.fctype() != Some(AUTH_SEND_FCTYPE) {
            sqe.expect_reply_data(len)?;
            let (mut message, verdict) = self.exchange.take_message(len);
            message.resize(len, 0);
            return Ok((AuthReply::Message(message), verdict));
        }
        if len != data.len() {
            return Err(Status::SGL_LENGTH_INVALID);
        }
        let verdict = self.exchange.handle_message(data, is_busy);
        if self.turn_ns().is_some() {
            self.waiting_send = Some(sqe.cid());
            return Ok((AuthReply::AfterTurn, verdict));
        }
        self.exchange.compute();
        Ok((AuthReply::Done, verdict))
    }

    /// How long a turn it waits for, if it does.
    pub fn turn_ns(&self) -> Option<u64> {
        self.exchange.turn_ns()
    }

    /// Does the exponentiation, and returns the CID of the command that is now done.
    pub fn take_turn(&mut self) -> Option<u16> {
        self.waiting_send.take().inspect(|_| self.exchange.compute())
    }
}
