//! The host's side of a login.

use iscsi::{CloseReason, Login, Session, vdisk_name};
use md5::{Digest, Md5};
use vdisk::frontend::{Directory, Handshake as _, Refusal};
use vdisk::{Access, AllowedHost, Credentials, Pass, Secret};

use super::{Digests, FINAL, IMMEDIATE, Pdu};

pub const IQN: &str = "iqn.2026-12.dev.sidestep:vm";
pub const HOST: &str = "iqn.1998-01.com.vmware:one";
pub const PORTAL: &str = "192.0.2.1:3260";
pub const HOST_SECRET: &str = "the host's secret";
pub const TARGET_SECRET: &str = "the target's secret";
/// Close to the end, so that every test sees the numbers wrap.
pub const FIRST_CMD_SN: u32 = u32::MAX - 2;
pub const FIRST_STAT_SN: u32 = u32::MAX - 3;

/// The flags of Login Requests.
pub const IN_SECURITY: u8 = 0;
pub const TO_OPERATIONAL: u8 = FINAL | 1;
pub const IN_OPERATIONAL: u8 = 1 << 2;
pub const TO_FULL_FEATURE: u8 = FINAL | 1 << 2 | 3;

/// Targets that share one set of rules.
#[derive(Clone)]
pub struct Listing {
    pub access: Access,
    pub targets: Vec<String>,
}

impl Listing {
    pub fn open() -> Self {
        Self { access: Access { open_to_all: true, hosts: Vec::new() }, targets: vec![IQN.into()] }
    }

    /// Admits only `HOST`, with `HOST_SECRET`.
    pub fn with_chap(target_secret: Option<&str>) -> Self {
        let secret = |text: &str| Secret::new(text.into());
        let credentials = Credentials {
            host_secret: secret(HOST_SECRET),
            target_secret: target_secret.map(secret),
        };
        let hosts = vec![AllowedHost { name: HOST.into(), credentials: Some(credentials) }];
        Self { access: Access { open_to_all: false, hosts }, ..Self::open() }
    }
}

impl Directory for Listing {
    fn admit(&self, host: &str, vdisk: Option<&str>) -> Result<Pass, Refusal> {
        self.targets.iter().find(|iqn| vdisk_name(iqn) == vdisk).ok_or(Refusal::Unknown)?;
        self.access.admit(host, false).ok_or(Refusal::NotAllowed)
    }

    fn attachable(&self, host: &str) -> Vec<(&str, Pass)> {
        let names = self.targets.iter().filter_map(|iqn| vdisk_name(iqn));
        names.filter_map(|name| Some((name, self.access.admit(host, false)?))).collect()
    }
}

pub fn login_request(flags: u8, keys: &str) -> Pdu {
    let pdu = Pdu::new(IMMEDIATE | 0x03, flags).put(8, &[0x80, 1, 2, 3, 4, 5]);
    pdu.set(24, FIRST_CMD_SN).set(28, FIRST_STAT_SN).with_keys(keys)
}

pub fn naming(keys: &str) -> String {
    format!("InitiatorName={HOST} TargetName={IQN} {keys}")
}

pub fn chap_md5(id: u8, secret: &str, challenge: &[u8]) -> Vec<u8> {
    Md5::digest([&[id], secret.as_bytes(), challenge].concat()).to_vec()
}

pub struct Applicant {
    pub login: Login,
    pub listing: Listing,
    pub digests: Digests,
    pub session: Option<Session>,
    pub closed: Option<CloseReason>,
}

impl Applicant {
    pub fn new(listing: Listing) -> Self {
        let login = Login::new(PORTAL.parse().unwrap(), None, [7; 32], 0);
        Self { login, listing, digests: (false, false), session: None, closed: None }
    }

    /// Returns what came back.
    pub fn send_bytes(&mut self, mut bytes: &[u8]) -> Vec<u8> {
        let mut output = Vec::new();
        while !bytes.is_empty() && self.closed.is_none() && self.session.is_none() {
            match self.login.handle_input(bytes, &self.listing, 0) {
                Ok((used, session)) => (bytes, self.session) = (&bytes[used..], session),
                Err(reason) => self.closed = Some(reason),
            }
            output.append(&mut self.login.take_output());
        }
        output
    }

    /// The answer is missing if it is the last of a normal login, or the socket just closes.
    pub fn send(&mut self, pdu: &Pdu) -> Option<Pdu> {
        let output = self.send_bytes(&pdu.encode(self.digests));
        let mut rest = &output[..];
        let answer = (!rest.is_empty()).then(|| Pdu::decode(&mut rest, self.digests));
        assert!(rest.is_empty(), "one request has one answer");
        answer
    }

    pub fn ask(&mut self, flags: u8, keys: &str) -> Pdu {
        self.send(&login_request(flags, keys)).expect("an answer")
    }

    /// Goes as far as the target's CHAP_I and CHAP_C, and returns them.
    pub fn get_challenge(&mut self, first_keys: &str, algorithms: &str) -> (u8, Vec<u8>) {
        let method = self.ask(TO_OPERATIONAL, first_keys);
        assert_eq!((method.value("AuthMethod"), method.flags()), (Some("CHAP"), IN_SECURITY));
        let answer = self.ask(IN_SECURITY, &format!("CHAP_A={algorithms}"));
        let challenge = hex::decode(answer.value("CHAP_C").unwrap().strip_prefix("0x").unwrap());
        (answer.value("CHAP_I").unwrap().parse().unwrap(), challenge.unwrap())
    }

    /// Proves `secret` with MD5, and returns the answer to that.
    pub fn prove(&mut self, first_keys: &str, secret: &str, last_keys: &str) -> Pdu {
        let (id, challenge) = self.get_challenge(first_keys, "5");
        let response = hex::encode(chap_md5(id, secret, &challenge));
        self.ask(TO_OPERATIONAL, &format!("CHAP_N=anyone CHAP_R=0x{response} {last_keys}"))
    }
}
