//! A cluster of one: it owns all that its own catalog holds, for as long as the catalog's term.

use api::Result;
use catalog::{Catalog, Stage, Ticket};
use cluster::View;
use cluster::records::NodeNumber;
use placement_core::DiskId;

use super::interface::{Decision, EtcdEvent, EtcdStatus, Input, Milestone, Ownership, Timeouts};
use crate::control::vdisks::Vdisks;
use crate::shard::VdiskId;

pub(crate) struct OnCatalog {
    term: u64,
    stale_imports: Vec<VdiskId>,
    /// It has no other node, and nothing in etcd.
    view: View,
}

impl OnCatalog {
    pub fn new(catalog: &Catalog) -> Self {
        let imports = catalog.contents().vdisks.iter().filter(|it| it.stage == Stage::Importing);
        let stale_imports = imports.map(|vdisk| vdisk.id).collect();
        Self { term: catalog.term(), stale_imports, view: View::default() }
    }
}

impl Ownership for OnCatalog {
    fn view(&self) -> &View {
        &self.view
    }

    fn is_own(&self, _: NodeNumber) -> bool {
        false
    }

    fn reaches(&self, _: NodeNumber) -> bool {
        false
    }

    fn epoch_of(&self, _: VdiskId) -> Option<u64> {
        Some(self.term)
    }

    fn all_vdisks(&self, catalog: &Catalog) -> Vec<VdiskId> {
        catalog.contents().vdisks.iter().map(|vdisk| vdisk.id).collect()
    }

    fn trouble(&self) -> Option<&String> {
        None
    }

    fn can_spare(&self, catalog: &Catalog, disks: &[DiskId]) -> bool {
        catalog.could_commit_without(disks)
    }

    fn check_kept(&self, _: VdiskId, _: Ticket) -> Result<()> {
        Ok(())
    }

    fn timeouts(&self) -> Timeouts {
        Timeouts::default()
    }

    fn has_reached(&self, _: Milestone) -> bool {
        true
    }

    fn take_stale_imports(&mut self, _: &Vdisks) -> Vec<VdiskId> {
        std::mem::take(&mut self.stale_imports)
    }

    fn handle(&mut self, _: Input) {}

    fn handle_etcd(&mut self, _: EtcdEvent, _: u64) -> EtcdStatus {
        EtcdStatus::default()
    }

    fn poll(&mut self, _: &mut Catalog, _: &Vdisks, _: u64) -> Option<Decision> {
        None
    }

    fn take_updates(&mut self, _: &Vdisks) -> Vec<Decision> {
        Vec::new()
    }
}
