//! A shard's disks, and the store's requests on them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use block::{BufMut, DiskError, DiskOp};
use io_engine::{DeviceKind, DiskQueue, Engine};
use placement_core::{DiskId, OutsideLoad, Placer, Traffic};
use rustix::io::Errno;
use slab::Slab;
use store::{DiskRequest, Pool};

use super::outside_load::{Presence, SharedDisk};
use super::pacing::Pacing;
use super::{Counters, DiskActivity, Latencies};

struct Attachment {
    shared: Arc<SharedDisk>,
    queue: DiskQueue,
    /// The disks whose requests the kernel counts together with this one's.
    seen: Vec<Arc<SharedDisk>>,
    foreground: Counters,
    probe: Counters,
    background: Counters,
    errors: u64,
    latencies: Latencies,
}

struct InFlight {
    disk: DiskId,
    _presence: Presence,
    store_token: u64,
    traffic: Traffic,
    started_ns: u64,
    /// What stands in for it if it is answered early, and `None` once it has been.
    outline: Option<Outline>,
}

/// A request without its buffers, which the kernel keeps until it has done with them.
#[derive(Clone, Copy)]
enum Outline {
    Read { len: usize },
    Write,
    Other,
}

impl Outline {
    fn of(op: &DiskOp) -> Self {
        match op {
            DiskOp::Read { into, .. } => Self::Read { len: into.len() },
            DiskOp::Write { .. } => Self::Write,
            _ => Self::Other,
        }
    }

    fn stand_in(self) -> DiskOp {
        match self {
            Self::Read { len } => DiskOp::Read { offset: 0, into: BufMut::new(len) },
            Self::Write => DiskOp::Write { offset: 0, data: Vec::new() },
            Self::Other => DiskOp::Flush,
        }
    }
}

/// Work for one of this node's disks.
pub struct Request {
    pub disk: DiskId,
    pub token: u64,
    pub op: DiskOp,
    pub traffic: Traffic,
    /// Another node's.
    pub is_foreign: bool,
}

impl From<DiskRequest> for Request {
    fn from(DiskRequest { disk, token, op, traffic, .. }: DiskRequest) -> Self {
        Self { disk, token, op, traffic, is_foreign: false }
    }
}

/// A request on its way back to the store.
pub struct Finished {
    pub token: u64,
    pub op: DiskOp,
    pub result: Result<(), DiskError>,
    pub at_ns: u64,
}

impl Finished {
    fn refused(token: u64, op: DiskOp, at_ns: u64) -> Self {
        Self { token, op, result: Err(DiskError::Io { errno: Errno::NODEV.raw_os_error() }), at_ns }
    }
}

pub struct Disks {
    shard: usize,
    is_node: bool,
    attached: BTreeMap<DiskId, Attachment>,
    requests: Slab<InFlight>,
    reads: Pacing<Finished>,
    /// A running mean of the time that hosts' requests take.
    recent_ns: u64,
}

impl Disks {
    pub fn new(shard: usize, is_node: bool) -> Self {
        let (attached, requests, reads) = (BTreeMap::new(), Slab::new(), Pacing::new());
        Self { shard, is_node, attached, requests, reads, recent_ns: 0 }
    }

    /// Adds, replaces or removes a disk's device. A new device's counts start from zero.
    pub fn set(&mut self, id: DiskId, disk: Option<Arc<SharedDisk>>) {
        self.attached.remove(&id);
        if let Some(shared) = disk {
            let queue = DiskQueue::new(shared.device.clone());
            let (seen, foreground, probe, background, errors, latencies) = Default::default();
            let attachment = Attachment {
                shared,
                queue,
                seen,
                foreground,
                probe,
                background,
                errors,
                latencies,
            };
            self.attached.insert(id, attachment);
        }
        let all: Vec<_> = self.attached.values().map(|disk| Arc::clone(&disk.shared)).collect();
        for disk in self.attached.values_mut() {
            disk.seen = all.iter().filter(|other| disk.shared.sees(other)).cloned().collect();
        }
    }

    /// What a request has lately taken, if any is in flight.
    pub fn expected_ns(&self) -> Option<u64> {
        (!self.requests.is_empty()).then_some(self.recent_ns)
    }

    /// A request for a disk that has no device, or has failed, comes straight back.
    pub fn submit(
        &mut self,
        engine: &mut Engine,
        request: Request,
        now_ns: u64,
    ) -> Result<(), Finished> {
        let Request { disk, token: store_token, op, traffic, is_foreign } = request;
        let Some(Attachment { shared, queue, .. }) = self.attached.get(&disk) else {
            return Err(Finished::refused(store_token, op, now_ns));
        };
        let is_read = matches!(op, DiskOp::Read { .. });
        let _presence = shared.begin_request((!is_foreign).then_some(self.shard), is_read);
        if shared.gate.is_closed() {
            return Err(Finished::refused(store_token, op, now_ns));
        }
        let outline = Some(Outline::of(&op));
        let request =
            InFlight { disk, _presence, store_token, traffic, started_ns: now_ns, outline };
        engine.submit_disk(queue, op, self.requests.insert(request) as u64);
        Ok(())
    }

