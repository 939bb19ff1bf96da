//! What the shards are told once the catalog has an edit durably.

use std::collections::VecDeque;

use block::BlockError;
use catalog::{Catalog, Ticket};

use crate::shard::{Command, Receipt, Vdisk, VdiskId};

pub(super) enum Change {
    Open(Vdisk),
    Update(Vdisk),
    Delete(VdiskId),
}

impl Change {
    fn vdisk(&self) -> VdiskId {
        match self {
            Self::Open(vdisk) | Self::Update(vdisk) => vdisk.record.id,
            Self::Delete(id) => *id,
        }
    }
}

#[derive(Default)]
pub(super) struct Uncommitted {
    changes: VecDeque<(Ticket, Change)>,
    roots: Vec<(Ticket, VdiskId)>,
    reservations: Vec<(Ticket, VdiskId, Receipt)>,
}

impl Uncommitted {
    /// Changes are told in order.
    pub fn push_change(&mut self, ticket: Ticket, change: Change) {
        self.changes.push_back((ticket, change));
    }

    pub fn push_root(&mut self, ticket: Ticket, vdisk: VdiskId) {
        self.roots.push((ticket, vdisk));
    }

    pub fn push_reservations(&mut self, ticket: Ticket, vdisk: VdiskId, receipt: Receipt) {
        self.reservations.push((ticket, vdisk, receipt));
    }

    pub fn has_change_of(&self, vdisk: VdiskId) -> bool {
        self.changes.iter().any(|(_, change)| change.vdisk() == vdisk)
    }

    pub fn cancel_openings(&mut self, vdisks: &[VdiskId]) {
        self.changes
            .retain(|(_, it)| !(matches!(it, Change::Open(_)) && vdisks.contains(&it.vdisk())));
    }

    pub fn discard(&mut self, vdisks: &[VdiskId], out: &mut VecDeque<Command>) {
        self.changes.retain(|(_, change)| !vdisks.contains(&change.vdisk()));
        self.roots.retain(|(_, vdisk)| !vdisks.contains(vdisk));
        for (.., receipt) in self.reservations.extract_if(.., |it| vdisks.contains(&it.1)) {
            out.push_back(Command::ReservationsSaved(receipt, Err(BlockError::Unavailable.into())));
        }
    }

    pub fn poll_change(&mut self, catalog: &Catalog) -> Option<Change> {
        self.changes.pop_front_if(|it| catalog.is_committed(it.0)).map(|(_, change)| change)
    }

    /// Answers the shards' own edits.
    pub fn acknowledge(&mut self, catalog: &Catalog, out: &mut VecDeque<Command>) {
        let roots = self.roots.extract_if(.., |it| catalog.is_committed(it.0));
        out.extend(roots.map(|(_, vdisk)| Command::RootCommitted(vdisk)));
        let saved = self.reservations.extract_if(.., |it| catalog.is_committed(it.0));
        out.extend(saved.map(|(.., receipt)| Command::ReservationsSaved(receipt, Ok(()))));
    }
}
