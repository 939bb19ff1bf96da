//! etcd's messages as its gateway spells them: bytes in base64, 64-bit numbers in strings, and
//! nothing at all for a field that is zero or empty.

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::Cause;
use crate::kv::{Change, Revision};

const EXCERPT_CHARS: usize = 80;

/// Translates between the cluster's keys and etcd's.
#[derive(Clone)]
pub struct Prefix(Arc<str>);

impl Prefix {
    pub fn new(text: &str) -> Option<Self> {
        (!text.is_empty()).then(|| Self(text.into()))
    }

    pub fn key(&self, key: &str) -> String {
        encode([&self.0, key].concat().as_bytes())
    }

    pub fn start(&self) -> String {
        self.key("")
    }

    /// The first key beyond the prefix.
    pub fn end(&self) -> String {
        let mut bytes = self.0.as_bytes().to_vec();
        // No byte of UTF-8 is 0xff.
        *bytes.last_mut().expect("a prefix is not empty") += 1;
        encode(&bytes)
    }

    pub fn change(&self, pair: KeyValue, is_deleted: bool) -> Change {
        let key = pair.key.strip_prefix(self.0.as_bytes()).unwrap_or(&pair.key);
        Change {
            key: String::from_utf8_lossy(key).into_owned(),
            value: (!is_deleted).then_some(pair.value),
            revision: pair.mod_revision,
        }
    }
}

#[derive(Deserialize, Default)]
pub struct Header {
    #[serde(default, deserialize_with = "number")]
    pub cluster_id: u64,
    #[serde(default, deserialize_with = "number")]
    pub revision: Revision,
}

#[derive(Deserialize)]
pub struct KeyValue {
    #[serde(deserialize_with = "bytes")]
    key: Vec<u8>,
    #[serde(default, deserialize_with = "bytes")]
    value: Vec<u8>,
    #[serde(deserialize_with = "number")]
    mod_revision: Revision,
}

impl KeyValue {
    /// The least key after this one.
    pub fn next_key(&self) -> String {
        encode(&[&self.key[..], &[0]].concat())
    }
}

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct Range {
    pub header: Header,
    pub kvs: Vec<KeyValue>,
    pub more: bool,
}

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct Outcome {
    pub header: Header,
    pub succeeded: bool,
}

#[derive(Deserialize)]
pub struct Lease {
    #[serde(rename = "ID", deserialize_with = "number")]
    pub id: i64,
    #[serde(rename = "TTL", default, deserialize_with = "number")]
    pub ttl_seconds: i64,
}

#[derive(Deserialize)]
pub struct Login {
    pub token: String,
}

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct Watched {
    pub header: Header,
    pub canceled: bool,
    pub cancel_reason: String,
    #[serde(default, deserialize_with = "number")]
    pub compact_revision: Revision,
    pub events: Vec<Event>,
}

#[derive(Deserialize)]
pub struct Event {
    #[serde(rename = "type", default)]
    pub kind: EventKind,
    pub kv: KeyValue,
}

#[derive(Deserialize, Default, PartialEq)]
#[serde(rename_all = "UPPERCASE")]
pub enum EventKind {
    #[default]
    Put,
    Delete,
}

/// An answer, or one line of a stream, with the ID of the etcd cluster that gave it.
pub fn parse<T: DeserializeOwned>(text: &[u8]) -> Result<(T, u64), Cause> {
    let foreign = || {
        let text = String::from_utf8_lossy(text);
        // Under `--client-cert-auth` with users enabled, the gateway refuses in plain text.
        if text.contains("CommonName of client") {
            let why = "with users enabled, it refuses a client certificate that has a common name";
            return Cause::BadCertificate(why.into());
        }
        let excerpt: String = text.trim().chars().take(EXCERPT_CHARS).collect();
        Cause::NotEtcd(format!("it answered {excerpt:?}"))
    };
    let whole: Value = serde_json::from_slice(text).map_err(|_| foreign())?;
    // A stream wraps its results and its errors.
    let status = if whole["error"].is_object() { &whole["error"] } else { &whole };
    let code = status["code"].as_i64().or(status["grpc_code"].as_i64());
    if let (Some(code), Some(message)) = (code, status["message"].as_str()) {
        return Err(Cause::from_status(code as i32, message));
    }
    let result = whole.get("result").unwrap_or(&whole);
    let header = Header::deserialize(&result["header"]).map_err(|_| foreign())?;
    Ok((T::deserialize(result).map_err(|_| foreign())?, header.cluster_id))
}

pub fn encode(bytes: &[u8]) -> String {
    BASE64_STANDARD.encode(bytes)
}

fn bytes<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    BASE64_STANDARD.decode(String::deserialize(from)?).map_err(D::Error::custom)
}

fn number<'de, D: Deserializer<'de>, N: FromStr<Err: Display>>(from: D) -> Result<N, D::Error> {
    String::deserialize(from)?.parse().map_err(D::Error::custom)
}
