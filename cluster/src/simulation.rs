//! What this crate's tests share with the simulator. Only tests turn this feature on.

use std::collections::BTreeMap;

use crate::View;
use crate::kv::{Change, Lease, Revision, Transaction, Update};
pub use crate::sabotage::{Bug, PLANTED};

/// A model of etcd's keys, revisions and transactions.
#[derive(Default)]
pub struct Etcd {
    keys: BTreeMap<String, (Change, Option<Lease>)>,
    /// The changes of each revision, from the first.
    log: Vec<Vec<Change>>,
}

impl Etcd {
    pub fn revision(&self) -> Revision {
        self.log.len() as Revision
    }

    pub fn list(&self) -> Update {
        let changes = self.keys.values().map(|(change, _)| change.clone()).collect();
        Update { is_whole: true, changes, revision: self.revision() }
    }

    /// A backup, restored after its leases have run out.
    pub fn copy(&self) -> Self {
        let mut keys = self.keys.clone();
        keys.retain(|_, (_, lease)| lease.is_none());
        Self { keys, log: vec![Vec::new(); self.log.len() + 1] }
    }

    pub fn view(&self) -> View {
        View::of(self.list()).expect("the nodes write only what they can read")
    }

    pub fn contains(&self, key: &str) -> bool {
        self.keys.contains_key(key)
    }

    pub fn keys_under(&self, lease: Lease) -> Vec<String> {
        self.keys.iter().filter(|(_, it)| it.1 == Some(lease)).map(|(key, _)| key.clone()).collect()
    }

    /// What has changed after one revision, and up to another.
    pub fn changes(&self, after: Revision, revision: Revision) -> Update {
        let changes = self.log[after as usize..revision as usize].concat();
        Update { is_whole: false, changes, revision }
    }

    /// `None` if a guard fails.
    pub fn commit(&mut self, transaction: Transaction) -> Option<Revision> {
        let Transaction { guards, puts, deletes, lease } = transaction;
        assert!(guards.len().max(puts.len() + deletes.len()) <= Transaction::MAX_OPERATIONS);
        let revision_of = |key| self.keys.get(key).map_or(0, |(change, _)| change.revision);
        guards.iter().all(|(key, revision)| revision_of(key) == *revision).then_some(())?;
        let (revision, mut changes) = (self.revision() + 1, Vec::<Change>::new());
        let puts = puts.into_iter().map(|(key, value)| (key, Some(value)));
        for (key, value) in puts.chain(deletes.into_iter().map(|key| (key, None))) {
            assert!(changes.iter().all(|it| it.key != key), "etcd refuses to change {key} twice");
            let change = Change { key, value, revision };
            match change.value {
                Some(_) => self.keys.insert(change.key.clone(), (change.clone(), lease)),
                None => self.keys.remove(&change.key),
            };
            changes.push(change);
        }
        self.log.push(changes);
        Some(revision)
    }
}
