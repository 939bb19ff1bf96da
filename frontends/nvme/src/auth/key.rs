//! Keys in the form `DHHC-1:<transformation>:<base64 of the key and its CRC-32>:`.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::CrcAlgorithm::Crc32IsoHdlc;

use super::hash::Hash;

/// Why a secret is not a DH-HMAC-CHAP key. It quotes none of the secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SecretError {
    #[error("an NVMe key has the form DHHC-1:NN:BASE64:, as `nvme gen-dhchap-key` prints it")]
    Form,
    #[error("the field after DHHC-1 must be 00, 01, 02 or 03")]
    Transformation,
    #[error("the key is not valid base64")]
    Base64,
    #[error("the key holds {0} bytes, and must hold 32, 48 or 64")]
    Length(usize),
    #[error("the key's checksum is wrong, so it was mistyped or damaged")]
    Checksum,
}

/// Checks that a secret is a key as `nvme gen-dhchap-key` prints it.
pub fn check_secret(secret: &str) -> Result<(), SecretError> {
    parse(secret, "").map(drop)
}

/// What responses are signed with.
pub(super) type Key = Vec<u8>;

/// A secret that names a hash is bound by it to the NQN of its owner.
pub(super) fn parse(secret: &str, owner_nqn: &str) -> Result<Key, SecretError> {
    let fields: Vec<_> = secret.split(':').collect();
    let ["DHHC-1", hash, encoded, ""] = fields[..] else { return Err(SecretError::Form) };
    let hash = match hash {
        "00" => None,
        "01" => Some(Hash::Sha256),
        "02" => Some(Hash::Sha384),
        "03" => Some(Hash::Sha512),
        _ => return Err(SecretError::Transformation),
    };
    let bytes = BASE64_STANDARD.decode(encoded).map_err(|_| SecretError::Base64)?;
    let (key, crc) = bytes.split_last_chunk().ok_or(SecretError::Length(0))?;
    if !matches!(key.len(), 32 | 48 | 64) {
        return Err(SecretError::Length(key.len()));
    }
    if crc_fast::checksum(Crc32IsoHdlc, key) != u64::from(u32::from_le_bytes(*crc)) {
        return Err(SecretError::Checksum);
    }
    let transform = |hash: Hash| hash.hmac(key, &[owner_nqn.as_bytes(), b"NVMe-over-Fabrics"]);
    Ok(hash.map_or_else(|| key.to_vec(), transform))
}
