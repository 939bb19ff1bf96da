//! The stages of a login (RFC 7143 6.3).

use block::SendQueue;
use vdisk::Pass;
use vdisk::frontend::Directory;

use super::chap::Security;
use super::discovery::Discovery;
use super::session::{Agreement, Session, refusal_response, response_to};
use crate::fields::Fields;
use crate::keys::{self, Keys, push_pair};
use crate::limits::{MAX_LOGIN_SEGMENT_BYTES, MAX_NAME_BYTES, MAX_SEGMENT_BYTES};
use crate::names::{Portal, vdisk_name};
use crate::parameters::{MAX_RECV_KEY, Parameters};
use crate::pdu::{CONTINUES, FINAL, Header, LOGIN_REQUEST, Writer};
use crate::{CloseReason, DISCOVERY_CHAP_NAME, ProtocolError, Refusal};

const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const FULL_FEATURE: u8 = 3;

pub(super) enum Progress {
    Continues,
    Normal(Box<Session>),
    Discovery(Box<Discovery>),
}

/// What the first request says of the session.
struct Parties {
    initiator: String,
    /// The IQN and the pass for it. A discovery session has neither.
    target: Option<(String, Pass)>,
    security: Security,
}

pub(super) struct Negotiation {
    portal: Portal,
    seed: [u8; 32],
    /// The last Login Request.
    request: Header,
    stage: u8,
    /// The keys so far of a request that spans PDUs.
    text: Vec<u8>,
    parties: Option<Parties>,
    parameters: Parameters,
    has_declared: bool,
    writer: Writer,
}

impl Negotiation {
    pub fn new(first: &Header, portal: Portal, seed: [u8; 32]) -> Self {
        Self {
            portal,
            seed,
            request: *first,
            stage: current_stage(first),
            text: Vec::new(),
            parties: None,
            parameters: Parameters::default(),
            has_declared: false,
            writer: Writer::new(first),
        }
    }

    pub fn refuse(&mut self, refusal: Refusal, output: &mut SendQueue) -> CloseReason {
        self.writer.write(output, refusal_response(&self.request, refusal), &[]);
        refusal.into()
    }

    pub fn handle(
        &mut self,
        request: &Header,
        data: &[u8],
        directory: &dyn Directory,
        output: &mut SendQueue,
    ) -> Result<Progress, Refusal> {
        self.check_header(request)?;
        keys::append(&mut self.text, data)?;
        let (mut flags, mut reply) = (self.stage << 2, Vec::new());
        if !request.has(CONTINUES) {
            let is_proved = self.answer_keys(directory, &mut reply)?;
            if request.has(FINAL) && is_proved {
                self.stage = next_stage(request);
                flags |= FINAL | self.stage;
            }
        }
        let response = response_to(request, flags);
        let Some(parties) = self.parties.take_if(|_| self.stage == FULL_FEATURE) else {
            self.writer.write(output, response, &reply);
            return Ok(Progress::Continues);
        };
        let agreement = Agreement {
            initiator: parties.initiator,
            portal: self.portal,
            request: *request,
            response,
            reply,
            parameters: self.parameters.clone(),
            writer: self.writer.clone(),
        };
        Ok(match parties.target {
            Some((iqn, pass)) => Progress::Normal(Session { agreement, iqn, pass }.into()),
            None => Progress::Discovery(Discovery::new(agreement, output).into()),
        })
    }

    fn check_header(&mut self, request: &Header) -> Result<(), Refusal> {
        if request.opcode() != LOGIN_REQUEST {
            return Err(ProtocolError::UnexpectedOpcode(request.opcode()).into());
        }
        let previous = std::mem::replace(&mut self.request, *request);
        let (version_min, tsih) = (request.0[3], request.0.field(14..16));
        let next = next_stage(request);
        let may_transit = !request.has(CONTINUES)
            && next > self.stage
            && matches!(next, OPERATIONAL | FULL_FEATURE);
        if version_min > 0 {
            Err(Refusal::UnsupportedVersion)
        } else if tsih != 0 {
            Err(Refusal::UnknownSession)
        } else if request.0[8..14] != previous.0[8..14] {
            Err(Refusal::InvalidKey("the ISID"))
        } else if self.stage > OPERATIONAL
            || current_stage(request) != self.stage
            || request.has(FINAL) && !may_transit
        {
            Err(Refusal::InvalidStage)
        } else {
            Ok(())
        }
    }

