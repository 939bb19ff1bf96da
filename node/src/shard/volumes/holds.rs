//! Keeps a vDisk's answers from its hosts, while the other members of a snapshot set are cut.
//!
//! The requests themselves run as usual. A hold lapses by itself, and whoever began it is told so.

use block::{BlockError, BlockResult, Buf};
use store::VolumeKey;
use store::time::{NEVER, SECOND};

use super::requests::Request;

/// Far more than a round trip between nodes, and far less than any host's timeout.
pub const MAX_HOLD_NS: u64 = SECOND;

pub struct Answer {
    pub volume: VolumeKey,
    pub request: Request,
    pub result: Result<Vec<Buf>, BlockError>,
}

struct Hold {
    id: u64,
    volume: VolumeKey,
    until_ns: u64,
    answers: Vec<Answer>,
}

/// An answer waits only for the holds that began before it came, so that holds which overlap cannot
/// keep it for ever.
#[derive(Default)]
pub struct Holds {
    /// Oldest first.
    holds: Vec<Hold>,
    free: Vec<Answer>,
}

impl Holds {
    pub fn begin(&mut self, id: u64, volume: VolumeKey, now_ns: u64) {
        self.holds.push(Hold { id, volume, until_ns: now_ns + MAX_HOLD_NS, answers: Vec::new() });
    }

    /// Gives the request back unless its answer has to wait.
    #[inline]
    pub fn keep(
        &mut self,
        volume: VolumeKey,
        request: Request,
        result: BlockResult,
    ) -> Option<Request> {
        let Some(hold) = self.holds.iter_mut().rfind(|hold| hold.volume == volume) else {
            return Some(request);
        };
        hold.answers.push(Answer { volume, request, result: result.map(<[Buf]>::to_vec) });
        None
    }

    /// Returns whether it had lasted until now.
    pub fn end(&mut self, id: u64) -> bool {
        let Some(index) = self.holds.iter().position(|hold| hold.id == id) else { return false };
        let Hold { volume, answers, .. } = self.holds.remove(index);
        let older = self.holds[..index].iter_mut().rfind(|hold| hold.volume == volume);
        older.map_or(&mut self.free, |hold| &mut hold.answers).extend(answers);
        true
    }

    pub fn end_all_of(&mut self, volume: VolumeKey) {
        let ended = self.holds.extract_if(.., |hold| hold.volume == volume);
        self.free.extend(ended.flat_map(|hold| hold.answers));
    }

    /// The answers that wait no longer.
    #[inline]
    pub fn take_free(&mut self, now_ns: u64) -> Vec<Answer> {
        while let Some(hold) = self.holds.first().filter(|hold| hold.until_ns <= now_ns) {
            self.end(hold.id);
        }
        std::mem::take(&mut self.free)
    }

    #[inline]
    pub fn next_deadline_ns(&self) -> u64 {
        let lapse_ns = self.holds.first().map_or(NEVER, |hold| hold.until_ns);
        if self.free.is_empty() { lapse_ns } else { 0 }
    }
}
