//! Sends each command to the node that can carry it out.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use api::{Conversation, DiskName, ImageName, NewVdisk, Request, ensure, err};
use cluster::records::NodeNumber;
use derive_new::new;
use node::control::commands::nodes::{self, Location};
use node::control::{Claim, Parts, find_node};
use shards::Shards;

use crate::control::ControlHandle;
use crate::daemon::pool::find_disk;
use crate::peering::{Cluster, Purpose};

const LOOK_PERIOD: Duration = Duration::from_secs(1);

/// What decides where a command runs.
enum Subject<'a> {
    Vdisk(&'a str),
    Disk(&'a mut DiskName),
    Node(&'a str),
    /// With its preferred node.
    NewVdisk(Option<&'a str>),
    Nothing,
}

pub enum Route {
    /// With what keeps the command's vDisk from moving away meanwhile.
    Here(Option<Claim>),
    To(NodeNumber),
}

fn subject(request: &mut Request) -> Subject<'_> {
    match request {
        Request::VdiskSet { name, .. }
        | Request::VdiskSnapshot { name, .. }
        | Request::VdiskResize { name, .. }
        | Request::VdiskAccess { name, .. }
        | Request::VdiskRename { name, .. }
        | Request::VdiskFlatten { name }
        | Request::VdiskMove { name, .. }
        | Request::VdiskClone { source: ImageName { vdisk: name, .. }, .. }
        | Request::VdiskRollback { snapshot: ImageName { vdisk: name, .. } }
        | Request::VdiskExport { image: ImageName { vdisk: name, .. }, .. }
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
        Request::VdiskCreate { new, .. } | Request::VdiskImport { new, .. } => {
            Subject::NewVdisk(new.settings.preferred_node())
        }
        _ => Subject::Nothing,
    }
}

/// What the request asks for that the first release does not know.
fn novelty(request: &Request) -> Option<&'static str> {
    let settings = match request {
        Request::VdiskRename { .. } => return Some("rename"),
        Request::VdiskFlatten { .. } => return Some("flatten"),
        Request::NodeRebalance => return Some("rebalance"),
        Request::VdiskSnapshotSet { .. } => return Some("--with"),
        Request::VdiskSet { settings, .. }
        | Request::VdiskCreate { new: NewVdisk { settings, .. }, .. }
        | Request::VdiskImport { new: NewVdisk { settings, .. }, .. }
        | Request::VdiskClone { new: NewVdisk { settings, .. }, .. } => settings,
        _ => return None,
    };
    settings.protect.then_some("--protect").or(settings.preferred_node().map(|_| "--node"))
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
            | Request::Portals
            | Request::Hist { .. }
            | Request::VdiskExport { .. }
            | Request::CatchUp { .. }
            | Request::RebalanceStep { .. }
            | Request::Testify { .. }
    )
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

#[derive(new, getset::Getters)]
pub struct Router {
    #[getset(get = "pub(super)")]
    control: ControlHandle,
    #[getset(get = "pub(super)")]
    shards: Arc<Shards>,
    cluster: Cluster,
}

impl Router {
    /// A command that another node sent is not sent on, unless its vDisk has just left this one.
    pub fn route(&self, request: &mut Request, is_from_peer: bool) -> Result<Route> {
        let needs_cluster = matches!(
            request,
            Request::VdiskMove { .. }
                | Request::NodeRemove { .. }
                | Request::NodeRebalance
                | Request::CatchUp { .. }
        ) || matches!(subject(request), Subject::Node(_));
        let membership = match self.cluster.membership() {
            Err(_) if !needs_cluster => return Ok(Route::Here(None)),
            membership => membership?,
        };
        if is_change(request) {
            self.catch_up(membership.prepare_change(&self.control)?);
        }
        if let Some(what) = novelty(request) {
            self.control.read(move |it| nodes::check_upgraded(it.ownership().view(), what))?;
        }
        let other = match subject(request) {
            Subject::Vdisk(name) => {
                let name = name.to_owned();
                return Ok(
                    match self.control.run(move |it| nodes::locate(it, name, is_from_peer))? {
                        Location::Here(claim) => Route::Here(Some(claim)),
                        Location::At(node) => Route::To(node),
                    },
                );
            }
            Subject::Disk(name) => {
                let id = find_disk(&self.control, name)?;
                name.typed = id.to_string();
                self.control.read(move |it| it.disks().all().get(&id)?.node)
            }
            Subject::Node(name) => {
                let name = name.to_owned();
                let node = self.control.read(move |it| find_node(it.ownership().view(), &name))?;
                Some(node).filter(|&node| node != membership.node().number())
            }
            Subject::NewVdisk(preferred) if !is_from_peer => {
                let preferred = preferred.map(str::to_owned);
                self.control.read(move |it| nodes::place(&it.ownership(), preferred.as_deref()))
            }
            Subject::NewVdisk(_) | Subject::Nothing => None,
        };
        let is_agreed = other.is_none() || !is_from_peer;
        ensure!(is_agreed, Unavailable, "the nodes disagree on where that is: try again");
        Ok(other.map_or(Route::Here(None), Route::To))
    }

    pub fn node_name(&self, node: NodeNumber) -> String {
        let name = move |it: &Parts| Some(it.ownership().view().nodes.get(&node)?.name.clone());
        self.control.read(name).unwrap_or_else(|| node.to_string())
    }

    pub fn reaches(&self, node: NodeNumber) -> bool {
        self.cluster.membership().is_ok_and(|it| it.node().reaches(node))
    }

    fn out_of_reach(&self, node: NodeNumber) -> api::Error {
        err!(Unavailable, "node {} is out of reach", self.node_name(node))
    }

    pub fn dial(&self, node: NodeNumber) -> Result<Conversation> {
        ensure!(self.reaches(node), Unavailable, "{}", self.out_of_reach(node));
        let stream = self.cluster.membership()?.connector().dial(node, Purpose::Command);
        Ok(Conversation::over_tcp(stream.with_context(|| self.out_of_reach(node))?))
    }

    /// Has another node run a command, and passes on all that it answers.
    pub fn relay(&self, node: NodeNumber, request: &Request, client: &Conversation) -> Result<()> {
        let (mut peer, out_of_reach) = (self.dial(node)?, || self.out_of_reach(node));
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
            let has_answered = pass_on(peer, client, || self.reaches(node));
            _ = (client.shutdown(Shutdown::Read), peer.shutdown(Shutdown::Both));
            // After part of an answer, an error's words would pass for more of it.
            ensure!(
                has_answered?,
                Unavailable,
                "{}, so the command may or may not have been carried out",
                out_of_reach()
            );
            Ok(())
        })
    }

    pub fn catch_up(&self, revision: u64) {
        self.control.run(move |task| nodes::catch_up(task, revision));
        self.shards.sync();
    }

    /// Returns once hosts meet the last change on every node within reach.
    pub fn spread_change(&self) {
        if self.cluster.membership().is_ok() {
            let revision = self.control.read(|it| it.ownership().view().revision);
            self.catch_up(revision);
            self.cluster.ask_peers::<()>(&Request::CatchUp { revision });
        }
    }
}
