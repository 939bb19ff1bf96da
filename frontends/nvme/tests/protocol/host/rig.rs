//! A subsystem between test hosts and a gate over a byte array.

use std::error::Error;

use block::SendQueue;
use nvme::tcp::{CloseReason, PendingConnect, Subsystem};
use uuid::Uuid;
use vdisk::frontend::{ConnectionId, Event, ExportConfig, FrontEnd, Sockets};
use vdisk::{Gate, Pass};

use super::chap::{Keys, offer_everything};
use super::command::{CC_ENABLE, Command, get_csts, set_cc};
use super::{Attach, Cqe, Link, Pdu};

pub const DISK_BYTES: usize = 64 << 20;
pub const SECOND_NS: u64 = 1_000_000_000;
pub const UUID: Uuid = Uuid::from_u128(0x0123_4567_89ab_4def_8123_4567_89ab_cdef);

pub fn config() -> ExportConfig {
    ExportConfig {
        name: "vm".into(),
        uuid: UUID,
        size_bytes: DISK_BYTES as u64,
        ..Default::default()
    }
}

/// The next event, with the crate's own close reason.
fn poll_event(target: &mut Subsystem) -> Option<(ConnectionId, Event<CloseReason>)> {
    let (id, event) = target.poll_event()?;
    let event = match event {
        Event::Output => Event::Output,
        Event::Resume => Event::Resume,
        Event::Close(reason) => Event::Close(*(reason as Box<dyn Error>).downcast().unwrap()),
        Event::Abandon => Event::Abandon,
    };
    Some((id, event))
}

pub struct Rig {
    pub target: Subsystem,
    pub gate: Gate,
    pub now_ns: u64,
    pub disk: Vec<u8>,
    connections: u64,
    events: Vec<(ConnectionId, Event<CloseReason>)>,
}

impl Rig {
    pub fn new() -> Self {
        Self::around(config())
    }

    pub fn around(config: ExportConfig) -> Self {
        let gate = Gate::new(UUID.into(), Default::default());
        let reservations = gate.reservations().clone();
        Self {
            target: Subsystem::new(&ExportConfig { reservations, ..config }),
            gate,
            connections: 0,
            now_ns: 0,
            disk: vec![0; DISK_BYTES],
            events: Vec::new(),
        }
    }

    pub fn discovery() -> Self {
        Self { target: Subsystem::discovery(&Default::default()), ..Self::new() }
    }

    /// A rig with one enabled controller, its admin queue and an I/O queue.
    pub fn attached(attach: Attach) -> (Self, Link, Link) {
        let mut rig = Self::new();
        let (admin, io) = rig.attach(attach);
        (rig, admin, io)
    }

    pub fn plain() -> (Self, Link, Link) {
        Self::attached(Attach::default())
    }

    pub fn attach(&mut self, attach: Attach) -> (Link, Link) {
        let admin = self.enabled_controller(attach);
        (admin, self.admitted(admin.sibling(1)))
    }

    pub fn enabled_controller(&mut self, attach: Attach) -> Link {
        let admin = self.admitted(attach);
        self.value(admin, set_cc(CC_ENABLE));
        assert_eq!(self.value(admin, get_csts()), 1);
        admin
    }

    /// Connects, and authenticates if the host has keys.
    pub fn admitted(&mut self, attach: Attach) -> Link {
        let link = self.connect(attach).unwrap();
        if attach.keys.is_some() {
            self.authenticate(link, &offer_everything());
        }
        link
    }

    pub fn connect(&mut self, attach: Attach) -> Result<Link, Cqe> {
        self.accept(attach.handshake()?, attach)
    }

    pub fn accept(&mut self, connect: PendingConnect, attach: Attach) -> Result<Link, Cqe> {
        self.connections += 1;
        let mut seed = [0; 32];
        seed[..8].copy_from_slice(&self.connections.to_le_bytes());
        let credentials = attach.keys.map(Keys::credentials);
        let pass = Pass { credentials, ..Pass::local(attach.host_nqn) };
        let id = self.target.accept(
            Box::new(connect),
            pass,
            seed,
            (attach.address, 5000).into(),
            self.now_ns,
        );
        let mut link = Link { id, wire: attach.wire, attach };
        let cqe = self.response(link);
        if cqe.status != 0 {
            assert!(matches!(self.close_reason(link), Some(CloseReason::Refused(_))));
            self.disconnect(link);
            return Err(cqe);
        }
        assert_eq!(cqe.result >> 16, if attach.keys.is_some() { 0b10 } else { 0 }, "AUTHREQ");
        link.attach.controller_id = cqe.result as u16;
        Ok(link)
    }

