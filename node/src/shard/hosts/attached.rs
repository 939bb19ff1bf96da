//! Carries bytes between sockets and the front ends that have accepted them.

use std::time::Duration;

use vdisk::frontend::{Directory as _, Event};
use vdisk::{Access, ByteBudget, Pass};

use super::directory::Directory;
use super::export::{DISCOVERY, Exports};
use super::front_ends::Address;
use super::lobby::Applicant;
use super::warnings::Warnings;
use crate::shard::clock::Clock;
use crate::shard::commands::ExportKey;
use crate::shard::home_table::Anchor;
use crate::shard::intake::Intake;
use crate::shard::io::{Io, SocketEvent};
use crate::shard::link::Change;
use crate::shard::socket_table::{Kind, Table};

/// How long a host may hold memory and move no data while others are slowed, and while they wait.
const TIMEOUT_WHEN_SPENT: Duration = Duration::from_secs(30);
const TIMEOUT_WHEN_EXHAUSTED: Duration = Duration::from_secs(2);

struct Attachment {
    export: ExportKey,
    address: Address,
    pass: Pass,
    _anchor: Option<Anchor>,
    is_closing: bool,
    /// When its host last seemed stuck.
    seemed_stuck_ns: Option<u64>,
}

#[derive(derive_new::new, getset::MutGetters)]
pub struct Attached<I: Io> {
    #[new(value = "Table::new(Kind::Attached)")]
    connections: Table<I, Attachment>,
    #[getset(get_mut = "pub")]
    #[new(default)]
    intake: Intake,
    budget: ByteBudget,
    /// The key of the connection that is next to draw on the budget's reserve.
    #[new(default)]
    next_turn: usize,
    warnings: Warnings,
    clock: Clock,
}

impl<I: Io> Attached<I> {
    pub fn is_empty(&self) -> bool {
        self.connections.is_empty()
    }

    /// Hands a connection to an export, and returns its key. Follow with `offer_input`.
    pub fn accept(
        &mut self,
        io: &mut I,
        exports: &mut Exports,
        (export, pass): (ExportKey, Pass),
        Applicant { protocol, socket, request, unread, anchor }: Applicant<I::Stream>,
        seed: [u8; 32],
    ) -> usize {
        let key = self.connections.vacant_key();
        let address = exports.touch(export).front_ends_mut().connect(protocol, key, |sockets| {
            sockets.accept(request, pass.clone(), seed, socket.ends.peer, self.clock.now_ns())
        });
        exports.touch(export).count_hosts();
        let it = Attachment {
            export,
            address,
            pass,
            _anchor: anchor,
            is_closing: false,
            seemed_stuck_ns: None,
        };
        self.connections.add(socket, &unread, it);
        // A receive would tell of a hang-up only after every command sent before it had been run.
        self.connections[key].0.watch_hang_up(io);
        key
    }

    pub fn handle_socket(
        &mut self,
        io: &mut I,
        exports: &mut Exports,
        token: u64,
        event: SocketEvent,
    ) {
        match self.connections.handle_socket(token, event) {
            Some((key, Change::Received)) => self.offer_input(io, exports, key),
            Some((key, Change::Sent)) => self.send_output(io, exports, key),
            Some((key, Change::Closed)) => self.disconnect(exports, key),
            None => {}
        }
    }

    pub fn handle_event(&mut self, io: &mut I, exports: &mut Exports, key: usize, event: Event) {
        match event {
            Event::Output => self.send_output(io, exports, key),
            Event::Resume => self.offer_input(io, exports, key),
            Event::Abandon => self.disconnect(exports, key),
            Event::Close(reason) => {
                let (link, it) = &mut self.connections[key];
                it.is_closing = true;
                self.warnings.closing_unless_routine(link.peer(), &*reason);
                self.send_output(io, exports, key);
            }
        }
    }

    pub fn offer_input(&mut self, io: &mut I, exports: &mut Exports, key: usize) {
        let (link, it) = &mut self.connections[key];
        let sockets = exports.touch(it.export).front_ends_mut().sockets(it.address.place);
        let now_ns = self.clock.now_ns();
        link.consume(sockets.handle_input(it.address.id, link.unread(), now_ns));
        if self.intake.is_crowded(now_ns) {
            link.receive_in_turn(io);
        } else {
            link.receive(io);
        }
    }

