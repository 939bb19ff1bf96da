//! A secret, and how it is read from the file that a person saves it in.

use std::io::Read;

use derive_new::new;
use serde::{Deserialize, Serialize};

use crate::text::{self, TextError};

const MAX_FILE_BYTES: u64 = 4096;

#[derive(Debug, thiserror::Error)]
pub enum SecretFileError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("it is empty")]
    Empty,
    #[error("it is not one line of text")]
    NotOneLine,
}

/// A CHAP secret, or an NVMe key in its `DHHC-1:` form. It has no printed form.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, derive_more::Debug, new)]
#[debug("Secret(..)")]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// The encoding, and the white space around the one line, do not count.
    pub fn read(file: impl Read) -> Result<Self, SecretFileError> {
        match text::read(file, MAX_FILE_BYTES)?.trim() {
            "" => Err(SecretFileError::Empty),
            line if line.contains(char::is_control) => Err(SecretFileError::NotOneLine),
            line => Ok(Self::new(line.into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_the_same_however_an_editor_saved_it() {
        let text = "\u{feff}pass wörd\r\n";
        let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in
            ["pass wörd".as_bytes(), "\npass wörd \n\n".as_bytes(), text.as_bytes(), &little, &big]
        {
            assert_eq!(Secret::read(bytes).unwrap().expose(), "pass wörd");
        }
    }

    #[test]
    fn what_is_no_secret_is_refused_without_being_shown() {
        let cases: [(&[u8], _); 4] = [
            (b" \n", "empty"),
            (b"one\ntwo", "one line"),
            (b"one\xff", "UTF-8"),
            (&[b'a'; 4097], "long"),
        ];
        for (bytes, reason) in cases {
            let error = Secret::read(bytes).unwrap_err().to_string();
            assert!(error.contains(reason) && !error.contains("two"), "{error}");
        }
    }
}
