//! A blocking client of etcd 3.4 and later. It uses the JSON gateway, which needs no `protoc`.

mod config;
mod endpoint;
mod error;
mod gateway;
mod tls;
mod watch;
mod wire;

pub use config::{Config, Credentials};
pub use error::{Cause, Error, NoCompaction};

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;
use std::{mem, thread};

use serde_json::{Value, json};

use crate::kv::{Change, Lease, Revision, Transaction, Update};
use gateway::{Gateway, Resend};
use watch::{End, watch};
use wire::Prefix;

const PAGE_KEYS: usize = 1000;
const TRANSIENT_PAUSE: Duration = Duration::from_millis(200);
const LASTING_PAUSE: Duration = Duration::from_secs(1);
/// etcd counts revisions in an `i64`, and never gets here.
const NEVER: Revision = i64::MAX as Revision;
const FIRST_REVISION: Revision = 1;
/// More than five minutes of a busy etcd, and far less than fills its default quota.
const MAX_KEPT_REVISIONS: Revision = 50_000;

/// Each request takes at most 2 s, and goes first to the endpoint that last worked.
/// Clones share their connections.
#[derive(Clone)]
pub struct Client {
    gateway: Arc<Gateway>,
    prefix: Prefix,
}

impl Client {
    /// Checks the configuration and reads its files. It does not connect.
    pub fn new(config: Config) -> Result<Self, Error> {
        let prefix = Prefix::new(&config.prefix).ok_or(Error::config("the prefix is empty"))?;
        Ok(Self { gateway: Arc::new(Gateway::new(config)?), prefix })
    }

    /// Every key in order, as of one revision that is no older than this call.
    pub fn list(&self) -> Result<Update, Error> {
        let mut update = Update { is_whole: true, changes: Vec::new(), revision: 0 };
        let mut start = self.prefix.start();
        loop {
            let request = json!({
                "key": start,
                "range_end": self.prefix.end(),
                "limit": PAGE_KEYS,
                "revision": update.revision.to_string(),
            });
            let page: wire::Range = self.gateway.call("kv/range", &request, Resend::Freely)?;
            // The header has the newest revision, even if an older one was read.
            if update.revision == 0 {
                update.revision = page.header.revision;
            }
            let next = page.kvs.last().filter(|_| page.more).map(wire::KeyValue::next_key);
            update.changes.extend(page.kvs.into_iter().map(|pair| self.prefix.change(pair, false)));
            match next {
                Some(key) => start = key,
                None => return Ok(update),
            }
        }
    }

    /// Reports every key, then every change, until `on_update` breaks. It reports errors and goes
    /// on. A whole update comes again whenever changes may have been missed.
    ///
    /// An update without changes comes each time the watch is opened: after an error, to show that
    /// etcd is back, and every 2 s while nothing happens.
    pub fn follow(&self, mut on_update: impl FnMut(Result<Update, Error>) -> ControlFlow<()>) {
        let (mut known, mut was_cancelled) = (None, false);
        loop {
            let report = match &mut known {
                None => self.list().inspect(|update| known = Some(update.revision)),
                Some(revision) => {
                    let (index, endpoint) = self.gateway.preferred();
                    let end = watch(&self.prefix, endpoint, revision, |update| {
                        was_cancelled = false;
                        on_update(Ok(update))
                    });
                    match end {
                        End::Stopped => return,
                        End::Silent => continue,
                        End::HistoryLost => {
                            known = None;
                            thread::sleep(TRANSIENT_PAUSE);
                            continue;
                        }
                        End::Cancelled(cause) => {
                            // A list renews a stale token, which etcd 3.4.16 calls a lack of
                            // permission. So only a second cancellation is worth a report.
                            known = None;
                            if !mem::replace(&mut was_cancelled, true) {
                                continue;
                            }
                            Err(self.gateway.blame(index, cause))
                        }
                        End::Failed(cause) => Err(self.gateway.blame(index, cause)),
                    }
                }
            };
            let pause = match &report {
                Ok(_) => Duration::ZERO,
                Err(error) if error.is_transient() => TRANSIENT_PAUSE,
                Err(_) => LASTING_PAUSE,
            };
            if on_update(report).is_break() {
                return;
            }
            thread::sleep(pause);
        }
    }

