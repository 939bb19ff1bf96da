//! The threads that wait for etcd, so that the control thread never does.

use std::ops::ControlFlow;
use std::thread;
use std::time::{Duration, Instant};

use cluster::etcd::{Cause, Client, Error, NoCompaction};
use cluster::kv::{Revision, Transaction};
use cluster::records::{Key, NodeNumber};
use node::control::EtcdEvent;
use parking_lot::Mutex;
use tracing::warn;

use crate::control::ControlHandle;

const RELIST_PAUSE: Duration = Duration::from_secs(2);
const ROOM_PERIOD: Duration = Duration::from_secs(5);
const HISTORY_PERIOD: Duration = Duration::from_secs(60);
/// etcd keeps every version of a key until it is told not to.
const HISTORY: Duration = Duration::from_secs(300);
/// More than a vDisk's record, unless that has hundreds of snapshots.
pub const CHANGE_BYTES: usize = 64 << 10;

pub fn follow(control: &ControlHandle, etcd: &Client) {
    loop {
        // An etcd that is out of reach shows when the lease is renewed.
        etcd.follow(|update| match update.map(|it| control.note_etcd(EtcdEvent::Update(it))) {
            Ok(status) if !status.is_followed => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        });
        thread::sleep(RELIST_PAUSE);
    }
}

pub fn check_room(control: &ControlHandle, etcd: &Client, bytes: usize) -> Result<(), Error> {
    let outcome = etcd.check_room(bytes);
    control.note_etcd(EtcdEvent::Room(outcome.clone()));
    outcome
}

/// etcd applies the transaction that takes it over its quota, and still says that it is out of space.
/// Here that answer means that no vDisk has been made.
pub fn commit(etcd: &Client, transaction: &Transaction) -> Result<Option<Revision>, Error> {
    let is_new_vdisk = |(key, revision): &&(String, Revision)| {
        *revision == 0 && matches!(Key::parse(key), Some(Key::Vdisk(_)))
    };
    match (etcd.commit(transaction), transaction.guards.iter().find(is_new_vdisk)) {
        (Err(error), Some((key, _))) if error.cause == Cause::OutOfSpace => {
            let in_doubt = |_| Cause::Unavailable("it has reached its quota".into());
            Err(Error { cause: etcd.last_change(key)?.map_or(error.cause, in_doubt), ..error })
        }
        (outcome, _) => outcome,
    }
}

/// The lease's renewals report an etcd that is out of reach, so these two do not.
pub fn watch_room(control: &ControlHandle, etcd: &Client) {
    loop {
        _ = check_room(control, etcd, 0);
        thread::sleep(ROOM_PERIOD);
    }
}

/// Keeps etcd's history short. `told` gets what was last found wrong with its length.
pub fn tend_history(
    control: &ControlHandle,
    etcd: &Client,
    own: NodeNumber,
    told: &Mutex<Option<String>>,
) {
    let mark = || (Instant::now(), control.read(|it| it.ownership().view().revision));
    let (mut marked, mut revision) = mark();
    loop {
        if let Ok(warning) = etcd.history_warning() {
            let warning = warning.map(|it| format!("{it}: {}", NoCompaction::REMEDY));
            warning.iter().filter(|_| told.lock().is_none()).for_each(|it| warn!("{it}"));
            *told.lock() = warning;
        }
        thread::sleep(HISTORY_PERIOD);
        if marked.elapsed() < HISTORY {
            continue;
        }
        let first = control.read(|it| it.ownership().view().alive.keys().next().copied());
        if first == Some(own) && etcd.obstacle_to_compaction() == Ok(None) {
            _ = etcd.compact(revision).inspect_err(|error| warn!("cannot compact: {error}"));
        }
        (marked, revision) = mark();
    }
}
