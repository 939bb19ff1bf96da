//! The security stage: no authentication, or CHAP (RFC 7143 12.1.3, RFC 1994).

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use ctutils::CtEq;
use md5::Md5;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use sha2::{Digest, Sha256};
use vdisk::{Credentials, Secret};

use crate::Refusal;
use crate::keys::{Keys, parse_number, push_pair};
use crate::limits::{MAX_SECRET_BYTES, MIN_SECRET_BYTES};
use crate::parameters::choose;

const MAX_BINARY_BYTES: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SecretError {
    #[error("a CHAP secret must be {MIN_SECRET_BYTES} to {MAX_SECRET_BYTES} bytes long")]
    Length,
    #[error("a CHAP secret cannot hold a line break or another control character")]
    ControlCharacter,
}

pub fn check_secret(secret: &str) -> Result<(), SecretError> {
    if !(MIN_SECRET_BYTES..=MAX_SECRET_BYTES).contains(&secret.len()) {
        Err(SecretError::Length)
    } else if secret.contains(char::is_control) {
        Err(SecretError::ControlCharacter)
    } else {
        Ok(())
    }
}

/// The values are those of CHAP_A.
#[derive(Clone, Copy)]
enum Hash {
    Md5 = 5,
    Sha256 = 7,
}

impl Hash {
    fn response(self, id: u8, secret: &Secret, challenge: &[u8]) -> Vec<u8> {
        let message = [&[id], secret.expose().as_bytes(), challenge].concat();
        match self {
            Self::Md5 => Md5::digest(message).to_vec(),
            Self::Sha256 => Sha256::digest(message).to_vec(),
        }
    }
}

#[derive(Clone, Copy)]
enum Awaiting {
    Method,
    Hash,
    Response(Hash),
    Nothing,
}

pub(super) struct Security {
    target_name: String,
    /// The host may prove any of these.
    credentials: Vec<Credentials>,
    is_required: bool,
    awaiting: Awaiting,
    id: u8,
    challenge: [u8; 32],
}

impl Security {
    pub fn new(
        target_name: &str,
        credentials: Vec<Credentials>,
        is_required: bool,
        seed: [u8; 32],
    ) -> Self {
        let (id, challenge) = StdRng::from_seed(seed).random();
        let (target_name, awaiting) = (target_name.to_owned(), Awaiting::Method);
        Self { target_name, credentials, is_required, awaiting, id, challenge }
    }

    pub fn is_satisfied(&self) -> bool {
        match self.awaiting {
            Awaiting::Method => !self.is_required,
            Awaiting::Hash | Awaiting::Response(_) => false,
            Awaiting::Nothing => true,
        }
    }

    /// For a host that wants to be past the security stage.
    pub fn check_not_skipped(&self) -> Result<(), Refusal> {
        let is_skipped = self.is_required && matches!(self.awaiting, Awaiting::Method);
        if is_skipped { Err(Refusal::ChapRequired) } else { Ok(()) }
    }

    /// Takes the security keys out of a request, and answers them.
    pub fn advance(&mut self, keys: &mut Keys, reply: &mut Vec<u8>) -> Result<(), Refusal> {
        self.awaiting = match self.awaiting {
            Awaiting::Method => match keys.take("AuthMethod") {
                Some(offer) => self.choose_method(offer, reply)?,
                None => Awaiting::Method,
            },
            Awaiting::Hash => Awaiting::Response(self.challenge(keys.require("CHAP_A")?, reply)?),
            Awaiting::Response(hash) => {
                let credentials = self.verify_host(hash, keys)?;
                self.prove_target(hash, credentials, keys, reply)?;
                Awaiting::Nothing
            }
            Awaiting::Nothing => Awaiting::Nothing,
        };
        let all = ["AuthMethod", "CHAP_A", "CHAP_I", "CHAP_C", "CHAP_N", "CHAP_R"];
        let stray = all.into_iter().find(|key| keys.take(key).is_some());
        stray.map_or(Ok(()), |key| Err(Refusal::InvalidKey(key)))
    }

