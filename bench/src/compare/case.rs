//! One load, and what is measured under it.

use serde::Serialize;
use testkit::load::{Direction, Pattern, Workload};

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
    /// 512 bytes to 68K
    #[display("512 to 68K misaligned write")]
    MisalignedWrite,
}

impl Access {
    pub fn is_random(self) -> bool {
        matches!(self, Self::RandomRead | Self::RandomWrite | Self::MisalignedWrite)
    }

    pub fn direction(self) -> Direction {
        match self {
            Self::RandomRead | Self::SequentialRead => Direction::Read,
            Self::RandomWrite | Self::SequentialWrite | Self::MisalignedWrite => Direction::Write,
        }
    }

    /// The length of its requests, or of the longest.
    pub fn block_bytes(self) -> u64 {
        match self {
            Self::RandomRead | Self::RandomWrite => 4 << 10,
            Self::SequentialRead | Self::SequentialWrite => 128 << 10,
            Self::MisalignedWrite => 68 << 10,
        }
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
        self.depth as u64 * 8 + self.access as u64
    }

    pub fn workload(self) -> Workload {
        let (block_bytes, base) =
            (self.access.block_bytes(), self.access.direction().at_depth(self.depth));
        if self.access == Access::MisalignedWrite {
            // It sleeps, since the modelled disks and the kernel's loop workers need its core.
            let block_bytes_max = Some(block_bytes);
            return Workload {
                pattern: Pattern::Misaligned,
                block_bytes: 512,
                block_bytes_max,
                ..base
            };
        }
        let pattern = if self.access.is_random() { Pattern::Random } else { Pattern::Sequential };
        Workload { pattern, block_bytes, busy_poll: true, ..base }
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
