//! Sends each command to the node that can carry it out.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use api::{Conversation, DiskName, ImageName, Request};
use cluster::View;
use cluster::records::{Key, NodeNumber, NodeStage};
use serde::de::DeserializeOwned;

use super::Daemon;
use crate::control::{Ledger, Phase};
use crate::peering::{Purpose, check_room};

/// How long a command waits for a vDisk that is between owners.
const OWNER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long another node may take over a question that needs no disk.
const PEER_TIMEOUT: Duration = Duration::from_secs(3);
const LOOK_PERIOD: Duration = Duration::from_secs(1);

/// What decides where a command runs.
enum Subject<'a> {
    Vdisk(&'a str),
    Disk(&'a mut DiskName),
    Node(&'a str),
    NewVdisk,
    Nothing,
}

fn subject(request: &mut Request) -> Subject<'_> {
    match request {
        Request::VdiskSet { name, .. }
        | Request::VdiskSnapshot { name, .. }
        | Request::VdiskResize { name, .. }
        | Request::VdiskAccess { name, .. }
        | Request::VdiskMove { name, .. }
        | Request::VdiskClone { source: ImageName { vdisk: name, .. }, .. }
        | Request::VdiskRollback { snapshot: ImageName { vdisk: name, .. } }
        | Request::VdiskExport { image: ImageName { vdisk: name, .. } }
        | Request::VdiskDelete { image: ImageName { vdisk: name, .. } }
        | Request::Hist { vdisk: Some(name), .. } => Subject::Vdisk(name),
        Request::DiskDrain { disk }
        | Request::DiskCancelDrain { disk }
        | Request::DiskFail { disk }
        | Request::DiskRemove { disk }
        | Request::Hist { disk: Some(disk), .. } => Subject::Disk(disk),
        Request::DiskAdd { node: Some(name), .. }
        | Request::DiskWasErased { node: Some(name), .. }
        | Request::NodeDrain { name, .. }
        | Request::NodeCancelDrain { name } => Subject::Node(name),
        Request::VdiskCreate { .. } | Request::VdiskImport { .. } => Subject::NewVdisk,
        _ => Subject::Nothing,
    }
}

pub fn is_change(request: &Request) -> bool {
    !matches!(
        request,
        Request::Status
            | Request::Glance
            | Request::VdiskList
            | Request::DiskList
            | Request::DiskWasErased { .. }
            | Request::Paths
            | Request::Hist { .. }
            | Request::VdiskExport { .. }
            | Request::CatchUp { .. }
            | Request::Testify { .. }
    )
}

pub fn find_node(view: &View, name: &str) -> Result<NodeNumber> {
    view.node_named(name)
        .with_context(|| format!("there is no node {name:?}: see `sidestep node list`"))
}

/// `Some` once the vDisk is known to be missing, is served here, or has an owner within reach.
fn owner_of(ledger: &mut Ledger, name: &str, is_from_peer: bool) -> Option<NodeNumber> {
    let node = ledger.ownership().node.clone();
    let Some(id) = ledger.view().vdisk_named(name).map(|it| it.vdisk.id) else {
        return Some(node.number());
    };
    ledger.view().owner_of(id).filter(|&owner| match owner == node.number() {
        true => ledger.epoch_of(id).is_some() && ledger.phases.get(&id) != Some(&Phase::Opening),
        false => !is_from_peer && node.reaches(owner),
    })
}

/// Copies until the peer ends or is out of reach, and returns whether it said anything.
fn pass_on(
    mut peer: &UnixStream,
    mut client: &UnixStream,
    is_in_reach: impl Fn() -> bool,
) -> io::Result<bool> {
    let (mut buffer, mut has_begun) = (vec![0; 256 << 10], false);
    loop {
        match peer.read(&mut buffer).map_err(|error| error.kind()) {
            Ok(bytes @ 1..) => {
                client.write_all(&buffer[..bytes])?;
                has_begun = true;
            }
            Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) if is_in_reach() => {}
            _ => return Ok(has_begun),
        }
    }
}

