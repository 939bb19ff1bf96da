//! Asks witnesses whether this node has been fenced, so that it never serves a stale read.
//!
//! A read is answered once half of the witnesses, asked after it came, know of no takeover that
//! this node has not followed. A new owner waits until more than the other half know of it.

use std::collections::BTreeMap;

use crate::kv::Revision;
use crate::node::Roster;
use crate::records::{NodeNumber, confirmations_needed};
use crate::sabotage::Bug;

/// Later rounds wait, and are then asked for as one.
const MAX_ROUNDS_IN_FLIGHT: u32 = 4;

/// What a node has been asked and has said, over the present connection.
#[derive(Default)]
struct Witness {
    asked_round: u64,
    in_flight: u32,
    heard_round: u64,
    fenced_at: Revision,
}

#[derive(Default)]
pub(super) struct Witnesses {
    connected: BTreeMap<NodeNumber, Witness>,
    round: u64,
    confirmed_round: u64,
}

impl Witnesses {
    pub fn handle_connected(&mut self, node: NodeNumber) {
        self.connected.insert(node, Witness::default());
    }

    pub fn handle_closed(&mut self, node: NodeNumber) {
        self.connected.remove(&node);
    }

    pub fn begin_round(&mut self, round: u64) {
        self.round = round;
    }

    pub fn ask(&mut self, roster: &Roster, mut send: impl FnMut(NodeNumber, u64)) {
        for node in roster.witnesses.iter().flatten().filter(|_| self.confirmed_round < self.round)
        {
            if let Some(witness) = self.connected.get_mut(node)
                && witness.asked_round < self.round
                && witness.in_flight < MAX_ROUNDS_IN_FLIGHT
            {
                (witness.asked_round, witness.in_flight) = (self.round, witness.in_flight + 1);
                send(*node, self.round);
            }
        }
    }

    /// `None` if the node was not asked this.
    pub fn hear(&mut self, node: NodeNumber, round: u64, fenced_at: Revision) -> Option<()> {
        let witness = self.connected.get_mut(&node).filter(|it| round <= it.asked_round)?;
        witness.in_flight = witness.in_flight.checked_sub(1)?;
        (witness.heard_round, witness.fenced_at) = (round, fenced_at);
        Some(())
    }

    /// The latest round that is newly confirmed, for a node that has followed `revision`.
    pub fn confirm(&mut self, roster: &Roster, revision: Revision) -> Option<u64> {
        let witnesses = roster.witnesses.as_ref().filter(|_| self.confirmed_round < self.round)?;
        let heard = witnesses.iter().filter_map(|node| {
            let witness = self.connected.get(node)?;
            (witness.fenced_at <= revision).then_some(witness.heard_round)
        });
        let needed = confirmations_needed(witnesses.len());
        let is_confirmed = |&round: &u64| {
            heard.clone().filter(|&heard| heard >= round).count() >= needed
                || Bug::AnswerReadsUnconfirmed.is_planted()
        };
        let round = heard.clone().chain([self.round]).filter(is_confirmed).max();
        self.confirmed_round = round.filter(|&round| round > self.confirmed_round)?;
        round
    }
}
