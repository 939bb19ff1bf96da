//! One of a node's shards, on I/O that is only memory.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Wake;

use api::Protocol;
use block::{BlockError, BufMut, DiskOp, SendQueue};
use crossbeam_channel::{Receiver, TryRecvError};
use node::shard::{self, Completion, Idleness, Io, Message, Service, Setup, Socket, SocketEvent};
use placement_core::KernelLoad;
use rand::RngExt;
use rand::seq::IndexedRandom;
use store::time::{MICROSECOND, MILLISECOND};
use store::{Store, Tender, VolumeKey};

use crate::drives::DiskRequest;
use crate::network::Stream;
use crate::world::{Event, Seat, World};

const TURN_NS: u64 = 2 * MICROSECOND;
/// Timers fire ever later while they bring nothing about, up to this, so that waiting is cheap.
const MAX_SLACK_NS: u64 = 100 * MILLISECOND;
/// A shard that takes more turns in a row with nothing to show for them is spinning.
const MAX_BARREN_TURNS: u32 = 2_000;

#[derive(Default)]
pub struct Bell(AtomicBool);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// What a turn has asked of the world. A stream goes by its id.
enum Request {
    Disk { drive: usize, op: DiskOp, token: u64 },
    Receive { stream: u64, buffer: BufMut, token: u64 },
    Send { stream: u64, bytes: Vec<u8> },
    WatchHangUp { stream: u64, token: u64 },
    Dial(u16, Service),
    CallForBids(Tender),
}

pub struct MemoryIo {
    now_ns: u64,
    bell: Arc<Bell>,
    completions: VecDeque<Completion>,
    requests: Vec<Request>,
}

impl Io for MemoryIo {
    type Stream = Stream;
    type Device = usize;
    type Disk = usize;

    fn now_ns(&self) -> u64 {
        self.now_ns
    }

    fn next_completion(&mut self) -> Option<Completion> {
        let woken = || self.bell.0.swap(false, Relaxed).then_some(Completion::Woken);
        self.completions.pop_front().or_else(woken)
    }

    fn open_disk(&mut self, drive: usize) -> usize {
        drive
    }

    fn submit_disk(&mut self, &drive: &usize, op: DiskOp, token: u64) {
        self.requests.push(Request::Disk { drive, op, token });
    }

    fn share_counters(_: &usize, _: &usize) -> bool {
        false
    }

    fn kernel_load(&self, _: &usize, _: u64, _: u64) -> Option<KernelLoad> {
        None
    }

    fn receive(&mut self, stream: &Stream, buffer: BufMut, token: u64) {
        self.requests.push(Request::Receive { stream: stream.id(), buffer, token });
    }

    fn receive_in_turn(&mut self, stream: &Stream, len: usize, token: u64) {
        self.receive(stream, BufMut::new(len), token);
    }

    /// The socket's buffer has room for anything.
    fn send(&mut self, stream: &Stream, mut queue: SendQueue, token: u64) {
        let bytes = queue.slices().collect::<Vec<_>>().concat();
        queue.advance(bytes.len());
        self.requests.push(Request::Send { stream: stream.id(), bytes });
        self.completions.push_back(Completion::Socket { token, event: SocketEvent::Sent(queue) });
    }

    fn watch_hang_up(&mut self, stream: &Stream, token: u64) {
        self.requests.push(Request::WatchHangUp { stream: stream.id(), token });
    }

    fn idleness(_: &Stream) -> Option<Idleness> {
        None
    }

    fn dial(&mut self, node: u16, service: Service) {
        self.requests.push(Request::Dial(node, service));
    }

    fn call_for_bids(&mut self, tender: Tender) {
        self.requests.push(Request::CallForBids(tender));
    }
}

pub struct Shard {
    seat: Seat,
    logic: shard::Shard<MemoryIo>,
    io: MemoryIo,
    /// The hosts' requests that it has yet to answer, by their tags.
    pub answers: BTreeMap<u64, Receiver<Result<Vec<u8>, BlockError>>>,
    /// The backlog of its listener.
    pub accepted: Vec<Socket<Stream>>,
    pub paused_until_ns: u64,
    wake_at_ns: u64,
    slack_ns: u64,
    barren_turns: u32,
}

