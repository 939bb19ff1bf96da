//! The clock, the agenda, and all that is outside the nodes' processes.

use std::collections::BTreeMap;

use block::{BLOCK_BYTES, Buf, BufMut, DiskOp};
use placement_core::DiskId;
use rand::RngExt;
use store::StoreConfig;
use store::catalog::ClusterMembership;
use store::simulation::{Random, SimulatedDisk, Tuning};

use crate::control;
use crate::etcd::{Etcd, Request};
use crate::hosts::Hosts;
use crate::network::Network;
use crate::shard::MemoryIo;
use cluster::records::NodeNumber;
use node::shard::{Completion, Message, Service};

#[derive(Clone)]
pub struct Settings {
    pub group_blocks: usize,
    /// Of each disk.
    pub slots: usize,
    pub config: StoreConfig,
    pub tuning: Tuning,
    pub grace_ns: u64,
    pub link_ns: u64,
    pub etcd_ns: u64,
}

/// One start of one machine. What is addressed to an earlier one is lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Run {
    pub machine: usize,
    pub id: u64,
}

/// A shard of a process.
pub type Seat = (Run, usize);

pub struct DiskRequest {
    pub disk: DiskId,
    pub op: DiskOp,
    pub token: u64,
}

pub enum Event {
    Start {
        machine: usize,
    },
    /// The process stops itself, and is started again.
    Restart(Run),
    ToShard(Seat, Completion),
    Post(Seat, Message<MemoryIo>),
    /// Bytes reach a stream, or its end does.
    Arrive(u64, Option<Vec<u8>>),
    ToControl(Run, control::Input),
    /// For a stalled write, with what its place held when it was sent.
    Disk(Seat, DiskRequest, Option<Buf>),
    Restore {
        machine: usize,
        disk: DiskId,
    },
    /// The process's catalog commits.
    Record(Run, ClusterMembership),
    Dial(Seat, NodeNumber, Service),
    /// With whether its sender still waits for the answer.
    Etcd(Run, Request, bool),
    Watch(Run),
}

pub struct World {
    pub now_ns: u64,
    pub random: Random,
    pub settings: Settings,
    /// By time, and then by age.
    pub agenda: BTreeMap<(u64, u64), Event>,
    pub disks: BTreeMap<DiskId, SimulatedDisk>,
    /// Until when some of the writes to a disk are held up, while the others go through.
    pub stalls: BTreeMap<DiskId, u64>,
    /// While this is set, every write is held up until then.
    pub stall_of_all_ns: Option<u64>,
    pub network: Network,
    pub etcd: Etcd,
    pub hosts: Hosts,
    pub last_id: u64,
}

impl World {
    pub fn new(settings: Settings, random: Random) -> Self {
        let (agenda, disks, stalls, network, etcd, hosts) = Default::default();
        Self {
            now_ns: 0,
            random,
            settings,
            agenda,
            disks,
            stalls,
            stall_of_all_ns: None,
            network,
            etcd,
            hosts,
            last_id: 0,
        }
    }

    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn schedule(&mut self, at_ns: u64, event: Event) {
        let id = self.new_id();
        self.agenda.insert((at_ns.max(self.now_ns), id), event);
    }

    /// About `usual_ns`, and now and then far more.
    pub fn delay_ns(&mut self, usual_ns: u64) -> u64 {
        let straggle = if self.random.random_ratio(1, 30) { 20 } else { 1 };
        self.random.random_range(usual_ns / 2..usual_ns * 2) * straggle
    }

    pub fn disk(&mut self, id: DiskId) -> &mut SimulatedDisk {
        self.disks.get_mut(&id).expect("a node has the disk")
    }

    pub fn start_disk_request(&mut self, seat: Seat, request: DiskRequest) {
        let own_ns = self.stalls.get(&request.disk).copied();
        let own_ns =
            own_ns.filter(|&until_ns| until_ns > self.now_ns && self.random.random_ratio(1, 3));
        let stall_ns =
            self.stall_of_all_ns.or(own_ns).filter(|_| matches!(request.op, DiskOp::Write { .. }));
        let at_ns = self.disks[&request.disk]
            .completion_time(stall_ns.unwrap_or(self.now_ns), &mut self.random);
        let before = stall_ns.and_then(|_| self.contents_under(&request));
        self.schedule(at_ns, Event::Disk(seat, request, before));
    }

    fn contents_under(&mut self, request: &DiskRequest) -> Option<Buf> {
        let (offset, len) = request.op.span();
        let mut into = BufMut::new(len as usize);
        self.disks[&request.disk].read(offset, &mut into).ok().map(|()| into.freeze())
    }

    /// A disk works on while its process is paused.
    pub fn end_disk_request(&mut self, seat: Seat, mut request: DiskRequest, before: Option<Buf>) {
        let disk = &self.disks[&request.disk];
        if disk.faults.hung_until_ns > self.now_ns {
            let at_ns = disk.completion_time(disk.faults.hung_until_ns, &mut self.random);
            return self.schedule(at_ns, Event::Disk(seat, request, before));
        }
        if let (Some(before), DiskOp::Write { data, .. }) = (before, &request.op)
            && let Some(now) = self.contents_under(&request)
        {
            assert_overtakes_nothing(&before, &now, &Buf::concat(data));
        }
        let disk = self.disks.get_mut(&request.disk).expect("a node has the disk");
        let result = disk.execute(&mut request.op, &mut self.random);
        if result.is_err() {
            self.excuse_stalled_writes(request.disk);
        }
        let DiskRequest { op, token, .. } = request;
        self.schedule(0, Event::ToShard(seat, Completion::Disk { token, op, result }));
    }

    /// A failing disk tears what it was writing, and so changes under them.
    fn excuse_stalled_writes(&mut self, disk: DiskId) {
        for event in self.agenda.values_mut() {
            if let Event::Disk(_, request, before) = event
                && request.disk == disk
            {
                *before = None;
            }
        }
    }

    /// Ends a process's requests to its disks wherever they are.
    pub fn cut_off_disk_requests(&mut self, run: Run) {
        let is_its = |_: &_, it: &mut Event| matches!(it, Event::Disk(seat, ..) if seat.0 == run);
        for (_, event) in self.agenda.extract_if(.., is_its) {
            if let Event::Disk(_, DiskRequest { disk, op, .. }, _) = event {
                let disk = self.disks.get_mut(&disk).expect("a node has the disk");
                disk.leave_unfinished(&op, &mut self.random);
            }
        }
    }
}

/// Another replica would hide the damage from hosts.
fn assert_overtakes_nothing(before: &[u8], now: &[u8], written: &[u8]) {
    for block in (0..now.len()).step_by(BLOCK_BYTES).map(|start| start..start + BLOCK_BYTES) {
        let is_unharmed =
            [before, written].iter().any(|it| it[block.clone()] == now[block.clone()]);
        assert!(is_unharmed, "a late write lands on a newer one");
    }
}