    /// The key as of a moment during this call, or `None` if it is absent.
    pub fn last_change(&self, key: &str) -> Result<Option<Change>, Error> {
        let request = json!({ "key": self.prefix.key(key) });
        let mut range: wire::Range = self.gateway.call("kv/range", &request, Resend::Freely)?;
        Ok(range.kvs.pop().map(|pair| self.prefix.change(pair, false)))
    }

    /// The revision after the transaction, or `None` if a guard failed. After an error it may have
    /// happened, or may yet happen. It never happens twice.
    pub fn commit(&self, transaction: &Transaction) -> Result<Option<Revision>, Error> {
        let lease = transaction.lease.map_or(0, |lease| lease.0).to_string();
        let guards = transaction.guards.iter().map(|(key, revision)| {
            let (key, revision) = (self.prefix.key(key), revision.to_string());
            json!({ "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": revision })
        });
        let puts = transaction.puts.iter().map(|(key, value)| {
            let (key, value) = (self.prefix.key(key), wire::encode(value));
            json!({ "request_put": { "key": key, "value": value, "lease": lease } })
        });
        let deletes = (transaction.deletes.iter())
            .map(|key| json!({ "request_delete_range": { "key": self.prefix.key(key) } }));
        let request = json!({
            "compare": Value::from_iter(guards),
            "success": Value::from_iter(puts.chain(deletes)),
        });
        let outcome: wire::Outcome = self.gateway.call("kv/txn", &request, Resend::IfUnapplied)?;
        Ok(outcome.succeeded.then_some(outcome.header.revision))
    }

    /// `ttl` is rounded up to whole seconds, and to etcd's minimum, which is 2 s by default.
    pub fn grant_lease(&self, ttl: Duration) -> Result<Lease, Error> {
        let request = json!({ "TTL": ttl.as_nanos().div_ceil(1_000_000_000).to_string() });
        // A lease whose grant was lost holds no keys, and expires.
        let grant: wire::Lease = self.gateway.call("lease/grant", &request, Resend::Freely)?;
        Ok(Lease(grant.id))
    }

    /// Starts the lease's time afresh. False if it has expired or was revoked.
    pub fn keep_alive(&self, lease: Lease) -> Result<bool, Error> {
        let request = json!({ "ID": lease.0.to_string() });
        let renewal: wire::Lease =
            self.gateway.call("lease/keepalive", &request, Resend::Freely)?;
        Ok(renewal.ttl_seconds > 0)
    }

    /// Ends the lease and deletes its keys, unless that has happened already.
    pub fn revoke(&self, lease: Lease) -> Result<(), Error> {
        self.ensure("lease/revoke", &json!({ "ID": lease.0.to_string() }), &Cause::LeaseExpired)
    }

    /// Discards the history before `revision`, unless that has happened already. It does so for
    /// all of etcd, not only for the prefix.
    pub fn compact(&self, revision: Revision) -> Result<(), Error> {
        let request = json!({ "revision": revision.to_string() });
        self.ensure("kv/compaction", &request, &Cause::Compacted)
    }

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

    /// Admits only the user `root` from now on. It may be repeated by that user.
    pub fn require_root(&self, password: &str) -> Result<(), Error> {
        let user = json!({ "name": "root", "password": password });
        self.ensure("auth/user/add", &user, &Cause::Refused("user name already exists".into()))?;
        let grant = json!({ "user": "root", "role": "root" });
        self.gateway.call::<wire::Outcome>("auth/user/grant", &grant, Resend::Freely)?;
        self.gateway.call::<wire::Outcome>("auth/enable", &json!({}), Resend::Freely).map(drop)
    }

    fn peek(&self, mut range: Value) -> Result<wire::Range, Error> {
        (range["limit"], range["keys_only"]) = (1.into(), true.into());
        self.gateway.call("kv/range", &range, Resend::Freely)
    }

    fn ensure(&self, method: &str, request: &Value, if_done: &Cause) -> Result<(), Error> {
        match self.gateway.call::<wire::Outcome>(method, request, Resend::Freely) {
            Err(error) if error.cause != *if_done => Err(error),
            _ => Ok(()),
        }
    }
}
