//! The target's side of DH-HMAC-CHAP on one queue.
//!
//! | The host sends | The target computes | The host receives |
//! |---|---|---|
//! | Negotiate | its public value | Challenge |
//! | Reply | the shared secret, and the responses | Success1 |
//! | Success2, if it challenged the target | | |
//!
//! After a fault the host receives Failure1. After success it may start again at any time.

use ctutils::CtEq;
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
use vdisk::Credentials;

use super::group::{GENERATOR, GROUPS, Group, NULL_GROUP_ID};
use super::hash::Hash;
use super::key::{self, Key};
use super::message::{self, Challenge, HostMessage, Offer, Reply};
use super::{AuthFailure, SecretError};
use crate::command::{self, AUTH_SEND_FCTYPE, Sqe, Status};
use crate::connect::Connect;
use crate::limits::MAX_AUTH_MESSAGE_BYTES;

/// How an exchange ends.
pub(crate) type Verdict = Result<(), AuthFailure>;

pub(crate) struct Exchange {
    connect: Connect,
    keys: Keys,
    rng: StdRng,
    transaction: u16,
    state: State,
    /// The CID of an Authentication Send that waits for an exponentiation.
    waiting_send: Option<u16>,
}

/// What the target chose in answer to Negotiate.
struct Terms {
    hash: Hash,
    /// `None` is the null group.
    group: Option<&'static Group>,
    exponent: Vec<u8>,
    challenge: Challenge,
}

#[derive(Default)]
enum State {
    #[default]
    Idle,
    Negotiated(Terms),
    ChallengeReady(Terms, Vec<u8>),
    Challenged(Terms),
    Replied(Terms, Reply),
    SuccessReady {
        message: Vec<u8>,
        is_mutual: bool,
    },
    AwaitingSuccess2,
    Failed(AuthFailure),
}

struct Keys {
    host: Key,
    target: Option<Key>,
}

fn keys_of(secrets: &Credentials, connect: &Connect) -> Result<Keys, SecretError> {
    let target = secrets.target_secret.as_ref();
    let target = target.map(|it| key::parse(it.expose(), &connect.subsystem_nqn)).transpose()?;
    Ok(Keys { host: key::parse(secrets.host_secret.expose(), &connect.host_nqn)?, target })
}

impl Exchange {
    pub fn new(
        connect: Connect,
        secrets: &Credentials,
        seed: [u8; 32],
    ) -> Result<Self, SecretError> {
        let (keys, rng) = (keys_of(secrets, &connect)?, StdRng::from_seed(seed));
        Ok(Self { connect, keys, rng, transaction: 0, state: State::Idle, waiting_send: None })
    }

    pub fn set_keys(&mut self, secrets: &Credentials) {
        // Secrets are checked before they are stored. One that is no key changes nothing.
        if let Ok(keys) = keys_of(secrets, &self.connect) {
            self.keys = keys;
        }
    }

