//! One vDisk or snapshot as hosts see it, and the shard's table of those.
//!
//! A request goes from a front end through the forwarder and the gate to [`Volumes`], and its answer
//! comes back the same way. In a cluster an export outlives its volume, and its forwarder may pass
//! requests to another node.

use api::{HostView, Protocol};
use block::{BlockError, Buf};
use cluster::WireError;
use cluster::forwarder::{Action as Forwarding, Answer, Forwarder, RemoteHost, SILENCE_NS};
use slab::Slab;
use uuid::Uuid;
use vdisk::frontend::ExportConfig;
use vdisk::reservation::Persistent;
use vdisk::{Access, ByteBudget, DeviceId, Error, Gate, Outcome, Paths, Reply, Request, Work};

use super::front_ends::{FIRST_FREE_TAG, FrontEnds};
use super::relay::ReturnAddress;
use crate::shard::clock::Clock;
use crate::shard::commands::{ExportKey, Image, Receipt};
use crate::shard::volumes::{Asker, Route, Volumes, to_vec};

/// It has no image, and stays for good.
pub const DISCOVERY: ExportKey = 0;

/// What an export wants from outside.
pub enum Action {
    Relay { token: u64, vdisk: DeviceId, request: Request },
    AnswerRelay(ReturnAddress, Result<Vec<u8>, Error>),
    Save(Persistent),
    Dial(u16),
    CloseLink { connection: usize, node: u16, error: Option<WireError> },
}

/// What hosts know an image by, and are told of it.
pub struct Description<'a> {
    pub image: Image,
    pub name: String,
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub reservations: &'a Persistent,
}

#[derive(derive_new::new, getset::CopyGetters, getset::MutGetters)]
#[new(visibility = "")]
pub struct Export {
    key: ExportKey,
    #[getset(get_copy = "pub")]
    image: Image,
    name: String,
    #[getset(get_mut = "pub(super)")]
    front_ends: FrontEnds,
    /// `None` outside a cluster.
    #[new(default)]
    forwarder: Option<Box<Forwarder>>,
    gate: Gate,
    /// `None` unless the vDisk's volume is open here.
    #[new(default)]
    route: Option<Route>,
    /// Other vDisks' requests. The tag of each is its key plus `FIRST_FREE_TAG`.
    #[new(default)]
    relays: Slab<ReturnAddress>,
    #[new(default)]
    relay_answers: Vec<Action>,
    /// The serial of the receipt for which the gate waits.
    #[new(default)]
    awaited_save: Option<u64>,
    /// Whether the last attempt to reach the owner failed.
    #[new(default)]
    has_failed_to_dial: bool,
    #[new(default)]
    is_touched: bool,
    #[new(default)]
    is_timed: bool,
    #[new(default)]
    is_draining: bool,
    #[new(default)]
    is_closed: bool,
}

impl Export {
    pub(super) fn forwarder(&mut self) -> Option<&mut Forwarder> {
        self.forwarder.as_deref_mut()
    }

    /// Takes the hosts' requests to the store, until something is needed from elsewhere.
    pub(super) fn run(&mut self, volumes: &mut Volumes) -> Option<Action> {
        loop {
            let action = if let Some(work) = self.gate.poll_work() {
                self.do_work(work, volumes)
            } else if let Some(action) = self.poll_forwarder() {
                self.act(action, volumes)
            } else if let Some((tag, request)) = self.front_ends.poll_request() {
                self.submit(tag, request, volumes);
                continue;
            } else {
                return self.relay_answers.pop();
            };
            if action.is_some() {
                return action;
            }
        }
    }

    #[inline]
    fn submit(&mut self, tag: u64, request: Request, volumes: &mut Volumes) {
        let Some(forwarder) = &mut self.forwarder else {
            return self.submit_to_gate(tag, request, volumes);
        };
        if let Some(request) = forwarder.submit(tag, request) {
            self.submit_to_gate(tag, request, volumes);
        }
    }

    #[inline]
    fn submit_to_gate(&mut self, tag: u64, request: Request, volumes: &mut Volumes) {
        match self.route.filter(|_| self.uses_gate()) {
            Some(route) => self.gate.submit_to(tag, request, |token, op| {
                volumes.submit(route, Asker::Host { export: self.key, token }, op)
            }),
            None => self.gate.submit(tag, request),
        }
    }

    #[inline]
    fn uses_gate(&self) -> bool {
        self.forwarder.as_ref().is_none_or(|it| it.uses_gate())
    }

