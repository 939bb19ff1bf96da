//! Runs one policy on a scenario's cluster.
//!
//! A request reaches its disk at once, and the whole round trip is charged to the answer. A disk
//! serves in order, so the time of each answer is known when it is sent, though to no policy.

mod bids;
mod c3;
mod contestant;
mod demand;
mod groups;
mod hashing;
mod oracle;
mod placers;
mod strategy;
mod world;

use fastrand::Rng;
use hdrhistogram::Histogram;
use placement_core::{Direction, DiskId, Ticket, Traffic};
use smallvec::SmallVec;
use smart_default::SmartDefault;

use super::agenda::Agenda;
use super::report::latency_histogram;
use super::scenario::Scenario;
pub use contestant::Contestant;
use demand::Demand;
use strategy::{Io, Origin, Strategy};
use world::Replicas;
pub use world::World;

const PROBE_BYTES: u64 = 4096;

/// Covers the requests that began after the warm-up, however late they ended.
#[derive(SmartDefault)]
pub struct Outcome {
    #[default(latency_histogram())]
    pub latencies_ns: Histogram<u64>,
    pub measured_ns: u64,
    /// Writes for which there was no room.
    pub refused: u64,
    pub disk_requests: u64,
    /// Those of them that were hedges and probes.
    pub extra_requests: u64,
    /// By writer: its writes, and those with a replica on the first tier of its own node.
    pub writes: Vec<(u64, u64)>,
    /// Of the first tier, at the end.
    pub used_percents: Vec<f64>,
}

enum Event {
    Arrival { writer: usize },
    Answer(Io, Option<Ticket>),
    HedgeDue(Request),
    Wake { writer: usize },
    Publish,
    Observe,
}

struct Request {
    origin: Origin,
    direction: Direction,
    /// The replicas of a read that have not been asked.
    unasked: Replicas,
    started_ns: u64,
    done_ns: u64,
    /// Each disk asked, and when it answers.
    answers: SmallVec<[(DiskId, u64); 4]>,
}

struct Run<'a> {
    world: World<'a>,
    strategy: Box<dyn Strategy>,
    demand: Demand,
    agenda: Agenda<Event>,
    wakes_ns: Vec<u64>,
    /// When hosts stop sending.
    end_ns: u64,
    outcome: Outcome,
}

/// Shows `observe` the cluster every `interval_ns`, which is also when `until_percent` is checked.
pub fn run(
    scenario: &Scenario,
    contestant: Contestant,
    seed: u64,
    interval_ns: u64,
    mut observe: impl FnMut(&World),
) -> Outcome {
    let mut run = Run::new(scenario, contestant, seed);
    let workload = &scenario.workload;
    while let Some(event) = run.agenda.advance() {
        let now_ns = run.agenda.now_ns();
        run.world.now_ns = now_ns;
        match event {
            Event::Answer(io, ticket) => {
                run.world.answer(io.writer, io.disk);
                run.strategy.finish(&run.world, &io, ticket);
                run.tend(io.writer);
            }
            Event::HedgeDue(request) => run.hedge(request),
            _ if now_ns >= run.end_ns => {}
            Event::Arrival { writer } => run.arrive(writer),
            Event::Wake { writer } => run.tend(writer),
            Event::Publish => {
                let next_ns = run.strategy.publish(&run.world);
                next_ns.inspect(|&next_ns| run.agenda.at(next_ns, Event::Publish));
            }
            Event::Observe => {
                observe(&run.world);
                if workload.until_percent.is_some_and(|it| run.world.used_percent() >= it.0) {
                    run.end_ns = now_ns;
                }
                run.agenda.after(interval_ns.max(1), Event::Observe);
            }
        }
    }
    run.outcome.measured_ns = run.end_ns.saturating_sub(workload.warm_up.0);
    run.outcome.used_percents = run.world.first_tier().map(|disk| disk.used_percent()).collect();
    run.outcome
}

impl<'a> Run<'a> {
    fn new(scenario: &'a Scenario, contestant: Contestant, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let world = World::new(scenario, random.u64(..));
        let writers = world.writers.len();
        let mut run = Self {
            demand: Demand::new(&world, random.u64(..)),
            strategy: contestant.strategy(&world, random.u64(..)),
            world,
            agenda: Agenda::default(),
            wakes_ns: vec![0; writers],
            end_ns: scenario.workload.warm_up.0 + scenario.workload.duration.0,
            outcome: Outcome { writes: vec![(0, 0); writers], ..Outcome::default() },
        };
        run.agenda.at(0, Event::Observe);
        run.agenda.at(0, Event::Publish);
        run.expect_arrival();
        for turn in 0..writers * scenario.workload.depth.map_or(0, |depth| depth.0) {
            run.agenda.at(0, Event::Arrival { writer: turn % writers });
        }
        run
    }

    fn is_measured(&self, time_ns: u64) -> bool {
        time_ns >= self.world.scenario.workload.warm_up.0
    }

    fn expect_arrival(&mut self) {
        if let Some((gap_ns, writer)) = self.demand.next_arrival() {
            self.agenda.after(gap_ns, Event::Arrival { writer });
        }
    }

