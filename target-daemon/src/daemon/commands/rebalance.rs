//! `node rebalance`: has every node make its moves, and says what came of them.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use api::{
    LeftOutView, MoveView, RebalanceStep, RebalanceView, Request, Status, VdiskState, VdiskView,
    ensure,
};
use derive_new::new;
use node::control::commands::nodes::{self, MOVE_TIMEOUT_NS};
use node::control::commands::owners;
use node::shard::Freshness::Recent;

use crate::control::ControlHandle;
use crate::daemon::status::Reporter;
use crate::peering::Cluster;

const STALL_TIMEOUT: Duration = Duration::from_nanos(MOVE_TIMEOUT_NS);
const LOOK_PERIOD: Duration = Duration::from_millis(25);
/// In the first, a node may not yet have heard of another's last move.
const QUIET_ROUNDS: usize = 2;

#[derive(new)]
pub struct Rebalancer {
    control: ControlHandle,
    cluster: Cluster,
    reporter: Arc<Reporter>,
}

impl Rebalancer {
    pub fn run(&self) -> Result<RebalanceView> {
        let unfit = self.control.run(owners::unfit_nodes).into_iter();
        let left_out = unfit.map(|(node, why)| LeftOutView { node, reason: why.to_string() });
        let before = self.settled_status().vdisks;
        self.make_moves()?;
        let Status { vdisks, cluster, .. } = self.settled_status();
        let nodes = cluster.map(|cluster| cluster.nodes).unwrap_or_default();
        Ok(RebalanceView { moved: moves(before, vdisks), left_out: left_out.collect(), nodes })
    }

    /// This node's part in one round.
    pub fn step(&self, revision: u64) -> Result<RebalanceStep> {
        self.control.run(move |task| nodes::catch_up(task, revision));
        Ok(self.control.run(owners::rebalance)?)
    }

    fn make_moves(&self) -> Result<()> {
        let shape = || self.control.read(|it| it.ownership().view().shape_version);
        let (mut revision, mut quiet_rounds, mut last_change) = (0, 0, (shape(), Instant::now()));
        while quiet_rounds < QUIET_ROUNDS {
            let others = self.cluster.ask_peers(&Request::RebalanceStep { revision });
            let mut steps: Vec<_> = others.into_iter().map(|(_, step)| step).collect();
            steps.push(self.step(revision)?);
            revision = steps.iter().map(|step| step.revision).fold(revision, u64::max);
            quiet_rounds = if steps.iter().any(|it| it.is_moving) { 0 } else { quiet_rounds + 1 };
            if shape() != last_change.0 {
                last_change = (shape(), Instant::now());
            }
            ensure!(
                last_change.1.elapsed() < STALL_TIMEOUT,
                Unavailable,
                "the rebalance has stopped, since a vDisk does not open: see `sidestep status`"
            );
            thread::sleep(LOOK_PERIOD);
        }
        Ok(())
    }

    /// Gives the vDisks that are between owners a moment, so that each has a place to be told.
    fn settled_status(&self) -> Status {
        let give_up = Instant::now() + Duration::from_secs(5);
        loop {
            let status = self.reporter.status(Recent);
            let is_settled = status.vdisks.iter().all(|it| it.state != VdiskState::Opening);
            if is_settled || Instant::now() > give_up {
                return status;
            }
            thread::sleep(LOOK_PERIOD);
        }
    }
}

fn moves(before: Vec<VdiskView>, after: Vec<VdiskView>) -> Vec<MoveView> {
    let mut before: HashMap<_, _> = before.into_iter().map(|it| (it.uuid, it)).collect();
    let moved = |VdiskView { name, uuid, node, shard, .. }| {
        let old = before.remove(&uuid)?;
        let (from, to) = (old.node?, node?);
        let has_new_shard = old.shard.zip(shard).is_some_and(|(old, new)| old != new);
        (from != to || has_new_shard).then_some(MoveView { vdisk: name, from, to, shard })
    };
    after.into_iter().filter_map(moved).collect()
}
