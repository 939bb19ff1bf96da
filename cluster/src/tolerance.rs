//! How many nodes the cluster's own workings can do without.

use placement_core::DiskId;
use store::CanLose;

use crate::View;
use crate::peers::confirmations_needed;
use crate::records::NodeNumber;

impl View {
    /// A bound on what the vDisks' owners say may fail. `dependable` gives what a node has just
    /// answered to [`LocalNode::dependable_disks`](crate::LocalNode::dependable_disks).
    pub fn can_lose(&self, dependable: impl Fn(NodeNumber) -> Option<Vec<DiskId>>) -> CanLose {
        let is_alive = |node: &NodeNumber| self.alive.contains_key(node);
        let running = self.nodes.keys().copied().filter(is_alive);
        // Until all agree, some owner may be counting replicas that have just been lost.
        let mut answers = running.clone().map(dependable);
        let Some(first) = answers.next().flatten() else { return CanLose::default() };
        let mut stopped = self.nodes.iter().filter(|(node, _)| !is_alive(node));
        if answers.any(|other| other.as_ref() != Some(&first))
            || stopped.any(|(_, node)| node.disks.iter().any(|disk| first.contains(&disk.id)))
        {
            return CanLose::default();
        }
        // Fencing a lost primary takes all but a minority of its witnesses.
        let outvoted_after = |witnesses: &Vec<NodeNumber>| {
            let down = witnesses.iter().filter(|it| self.nodes.contains_key(it) && !is_alive(it));
            confirmations_needed(witnesses.len()).saturating_sub(down.count())
        };
        let primaries = self.families.values().filter_map(|it| self.nodes.get(&it.primary?));
        let spare = primaries.flat_map(|primary| &primary.witnesses).map(outvoted_after);
        CanLose { disks: usize::MAX, nodes: spare.fold(running.count() - 1, usize::min) }
    }
}
