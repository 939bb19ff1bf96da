//! The loaded probes, and which device has which slot of counters.

use std::fmt;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use crate::counters::{Counters, SLOTS};
use crate::programs::{Programs, cause, refused};
use crate::resolve::{Device, Topology};
use crate::{LoadError, Watch, WatchError};

const SWEEP_PERIOD: Duration = Duration::from_secs(1);

/// eBPF programs on the block layer's tracepoints.
///
/// They stay attached until every clone of this and every [`Watch`] is dropped. Each load is
/// independent of any other, in this process or another.
#[derive(Clone)]
pub struct Probes(Arc<Shared>);

pub(crate) struct Shared {
    pub counters: Counters,
    /// One moment on both clocks, since an `Instant` cannot be made from the kernel's number.
    epoch: (Instant, u64),
    registry: Mutex<Registry>,
    /// Ends the sweeper when dropped.
    _stop: Sender<()>,
}

/// A watched device. It is let go once the registry holds the only reference.
pub(crate) struct Watched {
    pub device: Device,
    pub slot: usize,
}

struct Registry {
    programs: Programs,
    watched: Vec<Arc<Watched>>,
}

impl Probes {
    /// Loads and attaches the programs. They count nothing until a path is watched.
    pub fn load() -> Result<Self, LoadError> {
        let (programs, counters) = Programs::load()?;
        let (stop, stopped) = mpsc::channel();
        let now = clock_gettime(ClockId::Monotonic);
        let shared = Arc::new(Shared {
            counters,
            epoch: (Instant::now(), now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64),
            registry: Mutex::new(Registry { programs, watched: Vec::new() }),
            _stop: stop,
        });
        let weak = Arc::downgrade(&shared);
        thread::Builder::new()
            .name("probe-sweeper".into())
            .spawn(move || sweep_until_stopped(&weak, &stopped))
            .map_err(refused("start a thread"))?;
        Ok(Self(shared))
    }

    /// Starts counting the requests of the devices under `path`: a whole device, a partition, a
    /// device-mapper or md stack, or a file or folder on any of those.
    ///
    /// A device that is watched already keeps its counters, which the two watches share.
    pub fn watch(&self, path: impl AsRef<Path>) -> Result<Watch, WatchError> {
        let devices = Topology::of_this_machine().devices_under(path.as_ref())?;
        let mut registry = self.0.registry();
        registry.tidy(&self.0.counters);
        let watched = devices
            .into_iter()
            .map(|device| registry.watch(device, &self.0.counters))
            .collect::<Result<_, _>>()?;
        Ok(Watch::new(Arc::clone(&self.0), watched))
    }

    /// How often the kernel has skipped one of the programs, on any device, if it tells. A request is
    /// [missed](Watch::missed) only if the program's spare was skipped too.
    pub fn recursion_misses(&self) -> Option<u64> {
        self.0.registry().programs.recursion_misses()
    }
}

impl fmt::Debug for Probes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Probes").finish_non_exhaustive()
    }
}

impl Shared {
    pub fn instant(&self, monotonic_ns: u64) -> Instant {
        let (instant, epoch_ns) = self.epoch;
        instant + Duration::from_nanos(monotonic_ns.saturating_sub(epoch_ns))
    }

    fn registry(&self) -> MutexGuard<'_, Registry> {
        self.registry.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Registry {
    fn watch(&mut self, device: Device, counters: &Counters) -> Result<Arc<Watched>, WatchError> {
        if let Some(known) = self.watched.iter().find(|w| w.device.diskseq == device.diskseq) {
            return Ok(Arc::clone(known));
        }
        // A slot's last device may have left requests behind, which the sweep has yet to retire.
        let is_free = |slot: &usize| {
            self.watched.iter().all(|watched| watched.slot != *slot)
                && counters.slots()[*slot].total_in_flight() == 0
        };
        let slot = (0..SLOTS).find(is_free).ok_or(WatchError::TooManyDevices { limit: SLOTS })?;
        counters.slots()[slot].clear();
        if let Err(error) = self.programs.watch(device.diskseq, slot) {
            return Err(WatchError::Refused { device: device.name, reason: cause(&error) });
        }
        let watched = Arc::new(Watched { device, slot });
        self.watched.push(Arc::clone(&watched));
        Ok(watched)
    }

    /// Lets go of devices that nobody reads and requests that have ended. What fails here is tried
    /// again in the next period.
    fn tidy(&mut self, counters: &Counters) {
        self.watched.retain(|watched| {
            Arc::strong_count(watched) > 1 || self.programs.unwatch(watched.device.diskseq).is_err()
        });
        if counters.slots().iter().any(|device| device.total_in_flight() > 0) {
            let _ = self.programs.sweep();
        }
    }
}

fn sweep_until_stopped(shared: &Weak<Shared>, stopped: &Receiver<()>) {
    while stopped.recv_timeout(SWEEP_PERIOD) == Err(RecvTimeoutError::Timeout) {
        if let Some(shared) = shared.upgrade() {
            shared.registry().tidy(&shared.counters);
        }
    }
}
