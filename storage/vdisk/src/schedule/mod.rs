//! Decides when each request of a shard's vDisks goes to the store.

mod limits;
mod window;

use std::collections::VecDeque;

use block::BlockOp;
use getset::CopyGetters;
use slab::Slab;
use smart_default::SmartDefault;

pub use self::limits::Limits;
use self::limits::Throttle;
use self::window::Window;

/// How long a lane counts as in use after its last request.
const IN_USE_NS: u64 = 2_000_000_000;
/// A request weighs one for each of these, since a disk spends longer on a large one.
const BYTES_PER_WEIGHT: u32 = 64 << 10;
/// Even the narrowest window must let a wide turn start more requests than a narrow one.
const MAX_WEIGHT: u32 = 4;

/// The requests of one vDisk or snapshot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LaneKey(u32);

/// What a request takes from its lane, until it is given to [`Scheduler::handle_completion`].
#[derive(Debug, Clone, Copy, CopyGetters)]
pub struct Charge {
    lane: LaneKey,
    #[getset(get_copy = "pub")]
    bytes: u32,
    #[getset(get_copy = "pub")]
    is_write: bool,
}

impl Charge {
    /// A trim moves no data, so it counts as a request of no bytes.
    #[inline]
    pub fn new(lane: LaneKey, op: &BlockOp) -> Self {
        let (bytes, is_write) = match op {
            BlockOp::Read { len, .. } => (*len, false),
            BlockOp::Write { data, .. } => (data.len(), true),
            BlockOp::Zero { .. } => (0, true),
            BlockOp::Allocation { .. } => (0, false),
        };
        Self { lane, bytes: bytes as u32, is_write }
    }

    #[inline]
    fn weight(self) -> u32 {
        self.bytes.div_ceil(BYTES_PER_WEIGHT).clamp(1, MAX_WEIGHT)
    }
}

#[derive(SmartDefault)]
struct Lane<T> {
    throttle: Throttle,
    /// Waiting for the limits.
    unpaid: VecDeque<(Charge, T)>,
    /// Waiting for the window: reads, then writes, so that writes short of room hold up no read.
    paid: [VecDeque<(Charge, T)>; 2],
    weight_in_flight: [u32; 2],
    is_waiting: bool,
    is_closed: bool,
}

/// Holds each lane to its [`Limits`], and keeps a busy one from filling the disks' queues.
///
/// While two or more lanes are in use, each may have only a window's worth of requests with the
/// store. A lone lane with no limits passes straight through. A lane's writes keep their order.
#[derive(SmartDefault, CopyGetters)]
pub struct Scheduler<T> {
    lanes: Slab<Lane<T>>,
    waiting: Vec<LaneKey>,
    window: Window,
    /// The requests that are with the store, of which a large one counts for up to four.
    #[getset(get_copy = "pub")]
    weight_in_flight: u32,
    /// Whether the window held a request back at the last release.
    is_holding: bool,
    last_lane: Option<LaneKey>,
    last_submitted_ns: u64,
    shared_until_ns: u64,
    #[default(u64::MAX)]
    due_ns: u64,
}

impl<T> Scheduler<T> {
    /// It starts with no limits.
    pub fn open_lane(&mut self) -> LaneKey {
        LaneKey(self.lanes.insert(Lane::default()) as u32)
    }

    /// Returns the requests that were waiting, which now count as started.
    pub fn close_lane(&mut self, key: LaneKey) -> Vec<T> {
        let lane = &mut self.lanes[key.0 as usize];
        lane.is_closed = true;
        let [reads, writes] = std::mem::take(&mut lane.paid);
        let held = reads.into_iter().chain(writes).chain(std::mem::take(&mut lane.unpaid));
        let held = held.inspect(|it| self.start(it.0)).map(|it| it.1).collect();
        self.waiting.retain(|&waiting| waiting != key);
        self.due_ns = 0;
        self.forget_if_done(key);
        held
    }

    pub fn set_limits(&mut self, key: LaneKey, limits: Limits, now_ns: u64) {
        if self.lanes[key.0 as usize].throttle.set(limits, now_ns) {
            self.due_ns = 0;
        }
    }

