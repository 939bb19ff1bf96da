//! Offers the spreader the families that nothing is using, and begins the hand-overs that it picks.

use std::collections::BTreeSet;

use catalog::{Contents, Stage, Ticket, VDisk};
use cluster::records::{FamilyId, NodeNumber};
use cluster::spreader::{Move, Offer, Spreader};
use cluster::{Reconciler, View};
use tracing::info;

use crate::control::scrubs::Scrubs;
use crate::control::vdisks::{Phase, Vdisks};
use crate::shard::{HomeTable, VdiskId};

/// What this node holds, and is doing with it.
#[derive(Clone, Copy)]
pub struct Work<'a> {
    pub contents: &'a Contents,
    pub vdisks: &'a Vdisks,
    pub scrubs: &'a Scrubs,
}

impl Work<'_> {
    /// Whether a hand-over would cut something short, or might leave the vDisk closed.
    fn is_under_way(self, vdisk: &VDisk) -> bool {
        vdisk.stage == Stage::Importing
            || !self.vdisks.is(vdisk.id, &Phase::Online)
            || self.vdisks.has_uncommitted_change(vdisk.id)
            || self.vdisks.claim_on(vdisk.id).is_some()
            || self.scrubs.unfinished().is_some_and(|it| it.contains(&vdisk.id))
    }

    fn families_with(self, view: &View, holds: impl Fn(&VDisk) -> bool) -> BTreeSet<FamilyId> {
        let such = self.contents.vdisks.iter().filter(|vdisk| holds(vdisk));
        // A clone that etcd lacks is to be in its source's family.
        let recorded =
            |it: &VDisk| self.contents.lineage(it.id).find_map(|it| view.vdisks.get(&it.id));
        such.filter_map(|vdisk| Some(recorded(vdisk)?.family)).collect()
    }
}

fn offer(homes: &HomeTable, reconciler: &Reconciler<Ticket>, work: Work) -> Offer {
    if !reconciler.can_hand_over() {
        return Offer::default();
    }
    let view = reconciler.view();
    let busy =
        work.families_with(view, |it| work.is_under_way(it) || work.vdisks.is_kept_here(&it.name));
    homes.offer(|id| {
        view.family_of(id) == id && !busy.contains(&id) && reconciler.epoch_of(id).is_some()
    })
}

#[derive(derive_new::new, getset::Getters)]
pub struct Spreading {
    #[getset(get = "pub")]
    spreader: Spreader,
    homes: HomeTable,
}

impl Spreading {
    /// False if the vDisk is not served here.
    pub fn hand_over(
        &mut self,
        reconciler: &mut Reconciler<Ticket>,
        vdisk: VdiskId,
        to: NodeNumber,
        now_ns: u64,
    ) -> bool {
        let Some(epoch) = reconciler.epoch_of(vdisk) else { return false };
        let view = reconciler.view();
        let record = &view.vdisks[&vdisk];
        let node = view.nodes.get(&to).map(|it| &it.name);
        info!(vdisk = record.vdisk.name, node, "handing a vDisk over");
        self.spreader.note_handed(record.family, epoch, to, now_ns);
        reconciler.hand_over(vdisk, to)
    }

    /// Begins the hand-overs that are due. Nothing is to move without etcd, so `work` is `None` then.
    pub fn poll(&mut self, reconciler: &mut Reconciler<Ticket>, work: Option<Work>, now_ns: u64) {
        let (view, node) = (reconciler.view(), reconciler.node());
        self.spreader.watch(view, node, now_ns);
        let offer = || work.map(|work| offer(&self.homes, reconciler, work)).unwrap_or_default();
        for Move { family, to, .. } in self.spreader.poll_moves(view, node, offer, now_ns) {
            self.hand_over(reconciler, family, to, now_ns);
        }
    }

    /// Those of a rebalance that the operator has asked for.
    pub fn moves_now(&self, reconciler: &Reconciler<Ticket>, work: Work, now_ns: u64) -> Vec<Move> {
        let offer = offer(&self.homes, reconciler, work);
        self.spreader.moves_now(reconciler.view(), reconciler.node(), &offer, now_ns)
    }

    /// The preferred node of a vDisk's family, if that is another and the family can go there now.
    pub fn due_at(
        &self,
        reconciler: &Reconciler<Ticket>,
        work: Work,
        vdisk: VdiskId,
        now_ns: u64,
    ) -> Option<NodeNumber> {
        let (view, node) = (reconciler.view(), reconciler.node());
        let family = view.vdisks.get(&vdisk)?.family;
        let is_busy = work.families_with(view, |it| work.is_under_way(it)).contains(&family);
        let due = self.spreader.move_to_preferred(view, node, family, now_ns);
        due.filter(|_| !is_busy && reconciler.can_hand_over()).map(|it| it.to)
    }
}
