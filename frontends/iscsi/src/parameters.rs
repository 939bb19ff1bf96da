//! The operational keys (RFC 7143 13), and what they settle.

use std::ops::RangeInclusive;

use smart_default::SmartDefault;

use crate::Refusal;
use crate::keys::{Keys, parse_number, push_pair};
use crate::limits::{MAX_FIRST_BURST_BYTES, MAX_LOGIN_SEGMENT_BYTES, MAX_TRANSFER_BYTES};
use crate::pdu::Digests;

pub(crate) const MAX_RECV_KEY: &str = "MaxRecvDataSegmentLength";
const LENGTHS: RangeInclusive<usize> = 512..=(1 << 24) - 1;

/// Takes an offer and returns the answer, or `None` to reject it and keep the default.
type Rule = fn(&mut Parameters, &str) -> Option<String>;

/// MaxBurstLength comes before FirstBurstLength, which must not exceed it.
const RULES: &[(&str, Rule)] = &[
    ("HeaderDigest", |it, offer| choose_digest(offer, &mut it.digests.header)),
    ("DataDigest", |it, offer| choose_digest(offer, &mut it.digests.data)),
    ("InitialR2T", |it, offer| agree(offer, &mut it.initial_r2t)),
    ("ImmediateData", |it, offer| agree(offer, &mut it.immediate_data)),
    ("MaxBurstLength", |it, offer| {
        it.max_burst_bytes = number(offer, LENGTHS)?.min(MAX_TRANSFER_BYTES);
        it.first_burst_bytes = it.first_burst_bytes.min(it.max_burst_bytes);
        Some(it.max_burst_bytes.to_string())
    }),
    ("FirstBurstLength", |it, offer| {
        let most = MAX_FIRST_BURST_BYTES.min(it.max_burst_bytes);
        it.first_burst_bytes = number(offer, LENGTHS)?.min(most);
        Some(it.first_burst_bytes.to_string())
    }),
    ("MaxConnections", |_, offer| at_most(1, offer, 1..=65535)),
    ("MaxOutstandingR2T", |_, offer| at_most(1, offer, 1..=65535)),
    ("ErrorRecoveryLevel", |_, offer| at_most(0, offer, 0..=2)),
    ("DefaultTime2Wait", |_, offer| at_most(3600, offer, 0..=3600)),
    ("DefaultTime2Retain", |_, offer| at_most(0, offer, 0..=3600)),
    ("iSCSIProtocolLevel", |_, offer| at_most(1, offer, 0..=31)),
    ("DataPDUInOrder", |_, offer| insist("Yes", offer)),
    ("DataSequenceInOrder", |_, offer| insist("Yes", offer)),
    ("TaskReporting", |_, offer| choose(offer, &["RFC3720"]).map(String::from)),
    ("RDMAExtensions", |_, offer| insist("No", offer)),
    // Markers are obsolete, and section 13.25 gives these answers.
    ("IFMarker", |_, offer| insist("No", offer)),
    ("OFMarker", |_, offer| insist("No", offer)),
    ("IFMarkInt", |_, _| None),
    ("OFMarkInt", |_, _| None),
];

#[derive(Debug, Clone, SmartDefault)]
pub(crate) struct Parameters {
    pub digests: Digests,
    #[default(true)]
    pub initial_r2t: bool,
    #[default(true)]
    pub immediate_data: bool,
    #[default(256 << 10)]
    pub max_burst_bytes: usize,
    #[default(64 << 10)]
    pub first_burst_bytes: usize,
    /// The host's MaxRecvDataSegmentLength.
    #[default(MAX_LOGIN_SEGMENT_BYTES)]
    pub max_send_bytes: usize,
    /// A bit for each of `RULES` that has been used. None may be used twice.
    settled: u32,
}

impl Parameters {
    /// Answers the keys of a Login Request. The target offers none itself.
    pub fn negotiate(&mut self, mut keys: Keys, reply: &mut Vec<u8>) -> Result<(), Refusal> {
        while let Some(value) = keys.take(MAX_RECV_KEY) {
            self.declare_max_recv(value).ok_or(Refusal::InvalidKey(MAX_RECV_KEY))?;
        }
        for (index, &(key, rule)) in RULES.iter().enumerate() {
            while let Some(offer) = keys.take(key) {
                if self.settled & 1 << index != 0 {
                    return Err(Refusal::InvalidKey(key));
                }
                self.settled |= 1 << index;
                push_pair(reply, key, rule(self, offer).as_deref().unwrap_or("Reject"));
            }
        }
        self.renegotiate(keys, reply);
        Ok(())
    }

    /// Answers the keys of a Text Request, when little can still change.
    pub fn renegotiate(&mut self, keys: Keys, reply: &mut Vec<u8>) {
        for (key, value) in keys.into_rest() {
            match key {
                "InitiatorAlias" => {}
                MAX_RECV_KEY if self.declare_max_recv(value).is_some() => {}
                _ if key == MAX_RECV_KEY || RULES.iter().any(|rule| rule.0 == key) => {
                    push_pair(reply, key, "Reject");
                }
                _ => push_pair(reply, key, "NotUnderstood"),
            }
        }
    }

    fn declare_max_recv(&mut self, value: &str) -> Option<()> {
        // Whole words, so that only a command's last Data-In is padded.
        number(value, LENGTHS).map(|bytes| self.max_send_bytes = bytes & !3)
    }
}

/// The host's first choice among those that the target supports.
pub(crate) fn choose<'a>(offer: &'a str, supported: &[&str]) -> Option<&'a str> {
    offer.split(',').find(|choice| supported.contains(choice))
}

fn choose_digest(offer: &str, is_on: &mut bool) -> Option<String> {
    let choice = choose(offer, &["CRC32C", "None"])?;
    *is_on = choice != "None";
    Some(choice.into())
}

fn agree(offer: &str, value: &mut bool) -> Option<String> {
    let answer = insist(offer, offer)?;
    *value = answer == "Yes";
    Some(answer)
}

fn insist(answer: &str, offer: &str) -> Option<String> {
    matches!(offer, "Yes" | "No").then(|| answer.into())
}

fn number(offer: &str, valid: RangeInclusive<usize>) -> Option<usize> {
    parse_number(offer).filter(|number| valid.contains(number))
}

fn at_most(most: usize, offer: &str, valid: RangeInclusive<usize>) -> Option<String> {
    Some(number(offer, valid)?.min(most).to_string())
}
