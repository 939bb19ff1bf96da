//! A cluster and its work, as a scenario file describes them.

use clap::ValueEnum;
use placement_core::{FaultDomain, PlacerConfig, Policy, Sampler};
use serde::Deserialize;
use smart_default::SmartDefault;
use testkit::units::{MICROSECOND_NS, MILLISECOND_NS, SECOND_NS};

use super::cluster::Contestant;
use super::quantity::{Bytes, Count, Nanos, Number, Percent, Rate};

#[derive(Clone, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Scenario {
    #[default(Contestant::value_variants().to_vec())]
    pub policies: Vec<Contestant>,
    #[default(Count(1))]
    pub seeds: Count<1, 1000>,
    #[default(Count(2))]
    pub replicas: Count<1, 8>,
    #[default(FaultDomain::Node)]
    pub fault_domain: FaultDomain,
    #[default(Count(20))]
    pub nodes_per_rack: Count<1, 100_000>,
    #[default(Nanos(50 * MICROSECOND_NS))]
    pub round_trip: Nanos,
    #[default(Bytes(4 << 20))]
    pub group_size: Bytes,
    pub nodes: Vec<Nodes>,
    pub workload: Workload,
    pub slow: Slow,
    pub fitness: Fitness,
}

/// Some nodes that are alike.
#[derive(Clone, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Nodes {
    #[default(Count(1))]
    pub count: Count<1, 100_000>,
    /// How many of them run the workload. All by default.
    pub writers: Option<Count<0, 100_000>>,
    /// Each writer's part of the requests, against other writers'.
    #[default(Number(1.0))]
    pub weight: Number<1, 1_000_000>,
    pub disks: Vec<Disks>,
}

/// Some disks of one node that are alike. The default is the SSD of placement-core's own tests.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Disks {
    #[default(Count(1))]
    pub count: Count<1, 1000>,
    #[default(Count(0))]
    pub tier: Count<0, 255>,
    #[default(Bytes(1 << 40))]
    pub size: Bytes,
    pub used_percent: Percent,
    /// A request takes this, and its size at `throughput`.
    #[default(Nanos(MILLISECOND_NS))]
    pub latency: Nanos,
    #[default(Rate(500 << 20))]
    pub throughput: Rate,
    #[default(Count(8))]
    pub parallelism: Count<1, 1024>,
    /// Service times are spread evenly over this much either way.
    #[default(Percent(15.0))]
    pub spread_percent: Percent,
    /// The requests that take five times as long.
    #[default(Percent(0.2))]
    pub straggler_percent: Percent,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Workload {
    #[default(Bytes(32 << 10))]
    pub request_size: Bytes,
    pub read_percent: Percent,
    /// At most one of these three sets the pace.
    pub load_percent: Option<Percent>,
    pub iops: Option<Number<1, 1_000_000_000>>,
    pub depth: Option<Count<1, 4096>>,
    #[default(Count(1))]
    pub vdisks: Count<1, 1024>,
    pub local_replica: bool,
    pub warm_up: Nanos,
    #[default(Nanos(SECOND_NS))]
    pub duration: Nanos,
    /// Ends the run when the first tier is this full on the writers' nodes.
    pub until_percent: Option<Percent>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Slow {
    pub percent: Percent,
    #[default(Number(20.0))]
    pub times: Number<1, 1000>,
}

/// The settings of the periodic policies.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
pub struct Fitness {
    #[default(Nanos(PlacerConfig::default().statistics_period_ns))]
    pub period: Nanos,
    #[default(Number(PlacerConfig::default().fitness.queue_ceiling))]
    pub queue_ceiling: Number<1, 1_000_000>,
    #[default(Number(PlacerConfig::default().fitness.aggression))]
    pub aggression: Number<1, 100>,
    #[default(Number(PlacerConfig::default().fitness.queue_weight))]
    pub queue_weight: Number<0, 1_000_000>,
    #[default(Number(PlacerConfig::default().fitness.usage_weight))]
    pub usage_weight: Number<0, 1_000_000>,
    #[default(PlacerConfig::default().sampler)]
    pub sampler: Sampler,
    /// The chance that a refresh loses a disk's queue length, and the worst is assumed.
    pub lost_percent: Percent,
}

impl Scenario {
    pub fn writers(&self) -> usize {
        self.nodes.iter().map(Nodes::writers).sum()
    }

    pub fn placer_config(&self, policy: Policy) -> PlacerConfig {
        let mut config = PlacerConfig::default();
        config.policy = policy;
        config.min_unshunned = self.replicas.0;
        config.statistics_period_ns = self.fitness.period.0;
        config.fitness.queue_ceiling = self.fitness.queue_ceiling.0;
        config.fitness.aggression = self.fitness.aggression.0;
        config.fitness.queue_weight = self.fitness.queue_weight.0;
        config.fitness.usage_weight = self.fitness.usage_weight.0;
        if policy != Policy::Live {
            config.sampler = self.fitness.sampler;
        }
        config
    }
}

impl Nodes {
    pub fn writers(&self) -> usize {
        self.writers.map_or(self.count.0, |writers| writers.0)
    }
}

impl Disks {
    pub fn service_ns(&self, bytes: u64) -> f64 {
        self.latency.0 as f64 + bytes as f64 * 1e9 / self.throughput.0 as f64
    }
}
