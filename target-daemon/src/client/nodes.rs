//! The `node` commands.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use api::{
    LossView, MoveView, NodeState, NodeView, PathView, RebalanceView, RemovalView, Request, Status,
    VdiskState, bail, ensure, err, printable, show_count, show_seconds, show_size, word,
};
use serde::Serialize;

use super::meter::Meter;
use super::tables::{Column, list, or_nothing};
use super::{Client, confirm};
use crate::cli::NodeCommand;
use crate::failure::no_cluster;
use crate::system::unix_seconds;

fn nodes_of(status: Status) -> Result<Vec<NodeView>> {
    Ok(status.cluster.ok_or_else(no_cluster)?.nodes)
}

#[derive(Serialize)]
struct Drained {
    #[serde(flatten)]
    node: NodeView,
    hosts_without_other_path: Vec<PathView>,
}

impl Drained {
    fn describe(&self, keeps_data: bool) -> String {
        let (name, hosts) = (&self.node.name, &self.hosts_without_other_path);
        let state = match (self.node.used_bytes == 0 || keeps_data, hosts.is_empty()) {
            (true, true) => format!("Node {name} is drained, and can be stopped."),
            (true, false) => format!("Node {name} is drained."),
            (false, _) => format!(
                "Node {name} serves no vDisk, and its data is moving. `sidestep node list` shows the progress."
            ),
        };
        if hosts.is_empty() {
            return state;
        }
        let line = |PathView { host, protocol, address, vdisk }: &PathView| {
            format!("  {vdisk}: {} at {}, over {protocol}\n", printable(host), address.ip())
        };
        format!(
            "{state}\nThese hosts have no other path, and would hang while it is stopped:\n{}\
             Connect each to another node first, unless a proxy does that for it.",
            hosts.iter().map(line).collect::<String>()
        )
    }
}

pub fn run(client: &Client, command: NodeCommand) -> Result<()> {
    match command {
        NodeCommand::List => client.show(&nodes_of(client.status()?)?, |it| nodes(it)),
        NodeCommand::Drain { name, cancel: true, .. } => {
            client.show_answer(&Request::NodeCancelDrain { name }, |NodeView { name, .. }| {
                format!("Node {name} is back in service. `sidestep node rebalance` gives it its share of the vDisks now.")
            })
        }
        NodeCommand::Drain { name, keep_data, waiting, .. } => {
            client.ask::<NodeView>(&Request::NodeDrain { name: name.clone(), keep_data })?;
            let node = await_drain(client, &name, waiting.wait && !keep_data)?;
            let hosts_without_other_path = sole_paths(client, &node)?;
            client.show(&Drained { node, hosts_without_other_path }, |it| it.describe(keep_data))
        }
        NodeCommand::Rebalance => client.show_answer(&Request::NodeRebalance, rebalance),
        NodeCommand::Remove { name, accept_data_loss, even_protected, consent } => {
            let harm = format!("node {name} can never come back with its data");
            let question = || Ok(format!("Give up node {name} and all that its disks hold?"));
            confirm(&consent, &harm, question)?;
            client.show_answer(&Request::NodeRemove { name, accept_data_loss, even_protected }, removal)
        }
    }
}

/// The paths through a node for which none in service has a spare. A drained node may stop any time.
fn sole_paths(client: &Client, node: &NodeView) -> Result<Vec<PathView>> {
    let mut paths = BTreeMap::from_iter(client.ask::<Vec<(u16, Vec<PathView>)>>(&Request::Paths)?);
    let NodeView { name, number, .. } = node;
    let Some(mut own) = paths.remove(number) else {
        bail!(Unavailable, "node {name} is drained, but did not say which hosts use it: try again")
    };
    let in_service = nodes_of(client.status()?)?.into_iter().filter(|it| !it.drained);
    let spares: Vec<_> = in_service.filter_map(|it| paths.remove(&it.number)).flatten().collect();
    let key = |it: &PathView| (it.host.clone(), it.protocol, it.vdisk.clone());
    own.retain(|path| spares.iter().all(|spare| key(spare) != key(path)));
    Ok(own)
}

