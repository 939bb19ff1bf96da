//! The thread that does for one device everything that can block.
//!
//! It connects, makes and frees the queue pairs, serves the admin queue, and notices a loss.

use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use super::access::{Lock, check_namespace, check_pci_device, name, unsuitable};
use super::controller::Controller;
use super::environment::{self, ExitHold};
use super::pair::Pair;
use super::reservation::Reservation;
use super::shim::{self, Facts};
use crate::{DeviceError, TransportId};

const TICK: Duration = Duration::from_millis(100);

/// Where the supervisor leaves a queue pair for one user. It takes the lock only to put the pair there
/// and to take it away, and the user only ever tries it.
pub type Berth = Mutex<Option<Pair>>;

/// Why a device is lost, once it is. From then on it cannot reach our memory, unless a pair is polled.
pub type Loss = OnceLock<String>;

pub struct Supervisor {
    berths: Vec<Arc<Berth>>,
    reservation: Option<Reservation>,
    // The fields are dropped in this order.
    controller: Controller,
    _lock: Lock,
    exit: ExitHold,
    pub facts: Facts,
}

impl Supervisor {
    /// `first` gets a pair for reading, which reserves nothing.
    pub fn open(id: &TransportId, wait: Duration, first: Arc<Berth>) -> Result<Self, DeviceError> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::ResourceBusy => unsuitable(id, "another host has reserved it"),
            _ => DeviceError::Io { path: name(id), step: "open", error },
        };
        let mut lock = None;
        if let Some(address) = id.pci_address() {
            check_pci_device(id, address)?;
            lock = Some(Lock::take(id, None, wait)?);
        }
        environment::start(id.is_pcie(), wait)
            .map_err(|error| unsuitable(id, error.to_string()))?;
        let exit = ExitHold::new();
        // SAFETY: SPDK has just been started.
        let controller = unsafe { Controller::connect(id) }.map_err(failed)?;
        let facts = check_namespace(id, controller.facts())?;
        let _lock = lock.map_or_else(|| Lock::take(id, Some(&facts), wait), Ok)?;
        let mut supervisor =
            Self { berths: Vec::new(), reservation: None, controller, _lock, exit, facts };
        if facts.can_reserve && !id.is_pcie() {
            // SAFETY: the reservation is dropped before the controller.
            let pair = unsafe { supervisor.controller.open_pair() }.map_err(failed)?;
            supervisor.reservation =
                Some(Reservation::survey(&supervisor.controller, pair).map_err(failed)?);
        }
        supervisor.supply(first).map_err(failed)?;
        // Complaints about optional features must not pass for the cause of a later loss.
        shim::with_complaint("");
        Ok(supervisor)
    }

    /// Fills each berth that arrives, until the device is dropped or lost, or the process exits.
    pub fn run(mut self, id: &TransportId, arrivals: &Receiver<Arc<Berth>>, loss: &Loss) {
        while !self.exit.is_awaited() {
            let outcome = match arrivals.recv_timeout(TICK) {
                Ok(berth) => self.reserve().and_then(|()| self.supply(berth)),
                Err(RecvTimeoutError::Timeout) => self.controller.tend(),
                Err(RecvTimeoutError::Disconnected) => break,
            };
            if let Some(reason) = loss.get().cloned().or(outcome.err().map(|it| it.to_string())) {
                self.controller.give_up();
                let reason = loss.get_or_init(|| reason);
                return tracing::error!(path = id.disk_name(), "the device is lost: {reason}");
            }
            // One that was left with commands stays, since freeing it would wait for them.
            self.berths.retain(|berth| {
                Arc::strong_count(berth) > 1 || occupant(berth).take_if(|it| it.is_idle()).is_none()
            });
        }
        // With writes still in flight, the key stays for the next start to fence.
        let pairs: Vec<_> = self.berths.iter().filter_map(|berth| vacate(berth)).collect();
        if let Some(reservation) = self.reservation.take()
            && pairs.iter().all(Pair::is_idle)
        {
            reservation.release(&self.controller);
        }
    }

    fn reserve(&mut self) -> io::Result<()> {
        self.reservation.as_mut().map_or(Ok(()), |reservation| reservation.take(&self.controller))
    }

    fn supply(&mut self, berth: Arc<Berth>) -> io::Result<()> {
        // SAFETY: nobody else takes a pair out of a berth, and `drop` empties them all.
        let pair = unsafe { self.controller.open_pair() }?;
        *occupant(&berth) = Some(pair);
        self.berths.push(berth);
        Ok(())
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.berths.iter().for_each(|berth| drop(vacate(berth)));
    }
}

fn occupant(berth: &Berth) -> MutexGuard<'_, Option<Pair>> {
    berth.lock().unwrap_or_else(PoisonError::into_inner)
}

fn vacate(berth: &Berth) -> Option<Pair> {
    occupant(berth).take()
}
