//! Takes snapshot sets under faults, while a host makes writes that each wait for the last.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use api::{Result, SetPart, SetStep, err};
use block::BLOCK_BYTES;
use catalog::Stage as Life;
use node::control::Task;
use node::control::commands::snapshot_sets::{Coordinator, Participant, leave, plan, take_step};
use node::shard::{Image, MAX_HOLD_NS, Message, Transfer};
use node::{Bug, PLANTED};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use store::simulation::{Random, run_seeds};
use store::time::{MICROSECOND, MILLISECOND, SECOND};
use uuid::Uuid;

use crate::aftermath::check_the_aftermath;
use crate::control::{Handle, Stage};
use crate::faults::{Fault, inflict};
use crate::health::{is_served, is_whole};
use crate::hosts::{BLOCKS, Kind};
use crate::site::Cluster;
use crate::storm::{any_world, pick};
use crate::world::{Event, Run};
use crate::{SEEDS_IN_CI, fails_with};

/// How much later one owner may get a step than another. The last outlasts a hold.
const SKEWS_NS: [u64; 5] =
    [MILLISECOND, 30 * MILLISECOND, 100 * MILLISECOND, 300 * MILLISECOND, 3 * MAX_HOLD_NS];
/// The daemon's coordinator gives up at any time after an owner has gone out of reach.
const PATIENCE_NS: u64 = 6 * SECOND;
const WRITES_PER_STEP: u64 = 12;

type Slot<T> = Rc<Cell<Option<T>>>;

/// What a command that took a set began with, and ended in.
#[derive(Clone)]
pub struct Attempt {
    /// Of the hosts' clock.
    start: u64,
    /// It failed, and named no snapshot that may be left.
    is_undone: bool,
}

fn spawn<F: Future<Output = ()> + 'static>(
    cluster: &mut Cluster,
    run: Run,
    task: impl FnOnce(Handle) -> F + 'static,
) {
    let process = cluster.machines[run.machine].process.as_mut().filter(|it| it.run == run);
    if let Some(process) = process {
        process.control.spawn(async |node| {
            node.until(|control, _| (control.stage != Stage::Starting).then_some(())).await;
            task(node).await;
            Ok(())
        });
    }
}

fn is_running(cluster: &Cluster, run: Run) -> bool {
    cluster.processes().any(|process| process.run == run)
}

/// The coordinator's connection to one owner.
struct Line {
    run: Run,
    /// Empty during a step.
    participant: Slot<Participant>,
    answer: Slot<Result<()>>,
    is_open: bool,
}

impl Line {
    fn new(run: Run, part: SetPart) -> Self {
        let participant = Rc::new(Cell::new(Some(Participant::new(part))));
        Self { run, participant, answer: Slot::default(), is_open: true }
    }

    fn deliver(&self, cluster: &mut Cluster, step: SetStep) {
        let (slot, answer) = (self.participant.clone(), self.answer.clone());
        spawn(cluster, self.run, async move |node| {
            let participant = slot.take().expect("the last step has been answered");
            let (participant, outcome) = node.run(move |it| take_step(it, participant, step)).await;
            slot.set(Some(participant));
            answer.set(Some(outcome));
        });
    }

    /// The owner may be long in noticing.
    fn hang_up(&mut self, cluster: &mut Cluster) {
        let (slot, delay_ns) =
            (self.participant.clone(), pick(&mut cluster.world.random, &[0, 0, 3 * SECOND]));
        if std::mem::take(&mut self.is_open) {
            spawn(cluster, self.run, async move |node| {
                node.sleep(delay_ns).await;
                let participant = node.until(move |_, _| slot.take()).await;
                node.run(|task| leave(task, participant)).await
            });
        }
    }
}

/// Writes to each member in turn, through any node that has it open.
struct Chain {
    vdisks: Vec<u64>,
    /// The hosts' clock before the last write.
    last: u64,
    due_ns: u64,
}

