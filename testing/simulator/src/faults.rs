//! What goes wrong. Each fault ends by itself, at the time that it is given.

use placement_core::DiskId;
use rand::RngExt;
use rand::seq::IndexedRandom;
use store::DiskState;
use store::time::SECOND;

use crate::machine::{Machine, Process};
use crate::site::Cluster;
use crate::world::Event;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Kill,
    PowerCut,
    /// Every machine at once.
    Blackout,
    Freeze,
    PauseShard,
    PauseReconciler,
    /// From the other nodes and from etcd.
    Isolate,
    CutFromPeers,
    /// From etcd, together with one other node, to which it can still talk.
    SplitOffPair,
    /// From etcd and from all nodes but one, whose watch lags.
    Estrange,
    /// The same, but the one node hears of the takeover.
    CutFromSuccessor,
    CutOneWay,
    /// It hears no other node.
    Deafen,
    CutFromEtcd,
    LagWatch,
    EtcdAway,
    /// Its end of a connection closes, and what it last sent arrives only when the fault ends.
    Reset,
    HangDisk,
    SlowDisk,
    /// Some writes to a disk land only when the fault ends.
    StallWrites,
    /// It gives errors, and comes back with what it had acknowledged.
    FailDisk,
    DrainDisk,
}

impl Fault {
    pub const ALL: [Self; 22] = [
        Self::Kill,
        Self::PowerCut,
        Self::Blackout,
        Self::Freeze,
        Self::PauseShard,
        Self::PauseReconciler,
        Self::Isolate,
        Self::CutFromPeers,
        Self::SplitOffPair,
        Self::Estrange,
        Self::CutFromSuccessor,
        Self::CutOneWay,
        Self::Deafen,
        Self::CutFromEtcd,
        Self::LagWatch,
        Self::EtcdAway,
        Self::Reset,
        Self::HangDisk,
        Self::SlowDisk,
        Self::StallWrites,
        Self::FailDisk,
        Self::DrainDisk,
    ];
}

fn prolong_to(until_ns: u64) -> impl Fn(&mut u64) {
    move |end_ns| *end_ns = until_ns.max(*end_ns)
}

impl Cluster {
    pub fn inflict(&mut self, fault: Fault, machine: usize, until_ns: u64) {
        let (world, count) = (&mut self.world, self.machines.len());
        note!(world.now_ns, "FAULT {fault:?} on machine {machine} until {}", until_ns as f64 / 1e9);
        let other = (machine + world.random.random_range(1..count)) % count;
        let prolong = prolong_to(until_ns);
        match fault {
            Fault::Kill | Fault::PowerCut => {
                self.restart(machine, fault == Fault::PowerCut, until_ns)
            }
            Fault::Blackout => (0..count).for_each(|machine| {
                let at_ns = self.world.random.random_range(self.world.now_ns..=until_ns);
                self.restart(machine, true, at_ns);
            }),
            Fault::Isolate | Fault::CutFromPeers | Fault::SplitOffPair => {
                let side = [machine, if fault == Fault::SplitOffPair { other } else { machine }];
                for inside in side {
                    for outside in (0..count).filter(|it| !side.contains(it)) {
                        world.network.cut(inside, outside, until_ns);
                        world.network.cut(outside, inside, until_ns);
                    }
                    world.etcd.cut(inside, if fault == Fault::CutFromPeers { 0 } else { until_ns });
                }
            }
            Fault::Estrange | Fault::CutFromSuccessor => {
                for outside in (0..count).filter(|&it| it != other) {
                    world.network.cut(machine, outside, until_ns);
                    world.network.cut(outside, machine, until_ns);
                }
                world.etcd.cut(machine, until_ns);
                if fault == Fault::Estrange {
                    prolong(world.etcd.lags_until_ns.entry(other).or_default());
                }
            }
            Fault::CutOneWay => world.network.cut(machine, other, until_ns),
            Fault::Deafen => (0..count).for_each(|from| world.network.cut(from, machine, until_ns)),
            Fault::CutFromEtcd => world.etcd.cut(machine, until_ns),
            Fault::LagWatch => prolong(world.etcd.lags_until_ns.entry(machine).or_default()),
            Fault::EtcdAway => world.etcd.go_away(until_ns, world.random.random()),
            Fault::HangDisk
            | Fault::SlowDisk
            | Fault::StallWrites
            | Fault::FailDisk
            | Fault::DrainDisk => self.afflict_disk(fault, machine, until_ns),
            Fault::Freeze | Fault::PauseShard | Fault::PauseReconciler | Fault::Reset => {
                self.afflict_process(fault, machine, until_ns)
            }
        }
    }

    fn afflict_disk(&mut self, fault: Fault, machine: usize, until_ns: u64) {
        let (world, Machine { members, process, .. }) = (&mut self.world, &self.machines[machine]);
        let Some(disk) = members.choose(&mut world.random).map(|member| member.id) else { return };
        let prolong = prolong_to(until_ns);
        match fault {
            Fault::HangDisk => return prolong(&mut world.disk(disk).faults.hung_until_ns),
            Fault::SlowDisk => return prolong(&mut world.disk(disk).faults.slow_until_ns),
            Fault::StallWrites => return prolong(world.stalls.entry(disk).or_default()),
            Fault::FailDisk => world.disk(disk).faults.is_dead = true,
            _ => process
                .iter()
                .for_each(|it| it.pool.set_state_if_working(disk, DiskState::Draining)),
        }
        world.schedule(until_ns, Event::Restore { machine, disk });
    }

    pub fn restore(&mut self, machine: usize, disk: DiskId) {
        note!(self.world.now_ns, "disk {disk} is put back");
        self.world.disk(disk).faults.is_dead = false;
        if let Some(process) = &self.machines[machine].process {
            process.pool.set_state(disk, DiskState::Active);
        }
    }

    fn afflict_process(&mut self, fault: Fault, machine: usize, until_ns: u64) {
        let (world, prolong) = (&mut self.world, prolong_to(until_ns));
        let Some(Process { run, control, shards, .. }) = &mut self.machines[machine].process else {
            return;
        };
        let shard = world.random.random_range(0..shards.len());
        match fault {
            Fault::PauseShard => prolong(&mut shards[shard].paused_until_ns),
            Fault::PauseReconciler => prolong(&mut control.paused_until_ns),
            Fault::Freeze => {
                shards.iter_mut().for_each(|shard| prolong(&mut shard.paused_until_ns));
                prolong(&mut control.paused_until_ns);
            }
            _ => {
                let at_ns = until_ns.min(world.now_ns + world.random.random_range(0..SECOND));
                world.reset_any((*run, shard), at_ns, until_ns);
            }
        }
    }

    pub fn restart(&mut self, machine: usize, power_is_cut: bool, at_ns: u64) {
        if self.machines[machine].process.is_some() {
            self.machines[machine].crash(&mut self.world, power_is_cut);
            self.world.schedule(at_ns, Event::Start { machine });
        }
    }
}
