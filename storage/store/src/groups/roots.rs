//! A vDisk's root on its way to the catalog, one version at a time.

use crate::format::{Checkpoint, GroupRef, JournalRef, Solo, VERSION};
use crate::root::Root;
use crate::runtime::HOST_TIMEOUT_NS;

/// The last seeds are kept for records that must be placed again, since a checkpoint waits for those.
const SEEDS_FOR_RETRIES: usize = 2;

#[derive(Default, getset::Getters)]
pub(crate) struct Roots {
    #[getset(get = "pub")]
    next: Root,
    /// The version on its way, and since when.
    in_flight: Option<(u64, u64)>,
    /// Rises with each change.
    version: u64,
    committed_version: u64,
    /// The version in which the vDisk last went solo, or ceased to be.
    solo_changed_in: u64,
    /// The version in which it last joined or left a shared journal, and the one that it named before.
    journal_changed: (u64, Option<JournalRef>),
    /// The version in which it went over to the latest format.
    upgraded_in: u64,
}

impl Roots {
    pub fn new(committed: Root) -> Self {
        Self { next: committed, ..Self::default() }
    }

    fn change(&mut self) -> &mut Root {
        self.version += 1;
        &mut self.next
    }

    /// Returns the version that has the checkpoint, whose table lists the first so many seeds.
    pub fn set_checkpoint(&mut self, checkpoint: Checkpoint, listed_seeds: usize) -> u64 {
        self.change().checkpoint = Some(checkpoint);
        self.next.seeds.drain(..listed_seeds);
        self.version
    }

    pub fn set_solo(&mut self, solo: Option<Solo>) {
        self.change().solo = solo;
        self.solo_changed_in = self.version;
    }

    /// Whether the catalog's root is solo just as the next is.
    pub fn is_solo_committed(&self) -> bool {
        self.has_committed(self.solo_changed_in)
    }

    /// Call only once the last such change is committed, or to undo it.
    pub fn set_journal(&mut self, journal: Option<JournalRef>) {
        let before = std::mem::replace(&mut self.change().journal, journal);
        self.journal_changed = (self.version, before);
    }

    pub fn is_journal_committed(&self) -> bool {
        self.has_committed(self.journal_changed.0)
    }

    /// The shared journal that the catalog's root or the next names.
    pub fn journal(&self) -> Option<JournalRef> {
        self.next.journal.or(self.journal_changed.1.filter(|_| !self.is_journal_committed()))
    }

    /// Keeps older releases from the vDisk, so that it can have records that they do not know.
    pub fn upgrade(&mut self) {
        if self.next.version < VERSION {
            self.change().version = VERSION;
            self.upgraded_in = self.version;
        }
    }

    /// Whether the catalog's root is of the latest format.
    pub fn is_upgraded(&self) -> bool {
        self.next.version == VERSION && self.has_committed(self.upgraded_in)
    }

    /// Whether the catalog has the last change.
    pub fn is_committed(&self) -> bool {
        self.has_committed(self.version)
    }

    pub fn has_committed(&self, version: u64) -> bool {
        self.committed_version >= version
    }

    /// Whether the catalog seems to have lost its quorum.
    pub fn is_overdue(&self, now_ns: u64) -> bool {
        self.has_waited(now_ns, HOST_TIMEOUT_NS)
    }

    pub fn has_waited(&self, now_ns: u64, timeout_ns: u64) -> bool {
        self.in_flight.is_some_and(|(_, since_ns)| now_ns > since_ns + timeout_ns)
    }

    pub fn poll_commit(&mut self, now_ns: u64) -> Option<Root> {
        if self.in_flight.is_some() || self.is_committed() {
            return None;
        }
        self.in_flight = Some((self.version, now_ns));
        Some(self.next.clone())
    }

    /// Returns the version that the catalog has.
    pub(super) fn committed(&mut self) -> u64 {
        self.committed_version = self.in_flight.take().map_or(self.committed_version, |it| it.0);
        self.committed_version
    }

    /// Returns the version that has the group, unless there is no room for it.
    pub(super) fn add_seed(&mut self, group: GroupRef, is_retry: bool) -> Option<u64> {
        let limit = Root::MAX_SEEDS - if is_retry { 0 } else { SEEDS_FOR_RETRIES };
        (self.next.seeds.len() < limit).then(|| {
            self.change().seeds.push(group);
            self.version
        })
    }
}