impl Chain {
    fn go_on(&mut self, cluster: &mut Cluster, pause_ns: u64) -> bool {
        if cluster.world.now_ns < self.due_ns || cluster.world.hosts.are_waiting_since(self.last) {
            return false;
        }
        self.vdisks.rotate_left(1);
        (self.last, self.due_ns) = (cluster.world.hosts.tick(), cluster.world.now_ns + pause_ns);
        let paths = cluster.paths().into_iter().filter(|path| path.0 == self.vdisks[0]);
        if let Some(path) = paths.choose(&mut cluster.world.random) {
            let first = cluster.world.random.random_range(0..BLOCKS);
            cluster.submit(path, Kind::Write, first..first + 1);
        }
        true
    }
}

/// What the daemon's threads do for one command.
struct Command {
    run: Run,
    lines: Vec<Line>,
    chain: Chain,
    skew_ns: u64,
}

impl Command {
    /// `None` if the coordinator dies. The `fault` strikes in the middle.
    fn take(
        &mut self,
        cluster: &mut Cluster,
        step: SetStep,
        mut fault: Option<(Fault, u64)>,
    ) -> Option<Vec<Result<()>>> {
        let (start_ns, own) = (cluster.world.now_ns, self.run.machine);
        note!(start_ns, "a set takes the step {step:?}");
        let mut any_time = || start_ns + cluster.world.random.random_range(0..self.skew_ns);
        let mut arrivals = Vec::from_iter(self.lines.iter().map(|_| Some(any_time())));
        let (fault_ns, end_ns) = (any_time(), start_ns + PATIENCE_NS);
        let mut answers = vec![None; self.lines.len()];
        let mut writes_left = if step == SetStep::Prepare { 1 } else { WRITES_PER_STEP };
        loop {
            let now_ns = cluster.world.now_ns;
            if let Some((fault, until_ns)) = fault.take_if(|_| fault_ns <= now_ns) {
                let line = self.lines.choose(&mut cluster.world.random).expect("it has members");
                let machine = pick(&mut cluster.world.random, &[own, line.run.machine]);
                inflict(cluster, fault, machine, until_ns.max(now_ns));
            }
            if !is_running(cluster, self.run) {
                return None;
            }
            for ((line, arrival), answer) in
                self.lines.iter_mut().zip(&mut arrivals).zip(&mut answers)
            {
                let (network, far) = (&cluster.world.network, line.run.machine);
                let [goes, returns] = [(own, far), (far, own)]
                    .map(|(from, to)| from == to || network.open_at_ns(from, to) <= now_ns);
                if line.is_open && goes && arrival.take_if(|at_ns| *at_ns <= now_ns).is_some() {
                    line.deliver(cluster, step);
                }
                if answer.is_none() && line.is_open && returns {
                    *answer = line.answer.take();
                }
                let is_silent = !line.is_open || now_ns >= end_ns || !is_running(cluster, line.run);
                if answer.is_none() && is_silent {
                    line.hang_up(cluster);
                    *answer = Some(Err(err!(Unavailable, "machine {far} is silent")));
                }
            }
            if answers.iter().all(Option::is_some) {
                return answers.into_iter().collect();
            }
            let pause_ns = self.skew_ns / WRITES_PER_STEP;
            writes_left -= u64::from(writes_left > 0 && self.chain.go_on(cluster, pause_ns));
            cluster.step(now_ns + pause_ns.max((now_ns - start_ns) / 8));
        }
    }
}

