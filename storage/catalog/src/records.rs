//! A node's copy of its cluster's records, from which a lost etcd is rebuilt.
//!
//! The copy is always all of them as of one revision. So changes wait while they do not fit, and
//! then go in together.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::contents::{Contents, to_json};
use super::log::FRAME_BYTES;

/// Values by key. Contents are cloned often, and seldom for these.
pub type Records = Arc<BTreeMap<String, String>>;

/// What brings the copy to a later revision.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RecordsUpdate {
    pub revision: u64,
    /// The keys that it leaves out are gone.
    pub is_whole: bool,
    /// `None` for a key that is gone.
    pub values: BTreeMap<String, Option<String>>,
}

fn line_bytes(key: &str, value: Option<&String>) -> usize {
    value.map_or(0, |value| FRAME_BYTES + to_json(&(key, value)).len())
}

/// The changes on their way to the contents, and from there to the log.
#[derive(Debug, Default, getset::CopyGetters)]
pub(super) struct Backlog {
    /// That the changes lead to. `None` if none waits.
    revision: Option<u64>,
    changes: BTreeMap<String, Option<String>>,
    unlogged: BTreeSet<String>,
    /// What the copy takes in the log now, and what it will with the changes.
    #[getset(get_copy = "pub")]
    stored_bytes: usize,
    #[getset(get_copy = "pub")]
    wanted_bytes: usize,
}

impl Backlog {
    pub fn new(stored: &Records) -> Self {
        let bytes = stored.iter().map(|(key, value)| line_bytes(key, Some(value))).sum();
        Self { stored_bytes: bytes, wanted_bytes: bytes, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.revision.is_none()
    }

    pub fn add(&mut self, stored: &Records, update: RecordsUpdate) {
        let RecordsUpdate { revision, is_whole, mut values } = update;
        if is_whole {
            for key in stored.keys().chain(self.changes.keys()) {
                values.entry(key.clone()).or_default();
            }
        }
        for (key, value) in values {
            let before = self.changes.get(&key).map_or(stored.get(&key), Option::as_ref);
            self.wanted_bytes += line_bytes(&key, value.as_ref());
            self.wanted_bytes -= line_bytes(&key, before);
            match stored.get(&key) == value.as_ref() {
                true => self.changes.remove(&key),
                false => self.changes.insert(key, value),
            };
        }
        self.revision = Some(revision);
    }

    /// Only a whole update may follow.
    pub fn abandon(&mut self) {
        (self.revision, self.changes) = Default::default();
        self.wanted_bytes = self.stored_bytes;
    }

    pub fn apply_to(&mut self, contents: &mut Contents) {
        let Some(revision) = self.revision.take() else { return };
        (contents.records_revision, self.stored_bytes) = (revision, self.wanted_bytes);
        for (key, value) in std::mem::take(&mut self.changes) {
            let records = Arc::make_mut(&mut contents.records);
            match value {
                Some(value) => records.insert(key.clone(), value),
                None => records.remove(&key),
            };
            self.unlogged.insert(key);
        }
    }

    /// The keys that have changed in the contents since the last call.
    pub fn take_unlogged(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.unlogged)
    }
}
