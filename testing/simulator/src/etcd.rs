//! A model of etcd, and of the way to it.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::ops::Deref;

use rand::RngExt;
use store::time::SECOND;

use crate::IS_TRACING;
use crate::control::Input;
use crate::world::{Event, Run, World};
use cluster::etcd::{Cause, Error};
use cluster::kv::{Change, Lease, Revision, Transaction};
use cluster::membership::announce;
use cluster::records::{Key, NodeNumber, Owner};
use cluster::{View, simulation};
use node::control::EtcdEvent;

const LEASE_NS: u64 = 4 * SECOND;
const TIMEOUT_NS: u64 = 2 * SECOND;

pub const TIMED_OUT: Error = Error { endpoint: None, cause: Cause::TimedOut };

pub enum Request {
    Commit(Transaction),
    /// Renews the process's lease, and announces it if the lease is new or its view does not show it.
    Renew {
        owner: Owner,
        is_shown: bool,
    },
}

#[derive(Default)]
struct Watch {
    revision: Revision,
    is_scheduled: bool,
}

#[derive(Default)]
pub struct Etcd {
    keys: simulation::Etcd,
    /// The checks look at every step, and parsing the keys is dear.
    view: OnceCell<View>,
    /// When each revision was made that had more than leases and progress.
    changed_at_ns: BTreeMap<Revision, u64>,
    /// When each ends. A lease has the number of its process's run.
    leases: BTreeMap<u64, u64>,
    watches: BTreeMap<Run, Watch>,
    away_until_ns: u64,
    /// By machine: until when it cannot reach etcd, and until when its watch alone is silent.
    cut_until_ns: BTreeMap<usize, u64>,
    pub lags_until_ns: BTreeMap<usize, u64>,
}

impl Deref for Etcd {
    type Target = simulation::Etcd;

    fn deref(&self) -> &Self::Target {
        &self.keys
    }
}

impl Etcd {
    pub fn holding(keys: simulation::Etcd) -> Self {
        Self { keys, ..Self::default() }
    }

    pub fn view(&self) -> &View {
        self.view.get_or_init(|| self.keys.view())
    }

    /// Since when a copy as of `revision` has been out of date.
    pub fn outdated_since_ns(&self, revision: Revision) -> Option<u64> {
        self.changed_at_ns.range(revision + 1..).next().map(|(_, &at_ns)| at_ns)
    }

    pub fn has_node(&self, node: NodeNumber) -> bool {
        self.contains(&Key::Node(node).to_string())
    }

    pub fn reachable_at_ns(&self, machine: usize) -> u64 {
        self.away_until_ns.max(self.cut_until_ns.get(&machine).copied().unwrap_or(0))
    }

    pub fn cut(&mut self, machine: usize, until_ns: u64) {
        let end_ns = self.cut_until_ns.entry(machine).or_default();
        *end_ns = until_ns.max(*end_ns);
    }

    pub fn revoke(&mut self, run: Run) {
        self.leases.entry(run.id).and_modify(|end_ns| *end_ns = 0);
    }

    /// A new leader gives every lease its full time again. If it only froze, they all run out.
    pub fn go_away(&mut self, until_ns: u64, keeps_leases: bool) {
        self.away_until_ns = self.away_until_ns.max(until_ns);
        for end_ns in self.leases.values_mut().filter(|_| keeps_leases) {
            *end_ns = self.away_until_ns + LEASE_NS;
        }
    }
}

impl World {
    pub fn commit(&mut self, transaction: Transaction) -> Option<Revision> {
        let mut keys = transaction.puts.iter().map(|it| &it.0).chain(&transaction.deletes);
        let counts =
            keys.any(|it| !matches!(Key::parse(it), Some(Key::Alive(_) | Key::Progress(_))));
        let revision = self.etcd.keys.commit(transaction)?;
        self.etcd.changed_at_ns.extend(counts.then_some((revision, self.now_ns)));
        self.etcd.view.take();
        let trace = IS_TRACING.then(|| self.etcd.changes(revision - 1, revision).changes);
        for Change { key, value, .. } in trace.into_iter().flatten() {
            let text = || String::from_utf8_lossy(value.as_deref().unwrap_or(b"deleted"));
            note!(self.now_ns, "etcd {revision}: {key} {:.150}", text());
        }
        for run in self.etcd.watches.keys().copied().collect::<Vec<_>>() {
            self.schedule_watch(run);
        }
        Some(revision)
    }

