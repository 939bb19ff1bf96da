//! One load, and what is measured under it.

use serde::Serialize;
use testkit::load::Direction;

/// In the order run: reads come first, so that they meet each target as the fill left it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum, derive_more::Display)]
#[serde(rename_all = "kebab-case")]
pub enum Access {
    /// 4K
    #[display("4K random read")]
    RandomRead,
    /// 128K
    #[display("128K sequential read")]
    SequentialRead,
    /// 4K
    #[display("4K random write")]
    RandomWrite,
    /// 128K
    #[display("128K sequential write")]
    SequentialWrite,
}

impl Access {
    pub fn is_random(self) -> bool {
        matches!(self, Self::RandomRead | Self::RandomWrite)
    }

    pub fn direction(self) -> Direction {
        match self {
            Self::RandomRead | Self::SequentialRead => Direction::Read,
            Self::RandomWrite | Self::SequentialWrite => Direction::Write,
        }
    }

    pub fn block_bytes(self) -> u64 {
        if self.is_random() { 4 << 10 } else { 128 << 10 }
    }

    /// What fio and spdk_nvme_perf both call it.
    pub fn pattern(self) -> String {
        format!("{}{}", if self.is_random() { "rand" } else { "" }, self.direction())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, derive_more::Display)]
#[display("{access}, depth {depth}")]
pub struct Case {
    #[serde(rename = "load")]
    pub access: Access,
    pub depth: usize,
}

impl Case {
    /// Cases that shared a seed would revisit the same blocks in the same order.
    pub fn seed(self) -> u64 {
        self.depth as u64 * 4 + self.access as u64
    }
}

/// A figure is `None` where the generator or the target does not give it.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Figures {
    pub iops: f64,
    pub p50_us: Option<f64>,
    pub p99_us: Option<f64>,
    /// The daemon's processor time, polling included, for each command.
    pub cpu_us_per_io: Option<f64>,
    /// Bytes that the daemon wrote to one replica for each byte from the host.
    pub amplification: Option<f64>,
    /// The pool's slots in use afterwards, dead data included.
    pub used_percent: Option<f64>,
    /// How much of the daemon's files had not been punched out afterwards.
    pub allocated_percent: Option<f64>,
    /// The most memory that the daemon has had resident.
    pub peak_resident_mib: Option<f64>,
}
