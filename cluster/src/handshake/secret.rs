//! The secret that all nodes of a cluster share.

use std::fs::File;
use std::io;
use std::path::Path;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use vdisk::SecretFileError;

#[derive(Clone, derive_more::Debug)]
#[debug("Secret(..)")]
pub struct Secret(Hmac<Sha256>);

/// No message has the file's path, since that may be the secret, given by mistake.
#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("cannot read the cluster secret's file: {0}")]
    Unreadable(io::Error),
    #[error("cannot use the cluster secret's file: {0}; {HINT}")]
    Malformed(SecretFileError),
    #[error("the cluster secret has {0} bytes and needs {min}; {HINT}", min = Secret::MIN_BYTES)]
    TooShort(usize),
}

const HINT: &str = "`openssl rand -hex 32` makes a good one";

impl Secret {
    const MIN_BYTES: usize = 16;

    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self, SecretError> {
        match bytes.as_ref() {
            short if short.len() < Self::MIN_BYTES => Err(SecretError::TooShort(short.len())),
            key => Ok(Self(Hmac::new_from_slice(key).expect("HMAC takes a key of any length"))),
        }
    }

    /// The file is one line of text. Its encoding and the white space around it do not count.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, SecretError> {
        let file = File::open(path).map_err(SecretError::Unreadable)?;
        Self::new(vdisk::Secret::read(file).map_err(SecretError::Malformed)?.expose())
    }

    /// HMAC-SHA256.
    pub fn sign(&self, message: &[u8]) -> [u8; 32] {
        self.0.clone().chain_update(message).finalize().into_bytes().into()
    }

    /// Takes the same time wherever the signature differs.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.clone().chain_update(message).verify_slice(signature).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Secret, SecretError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Secret::read(&file)
    }

    #[test]
    fn it_signs_like_the_first_case_of_rfc_4231() {
        let secret = Secret::new([0x0b; 20]).unwrap();
        let signature = secret.sign(b"Hi There");
        let hex: String = signature.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, "b0344c61d8db38535ca8afceaf0bf12b881dc200c9833da726e9376c2e32cff7");
        assert!(secret.verify(b"Hi There", &signature));
        assert!(!secret.verify(b"Hi there", &signature));
        assert!(!secret.verify(b"Hi There", &signature[..31]));
        assert_eq!(format!("{secret:?}"), "Secret(..)");
    }

    #[test]
    fn a_file_gives_the_same_secret_however_it_was_saved() {
        let signature = Secret::new("sixteen letters!").unwrap().sign(b"");
        let marked = "\u{feff}sixteen letters!\r\n";
        let wide: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [b"sixteen letters!\n", marked.as_bytes(), &wide] {
            assert!(read(bytes).unwrap().verify(b"", &signature));
        }
    }

    #[test]
    fn a_weak_or_missing_secret_is_refused() {
        assert!(matches!(read(b"fifteen letters\n"), Err(SecretError::TooShort(15))));
        assert!(matches!(read(b"\n"), Err(SecretError::Malformed(SecretFileError::Empty))));
        assert!(matches!(Secret::read(""), Err(SecretError::Unreadable(_))));
    }
}
