//! A shard's loop.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use io_engine::{Completion, Engine};
use store::{Pool, Store, StoreConfig};

use super::Event;
use super::disks::{Disks, Finished};
use super::hosts::Hosts;
use super::intake::Backlog;
use super::listeners::Listeners;
use super::messages::{Command, Commons};
use super::peers::{self, Parts, PeerLinks, PeersConfig};
use super::polling::Polling;
use super::requests::Requests;
use super::vdisks::Vdisks;
use crate::api::Protocol;

/// The period of everything that is not urgent, and the longest that a shard sleeps.
const TICK_NS: u64 = 100_000_000;
/// A gap this long between two looks at the clock is less than any host waits before it fails over.
const FREEZE_NS: u64 = vdisk::SILENCE_NS;
const OUTSIDE_LOAD_PERIOD_NS: u64 = 100_000;
/// Memory disks answer at once, so a turn goes round again for them; but sockets must get a look in.
const MAX_ROUNDS_PER_TURN: usize = 4;
/// A fraction of a microsecond, in which the core's other hardware thread runs at full speed.
const SPINS_PER_PAUSE: usize = 8;
const PAUSES_PER_YIELD: u32 = 32;
/// Hosts are warned when live data passes the first, and again only after it has been below the second.
const LOW_SPACE_PERCENT: u64 = 80;
const ROOMY_PERCENT: u64 = 75;

pub struct Setup {
    pub index: usize,
    pub commons: Arc<Commons>,
    pub inbox: Receiver<Command>,
    pub listeners: Vec<(Protocol, TcpListener)>,
    pub pool: Arc<Pool>,
    pub store: StoreConfig,
    pub peers: Option<PeersConfig>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    Stopping,
    /// Still answers the control thread.
    Stopped,
    Exiting,
}

pub struct Shard {
    pub index: usize,
    pub commons: Arc<Commons>,
    pub inbox: Receiver<Command>,
    pub phase: Phase,
    pub engine: Engine,
    pub store: Store,
    pub disks: Disks,
    pub vdisks: Vdisks,
    pub requests: Requests,
    pub listeners: Listeners,
    pub hosts: Hosts,
    pub peers: Option<Box<PeerLinks>>,
    /// Read once for each step of a turn, not for each command.
    pub now_ns: u64,
    pub pool: Arc<Pool>,
    is_low_on_space: bool,
    origin: Instant,
    pauses: u32,
    next_tick_ns: u64,
    next_outside_load_ns: u64,
}

impl Shard {
    pub fn new(engine: Engine, setup: Setup) -> Self {
        let Setup { index, commons, inbox, listeners, pool, store, peers } = setup;
        let listeners = Listeners::new(listeners);
        Self {
            index,
            inbox,
            phase: Phase::Serving,
            engine,
            store: Store::new(pool.clone(), store, rand::random(), 0),
            disks: Disks::new(index, peers.is_some()),
            vdisks: Vdisks::default(),
            requests: Requests::default(),
            hosts: Hosts::new(index, commons.clone(), listeners.addresses(Protocol::NvmeTcp)),
            peers: peers.map(|it| PeerLinks::new(it, index, commons.clone()).into()),
            listeners,
            commons,
            now_ns: 0,
            pool,
            is_low_on_space: false,
            origin: Instant::now(),
            pauses: 0,
            next_tick_ns: 0,
            next_outside_load_ns: 0,
        }
    }

    pub fn run(mut self) {
        let mut polling = Polling::default();
        while self.phase != Phase::Exiting {
            let was_busy = self.turn();
            self.admit_input(was_busy);
            let disk_ns = self.disks.expected_ns();
            let polls = polling.should_poll(was_busy, disk_ns, self.now_ns);
            if polls && !was_busy {
                self.polling_pause(disk_ns.is_some());
            }
            let due_ns = self.next_request_deadline_ns().min(self.next_tick_ns);
            let may_sleep =
                !polls && !self.disks.holds_reads() && self.engine.sockets_in_line() == 0;
            let sleep_ns = if may_sleep { due_ns.saturating_sub(self.now_ns) } else { 0 };
            self.engine.wait(Duration::from_nanos(sleep_ns));
        }
    }

    fn admit_input(&mut self, was_busy: bool) {
        let backlog = Backlog {
            was_idle: !was_busy,
            requests_made: self.requests.made,
            requests_in_store: self.requests.scheduler.weight_in_flight(),
            waiting_connections: self.engine.sockets_in_line(),
        };
        self.engine.admit_input(self.hosts.intake.end_turn(backlog, self.now_ns));
    }

    fn polling_pause(&mut self, awaits_disk: bool) {
        self.pauses = self.pauses.wrapping_add(1);
        // The kernel may need this core to finish a request, even one that began without a worker.
        if awaits_disk
            && (self.engine.awaits_workers() || self.pauses.is_multiple_of(PAUSES_PER_YIELD))
        {
            std::thread::yield_now();
        } else {
            (0..SPINS_PER_PAUSE).for_each(|_| std::hint::spin_loop());
        }
    }

