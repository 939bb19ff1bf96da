//! etcd's room and its history, which decide whether it goes on taking changes.

use serde_json::{Value, json};

use super::gateway::Resend;
use super::{Cause, Client, Error, wire};
use crate::kv::{Revision, Transaction};

/// etcd counts revisions in an `i64`, and never gets here.
const NEVER: Revision = i64::MAX as Revision;
const FIRST_REVISION: Revision = 1;
/// More than five minutes of a busy etcd, and far less than fills its default quota.
const MAX_KEPT_REVISIONS: Revision = 50_000;

/// Why the cluster leaves compaction to etcd's operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NoCompaction {
    #[error("it has keys outside the cluster's prefix, whose history would go too")]
    Shared,
    #[error("its user lacks the role root")]
    NotRoot,
}

impl NoCompaction {
    pub const REMEDY: &str = "run etcd with --auto-compaction-retention=5m";
}

impl Client {
    /// Fails as a transaction that puts `bytes` would, but changes no key. Unlike etcd's alarms, this
    /// needs no rights beyond the prefix.
    pub fn check_room(&self, bytes: usize) -> Result<(), Error> {
        let key = || "room".to_owned();
        let (guards, puts) = (vec![(key(), NEVER)], vec![(key(), vec![0; bytes])]);
        self.commit(&Transaction { guards, puts, ..Transaction::default() }).map(drop)
    }

    /// `None` if [`Self::compact`] would work, and touch only the cluster's history.
    pub fn obstacle_to_compaction(&self) -> Result<Option<NoCompaction>, Error> {
        let look = || {
            // As the end of a range, the key \0 stands for no end.
            let edge = || wire::encode(&[0]);
            for (start, end) in [(edge(), self.prefix.start()), (self.prefix.end(), edge())] {
                if !self.peek(json!({ "key": start, "range_end": end }))?.kvs.is_empty() {
                    return Ok(Some(NoCompaction::Shared));
                }
            }
            // etcd checks the user's rights first, and then that the revision exists.
            self.compact(NEVER).map(|()| None)
        };
        look().or_else(|error| match error.cause {
            Cause::FutureRevision => Ok(None),
            Cause::PermissionDenied => Ok(Some(NoCompaction::NotRoot)),
            _ => Err(error),
        })
    }

    /// Says why, if neither the cluster nor anyone else keeps etcd's history short.
    pub fn history_warning(&self) -> Result<Option<String>, Error> {
        let Some(obstacle) = self.obstacle_to_compaction()? else { return Ok(None) };
        let at = |revision: Revision| {
            self.peek(json!({ "key": self.prefix.start(), "revision": revision.to_string() }))
        };
        let newest = at(0)?.header.revision;
        match at(newest.saturating_sub(MAX_KEPT_REVISIONS).max(FIRST_REVISION)) {
            Ok(_) => Ok(Some(format!(
                "etcd's history is growing towards its quota, and the cluster does not compact it, \
                 because {obstacle}"
            ))),
            Err(error) if error.cause == Cause::Compacted => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn peek(&self, mut range: Value) -> Result<wire::Range, Error> {
        (range["limit"], range["keys_only"]) = (1.into(), true.into());
        self.gateway.call("kv/range", &range, Resend::Freely)
    }
}