    fn send_output(&mut self, io: &mut I, exports: &mut Exports, key: usize) {
        let (link, it) = &mut self.connections[key];
        let sockets = exports.touch(it.export).front_ends_mut().sockets(it.address.place);
        link.send(io, |output| _ = sockets.swap_output(it.address.id, output));
        if it.is_closing && !link.is_sending() {
            self.disconnect(exports, key);
        }
    }

    pub fn disconnect(&mut self, exports: &mut Exports, key: usize) {
        let (_, it) = self.connections.remove(key);
        let export = exports.touch(it.export);
        export.front_ends_mut().disconnect(it.address, self.clock.now_ns());
        export.count_hosts();
    }

    /// Holds an export's hosts to new rules.
    pub fn enforce(&mut self, exports: &mut Exports, of: ExportKey, access: &Access) {
        for key in exports.touch(of).front_ends_mut().connections().collect::<Vec<_>>() {
            let (link, Attachment { pass, address, .. }) = &self.connections[key];
            match access.renew(pass) {
                None => {
                    let reason = format!("{} is no longer allowed as it is", pass.host_name);
                    self.warnings.closing(link.peer(), reason);
                    self.disconnect(exports, key);
                }
                Some(Pass { credentials: Some(credentials), .. }) => {
                    let sockets = exports.touch(of).front_ends_mut().sockets(address.place);
                    sockets.set_credentials(address.id, &credentials);
                }
                Some(_) => {}
            }
        }
    }

    /// Tells a discovery connection what its host may attach.
    pub fn list_vdisks(&self, exports: &mut Exports, directory: &Directory, key: usize) {
        let (link, Attachment { pass, address, .. }) = &self.connections[key];
        let view = directory.seen_from(&link.socket().ends);
        let names = Vec::from_iter(view.attachable(&pass.host_name).into_iter().map(|it| it.0));
        let sockets = exports.touch(DISCOVERY).front_ends_mut().sockets(address.place);
        sockets.list_vdisks(address.id, directory.generation(), &names, view.io_port());
    }

    /// Lets the connections draw on the reserve, beginning where the last round ran out.
    pub fn give_turns(&mut self, exports: &mut Exports) {
        if !self.budget.begin_turns() {
            return;
        }
        for key in (self.next_turn..self.connections.capacity()).chain(0..self.next_turn) {
            let Some((_, it)) = self.connections.get(key) else { continue };
            let sockets = exports.touch(it.export).front_ends_mut().sockets(it.address.place);
            sockets.take_turn(it.address.id);
            if self.budget.is_exhausted() {
                self.budget.note_waiters();
                self.next_turn = key + 1;
                break;
            }
        }
    }

    /// A host that comes back to life connects again, and repeats its commands.
    pub fn drop_stuck_hosts(&mut self, exports: &mut Exports) {
        let timeout = match (self.budget.is_spent(), self.budget.is_exhausted()) {
            (false, _) => return,
            (true, false) => TIMEOUT_WHEN_SPENT,
            (true, true) => TIMEOUT_WHEN_EXHAUSTED,
        };
        let (now_ns, mut stuck) = (self.clock.now_ns(), Vec::new());
        for (key, (link, it)) in self.connections.iter_mut() {
            let sockets = exports.touch(it.export).front_ends_mut().sockets(it.address.place);
            // While input is held back, the data may be waiting behind it.
            let owes_data = link.unread().is_empty() && sockets.awaits_data(it.address.id);
            let seems_stuck = (link.is_sending() || owes_data)
                && I::idleness(&link.socket().stream).is_some_and(|idle| {
                    idle.sending >= timeout && (link.is_sending() || idle.receiving >= timeout)
                });
            // At one look, a send may just not have reached the kernel yet.
            let last_ns = std::mem::replace(&mut it.seemed_stuck_ns, seems_stuck.then_some(now_ns));
            if seems_stuck && last_ns.is_some_and(|it| now_ns - it < timeout.as_nanos() as u64) {
                stuck.push((key, link.peer()));
            }
        }
        for (key, peer) in stuck {
            let seconds = timeout.as_secs();
            let reason = format_args!(
                "it holds memory that other hosts need, and has moved no data for {seconds} s"
            );
            self.warnings.closing(peer, reason);
            self.disconnect(exports, key);
        }
    }
}
