//! Hosts that use the machine's vDisks, and hold every answer against the model.

use std::collections::BTreeMap;
use std::ops::Range;

use block::{BLOCK_BYTES, BlockError, BlockOp, Buf, SECTOR_BYTES};
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::losses::Losses;
use super::machine::{Answer, Machine};
use super::model::{self, Model};
use crate::SnapshotId;
use crate::time::SECOND;

/// The workload keeps to runs of this many blocks, wherever in the vDisk they lie.
pub(super) const REGION_BLOCKS: u64 = 24;
const BLOCK_SECTORS: u64 = (BLOCK_BYTES / SECTOR_BYTES) as u64;
const REGION_SECTORS: u64 = REGION_BLOCKS * BLOCK_SECTORS;
/// No wait may last longer, on the virtual clock.
const TIMEOUT_NS: u64 = 120 * SECOND;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) enum Action {
    Read,
    Write,
    Zero,
    AskAllocation,
}

/// A vDisk, or one of its snapshots.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(super) struct View {
    pub vdisk: u64,
    pub snapshot: Option<SnapshotId>,
}

impl From<u64> for View {
    fn from(vdisk: u64) -> Self {
        Self { vdisk, snapshot: None }
    }
}

#[derive(Debug)]
struct Request {
    view: View,
    action: Action,
    sectors: Range<u64>,
    submitted_ns: u64,
}

pub(super) struct Guest {
    pub model: Model,
    /// The first sector of each region.
    pub regions: Vec<u64>,
}

/// The failures that the faults so far can excuse.
#[derive(Default, Clone, Copy)]
pub(super) struct Excuses {
    pub no_space: bool,
    pub unreadable: bool,
    pub unavailable: bool,
    pub out_of_range: bool,
}

pub(super) struct Hosts {
    pub machine: Machine,
    pub excuses: Excuses,
    pub losses: Losses,
    pub errors: Vec<BlockError>,
    pub longest_wait_ns: u64,
    /// New vDisks start small, and grow as the load reaches further.
    pub grows_vdisks: bool,
    /// Nearly all requests are small enough to be deferred.
    pub favours_small_writes: bool,
    pub guests: BTreeMap<View, Guest>,
    /// The snapshots that the catalog does not list yet.
    pub unlisted: BTreeMap<View, Guest>,
    /// The blocks that hosts were told are mapped.
    pub seen_mapped: u64,
    /// What the last unchecked request read.
    pub peeked: Vec<Buf>,
    requests: BTreeMap<u64, Request>,
    next_request: u64,
}

impl Hosts {
    pub fn new(machine: Machine) -> Self {
        let (excuses, errors, guests, requests) = Default::default();
        Self {
            machine,
            excuses,
            losses: Losses::default(),
            errors,
            longest_wait_ns: 0,
            grows_vdisks: false,
            favours_small_writes: false,
            guests,
            unlisted: BTreeMap::new(),
            seen_mapped: 0,
            peeked: Vec::new(),
            requests,
            next_request: 1,
        }
    }

    /// `stride_blocks` apart, the regions need a map of any height.
    pub fn create_vdisk(&mut self, regions: u64, stride_blocks: u64, replicas: usize) -> u64 {
        let starts = (0..regions).map(|region| region * stride_blocks);
        let model = Model::new(starts.clone().flat_map(|start| start..start + REGION_BLOCKS));
        let blocks = if self.grows_vdisks { REGION_BLOCKS } else { regions * stride_blocks };
        let id = self.machine.create_vdisk(blocks * BLOCK_BYTES as u64, replicas, None);
        self.guests.insert(
            id.into(),
            Guest { model, regions: starts.map(|b| b * BLOCK_SECTORS).collect() },
        );
        id
    }

    /// Its requests may now end in any way.
    pub fn forget(&mut self, view: View) {
        self.guests.remove(&view);
        self.requests.retain(|_, request| request.view != view);
    }

    pub fn in_flight(&self) -> usize {
        self.requests.len()
    }

