//! The Text Requests of a session that has logged in.

use std::net::SocketAddr;

use crate::ProtocolError;
use crate::keys::{Keys, append, push_pair};
use crate::names::Portal;
use crate::parameters::Parameters;
use crate::pdu::{CONTINUES, FINAL, Header, NO_TAG, TEXT_RESPONSE};

/// A session's one text exchange. Both the request and the reply may span PDUs.
pub(crate) struct Exchange {
    portal: Portal,
    /// The ITT of an exchange that has not ended.
    open_itt: Option<u32>,
    request: Vec<u8>,
    reply: Vec<u8>,
    sent_bytes: usize,
}

impl Exchange {
    const TTT: u32 = 1;

    pub fn new(portal: Portal) -> Self {
        // An IPv6 scope means nothing to the host, and a mapped address is one that it did not use.
        let address = SocketAddr::new(portal.address.ip().to_canonical(), portal.address.port());
        let portal = Portal { address, ..portal };
        Self { portal, open_itt: None, request: Vec::new(), reply: Vec::new(), sent_bytes: 0 }
    }

    /// Answers one Text Request. `list_targets` takes the value of SendTargets, and returns `None`
    /// if this session may not ask that.
    pub fn respond(
        &mut self,
        header: &Header,
        data: &[u8],
        parameters: &mut Parameters,
        list_targets: impl FnOnce(&str) -> Option<Vec<String>>,
    ) -> Result<(Header, &[u8]), ProtocolError> {
        if header.ttt() == NO_TAG {
            *self = Self::new(self.portal);
        } else if header.ttt() != Self::TTT || self.open_itt != Some(header.itt()) {
            let (field, value) = ("the Target Transfer Tag", header.ttt());
            return Err(ProtocolError::InvalidField { field, value });
        }
        append(&mut self.request, data)?;
        if !header.has(CONTINUES) && self.sent_bytes == self.reply.len() {
            self.answer(parameters, list_targets)?;
        }
        let unsent = &self.reply[self.sent_bytes..];
        let part = whole_pairs(unsent, parameters.max_send_bytes);
        self.sent_bytes += part.len();
        let (flags, ttt) = match header.flags() & (FINAL | CONTINUES) {
            _ if part.len() < unsent.len() => (CONTINUES, Self::TTT),
            FINAL => (FINAL, NO_TAG),
            _ => (0, Self::TTT),
        };
        self.open_itt = (flags != FINAL).then_some(header.itt());
        Ok((Header::new(TEXT_RESPONSE, flags, header.itt()).with_ttt(ttt), part))
    }

    fn answer(
        &mut self,
        parameters: &mut Parameters,
        list_targets: impl FnOnce(&str) -> Option<Vec<String>>,
    ) -> Result<(), ProtocolError> {
        let request = std::mem::take(&mut self.request);
        let mut keys = Keys::parse(&request)?;
        (self.reply, self.sent_bytes) = (Vec::new(), 0);
        match keys.take("SendTargets").map(list_targets) {
            Some(Some(targets)) => targets.iter().for_each(|iqn| self.describe_target(iqn)),
            Some(None) => push_pair(&mut self.reply, "SendTargets", "Reject"),
            None => {}
        }
        parameters.renegotiate(keys, &mut self.reply);
        Ok(())
    }

    fn describe_target(&mut self, iqn: &str) {
        push_pair(&mut self.reply, "TargetName", iqn);
        // Without an address, the host uses the one that it is talking to.
        if !self.portal.address.ip().is_unspecified() {
            let address = format_args!("{},{}", self.portal.address, self.portal.group);
            push_pair(&mut self.reply, "TargetAddress", address);
        }
    }
}

/// As much of `text` as fits. It ends with a pair, so that a host need not join two PDUs.
fn whole_pairs(text: &[u8], limit: usize) -> &[u8] {
    let fitting = &text[..text.len().min(limit)];
    fitting.iter().rposition(|&byte| byte == 0).map_or(fitting, |end| &fitting[..=end])
}
