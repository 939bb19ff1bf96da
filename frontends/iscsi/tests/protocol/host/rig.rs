//! A target, its store and its sockets, run as the daemon runs them.

use std::cell::{RefCell, RefMut};
use std::error::Error;
use std::rc::Rc;

use block::SendQueue;
use iscsi::{CloseReason, Session, Target};
use vdisk::frontend::{ConnectionId, Event, ExportConfig, FrontEnd, Sockets};
use vdisk::reservation::Persistent;
use vdisk::{ByteBudget, Pass};

use super::*;

pub const SECTORS: u64 = 8192;
pub const SECOND_NS: u64 = 1_000_000_000;
/// What open-iscsi offers.
pub const USUAL_KEYS: &str = "InitialR2T=No ImmediateData=Yes FirstBurstLength=262144 \
                              MaxBurstLength=16776192 MaxRecvDataSegmentLength=262144";

pub fn config(sectors: u64) -> ExportConfig {
    ExportConfig {
        name: "vm".into(),
        uuid: UUIDS[0],
        size_bytes: sectors * 512,
        ..Default::default()
    }
}

/// The next event, with the crate's own close reason.
fn poll_event(target: &mut Target) -> Option<(ConnectionId, Event<CloseReason>)> {
    let (id, event) = target.poll_event()?;
    let event = match event {
        Event::Output => Event::Output,
        Event::Resume => Event::Resume,
        Event::Close(reason) => Event::Close(*(reason as Box<dyn Error>).downcast().unwrap()),
        Event::Abandon => Event::Abandon,
    };
    Some((id, event))
}

pub struct Socket {
    pub id: ConnectionId,
    /// What the target has not consumed.
    pub unread: Vec<u8>,
    pub received: Vec<u8>,
    /// Whether the host has stopped taking output.
    pub is_deaf: bool,
    pub closed: Option<CloseReason>,
    pub is_gone: bool,
    is_stalled: bool,
    sending: SendQueue,
}

pub struct World {
    pub target: Target,
    pub store: Store,
    pub budget: ByteBudget,
    pub sockets: Vec<Socket>,
    pub now_ns: u64,
}

impl World {
    /// Runs until nothing more can happen.
    pub fn settle(&mut self) {
        loop {
            self.target.handle_timeout(self.now_ns);
            if let Some((id, event)) = poll_event(&mut self.target) {
                self.handle_event(id, event);
            } else if !self.store.step(&mut self.target) {
                return;
            }
        }
    }

    fn handle_event(&mut self, id: ConnectionId, event: Event<CloseReason>) {
        let index = self.sockets.iter().position(|it| it.id == id && !it.is_gone).unwrap();
        match event {
            Event::Output => {}
            Event::Resume => {
                self.sockets[index].is_stalled = false;
                self.send(index, &[]);
            }
            Event::Close(reason) => assert_eq!(self.sockets[index].closed.replace(reason), None),
            Event::Abandon => self.disconnect(index),
        }
        self.flush(index);
    }

    pub fn send(&mut self, index: usize, bytes: &[u8]) {
        let socket = &mut self.sockets[index];
        socket.unread.extend(bytes);
        if !socket.is_stalled {
            let used = self.target.handle_input(socket.id, &socket.unread, self.now_ns);
            socket.unread.drain(..used);
            socket.is_stalled = !socket.unread.is_empty();
        }
    }

    pub fn flush(&mut self, index: usize) {
        let socket = &mut self.sockets[index];
        while !socket.is_deaf && self.target.swap_output(socket.id, &mut socket.sending) {
            socket.sending.slices().for_each(|slice| socket.received.extend_from_slice(slice));
            socket.sending.advance(socket.sending.len());
        }
        if socket.closed.is_some() && !socket.is_deaf {
            self.disconnect(index);
        }
    }

    pub fn disconnect(&mut self, index: usize) {
        self.sockets[index].is_gone = true;
        self.target.handle_disconnect(self.sockets[index].id, self.now_ns);
    }
}

#[derive(Clone)]
pub struct Rig(Rc<RefCell<World>>);

impl Default for Rig {
    fn default() -> Self {
        Self::with(SECTORS, Persistent::default())
    }
}

impl Rig {
    pub fn with(sectors: u64, saved: Persistent) -> Self {
        let (store, budget) = (Store::new(sectors as usize * 512, saved), ByteBudget::default());
        let target = Target::new(&ExportConfig {
            budget: budget.clone(),
            reservations: store.vdisks[0].gate.reservations().clone(),
            ..config(sectors)
        });
        Self(Rc::new(World { target, store, budget, sockets: Vec::new(), now_ns: 0 }.into()))
    }

    pub fn world(&self) -> RefMut<'_, World> {
        self.0.borrow_mut()
    }

    /// Makes a change, and lets all that follows from it happen.
    pub fn act(&self, change: impl FnOnce(&mut World)) {
        change(&mut self.world());
        self.world().settle();
    }

    pub fn pause(&self) {
        self.act(|world| world.store.is_paused = true);
    }

    pub fn resume(&self) {
        self.act(|world| world.store.is_paused = false);
    }

    /// Operations that the store has and has not completed.
    pub fn pending(&self) -> usize {
        self.world().store.pending.len()
    }

    pub fn complete(&self, position: usize) {
        self.act(|world| world.store.complete(position, &mut world.target));
    }

    pub fn pass_time(&self, ns: u64) {
        self.act(|world| world.now_ns += ns);
    }

    pub fn contents(&self, lba: u64, count: usize) -> Vec<u8> {
        self.world().store.vdisks[0].bytes[lba as usize * 512..][..count * 512].to_vec()
    }

    pub fn accept(&self, session: Session, keys: &str) -> Host {
        let index = self.world().sockets.len();
        self.act(|world| {
            let (pass, peer) = (Pass::local(HOST), "192.0.2.2:50000".parse().unwrap());
            let id = world.target.accept(Box::new(session), pass, [0; 32], peer, world.now_ns);
            let (unread, received, sending) = Default::default();
            let (is_deaf, closed, is_gone, is_stalled) = Default::default();
            let socket =
                Socket { id, unread, received, is_deaf, closed, is_gone, is_stalled, sending };
            world.sockets.push(socket);
        });
        Host::new(self.clone(), index, keys)
    }

    /// Logs in on the path that `isid` names, and leaves the first unit attention unread.
    pub fn log_in(&self, isid: u16, keys: &str) -> Host {
        let mut applicant = Applicant::new(Listing::open());
        applicant.send(&login_request(TO_FULL_FEATURE, &naming(keys)).put(12, &isid.to_be_bytes()));
        self.accept(applicant.session.expect("a session"), keys)
    }

    pub fn attach_with(&self, isid: u16, keys: &str) -> Host {
        let mut host = self.log_in(isid, keys);
        assert_eq!(host.sense_of(cdb::test_unit_ready()), [6, 0x29, 0]);
        host
    }

    pub fn attach(&self, isid: u16) -> Host {
        self.attach_with(isid, USUAL_KEYS)
    }
}

/// A rig, and one host that is ready for commands.
pub fn attached() -> (Rig, Host) {
    let rig = Rig::default();
    (rig.clone(), rig.attach(1))
}

/// Bytes that differ from sector to sector, and for each `seed`.
pub fn pattern(seed: u8, sectors: usize) -> Vec<u8> {
    (0..sectors * 512).map(|index| (index + index / 509 * 7) as u8 ^ seed).collect()
}
