//! Keeps the roots of the journals that each shard's vDisks share.
//!
//! A shard ends its own journals. Those of an earlier run end once no vDisk's root names them.

use std::collections::{BTreeSet, VecDeque};

use catalog::{Catalog, Ticket};
use store::{JournalId, Root};

use crate::shard::Command;

pub(super) struct Journals {
    old: BTreeSet<JournalId>,
    /// What the shards are told once the catalog has an edit durably.
    answers: Vec<(Ticket, Command)>,
}

fn named(catalog: &Catalog) -> impl Iterator<Item = JournalId> {
    catalog.contents().vdisks.iter().filter_map(|vdisk| vdisk.root.journal())
}

impl Journals {
    pub fn new(catalog: &Catalog) -> Self {
        // A root can name one that had yet to commit its own.
        let old = catalog.contents().journals.keys().copied().chain(named(catalog)).collect();
        Self { old, answers: Vec::new() }
    }

    pub fn record(&mut self, catalog: &mut Catalog, id: JournalId, root: Option<Root>) {
        let Some(root) = root else {
            catalog.forget_journal(id);
            return;
        };
        self.answers.push(match catalog.set_journal(id, root) {
            Ok(ticket) => (ticket, Command::JournalCommitted(id)),
            Err(_) => (Ticket::default(), Command::DeleteJournal(id)),
        });
    }

    pub fn advance(&mut self, catalog: &mut Catalog, out: &mut VecDeque<Command>) {
        let is_open = catalog.is_open();
        let is_unneeded = |id: &JournalId| is_open && named(catalog).all(|other| other != *id);
        for id in Vec::from_iter(self.old.extract_if(.., is_unneeded)) {
            self.answers.push((catalog.forget_journal(id), Command::DeleteJournal(id)));
        }
        let due = self.answers.extract_if(.., |(ticket, _)| catalog.is_committed(*ticket));
        out.extend(due.map(|(_, answer)| answer));
    }
}