    /// A request that times out is lost, or has landed, or lands long after.
    pub fn ask_etcd(&mut self, run: Run, request: Request) {
        let reachable_ns = self.etcd.reachable_at_ns(run.machine).max(self.now_ns);
        let mut at_ns = reachable_ns + self.delay_ns(self.settings.etcd_ns);
        let is_answered = at_ns < self.now_ns + TIMEOUT_NS && !self.fumbles(run);
        if !is_answered {
            let failure = match request {
                Request::Commit(_) => EtcdEvent::Outcome(Err(TIMED_OUT)),
                Request::Renew { .. } => EtcdEvent::Renewal(Err(TIMED_OUT)),
            };
            let timeout_ns = self.random.random_range(0..TIMEOUT_NS);
            self.schedule(self.now_ns + timeout_ns, Event::ToControl(run, Input::Etcd(failure)));
            match self.random.random_range(0..3) {
                0 => return,
                1 => at_ns += self.random.random_range(0..5 * SECOND),
                _ => {}
            }
        }
        self.schedule(at_ns, Event::Etcd(run, request, is_answered));
    }

    /// A node whose watch lags has a poor way to etcd altogether.
    fn fumbles(&mut self, run: Run) -> bool {
        self.etcd.lags_until_ns.get(&run.machine) > Some(&self.now_ns) && self.random.random()
    }

    pub fn serve_etcd(&mut self, run: Run, request: Request, is_answered: bool) {
        let answer = match request {
            Request::Commit(transaction) => EtcdEvent::Outcome(Ok(self.commit(transaction))),
            Request::Renew { owner, is_shown } => {
                let is_new = !self.etcd.leases.contains_key(&run.id);
                // A lease that the process has given up on is never renewed.
                let lease = if is_new && !is_answered { self.new_id() } else { run.id };
                self.renew_lease(lease, owner, is_shown);
                EtcdEvent::Renewal(Ok(()))
            }
        };
        if is_answered {
            let at_ns = self.now_ns + self.delay_ns(self.settings.etcd_ns);
            self.schedule(at_ns, Event::ToControl(run, Input::Etcd(answer)));
        }
    }

    pub fn renew_lease(&mut self, lease: u64, owner: Owner, is_shown: bool) {
        if self.etcd.leases.insert(lease, self.now_ns + LEASE_NS).is_none() || !is_shown {
            self.commit(announce(owner, Lease(lease as i64)));
        }
    }

    pub fn next_expiry_ns(&self) -> Option<u64> {
        Some(self.etcd.away_until_ns.max(*self.etcd.leases.values().min()?))
    }

    pub fn expire_leases(&mut self) {
        let ended = self.etcd.leases.extract_if(.., |_, end_ns| *end_ns <= self.now_ns);
        for (id, _) in ended.collect::<Vec<_>>() {
            let deletes = self.etcd.keys_under(Lease(id as i64));
            if !deletes.is_empty() {
                self.commit(Transaction { deletes, ..Transaction::default() });
            }
        }
    }

    pub fn open_watch(&mut self, run: Run) {
        self.etcd.watches.retain(|other, _| other.machine != run.machine);
        self.etcd
            .watches
            .insert(run, Watch { revision: self.etcd.revision(), is_scheduled: false });
    }

    fn schedule_watch(&mut self, run: Run) {
        let watch = self.etcd.watches.get_mut(&run).expect("it is open");
        if !std::mem::replace(&mut watch.is_scheduled, true) {
            let lags_ns = self.etcd.lags_until_ns.get(&run.machine).copied().unwrap_or(0);
            let from_ns = self.now_ns.max(lags_ns).max(self.etcd.reachable_at_ns(run.machine));
            let at_ns = from_ns + self.delay_ns(self.settings.etcd_ns);
            self.schedule(at_ns, Event::Watch(run));
        }
    }

    /// Sends some of what the process lacks, or everything as if its revision had been compacted.
    pub fn feed_watch(&mut self, run: Run) {
        let last = self.etcd.revision();
        let Some(known) = self.etcd.watches.get(&run).map(|watch| watch.revision) else { return };
        let update = if self.random.random_ratio(1, if last > known + 3 { 3 } else { 30 }) {
            self.etcd.list()
        } else {
            self.etcd.changes(known, self.random.random_range(known + 1..=last))
        };
        self.etcd.watches.insert(run, Watch { revision: update.revision, is_scheduled: false });
        if update.revision < last {
            self.schedule_watch(run);
        }
        self.schedule(0, Event::ToControl(run, Input::Etcd(EtcdEvent::Update(update))));
    }
}