/// The vDisks move in a moment, so they are always waited for.
fn await_drain(client: &Client, name: &str, awaits_data: bool) -> Result<NodeView> {
    let mut meter = Meter::new();
    loop {
        let status = client.status()?;
        let is_moving = status.vdisks.iter().any(|vdisk| vdisk.state == VdiskState::Opening);
        let nodes = nodes_of(status)?;
        let has_successor = nodes.iter().any(|node| node.state == NodeState::Up && !node.drained);
        let node = nodes.into_iter().find(|node| node.name == name);
        let node = node.context(err!(NotFound, "the node has been removed"))?;
        let (is_up, state) = (node.state == NodeState::Up, word(node.state));
        ensure!(node.drained, FailedPrecondition, "the drain of node {name} was cancelled");
        ensure!(is_up, FailedPrecondition, "the drain has stopped: node {name} is {state}");
        ensure!(
            has_successor,
            FailedPrecondition,
            "the drain has stopped: no other node is in service"
        );
        if node.vdisks.is_empty() && !is_moving && (!awaits_data || node.used_bytes == 0) {
            return Ok(node);
        }
        let (vdisks, used) = (show_count(node.vdisks.len(), "vDisk"), show_size(node.used_bytes));
        meter.show_and_rest(&format!("node {name} has {vdisks} and {used}"), None);
    }
}

fn rebalance(RebalanceView { moved, left_out, nodes }: &RebalanceView) -> String {
    let in_words = |MoveView { vdisk, from, to, shard }: &MoveView| match shard {
        Some(shard) if from == to => format!("Moved vDisk {vdisk} to shard {shard} of node {to}."),
        _ => format!("Moved vDisk {vdisk} from node {from} to node {to}."),
    };
    let mut lines: Vec<_> = moved.iter().map(in_words).collect();
    lines.extend(moved.is_empty().then(|| "Nothing moved.".into()));
    lines
        .extend(left_out.iter().map(|it| format!("Node {} was left out: {}.", it.node, it.reason)));
    let loads = nodes.iter().map(|it| format!("{} has {}", it.name, it.vdisks.len()));
    lines.push(format!("Of the vDisks, {}.", Vec::from_iter(loads).join(", ")));
    lines.join("\n")
}

fn removal(RemovalView { node, lost, damaged }: &RemovalView) -> String {
    let wipe =
        "Its disks still hold data and the hosts' secrets: run `sidestep disk wipe` on each.";
    let mut lines = vec![format!("Removed node {}.", node.name), wipe.into()];
    for LossView { vdisk, back_to_unix_seconds, snapshots } in lost {
        lines.push(match back_to_unix_seconds.map(|then| unix_seconds().saturating_sub(then)) {
            Some(age) => format!(
                "vDisk {vdisk} is back at its state of {} ago, and has lost all writes since: \
                 restart the machines that use it.",
                show_seconds(age)
            ),
            None => format!(
                "vDisk {vdisk} is lost, since it was made from data that only this node had."
            ),
        });
        lines.extend(snapshots.iter().map(|it| format!("Snapshot {vdisk}@{it} is lost.")));
    }
    lines.extend(damaged.iter().map(|vdisk| {
        format!(
            "vDisk {vdisk} may lack its last writes, or have ranges that cannot be read: \
             `sidestep scrub --wait` names those."
        )
    }));
    lines.join("\n")
}

fn nodes(nodes: &[NodeView]) -> String {
    let columns: &[Column<NodeView>] = &[
        ("NAME", |it| it.name.clone()),
        ("STATE", |it| word(it.state) + if it.drained { ", drained" } else { "" }),
        ("PEER", |it| it.peer.to_string()),
        ("RACK", |it| or_nothing(it.rack.clone())),
        ("DISKS", |it| it.disks.to_string()),
        ("SIZE", |it| show_size(it.total_bytes)),
        ("USED", |it| show_size(it.used_bytes)),
        ("CPU", |it| or_nothing(it.report.as_ref().map(|it| format!("{}%", it.cpu_percent)))),
        ("VDISKS", |it| it.vdisks.len().to_string()),
    ];
    list(nodes, columns)
}
