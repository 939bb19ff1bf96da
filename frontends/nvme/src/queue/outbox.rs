//! A connection's replies, as PDUs.

use block::Buf;
use vdisk::Unsent;

use crate::Connect;
use crate::command::{Cqe, Status};
use crate::pdu::Framing;

pub(crate) struct Outbox {
    framing: Framing,
    sq_id: u16,
    sq_entries: u16,
    /// `None` if the host disabled SQ flow control.
    sq_head: Option<u16>,
    pub unsent: Unsent,
}

impl Outbox {
    pub fn new(connect: &Connect) -> Self {
        Self {
            framing: connect.framing,
            sq_id: connect.queue_id,
            sq_entries: connect.queue_entries,
            // Connect itself took the first entry.
            sq_head: connect.sq_flow_control.then_some(1),
            unsent: Unsent::default(),
        }
    }

    pub fn advance_sq_head(&mut self) {
        if let Some(head) = &mut self.sq_head {
            *head = if *head + 1 == self.sq_entries { 0 } else { *head + 1 };
        }
    }

    pub fn push_pdu(&mut self, pdu: &[u8]) {
        self.unsent.queued.push_bytes(pdu);
    }

    pub fn solicit(&mut self, cid: u16, ttag: u16, len: usize) {
        self.push_pdu(&self.framing.r2t(cid, ttag, len));
    }

    pub fn respond(&mut self, cid: u16, status: Status, result: u64) {
        let sq_head = self.sq_head.unwrap_or(u16::MAX);
        self.push_pdu(&self.framing.response(&Cqe {
            result,
            sq_head,
            sq_id: self.sq_id,
            cid,
            status,
        }));
        self.unsent.count_reply();
    }

    /// Completes a command with a structure, cut or padded to `len` bytes.
    pub fn respond_with_page(&mut self, cid: u16, mut page: Vec<u8>, len: usize) {
        page.resize(len, 0);
        self.respond_with_data(cid, &[Buf::copy_from(&page)], len);
    }

    /// Completes a command with `pieces`, which hold `len` bytes between them.
    pub fn respond_with_data(&mut self, cid: u16, pieces: &[Buf], len: usize) {
        // Only a response carries the SQ head, so only a host that does not track it can go without.
        let omit_response = self.sq_head.is_none();
        self.push_pdu(&self.framing.c2h_data(cid, len, omit_response));
        for piece in pieces {
            self.unsent.queued.push_buf(piece.clone());
        }
        if let Some(digest) = self.framing.data_digest(pieces.iter().map(|piece| &**piece)) {
            self.unsent.queued.push_bytes(&digest);
        }
        if omit_response {
            self.unsent.count_reply();
        } else {
            self.respond(cid, Status::SUCCESS, 0);
        }
    }
}
