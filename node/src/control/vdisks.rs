//! The vDisks that this node holds: keeping the shards' idea of each in step with the catalog's.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Weak};

use api::{Code, Error, Result, bail, ensure, err, show_size};
use block::BlockError;
use catalog::{Catalog, CatalogFull, Contents, MAX_RECORD_BYTES, Replicas, Stage, Ticket, VDisk};
use cluster::View;
use store::{Pool, Root};
use tracing::{error, info, warn};
use vdisk::reservation::Persistent;

use super::demands::Demands;
use super::edits::check_unprotected;
use crate::shard::{self, Command, Image, Receipt, VdiskId};

const SALVAGE: &str = "a salvage";
const FLATTENING: &str = "a flattening";

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Phase {
    Opening,
    Online,
    Offline {
        reason: String,
    },
    /// Gone from the catalog, but its slots are not yet free.
    Deleting {
        was_open: bool,
    },
}

/// Keeps an image from being deleted, a vDisk from moving unasked, or a snapshot's name from being
/// given, until it is dropped.
pub struct Claim(#[expect(dead_code, reason = "only its life matters")] Arc<()>);

struct Claimed {
    image: Image,
    purpose: &'static str,
    claim: Weak<()>,
}

/// What a shard is told of a vDisk, once the catalog has an edit durably.
type Pending = (Ticket, VdiskId, Command);

#[derive(getset::Getters, getset::CopyGetters)]
pub struct Vdisks {
    pool: Arc<Pool>,
    #[getset(get = "pub")]
    phases: BTreeMap<VdiskId, Phase>,
    /// The last that was logged of each.
    offline_reasons: BTreeMap<VdiskId, String>,
    claims: Vec<Claimed>,
    /// The names that running commands are about.
    kept_here: Vec<(String, Weak<()>)>,
    /// Of the snapshots that are being taken.
    snapshot_names: Vec<(VdiskId, String, Weak<()>)>,
    /// Those whose rename has been undone, until its command has learned that.
    restored_names: BTreeSet<VdiskId>,
    demands: Demands,
    /// They are told in order.
    changes: VecDeque<Pending>,
    /// To the shards' own edits.
    answers: Vec<Pending>,
    /// Whether some slots are known to be free, so that writes may take them.
    #[getset(get_copy = "pub")]
    is_writable: bool,
    /// Whether some vDisk has yet to show which slots it uses. In a cluster that is not decided here.
    #[getset(get_copy = "pub")]
    awaits_claims: bool,
}

impl Vdisks {
    pub fn new(pool: Arc<Pool>) -> Self {
        let (phases, offline_reasons, claims, changes, answers, is_writable) = Default::default();
        let (kept_here, snapshot_names, restored_names) = Default::default();
        Self {
            pool,
            phases,
            offline_reasons,
            claims,
            kept_here,
            snapshot_names,
            restored_names,
            demands: Demands::default(),
            changes,
            answers,
            is_writable,
            awaits_claims: true,
        }
    }

    pub fn is(&self, id: VdiskId, phase: &Phase) -> bool {
        self.phases.get(&id) == Some(phase)
    }

    pub fn are_opening(&self) -> bool {
        self.phases.values().any(|phase| *phase == Phase::Opening)
    }

    /// Whether some are opening for the first time, and not after a failure.
    pub fn have_newcomers(&self) -> bool {
        let is_new = |id| !self.offline_reasons.contains_key(id);
        self.phases.iter().any(|(id, phase)| *phase == Phase::Opening && is_new(id))
    }

    pub fn are_being_deleted(&self) -> bool {
        self.phases.values().any(|phase| matches!(phase, Phase::Deleting { .. }))
    }

    pub fn has_uncommitted_change(&self, id: VdiskId) -> bool {
        self.changes.iter().any(|&(_, vdisk, _)| vdisk == id)
    }

    /// The cluster's slot allocator knows which slots are in use, whatever is open here.
    pub fn leave_slots_to_cluster(&mut self) {
        (self.is_writable, self.awaits_claims) = (true, false);
    }

    fn allow_writes_if_all_tried(&mut self) {
        let is_known =
            |phase| matches!(phase, &Phase::Online | &Phase::Deleting { was_open: true });
        if !self.awaits_claims || self.are_opening() {
            return;
        }
        (self.is_writable, self.awaits_claims) = (true, !self.phases.values().all(is_known));
        match self.awaits_claims {
            true => self.pool.allow_allocation_of_listed_slots(),
            false => self.pool.allow_allocation(),
        }
    }

    /// Adds an entry, or replaces the one with its id.
    pub fn record(&mut self, catalog: &mut Catalog, vdisk: VDisk) -> Result<()> {
        let (id, name) = (vdisk.id, vdisk.name.clone());
        // A flattening takes its sources out of its lineage, and may drop them.
        let before = lineage(catalog, id);
        let recorded = match catalog.contents().vdisk(id) {
            Some(_) => catalog.update_vdisk(vdisk),
            None => catalog.add_vdisk(vdisk),
        };
        recorded.map_err(|full| lack_of_room(catalog, &name, full))?;
        self.publish(catalog, &if before.is_empty() { lineage(catalog, id) } else { before });
        Ok(())
    }

    /// Keeps what the cluster's clones need of the vDisks here, and drops what none needs any more.
    pub fn follow_clones(
        &mut self,
        catalog: &mut Catalog,
        view: &View,
        is_owned: impl Fn(VdiskId) -> bool,
    ) {
        let mut changed = Vec::new();
        if let Some((sources, ids)) = self.demands.follow(view) {
            catalog.set_recorded_sources(sources);
            let is_held =
                |id: &_| self.phases.contains_key(id) && catalog.contents().vdisk(*id).is_some();
            changed.extend(ids.into_iter().filter(is_held));
        }
        let is_settled =
            |id| matches!(self.phases.get(&id), Some(Phase::Online | Phase::Offline { .. }));
        for id in catalog.with_unneeded_snapshots() {
            if is_settled(id) && is_owned(id) {
                catalog.drop_unneeded_snapshots(id);
                changed.extend((!changed.contains(&id)).then_some(id));
            }
        }
        if !changed.is_empty() {
            self.publish(catalog, &changed);
        }
    }

    /// Replaces all of these entries, or none.
    pub fn record_together(&mut self, catalog: &mut Catalog, entries: Vec<VDisk>) -> Result<()> {
        let mut replaced = Vec::new();
        for entry in entries {
            let old = catalog.contents().vdisk(entry.id).expect("it is an edited copy").clone();
            if let Err(full) = catalog.update_vdisk(entry) {
                for old in replaced.into_iter().rev() {
                    catalog.update_vdisk(old).expect("it had room a moment ago");
                }
                return Err(lack_of_room(catalog, &old.name, full));
            }
            replaced.push(old);
        }
        self.publish(catalog, &Vec::from_iter(replaced.iter().map(|old| old.id)));
        Ok(())
    }

    /// The shards never hear of the name that it was refused.
    pub fn restore_name(&mut self, catalog: &mut Catalog, id: VdiskId, name: String) {
        for (.., change) in self.changes.iter_mut().filter(|it| it.1 == id) {
            if let Command::Open(vdisk) | Command::Update(vdisk) = change {
                vdisk.record.name.clone_from(&name);
            }
        }
        catalog.restore_name(id, name);
        self.restored_names.insert(id);
    }

    /// Whether its last rename has been undone.
    pub fn take_restored_name(&mut self, id: VdiskId) -> bool {
        self.restored_names.remove(&id)
    }

    /// Deletes a vDisk or a snapshot, and whatever was kept only for it.
    pub fn delete(&mut self, catalog: &mut Catalog, image: Image) -> Result<()> {
        self.check_deletable(catalog.contents(), image)?;
        let lineage = lineage(catalog, image.vdisk);
        match image.snapshot {
            Some(snapshot) => catalog.delete_snapshot(image.vdisk, snapshot),
            None => catalog.delete_vdisk(image.vdisk),
        };
        self.publish(catalog, &lineage);
        Ok(())
    }

    fn check_deletable(&self, contents: &Contents, image: Image) -> Result<()> {
        contents
            .vdisk(image.vdisk)
            .filter(|_| image.snapshot.is_none())
            .map(check_unprotected)
            .transpose()?;
        let is_opening = |it: &VDisk| self.is(it.id, &Phase::Opening);
        ensure!(!contents.lineage(image.vdisk).any(is_opening), Unavailable, "it is still opening");
        let is_in_the_way = |it: &&Claimed| {
            let is_covered = image.snapshot.is_none() && it.image.vdisk == image.vdisk;
            it.claim.strong_count() > 0 && (is_covered || it.image == image)
        };
        if let Some(claimed) = self.claims.iter().find(is_in_the_way) {
            bail!(InUse, "{} is using it", claimed.purpose);
        }
        // Hidden and offline, it would withhold its space with no way to say why.
        if let (None, Some(Phase::Offline { .. })) = (image.snapshot, self.phases.get(&image.vdisk))
            && let Some(clone) = (contents.dependants(image.vdisk).get(1).map(|it| &it.name))
                .or(self.demands.on(image.vdisk).map(|it| &it.name))
        {
            bail!(InUse, "it is offline, and its clone {clone} needs it: delete that first");
        }
        Ok(())
    }

    pub fn claim(&mut self, image: Image, purpose: &'static str) -> Claim {
        let claim = Arc::new(());
        self.claims.retain(|claimed| claimed.claim.strong_count() > 0);
        self.claims.push(Claimed { image, purpose, claim: Arc::downgrade(&claim) });
        Claim(claim)
    }

    /// What is using the vDisk, or one of its snapshots.
    pub fn claim_on(&self, id: VdiskId) -> Option<&'static str> {
        let is_live = |it: &&Claimed| it.image.vdisk == id && it.claim.strong_count() > 0;
        self.claims.iter().find(is_live).map(|claimed| claimed.purpose)
    }

    /// Keeps an offline vDisk from being tried again.
    pub fn claim_for_salvage(&mut self, image: Image) -> Claim {
        self.claim(image, SALVAGE)
    }

    pub fn is_being_salvaged(&self, id: VdiskId) -> bool {
        self.is_claimed_for(id, SALVAGE)
    }

    pub fn claim_for_flattening(&mut self, image: Image) -> Claim {
        self.claim(image, FLATTENING)
    }

    pub fn is_being_flattened(&self, id: VdiskId) -> bool {
        self.is_claimed_for(id, FLATTENING)
    }

    fn is_claimed_for(&self, id: VdiskId, purpose: &str) -> bool {
        let is_live = |it: &&Claimed| it.image.vdisk == id && it.claim.strong_count() > 0;
        self.claims.iter().filter(is_live).any(|claimed| claimed.purpose == purpose)
    }

    pub fn keep_here(&mut self, name: String) -> Claim {
        let claim = Arc::new(());
        self.kept_here.retain(|(_, claim)| claim.strong_count() > 0);
        self.kept_here.push((name, Arc::downgrade(&claim)));
        Claim(claim)
    }

    /// `None` if another command has it.
    pub fn reserve_snapshot_name(&mut self, id: VdiskId, name: &str) -> Option<Claim> {
        self.snapshot_names.retain(|(.., claim)| claim.strong_count() > 0);
        let is_free = !self.snapshot_names.iter().any(|it| it.0 == id && it.1 == name);
        let claim = is_free.then(|| Arc::new(()))?;
        self.snapshot_names.push((id, name.into(), Arc::downgrade(&claim)));
        Some(Claim(claim))
    }

    pub fn is_kept_here(&self, name: &str) -> bool {
        self.kept_here.iter().any(|(kept, claim)| kept == name && claim.strong_count() > 0)
    }

    fn publish(&mut self, catalog: &Catalog, ids: &[VdiskId]) {
        let kept = Replicas::kept(&catalog.contents().vdisks);
        for &id in ids {
            let vdisk =
                catalog.contents().vdisk(id).map(|it| for_shard(catalog, it, &kept, &self.demands));
            let change = match (vdisk, self.phases.get(&id)) {
                (Some(vdisk), Some(_)) => Command::Update(vdisk),
                (Some(vdisk), None) => {
                    self.phases.insert(id, Phase::Opening);
                    Command::Open(vdisk)
                }
                (None, phase) => {
                    let was_open = phase == Some(&Phase::Online);
                    self.phases.insert(id, Phase::Deleting { was_open });
                    Command::Delete(id)
                }
            };
            self.changes.push_back((catalog.ticket(), id, change));
        }
    }

    /// Opens each that is this node's, and has not been tried or is offline.
    pub fn open_all(&mut self, catalog: &Catalog, is_owned: impl Fn(VdiskId) -> bool) {
        let kept = Replicas::kept(&catalog.contents().vdisks);
        for record @ &VDisk { id, .. } in &catalog.contents().vdisks {
            let is_shut = match self.phases.get(&id) {
                Some(Phase::Offline { .. }) => !self.is_being_salvaged(id),
                phase => phase.is_none(),
            };
            if is_shut && is_owned(id) {
                let vdisk = for_shard(catalog, record, &kept, &self.demands);
                self.phases.insert(id, Phase::Opening);
                // Its entry may hold a change that is not yet durable, and so it waits behind those.
                self.changes.push_back((Ticket::default(), id, Command::Open(vdisk)));
            }
        }
        self.allow_writes_if_all_tried();
    }

    /// Tells the shards of the changes that are durable, and returns the vDisks that are gone with that.
    pub fn deliver_changes(
        &mut self,
        catalog: &Catalog,
        epoch_of: impl Fn(VdiskId) -> Option<u64>,
        out: &mut VecDeque<Command>,
    ) -> Vec<VdiskId> {
        let mut gone = Vec::new();
        while let Some((_, id, mut change)) =
            self.changes.pop_front_if(|it| catalog.is_committed(it.0))
        {
            match &mut change {
                Command::Open(vdisk) => {
                    // A new vDisk's family has no epoch until etcd has it.
                    let Some(epoch) = epoch_of(id) else { continue };
                    vdisk.epoch = epoch;
                }
                Command::Delete(_) if self.is(id, &Phase::Deleting { was_open: false }) => {
                    gone.push(id)
                }
                _ => {}
            }
            out.push_back(change);
        }
        gone
    }

    pub fn acknowledge(&mut self, catalog: &Catalog, out: &mut VecDeque<Command>) {
        let due = self.answers.extract_if(.., |it| catalog.is_committed(it.0));
        out.extend(due.map(|(.., answer)| answer));
    }

    pub fn awaited_roots(&self) -> Vec<(Ticket, VdiskId)> {
        let roots = self.answers.iter().filter(|it| matches!(it.2, Command::RootCommitted(_)));
        roots.map(|&(ticket, id, _)| (ticket, id)).collect()
    }

    pub fn acknowledge_root(&mut self, ticket: Ticket, id: VdiskId, out: &mut VecDeque<Command>) {
        let is_due = |it: &mut Pending| (it.0, it.1) == (ticket, id);
        out.extend(self.answers.extract_if(.., is_due).map(|(.., answer)| answer));
    }

    pub fn record_root(&mut self, catalog: &mut Catalog, id: VdiskId, root: Root) {
        self.answers.push((catalog.set_root(id, root), id, Command::RootCommitted(id)));
    }

    pub fn record_reservations(
        &mut self,
        catalog: &mut Catalog,
        image: Image,
        table: Persistent,
        receipt: Receipt,
    ) -> Result<(), vdisk::Error> {
        let vdisk = with_reservations(catalog, image, table).ok_or(BlockError::Unavailable)?;
        self.record(catalog, vdisk).map_err(|error| {
            warn!(vdisk = name_of(catalog, image.vdisk), %error, "a host cannot register");
            vdisk::Error::TooManyRegistrants
        })?;
        let answer = Command::ReservationsSaved(receipt, Ok(()));
        self.answers.push((catalog.ticket(), image.vdisk, answer));
        Ok(())
    }

    pub fn handle_opened(&mut self, catalog: &Catalog, id: VdiskId) {
        info!(vdisk = name_of(catalog, id), "the vDisk is online");
        self.phases.insert(id, Phase::Online);
        self.offline_reasons.remove(&id);
        self.allow_writes_if_all_tried();
    }

    /// In a cluster a vDisk is tried again and again, so only a new reason is logged.
    pub fn handle_offline(&mut self, catalog: &Catalog, id: VdiskId, reason: String) {
        if self.offline_reasons.insert(id, reason.clone()).as_ref() != Some(&reason) {
            error!(vdisk = name_of(catalog, id), error = %reason, "the vDisk is offline");
        }
        self.phases.insert(id, Phase::Offline { reason });
        self.allow_writes_if_all_tried();
    }

    pub fn release(&mut self, ids: &[VdiskId], out: &mut VecDeque<Command>) {
        self.changes.retain(|(_, id, it)| !(matches!(it, Command::Open(_)) && ids.contains(id)));
        out.extend(ids.iter().copied().map(Command::Release));
    }

    /// They go on elsewhere.
    pub fn disown(&mut self, ids: &[VdiskId], out: &mut VecDeque<Command>) {
        self.changes.retain(|(_, id, _)| !ids.contains(id));
        for (.., answer) in self.answers.extract_if(.., |(_, id, _)| ids.contains(id)) {
            if let Command::ReservationsSaved(receipt, _) = answer {
                let refusal = Err(BlockError::Unavailable.into());
                out.push_back(Command::ReservationsSaved(receipt, refusal));
            }
        }
        self.phases.retain(|id, _| !ids.contains(id));
    }

    /// It has been deleted.
    pub fn forget(&mut self, id: VdiskId, out: &mut VecDeque<Command>) {
        self.phases.remove(&id);
        self.offline_reasons.remove(&id);
        out.extend([Command::Hide(id), Command::Forget(id)]);
        self.allow_writes_if_all_tried();
    }
}