    fn arrive(&mut self, writer: usize) {
        self.expect_arrival();
        let (origin, home) = self.demand.request(&self.world, writer);
        let mut request = Request {
            origin,
            direction: if home.is_some() { Direction::Read } else { Direction::Write },
            unasked: home.unwrap_or_default(),
            started_ns: self.world.now_ns,
            done_ns: u64::MAX,
            answers: SmallVec::new(),
        };
        let was_placed = self.attempt(&mut request, &[]);
        if self.is_measured(request.started_ns) && request.direction == Direction::Write {
            let home = (self.world.tiers[0], self.world.writers[writer].node);
            let mut places =
                request.answers.iter().map(|answer| self.world.disk(answer.0).location);
            self.outcome.writes[writer].0 += 1;
            self.outcome.writes[writer].1 += u64::from(places.any(|it| (it.tier, it.node) == home));
            self.outcome.refused += u64::from(!was_placed);
        }
        if was_placed {
            self.await_answers(request);
        }
        self.tend(writer);
    }

    /// Sends a request to disks of the policy's choice, if it finds any.
    fn attempt(&mut self, request: &mut Request, avoid: &[DiskId]) -> bool {
        let Request { origin, direction, .. } = *request;
        let disks = if direction == Direction::Read {
            let disk = self.strategy.read(&self.world, origin.writer, &request.unasked);
            request.unasked.retain(|other| *other != disk);
            Some(Replicas::from_slice(&[disk]))
        } else {
            self.strategy.write(&mut self.world, origin, avoid)
        };
        let Some(disks) = disks else { return false };
        let mut done_ns = 0;
        for disk in disks {
            let answer_ns =
                self.send(origin.writer, disk, direction, Traffic::Host, !avoid.is_empty());
            request.answers.push((disk, answer_ns));
            done_ns = done_ns.max(answer_ns);
        }
        request.done_ns = request.done_ns.min(done_ns);
        true
    }

    fn await_answers(&mut self, request: Request) {
        let (workload, writer) = (&self.world.scenario.workload, request.origin.writer);
        let can_move = request.direction == Direction::Write || !request.unasked.is_empty();
        if let Some((placer, true)) = self.strategy.live(writer).filter(|_| can_move)
            && let Some(delay_ns) =
                placer.hedge_delay_ns(request.direction, workload.request_size.0 as usize)
            && self.world.now_ns.saturating_add(delay_ns) < request.done_ns
        {
            return self.agenda.after(delay_ns, Event::HedgeDue(request));
        }
        if self.is_measured(request.started_ns) {
            self.outcome.latencies_ns.saturating_record(request.done_ns - request.started_ns);
        }
        if workload.depth.is_some() {
            self.agenda.at(request.done_ns, Event::Arrival { writer });
        }
    }

    fn hedge(&mut self, mut request: Request) {
        let (writer, now_ns) = (request.origin.writer, self.world.now_ns);
        let awaited = request.answers.iter().filter(|answer| answer.1 > now_ns);
        let slow: Replicas = awaited.map(|answer| answer.0).collect();
        let (placer, _) = self.strategy.live(writer).expect("only placers hedge");
        let sick = slow.iter().rfind(|&&disk| placer.is_shunned(disk, now_ns));
        if sick.or(slow.last()).is_some_and(|&disk| placer.try_hedge(disk, now_ns)) {
            self.attempt(&mut request, &slow);
        }
        self.await_answers(request);
        self.tend(writer);
    }

    /// Returns when the answer arrives.
    fn send(
        &mut self,
        writer: usize,
        disk: DiskId,
        direction: Direction,
        traffic: Traffic,
        is_extra: bool,
    ) -> u64 {
        let (scenario, sent_ns) = (self.world.scenario, self.world.now_ns);
        let bytes =
            if traffic == Traffic::Probe { PROBE_BYTES } else { scenario.workload.request_size.0 };
        let arrival_ns = sent_ns + self.strategy.talks(direction) * scenario.round_trip.0;
        let (done_ns, service_ns) = self.world.submit(writer, disk, bytes, arrival_ns);
        let answer_ns =
            done_ns.saturating_add(self.world.round_trip_ns(writer, self.world.disk(disk)));
        let io = Io { writer, disk, direction, bytes, traffic, sent_ns, service_ns };
        self.agenda.at(answer_ns, Event::Answer(io, self.strategy.begin(&io)));
        if self.is_measured(sent_ns) {
            self.outcome.disk_requests += 1;
            self.outcome.extra_requests += u64::from(is_extra);
        }
        answer_ns
    }

    /// Sends the probes that a writer's placer wants, and sets its timer.
    fn tend(&mut self, writer: usize) {
        let now_ns = self.world.now_ns;
        while let Some((placer, _)) = self.strategy.live(writer).filter(|_| now_ns < self.end_ns) {
            if let Some((disk, direction)) = placer.poll_probe(now_ns) {
                self.send(writer, disk, direction, Traffic::Probe, true);
                continue;
            }
            let set_ns = &mut self.wakes_ns[writer];
            if let Some(wake_ns) = placer.next_deadline_ns()
                && (*set_ns <= now_ns || wake_ns < *set_ns)
            {
                *set_ns = wake_ns;
                self.agenda.at(wake_ns, Event::Wake { writer });
            }
            break;
        }
    }
}
