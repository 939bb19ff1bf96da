//! The clock, the agenda, and all that is outside the nodes' processes.

use std::collections::BTreeMap;

use block::Buf;
use cluster::records::NodeNumber;
use node::shard::{Completion, Message, Service, Socket};
use rand::RngExt;
use store::StoreConfig;
use store::simulation::{Random, Tuning};

use crate::control;
use crate::drives::{DiskRequest, Drive};
use crate::etcd::{Etcd, Request};
use crate::hosts::Hosts;
use crate::network::{Network, Stream};
use crate::shard::MemoryIo;

#[derive(Clone)]
pub struct Settings {
    pub group_blocks: usize,
    /// Of each disk.
    pub slots: usize,
    pub config: StoreConfig,
    pub tuning: Tuning,
    pub grace_ns: u64,
    pub rebalance_after_ns: Option<u64>,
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

pub enum Event {
    Start {
        machine: usize,
    },
    /// The process stops itself, and is started again.
    Restart(Run),
    RestartUnlessServing(Run),
    ToShard(Seat, Completion),
    Post(Seat, Message<MemoryIo>),
    /// Bytes reach a stream, or its end does.
    Arrive(u64, Option<Vec<u8>>),
    ToControl(Run, control::Input),
    /// For a stalled write, with what its place held when it was sent.
    Disk(DiskRequest, Option<Buf>),
    Revive {
        drive: usize,
    },
    /// A host has connected.
    Accept(Run, Socket<Stream>),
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
    pub drives: Vec<Drive>,
    /// While this is set, every write is held up until then.
    pub stall_of_all_ns: Option<u64>,
    pub network: Network,
    pub etcd: Etcd,
    pub hosts: Hosts,
    pub last_id: u64,
}

impl World {
    pub fn new(settings: Settings, random: Random) -> Self {
        let (agenda, drives, network, etcd, hosts) = Default::default();
        Self {
            now_ns: 0,
            random,
            settings,
            agenda,
            drives,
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
}