    /// Takes the result of what the gate asked of the store, or of an [`Action::Relay`].
    pub(super) fn complete(&mut self, token: u64, result: Result<&[Buf], Error>) {
        if let Some((tag, outcome)) = self.gate.handle_completion(token, result) {
            self.take_gate_answer(tag, outcome);
        }
    }

    fn take_gate_answer(&mut self, tag: u64, outcome: Outcome<'_>) {
        let Some(forwarder) = &mut self.forwarder else { return self.answer(tag, outcome) };
        if let Some(outcome) = forwarder.handle_answer(tag, outcome) {
            self.answer(tag, outcome);
        }
    }

    fn answer(&mut self, tag: u64, outcome: Outcome<'_>) {
        let Some(relay) = tag.checked_sub(FIRST_FREE_TAG) else {
            return self.front_ends.handle_completion(tag, outcome);
        };
        let result = outcome.map(|reply| to_vec(reply.pieces()));
        self.relay_answers.push(Action::AnswerRelay(self.relays.remove(relay as usize), result));
    }

    fn do_work(&mut self, work: Work, volumes: &mut Volumes) -> Option<Action> {
        let uses_gate = self.uses_gate();
        match work {
            Work::Store { token, op } => match self.route.filter(|_| uses_gate) {
                Some(route) => volumes.submit(route, Asker::Host { export: self.key, token }, op),
                None => self.complete(token, Err(BlockError::Unavailable.into())),
            },
            Work::Relay { token, .. } if !uses_gate => self.complete(token, Err(Error::PathLost)),
            Work::Relay { token, vdisk, request } => {
                return Some(Action::Relay { token, vdisk, request });
            }
            Work::Save(_) if !uses_gate => self.handle_saved(Err(Error::PathLost)),
            Work::Save(table) => return Some(Action::Save(table)),
            Work::Notice { to, notice } => {
                self.forwarder.iter_mut().for_each(|it| it.handle_notice(&to, notice));
                self.front_ends.each(|it| it.handle_notice(&to, notice));
            }
            Work::Answer { tag, result } => {
                self.take_gate_answer(tag, result.map(|()| Reply::DONE))
            }
        }
        None
    }

    #[inline]
    fn poll_forwarder(&mut self) -> Option<Forwarding> {
        self.forwarder.as_mut()?.poll(|tag, waited_ns| match tag < FIRST_FREE_TAG {
            true => self.front_ends.is_awaited(tag),
            // The host of a copy is on another export, and so may have left unseen.
            false => waited_ns < SILENCE_NS,
        })
    }

    fn act(&mut self, action: Forwarding, volumes: &mut Volumes) -> Option<Action> {
        match action {
            Forwarding::Run { tag, request } => self.submit_to_gate(tag, request, volumes),
            Forwarding::Answer { tag, result } => {
                self.answer(tag, result.as_ref().map(Answer::as_reply).map_err(|error| *error));
            }
            Forwarding::Notice { to, notice } => {
                self.front_ends.each(|it| it.handle_notice(&to, notice))
            }
            Forwarding::Reset => self.front_ends.each(|it| it.handle_reset()),
            Forwarding::UsedBytes(bytes) => self.front_ends.each(|it| it.set_used_bytes(bytes)),
            Forwarding::Advertise => self.advertise(),
            Forwarding::Dial(node) => return Some(Action::Dial(node)),
            Forwarding::Close { connection, node, error } => {
                return Some(Action::CloseLink { connection, node, error });
            }
        }
        None
    }

    fn handle_saved(&mut self, result: Result<(), Error>) {
        self.awaited_save = None;
        self.gate.handle_saved(result);
    }

    /// Takes a request from another vDisk's gate.
    pub(super) fn handle_relay(&mut self, from: ReturnAddress, request: Request) {
        if self.is_draining {
            return self.relay_answers.push(Action::AnswerRelay(from, Err(Error::Unreachable)));
        }
        let tag = FIRST_FREE_TAG + self.relays.insert(from) as u64;
        match &mut self.forwarder {
            None => self.gate.submit(tag, request),
            Some(forwarder) => forwarder.submit_step(tag, request),
        }
    }

    /// Returns whether this is the first failure in a row.
    pub(super) fn note_dialed(&mut self, has_failed: bool) -> bool {
        !std::mem::replace(&mut self.has_failed_to_dial, has_failed) && has_failed
    }

