//! SendTargets.

use std::net::SocketAddr;

use super::connection::{FINAL, Header, NO_TAG, TEXT_REQUEST, TEXT_RESPONSE, TRANSFER_TAG};
use super::error::require;
use super::login::{Keys, log_in};
use super::{Endpoint, Error, Options, Result};

#[derive(Clone, Debug)]
pub struct Discovery {
    /// Each target at each of its addresses.
    pub endpoints: Vec<Endpoint>,
    /// How many PDUs the reply took.
    pub pdus: usize,
}

/// Asks the portal at `address` for all its targets, without authentication.
pub fn discover(address: SocketAddr, options: &Options) -> Result<Discovery> {
    let (mut connection, _) = log_in(address, None, options)?;
    let request = |tag| Header::new(TEXT_REQUEST, FINAL).with_word(TRANSFER_TAG, tag);
    connection.begin_task();
    connection.send(request(NO_TAG), b"SendTargets=All\0")?;
    let (mut text, mut pdus) = (Vec::new(), 0);
    loop {
        let (header, data) = connection.receive()?;
        require(header.opcode() == TEXT_RESPONSE, "SendTargets must get a Text Response")?;
        text.extend(data);
        pdus += 1;
        let tag = header.word(TRANSFER_TAG);
        require(header.has(FINAL) == (tag == NO_TAG), "only an unfinished reply has a tag")?;
        if header.has(FINAL) {
            return Ok(Discovery { endpoints: endpoints(Keys::parse(&text)?)?, pdus });
        }
        connection.send(request(tag), &[])?;
    }
}

fn endpoints(reply: Keys) -> Result<Vec<Endpoint>> {
    let (mut endpoints, mut iqn) = (Vec::new(), None);
    for (key, value) in reply.0 {
        let address = value.rsplit_once(',').and_then(|(address, _group)| address.parse().ok());
        match (key.as_str(), &iqn, address) {
            ("TargetName", ..) => iqn = Some(value),
            ("TargetAddress", Some(iqn), Some(address)) => {
                endpoints.push(Endpoint { address, iqn: iqn.clone() });
            }
            _ => return Err(Error::Protocol(format!("SendTargets gave {key}={value}"))),
        }
    }
    Ok(endpoints)
}
