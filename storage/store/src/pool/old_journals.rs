//! What the shared journals of an earlier run hold. One shard reads each, for the vDisks of all.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::lock::locked;
use crate::format::Entry;

/// One vDisk's part of a journal.
#[derive(Clone, Default)]
pub(crate) struct Found {
    pub entries: Vec<(Entry, Vec<u8>)>,
    /// False if a disk that returns could still show more of them.
    pub is_final: bool,
}

enum State {
    Opening,
    /// With the cause.
    Failed(String),
    Read {
        by_volume: BTreeMap<u64, Vec<(Entry, Vec<u8>)>>,
        is_final: bool,
    },
}

#[derive(Default)]
pub(crate) struct OldJournals(Mutex<BTreeMap<u64, State>>);

impl OldJournals {
    /// Returns whether the caller is to open it, because nobody has or the last try failed.
    pub fn begin(&self, journal: u64) -> bool {
        let mut states = locked(&self.0);
        let is_shut = matches!(states.get(&journal), None | Some(State::Failed(_)));
        states.extend(is_shut.then_some((journal, State::Opening)));
        is_shut
    }

    pub fn fail(&self, journal: u64, cause: String) {
        locked(&self.0).insert(journal, State::Failed(cause));
    }

    pub fn publish<'a>(
        &self,
        journal: u64,
        entries: impl Iterator<Item = (Entry, &'a [u8])>,
        is_final: bool,
    ) {
        let mut by_volume = BTreeMap::<_, Vec<_>>::new();
        for (entry, data) in entries {
            by_volume.entry(entry.volume).or_default().push((entry, data.to_vec()));
        }
        locked(&self.0).insert(journal, State::Read { by_volume, is_final });
    }

    /// `None` until it has been read, or has failed for this cause.
    pub fn found_for(&self, journal: u64, volume: u64) -> Option<Result<Found, String>> {
        match locked(&self.0).get(&journal)? {
            State::Opening => None,
            State::Failed(cause) => Some(Err(cause.clone())),
            &State::Read { ref by_volume, is_final } => {
                let entries = by_volume.get(&volume).cloned().unwrap_or_default();
                Some(Ok(Found { entries, is_final }))
            }
        }
    }

    pub fn forget(&self, journal: u64) {
        locked(&self.0).remove(&journal);
    }
}