    fn choose_method(&self, offer: &str, reply: &mut Vec<u8>) -> Result<Awaiting, Refusal> {
        let offers = |method| choose(offer, &[method]).is_some();
        let (method, awaiting) = match self.is_required {
            false if offers("None") => ("None", Awaiting::Nothing),
            _ if self.credentials.is_empty() => return Err(Refusal::NoSecret),
            _ if offers("CHAP") => ("CHAP", Awaiting::Hash),
            _ => return Err(Refusal::ChapRequired),
        };
        push_pair(reply, "AuthMethod", method);
        Ok(awaiting)
    }

    fn challenge(&self, offer: &str, reply: &mut Vec<u8>) -> Result<Hash, Refusal> {
        let supported =
            |number| [Hash::Md5, Hash::Sha256].into_iter().find(|&hash| hash as usize == number);
        let hash = offer.split(',').filter_map(parse_number).find_map(supported);
        let hash = hash.ok_or(Refusal::UnsupportedHash)?;
        push_pair(reply, "CHAP_A", hash as u8);
        push_pair(reply, "CHAP_I", self.id);
        push_binary(reply, "CHAP_C", self.challenge_for(hash));
        Ok(hash)
    }

    fn challenge_for(&self, hash: Hash) -> &[u8] {
        match hash {
            Hash::Md5 => &self.challenge[..Md5::output_size()],
            Hash::Sha256 => &self.challenge[..Sha256::output_size()],
        }
    }

    /// CHAP_N may be anything: the secret belongs to the initiator's name.
    fn verify_host(&self, hash: Hash, keys: &mut Keys) -> Result<&Credentials, Refusal> {
        keys.require("CHAP_N")?;
        let response =
            parse_binary(keys.require("CHAP_R")?).ok_or(Refusal::InvalidKey("CHAP_R"))?;
        let proved = self.credentials.iter().filter(|it| {
            let expected = hash.response(self.id, &it.host_secret, self.challenge_for(hash));
            expected[..].ct_eq(&response[..]).to_bool()
        });
        proved.min_by_key(|it| it.target_secret.is_none()).ok_or(Refusal::WrongSecret)
    }

    fn prove_target(
        &self,
        hash: Hash,
        credentials: &Credentials,
        keys: &mut Keys,
        reply: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        let Some(challenge) = keys.take("CHAP_C") else { return Ok(()) };
        let challenge = parse_binary(challenge).ok_or(Refusal::InvalidKey("CHAP_C"))?;
        let id = parse_number(keys.require("CHAP_I")?).and_then(|id| u8::try_from(id).ok());
        let id = id.ok_or(Refusal::InvalidKey("CHAP_I"))?;
        if challenge == self.challenge_for(hash) {
            return Err(Refusal::ReflectedChallenge);
        }
        // With one secret for both directions, the answer here would be good for another login.
        let secret =
            credentials.target_secret.as_ref().filter(|it| **it != credentials.host_secret);
        let response = hash.response(id, secret.ok_or(Refusal::NoTargetSecret)?, &challenge);
        push_pair(reply, "CHAP_N", &self.target_name);
        push_binary(reply, "CHAP_R", &response);
        Ok(())
    }
}

fn push_binary(reply: &mut Vec<u8>, key: &str, bytes: &[u8]) {
    push_pair(reply, key, format_args!("0x{}", hex::encode(bytes)));
}

fn parse_binary(value: &str) -> Option<Vec<u8>> {
    const BASE64: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let bytes = match value.split_at_checked(2)? {
        ("0x" | "0X", digits) if digits.len() % 2 == 1 => hex::decode(format!("0{digits}")).ok(),
        ("0x" | "0X", digits) => hex::decode(digits).ok(),
        ("0b" | "0B", digits) => BASE64.decode(digits).ok(),
        _ => None,
    };
    bytes.filter(|bytes| (1..=MAX_BINARY_BYTES).contains(&bytes.len()))
}
