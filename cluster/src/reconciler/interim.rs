//! Keeps roots on the nodes' disks while etcd takes none, so that their owners can go on freeing slots.
//!
//! etcd still decides who owns a vDisk, and an interim root is fenced as a read is:
//!
//! | Who | Does what |
//! |---|---|
//! | The owner | Offers the root, and acts on it once its own disks and enough witnesses have it |
//! | Every node | Takes it unless it knows of a later epoch. On learning of one, it hands it in to etcd |
//! | The next owner | Opens nothing until the last, or so many witnesses that the rest are too few, have handed in |

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use catalog::{Records, RecordsUpdate};
use store::time::SECOND;
use tracing::info;

use super::held::Held;
use super::holdings::Holdings;
use crate::draft::Draft;
use crate::kv::{Revision, Transaction};
use crate::records::{
    FamilyId, FamilyRecord, InterimRoot, Key, Owner, RootRank, VdiskRecord, confirmations_needed,
    to_json,
};
use crate::sabotage::Bug;
use crate::wire::notes::Bulletin;
use crate::{LocalNode, View};

/// Among the keys of the node's copy of the records. etcd has none such.
const KEY_PREFIX: &str = "interim/";
/// How long etcd may commit nothing before roots go round it.
const STALL_NS: u64 = SECOND;
/// Keeps a pulse well within one frame. The others wait their turn.
const MAX_OFFERS: usize = 128;

pub(super) struct InterimRoots<Edit> {
    node: Arc<LocalNode>,
    /// Those of any owner that etcd lacks, by vDisk.
    taken: BTreeMap<u64, InterimRoot>,
    /// The vDisks for which the disks have yet to be given a change to that.
    unstored: BTreeSet<u64>,
    /// The present offers, of any node: those that have been taken, and those that the disks have.
    accepted: Vec<(u64, RootRank)>,
    kept: Vec<(u64, RootRank)>,
    own_offers: Vec<(Edit, InterimRoot)>,
    /// Since when roots have waited, with no edit committed.
    waiting_ns: Option<u64>,
    handed_in: Revision,
}

/// Whether the records lack the root, and may yet need it.
fn is_lacking(view: &View, interim: &InterimRoot) -> bool {
    view.vdisks.get(&interim.vdisk).is_some_and(|record| {
        let served_in = view.families.get(&record.family).map(|it| it.primary_epoch);
        served_in == Some(interim.rank.epoch)
            // One that has gone back to its fallback has no rank, and needs none of these.
            && record.rank.epoch == interim.rank.epoch
            && record.rank.edit < interim.rank.edit
            && record.vdisk.root != interim.root
    })
}

/// The epoch whose owner may make interim roots of the vDisk.
fn open_epoch(view: &View, vdisk: u64) -> Option<u64> {
    let record = view.vdisks.get(&vdisk)?;
    let FamilyRecord { epoch, primary_epoch, .. } = *view.families.get(&record.family)?;
    (epoch == primary_epoch && record.takes_interim_roots_of(epoch)).then_some(epoch)
}

impl<Edit: Copy + Into<u64>> InterimRoots<Edit> {
    pub fn new(node: Arc<LocalNode>, stored: &Records) -> Self {
        let values = stored.iter().filter(|(key, _)| key.starts_with(KEY_PREFIX));
        let parse = |(_, value): (_, &String)| {
            let interim: InterimRoot = serde_json::from_str(value).expect("this release stored it");
            (interim.vdisk, interim)
        };
        let (unstored, accepted, kept, own_offers, waiting_ns, handed_in) = Default::default();
        let taken = values.map(parse).collect();
        Self { node, taken, unstored, accepted, kept, own_offers, waiting_ns, handed_in }
    }

    pub fn note_committed(&mut self) {
        self.waiting_ns = None;
    }

    /// Makes and takes offers, and tells the other nodes. The view must be one that can be copied.
    pub fn review(&mut self, view: &View, held: &Held<Edit>, holdings: &Holdings, now_ns: u64) {
        // The commit that drops one also stores the record that makes it needless.
        let needless = self.taken.extract_if(.., |_, it| !is_lacking(view, it));
        self.unstored.extend(needless.map(|(vdisk, _)| vdisk));
        self.own_offers = self.make_offers(view, held, holdings, now_ns);
        let offers = Vec::from_iter(self.own_offers.iter().map(|(_, it)| it.clone()));
        let others = self.node.bulletins();
        self.accepted.clear();
        for offer in offers.iter().chain(others.iter().flat_map(|it| &it.offers)) {
            self.take(view, offer);
        }
        if self.fenced(view).next().is_none() {
            self.handed_in = view.revision;
        }
        let kept = if held.keeps_a_copy { self.kept.clone() } else { Vec::new() };
        let (handed_in, was_reverted) = (self.handed_in, held.was_reverted);
        self.node.post(Bulletin { offers, kept, handed_in, was_reverted });
    }

