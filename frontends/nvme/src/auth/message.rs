//! The layout of the messages that Authentication Send and Receive carry.

use super::AuthFailure;
use super::hash::Hash;
use crate::fields::{PutFields, u16_at, u32_at};

// AUTH_TYPE and AUTH_ID, with which every message begins.
const NEGOTIATE: [u8; 2] = [0, 0x00];
const FAILURE2: [u8; 2] = [0, 0xf0];
const FAILURE1: [u8; 2] = [0, 0xf1];
const CHALLENGE: [u8; 2] = [1, 0x01];
const REPLY: [u8; 2] = [1, 0x02];
const SUCCESS1: [u8; 2] = [1, 0x03];
const SUCCESS2: [u8; 2] = [1, 0x04];

const COMMON_HEADER_BYTES: usize = 8;
const CHAP_HEADER_BYTES: usize = 16;

pub(super) enum HostMessage<'a> {
    Negotiate(Offer<'a>),
    Reply(Reply),
    Success2,
    Failure2 { explanation: u8 },
}

pub(super) struct Offer<'a> {
    pub hash_ids: &'a [u8],
    pub group_ids: &'a [u8],
}

/// A value to be signed.
pub(super) struct Challenge {
    pub value: Vec<u8>,
    pub sequence: u32,
}

pub(super) struct Reply {
    pub response: Vec<u8>,
    /// Present if the host wants the target to prove itself.
    pub challenge: Option<Challenge>,
    pub public_value: Vec<u8>,
}

/// T_ID, which ties the messages of one exchange together.
pub(super) fn transaction_of(message: &[u8]) -> Option<u16> {
    (message.len() >= COMMON_HEADER_BYTES).then(|| u16_at(message, 4))
}

pub(super) fn parse(message: &[u8]) -> Result<HostMessage<'_>, AuthFailure> {
    let header = message.first_chunk::<COMMON_HEADER_BYTES>().ok_or(AuthFailure::BadPayload)?;
    match [header[0], header[1]] {
        NEGOTIATE => parse_offer(message).map(HostMessage::Negotiate),
        REPLY => parse_reply(message).map(HostMessage::Reply).ok_or(AuthFailure::BadPayload),
        SUCCESS2 => Ok(HostMessage::Success2),
        FAILURE2 => Ok(HostMessage::Failure2 { explanation: header[7] }),
        _ => Err(AuthFailure::OutOfSequence),
    }
}

fn parse_offer(message: &[u8]) -> Result<Offer<'_>, AuthFailure> {
    const DH_HMAC_CHAP: u8 = 1;
    let (secure_channel, count) = (message[6], usize::from(message[7]));
    if secure_channel != 0 {
        return Err(AuthFailure::SecureChannel);
    }
    let (descriptors, _) = message[COMMON_HEADER_BYTES..].as_chunks::<64>();
    let mut descriptors = descriptors.get(..count).ok_or(AuthFailure::BadPayload)?.iter();
    let chap = descriptors.find(|it| it[0] == DH_HMAC_CHAP).ok_or(AuthFailure::NoProtocol)?;
    Ok(Offer {
        hash_ids: chap[4..34].get(..chap[2].into()).ok_or(AuthFailure::BadPayload)?,
        group_ids: chap[34..].get(..chap[3].into()).ok_or(AuthFailure::BadPayload)?,
    })
}

fn parse_reply(message: &[u8]) -> Option<Reply> {
    let (header, rest) = message.split_at_checked(CHAP_HEADER_BYTES)?;
    let (response, rest) = rest.split_at_checked(header[6].into())?;
    let (value, rest) = rest.split_at_checked(header[6].into())?;
    let challenge = match header[8] {
        0 => None,
        1 => Some(Challenge { value: value.to_vec(), sequence: u32_at(header, 12) }),
        _ => return None,
    };
    let public_value = rest.get(..u16_at(header, 10).into())?.to_vec();
    Some(Reply { response: response.to_vec(), challenge, public_value })
}

fn header(kind: [u8; 2], transaction: u16, len: usize) -> Vec<u8> {
    let mut header = vec![0; len];
    header.put(0, &kind);
    header.put_u16(4, transaction);
    header
}

pub(super) fn challenge(
    transaction: u16,
    hash: Hash,
    group_id: u8,
    challenge: &Challenge,
    public_value: &[u8],
) -> Vec<u8> {
    let mut header = header(CHALLENGE, transaction, CHAP_HEADER_BYTES);
    header.put(6, &[hash.output_bytes() as u8, 0, hash as u8, group_id]);
    header.put_u16(10, public_value.len() as u16);
    header.put_u32(12, challenge.sequence);
    [&header, &challenge.value, public_value].concat()
}

pub(super) fn success1(transaction: u16, hash: Hash, response: Option<&[u8]>) -> Vec<u8> {
    let mut header = header(SUCCESS1, transaction, CHAP_HEADER_BYTES);
    // Linux checks the length even when there is no response.
    header.put(6, &[hash.output_bytes() as u8, 0, response.is_some().into()]);
    [&header, response.unwrap_or_default()].concat()
}

pub(super) fn failure1(transaction: u16, failure: AuthFailure) -> Vec<u8> {
    const AUTHENTICATION_FAILURE: u8 = 1;
    let explanation = match failure {
        AuthFailure::NoProtocol => 2,
        AuthFailure::SecureChannel => 3,
        AuthFailure::NoHash => 4,
        AuthFailure::NoGroup => 5,
        AuthFailure::BadPayload => 6,
        AuthFailure::OutOfSequence => 7,
        _ => 1,
    };
    let mut header = header(FAILURE1, transaction, COMMON_HEADER_BYTES);
    header.put(6, &[AUTHENTICATION_FAILURE, explanation]);
    header
}