    pub fn configure(&mut self, paths: &Paths, access: &Access, reservations: &Persistent) {
        self.forwarder.iter_mut().for_each(|it| it.configure(paths, access, reservations));
        self.advertise();
    }

    /// Has it use a volume that is open here.
    pub fn serve(&mut self, route: Route, reservations: &Persistent) {
        self.route = Some(route);
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.serve(reservations.clone()));
        self.advertise();
    }

    fn advertise(&mut self) {
        if let Some(forwarder) = &self.forwarder {
            self.front_ends.each(|it| {
                it.set_path_state(forwarder.state());
                it.set_paths(forwarder.paths());
            });
        }
    }

    pub fn set_size_bytes(&mut self, size_bytes: u64) {
        self.front_ends.each(|it| it.set_size_bytes(size_bytes));
    }

    pub fn set_used_bytes(&mut self, used_bytes: u64) {
        self.front_ends.each(|it| it.set_used_bytes(used_bytes));
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.set_used_bytes(used_bytes));
    }

    /// Here, and through other nodes.
    pub fn attached_hosts(&self) -> impl Iterator<Item = HostView> {
        let remote = self.forwarder.iter().flat_map(|forwarder| forwarder.remote_hosts()).cloned();
        let remote = remote.map(|RemoteHost { name, is_nvme, address, connections }| {
            let protocol = if is_nvme { Protocol::NvmeTcp } else { Protocol::Iscsi };
            HostView { name, protocol, address, connections }
        });
        self.front_ends.attached_hosts().chain(remote)
    }

    /// Lets the owner know who is attached here.
    pub(super) fn count_hosts(&mut self) {
        if let Some(forwarder) = self.forwarder.as_mut().filter(|it| !it.uses_gate()) {
            let remote = |HostView { name, protocol, address, connections }| RemoteHost {
                name,
                is_nvme: protocol == Protocol::NvmeTcp,
                address,
                connections,
            };
            forwarder.set_hosts(self.front_ends.attached_hosts().map(remote).collect());
        }
    }

    /// Holds new requests, and says whether those under way have all been answered.
    pub fn release(&mut self) -> bool {
        self.forwarder.as_mut().expect("only a cluster hands a vDisk over").release()
    }

    /// Parts with the volume, and keeps the hosts.
    pub fn leave(&mut self) {
        self.route = None;
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.leave());
        if self.awaited_save.is_some() {
            self.handle_saved(Err(Error::PathLost));
        }
    }

    /// Takes no more commands, and says whether those already taken have all been answered.
    pub fn drain(&mut self) -> bool {
        self.is_draining = true;
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.stop());
        self.front_ends.each(|it| it.stop_taking_commands());
        !self.has_outstanding_io()
    }

    fn has_outstanding_io(&self) -> bool {
        self.front_ends.any(|it| it.has_outstanding_io())
            || !self.gate.is_idle()
            || self.forwarder.as_ref().is_some_and(|forwarder| forwarder.has_outstanding_io())
    }

    fn is_finished(&self) -> bool {
        self.is_closed
            && self.front_ends.connections().next().is_none()
            && self.forwarder.as_ref().is_none_or(|it| it.connections().next().is_none())
            && !self.has_outstanding_io()
    }
}

/// A key is good from `open` until the last request after `close` has completed.
pub struct Exports {
    all: Slab<Export>,
    /// Those that may have events or requests.
    touched: Vec<ExportKey>,
    /// Those that may have a deadline, so that a tick passes over the thousands with no host.
    timed: Vec<ExportKey>,
    budget: ByteBudget,
    /// The number that hosts are told, if there are other paths.
    node: Option<u16>,
    last_save: u64,
    clock: Clock,
}

impl Exports {
    pub fn new(budget: ByteBudget, node: Option<u16>, clock: Clock) -> Self {
        let front_ends = FrontEnds::new(|driver| driver.open_discovery(&budget));
        let gate = Gate::new(Uuid::nil().into(), Persistent::default());
        let nothing = Image { vdisk: 0, snapshot: None };
        let discovery = Export::new(DISCOVERY, nothing, String::new(), front_ends, gate);
        let all = Slab::from_iter([(DISCOVERY, discovery)]);
        Self { all, touched: Vec::new(), timed: Vec::new(), budget, node, last_save: 0, clock }
    }

