//! `vdisk snapshot --with`: carries each step to the members' owners, and takes it for this node.
//!
//! All of a node's steps come on one connection, so its holds end as soon as that does.

use std::time::{Duration, Instant};

use api::{Conversation, Request, Result, SetPart, SetStep, SnapshotView, ensure};
use cluster::records::NodeNumber;
use derive_new::new;
use node::control::SNAPSHOT_TIMEOUT_NS;
use node::control::commands::snapshot_sets::{Participant, leave, plan, take_step};
use node::shard::MAX_HOLD_NS;
use serde_json::json;
use tracing::info;

use super::{Router, VdiskCommands};
use crate::failure::typed;

const LOOK_PERIOD: Duration = Duration::from_millis(250);
const STEP_TIMEOUT: Duration =
    Duration::from_nanos(SNAPSHOT_TIMEOUT_NS).saturating_add(Duration::from_secs(10));
/// By then the other owners' holds have lapsed.
const CUT_TIMEOUT: Duration = Duration::from_nanos(2 * MAX_HOLD_NS);
/// The coordinator may be waiting for another owner.
const COORDINATOR_TIMEOUT: Duration = STEP_TIMEOUT.saturating_add(Duration::from_secs(10));

#[derive(Clone, Copy, new)]
pub struct SnapshotSets<'a> {
    router: &'a Router,
    vdisks: &'a VdiskCommands,
}

impl SnapshotSets<'_> {
    /// Returns the snapshots in the order of the `names`.
    pub fn take(self, names: Vec<String>, snapshot: &str) -> Result<Vec<SnapshotView>> {
        let wanted = (names.clone(), snapshot.to_owned());
        let mut coordinator = self.router.control().run(|task| plan(task, wanted.0, wanted.1))?;
        let owner = |(node, part): (&Option<_>, &SetPart)| match *node {
            None => Ok(Owner::Here(Local::new(self, part.clone()))),
            Some(node) => Ok(Owner::Away(Remote::dial(self.router, node, part.clone())?)),
        };
        let mut owners = coordinator.parts().iter().map(owner).collect::<Result<Vec<_>>>()?;
        let mut views = Vec::new();
        while let Some(step) = coordinator.step() {
            owners.iter_mut().for_each(|owner| owner.begin(step));
            let answers = owners.iter_mut().map(|it| it.finish(step).map(|new| views.extend(new)));
            coordinator.handle_answers(answers.collect());
        }
        coordinator.outcome()?;
        info!(vdisks = names.join(","), snapshot, "took snapshots at one moment");
        views.sort_by_key(|view| names.iter().position(|name| *name == view.vdisk));
        Ok(views)
    }

    /// Takes steps for another node, until that hangs up.
    pub fn follow(self, part: SetPart, mut step: SetStep, peer: &mut Conversation) -> Result<()> {
        let mut local = Local::new(self, part);
        peer.stream().set_read_timeout(Some(COORDINATOR_TIMEOUT))?;
        loop {
            let answer = local.take(step);
            if matches!(step, SetStep::List | SetStep::Undo) {
                self.router.spread_change();
            }
            peer.reply(answer.map(|views| json!(views)))?;
            match peer.await_request() {
                Ok(Request::SnapshotSetStep { step: next, .. }) => step = next,
                _ => return Ok(()),
            }
        }
    }
}

enum Owner<'a> {
    Here(Local<'a>),
    Away(Remote<'a>),
}

impl Owner<'_> {
    /// It does not wait, so that all owners take the step side by side.
    fn begin(&mut self, step: SetStep) {
        if let Self::Away(remote) = self {
            remote.send(step);
        }
    }

    fn finish(&mut self, step: SetStep) -> Result<Vec<SnapshotView>> {
        match self {
            Self::Here(local) => local.take(step),
            Self::Away(remote) => remote.receive(step),
        }
    }
}

struct Local<'a> {
    sets: SnapshotSets<'a>,
    /// The control thread has it during a step.
    participant: Option<Participant>,
}

impl<'a> Local<'a> {
    fn new(sets: SnapshotSets<'a>, part: SetPart) -> Self {
        Self { sets, participant: Some(Participant::new(part)) }
    }

    /// Only a listing returns any snapshots.
    fn take(&mut self, step: SetStep) -> Result<Vec<SnapshotView>> {
        let (SnapshotSets { router, vdisks }, participant) =
            (self.sets, self.participant.take().expect("no step is under way"));
        let (participant, outcome) =
            router.control().run(move |task| take_step(task, participant, step));
        let participant = self.participant.insert(participant);
        if matches!(step, SetStep::List | SetStep::Undo) {
            router.shards().sync();
        }
        outcome?;
        let listed = participant.vdisks().filter(|_| step == SetStep::List);
        let view = |id| vdisks.snapshot_view(id, &participant.part().snapshot);
        listed.map(|id| view(id).map_err(|error| typed(&error))).collect()
    }
}

impl Drop for Local<'_> {
    fn drop(&mut self) {
        if let Some(participant) = self.participant.take() {
            self.sets.router.control().run(|task| leave(task, participant));
        }
    }
}

struct Remote<'a> {
    router: &'a Router,
    node: NodeNumber,
    part: SetPart,
    /// It is closed once an answer is overdue, since that would pass for the next.
    peer: Option<Conversation>,
    sent: Instant,
}

impl<'a> Remote<'a> {
    fn dial(router: &'a Router, node: NodeNumber, part: SetPart) -> Result<Self> {
        let peer = router.dial(node).map_err(|error| typed(&error))?;
        peer.stream().set_read_timeout(Some(LOOK_PERIOD))?;
        Ok(Self { router, node, part, peer: Some(peer), sent: Instant::now() })
    }

    fn send(&mut self, step: SetStep) {
        let request = Request::SnapshotSetStep { part: self.part.clone(), step };
        self.peer.take_if(|peer| peer.send(&request).is_err());
        self.sent = Instant::now();
    }

    fn receive(&mut self, step: SetStep) -> Result<Vec<SnapshotView>> {
        let timeout = if step == SetStep::Cut { CUT_TIMEOUT } else { STEP_TIMEOUT };
        let is_patient = || self.sent.elapsed() < timeout && self.router.reaches(self.node);
        let answer = self.peer.as_mut().and_then(|peer| peer.await_reply_while(is_patient));
        self.peer.take_if(|_| answer.is_none());
        let vdisks = self.part.vdisks.join(", ");
        let node = || self.router.node_name(self.node);
        ensure!(answer.is_some(), Unavailable, "node {}, which serves {vdisks}, is silent", node());
        answer.expect("it has come")
    }
}
