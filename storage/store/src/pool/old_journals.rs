//! What the shared journals of an earlier run hold. One shard reads each, for the vDisks of all.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::lock::locked;
use crate::format::Entry;

/// One vDisk's part of a journal.
#[derive(Clone, Default)]
pub(crate) struct Found {
    pub entries: Vec<(Entry, Vec<u8>)>,
    pub verdict: Verdict,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) enum Verdict {
    #[default]
    Final,
    /// A disk that returns could still show more entries, though none that was acknowledged.
    Whole,
    /// Entries may be missing, for this cause. The journal is shut, and can be tried again.
    Incomplete(String),
}

struct Outcome {
    by_volume: BTreeMap<u64, Vec<(Entry, Vec<u8>)>>,
    verdict: Verdict,
}

/// By id. One that is being read has no outcome.
#[derive(Default)]
pub(crate) struct OldJournals(Mutex<BTreeMap<u64, Option<Outcome>>>);

impl OldJournals {
    /// Returns whether the caller is to open it, because nobody has or the last try failed.
    pub fn begin(&self, journal: u64) -> bool {
        let has_failed = |it: &Outcome| matches!(it.verdict, Verdict::Incomplete(_));
        let mut outcomes = locked(&self.0);
        let is_shut = outcomes.get(&journal).is_none_or(|it| it.as_ref().is_some_and(has_failed));
        outcomes.extend(is_shut.then_some((journal, None)));
        is_shut
    }

    pub fn publish<'a>(
        &self,
        journal: u64,
        entries: impl Iterator<Item = (Entry, &'a [u8])>,
        verdict: Verdict,
    ) {
        let mut by_volume = BTreeMap::<_, Vec<_>>::new();
        for (entry, data) in entries {
            by_volume.entry(entry.volume).or_default().push((entry, data.to_vec()));
        }
        locked(&self.0).insert(journal, Some(Outcome { by_volume, verdict }));
    }

    /// `None` while it is being read.
    pub fn found_for(&self, journal: u64, volume: u64) -> Option<Found> {
        let outcomes = locked(&self.0);
        let Outcome { by_volume, verdict } = outcomes.get(&journal)?.as_ref()?;
        let entries = by_volume.get(&volume).cloned().unwrap_or_default();
        Some(Found { entries, verdict: verdict.clone() })
    }

    pub fn forget(&self, journal: u64) {
        locked(&self.0).remove(&journal);
    }
}
