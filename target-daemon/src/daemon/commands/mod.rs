//! The daemon's end of the control socket.
//!
//! A new command is a variant of [`Request`], a method in the module of its subject, and an arm of
//! `execute`. `routing` says which node runs it, and whether it changes anything.

mod disks;
mod nodes;
mod rebalance;
mod routing;
mod snapshot_sets;
mod transfers;
mod vdisks;

use std::net::TcpStream;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use api::{Conversation, Request};
use derive_new::new;
use node::control::commands::disks::{cancel_drain, drain};
use node::shard::Freshness::{Exact, Recent};
use serde_json::{Value, json};
use tracing::{debug, warn};

use super::status::Reporter;
use crate::failure::typed;
use crate::system::spawn;
pub use disks::DiskCommands;
pub use nodes::NodeCommands;
pub use rebalance::Rebalancer;
use routing::Route;
pub use routing::Router;
use snapshot_sets::SnapshotSets;
pub use vdisks::VdiskCommands;

pub const COMMAND_THREAD: &str = "command";
/// How long a client may take to send its request, or to read the answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

#[derive(new)]
pub struct Server {
    router: Router,
    vdisks: Arc<VdiskCommands>,
    disks: DiskCommands,
    nodes: NodeCommands,
    rebalancer: Rebalancer,
    reporter: Arc<Reporter>,
}

impl Server {
    /// Each command gets a thread, so that a slow one holds up no other.
    pub fn serve(self: &Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            let server = self.clone();
            let started = stream.map_err(Into::into).and_then(|stream| {
                spawn(COMMAND_THREAD, move || {
                    if let Err(error) = server.converse(Conversation::new(stream), false) {
                        debug!(%error, "a client left before its answer");
                    }
                })
            });
            if let Err(error) = started {
                warn!("cannot take a command: {error:#}");
                thread::sleep(PAUSE_AFTER_ERROR);
            }
        }
    }

    /// Runs a command that another node has sent, on this node alone.
    pub fn serve_peer(self: &Arc<Self>, stream: TcpStream) {
        let server = self.clone();
        let answer = move || _ = server.converse(Conversation::over_tcp(stream), true);
        _ = spawn(COMMAND_THREAD, answer)
            .inspect_err(|error| warn!("cannot take a command: {error:#}"));
    }

    fn converse(&self, mut client: Conversation, is_from_peer: bool) -> Result<()> {
        client.stream().set_read_timeout(Some(CLIENT_TIMEOUT))?;
        client.stream().set_write_timeout(Some(CLIENT_TIMEOUT))?;
        let Some(reply) = self.answer(&mut client, is_from_peer).transpose() else { return Ok(()) };
        Ok(client.reply(reply.map_err(|error| typed(&error)))?)
    }

    /// `None` if the client has had its answer.
    fn answer(&self, client: &mut Conversation, is_from_peer: bool) -> Result<Option<Value>> {
        let mut request = client.await_request()?;
        let _claim = match self.router.route(&mut request, is_from_peer)? {
            Route::Here(claim) => claim,
            Route::To(node) => return self.router.relay(node, &request, client).map(|()| None),
        };
        if let Request::SnapshotSetStep { part, step } = request {
            SnapshotSets::new(&self.router, &self.vdisks).follow(part, step, client)?;
            return Ok(None);
        }
        let is_change = routing::is_change(&request) && !matches!(request, Request::Scrub);
        let reply = self.execute(request, client, is_from_peer)?;
        if is_change {
            self.router.spread_change();
        }
        Ok(Some(reply))
    }

    fn execute(
        &self,
        request: Request,
        client: &mut Conversation,
        is_from_peer: bool,
    ) -> Result<Value> {
        use Request::*;
        let Self { router, vdisks, disks, nodes, rebalancer, reporter } = self;
        Ok(match request {
            Status if is_from_peer => json!(reporter.findings(&reporter.overview(Exact))),
            Glance if is_from_peer => json!(reporter.findings(&reporter.overview(Recent))),
            Status => json!(reporter.status(Exact)),
            Glance => json!(reporter.status(Recent)),
            VdiskCreate { new, size_bytes } => {
                json!(vdisks.create_vdisk(new, size_bytes)?)
            }
            VdiskSet { name, settings } => json!(vdisks.set_vdisk(&name, settings)?),
            VdiskSnapshot { name, snapshot } => {
                json!(vdisks.take_snapshot(&name, &snapshot)?)
            }
            VdiskSnapshotSet { names, snapshot } => {
                json!(SnapshotSets::new(router, vdisks).take(names, &snapshot)?)
            }
            SnapshotSetStep { .. } => unreachable!("it has answers of its own"),
            VdiskClone { source, new } => json!(vdisks.clone_snapshot(&source, new)?),
            VdiskRollback { snapshot } => json!(vdisks.roll_back(&snapshot)?),
            VdiskImport { new, size_bytes } => {
                json!(vdisks.import(new, size_bytes, client)?)
            }
            VdiskExport { image, salvage } => json!(vdisks.export(&image, salvage, client)?),
            VdiskList => json!(reporter.status(Exact).vdisks),
            VdiskResize { name, size_bytes } => {
                json!(vdisks.resize_vdisk(&name, size_bytes)?)
            }
            VdiskRename { name, new_name } => json!(vdisks.rename(&name, &new_name)?),
            VdiskFlatten { name } => json!(vdisks.flatten(&name)?),
            VdiskAccess { name, change } => json!(vdisks.change_access(&name, change)?),
            VdiskDelete { image } => vdisks.delete(&image)?,
            DiskList => json!(reporter.status(Exact).disks),
            DiskAdd { spec, .. } => json!(disks.add_disk(spec)?),
            DiskDrain { disk } => json!(disks.change_role(&disk, drain)?),
            DiskCancelDrain { disk } => json!(disks.change_role(&disk, cancel_drain)?),
            DiskFail { disk } => json!(disks.fail_disk(&disk)?),
            Testify { disk, doubtful } => json!(disks.testify(disk, &doubtful)),
            DiskWasErased { id, .. } => json!(disks.was_erased(id)),
            DiskRemove { disk } => json!(disks.remove_disk(&disk)?),
            VdiskMove { name, node } => json!(vdisks.move_vdisk(&name, &node)?),
            NodeDrain { name, keep_data } => json!(nodes.drain(&name, keep_data)?),
            NodeCancelDrain { name } => json!(nodes.cancel_drain(&name)?),
            Portals if is_from_peer => json!(reporter.own_portals()),
            Portals => json!(reporter.portals()),
            Paths if is_from_peer => json!(reporter.own_paths()),
            Paths => json!(reporter.paths()),
            NodeRemove { name, accept_data_loss, even_protected } => {
                json!(nodes.remove(&name, accept_data_loss, even_protected)?)
            }
            NodeRebalance => json!(rebalancer.run()?),
            RebalanceStep { revision } => json!(rebalancer.step(revision)?),
            CatchUp { revision } => {
                router.catch_up(revision);
                Value::Null
            }
            Scrub => json!(nodes.scrub(is_from_peer)?),
            Hist { disk, vdisk, source } => {
                json!(reporter.latencies().histograms(disk, vdisk, source)?)
            }
        })
    }
}