/// Has `machine` take a set of these vDisks. A `fault` strikes in any step, and lasts until the time
/// that it comes with. Returns whether the command succeeded.
pub fn take_set(
    cluster: &mut Cluster,
    machine: usize,
    vdisks: Vec<u64>,
    fault: Option<(Fault, u64)>,
) -> bool {
    let Some((run, mut coordinator)) = begin(cluster, machine, &vdisks) else { return false };
    let line = |(node, part): (&Option<_>, &SetPart)| {
        let mut machines = cluster.machines.iter();
        let owner = machines.find(|it| node.map_or(it.index == machine, |_| it.number == *node));
        Some(Line::new(owner?.process.as_ref()?.run, part.clone()))
    };
    let Some(lines) = coordinator.parts().iter().map(line).collect() else { return false };
    let set = coordinator.parts().values().next().expect("it has members").set.uuid;
    let start = cluster.world.hosts.tick();
    cluster.world.hosts.sets.insert(set, Attempt { start, is_undone: false });

    let random = &mut cluster.world.random;
    let struck = pick(random, &[SetStep::Prepare, SetStep::Cut, SetStep::Release, SetStep::List]);
    let chain = Chain { vdisks: vdisks.clone(), last: start, due_ns: 0 };
    let mut command = Command { run, lines, chain, skew_ns: pick(random, &SKEWS_NS) };
    while let Some(step) = coordinator.step()
        && let Some(answers) = command.take(cluster, step, fault.filter(|_| step == struck))
    {
        coordinator.handle_answers(answers);
    }
    command.lines.iter_mut().for_each(|line| line.hang_up(cluster));

    let outcome = coordinator.step().is_none().then(|| coordinator.outcome());
    note!(cluster.world.now_ns, "set {set} ends in {outcome:?}");
    let is_undone = matches!(&outcome, Some(Err(it)) if !it.message.contains("may be left"));
    cluster.world.hosts.sets.insert(set, Attempt { start, is_undone });
    outcome == Some(Ok(()))
}

fn begin(cluster: &mut Cluster, machine: usize, vdisks: &[u64]) -> Option<(Run, Coordinator)> {
    let run = cluster.machines[machine].process.as_ref()?.run;
    let names = vdisks.iter().map(|it| cluster.world.hosts.records[it].name.clone()).collect();
    let (snapshot, planned) = (cluster.new_name(), Slot::default());
    let (slot, ask) = (planned.clone(), |task: Task| plan(task, names, snapshot));
    spawn(cluster, run, async move |node| slot.set(Some(node.run(ask).await)));
    let end_ns = cluster.world.now_ns + PATIENCE_NS;
    while cluster.world.now_ns < end_ns {
        cluster.step(end_ns);
        if let Some(outcome) = planned.take() {
            return Some((run, outcome.ok()?));
        }
    }
    None
}

fn listed_sets(cluster: &Cluster) -> BTreeMap<Uuid, Vec<Image>> {
    let mut sets = BTreeMap::<_, Vec<_>>::new();
    for vdisk in cluster.vdisks().values().filter(|it| it.stage != Life::Deleted) {
        for (_, snapshot) in vdisk.named_snapshots() {
            let image = Image { vdisk: vdisk.id, snapshot: Some(snapshot.id) };
            snapshot.set.inspect(|set| sets.entry(set.uuid).or_default().push(image));
        }
    }
    sets
}

/// Whatever is listed of each set must be of one moment. Call it once the faults have ended.
pub fn check_sets(cluster: &mut Cluster) {
    for (set, images) in listed_sets(cluster) {
        let Attempt { start, is_undone } = cluster.world.hosts.sets[&set];
        assert!(!is_undone, "set {set} was said to have left nothing");
        let contents = Vec::from_iter(images.into_iter().map(|it| (it.vdisk, read(cluster, it))));
        cluster.world.hosts.assert_of_one_moment(&contents, start);
    }
}

fn read(cluster: &mut Cluster, image: Image) -> Vec<u8> {
    let mut data = None;
    cluster.wait_for("a snapshot to be read", |cluster| {
        let path = cluster.paths().into_iter().find(|path| path.0 == image.vdisk);
        let Some((_, (run, shard))) = path.filter(|_| is_served(cluster)) else { return false };
        let (reply, answer) = crossbeam_channel::bounded(1);
        let read = Transfer::Read { offset: 0, len: BLOCKS as usize * BLOCK_BYTES };
        cluster.world.schedule(0, Event::Post((run, shard), Message::Transfer(image, read, reply)));
        cluster.step_until(SECOND, |_| !answer.is_empty());
        data = answer.try_recv().ok().and_then(|it| it.ok());
        data.is_some()
    });
    data.expect("it has been read")
}

