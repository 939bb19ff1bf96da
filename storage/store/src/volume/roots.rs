//! A vDisk's root on its way to the catalog, one version at a time.

use super::TIMEOUT_NS;
use crate::format::Root;

pub(crate) struct Roots {
    pub next: Root,
    /// The version on its way, and since when.
    in_flight: Option<(u64, u64)>,
    version: u64,
    committed_version: u64,
}

impl Roots {
    pub fn new(committed: Root) -> Self {
        Self { next: committed, in_flight: None, version: 0, committed_version: 0 }
    }

    pub fn change(&mut self) -> &mut Root {
        self.version += 1;
        &mut self.next
    }

    /// Rises with each change.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn has_committed(&self, version: u64) -> bool {
        self.committed_version >= version
    }

    /// Whether the catalog seems to have lost its quorum.
    pub(super) fn is_overdue(&self, now_ns: u64) -> bool {
        self.has_waited(now_ns, TIMEOUT_NS)
    }

    pub(super) fn has_waited(&self, now_ns: u64, timeout_ns: u64) -> bool {
        self.in_flight.is_some_and(|(_, since_ns)| now_ns > since_ns + timeout_ns)
    }

    pub(super) fn poll_commit(&mut self, now_ns: u64) -> Option<Root> {
        if self.in_flight.is_some() || self.has_committed(self.version) {
            return None;
        }
        self.in_flight = Some((self.version, now_ns));
        Some(self.next.clone())
    }

    pub(super) fn committed(&mut self) {
        self.committed_version =
            self.in_flight.take().map_or(self.committed_version, |(version, _)| version);
    }
}
