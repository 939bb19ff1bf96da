//! A shard's disks, and the store's requests on them.

use std::collections::BTreeMap;
use std::sync::Arc;

use api::Latencies;
use block::{BufMut, DiskError, DiskOp};
use cluster::{Finished, LocalRequest};
use placement_core::{DiskId, OutsideLoad, Placer, Traffic};
use slab::Slab;
use store::Pool;

use super::clock::Clock;
use super::io::Io;
use super::pacing::Pacing;
use super::reports::{Counters, DiskActivity};
use super::shared_disk::{Presence, SharedDisk};

struct Attachment<I: Io> {
    shared: Arc<SharedDisk>,
    queue: I::Disk,
    /// The disks whose requests the kernel counts together with this one's, itself among them.
    seen: Vec<Arc<SharedDisk>>,
    counts: Counts,
    latencies: Latencies,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    foreground: Counters,
    probe: Counters,
    background: Counters,
    errors: u64,
}

impl<I: Io> Attachment<I> {
    /// Everyone's requests but those of `shard`.
    fn outside_load(&self, io: &I, shard: Option<usize>, now_ns: u64) -> OutsideLoad {
        let own_in_flight = self.seen.iter().map(|disk| u64::from(disk.in_flight(None))).sum();
        let kernel = io.kernel_load(&self.queue, own_in_flight, now_ns);
        OutsideLoad { sibling_in_flight: self.shared.in_flight(shard), kernel }
    }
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
    #[inline]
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

fn refused(token: u64, op: DiskOp, at_ns: u64) -> Finished {
    Finished { token, op, result: Err(DiskError::Io { errno: libc::ENODEV }), at_ns }
}

pub struct Disks<I: Io> {
    shard: usize,
    /// Whether to keep up the pace that the disks bid with.
    bids: bool,
    attached: BTreeMap<DiskId, Attachment<I>>,
    requests: Slab<InFlight>,
    reads: Pacing<Finished>,
    /// A running mean of the time that hosts' requests take.
    recent_ns: u64,
    clock: Clock,
}

impl<I: Io> Disks<I> {
    pub fn new(shard: usize, bids: bool, clock: Clock) -> Self {
        let (attached, requests, reads) = (BTreeMap::new(), Slab::new(), Pacing::new());
        Self { shard, bids, attached, requests, reads, recent_ns: 0, clock }
    }

    /// Adds, replaces or removes a disk's device. A new device's counts start from zero.
    pub fn set(&mut self, io: &mut I, id: DiskId, disk: Option<(Arc<SharedDisk>, I::Device)>) {
        self.attached.remove(&id);
        if let Some((shared, device)) = disk {
            let (queue, (seen, counts, latencies)) = (io.open_disk(device), Default::default());
            self.attached.insert(id, Attachment { shared, queue, seen, counts, latencies });
        }
        let seen_by = |disk: &Attachment<I>| -> Vec<_> {
            let all = self.attached.values();
            let seen = all.filter(|other| I::share_counters(&disk.queue, &other.queue));
            seen.map(|other| other.shared.clone()).collect()
        };
        let seen: Vec<_> = self.attached.values().map(seen_by).collect();
        self.attached.values_mut().zip(seen).for_each(|(disk, seen)| disk.seen = seen);
    }

    /// What a request has lately taken, if any is in flight.
    pub fn expected_ns(&self) -> Option<u64> {
        (!self.requests.is_empty()).then_some(self.recent_ns)
    }