    /// Answers with an error the requests that failed disks still hold.
    pub fn give_up_on_failed(&mut self, now_ns: u64) -> Vec<Finished> {
        let closed = self.attached.iter().filter(|(_, disk)| disk.shared.gate.is_closed());
        let closed: Vec<_> = closed.map(|(&id, _)| id).collect();
        let held = self.requests.iter_mut().take_while(|_| !closed.is_empty());
        let give_up = |(_, request): (usize, &mut InFlight)| {
            let outline = request.outline.take_if(|_| closed.contains(&request.disk))?;
            Some(Finished::refused(request.store_token, outline.stand_in(), now_ns))
        };
        held.filter_map(give_up).collect()
    }

    pub fn begin_turn(&mut self) {
        self.reads.begin_turn(self.requests.len());
    }

    pub fn release_read(&mut self) -> Option<Finished> {
        self.reads.release()
    }

    pub fn holds_reads(&self) -> bool {
        !self.reads.is_empty()
    }

    /// Takes the engine's completion. What it does not return comes from `release_read`.
    pub fn complete(
        &mut self,
        token: u64,
        op: DiskOp,
        result: Result<(), DiskError>,
        now_ns: u64,
    ) -> Option<Finished> {
        let request = self.requests.remove(token as usize);
        request.outline?;
        let mut is_memory = false;
        match (self.attached.get_mut(&request.disk), &op) {
            (Some(disk), _) if result.is_err() => {
                disk.errors += 1;
                disk.shared.gate.note_error();
            }
            (Some(disk), DiskOp::Read { .. } | DiskOp::Write { .. }) => {
                let is_write = matches!(op, DiskOp::Write { .. });
                let counters = match request.traffic {
                    Traffic::Host => &mut disk.foreground,
                    Traffic::Probe => &mut disk.probe,
                    _ => &mut disk.background,
                };
                counters.count(is_write, op.span().1, now_ns - request.started_ns);
                disk.latencies.record(is_write, now_ns - request.started_ns);
                if request.traffic == Traffic::Host {
                    self.recent_ns = (7 * self.recent_ns + now_ns - request.started_ns) / 8;
                }
                if self.is_node && request.traffic == Traffic::Host {
                    disk.shared.note_service(now_ns - request.started_ns);
                }
                is_memory = disk.shared.device.kind() == DeviceKind::Memory;
            }
            _ => {}
        }
        // A memory disk's time is the shard's own, and must not get it shunned.
        let at_ns = if is_memory { request.started_ns } else { now_ns };
        let finished = Finished { token: request.store_token, op, result, at_ns };
        if is_memory || !matches!(finished.op, DiskOp::Read { .. }) {
            return Some(finished);
        }
        self.reads.hold(finished);
        None
    }

    pub fn report_outside_load(&self, placer: &mut Placer, now: Instant, now_ns: u64) {
        for (&id, disk) in &self.attached {
            placer.set_outside_load(
                id,
                disk.shared.outside_load(Some(self.shard), &disk.seen, now),
                now_ns,
            );
        }
    }

    /// With every request of this process, for another node to judge the disk by.
    pub fn whole_load(&self, id: DiskId) -> OutsideLoad {
        let load = |disk: &Attachment| disk.shared.outside_load(None, &disk.seen, Instant::now());
        self.attached.get(&id).map(load).unwrap_or_default()
    }

    pub fn latencies(&self, id: DiskId) -> Option<Latencies> {
        Some(self.attached.get(&id)?.latencies.clone())
    }

    pub fn report(&self, pool: &Pool, placer: &Placer, now_ns: u64) -> Vec<DiskActivity> {
        let report = |(&disk, attachment): (&DiskId, &Attachment)| {
            let &Attachment { foreground, probe, background, errors, .. } = attachment;
            let mut total = foreground;
            total += probe;
            total += background;
            let (placer, in_flight) =
                (placer.report(disk, now_ns), attachment.shared.total_in_flight());
            DiskActivity { disk, placer, in_flight, total, foreground, probe, background, errors }
        };
        let remote = pool.disks().into_iter().filter(|disk| disk.is_remote()).map(|disk| {
            let (in_flight, total, foreground, probe, background, errors) = Default::default();
            let (disk, placer) = (disk.id(), placer.report(disk.id(), now_ns));
            DiskActivity { disk, placer, in_flight, total, foreground, probe, background, errors }
        });
        self.attached.iter().map(report).chain(remote).collect()
    }
}
