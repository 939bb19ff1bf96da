//! The login phase: authentication, then the session's parameters.

use std::net::SocketAddr;

use md5::{Digest, Md5};

use super::connection::{
    CONTINUE, Connection, DEFAULT_SEGMENT_BYTES, Header, IMMEDIATE, LOGIN_REQUEST, LOGIN_RESPONSE,
};
use super::error::require;
use super::{Error, LoginStatus, Options, Result};

const TRANSIT: u8 = 0x80;
/// A request's flags: its stage, and whether it asks for the next.
const STAY_IN_SECURITY: u8 = 0;
const LEAVE_SECURITY: u8 = TRANSIT | 1;
const LEAVE_OPERATIONAL: u8 = TRANSIT | 1 << 2 | 3;

const CHAP_WITH_MD5: &str = "5";
const FIRST_BURST_BYTES: usize = 64 << 10;
const MAX_BURST_BYTES: usize = 256 << 10;

/// The pairs of a text, in order.
pub struct Keys(pub Vec<(String, String)>);

impl Keys {
    pub fn parse(text: &[u8]) -> Result<Self> {
        require(text.last().is_none_or(|&end| end == 0), "a text must end with a zero byte")?;
        let text = String::from_utf8_lossy(text);
        let pairs = text.split_terminator('\0').map(|pair| match pair.split_once('=') {
            Some((key, value)) => Ok((key.to_owned(), value.to_owned())),
            None => Err(Error::Protocol(format!("{pair:?} is not a key and a value"))),
        });
        Ok(Self(pairs.collect::<Result<_, _>>()?))
    }

    fn get(&self, key: &str) -> Result<&str> {
        let pair = self.0.iter().find(|pair| pair.0 == key);
        Ok(&pair.ok_or_else(|| Error::Protocol(format!("{key} is missing")))?.1)
    }

    fn expect(&self, key: &str, expected: &str) -> Result<()> {
        let value = self.get(key)?;
        require(value == expected, &format!("{key} is {value}, not {expected}"))
    }

    fn number(&self, key: &str) -> Result<usize> {
        self.get(key)?.parse().map_err(|_| Error::Protocol(format!("{key} is not a number")))
    }

    fn binary(&self, key: &str) -> Result<Vec<u8>> {
        let bytes = self.get(key)?.strip_prefix("0x").and_then(|digits| hex::decode(digits).ok());
        bytes.ok_or_else(|| Error::Protocol(format!("{key} is not hexadecimal")))
    }
}

/// What a normal session may send.
#[derive(Default)]
pub struct Limits {
    pub segment_bytes: usize,
    pub immediate_bytes: usize,
    pub burst_bytes: usize,
}

/// Logs in to `target`, or for discovery if there is none.
pub fn log_in(
    address: SocketAddr,
    target: Option<&str>,
    options: &Options,
) -> Result<(Connection, Limits)> {
    let mut login = Login { connection: Connection::open(address, options)?, options };
    let session = match target {
        Some(iqn) => format!("SessionType=Normal\0TargetName={iqn}"),
        None => "SessionType=Discovery".to_owned(),
    };
    let greeting = format!("InitiatorName={}\0{session}\0", options.initiator_name);
    if let (Some(secret), Some(iqn)) = (&options.secret, target) {
        login.authenticate(&greeting, secret, iqn)?;
    } else {
        let answer = login.exchange(LEAVE_SECURITY, &(greeting + "AuthMethod=None\0"))?;
        answer.expect("AuthMethod", "None")?;
    }
    let limits = login.negotiate(target.is_some())?;
    Ok((login.connection, limits))
}

struct Login<'a> {
    connection: Connection,
    options: &'a Options,
}

