//! The least of DH-HMAC-CHAP: the host proves its key, with SHA-256 and no Diffie-Hellman group.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::error::require;
use super::{Command, Error, Queue, Result};
use crate::wire::le16;

/// A message starts with its type and identifier.
const NEGOTIATE: [u8; 2] = [0, 0x00];
const FAILURE_1: [u8; 2] = [0, 0xf1];
const CHALLENGE: [u8; 2] = [1, 0x01];
const REPLY: [u8; 2] = [1, 0x02];
const SUCCESS_1: [u8; 2] = [1, 0x03];

const DH_HMAC_CHAP: u8 = 1;
const SHA_256: u8 = 1;
const NULL_GROUP: u8 = 0;
const HASH_BYTES: usize = 32;
const HEADER_BYTES: usize = 16;
const MESSAGE_BYTES_MAX: usize = 4096;
const TRANSACTION_ID: u16 = 0x5151;

/// A host's key, which is used as it is, without a transformation.
#[derive(Clone, Copy, Debug)]
pub struct Key(pub [u8; 32]);

/// The form in which a target is given it.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let checksum = crc_fast::crc32_iso_hdlc(&self.0).to_le_bytes();
        write!(f, "DHHC-1:00:{}:", BASE64_STANDARD.encode([&self.0[..], &checksum].concat()))
    }
}

pub fn authenticate(queue: &mut Queue, key: &Key, hostnqn: &str, subnqn: &str) -> Result<()> {
    let mut negotiate = message(NEGOTIATE, 72);
    // One protocol, with one hash and one group.
    negotiate[7..13].copy_from_slice(&[1, DH_HMAC_CHAP, 0, 1, 1, SHA_256]);
    negotiate[42] = NULL_GROUP;
    let challenge = exchange(queue, &negotiate, CHALLENGE)?;
    let choice = (usize::from(challenge[6]), challenge[8], challenge[9]);
    require!(choice == (HASH_BYTES, SHA_256, NULL_GROUP), "it chose {choice:?}, not on offer");

    let mut response = Hmac::<Sha256>::new_from_slice(&key.0).expect("HMAC takes any key");
    let (sequence_number, value) = (&challenge[12..16], &challenge[HEADER_BYTES..][..HASH_BYTES]);
    let names = format!("HostHost{hostnqn}\0{subnqn}");
    for part in [value, sequence_number, &TRANSACTION_ID.to_le_bytes(), &[0], names.as_bytes()] {
        response.update(part);
    }
    // The room for a challenge to the controller is always there.
    let mut reply = message(REPLY, HEADER_BYTES + 2 * HASH_BYTES);
    reply[6] = HASH_BYTES as u8;
    reply[HEADER_BYTES..][..HASH_BYTES].copy_from_slice(&response.finalize().into_bytes());
    exchange(queue, &reply, SUCCESS_1).map(drop)
}

fn message(kind: [u8; 2], bytes: usize) -> Vec<u8> {
    let mut message = vec![0; bytes];
    message[..2].copy_from_slice(&kind);
    message[4..6].copy_from_slice(&TRANSACTION_ID.to_le_bytes());
    message
}

fn exchange(queue: &mut Queue, message: &[u8], expected: [u8; 2]) -> Result<Vec<u8>> {
    queue.execute(&Command::authentication("Authentication Send", 0x05, message.len()), message)?;
    let receive = Command::authentication("Authentication Receive", 0x06, MESSAGE_BYTES_MAX);
    let answer = queue.execute(&receive.with_reply(MESSAGE_BYTES_MAX), &[])?.data;
    require!(le16(answer, 4) == TRANSACTION_ID, "it answered another authentication");
    if answer.starts_with(&FAILURE_1) {
        return Err(Error::KeyRefused(answer[7]));
    }
    require!(answer.starts_with(&expected), "it sent message {:x?}", &answer[..2]);
    Ok(answer.to_vec())
}