    pub fn open(&mut self, description: Description) -> ExportKey {
        let Description { image, name, uuid, size_bytes, reservations } = description;
        let (is_read_only, node, now_ns) =
            (image.snapshot.is_some(), self.node, self.clock.now_ns());
        let gate = Gate::new(uuid.into(), reservations.clone()).with_read_only(is_read_only);
        let (reservations, budget) = (gate.reservations().clone(), self.budget.for_export());
        let forwarder =
            node.map(|node| Forwarder::new(node, &reservations, now_ns).named(name.clone()).into());
        let config =
            ExportConfig { name, uuid, size_bytes, is_read_only, node, reservations, budget };
        let front_ends = FrontEnds::new(|driver| Some(driver.open(&config)));
        let export = Export::new(self.all.vacant_key(), image, config.name, front_ends, gate);
        self.all.insert(Export { forwarder, ..export })
    }

    /// Its connections close once they have sent their last answers, and the store hears no more.
    pub fn close(&mut self, key: ExportKey) {
        let now_ns = self.clock.now_ns();
        let export = self.touch(key);
        (export.route, export.is_draining, export.is_closed) = (None, true, true);
        if let Some(forwarder) = &mut export.forwarder {
            forwarder.close();
            export.leave();
        }
        export.front_ends.each(|it| it.close_all(now_ns));
    }

    pub fn get(&self, key: ExportKey) -> &Export {
        &self.all[key]
    }

    /// Any call may give the export work, so it comes up in `next_touched`.
    #[inline]
    pub fn touch(&mut self, key: ExportKey) -> &mut Export {
        let export = &mut self.all[key];
        if !std::mem::replace(&mut export.is_touched, true) {
            self.touched.push(key);
        }
        export
    }

    /// Follow with `settle`, once it has nothing more to do.
    pub fn next_touched(&mut self) -> Option<ExportKey> {
        self.touched.pop()
    }

    pub fn settle(&mut self, key: ExportKey) {
        let export = &mut self.all[key];
        export.is_touched = false;
        if export.is_finished() {
            self.all.remove(key);
            self.timed.retain(|other| *other != key);
        } else if !std::mem::replace(&mut export.is_timed, true) {
            self.timed.push(key);
        }
    }

    /// Returns the serial for the receipt of an [`Action::Save`].
    pub fn begin_save(&mut self, key: ExportKey) -> u64 {
        self.last_save += 1;
        *self.all[key].awaited_save.insert(self.last_save)
    }

    /// The export may have given up on the save since, and even have gone.
    pub fn handle_saved(&mut self, receipt: Receipt, result: Result<(), Error>) {
        if self.all.get(receipt.export).is_some_and(|it| it.awaited_save == Some(receipt.serial)) {
            self.touch(receipt.export).handle_saved(result);
        }
    }

    pub fn handle_timeouts(&mut self, now_ns: u64) {
        let mut due = Vec::new();
        self.timed.retain(|&key| {
            let export = &mut self.all[key];
            let deadline_ns = export.front_ends.next_deadline_ns();
            due.extend(deadline_ns.is_some_and(|due_ns| due_ns <= now_ns).then_some(key));
            export.is_timed = deadline_ns.is_some();
            export.is_timed
        });
        for key in due {
            self.touch(key).front_ends.each(|it| it.handle_timeout(now_ns));
        }
    }

    pub fn tick_forwarders(&mut self, now_ns: u64) {
        if self.node.is_none() {
            return;
        }
        let with_one = self.all.iter().filter(|(_, it)| it.forwarder.is_some());
        for key in Vec::from_iter(with_one.map(|(key, _)| key)) {
            let export = self.touch(key);
            export.count_hosts();
            export.forwarder.iter_mut().for_each(|forwarder| forwarder.tick(now_ns));
        }
    }

    pub fn warn_of_low_space(&mut self) {
        self.all.iter_mut().for_each(|(_, it)| it.front_ends.each(|it| it.warn_of_low_space()));
    }

    /// The connections whose hosts may have a path through another node too.
    pub fn multipath_connections(&self) -> Vec<usize> {
        let exports = self.all.iter().filter(|(_, it)| it.forwarder.is_some());
        exports.flat_map(|(_, it)| it.front_ends.connections()).collect()
    }

    /// The hosts on this node, whichever owns their vDisks, with each export's name.
    pub fn paths(&self) -> Vec<(String, HostView)> {
        let exports = self.all.iter().filter(|&(key, _)| key != DISCOVERY);
        exports
            .flat_map(|(_, it)| it.front_ends.attached_hosts().map(|host| (it.name.clone(), host)))
            .collect()
    }
}
