//! A blocking client of etcd 3.4 and later. It uses the JSON gateway, which needs no `protoc`.

mod config;
mod endpoint;
mod error;
mod gateway;
mod tls;
mod upkeep;
mod watch;
mod wire;

pub use config::{Config, Credentials};
pub use error::{Cause, Error};
pub use upkeep::NoCompaction;

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use crate::kv::{Change, Lease, Revision, Transaction, Update};
use gateway::{Gateway, Resend};
use wire::Prefix;

const PAGE_KEYS: usize = 1000;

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

    fn ensure(&self, method: &str, request: &Value, if_done: &Cause) -> Result<(), Error> {
        match self.gateway.call::<wire::Outcome>(method, request, Resend::Freely) {
            Err(error) if error.cause != *if_done => Err(error),
            _ => Ok(()),
        }
    }
}
