//! What a load asks of its target, and the stream of requests that follows from it.

use std::time::Duration;

use itertools::chain;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use super::Error;
use crate::host::{Controller, Identity, Namespace};
use crate::units::{parse_duration, parse_size};

/// Where DOS and Windows XP begin the first partition: sector 63.
const PARTITION_OFFSET: u64 = 63 * 512;
/// What the file system in that partition aligns its requests to.
const CLUSTER_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Pattern {
    Random,
    Sequential,
    /// Random, 63 sectors past a 4K boundary, with all lengths equally likely
    Misaligned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Direction {
    Read,
    Write,
}

impl Direction {
    pub fn read_percent(self) -> u32 {
        if self == Self::Read { 100 } else { 0 }
    }

    /// The default workload, with only such requests.
    pub fn at_depth(self, depth: usize) -> Workload {
        Workload { read_percent: self.read_percent(), depth, ..Workload::default() }
    }
}

/// The default is 4 KiB random reads at depth 32 for ten seconds, which changes no data.
#[derive(Clone, Debug, clap::Parser)]
pub struct Workload {
    /// The order of offsets
    #[arg(long, value_enum, default_value = "random")]
    pub pattern: Pattern,
    /// The length and alignment of requests
    #[arg(long = "block-size", value_name = "SIZE", default_value = "4K", value_parser = parse_size)]
    pub block_bytes: u64,
    // The target's limit also caps it. Each doubling is about as likely as the next.
    /// Mix lengths from the block size up to this
    #[arg(long = "max-block-size", value_name = "SIZE", value_parser = parse_size)]
    pub block_bytes_max: Option<u64>,
    /// Commands in flight on each queue
    #[arg(long, default_value_t = 32)]
    pub depth: usize,
    /// I/O queues, each on its own connection
    #[arg(long, default_value_t = 1)]
    pub queues: usize,
    /// The share of reads. Below 100, the target's data is overwritten
    #[arg(long, value_name = "PERCENT", default_value_t = 100)]
    pub read_percent: u32,
    /// The share of Write Zeroes and deallocations; the rest are writes
    #[arg(long, value_name = "PERCENT", default_value_t = 0)]
    pub trim_percent: u32,
    /// How long to measure
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    pub duration: Duration,
    /// Use only this much of the namespace, from its start
    #[arg(long = "span", value_name = "SIZE", value_parser = parse_size)]
    pub span_bytes: Option<u64>,
    /// Overwrite the whole span before measuring
    #[arg(long)]
    pub prefill: bool,
    /// The same seed gives the same requests
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
    /// The step of the time series in the JSON
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    #[arg(display_order = 100)]
    pub interval: Duration,
    /// Spin instead of sleeping; best for measuring, given a core to itself
    #[arg(long, display_order = 101)]
    pub busy_poll: bool,
}

impl Default for Workload {
    fn default() -> Self {
        clap::Parser::parse_from(["load"])
    }
}

impl Workload {
    /// Runs until it is stopped.
    pub fn endless(self) -> Self {
        Self { duration: Duration::MAX, ..self }
    }

    /// Writes the span, and then measures nothing.
    pub fn prefill_only(&self) -> Self {
        Self { prefill: true, duration: Duration::ZERO, ..self.clone() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Read,
    Write,
    WriteZeroes,
    Deallocate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub kind: Kind,
    pub offset: u64,
    pub bytes: u64,
}

impl Request {
    pub fn end(&self) -> u64 {
        self.offset + self.bytes
    }

    /// Requests that cover everything below the offset `end`, in order.
    pub fn sweep(kind: Kind, end: u64, target: &Identity) -> impl Iterator<Item = Self> + use<> {
        let step = target.transfer_bytes_max.min(64 << 10);
        let request = move |offset| Self { kind, offset, bytes: (end - offset).min(step as u64) };
        (0..end).step_by(step).map(request)
    }
}

/// The endless requests of a workload. Lengths and positions are in units of its block size.
pub(super) struct Requests {
    workload: Workload,
    span: u64,
    length_max: u64,
    position: u64,
    trims: Vec<Kind>,
    random: Xoshiro256PlusPlus,
}

impl Requests {
    pub fn new(workload: &Workload, controller: &Controller) -> Result<Self, Error> {
        Self::for_target(workload, controller.identity(), &controller.namespace()?)
    }

    fn for_target(
        workload: &Workload,
        target: &Identity,
        namespace: &Namespace,
    ) -> Result<Self, Error> {
        let Workload { block_bytes, read_percent, trim_percent, .. } = *workload;
        let Namespace { size_bytes, block_bytes: sector_bytes, .. } = *namespace;
        let span_bytes = workload.span_bytes.unwrap_or(size_bytes);
        let longest_bytes = workload.block_bytes_max.unwrap_or(block_bytes);
        let limit_bytes = target.transfer_bytes_max as u64;
        let is_misaligned = workload.pattern == Pattern::Misaligned;
        // What a deallocated block holds can be checked only if the target promises zeros.
        let deallocates = target.can_deallocate && namespace.deallocated_reads_zero;
        let zeroes = target.can_write_zeroes.then_some(Kind::WriteZeroes);
        let trims: Vec<_> = chain(zeroes, deallocates.then_some(Kind::Deallocate)).collect();

        let fault = if block_bytes == 0 || !block_bytes.is_multiple_of(sector_bytes) {
            format!("the block size must be a positive multiple of {sector_bytes} bytes")
        } else if block_bytes > limit_bytes {
            format!("the block size is over this target's limit of {limit_bytes} bytes")
        } else if longest_bytes < block_bytes {
            "the largest block size is below the block size".to_owned()
        } else if !(block_bytes..=size_bytes).contains(&span_bytes) {
            format!("the span must be between one block and the namespace's {size_bytes} bytes")
        } else if is_misaligned && block_bytes != 512 {
            "a misaligned load needs a block size of 512".to_owned()
        } else if is_misaligned && span_bytes.saturating_sub(PARTITION_OFFSET) < longest_bytes {
            "the span must hold 63 sectors and the largest block".to_owned()
        } else if read_percent.saturating_add(trim_percent) > 100 {
            "reads and trims add up to more than 100%".to_owned()
        } else if trim_percent > 0 && trims.is_empty() {
            "this target cannot trim to zeros".to_owned()
        } else if workload.queues == 0 {
            "a load needs at least one queue".to_owned()
        } else if workload.interval < Duration::from_millis(1) {
            "the interval must be a millisecond or more".to_owned()
        } else {
            return Ok(Self {
                workload: workload.clone(),
                span: span_bytes / block_bytes,
                length_max: longest_bytes.min(limit_bytes).min(span_bytes) / block_bytes,
                position: 0,
                trims,
                random: Xoshiro256PlusPlus::seed_from_u64(workload.seed),
            });
        };
        Err(Error::Workload(fault))
    }

    pub fn span_bytes(&self) -> u64 {
        self.span * self.workload.block_bytes
    }

    fn next_kind(&mut self) -> Kind {
        match self.random.random_range(0..100u32).checked_sub(self.workload.read_percent) {
            None => Kind::Read,
            Some(rest) if rest >= self.workload.trim_percent => Kind::Write,
            Some(_) => self.trims[self.random.random_range(0..self.trims.len())],
        }
    }

    fn next_length(&mut self) -> u64 {
        if self.workload.pattern == Pattern::Misaligned {
            return self.random.random_range(1..=self.length_max);
        }
        let shortest = 1 << self.random.random_range(0..=self.length_max.ilog2());
        self.random.random_range(shortest..=self.length_max.min(2 * shortest - 1))
    }
}

impl Iterator for Requests {
    type Item = Request;

    fn next(&mut self) -> Option<Request> {
        let (kind, length) = (self.next_kind(), self.next_length());
        let block_bytes = self.workload.block_bytes;
        let start = match self.workload.pattern {
            Pattern::Random => self.random.random_range(0..=self.span - length),
            Pattern::Sequential if self.position + length > self.span => 0,
            Pattern::Sequential => self.position,
            Pattern::Misaligned => {
                let (first, step) = (PARTITION_OFFSET / block_bytes, CLUSTER_BYTES / block_bytes);
                first + step * self.random.random_range(0..=(self.span - first - length) / step)
            }
        };
        self.position = start + length;
        Some(Request { kind, offset: start * block_bytes, bytes: length * block_bytes })
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    #[test]
    fn misaligned_requests_follow_the_partition_and_have_every_length_alike() -> Result<(), Error> {
        const SIZE_BYTES: u64 = 1 << 20;
        let target = Identity {
            transfer_bytes_max: 128 << 10,
            in_capsule_bytes_max: 0,
            can_deallocate: false,
            can_write_zeroes: false,
        };
        let namespace = Namespace {
            size_bytes: SIZE_BYTES,
            block_bytes: 512,
            nguid: [0; 16],
            deallocated_reads_zero: false,
        };
        let workload = Workload {
            pattern: Pattern::Misaligned,
            block_bytes: 512,
            block_bytes_max: Some(68 << 10),
            ..Workload::default()
        };
        let requests =
            Requests::for_target(&workload, &target, &namespace)?.take(136_000).collect_vec();

        let offsets = requests.iter().map(|it| it.offset).unique().sorted();
        itertools::assert_equal(offsets, (63 * 512..SIZE_BYTES).step_by(4096));
        assert_eq!(requests.iter().map(Request::end).max(), Some(SIZE_BYTES));
        let counts = requests.iter().counts_by(|it| it.bytes);
        itertools::assert_equal(counts.keys().copied().sorted(), (512..=68 << 10).step_by(512));
        assert!(counts.values().all(|count| (850..1150).contains(count)), "{counts:?}");
        Ok(())
    }
}
