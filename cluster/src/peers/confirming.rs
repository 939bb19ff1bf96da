//! Asks witnesses whether this node has been fenced, so that it never serves a stale read.
//!
//! A read is answered once half of the witnesses, asked after it came, know of no takeover that
//! this node has not followed. A new owner waits until more than the other half know of it.

use store::Store;

use super::Peers;
use crate::kv::Revision;
use crate::sabotage::Bug;

/// Later rounds wait, and are then asked for as one.
const MAX_ROUNDS_IN_FLIGHT: u32 = 4;

/// How many of so many witnesses confirm a read.
pub(crate) fn confirmations_needed(witnesses: usize) -> usize {
    witnesses.div_ceil(2)
}

/// What one witness has been asked, and has said.
#[derive(Default)]
pub(super) struct Testimony {
    asked_round: u64,
    in_flight: u32,
    heard_round: u64,
    fenced_at: Revision,
}

impl Testimony {
    pub fn hear(&mut self, round: u64, fenced_at: Revision) -> Option<()> {
        self.in_flight = self.in_flight.checked_sub(1).filter(|_| round <= self.asked_round)?;
        (self.heard_round, self.fenced_at) = (round, fenced_at);
        Some(())
    }
}

impl Peers {
    /// Call after [`Self::catch_up`], which has suspended every vDisk lost by `self.revision`.
    pub(super) fn confirm_reads(&mut self, store: &mut Store) {
        let Some(witnesses) =
            self.roster.witnesses.as_ref().filter(|_| self.confirmed_round < self.round)
        else {
            return;
        };
        let heard = witnesses.iter().filter_map(|node| {
            let testimony = &self.outbound.get(node)?.link.as_ref()?.testimony;
            (testimony.fenced_at <= self.revision).then_some(testimony.heard_round)
        });
        let needed = confirmations_needed(witnesses.len());
        let is_confirmed = |&round: &u64| {
            heard.clone().filter(|&heard| heard >= round).count() >= needed
                || Bug::AnswerReadsUnconfirmed.is_planted()
        };
        let round = heard.clone().chain([self.round]).filter(is_confirmed).max();
        if let Some(round) = round.filter(|&round| round > self.confirmed_round) {
            self.confirmed_round = round;
            store.handle_confirmed(round);
        }
    }

    pub(super) fn ask_witnesses(&mut self) {
        for node in
            self.roster.witnesses.iter().flatten().filter(|_| self.confirmed_round < self.round)
        {
            let Some(link) = self.outbound.get_mut(node).and_then(|it| it.link.as_mut()) else {
                continue;
            };
            let testimony = &mut link.testimony;
            if testimony.asked_round < self.round && testimony.in_flight < MAX_ROUNDS_IN_FLIGHT {
                (testimony.asked_round, testimony.in_flight) =
                    (self.round, testimony.in_flight + 1);
                link.channel.send_confirm(self.round);
            }
        }
    }
}
