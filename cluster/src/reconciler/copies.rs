//! Tells how far enough nodes have copied etcd's records that losing etcd, together with as many
//! nodes as the data can spare, undoes none of it.

use std::collections::{BTreeSet, VecDeque};

use tracing::warn;

use crate::View;
use crate::kv::Revision;
use crate::records::{NodeNumber, Position};
use crate::sabotage::Bug;

/// How long a node that runs is waited for, if no other can take its place. Renewals of this node's
/// lease count the time, since while etcd is away nobody could have copied.
const RENEWALS: u64 = 4;

/// The records as they were from one change that counts until the next.
struct Version {
    needs: Position,
    last_revision: Revision,
    /// The count of renewals when it was first seen.
    seen_at: u64,
}

#[derive(derive_new::new)]
pub(super) struct Copies {
    own: NodeNumber,
    /// Those that too few nodes have, and in any case the latest. The oldest is first.
    #[new(default)]
    versions: VecDeque<Version>,
    #[new(default)]
    renewals: u64,
    /// The nodes that are not waited for again until they have caught up with this.
    #[new(default)]
    overdue: Vec<(NodeNumber, Position)>,
    #[new(default)]
    revision: Revision,
}

impl Copies {
    pub fn handle_lease_renewed(&mut self) {
        self.renewals += 1;
    }

    /// The last revision that enough other nodes have, beside this one if it `keeps_a_copy`.
    pub fn advance(
        &mut self,
        view: &View,
        keeps_a_copy: bool,
        reaches: impl Fn(NodeNumber) -> bool,
    ) -> Revision {
        let (needs, last_revision) = (view.last_change(), view.revision);
        match self.versions.back_mut().filter(|it| it.needs == needs) {
            Some(latest) => latest.last_revision = last_revision,
            None => {
                self.versions.push_back(Version { needs, last_revision, seen_at: self.renewals })
            }
        }
        if self.revision == view.revision {
            return self.revision;
        }
        let copy_on = |node| view.progress_of(node).copied;
        self.overdue.retain(|&(node, needs)| copy_on(node).is_some_and(|it| it < needs));
        // The disks of a node that answers are in use, whether or not it has a lease.
        let others: BTreeSet<_> = (view.nodes.keys().copied())
            .filter(|&it| it != self.own && copy_on(it).is_some())
            .filter(|&it| view.is_alive(it) || reaches(it))
            .collect();
        let wanted = match Bug::ActOnOwnCopyAlone.is_planted() {
            true => 0,
            false => view.most_replicas() - usize::from(keeps_a_copy),
        };
        while let Some(&Version { needs, last_revision, seen_at }) = self.versions.front() {
            let lacking = others.iter().copied().filter(|&it| copy_on(it) < Some(needs));
            let copies = others.len() - lacking.clone().count();
            // With no copy at all, no node could tell an older etcd from this one.
            if copies == 0 && !keeps_a_copy && wanted > 0 && !others.is_empty() {
                return self.revision;
            }
            let is_short = copies < wanted;
            let is_awaited = |node: &NodeNumber| self.overdue.iter().all(|it| it.0 != *node);
            for node in Vec::from_iter(lacking.filter(|it| is_short && is_awaited(it))) {
                if self.renewals < seen_at + RENEWALS {
                    return self.revision;
                }
                let node_name = &view.nodes[&node].name;
                warn!(node = node_name, "going on though a node has not copied etcd's records");
                self.overdue.push((node, view.last_change()));
            }
            self.revision = last_revision;
            if self.versions.len() == 1 {
                break;
            }
            self.versions.pop_front();
        }
        self.revision
    }
}
