//! Keeps data that is safe on two nodes from coming to depend on one.
//!
//! If a host needs a vDisk to write while only one node takes new groups, it goes *solo*: its root
//! says so first, and the catalog keeps the root from before as a fallback. What that root leads to
//! on the other nodes is kept too, until nothing depends on the one node any more.

use placement_core::NodeId;

use crate::format::{GroupId, Solo};
use crate::groups::{Group, Groups, HeldBack, Stream};
use crate::shard::{Disks, Members};
use crate::time::SECOND;

/// How long the fallback may take up the room that the present data needs for its replicas.
const CRAMPED_NS: u64 = 5 * SECOND;

/// The groups need another look only when one of these has changed.
#[derive(Default, Clone, Copy, PartialEq, Eq)]
struct Occasion {
    checkpoint: u64,
    pool_version: u64,
    /// Other nodes may have had room again by the time that the first was opened.
    has_open_group: bool,
}

impl Occasion {
    fn of(groups: &Groups, members: &Members) -> Self {
        Self {
            checkpoint: groups.checkpoints().durable(),
            pool_version: members.version(),
            has_open_group: groups.open().iter().any(|group| group.is_granted),
        }
    }
}

#[derive(derive_new::new)]
pub(super) struct SoloWatch {
    name: String,
    #[new(default)]
    reviewed: Occasion,
    #[new(default)]
    cramped_since_ns: Option<u64>,
}

impl SoloWatch {
    pub fn tend(&mut self, groups: &mut Groups, disks: &Disks, is_needed: bool) {
        let (wanted, members) = (groups.policy_mut().take_wanted_node(), disks.members());
        if let Some(solo) = groups.policy().solo() {
            if self.is_spread_again(groups, members, solo) || self.is_cramped(groups, disks) {
                self.set(groups, members, None);
            }
            return;
        }
        let (table, policy) = (groups.table(), groups.policy());
        let has_kept_too_long = table.has_kept() && policy.may_drop_kept();
        table.checkpoints().request_if(has_kept_too_long && !table.checkpoints().is_running());
        let wanted = wanted.or_else(|| members.lone_node().filter(|_| is_needed));
        // The fallback is the catalog's present root, so no other may be on its way there.
        let is_quiet = groups.roots().is_committed();
        let is_due = |&node: &NodeId| {
            is_quiet
                && !policy.may_rely_on(node)
                && policy.held_back(members) != Some(HeldBack::Marooned)
        };
        if let Some(node) = wanted.filter(is_due) {
            tracing::warn!(vdisk = self.name, "writes go to one node alone, for want of another");
            let sequence = groups.open().sequence().max(table.last_born());
            groups.close(|_| true);
            self.set(groups, members, Some(Solo { node: node.0, sequence }));
        }
    }

    fn set(&mut self, groups: &mut Groups, members: &Members, to: Option<Solo>) {
        groups.policy_mut().roots_mut().set_solo(to);
        self.cramped_since_ns = None;
        self.reviewed = Occasion::of(groups, members);
    }

    fn is_spread_again(&mut self, groups: &Groups, members: &Members, solo: Solo) -> bool {
        let (table, node) = (groups.table(), Some(NodeId(solo.node)));
        let now = Occasion::of(groups, members);
        // Only then are the groups in memory those that the catalog's root leads to.
        let is_stored = !table.checkpoints().is_running() && groups.is_rebuild_stored();
        if !is_stored || std::mem::replace(&mut self.reviewed, now) == now {
            return false;
        }
        let is_needed = |id: GroupId, group: &Group| {
            group.live_blocks > 0
                || !table.is_settled(group)
                || (group.stream == Stream::Meta && table.stored_in().contains(&id))
        };
        let depends = |id| {
            let group = table.get(id).filter(|group| is_needed(id, group));
            group.is_some_and(|group| members.only_node_of(&group.disks()) == node)
        };
        groups.replicas() == 1
            || !(members.lone_node() == node
                || groups.open().iter().any(|group| members.only_node_of(&group.disks) == node)
                || table.ids().any(depends))
    }

    /// If both states do not fit, the only way back to two nodes is to give up the older.
    fn is_cramped(&mut self, groups: &Groups, disks: &Disks) -> bool {
        let is_short =
            groups.table().has_kept() && disks.spans_nodes() && !groups.room(disks).allows_copy();
        let (since_ns, now_ns) = (&mut self.cramped_since_ns, disks.now_ns());
        *since_ns = is_short.then(|| since_ns.unwrap_or(now_ns));
        let is_cramped = since_ns.is_some_and(|since_ns| now_ns > since_ns + CRAMPED_NS);
        if is_cramped {
            tracing::warn!(vdisk = self.name, "giving up its last safe state, for want of room");
        }
        is_cramped
    }
}
