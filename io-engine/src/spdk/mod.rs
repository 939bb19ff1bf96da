//! NVMe devices driven from user space, through SPDK.
//!
//! Each thread that does I/O has a [`Lane`] over a queue pair of its own, which it polls. All that can
//! block is left to the device's supervisor.

mod access;
mod controller;
mod environment;
mod lane;
mod pair;
mod reservation;
mod shim;
mod status;
mod supervisor;

use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::{io, thread};

use block::{DiskError, DiskOp};

use crate::{DeviceError, DeviceOptions, TransportId};
pub use environment::expect_pcie;
pub use lane::Lane;
use lane::{Durability, Manner};
use supervisor::{Berth, Loss, Supervisor};

/// An open namespace. Its supervisor closes it once this is dropped, so dropping it does not block.
pub struct Namespace {
    id: TransportId,
    manner: Manner,
    loss: Arc<Loss>,
    supervisor: mpsc::Sender<Arc<Berth>>,
    /// For blocking callers, in turn.
    common_berth: Mutex<Arc<Berth>>,
}

impl Namespace {
    /// Returns the disk and its size in bytes.
    pub fn open(id: &TransportId, options: &DeviceOptions) -> Result<(Self, u64), DeviceError> {
        let (loss, berth) = <(Arc<Loss>, Arc<Berth>)>::default();
        let ((supervisor, arrivals), (opened, outcome)) = (mpsc::channel(), mpsc::channel());
        let serve = {
            let (id, wait) = (id.clone(), options.in_use_wait);
            let (loss, berth) = (loss.clone(), berth.clone());
            move || match Supervisor::open(&id, wait, berth) {
                Ok(supervisor) => {
                    let _ = opened.send(Ok(supervisor.facts));
                    supervisor.run(&id, &arrivals, &loss);
                }
                Err(error) => _ = opened.send(Err(error)),
            }
        };
        let failed = |error| DeviceError::Io { path: access::name(id), step: "open", error };
        thread::Builder::new().name("spdk-supervisor".into()).spawn(serve).map_err(failed)?;
        let facts = outcome.recv().expect("the supervisor answers before it ends")?;
        let durability = match (options.flush && facts.has_volatile_cache, id.is_pcie()) {
            (false, _) => Durability::Given,
            (true, true) => Durability::ForceUnitAccess,
            (true, false) => Durability::FlushAfter,
        };
        let manner = Manner {
            sector_bytes: facts.sector_bytes.into(),
            is_pcie: id.is_pcie(),
            has_volatile_cache: facts.has_volatile_cache,
            can_deallocate: facts.can_deallocate,
            durability,
            crdt: facts.crdt,
        };
        let namespace =
            Self { id: id.clone(), manner, loss, supervisor, common_berth: berth.into() };
        Ok((namespace, facts.size_bytes))
    }

    pub fn id(&self) -> &TransportId {
        &self.id
    }

    pub fn is_lost(&self) -> bool {
        self.loss.get().is_some()
    }

    /// Its requests wait until the supervisor has reserved the namespace and made its queue pair.
    pub fn lane(&self) -> Lane {
        let berth = Arc::<Berth>::default();
        // A supervisor that has ended has declared the device lost, which fails the lane's requests.
        let _ = self.supervisor.send(berth.clone());
        Lane::new(self.manner, berth, self.loss.clone())
    }

    /// Blocks.
    pub fn perform(&self, op: DiskOp) -> io::Result<DiskOp> {
        let berth = self.common_berth.lock().unwrap_or_else(PoisonError::into_inner);
        let mut lane = Lane::new(self.manner, berth.clone(), self.loss.clone());
        lane.submit(op, 0);
        loop {
            let mut outcome = None;
            lane.poll(|ended| outcome = Some(ended));
            match outcome {
                Some((_, op, Ok(()))) => return Ok(op),
                Some((.., Err(DiskError::NoSpace))) => {
                    return Err(io::ErrorKind::StorageFull.into());
                }
                Some((.., Err(DiskError::Io { errno }))) => {
                    return Err(io::Error::from_raw_os_error(errno));
                }
                Some((.., Err(error @ DiskError::Unreachable))) => {
                    return Err(io::Error::other(error));
                }
                None => thread::sleep(controller::NAP),
            }
        }
    }
}