    pub fn submit(&mut self, view: impl Into<View>, action: Action, sectors: Range<u64>) {
        let view @ View { vdisk, snapshot } = view.into();
        let tag = self.next_request;
        self.next_request += 1;
        let offset = sectors.start * SECTOR_BYTES as u64;
        let len = (sectors.end - sectors.start) * SECTOR_BYTES as u64;
        let (op, value) = match action {
            Action::Read => (BlockOp::Read { offset, len: len as usize }, None),
            Action::Write => (
                BlockOp::Write { offset, data: model::data(tag as u32, &sectors) },
                Some(tag as u32),
            ),
            Action::Zero => (BlockOp::Zero { offset, len }, Some(0)),
            Action::AskAllocation => (BlockOp::Allocation { offset, len }, None),
        };
        if self.grows_vdisks {
            self.machine.grow_vdisk(vdisk, offset + len);
        }
        self.guests.get_mut(&view).expect("a guest").model.begin(tag, &sectors, value);
        self.requests
            .insert(tag, Request { view, action, sectors, submitted_ns: self.machine.now_ns });
        self.machine.with_volume(vdisk, |store, key| match snapshot {
            Some(snapshot) => store.submit_to_snapshot(key, snapshot, tag, op),
            None => store.submit(key, tag, op),
        });
    }

    /// A request that changes nothing, so that the model need not know of it.
    pub fn submit_unchecked(&mut self, vdisk: u64, op: BlockOp) {
        let request = Request {
            view: vdisk.into(),
            action: Action::Zero,
            sectors: 0..0,
            submitted_ns: self.machine.now_ns,
        };
        let tag = self.next_request;
        self.next_request += 1;
        self.requests.insert(tag, request);
        self.machine.with_volume(vdisk, |store, key| store.submit(key, tag, op));
    }

    pub fn last_request(&self) -> u64 {
        self.next_request - 1
    }

    /// Any request, with many of them aimed at the same few blocks.
    pub fn submit_random(&mut self) {
        let random = &mut self.machine.random;
        let takes_snapshots = random.random_ratio(1, 4);
        let guests = self.guests.iter().filter(|(it, _)| takes_snapshots || it.snapshot.is_none());
        let (&view, guest) = guests.choose(random).expect("a guest");
        let is_hot = random.random_ratio(1, 4);
        let reach =
            if self.grows_vdisks { 1 + self.next_request as usize / 20 } else { usize::MAX };
        let region =
            if is_hot { 0 } else { random.random_range(0..guest.regions.len().min(reach)) };
        let unit = if random.random_ratio(1, 4) { 1 } else { BLOCK_SECTORS };
        let units = if is_hot { 4 * BLOCK_SECTORS } else { REGION_SECTORS } / unit;
        let first = random.random_range(0..units);
        let is_small = self.favours_small_writes && random.random_ratio(19, 20);
        let longest = if is_small { 1 } else { [1, 4, units][random.random_range(0..3)] };
        let count = random.random_range(1..=longest.min(units - first));
        let start = guest.regions[region] + first * unit;
        let mut sectors = start..start + count * unit;
        let action = match random.random_range(0..100) {
            0..3 => Action::AskAllocation,
            3..30 => Action::Read,
            _ if view.snapshot.is_some() => Action::Read,
            30..95 => Action::Write,
            _ if is_small => Action::Write,
            _ => Action::Zero,
        };
        if action == Action::Zero && random.random_ratio(1, 10) {
            let last = guest.regions[(region + 2).min(guest.regions.len() - 1)];
            sectors.end = sectors.end.max(last + random.random_range(0..REGION_SECTORS));
        }
        self.submit(view, action, sectors);
    }

    /// One write or read of a random whole block.
    pub fn submit_one_block(&mut self, action: Action) {
        let random = &mut self.machine.random;
        let vdisks = self.guests.iter().filter(|(view, _)| view.snapshot.is_none());
        let (&vdisk, guest) = vdisks.choose(random).expect("a guest");
        let region = guest.regions[random.random_range(0..guest.regions.len())];
        let start = region + random.random_range(0..REGION_BLOCKS) * BLOCK_SECTORS;
        self.submit(vdisk, action, start..start + BLOCK_SECTORS);
    }

    /// Does the same to every region of every view that allows it, and waits for the answers.
    pub fn sweep(&mut self, action: Action) {
        let is_read = matches!(action, Action::Read | Action::AskAllocation);
        for view in self.views().into_iter().filter(|view| is_read || view.snapshot.is_none()) {
            self.sweep_view(view, action);
        }
    }

    pub fn sweep_view(&mut self, view: View, action: Action) {
        for start in self.guests[&view].regions.clone() {
            self.wait_for("room in the queue", |hosts| hosts.in_flight() < 8);
            self.submit(view, action, start..start + REGION_SECTORS);
        }
        self.wait_for_answers();
    }

    pub fn crash(&mut self, power_is_cut: bool) {
        self.machine.crash(power_is_cut);
        self.list_snapshots();
        self.unlisted.clear();
        for request in std::mem::take(&mut self.requests).into_values() {
            self.guests.get_mut(&request.view).expect("a guest").model.abandon(&request.sectors);
        }
    }