    /// Returns whether anything had completed.
    fn turn(&mut self) -> bool {
        self.disks.begin_turn();
        let was_busy = self.take_completions();
        if !was_busy && self.now_ns < self.next_request_deadline_ns().min(self.next_tick_ns) {
            return false;
        }
        self.do_periodic_work();
        for round in 1..=MAX_ROUNDS_PER_TURN {
            self.run_protocols();
            self.run_store();
            if round == MAX_ROUNDS_PER_TURN || !self.take_completions() {
                break;
            }
        }
        self.advance_retirements();
        self.run_protocols();
        self.note_if_stopped();
        self.listeners.accept(&mut self.engine);
        was_busy
    }

    fn read_clock(&mut self) {
        let last_ns = std::mem::replace(&mut self.now_ns, self.origin.elapsed().as_nanos() as u64);
        if self.now_ns - last_ns >= FREEZE_NS {
            self.hosts.handle_freeze(self.now_ns - last_ns, self.now_ns);
        }
    }

    fn take_completions(&mut self) -> bool {
        self.read_clock();
        let mut any = false;
        while let Some(completion) = self.engine.next_completion() {
            any = true;
            match completion {
                Completion::Disk { token, op, result } => {
                    if let Some(finished) = self.disks.complete(token, op, result, self.now_ns) {
                        self.return_to_store(finished);
                    }
                }
                Completion::Accepted { token, result } => {
                    let make_room = || self.hosts.make_room(self.now_ns);
                    if let Some((protocol, socket)) =
                        self.listeners.handle_accepted(token, result, make_room, self.now_ns)
                    {
                        self.hosts.greet(&mut self.engine, protocol, socket, self.now_ns);
                    }
                }
                Completion::Woken => self.take_commands(),
                socket if peers::is_peers(&socket) => {
                    self.with_peers(|it, parts| it.handle_socket(parts, socket))
                }
                socket => self.hosts.handle_socket(&mut self.engine, socket, self.now_ns),
            }
        }
        while let Some(read) = self.disks.release_read() {
            any = true;
            self.return_to_store(read);
        }
        any
    }

    fn return_to_store(&mut self, finished: Finished) {
        if self.peers.is_some() {
            return self.with_peers(|peers, parts| peers.handle_finished(parts, finished));
        }
        let Finished { token, op, result, at_ns } = finished;
        self.store.handle_disk_completion(token, op, result, at_ns);
    }

    /// Does nothing outside a cluster.
    pub fn with_peers(&mut self, step: impl FnOnce(&mut PeerLinks, Parts)) {
        let Self { peers: Some(peers), engine, store, disks, now_ns, .. } = self else { return };
        step(peers, Parts { engine, store, disks, now_ns: *now_ns });
    }

    fn do_periodic_work(&mut self) {
        if self.now_ns >= self.next_outside_load_ns {
            self.next_outside_load_ns = self.now_ns + OUTSIDE_LOAD_PERIOD_NS;
            let now = self.origin + Duration::from_nanos(self.now_ns);
            self.store.with_placer(|placer| {
                self.disks.report_outside_load(placer, now, self.now_ns);
                while let Some(transition) = placer.poll_transition() {
                    self.commons.announce(Event::Placement { shard: self.index, transition });
                }
            });
        }
        if self.now_ns >= self.next_tick_ns {
            self.next_tick_ns = self.now_ns + TICK_NS;
            self.listeners.tick();
            self.hosts.tick(self.now_ns);
            for request in self.disks.give_up_on_failed(self.now_ns) {
                self.return_to_store(request);
            }
            self.refresh_usage();
            self.watch_space();
        }
    }

    fn watch_space(&mut self) {
        let threshold = if self.is_low_on_space { ROOMY_PERCENT } else { LOW_SPACE_PERCENT };
        let is_low = self.pool.live_percent() >= threshold;
        if !std::mem::replace(&mut self.is_low_on_space, is_low) && is_low {
            self.hosts.warn_of_low_space();
        }
    }

    fn run_protocols(&mut self) {
        self.hosts.run(&mut self.engine, self.now_ns, |route, asker, op| {
            self.requests.submit(&mut self.store, route, asker, op, self.now_ns);
        });
    }

    fn run_store(&mut self) {
        self.read_clock();
        self.with_peers(|links, parts| links.peers.before_store(parts.store, parts.now_ns));
        self.advance_requests();
        self.with_peers(PeerLinks::run);
        while self.peers.is_none()
            && let Some(request) = self.store.poll_disk_request()
        {
            if let Err(failed) = self.disks.submit(&mut self.engine, request.into(), self.now_ns) {
                self.return_to_store(failed);
            }
        }
        self.take_store_news();
    }
}
