//! Requests that wait for an owner, or for room on the link to it.

use std::collections::VecDeque;

use vdisk::{Initiator, Request};

use crate::wire::forwarded::SILENCE_NS;

/// How long requests wait for an owner. Hosts usually give a command 30 s.
pub const HOLD_NS: u64 = 20_000_000_000;
/// How long a link without hosts stays for the next step of a copy.
const LINGER_NS: u64 = 1_000_000_000;

struct Held {
    tag: u64,
    request: Request,
    since_ns: u64,
}

impl Held {
    /// Whether its host may have left unseen, and written newer data through another node. An iSCSI
    /// session outlives such a host, where an NVMe controller ends with its keep-alives.
    fn may_be_superseded(&self, now_ns: u64) -> bool {
        matches!(self.request.host.initiator, Initiator::Iscsi { .. })
            && self.request.op.written_bytes().is_some()
            && now_ns - self.since_ns >= SILENCE_NS
    }
}

/// What the held requests can hope for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Service {
    /// The gate here takes requests, or a link to the owner does.
    Up,
    Awaited,
    /// The node is stopping.
    Over,
}

#[derive(Default)]
pub(super) struct HoldQueue {
    requests: VecDeque<Held>,
    is_sweep_due: bool,
    linger_until_ns: u64,
    /// Since when there have been hosts or requests, and no gate for them.
    unserved_since_ns: Option<u64>,
}

impl HoldQueue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn is_lingering(&self, now_ns: u64) -> bool {
        now_ns < self.linger_until_ns
    }

    pub fn has_timed_out(&self, now_ns: u64) -> bool {
        self.unserved_since_ns.is_some_and(|since_ns| now_ns >= since_ns + HOLD_NS)
    }

    pub fn push(&mut self, tag: u64, request: Request, now_ns: u64) {
        self.requests.push_back(Held { tag, request, since_ns: now_ns });
        self.linger_until_ns = now_ns + LINGER_NS;
    }

    /// Takes back a request that went before all that are held.
    pub fn push_front(&mut self, tag: u64, request: Request, now_ns: u64) {
        self.requests.push_front(Held { tag, request, since_ns: now_ns });
    }

    /// The oldest request, with its tag and how long it has waited.
    pub fn pop(&mut self, now_ns: u64) -> Option<(u64, Request, u64)> {
        self.requests.pop_front().map(|it| (it.tag, it.request, now_ns - it.since_ns))
    }

    pub fn tick(&mut self) {
        self.is_sweep_due = true;
    }

    /// Drops the requests that must not run, and returns their tags. A host that is still there
    /// sends them again.
    pub fn sweep(
        &mut self,
        service: Service,
        has_hosts: bool,
        is_awaited: &dyn Fn(u64, u64) -> bool,
        now_ns: u64,
    ) -> Vec<u64> {
        let is_back = service == Service::Up && self.unserved_since_ns.is_some();
        let is_unserved = service != Service::Up && (has_hosts || !self.is_empty());
        self.unserved_since_ns = is_unserved.then(|| self.unserved_since_ns.unwrap_or(now_ns));
        let is_hopeless = service == Service::Over || self.has_timed_out(now_ns);
        let mut dropped = Vec::new();
        if std::mem::take(&mut self.is_sweep_due) || is_hopeless || is_back {
            self.requests.retain(|held| {
                let is_dead = is_hopeless
                    || !is_awaited(held.tag, now_ns - held.since_ns)
                    || is_back && held.may_be_superseded(now_ns);
                dropped.extend(is_dead.then_some(held.tag));
                !is_dead
            });
        }
        dropped
    }
}
