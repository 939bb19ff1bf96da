//! Judges which nodes may be given vDisks that have a good owner already.

use std::collections::{BTreeMap, BTreeSet};

use store::time::SECOND;

use crate::View;
use crate::records::{NodeNumber, NodeStage, Readiness};

/// A node's lapses are forgiven once it has had none for so long.
const MEMORY_NS: u64 = 600 * SECOND;
/// Each lapse after the first doubles a node's wait, at most so many times.
const MAX_DOUBLINGS: u32 = 4;
/// With so many, a node serves its wait even if the operator is in a hurry.
const HABITUAL_LAPSES: u32 = 3;

/// Why a node is given no vDisk now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, derive_more::Display)]
pub enum Unfit {
    #[display("it is down")]
    Down,
    #[display("it is drained")]
    Drained,
    #[display("it is out of reach")]
    OutOfReach,
    #[display("it runs an older release")]
    OlderRelease,
    #[display("its disks are behind")]
    Behind,
    #[display("it is starting, stopping, short of disks or out of touch with another node")]
    Unready,
    #[display("it has lately come and gone several times")]
    Unsteady,
}

#[derive(Default)]
struct Record {
    run: Option<u64>,
    unfit: Option<Unfit>,
    fit_since_ns: Option<u64>,
    lapses: u32,
    last_lapse_ns: u64,
}

impl Record {
    fn lapse(&mut self, now_ns: u64) {
        (self.lapses, self.last_lapse_ns, self.fit_since_ns) = (self.lapses + 1, now_ns, None);
    }
}

#[derive(derive_new::new)]
pub(super) struct Steadiness {
    wait_ns: u64,
    #[new(default)]
    each: BTreeMap<NodeNumber, Record>,
}

fn unfitness(view: &View, node: NodeNumber, is_in_reach: bool) -> Option<Unfit> {
    Some(match (view.nodes[&node].stage, view.progress_of(node).readiness) {
        _ if !view.is_alive(node) => Unfit::Down,
        (NodeStage::Drained, _) => Unfit::Drained,
        _ if !is_in_reach => Unfit::OutOfReach,
        (_, Readiness::Untold) => Unfit::OlderRelease,
        (_, Readiness::Behind) => Unfit::Behind,
        (NodeStage::Active, Readiness::Ready) => return None,
        _ => Unfit::Unready,
    })
}

impl Steadiness {
    pub fn watch(&mut self, view: &View, reaches: impl Fn(NodeNumber) -> bool, now_ns: u64) {
        self.each.retain(|node, _| view.nodes.contains_key(node));
        for &node in view.nodes.keys() {
            let run = view.alive.get(&node).map(|alive| alive.run);
            self.note(node, run, unfitness(view, node, reaches(node)), now_ns);
        }
    }

    fn note(&mut self, node: NodeNumber, run: Option<u64>, unfit: Option<Unfit>, now_ns: u64) {
        let it = self.each.entry(node).or_default();
        if now_ns > it.last_lapse_ns + MEMORY_NS {
            it.lapses = 0;
        }
        if std::mem::replace(&mut it.run, run).is_some_and(|last| Some(last) != run) {
            it.lapse(now_ns);
        }
        it.unfit = unfit;
        it.fit_since_ns = unfit.is_none().then(|| it.fit_since_ns.unwrap_or(now_ns));
    }

    /// It did not take what it was handed.
    pub fn note_lapse(&mut self, node: NodeNumber, now_ns: u64) {
        self.each.entry(node).and_modify(|it| it.lapse(now_ns));
    }

    fn has_waited(&self, it: &Record, now_ns: u64) -> bool {
        let doublings = it.lapses.saturating_sub(1).min(MAX_DOUBLINGS);
        let wait_ns = self.wait_ns.saturating_mul(1 << doublings);
        it.fit_since_ns.is_some_and(|since_ns| now_ns - since_ns >= wait_ns)
    }

    /// Those that have been fit for long enough.
    pub fn steady(&self, now_ns: u64) -> BTreeSet<NodeNumber> {
        self.each.iter().filter(|(_, it)| self.has_waited(it, now_ns)).map(|it| *it.0).collect()
    }

    /// Each node, with why not even the operator's command gives it vDisks.
    pub fn verdicts(&self, now_ns: u64) -> impl Iterator<Item = (NodeNumber, Option<Unfit>)> {
        self.each.iter().map(move |(&node, it)| {
            let is_unsteady = it.lapses >= HABITUAL_LAPSES && !self.has_waited(it, now_ns);
            (node, it.unfit.or(is_unsteady.then_some(Unfit::Unsteady)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Starts node 1 as `run`, and returns how many seconds later it is steady.
    fn restart(all: &mut Steadiness, run: u64, at_ns: u64) -> u64 {
        all.note(1, Some(run), None, at_ns);
        (0..).find(|seconds| !all.steady(at_ns + seconds * SECOND).is_empty()).unwrap()
    }

    #[test]
    fn a_node_that_comes_and_goes_waits_ever_longer_until_it_is_forgiven() {
        let mut all = Steadiness::new(10 * SECOND);
        let waits: Vec<_> = (0..7).map(|run| restart(&mut all, run, run * 200 * SECOND)).collect();
        assert_eq!(waits, [10, 10, 20, 40, 80, 160, 160]);
        assert!(all.verdicts(1201 * SECOND).eq([(1, Some(Unfit::Unsteady))]));
        assert_eq!(restart(&mut all, 7, 2000 * SECOND), 10);
        assert!(all.verdicts(2000 * SECOND).eq([(1, None)]));
    }

    #[test]
    fn the_wait_begins_anew_after_any_unfitness() {
        let mut all = Steadiness::new(10 * SECOND);
        restart(&mut all, 1, 0);
        all.note(1, Some(1), Some(Unfit::Behind), 20 * SECOND);
        assert!(all.steady(99 * SECOND).is_empty());
        assert_eq!(restart(&mut all, 1, 100 * SECOND), 10);
    }
}
