//! A cluster and its work, as a scenario file describes them.

use placement_core::{FaultDomain, PlacerConfig, Policy, Sampler};
use serde::Deserialize;
use testkit::units::{MICROSECOND_NS, MILLISECOND_NS, SECOND_NS};

use super::cluster::Contestant;
use super::quantity::{Bytes, Count, Nanos, Number, Percent, Rate};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scenario {
    pub policies: Vec<Contestant>,
    pub seeds: Count<1, 1000>,
    pub replicas: Count<1, 8>,
    pub fault_domain: FaultDomain,
    pub nodes_per_rack: Count<1, 100_000>,
    pub round_trip: Nanos,
    pub group_size: Bytes,
    pub nodes: Vec<Nodes>,
    pub workload: Workload,
    pub slow: Slow,
    pub fitness: Fitness,
}

/// Some nodes that are alike.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Nodes {
    pub count: Count<1, 100_000>,
    /// How many of them run the workload. All by default.
    pub writers: Option<Count<0, 100_000>>,
    /// Each writer's part of the requests, against other writers'.
    pub weight: Number<1, 1_000_000>,
    pub disks: Vec<Disks>,
}

/// Some disks of one node that are alike.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Disks {
    pub count: Count<1, 1000>,
    pub tier: Count<0, 255>,
    pub size: Bytes,
    pub used_percent: Percent,
    /// A request takes this, and its size at `throughput`.
    pub latency: Nanos,
    pub throughput: Rate,
    pub parallelism: Count<1, 1024>,
    /// Service times are spread evenly over this much either way.
    pub spread_percent: Percent,
    /// The requests that take five times as long.
    pub straggler_percent: Percent,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Workload {
    pub request_size: Bytes,
    pub read_percent: Percent,
    /// At most one of these three sets the pace.
    pub load_percent: Option<Percent>,
    pub iops: Option<Number<1, 1_000_000_000>>,
    pub depth: Option<Count<1, 4096>>,
    pub vdisks: Count<1, 1024>,
    pub local_replica: bool,
    pub warm_up: Nanos,
    pub duration: Nanos,
    /// Ends the run when the first tier is this full on the writers' nodes.
    pub until_percent: Option<Percent>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Slow {
    pub percent: Percent,
    pub times: Number<1, 1000>,
}

/// The settings of the periodic policies.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fitness {
    pub period: Nanos,
    pub queue_ceiling: Number<1, 1_000_000>,
    pub aggression: Number<1, 100>,
    pub queue_weight: Number<0, 1_000_000>,
    pub usage_weight: Number<0, 1_000_000>,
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

impl Default for Scenario {
    fn default() -> Self {
        Self {
            policies: Contestant::all(),
            seeds: Count(1),
            replicas: Count(2),
            fault_domain: FaultDomain::Node,
            nodes_per_rack: Count(20),
            round_trip: Nanos(50 * MICROSECOND_NS),
            group_size: Bytes(4 << 20),
            nodes: Vec::new(),
            workload: Workload::default(),
            slow: Slow::default(),
            fitness: Fitness::default(),
        }
    }
}

impl Default for Nodes {
    fn default() -> Self {
        Self { count: Count(1), writers: None, weight: Number(1.0), disks: Vec::new() }
    }
}

/// The SSD of placement-core's own tests.
impl Default for Disks {
    fn default() -> Self {
        Self {
            count: Count(1),
            tier: Count(0),
            size: Bytes(1 << 40),
            used_percent: Percent(0.0),
            latency: Nanos(MILLISECOND_NS),
            throughput: Rate(500 << 20),
            parallelism: Count(8),
            spread_percent: Percent(15.0),
            straggler_percent: Percent(0.2),
        }
    }
}

impl Default for Workload {
    fn default() -> Self {
        Self {
            request_size: Bytes(32 << 10),
            read_percent: Percent(0.0),
            load_percent: None,
            iops: None,
            depth: None,
            vdisks: Count(1),
            local_replica: false,
            warm_up: Nanos(0),
            duration: Nanos(SECOND_NS),
            until_percent: None,
        }
    }
}

impl Default for Slow {
    fn default() -> Self {
        Self { percent: Percent(0.0), times: Number(20.0) }
    }
}

impl Default for Fitness {
    fn default() -> Self {
        let config = PlacerConfig::default();
        Self {
            period: Nanos(config.statistics_period_ns),
            queue_ceiling: Number(config.fitness.queue_ceiling),
            aggression: Number(config.fitness.aggression),
            queue_weight: Number(config.fitness.queue_weight),
            usage_weight: Number(config.fitness.usage_weight),
            sampler: config.sampler,
            lost_percent: Percent(0.0),
        }
    }
}
