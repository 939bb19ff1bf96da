//! The client against real etcd.

mod failover;
mod following;
mod keys;
mod security;
mod upkeep;

use std::ops::ControlFlow;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use cluster::etcd::{Cause, Client, Config, Error};
use cluster::kv::{Change, Revision, Transaction, Update};
use testkit::targets::{Etcd, EtcdConfig};

/// It only catches hangs.
const TIMEOUT: Duration = Duration::from_secs(30);

fn config(endpoints: impl IntoIterator<Item = String>) -> Config {
    Config { endpoints: Vec::from_iter(endpoints), prefix: "pool/".into(), ..Config::default() }
}

fn client(etcd: &Etcd) -> Client {
    Client::new(config([etcd.url()])).unwrap()
}

fn putting(pairs: &[(&str, &str)]) -> Transaction {
    let puts = pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect();
    Transaction { puts, ..Transaction::default() }
}

fn put(client: &Client, key: &str, value: &str) -> Revision {
    client.commit(&putting(&[(key, value)])).unwrap().unwrap()
}

fn change(key: &str, value: Option<&str>, revision: Revision) -> Change {
    Change { key: key.into(), value: value.map(Into::into), revision }
}

fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < TIMEOUT, "it never came about");
        thread::sleep(Duration::from_millis(50));
    }
}

/// A thread in `follow`. It is held in each report until the test takes that.
struct Follower(Receiver<Result<Update, Error>>);

impl Follower {
    fn start(client: &Client) -> Self {
        let (client, (sender, receiver)) = (client.clone(), mpsc::sync_channel(0));
        thread::spawn(move || {
            client.follow(|report| match sender.send(report) {
                Ok(()) => ControlFlow::Continue(()),
                Err(_) => ControlFlow::Break(()),
            })
        });
        Self(receiver)
    }

    fn find<T>(&self, pick: impl Fn(Result<Update, Error>) -> Option<T>) -> T {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let report = self.0.recv_timeout(deadline - Instant::now()).unwrap();
            if let Some(found) = pick(report) {
                return found;
            }
        }
    }

    /// The next update that says anything. Transient errors are passed over.
    fn news(&self) -> Update {
        self.find(|report| match report {
            Ok(update) => (update.is_whole || !update.changes.is_empty()).then_some(update),
            Err(error) if error.is_transient() => None,
            Err(error) => panic!("{error}"),
        })
    }

    fn await_watch(&self) {
        self.find(|report| report.ok().filter(|update| !update.is_whole));
    }

    fn error(&self) -> Error {
        self.find(Result::err)
    }
}
