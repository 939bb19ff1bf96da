//! Exports, and the connections attached to them.

use block::{BlockOp, BlockResult};
use vdisk::reservation::Persistent;
use vdisk::{Access, Error, Event, Pass};

use super::export::{Address, Complaint, Description, Errand, Export};
use super::{Hosts, Role};
use crate::shard::commands::{self, ExportKey, Receipt};
use crate::shard::io::{Io, Service, Socket};
use crate::shard::reports::AttachedHost;
use crate::shard::requests::{Asker, Route};
use api::Protocol;

pub(super) struct Attachment {
    pub export: ExportKey,
    pub address: Address,
    pub pass: Pass,
    is_closing: bool,
    /// When its host last seemed stuck.
    pub seemed_stuck_ns: Option<u64>,
}

impl<I: Io> Hosts<I> {
    /// Its requests get nowhere until it is served or, in a cluster, configured.
    pub fn open_export(&mut self, description: Description, now_ns: u64) -> ExportKey {
        let export = Export::new(description, &self.budget.for_export());
        self.exports.insert(match self.node {
            Some(node) => export.in_cluster(node, now_ns),
            None => export,
        })
    }

    /// Has an export use a volume that is open here.
    pub fn serve_export(&mut self, export: ExportKey, route: Route, reservations: &Persistent) {
        self.export(export).serve(route, reservations);
    }

    /// Takes no more commands, and says whether those already taken have all been answered.
    pub fn drain_export(&mut self, export: ExportKey) -> bool {
        self.export(export).drain();
        !self.exports[export].has_outstanding_io()
    }

    pub fn close_export(&mut self, export: ExportKey, now_ns: u64) {
        self.export(export).close(now_ns);
    }

    pub fn set_used_bytes(&mut self, export: ExportKey, used_bytes: u64) {
        self.exports[export].set_used_bytes(used_bytes);
    }

    pub fn set_size_bytes(&mut self, export: ExportKey, size_bytes: u64) {
        self.export(export).set_size_bytes(size_bytes);
    }

    /// Holds the attached hosts to new rules.
    pub fn enforce(&mut self, export: ExportKey, access: &Access, now_ns: u64) {
        for key in self.exports[export].connections().collect::<Vec<_>>() {
            let Role::Attached(Attachment { pass, address, .. }) = &self.connections[key].role
            else {
                continue;
            };
            match (access.renew(pass), address.protocol) {
                (None, _) => {
                    let reason = format!("{} is no longer allowed as it is", pass.host_name);
                    self.warn_of(self.connections[key].link.peer(), reason);
                    self.disconnect(key, now_ns);
                }
                (Some(Pass { credentials: Some(credentials), .. }), Protocol::NvmeTcp) => {
                    self.exports[export].nvme.set_credentials(address.id, &credentials);
                }
                (Some(_), _) => {}
            }
        }
    }

    pub fn warn_of_low_space(&mut self) {
        self.exports.iter_mut().for_each(|(_, export)| export.iscsi.warn_of_low_space());
    }

    pub fn attached_hosts(&self, export: ExportKey) -> Vec<AttachedHost> {
        self.exports[export].attached_hosts()
    }

    /// Those that are connected to this node, whichever owns their vDisks, with each export's name.
    pub fn paths(&self) -> Vec<(String, AttachedHost)> {
        let exports = self.exports.iter().filter(|&(key, _)| key != self.discovery);
        exports
            .flat_map(|(_, it)| it.own_hosts().into_iter().map(|host| (it.name.clone(), host)))
            .collect()
    }

    pub fn complete(&mut self, export: ExportKey, token: u64, result: BlockResult<'_>) {
        self.export(export).complete(token, result.map_err(Error::Block));
    }

    /// The export may have given up on the save since, and even have gone.
    pub fn handle_saved(&mut self, receipt: Receipt, result: Result<(), Error>) {
        if self
            .exports
            .get(receipt.export)
            .is_some_and(|it| it.awaited_save == Some(receipt.serial))
        {
            self.export(receipt.export).handle_saved(result);
        }
    }

    fn save(&mut self, export: ExportKey, table: Persistent) {
        self.last_save += 1;
        self.exports[export].awaited_save = Some(self.last_save);
        let receipt = Receipt { shard: self.shard, export, serial: self.last_save };
        let image = self.exports[export].image;
        self.events.announce(commands::Event::Reserved { image, table, receipt });
    }