    /// Says whether a new request may start now. If not, [`hold`](Self::hold) it.
    #[inline]
    pub fn try_start(&mut self, charge: Charge, now_ns: u64) -> bool {
        if self.last_lane.replace(charge.lane).is_some_and(|last| last != charge.lane) {
            self.shared_until_ns = self.last_submitted_ns + IN_USE_NS;
        }
        self.last_submitted_ns = now_ns;
        let lane = &self.lanes[charge.lane.0 as usize];
        let has_room = lane.weight_in_flight[usize::from(charge.is_write)] < self.width(now_ns);
        let may_start = has_room && !lane.is_waiting && lane.throttle.is_off();
        if may_start {
            self.start(charge);
        }
        may_start
    }

    /// Keeps a request for [`release`](Self::release).
    pub fn hold(&mut self, charge: Charge, request: T) {
        let lane = &mut self.lanes[charge.lane.0 as usize];
        lane.unpaid.push_back((charge, request));
        if !std::mem::replace(&mut lane.is_waiting, true) {
            self.waiting.push(charge.lane);
        }
        self.due_ns = 0;
    }

    /// Hands `start` each request whose wait is over.
    #[inline]
    pub fn release(&mut self, now_ns: u64, mut start: impl FnMut(T)) {
        if now_ns < self.due_ns {
            return;
        }
        (self.due_ns, self.is_holding) = (u64::MAX, false);
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.retain(|&key| self.release_lane(key, now_ns, &mut start));
        self.waiting = waiting;
        if !self.is_holding {
            self.window.pause();
        }
    }

    /// Returns whether it still waits.
    fn release_lane(&mut self, key: LaneKey, now_ns: u64, start: &mut impl FnMut(T)) -> bool {
        let width = self.width(now_ns);
        let lane = &mut self.lanes[key.0 as usize];
        while let Some(request) = lane.unpaid.pop_front_if(|_| lane.throttle.due_ns() <= now_ns) {
            lane.throttle.charge(request.0.bytes, now_ns);
            lane.paid[usize::from(request.0.is_write)].push_back(request);
        }
        for (line, in_flight) in lane.paid.iter_mut().zip(&mut lane.weight_in_flight) {
            while let Some((charge, request)) = line.pop_front_if(|_| *in_flight < width) {
                *in_flight += charge.weight();
                self.weight_in_flight += charge.weight();
                start(request);
            }
        }
        let is_held = lane.paid.iter().any(|line| !line.is_empty());
        if is_held {
            (self.is_holding, self.due_ns) = (true, self.due_ns.min(self.shared_until_ns));
        }
        if !lane.unpaid.is_empty() {
            self.due_ns = self.due_ns.min(lane.throttle.due_ns());
        }
        lane.is_waiting = is_held || !lane.unpaid.is_empty();
        lane.is_waiting
    }

    #[inline]
    pub fn handle_completion(&mut self, charge: Charge, now_ns: u64) {
        let lane = &mut self.lanes[charge.lane.0 as usize];
        lane.weight_in_flight[usize::from(charge.is_write)] -= charge.weight();
        self.weight_in_flight -= charge.weight();
        if self.is_holding {
            self.window.note_done(charge.weight(), self.weight_in_flight, now_ns);
            self.due_ns = 0;
        }
        if lane.is_closed {
            self.forget_if_done(charge.lane);
        }
    }

    /// When [`release`](Self::release) is next due. A time in the past means at once.
    #[inline]
    pub fn next_deadline_ns(&self) -> u64 {
        self.due_ns
    }

    #[inline]
    fn width(&self, now_ns: u64) -> u32 {
        if now_ns < self.shared_until_ns { self.window.width() } else { u32::MAX }
    }

    #[inline]
    fn start(&mut self, charge: Charge) {
        let lane = &mut self.lanes[charge.lane.0 as usize];
        lane.weight_in_flight[usize::from(charge.is_write)] += charge.weight();
        self.weight_in_flight += charge.weight();
    }

    fn forget_if_done(&mut self, key: LaneKey) {
        if self.lanes[key.0 as usize].weight_in_flight == [0; 2] {
            self.lanes.remove(key.0 as usize);
        }
    }
}
