//! What goes wrong. Each fault ends by itself, at the time that it is given.

use rand::RngExt;
use store::time::SECOND;

use crate::machine::Process;
use crate::operator::Order;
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
    PauseControl,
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
    pub const OF_ONE_MACHINE: [Self; 10] = [
        Self::Kill,
        Self::PowerCut,
        Self::Freeze,
        Self::PauseShard,
        Self::PauseControl,
        Self::HangDisk,
        Self::SlowDisk,
        Self::StallWrites,
        Self::FailDisk,
        Self::DrainDisk,
    ];

    pub const ALL: [Self; 22] = [
        Self::Kill,
        Self::PowerCut,
        Self::Blackout,
        Self::Freeze,
        Self::PauseShard,
        Self::PauseControl,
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

pub fn inflict(cluster: &mut Cluster, fault: Fault, machine: usize, until_ns: u64) {
    let (world, count) = (&mut cluster.world, cluster.machines.len());
    note!(world.now_ns, "FAULT {fault:?} on machine {machine} until {}", until_ns as f64 / 1e9);
    let other = (machine + world.random.random_range(1..count.max(2))) % count;
    let prolong = prolong_to(until_ns);
    match fault {
        Fault::Kill | Fault::PowerCut => {
            cluster.restart(machine, fault == Fault::PowerCut, until_ns)
        }
        Fault::Blackout => (0..count).for_each(|machine| {
            let at_ns = cluster.world.random.random_range(cluster.world.now_ns..=until_ns);
            cluster.restart(machine, true, at_ns);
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
        | Fault::DrainDisk => afflict_disk(cluster, fault, machine, until_ns),
        Fault::Freeze | Fault::PauseShard | Fault::PauseControl | Fault::Reset => {
            afflict_process(cluster, fault, machine, until_ns)
        }
    }
}

pub fn inflict_for(cluster: &mut Cluster, fault: Fault, machine: usize, duration_ns: u64) {
    inflict(cluster, fault, machine, cluster.world.now_ns + duration_ns);
}

fn afflict_disk(cluster: &mut Cluster, fault: Fault, machine: usize, until_ns: u64) {
    let index = cluster.world.random.random_range(cluster.machines[machine].drives.clone());
    let (drive, prolong) = (&mut cluster.world.drives[index], prolong_to(until_ns));
    match fault {
        Fault::HangDisk => prolong(&mut drive.disk.faults.hung_until_ns),
        Fault::SlowDisk => prolong(&mut drive.disk.faults.slow_until_ns),
        Fault::StallWrites => prolong(&mut drive.stalled_until_ns),
        Fault::FailDisk => {
            prolong(&mut drive.left_out_until_ns);
            drive.disk.faults.is_dead = true;
            cluster.world.schedule(until_ns, Event::Revive { drive: index });
        }
        _ => {
            prolong(&mut drive.left_out_until_ns);
            let mut known =
                cluster.machines[machine].process.iter().flat_map(|it| &it.control.drives);
            if let Some((&disk, _)) = known.find(|(_, drive)| **drive == index) {
                cluster.tell(machine, Order::Drain(disk));
            }
        }
    }
}

fn afflict_process(cluster: &mut Cluster, fault: Fault, machine: usize, until_ns: u64) {
    let (world, prolong) = (&mut cluster.world, prolong_to(until_ns));
    let Some(Process { run, control, shards, .. }) = &mut cluster.machines[machine].process else {
        return;
    };
    let shard = world.random.random_range(0..shards.len());
    match fault {
        Fault::PauseShard => prolong(&mut shards[shard].paused_until_ns),
        Fault::PauseControl => prolong(&mut control.paused_until_ns),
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