/// Three vDisks, on one machine or spread over a few.
fn any_cluster(seed: u64) -> (Cluster, Vec<u64>) {
    let mut cluster = Cluster::new(any_world(Random::seed_from_u64(seed)));
    let nodes = pick(&mut cluster.world.random, &[1, 2, 3, 3]);
    let latency_ns = pick(&mut cluster.world.random, &[20, 200, 4000]) * MICROSECOND;
    cluster.world.settings.slots = 192;
    for machine in 0..nodes {
        cluster.add_machine(0, 2, 2, latency_ns);
        cluster.machines[machine].is_alone = nodes == 1;
        cluster.world.schedule(0, Event::Start { machine });
    }
    cluster.wait_for("the nodes", |it| it.all_serve() && is_whole(it));
    for count in 1..=3 {
        cluster.create(count % nodes, 2);
        cluster.wait_for("a vDisk", |it| it.paths().len() == count && is_whole(it));
    }
    let vdisks = cluster.vdisks().into_keys().collect();
    (cluster, vdisks)
}

fn run(seed: u64) {
    let (mut cluster, vdisks) = any_cluster(seed);
    let faults = if cluster.is_one_machine() { &Fault::OF_ONE_MACHINE[..] } else { &Fault::ALL };
    let mut taken = 0;
    for _ in 0..4 {
        let (now_ns, random) = (cluster.world.now_ns, &mut cluster.world.random);
        let until_ns = now_ns + pick(random, &[1, 2, 9, 16]) * SECOND;
        let fault = Some((pick(random, faults), until_ns)).filter(|_| random.random_ratio(2, 3));
        let [machine, other] = [(); 2].map(|()| random.random_range(0..cluster.machines.len()));
        if !cluster.is_one_machine() && cluster.world.random.random_ratio(1, 5) {
            let path = *cluster.paths().choose(&mut cluster.world.random).expect("it is served");
            cluster.hand_over(path, other);
        }
        taken += usize::from(take_set(&mut cluster, machine, vdisks.clone(), fault));
        cluster.run_for(fault.map_or(0, |_| until_ns.saturating_sub(cluster.world.now_ns)));
        cluster.wait_for("the vDisks", |it| it.all_serve() && is_served(it));
    }
    cluster.wait_for("the last commands", |it| it.processes().all(|it| it.control.is_idle()));
    let sizes = Vec::from_iter(listed_sets(&cluster).values().map(Vec::len));
    let whole = sizes.iter().filter(|&&size| size == vdisks.len()).count();
    assert!(whole >= taken, "{taken} sets were taken, and their sizes are {sizes:?}");
    assert!(whole == sizes.len() || !cluster.is_one_machine(), "a set is not whole: {sizes:?}");
    check_the_aftermath(&mut cluster, &BTreeSet::from_iter(vdisks));
}

#[test]
fn every_seed_of_snapshot_sets_is_consistent() {
    run_seeds(SEEDS_IN_CI, run);
}

fn assert_caught(bug: Bug) {
    PLANTED.set(Some(bug));
    let seed = { SEEDS_IN_CI }.find(|&seed| fails_with(&["is not of one moment"], || run(seed)));
    PLANTED.set(None);
    println!("it was caught by seed {}", seed.expect("the bug was missed"));
}

#[test]
fn catches_a_set_that_is_cut_without_a_hold() {
    assert_caught(Bug::CutWithoutHold);
}

#[test]
fn catches_a_set_that_trusts_a_lapsed_hold() {
    assert_caught(Bug::TrustLapsedHold);
}
