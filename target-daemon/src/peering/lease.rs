//! Saying in etcd that this process runs.

use std::time::{Duration, Instant};
use std::{fs, thread};

use cluster::etcd::{self, Client};
use cluster::membership::announce;
use cluster::records::Owner;
use cluster::{LocalNode, ViewError, kv};
use node::control::EtcdEvent;
use parking_lot::Mutex;
use signal_hook::consts::SIGTERM;
use signal_hook::low_level::raise;
use tracing::{debug, error, warn};

use crate::control::ControlHandle;

/// A dead node's vDisks move after this, so it is most of a failover's time.
const LEASE_TIME: Duration = Duration::from_secs(4);
const RENEWAL_PERIOD: Duration = Duration::from_millis(800);

pub struct Lease {
    etcd: Client,
    own: Owner,
    state: Mutex<LeaseState>,
}

#[derive(Clone, Copy)]
enum LeaseState {
    Wanted,
    Held(kv::Lease),
    GivenUp,
}

impl Lease {
    /// It is taken by the first renewal.
    pub fn new(etcd: Client, own: Owner) -> Self {
        Self { etcd, own, state: Mutex::new(LeaseState::Wanted) }
    }

    /// `is_announced` is whether etcd shows this process. An announcement that timed out, or a dead
    /// process's, can land late and take the key away with its own lease.
    pub fn renew(&self, is_announced: bool) -> Result<(), etcd::Error> {
        let mut state = self.state.lock();
        match *state {
            LeaseState::GivenUp => return Ok(()),
            LeaseState::Held(lease) if self.etcd.keep_alive(lease)? => {
                if !is_announced {
                    self.etcd.commit(&announce(self.own, lease))?;
                }
                return Ok(());
            }
            LeaseState::Held(_) => {
                warn!("this node's lease ran out, so others may have taken its vDisks")
            }
            LeaseState::Wanted => {}
        }
        *state = LeaseState::Wanted;
        let lease = self.etcd.grant_lease(LEASE_TIME)?;
        self.etcd.commit(&announce(self.own, lease))?;
        *state = LeaseState::Held(lease);
        Ok(())
    }

    /// Spares the others the wait for it to run out.
    pub fn give_up(&self) {
        let mut state = self.state.lock();
        if let LeaseState::Held(lease) = std::mem::replace(&mut *state, LeaseState::GivenUp)
            && let Err(error) = self.etcd.revoke(lease)
        {
            debug!(%error, "the lease is left to run out");
        }
    }
}

pub fn keep_lease(control: &ControlHandle, lease: &Lease, node: &LocalNode) {
    let (mut before, mut is_announced) = (cpu_ticks(), true);
    loop {
        let (started, outcome) = (Instant::now(), lease.renew(is_announced));
        let now = cpu_ticks();
        let percent = before.zip(now).and_then(|((busy_before, all_before), (busy, all))| {
            (100 * busy.saturating_sub(busy_before)).checked_div(all.saturating_sub(all_before))
        });
        before = now;
        node.set_cpu_percent(percent.unwrap_or(0).min(100) as u8);
        let status = control.note_etcd(EtcdEvent::Renewal(outcome));
        is_announced = status.is_announced;
        // Its disks must not go on taking writes that are meant for the copy's.
        if let Some(cause @ ViewError::Superseded) = status.dismissal {
            error!("stopping, because {cause}");
            lease.give_up();
            return raise(SIGTERM).expect("it is a signal");
        }
        thread::sleep(RENEWAL_PERIOD.saturating_sub(started.elapsed()));
    }
}

/// The machine's busy time and its whole time, from the first line of `/proc/stat`.
fn cpu_ticks() -> Option<(u64, u64)> {
    let text = fs::read_to_string("/proc/stat").ok()?;
    let fields = text.split_whitespace().skip(1).take(8).map(|field| field.parse().ok());
    let ticks: Vec<u64> = fields.collect::<Option<_>>()?;
    let (all, idle_and_waiting): (u64, u64) = (ticks.iter().sum(), ticks.get(3..5)?.iter().sum());
    Some((all - idle_and_waiting, all))
}
