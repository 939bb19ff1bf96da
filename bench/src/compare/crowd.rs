//! Random load from many hosts at once, on one thread.

use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};
use testkit::host::{Controller, Endpoint, Namespace, Options, Queue};
use testkit::load::Direction;

use super::case::{Case, Figures};

/// The deepest point of the sweep. A queue of Sidestep's holds fewer than twice as many.
const MAX_HOST_DEPTH: usize = 256;

struct Host {
    queue: Queue,
    namespace: Namespace,
    /// By tag.
    queued: Vec<Instant>,
    _controller: Controller,
}

pub struct Crowd {
    hosts: Vec<Host>,
    case: Case,
}

impl Crowd {
    /// Each host's share of the case's depth.
    pub fn host_depth(case: Case, hosts: usize) -> usize {
        (case.depth / hosts).min(MAX_HOST_DEPTH)
    }

    /// Attaches one host to each of `endpoints`.
    pub fn attach(endpoints: &[Endpoint], case: Case) -> Result<Self> {
        let depth = Self::host_depth(case, endpoints.len());
        let hosts = endpoints.iter().map(|endpoint| Host::attach(endpoint, depth));
        Ok(Self { hosts: hosts.collect::<Result<_>>()?, case })
    }

    pub fn measure(&mut self, duration: Duration) -> Result<Figures> {
        let Self { hosts, case } = self;
        let mut random = Xoshiro256PlusPlus::seed_from_u64(case.seed());
        let mut block = vec![0; case.access.block_bytes() as usize];
        random.fill(&mut block[..]);
        let mut latency_ns = Histogram::<u64>::new(3)?;

        let start = Instant::now();
        while let more = start.elapsed() < duration
            && (more || hosts.iter().any(|host| !host.queue.is_idle()))
        {
            for host in &mut *hosts {
                host.reap(&mut latency_ns)?;
                if more {
                    host.submit(case.access.direction(), &block, &mut random)?;
                }
                host.queue.send()?;
            }
        }
        let iops = latency_ns.len() as f64 / start.elapsed().as_secs_f64();
        let us = |quantile| Some(latency_ns.value_at_quantile(quantile) as f64 / 1e3);
        Ok(Figures { iops, p50_us: us(0.5), p99_us: us(0.99), ..Figures::default() })
    }
}

impl Host {
    fn attach(endpoint: &Endpoint, depth: usize) -> Result<Self> {
        let mut controller = Controller::connect(endpoint, &Options::default())?;
        Ok(Self {
            queue: controller.open_queue(depth)?,
            namespace: controller.namespace()?,
            queued: vec![Instant::now(); depth],
            _controller: controller,
        })
    }

    /// At most half a queue goes at once, or host and target would take turns to idle.
    fn submit(&mut self, direction: Direction, block: &[u8], random: &mut impl Rng) -> Result<()> {
        let bytes = block.len() as u64;
        for _ in 0..self.queued.len().div_ceil(2) {
            if self.queue.is_full() {
                break;
            }
            let offset = random.random_range(0..self.namespace.size_bytes / bytes) * bytes;
            let tag = match direction {
                Direction::Read => self.queue.submit(&self.namespace.read(offset, bytes)?, &[]),
                Direction::Write => self.queue.submit(&self.namespace.write(offset, bytes)?, block),
            };
            self.queued[tag?] = Instant::now();
        }
        Ok(())
    }

    fn reap(&mut self, latency_ns: &mut Histogram<u64>) -> Result<()> {
        if self.queue.receive()? {
            let now = Instant::now();
            while let Some(completion) = self.queue.next_completion()? {
                completion.check()?;
                latency_ns.record((now - self.queued[completion.tag]).as_nanos() as u64)?;
            }
        }
        Ok(())
    }
}
