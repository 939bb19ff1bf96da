//! Keys and values (RFC 7143 6.1).

use std::fmt::Display;

use crate::limits::MAX_TEXT_BYTES;
use crate::{ProtocolError, Refusal};

/// The pairs of a request that have not been dealt with yet.
pub(crate) struct Keys<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Keys<'a> {
    pub fn parse(text: &'a [u8]) -> Result<Self, ProtocolError> {
        const MAX_KEY_BYTES: usize = 63;
        let text = str::from_utf8(text).map_err(|_| ProtocolError::MalformedText)?;
        let pairs = text.split('\0').filter(|pair| !pair.is_empty()).map(|pair| {
            pair.split_once('=').filter(|(key, _)| (1..=MAX_KEY_BYTES).contains(&key.len()))
        });
        pairs.collect::<Option<_>>().map(Self).ok_or(ProtocolError::MalformedText)
    }

    pub fn take(&mut self, key: &str) -> Option<&'a str> {
        let index = self.0.iter().position(|pair| pair.0 == key)?;
        Some(self.0.remove(index).1)
    }

    pub fn require(&mut self, key: &'static str) -> Result<&'a str, Refusal> {
        self.take(key).ok_or(Refusal::MissingKey(key))
    }

    pub fn into_rest(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.into_iter()
    }
}

pub(crate) fn push_pair(text: &mut Vec<u8>, key: &str, value: impl Display) {
    text.extend_from_slice(format!("{key}={value}\0").as_bytes());
}

/// Adds one PDU's data to a request that may span several.
pub(crate) fn append(request: &mut Vec<u8>, data: &[u8]) -> Result<(), ProtocolError> {
    if request.len() + data.len() > MAX_TEXT_BYTES {
        return Err(ProtocolError::TextTooLong);
    }
    request.extend_from_slice(data);
    Ok(())
}

pub(crate) fn parse_number(value: &str) -> Option<usize> {
    match value.strip_prefix("0x").or_else(|| value.strip_prefix("0X")) {
        Some(digits) => usize::from_str_radix(digits, 16).ok(),
        None => value.parse().ok(),
    }
}
