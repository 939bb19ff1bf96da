//! Keeping the shards' idea of each vDisk in step with the catalog's.

use std::sync::{Arc, Weak};

use anyhow::{Result, bail, ensure};
use block::BlockError;
use store::catalog::{Catalog, CatalogFull, Stage, Ticket, VDisk};
use tracing::warn;
use vdisk::reservation::Persistent;

use super::Ledger;
use crate::shard::{self, Image, VdiskId};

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

/// What a shard is told once the catalog has it durably.
pub(super) enum News {
    Open(shard::Vdisk),
    Update(shard::Vdisk),
    Delete(VdiskId),
}

impl News {
    pub fn vdisk(&self) -> VdiskId {
        match self {
            Self::Open(vdisk) | Self::Update(vdisk) => vdisk.record.id,
            Self::Delete(id) => *id,
        }
    }
}

/// Keeps an image from being deleted, until it is dropped.
pub struct Claim(#[expect(dead_code, reason = "only its life matters")] Arc<()>);

pub(super) struct Claimed {
    image: Image,
    purpose: &'static str,
    claim: Weak<()>,
}

impl Ledger {
    pub fn add_vdisk(&mut self, vdisk: VDisk) -> Result<Ticket, CatalogFull> {
        let id = vdisk.id;
        self.catalog.add_vdisk(vdisk)?;
        Ok(self.publish(&self.lineage(id)))
    }

    pub fn update_vdisk(&mut self, vdisk: VDisk) -> Result<Ticket, CatalogFull> {
        let id = vdisk.id;
        self.catalog.update_vdisk(vdisk)?;
        Ok(self.publish(&self.lineage(id)))
    }

    /// Deletes a vDisk or a snapshot, and whatever was kept only for it.
    pub fn delete(&mut self, image: Image) -> Result<Ticket> {
        self.check_owned(image.vdisk)?;
        self.check_deletable(image)?;
        let lineage = self.lineage(image.vdisk);
        match image.snapshot {
            Some(snapshot) => self.catalog.delete_snapshot(image.vdisk, snapshot),
            None => self.catalog.delete_vdisk(image.vdisk),
        };
        Ok(self.publish(&lineage))
    }

    fn check_deletable(&self, image: Image) -> Result<()> {
        let contents = self.catalog.contents();
        let is_opening = |it: &VDisk| self.phases.get(&it.id) == Some(&Phase::Opening);
        ensure!(!contents.lineage(image.vdisk).any(is_opening), "it is still opening");
        let is_in_the_way = |it: &&Claimed| {
            let is_covered = image.snapshot.is_none() && it.image.vdisk == image.vdisk;
            it.claim.strong_count() > 0 && (is_covered || it.image == image)
        };
        if let Some(claimed) = self.claims.iter().find(is_in_the_way) {
            bail!("{} is using it", claimed.purpose);
        }
        // Hidden and offline, it would keep the pool read-only with no way to say why.
        if let (None, Some(Phase::Offline { .. })) = (image.snapshot, self.phases.get(&image.vdisk))
            && let Some(clone) = contents.dependants(image.vdisk).get(1)
        {
            bail!("it is offline, and its clone {} needs it: delete that first", clone.name);
        }
        Ok(())
    }

    pub fn claim(&mut self, image: Image, purpose: &'static str) -> Claim {
        let claim = Arc::new(());
        self.claims.retain(|claimed| claimed.claim.strong_count() > 0);
        self.claims.push(Claimed { image, purpose, claim: Arc::downgrade(&claim) });
        Claim(claim)
    }

    /// A change to a clone can change what its sources must keep.
    fn lineage(&self, id: VdiskId) -> Vec<VdiskId> {
        self.catalog.contents().lineage(id).map(|vdisk| vdisk.id).collect()
    }

    fn publish(&mut self, ids: &[VdiskId]) -> Ticket {
        let ticket = self.catalog.ticket();
        for &id in ids {
            let news = match (self.for_shard(id), self.phases.get(&id)) {
                (Some(vdisk), Some(_)) => News::Update(vdisk),
                (Some(vdisk), None) => {
                    self.phases.insert(id, Phase::Opening);
                    News::Open(vdisk)
                }
                (None, phase) => {
                    let was_open = phase == Some(&Phase::Online);
                    self.phases.insert(id, Phase::Deleting { was_open });
                    News::Delete(id)
                }
            };
            self.news.push_back((ticket, news));
        }
        ticket
    }

    /// `None` for a vDisk that is not, or no longer, to be open on this node.
    pub fn epoch_of(&self, id: VdiskId) -> Option<u64> {
        self.cluster.as_ref().map_or(Some(self.catalog.term()), |it| it.reconciler.epoch_of(id))
    }

    /// Refuses a change to a vDisk that is on its way to another node.
    pub fn check_owned(&self, id: VdiskId) -> Result<()> {
        self.check_editable()?;
        ensure!(self.epoch_of(id).is_some(), "the vDisk is moving to another node: try again");
        Ok(())
    }

    fn for_shard(&self, id: VdiskId) -> Option<shard::Vdisk> {
        let contents = self.catalog.contents();
        let record = contents.vdisk(id)?;
        Some(shard::Vdisk {
            replicas: contents.replicas_kept(id),
            tier: contents.tier_kept(record),
            epoch: self.catalog.term(),
            record: record.clone(),
        })
    }

    pub(super) fn deliver_news(&mut self) {
        while let Some((_, news)) = self.news.pop_front_if(|it| self.catalog.is_committed(it.0)) {
            match news {
                News::Open(vdisk) => {
                    // A new vDisk's family has no epoch until etcd has it.
                    if let Some(epoch) = self.epoch_of(vdisk.record.id) {
                        self.shards.open_vdisk(shard::Vdisk { epoch, ..vdisk });
                    }
                }
                News::Update(vdisk) => self.shards.update_vdisk(vdisk),
                News::Delete(id) => {
                    self.shards.delete_vdisk(id);
                    if self.phases.get(&id) == Some(&Phase::Deleting { was_open: false }) {
                        self.forget_vdisk(id);
                    }
                }
            }
        }
    }

    /// Opens every vDisk that has not been tried, or is offline.
    pub fn open_vdisks(&mut self) {
        // Its entry may hold a change that is not yet durable, and so waits behind that news.
        let ticket = self.news.back().map(|news| news.0).unwrap_or_default();
        for id in self.catalog.contents().vdisks.iter().map(|it| it.id).collect::<Vec<_>>() {
            if matches!(self.phases.get(&id), None | Some(Phase::Offline { .. }))
                && self.epoch_of(id).is_some()
            {
                self.phases.insert(id, Phase::Opening);
                self.news.extend(self.for_shard(id).map(|vdisk| (ticket, News::Open(vdisk))));
            }
        }
        self.allow_writes_if_all_open();
    }

    pub fn is_opening(&self) -> bool {
        self.phases.values().any(|phase| *phase == Phase::Opening)
    }

    pub(super) fn forget_vdisk(&mut self, vdisk: VdiskId) {
        self.phases.remove(&vdisk);
        self.scrubs.forget(vdisk);
        self.offline_reasons.remove(&vdisk);
        if self.cluster.is_some() {
            self.shards.hide_vdisk(vdisk);
        }
        self.shards.forget_vdisk(vdisk);
        self.allow_writes_if_all_open();
    }

    pub(super) fn allow_writes_if_all_open(&mut self) {
        let is_known =
            |phase| matches!(phase, &Phase::Online | &Phase::Deleting { was_open: true });
        if !self.is_writable && self.phases.values().all(is_known) {
            self.pool.allow_allocation();
            self.is_writable = true;
        }
    }

    pub(super) fn record_reservations(
        &mut self,
        image: Image,
        table: Persistent,
    ) -> Result<Ticket, vdisk::Error> {
        let has_etcd = self.cluster.as_ref().is_none_or(|it| it.etcd_trouble().is_none());
        let vdisk = with_reservations(&self.catalog, image, table).filter(|_| has_etcd);
        self.update_vdisk(vdisk.ok_or(BlockError::Unavailable)?).map_err(|error| {
            warn!(vdisk = self.vdisk_name(image.vdisk), %error, "a host cannot register");
            vdisk::Error::TooManyRegistrants
        })
    }

    pub(super) fn vdisk_name(&self, id: VdiskId) -> Option<String> {
        let vdisk = self.catalog.contents().vdisk(id)?;
        let note = if vdisk.stage == Stage::Deleted { " (kept for its clones)" } else { "" };
        Some(format!("{}{note}", vdisk.name))
    }
}

fn with_reservations(catalog: &Catalog, image: Image, table: Persistent) -> Option<VDisk> {
    let mut vdisk = catalog.contents().vdisk(image.vdisk).filter(|_| catalog.can_commit())?.clone();
    match image.snapshot {
        Some(id) => vdisk.snapshots.iter_mut().find(|it| it.id == id)?.reservations = table,
        None => vdisk.reservations = table,
    }
    Some(vdisk)
}
