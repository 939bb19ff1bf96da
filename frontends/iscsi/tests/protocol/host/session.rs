//! The host's side of a session. It checks the numbering and the framing of all that it receives.

use std::collections::HashMap;

use iscsi::CloseReason;

use super::cdb::Command;
use super::*;

pub const CONFLICT: u8 = 0x18;
pub const TASK_ABORTED: u8 = 0x40;

#[derive(Debug, Default, PartialEq)]
pub struct Reply {
    pub status: u8,
    pub sense: Vec<u8>,
    pub data: Vec<u8>,
    /// An underflow is positive, and an overflow negative.
    pub residual: i64,
}

impl Reply {
    /// The sense key, ASC and ASCQ.
    #[track_caller]
    pub fn codes(&self) -> [u8; 3] {
        assert_eq!(self.status, 2, "not CHECK CONDITION");
        [self.sense[2], self.sense[12], self.sense[13]]
    }
}

pub struct Host {
    rig: Rig,
    socket: usize,
    pub login_response: Pdu,
    pub digests: Digests,
    /// The most that it takes in a PDU, and also the most that it sends.
    segment_bytes: usize,
    pub cmd_sn: u32,
    pub max_cmd_sn: u32,
    exp_stat_sn: u32,
    last_itt: u32,
    inbox: Vec<Pdu>,
    /// By ITT, the data of commands that have not ended.
    writes: HashMap<u32, Vec<u8>>,
}

impl Host {
    pub(super) fn new(rig: Rig, socket: usize, keys: &str) -> Self {
        let received = std::mem::take(&mut rig.world().sockets[socket].received);
        let response = Pdu::decode(&mut &received[..], (false, false));
        let has_digest = |key| response.value(key) == Some("CRC32C");
        let offer = Pdu::new(0, 0).with_keys(keys);
        Self {
            rig,
            socket,
            digests: (has_digest("HeaderDigest"), has_digest("DataDigest")),
            segment_bytes: offer
                .value("MaxRecvDataSegmentLength")
                .map_or(8192, |it| it.parse().unwrap()),
            cmd_sn: response.word(28),
            max_cmd_sn: response.word(32),
            exp_stat_sn: response.word(24).wrapping_add(1),
            last_itt: 0,
            inbox: Vec::new(),
            writes: HashMap::new(),
            login_response: response,
        }
    }

    fn agreed(&self, key: &str, default: usize) -> usize {
        self.login_response.value(key).and_then(|value| value.parse().ok()).unwrap_or(default)
    }

    pub fn closed(&self) -> Option<CloseReason> {
        self.rig.world().sockets[self.socket].closed
    }

    pub fn unread_bytes(&self) -> usize {
        self.rig.world().sockets[self.socket].unread.len()
    }

    pub fn set_deaf(&self, is_deaf: bool) {
        self.rig.act(|world| {
            world.sockets[self.socket].is_deaf = is_deaf;
            world.flush(self.socket);
        });
    }

    pub fn hang_up(&self) {
        self.rig.act(|world| world.disconnect(self.socket));
    }

    pub fn send_bytes(&self, bytes: &[u8]) {
        self.rig.act(|world| world.send(self.socket, bytes));
    }

    pub fn send(&self, pdu: &Pdu) {
        self.send_bytes(&pdu.encode(self.digests));
    }

    /// Gives a request its ITT and CmdSN. Its ExpStatSN stays stale, as old libiscsi's does.
    pub fn number(&mut self, request: Pdu) -> Pdu {
        self.last_itt += 1;
        let request = request.set(16, self.last_itt).set(24, self.cmd_sn);
        self.cmd_sn = self.cmd_sn.wrapping_add((request.header[0] & IMMEDIATE == 0).into());
        request
    }

    /// Returns the ITT.
    pub fn request(&mut self, request: Pdu) -> u32 {
        let request = self.number(request);
        self.send(&request);
        request.itt()
    }

    pub fn ask(&mut self, request: Pdu) -> Pdu {
        let itt = self.request(request);
        self.take(itt).pop().expect("an answer")
    }

    /// Returns the response's code.
    pub fn manage(&mut self, function: u8, referenced_itt: u32) -> u8 {
        let response = self.ask(Pdu::task_management(function, referenced_itt));
        assert_eq!(response.opcode(), TASK_RESPONSE);
        response.header[2]
    }

    /// Everything that has arrived and not been taken.
    pub fn inbox(&mut self) -> &mut Vec<Pdu> {
        let received = std::mem::take(&mut self.rig.world().sockets[self.socket].received);
        let mut rest = &received[..];
        while !rest.is_empty() {
            let pdu = Pdu::decode(&mut rest, self.digests);
            assert!(pdu.data.len() <= self.segment_bytes);
            assert!(pdu.word(32).wrapping_sub(self.max_cmd_sn) < 1 << 31, "the window shrank");
            self.max_cmd_sn = pdu.word(32);
            if pdu.opcode() != DATA_IN || pdu.flags() & 1 != 0 {
                assert_eq!(pdu.word(24), self.exp_stat_sn);
                let is_free = pdu.opcode() == R2T || pdu.opcode() == NOP_IN && pdu.itt() == NONE;
                self.exp_stat_sn = self.exp_stat_sn.wrapping_add((!is_free).into());
            }
            self.inbox.push(pdu);
        }
        &mut self.inbox
    }

