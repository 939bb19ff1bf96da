//! Decides which of this node's families to hand over, so that each is on its preferred node and
//! the rest are spread evenly.
//!
//! No node leads. Each makes the same plan from etcd's records, and carries out its own part. It
//! does no I/O.

mod census;
mod plan;
mod steadiness;

use std::collections::{BTreeMap, BTreeSet};

use store::time::{MILLISECOND, SECOND};

use crate::records::{FamilyId, NodeNumber};
use crate::{LocalNode, View};
use census::Entry;
pub use plan::Move;
use plan::{Family, Mobility, even_out};
use steadiness::Steadiness;
pub use steadiness::Unfit;

/// A node hands over so many families at once, and no more until they have arrived.
pub const MOVES_AT_ONCE: usize = 4;
/// How long a preferred node must be fit, if nothing is to spread by itself.
const DEFAULT_WAIT_NS: u64 = 15 * SECOND;
const LOOK_PERIOD_NS: u64 = SECOND;
/// Lets the families that have arrived open before the next ones close.
const PAUSE_NS: u64 = 250 * MILLISECOND;
/// How long a hand-over is waited for, and remembered.
const MEMORY_NS: u64 = 30 * SECOND;

/// What this node can let go of now.
#[derive(Debug, Default)]
pub struct Offer {
    /// Those that it would miss least come first.
    pub families: Vec<FamilyId>,
    /// One of them that would open on a less crowded shard, if this node took it anew.
    pub crowded: Option<FamilyId>,
}

struct Handed {
    to: NodeNumber,
    epoch: u64,
    at_ns: u64,
    has_arrived: bool,
}

pub struct Spreader {
    own: NodeNumber,
    /// How long the loads must be uneven among the same steady nodes. `None` is for ever.
    after_ns: Option<u64>,
    steadiness: Steadiness,
    /// Among which nodes they have been, and since when.
    uneven: Option<(BTreeSet<NodeNumber>, u64)>,
    handed: BTreeMap<FamilyId, Handed>,
    next_look_ns: u64,
}

/// The moves that are called for. Only those to a preferred node are all this node's.
struct Plan {
    to_preferred: Vec<Move>,
    evening: Vec<Move>,
}

/// How many nodes may have replicas that a new owner could not count on.
fn impaired_nodes(view: &View, local: &LocalNode) -> usize {
    let dependable = local.dependable_disks();
    let nodes = view.nodes.values();
    nodes.filter(|it| it.disks.iter().any(|it| dependable.binary_search(&it.id).is_err())).count()
}

impl Spreader {
    pub fn new(own: NodeNumber, after_ns: Option<u64>) -> Self {
        let steadiness = Steadiness::new(after_ns.unwrap_or(DEFAULT_WAIT_NS));
        Self { own, after_ns, steadiness, uneven: None, handed: BTreeMap::new(), next_look_ns: 0 }
    }

    /// Call after anything has happened.
    pub fn watch(&mut self, view: &View, local: &LocalNode, now_ns: u64) {
        self.steadiness.watch(view, |node| local.reaches(node), now_ns);
        self.handed
            .retain(|id, it| now_ns < it.at_ns + MEMORY_NS && view.families.contains_key(id));
        for (id, handed) in self.handed.iter_mut().filter(|(_, it)| !it.has_arrived) {
            let record = view.families[id];
            if let Some(owner) = record.owner.filter(|_| record.epoch > handed.epoch) {
                (handed.has_arrived, self.next_look_ns) = (true, now_ns + PAUSE_NS);
                if owner.node != handed.to {
                    self.steadiness.note_lapse(handed.to, now_ns);
                }
            }
        }
    }

    /// Call for every hand-over, whoever asked for it.
    pub fn note_handed(&mut self, family: FamilyId, epoch: u64, to: NodeNumber, now_ns: u64) {
        self.handed.insert(family, Handed { to, epoch, at_ns: now_ns, has_arrived: false });
    }

    pub fn has_lately_handed(&self, family: FamilyId) -> bool {
        self.handed.contains_key(&family)
    }

    /// Whether some family that this node has handed over has yet to arrive.
    pub fn is_moving(&self) -> bool {
        self.handed.values().any(|it| !it.has_arrived)
    }

