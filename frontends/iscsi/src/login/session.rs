//! A login that lacks only its last response.

use block::SendQueue;
use vdisk::frontend::{self, AttachRequest};
use vdisk::{Host, Initiator, Pass};

use crate::Refusal;
use crate::fields::Fields;
use crate::names::{Portal, vdisk_name};
use crate::parameters::Parameters;
use crate::pdu::{Header, LOGIN_RESPONSE, Writer};

#[derive(Debug)]
pub(crate) struct Agreement {
    pub initiator: String,
    pub portal: Portal,
    /// The last Login Request, and the header and keys of its answer.
    pub request: Header,
    pub response: Header,
    pub reply: Vec<u8>,
    pub parameters: Parameters,
    pub writer: Writer,
}

impl Agreement {
    /// Writes the last Login Response, which gives the session its TSIH or refuses it. Digests begin
    /// after it.
    pub fn conclude(&mut self, admission: Result<u16, Refusal>, output: &mut SendQueue) {
        match admission {
            Ok(tsih) => {
                self.response.0.set_field(14..16, tsih.into());
                self.writer.write(output, self.response, &self.reply);
                self.writer.set_digests(self.parameters.digests);
            }
            Err(it) => self.writer.write(output, refusal_response(&self.request, it), &[]),
        }
    }
}

/// A host that has proved its pass for a target, and waits to hear that it is logged in.
#[derive(Debug)]
pub struct Session {
    pub(crate) agreement: Agreement,
    pub(super) iqn: String,
    pub(super) pass: Pass,
}

impl Session {
    pub(crate) fn host(&self) -> Host {
        let name = self.agreement.initiator.clone();
        let isid = std::array::from_fn(|index| self.agreement.request.0[8 + index]);
        let initiator = Initiator::Iscsi { name, isid, target_port: self.agreement.portal.group };
        Host { initiator, pass: self.pass.clone() }
    }
}

impl AttachRequest for Session {
    fn host_name(&self) -> &str {
        &self.pass.host_name
    }

    /// In lower case.
    fn target_name(&self) -> &str {
        &self.iqn
    }

    fn vdisk_name(&self) -> Option<&str> {
        vdisk_name(&self.iqn)
    }

    fn proved_pass(&self) -> Option<&Pass> {
        Some(&self.pass)
    }

    fn refuse(mut self: Box<Self>, refusal: frontend::Refusal) -> Vec<u8> {
        let mut output = SendQueue::default();
        self.agreement.conclude(Err(refusal.into()), &mut output);
        output.to_vec()
    }
}

pub(super) fn response_to(request: &Header, flags: u8) -> Header {
    let mut response = Header::new(LOGIN_RESPONSE, flags, request.itt());
    response.0[8..16].copy_from_slice(&request.0[8..16]);
    response
}

pub(super) fn refusal_response(request: &Header, refusal: Refusal) -> Header {
    let mut response = response_to(request, 0);
    response.0.set_field(36..38, refusal.status().into());
    response
}