impl Shard {
    pub fn new(seat: Seat, setup: Setup<MemoryIo>, bell: Arc<Bell>, now_ns: u64) -> Self {
        Self {
            seat,
            logic: shard::Shard::new(setup, now_ns),
            io: MemoryIo { now_ns, bell, completions: VecDeque::new(), requests: Vec::new() },
            answers: BTreeMap::new(),
            accepted: Vec::new(),
            paused_until_ns: 0,
            wake_at_ns: 0,
            slack_ns: 0,
            barren_turns: 0,
        }
    }

    pub fn store(&self) -> &Store {
        self.logic.inspect().0
    }

    pub fn open_vdisks(&self) -> impl Iterator<Item = u64> {
        self.logic.inspect().1.map(|(vdisk, _)| vdisk)
    }

    pub fn volume(&self, vdisk: u64) -> VolumeKey {
        self.logic.inspect().1.find(|it| it.0 == vdisk).expect("it is open here").1
    }

    pub fn complete(&mut self, completion: Completion) {
        self.io.completions.push_back(completion);
    }

    pub fn due_ns(&self) -> u64 {
        let has_input = !self.io.completions.is_empty()
            || !self.accepted.is_empty()
            || self.io.bell.0.load(Relaxed);
        self.paused_until_ns.max(if has_input { 0 } else { self.wake_at_ns })
    }

    pub fn turn(&mut self, world: &mut World) {
        let now_ns = world.now_ns;
        if self.io.bell.0.load(Relaxed) {
            self.slack_ns = 0;
        }
        self.io.now_ns = now_ns;
        let had_input = self.logic.turn(&mut self.io);
        for socket in self.accepted.drain(..) {
            self.logic.greet(&mut self.io, Protocol::NvmeTcp, socket);
        }
        self.answer_hosts(world);
        self.carry_out_requests(world);

        let deadline_ns = self.logic.next_deadline_ns();
        let is_due = deadline_ns <= now_ns;
        self.barren_turns = if is_due { self.barren_turns + 1 } else { 0 };
        assert!(self.barren_turns < MAX_BARREN_TURNS, "{:?} spins", self.seat);
        if !is_due && !had_input {
            self.slack_ns = (self.slack_ns * 2).clamp(MILLISECOND / 4, MAX_SLACK_NS);
        }
        self.wake_at_ns = if is_due {
            now_ns + TURN_NS
        } else {
            deadline_ns.next_multiple_of(self.slack_ns.max(1))
        };
    }

    fn answer_hosts(&mut self, world: &mut World) {
        self.answers.retain(|&tag, answer| {
            let result = match answer.try_recv() {
                Err(TryRecvError::Empty) => return true,
                answer => answer.unwrap_or(Err(BlockError::Unavailable)),
            };
            world.hosts.answer(tag, result, world.now_ns);
            self.slack_ns = 0;
            false
        });
    }

    fn carry_out_requests(&mut self, world: &mut World) {
        let seat = self.seat;
        for request in self.io.requests.drain(..) {
            match request {
                Request::Disk { drive, op, token } => {
                    let (run, shard) = (seat.0, Some(seat.1));
                    world.start_disk_request(DiskRequest { run, shard, drive, op, token });
                }
                Request::Receive { stream, buffer, token } => {
                    world.receive(stream, seat, buffer, token)
                }
                Request::Send { stream, bytes } => world.send(stream, bytes),
                Request::WatchHangUp { stream, token } => world.watch_hang_up(stream, seat, token),
                Request::Dial(node, service) => {
                    let at_ns = world.now_ns + world.settings.link_ns;
                    world.schedule(at_ns, Event::Dial(seat, node, service));
                }
                Request::CallForBids(Tender { token, replicas, disks, .. }) => {
                    // An auction may end with any of the disks, or with none.
                    let count = if world.random.random_ratio(1, 5) { 0 } else { replicas };
                    let winners = disks.sample(&mut world.random, count).map(|it| it.0).collect();
                    let at_ns = world.now_ns + world.delay_ns(2 * world.settings.link_ns);
                    world.schedule(at_ns, Event::Post(seat, Message::Award(token, winners)));
                }
            }
        }
        world.hang_up_dropped();
    }
}