    /// The nodes that [`Self::moves_now`] leaves out.
    pub fn unfit_nodes(&self, now_ns: u64) -> BTreeMap<NodeNumber, Unfit> {
        self.steadiness.verdicts(now_ns).filter_map(|(node, it)| Some((node, it?))).collect()
    }

    /// The hand-overs that are due unasked. One to this node itself is for a change of shard.
    pub fn poll_moves(
        &mut self,
        view: &View,
        local: &LocalNode,
        offer: impl FnOnce() -> Offer,
        now_ns: u64,
    ) -> Vec<Move> {
        if now_ns < self.next_look_ns || self.is_moving() {
            return Vec::new();
        }
        self.next_look_ns = now_ns + LOOK_PERIOD_NS;
        let nodes = self.steadiness.steady(now_ns);
        let mut plan = self.plan(view, local, &nodes, &offer(), Mobility::Fixed);
        // Nodes that start one after another thus get their shares in one go.
        let earlier = self.uneven.take().filter(|(among, _)| *among == nodes);
        let since_ns = earlier.map_or(now_ns, |(_, since_ns)| since_ns);
        self.uneven = (!plan.evening.is_empty()).then_some((nodes, since_ns));
        if self.after_ns.is_none_or(|after_ns| now_ns - since_ns < after_ns) {
            plan.evening.clear();
        }
        self.own_part(plan)
    }

    /// The next hand-overs of a rebalance that the operator has asked for.
    pub fn moves_now(
        &self,
        view: &View,
        local: &LocalNode,
        offer: &Offer,
        now_ns: u64,
    ) -> Vec<Move> {
        let fit = self.steadiness.verdicts(now_ns).filter(|(_, unfit)| unfit.is_none());
        let nodes = fit.map(|(node, _)| node).collect();
        self.own_part(self.plan(view, local, &nodes, offer, Mobility::LastResort))
    }

    /// The hand-over that would bring one family to its preferred node, if it can be made now.
    pub fn move_to_preferred(
        &self,
        view: &View,
        local: &LocalNode,
        family: FamilyId,
        now_ns: u64,
    ) -> Option<Move> {
        let offer = Offer { families: vec![family], crowded: None };
        let is_preferred = |it: &Move| census::take(view)[&it.family].preferred == Some(it.to);
        self.moves_now(view, local, &offer, now_ns).into_iter().find(is_preferred)
    }

    fn own_part(&self, Plan { to_preferred, evening }: Plan) -> Vec<Move> {
        let own = to_preferred.into_iter().chain(evening).filter(|it| it.from == self.own);
        own.take(MOVES_AT_ONCE).collect()
    }

    fn plan(
        &self,
        view: &View,
        local: &LocalNode,
        nodes: &BTreeSet<NodeNumber>,
        offer: &Offer,
        moved_by_hand: Mobility,
    ) -> Plan {
        let (own, impaired) = (self.own, impaired_nodes(view, local));
        let turns: BTreeMap<_, _> =
            offer.families.iter().zip(0..).map(|(&id, at)| (id, at)).collect();
        let (mut to_preferred, mut families, mut reopening) = (Vec::new(), Vec::new(), None);
        for (id, entry) in census::take(view) {
            let Entry { mut node, weight, preferred, is_moved_by_hand, replicas } = entry;
            // A vDisk that is open gets by without its group table, but may not open again.
            let can_move = replicas > impaired && (node != own || turns.contains_key(&id));
            let mobility = match preferred.filter(|it| nodes.contains(it)) {
                _ if !can_move => Mobility::Fixed,
                Some(to) => {
                    let from = std::mem::replace(&mut node, to);
                    to_preferred.extend((from != to).then_some(Move { family: id, from, to }));
                    Mobility::Fixed
                }
                // It is to move in any case, once that node is steady.
                None if preferred.is_some_and(|it| view.takes_vdisks(it)) => Mobility::Fixed,
                None if is_moved_by_hand => moved_by_hand,
                None => Mobility::Free,
            };
            if can_move && node == own && nodes.contains(&own) && offer.crowded == Some(id) {
                reopening = Some(Move { family: id, from: own, to: own });
            }
            let turn = turns.get(&id).copied().unwrap_or(0);
            families.push(Family { id, node, weight, mobility, turn });
        }
        let mut evening = even_out(nodes, &families);
        // Moves between nodes change the shards' loads, so they come first.
        evening.extend(reopening.filter(|_| evening.is_empty()));
        Plan { to_preferred, evening }
    }
}