    /// Answers a whole request, and says whether the host has proved all that it must.
    fn answer_keys(
        &mut self,
        directory: &dyn Directory,
        reply: &mut Vec<u8>,
    ) -> Result<bool, Refusal> {
        let text = std::mem::take(&mut self.text);
        let mut keys = Keys::parse(&text)?;
        let Self { portal, seed, .. } = *self;
        let parties = match &mut self.parties {
            Some(parties) => parties,
            None => self.parties.insert(Parties::new(&mut keys, directory, portal, seed, reply)?),
        };
        parties.check_repeated_names(&mut keys)?;
        if self.stage == SECURITY {
            parties.security.advance(&mut keys, reply)?;
        }
        if self.stage != SECURITY || self.request.has(FINAL) {
            parties.security.check_not_skipped()?;
        }
        self.parameters.negotiate(keys, reply)?;
        if self.stage == OPERATIONAL && !std::mem::replace(&mut self.has_declared, true) {
            let is_normal = parties.target.is_some();
            let bytes = if is_normal { MAX_SEGMENT_BYTES } else { MAX_LOGIN_SEGMENT_BYTES };
            push_pair(reply, MAX_RECV_KEY, bytes);
        }
        if reply.len() > MAX_LOGIN_SEGMENT_BYTES {
            return Err(ProtocolError::TextTooLong.into());
        }
        Ok(parties.security.is_satisfied())
    }
}

impl Parties {
    fn new(
        keys: &mut Keys,
        directory: &dyn Directory,
        portal: Portal,
        seed: [u8; 32],
        reply: &mut Vec<u8>,
    ) -> Result<Self, Refusal> {
        let initiator = take_name(keys, "InitiatorName")?;
        let (target, security) = match keys.take("SessionType").unwrap_or("Normal") {
            "Normal" => {
                let iqn = take_name(keys, "TargetName")?;
                let pass = directory.admit(&initiator, vdisk_name(&iqn))?;
                let credentials = Vec::from_iter(pass.credentials.clone());
                let is_required = !credentials.is_empty();
                let security = Security::new(&iqn, credentials, is_required, seed);
                push_pair(reply, "TargetPortalGroupTag", portal.group);
                (Some((iqn, pass)), security)
            }
            "Discovery" => {
                // Its credentials at any target will do.
                let passes = directory.attachable(&initiator).into_iter();
                let credentials = passes.filter_map(|(_, pass)| pass.credentials).collect();
                (None, Security::new(DISCOVERY_CHAP_NAME, credentials, false, seed))
            }
            _ => return Err(Refusal::UnsupportedSessionType),
        };
        Ok(Self { initiator, target, security })
    }

    /// libiscsi names the parties again in each stage. They must stay the same.
    fn check_repeated_names(&self, keys: &mut Keys) -> Result<(), Refusal> {
        let iqn = self.target.as_ref().map(|(iqn, _)| iqn.as_str());
        let names = [
            ("InitiatorName", Some(self.initiator.as_str())),
            ("SessionType", Some(if iqn.is_some() { "Normal" } else { "Discovery" })),
            ("TargetName", iqn),
        ];
        for (key, first) in names {
            while let Some(again) = keys.take(key) {
                if first.is_some_and(|first| !first.eq_ignore_ascii_case(again)) {
                    return Err(Refusal::InvalidKey(key));
                }
            }
        }
        Ok(())
    }
}

fn take_name(keys: &mut Keys, key: &'static str) -> Result<String, Refusal> {
    let name = keys.require(key)?;
    let is_valid = (1..=MAX_NAME_BYTES).contains(&name.len())
        && !name.contains(|c: char| c.is_control() || c.is_whitespace());
    is_valid.then(|| name.to_ascii_lowercase()).ok_or(Refusal::InvalidKey(key))
}

fn current_stage(request: &Header) -> u8 {
    request.flags() >> 2 & 3
}

fn next_stage(request: &Header) -> u8 {
    request.flags() & 3
}