impl Login<'_> {
    fn authenticate(&mut self, greeting: &str, secret: &str, iqn: &str) -> Result<()> {
        let answer = self.exchange(STAY_IN_SECURITY, &format!("{greeting}AuthMethod=CHAP\0"))?;
        answer.expect("AuthMethod", "CHAP")?;
        let challenge = self.exchange(STAY_IN_SECURITY, &format!("CHAP_A={CHAP_WITH_MD5}\0"))?;
        challenge.expect("CHAP_A", CHAP_WITH_MD5)?;

        let (id, value) = (challenge.number("CHAP_I")? as u8, challenge.binary("CHAP_C")?);
        let proof = hex::encode(chap_response(id, secret, &value));
        let reply = format!("CHAP_N={}\0CHAP_R=0x{proof}\0", self.options.initiator_name);
        let Some(target_secret) = &self.options.target_secret else {
            return self.exchange(LEAVE_SECURITY, &reply).map(drop);
        };
        let (id, value): (u8, [u8; 16]) = rand::random();
        let reply = format!("{reply}CHAP_I={id}\0CHAP_C=0x{}\0", hex::encode(value));
        let answer = self.exchange(LEAVE_SECURITY, &reply)?;
        answer.expect("CHAP_N", iqn)?;
        let is_genuine = answer.binary("CHAP_R")? == chap_response(id, target_secret, &value);
        is_genuine.then_some(()).ok_or(Error::Impostor)
    }

    fn negotiate(&mut self, is_normal: bool) -> Result<Limits> {
        let &Options { digests, immediate_data, segment_bytes_max, .. } = self.options;
        let digest = if digests { "CRC32C" } else { "None" };
        let mut offer = format!(
            "HeaderDigest={digest}\0DataDigest={digest}\0\
             MaxRecvDataSegmentLength={segment_bytes_max}\0"
        );
        if is_normal {
            offer += &format!(
                "InitialR2T=Yes\0ImmediateData={}\0\
                 FirstBurstLength={FIRST_BURST_BYTES}\0MaxBurstLength={MAX_BURST_BYTES}\0",
                if immediate_data { "Yes" } else { "No" }
            );
        }
        let answer = self.exchange(LEAVE_OPERATIONAL, &offer)?;
        answer.expect("HeaderDigest", digest)?;
        answer.expect("DataDigest", digest)?;
        self.connection.end_login(self.options);
        if !is_normal {
            return Ok(Limits::default());
        }
        let segment_bytes =
            answer.number("MaxRecvDataSegmentLength").unwrap_or(DEFAULT_SEGMENT_BYTES);
        let immediate_bytes = match answer.get("ImmediateData")? {
            "Yes" if immediate_data => answer.number("FirstBurstLength")?.min(segment_bytes),
            _ => 0,
        };
        Ok(Limits { segment_bytes, immediate_bytes, burst_bytes: answer.number("MaxBurstLength")? })
    }

    /// Sends `text`, and gathers answers until they are whole and the stage is the one asked for.
    fn exchange(&mut self, flags: u8, text: &str) -> Result<Keys> {
        let (mut text, mut answer, mut next_flags) = (text.as_bytes(), Vec::new(), flags);
        loop {
            let request = Header::new(IMMEDIATE | LOGIN_REQUEST, next_flags);
            self.connection.send(request.with_bytes(8, &self.options.isid), text)?;
            let (header, data) = self.connection.receive()?;
            require(header.opcode() == LOGIN_RESPONSE, "a login must get a Login Response")?;
            let status = LoginStatus(header.0[36], header.0[37]);
            if status != LoginStatus::SUCCESS {
                return Err(Error::Refused(status));
            }
            answer.extend(data);
            if !header.has(CONTINUE) && header.has(TRANSIT) == (flags & TRANSIT != 0) {
                return Keys::parse(&answer);
            }
            require(!text.is_empty() || header.has(CONTINUE), "a login must make progress")?;
            (text, next_flags) = (&[], if header.has(CONTINUE) { flags & !TRANSIT } else { flags });
        }
    }
}

/// RFC 1994, 4.1.
fn chap_response(id: u8, secret: &str, challenge: &[u8]) -> [u8; 16] {
    Md5::new().chain_update([id]).chain_update(secret).chain_update(challenge).finalize().into()
}