    /// Does what the exports ask, and hands their requests for the store to `submit`.
    pub fn run(&mut self, io: &mut I, now_ns: u64, mut submit: impl FnMut(Route, Asker, BlockOp)) {
        while let Some(key) = self.touched.pop().or_else(|| self.give_turns()) {
            loop {
                while let Some(errand) = self.exports[key].poll_errand() {
                    match errand {
                        Errand::Store { route, token, op } => {
                            submit(route, Asker::Host { export: key, token }, op)
                        }
                        Errand::Relay { token, vdisk, request } => {
                            self.send_relay(key, token, vdisk, request);
                        }
                        Errand::AnswerRelay(to, result) => self.answer_relay(to, result),
                        Errand::Save(table) => self.save(key, table),
                        Errand::Dial(node) => io.dial(node, Service::Path(self.exports[key].image)),
                        Errand::CloseLink { connection, node, error } => {
                            self.close_link(key, connection, node, error)
                        }
                    }
                }
                let Some((connection, event)) = self.exports[key].poll_event() else { break };
                self.handle_event(io, connection, event, now_ns);
            }
            self.send_on_links(io, key);
            self.exports[key].is_touched = false;
            if self.exports[key].is_finished() {
                self.exports.remove(key);
            }
        }
    }

    fn handle_event(&mut self, io: &mut I, key: usize, event: Event<Complaint>, now_ns: u64) {
        match event {
            Event::Output => self.send_output(io, key, now_ns),
            Event::Resume => self.offer_input(io, key, now_ns),
            Event::Abandon => self.disconnect(key, now_ns),
            Event::Close(complaint) => {
                if let Role::Attached(attachment) = &mut self.connections[key].role {
                    attachment.is_closing = true;
                }
                if let Some(complaint) = complaint {
                    self.warn_of(self.connections[key].link.peer(), complaint);
                }
                self.send_output(io, key, now_ns);
            }
        }
    }

    /// Has `run` look at an export, as it must after any call that gives the export news.
    pub(super) fn touch(&mut self, key: ExportKey) {
        if !std::mem::replace(&mut self.exports[key].is_touched, true) {
            self.touched.push(key);
        }
    }

    pub(super) fn export(&mut self, key: ExportKey) -> &mut Export {
        self.touch(key);
        &mut self.exports[key]
    }

    /// Takes on a connection that the export has accepted, and returns its key. Follow with
    /// `offer_input`.
    pub(super) fn attach(
        &mut self,
        io: &mut I,
        (export, address): (ExportKey, Address),
        pass: Pass,
        socket: Socket<I::Stream>,
        unread: &[u8],
    ) -> usize {
        let attachment =
            Attachment { export, address, pass, is_closing: false, seemed_stuck_ns: None };
        let key = self.add_connection(socket, unread, Role::Attached(attachment));
        self.export(export).note_connection(address, key);
        // A receive would tell of a hang-up only after every command sent before it had been run.
        self.connections[key].link.watch_hang_up(io);
        key
    }

    pub(super) fn offer_input(&mut self, io: &mut I, key: usize, now_ns: u64) {
        let Role::Attached(Attachment { export, address, .. }) = self.connections[key].role else {
            return;
        };
        self.touch(export);
        let link = &mut self.connections[key].link;
        link.consume(self.exports[export].handle_input(address, link.unread(), now_ns));
        if self.intake.is_crowded(now_ns) {
            link.receive_in_turn(io);
        } else {
            link.receive(io);
        }
    }

    pub(super) fn send_output(&mut self, io: &mut I, key: usize, now_ns: u64) {
        let Role::Attached(Attachment { export, address, is_closing, .. }) =
            self.connections[key].role
        else {
            return;
        };
        self.touch(export);
        let link = &mut self.connections[key].link;
        link.send(io, |output| self.exports[export].swap_output(address, output));
        if is_closing && !link.is_sending() {
            self.disconnect(key, now_ns);
        }
    }

    pub(super) fn expire_in_exports(&mut self, now_ns: u64) {
        let due = self.exports.iter().filter(|(_, export)| export.is_due(now_ns));
        for key in due.map(|(key, _)| key).collect::<Vec<_>>() {
            self.export(key).handle_timeout(now_ns);
        }
    }
}
