//! A cluster's parent reads, which are repeated until their ancestor has an owner that answers.
//!
//! A snapshot never changes, so any owner's answer is right, however late it comes.

use block::{BlockError, Buf};
use rustc_hash::FxHashMap;
use store::time::SECOND;
use store::{ParentRead, ParentReadAnswer};

use crate::shard::commands::VdiskId;
use crate::shard::home_table::Place;

/// Longer than a takeover, and shorter than hosts wait.
const TIMEOUT_NS: u64 = 20 * SECOND;
/// For a clone that is closing: longer than its ancestor's hand-over, and shorter than its own may be.
const CLOSING_TIMEOUT_NS: u64 = 3 * SECOND;

pub struct Attempt {
    pub clone: VdiskId,
    pub read: ParentRead,
    began_ns: u64,
    /// Where it has been sent, unless that has refused it.
    awaited_from: Place,
}

impl Attempt {
    pub fn new(clone: VdiskId, read: ParentRead, began_ns: u64) -> Self {
        Self { clone, read, began_ns, awaited_from: Place::Nowhere }
    }

    pub fn is_late(&self, now_ns: u64, is_clone_staying: bool) -> bool {
        let is_hurried = !is_clone_staying && self.awaited_from == Place::Nowhere;
        now_ns > self.began_ns + if is_hurried { CLOSING_TIMEOUT_NS } else { TIMEOUT_NS }
    }
}

/// Each sending has a token of its own, so the answer to an earlier one finds nobody.
#[derive(Default)]
pub struct Attempts {
    by_token: FxHashMap<u64, Attempt>,
    last_token: u64,
}

impl Attempts {
    pub fn begin(&mut self, attempt: Attempt, at: Place) -> (u64, &ParentRead) {
        self.last_token += 1;
        let attempt = Attempt { awaited_from: at, ..attempt };
        (self.last_token, &self.by_token.entry(self.last_token).or_insert(attempt).read)
    }

    pub fn read(&self, token: u64) -> Option<&ParentRead> {
        self.by_token.get(&token).map(|attempt| &attempt.read)
    }

    /// Returns the clone's answer, unless the read is to be repeated.
    pub fn end(
        &mut self,
        token: u64,
        result: Result<Vec<Buf>, BlockError>,
    ) -> Option<ParentReadAnswer> {
        if matches!(result, Err(BlockError::Unavailable)) {
            self.by_token.get_mut(&token)?.awaited_from = Place::Nowhere;
            return None;
        }
        Some(self.by_token.remove(&token)?.read.answer(result))
    }

    /// No answer will come from there.
    pub fn recall_from(&mut self, place: Place) {
        let sent = self.by_token.values_mut().filter(|it| it.awaited_from == place);
        sent.for_each(|attempt| attempt.awaited_from = Place::Nowhere);
    }

    /// Takes out those that are late, and those that are to be sent again.
    pub fn review(
        &mut self,
        is_late: impl Fn(&Attempt) -> bool,
        mut place_of: impl FnMut(&Attempt) -> Option<Place>,
    ) -> (Vec<Attempt>, Vec<Attempt>) {
        let is_due = |_: &u64, it: &mut Attempt| {
            is_late(it)
                || it.awaited_from == Place::Nowhere
                || place_of(it) != Some(it.awaited_from)
        };
        self.by_token.extract_if(is_due).map(|(_, attempt)| attempt).partition(&is_late)
    }
}