    /// Carries out Authentication Send or Receive.
    pub fn execute(
        &mut self,
        sqe: &Sqe,
        data: &[u8],
        is_busy: bool,
    ) -> Result<(command::Reply, Option<Verdict>), Status> {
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
            let (mut message, verdict) = self.take_message(len);
            message.resize(len, 0);
            return Ok((command::Reply::Data(message), verdict));
        }
        if len != data.len() {
            return Err(Status::SGL_LENGTH_INVALID);
        }
        let verdict = self.handle_message(data, is_busy);
        if self.turn_ns().is_some() {
            self.waiting_send = Some(sqe.cid());
            return Ok((command::Reply::Parked, verdict));
        }
        self.compute();
        Ok((command::Reply::Value(0), verdict))
    }

    /// Does the exponentiation, and returns the CID of the command that is now done.
    pub fn take_turn(&mut self) -> Option<u16> {
        self.waiting_send.take().inspect(|_| self.compute())
    }

    /// Takes the host's message. Follow with [`compute`](Self::compute).
    ///
    /// While the target `is_busy`, a host that offers the null group gets it.
    fn handle_message(&mut self, bytes: &[u8], is_busy: bool) -> Option<Verdict> {
        use HostMessage::*;
        let transaction = message::transaction_of(bytes).unwrap_or(self.transaction);
        let state = std::mem::take(&mut self.state);
        if matches!(state, State::Idle) {
            self.transaction = transaction;
        }
        let next = match (state, message::parse(bytes)) {
            (State::Failed(failure), _) | (_, Err(failure)) => Err(failure),
            (_, Ok(Failure2 { explanation })) => {
                return Some(Err(AuthFailure::RejectedByHost(explanation)));
            }
            (_, Ok(Negotiate(offer))) => {
                self.transaction = transaction;
                self.choose_terms(&offer, is_busy).map(State::Negotiated)
            }
            _ if transaction != self.transaction => Err(AuthFailure::BadPayload),
            (State::Challenged(terms), Ok(Reply(reply))) => take_reply(terms, reply),
            (State::AwaitingSuccess2, Ok(Success2)) => return Some(Ok(())),
            _ => Err(AuthFailure::OutOfSequence),
        };
        self.state = next.unwrap_or_else(State::Failed);
        None
    }

    /// The length of the turn that [`compute`](Self::compute) needs, if it would exponentiate.
    pub fn turn_ns(&self) -> Option<u64> {
        match &self.state {
            State::Negotiated(it) | State::Replied(it, _) => Some(it.group?.turn_ms * 1_000_000),
            _ => None,
        }
    }

    /// Works out the answer to the host's last message.
    fn compute(&mut self) {
        self.state = match std::mem::take(&mut self.state) {
            State::Negotiated(terms) => {
                let Terms { hash, group, exponent, challenge } = &terms;
                let value = group.map(|it| it.power(GENERATOR, exponent)).unwrap_or_default();
                let id = group.map_or(NULL_GROUP_ID, |it| it.id);
                let message = message::challenge(self.transaction, *hash, id, challenge, &value);
                State::ChallengeReady(terms, message)
            }
            State::Replied(terms, reply) => {
                self.judge(&terms, &reply).unwrap_or_else(State::Failed)
            }
            other => other,
        };
    }

    /// The next message for a host that has room for `len` bytes.
    fn take_message(&mut self, len: usize) -> (Vec<u8>, Option<Verdict>) {
        let failure = match std::mem::take(&mut self.state) {
            State::ChallengeReady(_, message) | State::SuccessReady { message, .. }
                if message.len() > len =>
            {
                AuthFailure::BadPayload
            }
            State::ChallengeReady(terms, message) => {
                self.state = State::Challenged(terms);
                return (message, None);
            }
            State::SuccessReady { message, is_mutual: true } => {
                self.state = State::AwaitingSuccess2;
                return (message, None);
            }
            State::SuccessReady { message, is_mutual: false } => return (message, Some(Ok(()))),
            State::Failed(failure) => failure,
            _ => AuthFailure::OutOfSequence,
        };
        (message::failure1(self.transaction, failure), Some(Err(failure)))
    }

    fn choose_terms(&mut self, offer: &Offer, is_busy: bool) -> Result<Terms, AuthFailure> {
        let hashes = Hash::ALL.into_iter().filter(|&hash| offer.hash_ids.contains(&(hash as u8)));
        let suits_key = |hash: &Hash| hash.output_bytes() == self.keys.host.len();
        // Of equals, the last is taken, which is the strongest.
        let hash = hashes.max_by_key(suits_key).ok_or(AuthFailure::NoHash)?;
        let cheapest = GROUPS.iter().find(|group| offer.group_ids.contains(&group.id));
        let group = match offer.group_ids.contains(&NULL_GROUP_ID) {
            true => cheapest.filter(|_| !is_busy),
            false => Some(cheapest.ok_or(AuthFailure::NoGroup)?),
        };
        let exponent = self.random_bytes(group.map_or(0, |it| it.exponent_bytes));
        let value = self.random_bytes(hash.output_bytes());
        let sequence = self.rng.random_range(1..=u32::MAX);
        Ok(Terms { hash, group, exponent, challenge: Challenge { value, sequence } })
    }

    fn random_bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.rng.fill_bytes(&mut bytes);
        bytes
    }

    fn judge(&self, terms: &Terms, reply: &Reply) -> Result<State, AuthFailure> {
        let Reply { response, challenge, public_value } = reply;
        let (hash, transaction) = (terms.hash, self.transaction);
        let session_key =
            terms.group.map(|it| hash.digest(&it.power(public_value, &terms.exponent)));
        let sign = |key: &Key, challenge: &Challenge, role: &str, signer: &str, verifier: &str| {
            const NO_SECURE_CHANNEL: u8 = 0;
            let augmented = session_key.as_ref().map(|key| hash.hmac(key, &[&challenge.value]));
            let parts = [
                &augmented.as_ref().unwrap_or(&challenge.value)[..],
                &challenge.sequence.to_le_bytes(),
                &transaction.to_le_bytes(),
                &[NO_SECURE_CHANNEL],
                role.as_bytes(),
                signer.as_bytes(),
                &[0],
                verifier.as_bytes(),
            ];
            hash.hmac(key, &parts)
        };
        let (host, target) = (&self.connect.host_nqn, &self.connect.subsystem_nqn);
        let expected = sign(&self.keys.host, &terms.challenge, "HostHost", host, target);
        if !expected[..].ct_eq(&response[..]).to_bool() {
            return Err(AuthFailure::WrongKey);
        }
        let proof = match (challenge, &self.keys.target) {
            (None, _) => None,
            (Some(_), None) => return Err(AuthFailure::NoTargetKey),
            (Some(challenge), Some(key)) => Some(sign(key, challenge, "Controller", target, host)),
        };
        let message = message::success1(transaction, hash, proof.as_deref());
        Ok(State::SuccessReady { message, is_mutual: proof.is_some() })
    }
}

fn take_reply(terms: Terms, reply: Reply) -> Result<State, AuthFailure> {
    let Reply { response, challenge, public_value } = &reply;
    let is_reflected = challenge.as_ref().is_some_and(|it| it.value == terms.challenge.value);
    let is_in_group = terms.group.map_or(public_value.is_empty(), |it| it.admits(public_value));
    if response.len() != terms.hash.output_bytes() || is_reflected || !is_in_group {
        return Err(AuthFailure::BadPayload);
    }
    Ok(State::Replied(terms, reply))
}