impl Daemon {
    /// The other node that is to run a command, if any. One that another node sent is not sent on.
    pub(super) fn route(
        &self,
        request: &mut Request,
        is_from_peer: bool,
    ) -> Result<Option<NodeNumber>> {
        let Some(cluster) = &self.cluster else {
            let needs_cluster = matches!(
                request,
                Request::VdiskMove { .. } | Request::NodeRemove { .. } | Request::CatchUp { .. }
            );
            ensure!(
                !needs_cluster && !matches!(subject(request), Subject::Node(_)),
                "this daemon is not part of a cluster: see --etcd in `sidestep serve --help`"
            );
            return Ok(None);
        };
        if is_change(request) {
            let newest = check_room(&self.control, &cluster.etcd)
                .and_then(|()| cluster.etcd.last_change(&Key::Names.to_string()))
                .context("no change can be made without etcd")?;
            self.catch_up(newest.map_or(0, |change| change.revision));
        }
        let (own, node) = (cluster.node.number(), cluster.node.clone());
        let target = match subject(request) {
            Subject::Vdisk(name) => {
                let wanted = name.to_owned();
                let owner = self
                    .control
                    .wait_at_most(OWNER_TIMEOUT, move |it| owner_of(it, &wanted, is_from_peer));
                owner.with_context(|| {
                    format!("no node within reach serves vDisk {name}: see `sidestep status`")
                })?
            }
            Subject::Disk(name) => {
                let id = self.find_disk(name)?;
                name.typed = id.to_string();
                self.control.call(move |ledger| ledger.drives.get(&id)?.node).unwrap_or(own)
            }
            Subject::Node(name) => {
                let name = name.to_owned();
                self.control.call(move |ledger| find_node(ledger.view(), &name))?
            }
            Subject::NewVdisk if !is_from_peer => self.control.call(move |ledger| {
                let is_active = |it: &NodeNumber| {
                    ledger.view().nodes.get(it).is_some_and(|it| it.stage == NodeStage::Active)
                };
                let others = ledger.view().alive.keys().copied().filter(|&it| node.reaches(it));
                [own].into_iter().chain(others).find(is_active).unwrap_or(own)
            }),
            Subject::NewVdisk | Subject::Nothing => own,
        };
        ensure!(target == own || !is_from_peer, "the nodes disagree on where that is: try again");
        Ok(Some(target).filter(|&target| target != own))
    }

    pub(super) fn node_name(&self, node: NodeNumber) -> String {
        let name = self
            .control
            .call(move |ledger| ledger.view().nodes.get(&node).map(|it| it.name.clone()));
        name.unwrap_or_else(|| node.to_string())
    }

    /// Has another node run a command, and passes on all that it answers.
    pub(super) fn relay(
        &self,
        node: NodeNumber,
        request: &Request,
        client: &mut Conversation,
    ) -> Result<()> {
        let cluster = self.membership();
        let out_of_reach = || format!("node {} is out of reach", self.node_name(node));
        ensure!(cluster.node.reaches(node), out_of_reach());
        let stream = cluster.connector.dial(node, Purpose::Command).with_context(out_of_reach)?;
        let mut peer = Conversation::over_tcp(stream);
        peer.send(request).with_context(out_of_reach)?;
        peer.stream().set_read_timeout(Some(LOOK_PERIOD))?;
        client.stream().set_write_timeout(None)?;
        client.stream().set_read_timeout(None)?;
        let (peer, client) = (peer.stream(), client.stream());
        thread::scope(|scope| {
            // An import's pieces go the other way, and end with the client.
            scope.spawn(|| {
                _ = io::copy(&mut &*client, &mut &*peer);
                _ = peer.shutdown(Shutdown::Write);
            });
            let has_answered = pass_on(peer, client, || cluster.node.reaches(node));
            _ = (client.shutdown(Shutdown::Read), peer.shutdown(Shutdown::Both));
            // After part of an answer, an error's words would pass for more of it.
            ensure!(
                has_answered?,
                "{}, so the command may or may not have been carried out",
                out_of_reach()
            );
            Ok(())
        })
    }

    /// The answers of all other nodes that give one promptly.
    pub(super) fn ask_peers<T: DeserializeOwned + Send>(
        &self,
        request: &Request,
    ) -> Vec<(NodeNumber, T)> {
        let Some(cluster) = &self.cluster else { return Vec::new() };
        let mut nodes: Vec<_> =
            self.control.call(|ledger| ledger.view().nodes.keys().copied().collect());
        nodes.retain(|&node| node != cluster.node.number() && cluster.node.reaches(node));
        let ask = |node| {
            let mut peer =
                Conversation::over_tcp(cluster.connector.dial(node, Purpose::Command).ok()?);
            peer.stream().set_read_timeout(Some(PEER_TIMEOUT)).ok()?;
            Some((node, peer.ask(request).ok()?))
        };
        thread::scope(|scope| {
            let asking: Vec<_> = nodes.iter().map(|&node| scope.spawn(move || ask(node))).collect();
            asking.into_iter().filter_map(|thread| thread.join().ok()?).collect()
        })
    }

    pub(super) fn catch_up(&self, revision: u64) {
        self.control
            .wait_at_most(PEER_TIMEOUT, move |ledger| ledger.has_acted_on(revision).then_some(()));
        self.shards.sync();
    }

    /// Returns once hosts meet the last change on every node within reach.
    pub(super) fn spread_change(&self) {
        if self.cluster.is_some() {
            let revision = self.control.call(|ledger| ledger.view().revision);
            self.catch_up(revision);
            self.ask_peers::<()>(&Request::CatchUp { revision });
        }
    }
}
