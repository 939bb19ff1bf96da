//! Tells whether a forwarded write may have been overtaken by its own retry.
//!
//! A host that loses a node retries through another at once, while its first attempt may still be
//! on the link. The retry then reaches the owner after the stamp that the first attempt carries.
//! So a write is turned back if its host has since written any of the same bytes through another
//! node. The forwarder sends it again, with a new stamp, only if the host is still waiting.

use std::collections::VecDeque;
use std::ops::Range;

use vdisk::Request;

use crate::wire::forwarded::FRESH_NS;

/// Beyond this many, a history's oldest writes count as covering the whole vDisk.
const MAX_WRITES: usize = 8192;

/// The latest writes of one host through one node.
struct History {
    host_name: String,
    node: u16,
    /// When each came, oldest first.
    writes: VecDeque<(u64, Range<u64>)>,
    forgotten_ns: u64,
}

#[derive(Default)]
pub(super) struct RecentWrites(Vec<History>);

impl RecentWrites {
    /// Returns whether the request writes.
    pub fn record(&mut self, request: &Request, node: u16, now_ns: u64) -> bool {
        let Some(bytes) = request.op.written_bytes() else { return false };
        let host_name = request.host.pass.host_name.as_str();
        let known = self.0.iter().position(|it| it.node == node && it.host_name == host_name);
        let index = known.unwrap_or_else(|| {
            let (host_name, writes) = (host_name.to_owned(), VecDeque::new());
            self.0.push(History { host_name, node, writes, forgotten_ns: 0 });
            self.0.len() - 1
        });
        let History { writes, forgotten_ns, .. } = &mut self.0[index];
        if writes.len() == MAX_WRITES {
            *forgotten_ns = writes.pop_front().map_or(0, |oldest| oldest.0);
        }
        writes.push_back((now_ns, bytes));
        true
    }

    pub fn may_have_overtaken(&self, request: &Request, node: u16, stamp_ns: u64) -> bool {
        let Some(bytes) = request.op.written_bytes() else { return false };
        let host_name = request.host.pass.host_name.as_str();
        let overlaps = |other: &Range<u64>| other.start < bytes.end && bytes.start < other.end;
        self.0.iter().filter(|it| it.node != node && it.host_name == host_name).any(|history| {
            let mut since = history.writes.iter().rev().take_while(|write| write.0 > stamp_ns);
            history.forgotten_ns > stamp_ns || since.any(|write| overlaps(&write.1))
        })
    }

    /// Drops the histories that no stamp which is still good could precede.
    pub fn expire(&mut self, now_ns: u64) {
        self.0
            .retain(|history| history.writes.back().is_some_and(|last| now_ns < last.0 + FRESH_NS));
    }
}