    /// A request for a disk that has no device, or has failed, comes straight back.
    pub fn submit(&mut self, io: &mut I, request: LocalRequest) -> Result<(), Finished> {
        let LocalRequest { disk, token: store_token, op, traffic, is_foreign } = request;
        let now_ns = self.clock.now_ns();
        let Some(Attachment { shared, queue, .. }) = self.attached.get(&disk) else {
            return Err(refused(store_token, op, now_ns));
        };
        let is_read = matches!(op, DiskOp::Read { .. });
        let _presence = shared.begin_request((!is_foreign).then_some(self.shard), is_read);
        if shared.is_closed() {
            return Err(refused(store_token, op, now_ns));
        }
        let outline = Some(Outline::of(&op));
        let request =
            InFlight { disk, _presence, store_token, traffic, started_ns: now_ns, outline };
        io.submit_disk(queue, op, self.requests.insert(request) as u64);
        Ok(())
    }

    /// Answers with an error the requests that failed disks still hold.
    pub fn give_up_on_failed(&mut self, now_ns: u64) -> Vec<Finished> {
        let closed = self.attached.iter().filter(|(_, disk)| disk.shared.is_closed());
        let closed: Vec<_> = closed.map(|(&id, _)| id).collect();
        let held = self.requests.iter_mut().take_while(|_| !closed.is_empty());
        let give_up = |(_, request): (usize, &mut InFlight)| {
            let outline = request.outline.take_if(|_| closed.contains(&request.disk))?;
            Some(refused(request.store_token, outline.stand_in(), now_ns))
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

    /// Takes a completion. What it does not return comes from `release_read`.
    pub fn complete(
        &mut self,
        token: u64,
        op: DiskOp,
        result: Result<(), DiskError>,
    ) -> Option<Finished> {
        let (request, now_ns) = (self.requests.remove(token as usize), self.clock.now_ns());
        request.outline?;
        let mut is_memory = false;
        match (self.attached.get_mut(&request.disk), &op) {
            (Some(disk), _) if result.is_err() => {
                disk.counts.errors += 1;
                disk.shared.note_error();
            }
            (Some(disk), DiskOp::Read { .. } | DiskOp::Write { .. }) => {
                let is_write = matches!(op, DiskOp::Write { .. });
                let counters = match request.traffic {
                    Traffic::Host => &mut disk.counts.foreground,
                    Traffic::Probe => &mut disk.counts.probe,
                    _ => &mut disk.counts.background,
                };
                let elapsed_ns = now_ns - request.started_ns;
                counters.count(is_write, op.span().1, elapsed_ns);
                disk.latencies.record(is_write, elapsed_ns);
                if request.traffic == Traffic::Host {
                    self.recent_ns = (7 * self.recent_ns + elapsed_ns) / 8;
                    if self.bids {
                        disk.shared.note_service(elapsed_ns);
                    }
                }
                is_memory = disk.shared.is_memory();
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

    pub fn report_outside_load(&self, io: &I, placer: &mut Placer, now_ns: u64) {
        for (&id, disk) in &self.attached {
            placer.set_outside_load(id, disk.outside_load(io, Some(self.shard), now_ns), now_ns);
        }
    }

    /// With every request of this process, for another node to judge the disk by.
    pub fn whole_load(&self, io: &I, id: DiskId) -> OutsideLoad {
        let disk = self.attached.get(&id);
        disk.map(|disk| disk.outside_load(io, None, io.now_ns())).unwrap_or_default()
    }

    pub fn latencies(&self, id: DiskId) -> Option<Latencies> {
        Some(self.attached.get(&id)?.latencies.clone())
    }

    pub fn report(&self, pool: &Pool, placer: &Placer, now_ns: u64) -> Vec<DiskActivity> {
        let own = self.attached.iter().map(|(&id, it)| (id, it.shared.in_flight(None), it.counts));
        let remote = pool.disks().into_iter().filter(|disk| disk.is_remote());
        let report = |(disk, in_flight, Counts { foreground, probe, background, errors })| {
            let (placer, total) = (placer.report(disk, now_ns), foreground + probe + background);
            DiskActivity { disk, placer, in_flight, total, foreground, probe, background, errors }
        };
        own.chain(remote.map(|disk| (disk.id(), 0, Counts::default()))).map(report).collect()
    }
}
