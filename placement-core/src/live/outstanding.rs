//! A disk's requests in flight, oldest first.

use super::baseline::Kind;
use crate::Traffic;

const USUAL_DEPTH: usize = 64;
/// A request is overdue at this many times its allowance.
const OVERDUE: f32 = 2.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    pub started_ns: u64,
    pub kind: Kind,
    pub traffic: Traffic,
    /// The disk's queue when it was sent, foreign requests aside.
    pub queue_met: f32,
    /// How long it should take, behind that queue.
    pub allowed_ns: f32,
}

/// Finds a request again. The serial number tells it from later users of its slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Handle {
    slot: u32,
    serial: u32,
}

#[derive(Clone, Copy, Debug, Default)]
struct Node {
    request: Option<Request>,
    serial: u32,
    older: u32,
    newer: u32,
}

/// A circular list through a slab. Slot 0 holds no request and joins the newest to the oldest.
#[derive(Debug)]
pub(super) struct Outstanding {
    nodes: Vec<Node>,
    /// The first of the free slots, which are chained through `newer`, or 0.
    free: u32,
    count: u32,
    work: u32,
}

impl Outstanding {
    pub fn new() -> Self {
        let mut nodes = Vec::with_capacity(USUAL_DEPTH);
        nodes.push(Node::default());
        Self { nodes, free: 0, count: 0, work: 0 }
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    /// The queue's length in small requests, a large one counting as several.
    pub fn work(&self) -> u32 {
        self.work
    }

    pub fn oldest(&self) -> Option<&Request> {
        self.nodes[self.nodes[0].newer as usize].request.as_ref()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Request> {
        self.nodes.iter_mut().filter_map(|node| node.request.as_mut())
    }

    pub fn is_oldest(&self, handle: Handle) -> bool {
        self.nodes[0].newer == handle.slot
    }

    pub fn push(&mut self, request: Request, serial: u32) -> Handle {
        if self.free == 0 {
            self.free = self.nodes.len() as u32;
            self.nodes.push(Node::default());
        }
        let slot = self.free;
        self.free = self.nodes[slot as usize].newer;
        let older = std::mem::replace(&mut self.nodes[0].older, slot);
        self.nodes[older as usize].newer = slot;
        self.nodes[slot as usize] = Node { request: Some(request), serial, older, newer: 0 };

        self.count += 1;
        self.work += request.kind.work();
        Handle { slot, serial }
    }

    pub fn remove(&mut self, Handle { slot, serial }: Handle) -> Option<Request> {
        let node = self.nodes.get_mut(slot as usize).filter(|node| node.serial == serial)?;
        let request = node.request.take()?;
        let (older, newer) = (node.older, std::mem::replace(&mut node.newer, self.free));
        self.free = slot;
        self.nodes[older as usize].newer = newer;
        self.nodes[newer as usize].older = older;

        self.count -= 1;
        self.work -= request.kind.work();
        Some(request)
    }
}

impl Request {
    pub fn age_ns(&self, now_ns: u64) -> u64 {
        now_ns.saturating_sub(self.started_ns)
    }

    pub fn is_overdue(&self, now_ns: u64) -> bool {
        self.age_ns(now_ns) as f32 > OVERDUE * self.allowed_ns
    }
}
