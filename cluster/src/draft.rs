//! Transactions that are made from a view, and hold only while it does.

use serde::Serialize;

use crate::View;
use crate::kv::Transaction;
use crate::records::{Key, to_json};

/// A transaction that fails if any key that it touches is no longer as the view has it. So one that
/// is delayed or sent again never undoes a later one.
pub(crate) struct Draft<'a> {
    view: &'a View,
    transaction: Transaction,
}

impl<'a> Draft<'a> {
    /// Leaves room for one more step of a few keys.
    const NEARLY_FULL: usize = Transaction::MAX_OPERATIONS - 8;
    /// etcd takes 1.5 MiB by default, and one vDisk's record can be nearly 1 MiB.
    const NEARLY_FULL_BYTES: usize = 512 << 10;

    pub fn new(view: &'a View) -> Self {
        Self::amend(view, None)
    }

    /// The transaction must have been made from this view.
    pub fn amend(view: &'a View, transaction: Option<Transaction>) -> Self {
        Self { view, transaction: transaction.unwrap_or_default() }
    }

    pub fn guard(&mut self, key: Key) -> &mut Self {
        let guard = (key.to_string(), self.view.revision_of(key));
        if !self.transaction.guards.contains(&guard) {
            self.transaction.guards.push(guard);
        }
        self
    }

    pub fn put(&mut self, key: Key, record: &impl Serialize) -> &mut Self {
        self.put_json(key, to_json(record))
    }

    pub fn put_json(&mut self, key: Key, value: Vec<u8>) -> &mut Self {
        let name = key.to_string();
        self.transaction.puts.retain(|(other, _)| *other != name);
        self.transaction.puts.push((name, value));
        self.guard(key)
    }

    pub fn delete(&mut self, key: Key) -> &mut Self {
        self.transaction.deletes.push(key.to_string());
        self.guard(key)
    }

    pub fn is_full(&self) -> bool {
        let bytes: usize = self.transaction.puts.iter().map(|(_, value)| value.len()).sum();
        self.transaction.guards.len() >= Self::NEARLY_FULL || bytes >= Self::NEARLY_FULL_BYTES
    }

    /// `None` if it changes nothing.
    pub fn finish(self) -> Option<Transaction> {
        Some(self.transaction).filter(|it| !it.puts.is_empty() || !it.deletes.is_empty())
    }
}
