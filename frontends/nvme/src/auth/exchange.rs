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
use super::key::Key;
use super::message::{self, Challenge, HostMessage, Offer, Reply};
use super::{AuthFailure, SecretError};
use crate::connect::Connect;

/// How an exchange ends.
pub(crate) type Verdict = Result<(), AuthFailure>;

pub(crate) struct Exchange {
    host_nqn: String,
    subsystem_nqn: String,
    host_key: Key,
    target_key: Option<Key>,
    rng: StdRng,
    transaction: u16,
    state: State,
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
    Replied {
        terms: Terms,
        response: Vec<u8>,
        challenge: Option<Challenge>,
        public_value: Vec<u8>,
    },
    SuccessReady {
        message: Vec<u8>,
        is_mutual: bool,
    },
    AwaitingSuccess2,
    Failed(AuthFailure),
}

fn keys_of(
    credentials: &Credentials,
    host_nqn: &str,
    subsystem_nqn: &str,
) -> Result<(Key, Option<Key>), SecretError> {
    let target_secret = credentials.target_secret.as_ref();
    let target_key = target_secret.map(|it| Key::new(it.expose(), subsystem_nqn)).transpose()?;
    Ok((Key::new(credentials.host_secret.expose(), host_nqn)?, target_key))
}

impl Exchange {
    pub fn new(
        connect: &Connect,
        credentials: &Credentials,
        seed: [u8; 32],
    ) -> Result<Self, SecretError> {
        let (host_nqn, subsystem_nqn) = (connect.host_nqn(), connect.subsystem_nqn());
        let (host_key, target_key) = keys_of(credentials, host_nqn, subsystem_nqn)?;
        Ok(Self {
            host_nqn: host_nqn.to_owned(),
            subsystem_nqn: subsystem_nqn.to_owned(),
            host_key,
            target_key,
            rng: StdRng::from_seed(seed),
            transaction: 0,
            state: State::Idle,
        })
    }

    pub fn set_keys(&mut self, credentials: &Credentials) -> Result<(), SecretError> {
        (self.host_key, self.target_key) =
            keys_of(credentials, &self.host_nqn, &self.subsystem_nqn)?;
        Ok(())
    }

    /// Takes the host's message. Follow with [`compute`](Self::compute).
    ///
    /// While the target `is_busy`, a host that offers the null group gets it.
    pub fn handle_message(&mut self, bytes: &[u8], is_busy: bool) -> Option<Verdict> {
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
        let (State::Negotiated(terms) | State::Replied { terms, .. }) = &self.state else {
            return None;
        };
        Some(terms.group?.turn_ms * 1_000_000)
    }

    /// Works out the answer to the host's last message.
    pub fn compute(&mut self) {
        self.state = match std::mem::take(&mut self.state) {
            State::Negotiated(terms) => {
                let Terms { hash, group, exponent, challenge } = &terms;
                let value = group.map(|it| it.power(GENERATOR, exponent)).unwrap_or_default();
                let id = group.map_or(NULL_GROUP_ID, |it| it.id);
                let message = message::challenge(self.transaction, *hash, id, challenge, &value);
                State::ChallengeReady(terms, message)
            }
            State::Replied { terms, response, challenge, public_value } => self
                .judge(&terms, &response, challenge, &public_value)
                .unwrap_or_else(State::Failed),
            other => other,
        };
    }

    /// The next message for a host that has room for `len` bytes.
    pub fn take_message(&mut self, len: usize) -> (Vec<u8>, Option<Verdict>) {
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
        let suits_key = |hash: &Hash| hash.output_bytes() == self.host_key.bytes().len();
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

    fn judge(
        &self,
        terms: &Terms,
        response: &[u8],
        challenge: Option<Challenge>,
        public_value: &[u8],
    ) -> Result<State, AuthFailure> {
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
            hash.hmac(key.bytes(), &parts)
        };
        let (host, target) = (&self.host_nqn, &self.subsystem_nqn);
        let expected = sign(&self.host_key, &terms.challenge, "HostHost", host, target);
        if !expected[..].ct_eq(response).to_bool() {
            return Err(AuthFailure::WrongKey);
        }
        let proof = match (&challenge, &self.target_key) {
            (None, _) => None,
            (Some(_), None) => return Err(AuthFailure::NoTargetKey),
            (Some(challenge), Some(key)) => Some(sign(key, challenge, "Controller", target, host)),
        };
        let message = message::success1(transaction, hash, proof.as_deref());
        Ok(State::SuccessReady { message, is_mutual: proof.is_some() })
    }
}

fn take_reply(terms: Terms, reply: Reply) -> Result<State, AuthFailure> {
    let Reply { response, challenge, public_value } = reply;
    let is_reflected = challenge.as_ref().is_some_and(|it| it.value == terms.challenge.value);
    let is_in_group = terms.group.map_or(public_value.is_empty(), |it| it.admits(public_value));
    if response.len() != terms.hash.output_bytes() || is_reflected || !is_in_group {
        return Err(AuthFailure::BadPayload);
    }
    let (response, public_value) = (response.to_vec(), public_value.to_vec());
    Ok(State::Replied { terms, response, challenge, public_value })
}
