//! A host's side of DH-HMAC-CHAP.

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha384, Sha512};
use vdisk::frontend::FrontEnd;
use vdisk::{Credentials, Secret};

use super::command::{Command, fabrics};
use super::{Attach, Link, Rig, field, patched};

/// A key of one repeated byte, and the number of the hash that transforms it, or 0.
#[derive(Clone, Copy)]
pub struct Key {
    byte: u8,
    len: usize,
    /// As `nvme gen-dhchap-key` prints it.
    base64: &'static str,
    pub transformation: u8,
}

pub const KEYS: [Key; 3] = [
    Key::new(0x11, 32, "ERERERERERERERERERERERERERERERERERERERERERHYIEm8"),
    Key::new(0x22, 48, "IiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiIiaUBivA=="),
    Key::new(
        0x33,
        64,
        "MzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzMzM2D+cbY=",
    ),
];

impl Key {
    const fn new(byte: u8, len: usize, base64: &'static str) -> Self {
        Self { byte, len, base64, transformation: 0 }
    }

    pub fn transformed_by(self, transformation: u8) -> Self {
        Self { transformation, ..self }
    }

    pub fn text(self) -> String {
        format!("DHHC-1:{:02}:{}:", self.transformation, self.base64)
    }

    fn bytes(self, nqn: &str) -> Vec<u8> {
        let bytes = vec![self.byte; self.len];
        match self.transformation {
            0 => bytes,
            hash => hmac(hash, &bytes, format!("{nqn}NVMe-over-Fabrics").as_bytes()),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Keys {
    pub host: Key,
    pub target: Option<Key>,
}

impl Keys {
    pub const ONE_WAY: Self = Self { host: KEYS[0], target: None };
    pub const MUTUAL: Self = Self { host: KEYS[0], target: Some(KEYS[1]) };

    pub fn credentials(self) -> Credentials {
        let secret = |key: Key| Secret::new(key.text());
        Credentials { host_secret: secret(self.host), target_secret: self.target.map(secret) }
    }
}

fn hmac(hash: u8, key: &[u8], message: &[u8]) -> Vec<u8> {
    fn of<M: Mac + KeyInit>(key: &[u8], message: &[u8]) -> Vec<u8> {
        M::new_from_slice(key).unwrap().chain_update(message).finalize().into_bytes().to_vec()
    }
    [of::<Hmac<Sha256>>, of::<Hmac<Sha384>>, of::<Hmac<Sha512>>][usize::from(hash) - 1](
        key, message,
    )
}

fn digest(hash: u8, bytes: &[u8]) -> Vec<u8> {
    fn of<D: Digest>(bytes: &[u8]) -> Vec<u8> {
        D::digest(bytes).to_vec()
    }
    [of::<Sha256>, of::<Sha384>, of::<Sha512>][usize::from(hash) - 1](bytes)
}

const TRANSACTION: [u8; 2] = [0x34, 0x12];

fn message(auth_type: u8, auth_id: u8, len: usize) -> Vec<u8> {
    patched(vec![0; len], 0, &[auth_type, auth_id, 0, 0, TRANSACTION[0], TRANSACTION[1]])
}

pub fn negotiate(hashes: &[u8], groups: &[u8]) -> Vec<u8> {
    let counts = [1, 1, 0, hashes.len() as u8, groups.len() as u8];
    patched(patched(patched(message(0, 0, 72), 7, &counts), 12, hashes), 42, groups)
}

/// What Linux and SPDK offer unless told otherwise.
pub fn offer_everything() -> Vec<u8> {
    negotiate(&[1, 2, 3], &[0, 1, 2, 3, 4, 5])
}

pub fn success2() -> Vec<u8> {
    message(1, 4, 16)
}

/// AUTH_Failure1 (F1h) or AUTH_Failure2 (F0h).
pub fn failure(auth_id: u8, explanation: u8) -> Vec<u8> {
    patched(message(0, auth_id, 8), 6, &[1, explanation])
}

pub fn auth_send(message: &[u8]) -> Command {
    fabrics(0x05).dword(10, 0xe901_0100).dword(11, message.len() as u32).with_data(message)
}

pub fn auth_receive() -> Command {
    fabrics(0x06).dword(10, 0xe901_0100).dword(11, 4096).sgl_length(4096)
}

/// The host's reply to a challenge, and the Success1 that the target owes for it.
///
/// The host's exponent is 1. So its public value is 2, and the shared secret is the target's.
pub fn answer(challenge: &[u8], keys: Keys, attach: Attach) -> (Vec<u8>, Vec<u8>) {
    assert_eq!(challenge[..6], message(1, 1, 6));
    let (hl, hash, dhvlen) = (challenge[6], challenge[8], field(challenge, 10, 2) as usize);
    let (c1, rest) = challenge[16..].split_at(hl.into());
    let sign = |key: Key, value: &[u8], sequence: &[u8], role: &str, own: &str, other: &str| {
        let value = match dhvlen {
            0 => value.to_vec(),
            _ => hmac(hash, &digest(hash, &rest[..dhvlen]), value),
        };
        let names = format!("\0{role}{own}\0{other}");
        hmac(hash, &key.bytes(own), &[&value, sequence, &TRANSACTION, names.as_bytes()].concat())
    };
    let (host, target) = (attach.host_nqn, attach.subsystem_nqn);
    let (c2, s2, is_mutual) =
        (vec![0xc2; hl.into()], [9, 8, 7, 6], u8::from(keys.target.is_some()));
    let r1 = sign(keys.host, c1, &challenge[12..16], "HostHost", host, target);
    let r2 = keys.target.map(|key| sign(key, &c2, &s2, "Controller", target, host));
    let public_value: Vec<_> = (1..=dhvlen).map(|at| if at == dhvlen { 2 } else { 0 }).collect();
    let header = patched(message(1, 2, 10), 6, &[hl, 0, is_mutual]);
    let reply = [&header, &challenge[10..12], &s2, &r1, &c2, &public_value].concat();
    let success1 = patched(message(1, 3, 16), 6, &[hl, 0, is_mutual]);
    (reply, [success1, r2.unwrap_or_default()].concat())
}

impl Rig {
    /// Sends a message, lets time pass until the target has taken it, and returns its answer.
    pub fn exchange(&mut self, link: Link, message: &[u8]) -> Vec<u8> {
        self.submit(link, auth_send(message));
        while self.receive(link).is_empty() {
            self.advance_to(self.target.next_deadline_ns().expect("a turn is booked"));
        }
        self.data(link, auth_receive())
    }

    /// Authenticates with the keys that the target expects, and returns its challenge.
    pub fn authenticate(&mut self, link: Link, offer: &[u8]) -> Vec<u8> {
        let keys = link.attach.keys.expect("keys");
        let challenge = self.exchange(link, offer);
        let (reply, success1) = answer(&challenge, keys, link.attach);
        assert_eq!(self.exchange(link, &reply), patched(vec![0; 4096], 0, &success1));
        if keys.target.is_some() {
            self.value(link, auth_send(&success2()));
        }
        challenge
    }
}
