//! Names for disks, their places and their requests.

use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize, derive_more::Display)]
        #[serde(transparent)]
        pub struct $name(pub u32);
    };
}

identifier! {
    /// A disk. Numbers index tables, so keep them small and dense.
    DiskId
}
identifier! {
    /// A set of disks of like speed. All replicas of a group are on one tier.
    Tier
}
identifier! {
    /// A machine. Numbers are unique across racks.
    NodeId
}
identifier! {
    /// A set of machines that can fail together.
    RackId
}

impl DiskId {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// Where a disk is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Location {
    /// The disks that it is compared and grouped with.
    pub tier: Tier,
    /// The machine that holds it.
    pub node: NodeId,
    /// The rack that holds the machine.
    pub rack: RackId,
}

/// What no two replicas may share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum FaultDomain {
    /// A disk.
    #[default]
    Disk,
    /// A machine.
    Node,
    /// A rack.
    Rack,
}

impl FaultDomain {
    /// A number that two disks have in common if they share one of these.
    pub fn of(self, disk: DiskId, location: Location) -> u32 {
        match self {
            Self::Disk => disk.0,
            Self::Node => location.node.0,
            Self::Rack => location.rack.0,
        }
    }
}

/// Which way a request moves data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Direction {
    /// From the disk.
    Read,
    /// To the disk.
    Write,
}

impl Direction {
    pub(crate) const BOTH: [Self; 2] = [Self::Read, Self::Write];

    pub(crate) fn index(self) -> usize {
        self as usize
    }
}

/// Who waits for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Traffic {
    /// A host. Hedges are host traffic too.
    Host,
    /// The store itself: cleaning, checkpoints, repair.
    Background,
    /// Nobody: [`Placer::poll_probe`](crate::Placer::poll_probe) asked for it.
    Probe,
}

/// Requests on a disk that did not go through this [`Placer`](crate::Placer).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutsideLoad {
    /// Requests in flight from other placers: the same program's, or other nodes'.
    pub sibling_in_flight: u32,
    /// The kernel's view, where there is one.
    pub kernel: Option<KernelLoad>,
}

/// What the kernel sees of a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KernelLoad {
    /// Other processes' requests in flight. An error of a request or two is ignored.
    pub foreign_in_flight: u32,
    /// The device's recent latency, over everyone's requests.
    pub latency_ns: Option<u64>,
}

/// How much of a disk is taken, in slots.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage {
    pub used: u64,
    pub capacity: u64,
}

impl Usage {
    /// Stands for a disk whose usage has not been given.
    pub const EMPTY: Self = Self { used: 0, capacity: 1 };

    pub fn fraction(self) -> f64 {
        if self.used >= self.capacity { 1.0 } else { self.used as f64 / self.capacity as f64 }
    }

    pub fn percent(self) -> f64 {
        100.0 * self.fraction()
    }

    pub fn free(self) -> u64 {
        self.capacity.saturating_sub(self.used)
    }
}

/// A value for each of some disks.
#[derive(Debug, SmartDefault)]
pub(crate) struct DiskMap<T>(Vec<Option<T>>);

impl<T> DiskMap<T> {
    pub fn insert(&mut self, disk: DiskId, value: T) {
        if self.0.len() <= disk.index() {
            self.0.resize_with(disk.index() + 1, || None);
        }
        self.0[disk.index()] = Some(value);
    }

    pub fn remove(&mut self, disk: DiskId) -> Option<T> {
        self.0.get_mut(disk.index())?.take()
    }

    pub fn get(&self, disk: DiskId) -> Option<&T> {
        self.0.get(disk.index())?.as_ref()
    }

    pub fn get_mut(&mut self, disk: DiskId) -> Option<&mut T> {
        self.0.get_mut(disk.index())?.as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (DiskId, &T)> {
        (0..).zip(&self.0).filter_map(|(number, value)| Some((DiskId(number), value.as_ref()?)))
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().flatten()
    }
}