fn lack_of_room(catalog: &Catalog, vdisk: &str, full: CatalogFull) -> Error {
    match catalog.contents().cluster_membership {
        None => Error::new(Code::NoSpace, full),
        Some(_) if catalog.is_crowded() => Error::new(Code::NoSpace, full),
        Some(_) => err!(
            NoSpace,
            "the record of vDisk {vdisk} in etcd is full, at {}: deny some hosts, or delete some snapshots",
            show_size(MAX_RECORD_BYTES as u64)
        ),
    }
}

/// A change to a clone can change what its sources must keep.
fn lineage(catalog: &Catalog, id: VdiskId) -> Vec<VdiskId> {
    catalog.contents().lineage(id).map(|vdisk| vdisk.id).collect()
}

/// For a vDisk that is read and not written, so that its replicas and tier do not matter.
pub(super) fn for_salvage(catalog: &Catalog, record: &VDisk, epoch: u64) -> Box<shard::Vdisk> {
    let (replicas, journal_root) = (record.replicas, journal_root(catalog, record));
    shard::Vdisk { replicas, tier: None, epoch, journal_root, record: record.clone() }.into()
}

fn for_shard(
    catalog: &Catalog,
    record: &VDisk,
    kept: &Replicas,
    demands: &Demands,
) -> Box<shard::Vdisk> {
    let demand = demands.on(record.id);
    let replicas = kept.of(record).max(demand.map_or(0, |it| it.replicas));
    let tier = catalog.contents().tier_kept(record, demand.into_iter().flat_map(|it| &it.tiers));
    let (epoch, journal_root) = (catalog.term(), journal_root(catalog, record));
    shard::Vdisk { replicas, tier, epoch, journal_root, record: record.clone() }.into()
}

fn journal_root(catalog: &Catalog, record: &VDisk) -> Option<Root> {
    catalog.contents().journals.get(&record.root.journal()?).cloned()
}

fn name_of(catalog: &Catalog, id: VdiskId) -> Option<String> {
    let vdisk = catalog.contents().vdisk(id)?;
    let note = if vdisk.stage == Stage::Deleted { " (kept for its clones)" } else { "" };
    Some(format!("{}{note}", vdisk.name))
}

fn with_reservations(catalog: &Catalog, image: Image, table: Persistent) -> Option<VDisk> {
    let mut vdisk = catalog.contents().vdisk(image.vdisk).filter(|_| catalog.can_commit())?.clone();
    match image.snapshot {
        Some(id) => vdisk.snapshots.iter_mut().find(|it| it.id == id)?.reservations = table,
        None => vdisk.reservations = table,
    }
    Some(vdisk)
}