    pub fn step(&mut self) {
        self.machine.step();
        self.list_snapshots();
        for Answer { tag, result } in std::mem::take(&mut self.machine.answers) {
            let Some(request) = self.requests.remove(&tag) else { continue };
            self.longest_wait_ns =
                self.longest_wait_ns.max(self.machine.now_ns - request.submitted_ns);
            let model = &mut self.guests.get_mut(&request.view).expect("a guest").model;
            match result {
                Ok(data) if request.action == Action::Read => {
                    model.check_read(tag, &request.sectors, &data)
                }
                Ok(flags) if request.action == Action::AskAllocation => {
                    model.check_allocation(tag, &request.sectors, &flags[0]);
                    self.seen_mapped += flags[0].iter().filter(|&&flag| flag != 0).count() as u64;
                }
                Ok(data) if request.sectors.is_empty() => self.peeked = data,
                Ok(_) => model.acknowledge(tag, &request.sectors, self.next_request),
                Err(error) => {
                    model.abandon(&request.sectors);
                    let is_excused = match error {
                        BlockError::NoSpace => {
                            self.excuses.no_space
                                && matches!(request.action, Action::Write | Action::Zero)
                        }
                        BlockError::Unreadable => self.excuses.unreadable,
                        BlockError::Unavailable => self.excuses.unavailable,
                        BlockError::OutOfRange => self.excuses.out_of_range,
                    };
                    assert!(
                        is_excused,
                        "{request:?} failed at {} ns: {error}",
                        self.machine.now_ns
                    );
                    self.errors.push(error);
                }
            }
        }
        self.watch_losses();
    }

    pub fn wait_for(&mut self, what: &str, mut is_there: impl FnMut(&mut Self) -> bool) {
        let give_up_ns = self.machine.now_ns + TIMEOUT_NS;
        while !is_there(self) {
            assert!(self.machine.now_ns < give_up_ns, "no progress towards {what}");
            self.step();
        }
    }

    pub fn wait_for_answers(&mut self) {
        self.wait_for("answers", |hosts| hosts.requests.is_empty());
    }

    pub fn wait_until_ready(&mut self) {
        self.wait_for("recovery", |hosts| hosts.machine.is_ready());
    }

    pub fn idle(&mut self, duration_ns: u64) {
        let end_ns = self.machine.now_ns + duration_ns;
        self.wait_for("a later time", |hosts| hosts.machine.now_ns >= end_ns);
    }

    pub fn views(&self) -> Vec<View> {
        self.guests.keys().copied().collect()
    }

    /// Those that hosts can write to.
    pub fn vdisks(&self) -> Vec<u64> {
        self.guests.keys().filter(|view| view.snapshot.is_none()).map(|view| view.vdisk).collect()
    }

    /// With those that are only kept for their clones, which come after them.
    pub fn all_vdisks(&self) -> Vec<u64> {
        self.machine.vdisks.keys().copied().collect()
    }

    /// Stops as the daemon does on SIGTERM, and starts again.
    pub fn restart_cleanly(&mut self) {
        for id in self.all_vdisks().into_iter().rev() {
            self.machine.with_volume(id, crate::Store::close_volume);
            if self.machine.vdisks[&id].source.is_some() {
                self.wait_for("closing", |hosts| !hosts.machine.vdisks[&id].is_open);
            }
        }
        self.wait_for("closing", |hosts| hosts.machine.vdisks.values().all(|vdisk| !vdisk.is_open));
        assert!(self.requests.is_empty(), "closing left requests unanswered");
        self.crash(true);
        self.wait_until_ready();
    }

    /// Returns how many blocks were mended, and how many could not be.
    pub fn scrub(&mut self) -> (u64, u64) {
        for id in self.all_vdisks() {
            self.machine.vdisks.get_mut(&id).expect("a vDisk").scrubbed = None;
            self.machine.with_volume(id, crate::Store::scrub);
        }
        self.wait_for("a scrub", |hosts| {
            hosts.machine.vdisks.values().all(|v| v.scrubbed.is_some())
        });
        let reports = self.machine.vdisks.values().filter_map(|vdisk| vdisk.scrubbed);
        reports.fold((0, 0), |sum, report| {
            (sum.0 + report.mended_blocks, sum.1 + report.unreadable_blocks)
        })
    }

    pub fn wait_for_rebuild(&mut self) {
        self.wait_for("a rebuild", |hosts| {
            hosts.machine.reports().all(|report| report.degraded_groups == 0)
        });
    }
}