    pub fn take(&mut self, itt: u32) -> Vec<Pdu> {
        self.inbox().extract_if(.., |pdu| pdu.itt() == itt).collect()
    }

    /// A command's PDU, and as much unsolicited Data-Out as it may have.
    pub fn pdus_of(&mut self, command: Command) -> Vec<Pdu> {
        let allows = |key, value| self.login_response.value(key).unwrap_or("Yes") == value;
        let burst = command.data.len().min(self.agreed("FirstBurstLength", 65536));
        let immediate =
            if allows("ImmediateData", "Yes") { burst.min(self.segment_bytes) } else { 0 };
        let end = if allows("InitialR2T", "No") { burst } else { immediate };
        let flags = command.flags | if end == immediate { FINAL } else { 0 };
        let pdu = Pdu::new(0x01, flags).put(9, &[command.lun]).put(32, &command.cdb);
        let pdu = pdu.set(20, command.expected_bytes as u32).with_data(&command.data[..immediate]);
        let pdu = self.number(pdu);
        self.writes.insert(pdu.itt(), command.data);
        let data = self.sequence(pdu.itt(), NONE, immediate, end);
        [vec![pdu], data].concat()
    }

    fn sequence(&self, itt: u32, ttt: u32, start: usize, end: usize) -> Vec<Pdu> {
        let chunks = self.writes[&itt][start..end].chunks(self.segment_bytes).enumerate();
        let pdus = chunks.map(|(index, chunk)| {
            let offset = start + index * self.segment_bytes;
            let flags = if offset + chunk.len() == end { FINAL } else { 0 };
            Pdu::data_out(itt, ttt, index as u32, offset, chunk).put(1, &[flags])
        });
        pdus.collect()
    }

    pub fn data_for(&self, r2t: &Pdu) -> Vec<Pdu> {
        let (offset, len) = (r2t.word(40) as usize, r2t.word(44) as usize);
        assert!(r2t.word(20) != NONE && (1..=self.agreed("MaxBurstLength", 262144)).contains(&len));
        self.sequence(r2t.itt(), r2t.word(20), offset, offset + len)
    }

    /// Sends a command, but answers no R2T. Returns the ITT.
    pub fn start(&mut self, command: Command) -> u32 {
        self.pdus_of(command).iter().for_each(|pdu| self.send(pdu));
        self.last_itt
    }

    /// Answers the command's R2Ts, and returns its reply if that has come.
    pub fn poll(&mut self, itt: u32) -> Option<Reply> {
        let mut pdus = self.take(itt);
        while let Some(r2t) = pdus.pop_if(|pdu| pdu.opcode() == R2T) {
            assert!(pdus.is_empty(), "MaxOutstandingR2T is 1");
            self.data_for(&r2t).iter().for_each(|pdu| self.send(pdu));
            pdus = self.take(itt);
        }
        self.assemble(&pdus)
    }

    pub fn assemble(&mut self, pdus: &[Pdu]) -> Option<Reply> {
        let last = pdus.last()?;
        self.writes.remove(&last.itt());
        let sign = [0, 1, -1][usize::from(last.flags() >> 1 & 3)];
        let residual = sign * i64::from(last.word(44));
        let mut reply = Reply { status: last.header[3], residual, ..Reply::default() };
        if last.opcode() == SCSI_RESPONSE {
            assert_eq!(pdus.len(), 1, "status comes with the data, or else there is no data");
            if let Some((len, sense)) = last.data.split_at_checked(2) {
                reply.sense = sense[..be(len) as usize].to_vec();
            }
            return Some(reply);
        }
        let max_burst_bytes = self.agreed("MaxBurstLength", 262144);
        for (index, pdu) in pdus.iter().enumerate() {
            let numbers = (pdu.opcode(), pdu.word(36) as usize, pdu.word(40) as usize);
            assert_eq!(numbers, (DATA_IN, index, reply.data.len()));
            reply.data.extend(&pdu.data);
            let is_last = index == pdus.len() - 1;
            let ends_burst = is_last || reply.data.len().is_multiple_of(max_burst_bytes);
            assert_eq!((pdu.flags() & FINAL != 0, pdu.flags() & 1 != 0), (ends_burst, is_last));
        }
        Some(reply)
    }

    #[track_caller]
    pub fn run(&mut self, command: Command) -> Reply {
        let itt = self.start(command);
        self.poll(itt).expect("a status")
    }

    /// Returns the data of a command that must succeed.
    #[track_caller]
    pub fn good(&mut self, command: Command) -> Vec<u8> {
        let reply = self.run(command);
        assert_eq!((reply.status, &reply.sense[..]), (0, &[][..]));
        reply.data
    }

    #[track_caller]
    pub fn sense_of(&mut self, command: Command) -> [u8; 3] {
        self.run(command).codes()
    }
}