    pub fn refusal(&mut self, attach: Attach) -> (u16, u64) {
        let cqe = self.connect(attach).err().expect("a refusal");
        (cqe.status, cqe.result)
    }

    pub fn disconnect(&mut self, link: Link) {
        self.target.handle_disconnect(link.id, self.now_ns);
    }

    pub fn offer(&mut self, link: Link, bytes: &[u8]) -> usize {
        self.target.handle_input(link.id, bytes, self.now_ns)
    }

    pub fn send(&mut self, link: Link, bytes: &[u8]) {
        assert_eq!(self.offer(link, bytes), bytes.len());
    }

    pub fn submit(&mut self, link: Link, command: Command) {
        self.send(link, &link.wire.capsule(&command));
    }

    /// Submits a command whose data is to follow, and returns the tag of its R2T.
    pub fn solicited(&mut self, link: Link, command: Command) -> u16 {
        self.submit(link, command.by_r2t());
        let [Pdu::R2t { ttag, .. }] = self.receive(link)[..] else { panic!("no R2T") };
        ttag
    }

    pub fn receive(&mut self, link: Link) -> Vec<Pdu> {
        let (mut queue, mut bytes) = (SendQueue::default(), Vec::new());
        while self.target.swap_output(link.id, &mut queue) {
            queue.slices().for_each(|slice| bytes.extend(slice));
            queue.advance(queue.len());
        }
        link.wire.parse(&bytes)
    }

    /// The one PDU that is waiting, which must be a response.
    pub fn response(&mut self, link: Link) -> Cqe {
        match self.receive(link)[..] {
            [Pdu::Response(cqe)] => cqe,
            ref other => panic!("not one response: {other:?}"),
        }
    }

    /// The CID and status of each waiting PDU, all of which must be responses.
    pub fn statuses(&mut self, link: Link) -> Vec<(u16, u16)> {
        let status = |pdu| match pdu {
            Pdu::Response(cqe) => (cqe.cid, cqe.status),
            other => panic!("not a response: {other:?}"),
        };
        self.receive(link).into_iter().map(status).collect()
    }

    /// Submits commands with their data in their capsules, and returns how they complete.
    pub fn run(&mut self, link: Link, commands: &[Command]) -> Vec<(u16, u16)> {
        commands.iter().for_each(|command| self.submit(link, command.clone()));
        self.run_store();
        self.statuses(link)
    }

    /// Takes a command to its completion, and returns that with any data.
    pub fn execute(&mut self, link: Link, command: Command) -> (Cqe, Vec<u8>) {
        self.submit(link, command.clone());
        self.run_store();
        let mut pdus = self.receive(link);
        if let [Pdu::R2t { cid, ttag, len }] = pdus[..] {
            assert_eq!((cid, len), (command.cid(), command.data.len()));
            self.send(link, &link.wire.h2c_data(cid, ttag, 0, &command.data));
            self.run_store();
            pdus = self.receive(link);
        }
        let (cqe, data) = match &pdus[..] {
            [Pdu::Response(cqe)] => (*cqe, Vec::new()),
            [Pdu::Data { cid, success: false, data }, Pdu::Response(cqe)] if *cid == cqe.cid => {
                (*cqe, data.clone())
            }
            other => panic!("not one completion: {other:?}"),
        };
        assert_eq!((cqe.cid, cqe.sq_id), (command.cid(), link.attach.queue_id));
        (cqe, data)
    }

    pub fn status(&mut self, link: Link, command: Command) -> u16 {
        self.execute(link, command).0.status
    }

    /// The result of a command that must succeed.
    pub fn value(&mut self, link: Link, command: Command) -> u64 {
        let (cqe, _) = self.execute(link, command);
        assert_eq!(cqe.status, 0);
        cqe.result
    }

    /// The data of a command that must succeed.
    pub fn data(&mut self, link: Link, command: Command) -> Vec<u8> {
        let (cqe, data) = self.execute(link, command);
        assert_eq!(cqe.status, 0);
        data
    }

    /// The connection's events since the last call.
    pub fn events(&mut self, link: Link) -> Vec<Event<CloseReason>> {
        self.events.extend(std::iter::from_fn(|| poll_event(&mut self.target)));
        self.events.extract_if(.., |(id, _)| *id == link.id).map(|(_, event)| event).collect()
    }

    pub fn close_reason(&mut self, link: Link) -> Option<CloseReason> {
        self.events(link).into_iter().find_map(|event| match event {
            Event::Close(reason) => Some(reason),
            _ => None,
        })
    }

    pub fn advance_to(&mut self, now_ns: u64) {
        self.now_ns = now_ns;
        self.target.handle_timeout(now_ns);
    }
}