    fn make_offers(
        &mut self,
        view: &View,
        held: &Held<Edit>,
        holdings: &Holdings,
        now_ns: u64,
    ) -> Vec<(Edit, InterimRoot)> {
        if held.awaited_roots.is_empty()
            || now_ns < *self.waiting_ns.get_or_insert(now_ns) + STALL_NS
            || !held.keeps_a_copy
        {
            return Vec::new();
        }
        let offer = |&(edit, vdisk): &(Edit, u64)| {
            let family = view.vdisks.get(&vdisk)?.family;
            let epoch = open_epoch(view, vdisk)?;
            let root = &held.vdisks.iter().find(|it| it.id == vdisk)?.root;
            let rank = RootRank { epoch, edit: edit.into() };
            // Only etcd can keep the fallback that goes with a solo root.
            let is_due =
                holdings.recording_epoch(family) == Some(epoch) && root.solo_node().is_none();
            is_due.then(|| (edit, InterimRoot { vdisk, rank, root: root.clone() }))
        };
        held.awaited_roots.iter().filter_map(offer).take(MAX_OFFERS).collect()
    }

    fn take(&mut self, view: &View, offer: &InterimRoot) {
        let InterimRoot { vdisk, rank, root } = offer;
        if open_epoch(view, *vdisk) != Some(rank.epoch) || root.check_version().is_err() {
            return;
        }
        if is_lacking(view, offer) && self.taken.get(vdisk).is_none_or(|it| it.rank < *rank) {
            self.taken.insert(*vdisk, offer.clone());
            self.unstored.insert(*vdisk);
        }
        self.accepted.push((*vdisk, *rank));
    }

    /// Whether the disks must store something before they can vouch for more than `asked`.
    pub fn has_news(&self, asked: &[(u64, RootRank)]) -> bool {
        !self.unstored.is_empty() || self.accepted.iter().any(|it| !asked.contains(it))
    }

    /// Adds to what the disks are to store. Returns the offers that they then have.
    pub fn add_to(&mut self, update: &mut RecordsUpdate) -> Vec<(u64, RootRank)> {
        self.unstored.extend(self.taken.keys().filter(|_| update.is_whole));
        for vdisk in std::mem::take(&mut self.unstored) {
            let text = |it| String::from_utf8(to_json(it)).expect("JSON is UTF-8");
            let value = self.taken.get(&vdisk).map(text);
            update.values.insert(format!("{KEY_PREFIX}{vdisk:016x}"), value);
        }
        self.accepted.clone()
    }

    pub fn handle_recorded(&mut self, kept: Vec<(u64, RootRank)>) {
        self.kept = kept;
    }

    /// A root of this node's that may be acted on, with its vDisk. Call after `review`.
    pub fn poll_kept(&mut self, view: &View) -> Option<(Edit, u64)> {
        let witnesses = view.witnesses_of(self.node.number())?;
        // Data that reaches a second node must not come to depend on this one's copy of its root.
        let needed = confirmations_needed(witnesses.len()).max(usize::from(view.nodes.len() > 1));
        let reached = witnesses.iter().filter(|&&it| self.node.reaches(it)).count();
        let is_kept = |(_, offer): &(Edit, InterimRoot)| {
            let id = (offer.vdisk, offer.rank);
            // Nor on fewer nodes than its replicas reach.
            let replicas = view.vdisks.get(&offer.vdisk).map_or(1, |it| it.vdisk.replicas);
            let needed = needed.max(reached.min(replicas - 1));
            let keepers =
                witnesses.iter().filter(|&&it| self.node.bulletin_of(it).kept.contains(&id));
            self.kept.contains(&id)
                && (keepers.count() >= needed || Bug::ActOnOwnInterimRootAlone.is_planted())
        };
        let (edit, offer) = self.own_offers.remove(self.own_offers.iter().position(is_kept)?);
        Some((edit, offer.vdisk))
    }

    /// Those whose owner is no more.
    fn fenced(&self, view: &View) -> impl Iterator<Item = &InterimRoot> {
        self.taken.values().filter(|it| {
            is_lacking(view, it)
                && view.families[&view.vdisks[&it.vdisk].family].epoch > it.rank.epoch
        })
    }

    /// It writes the family's record too, so that a new owner who has not seen it cannot go on.
    pub fn draft_hand_in(&self, view: &View) -> Option<Transaction> {
        let mut draft = Draft::new(view);
        for interim in self.fenced(view) {
            if draft.is_full() {
                break;
            }
            let record = view.vdisks[&interim.vdisk].with(interim);
            info!(vdisk = record.vdisk.name, "giving etcd a root from its outage");
            draft.put(Key::Family(record.family), &view.families[&record.family]);
            draft.put(Key::Vdisk(interim.vdisk), &record);
        }
        draft.finish()
    }

    /// A vDisk's record, with the last root that its owner may have acted on.
    pub fn latest(&self, view: &View, vdisk: u64) -> Option<VdiskRecord> {
        let (record, interim) = (view.vdisks.get(&vdisk)?, self.taken.get(&vdisk));
        Some(interim.filter(|it| is_lacking(view, it)).map_or(record.clone(), |it| record.with(it)))
    }

    /// The families of which this node is primary, and etcd may lack a root. The next owner finds
    /// such a root by way of this node and its witnesses, so neither may change.
    pub fn unsettled(&self, view: &View, process: Owner) -> BTreeSet<FamilyId> {
        let lacking = self.taken.values().filter(|it| is_lacking(view, it));
        let lacking = BTreeSet::from_iter(lacking.map(|it| view.vdisks[&it.vdisk].family));
        let own = view.families.iter().filter(|(_, it)| it.primary == Some(process.node));
        let is_inherited =
            |it: &FamilyRecord| it.owner != Some(process) || it.primary_epoch != it.epoch;
        own.filter(|(id, it)| lacking.contains(id) || is_inherited(it)).map(|it| *it.0).collect()
    }
}
