//! The daemon's end of the control socket.

use std::net::TcpStream;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use api::{Conversation, Request};
use node::shard::Freshness;
use serde_json::{Value, to_value};
use tracing::{debug, warn};

use super::{Daemon, routing};
use crate::failure::typed;
use crate::system::spawn;

pub const COMMAND_THREAD: &str = "command";
/// How long a client may take to send its request, or to read the answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Each command gets a thread, so that a slow one holds up no other.
pub fn serve(daemon: &Arc<Daemon>, listener: &UnixListener) {
    for stream in listener.incoming() {
        let daemon = daemon.clone();
        let started = stream.map_err(Into::into).and_then(|stream| {
            spawn(COMMAND_THREAD, move || {
                if let Err(error) = converse(&daemon, Conversation::new(stream), false) {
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
pub fn serve_peer(daemon: &Arc<Daemon>, stream: TcpStream) {
    let daemon = daemon.clone();
    let answer = move || _ = converse(&daemon, Conversation::over_tcp(stream), true);
    _ = spawn(COMMAND_THREAD, answer)
        .inspect_err(|error| warn!("cannot take a command: {error:#}"));
}

fn converse(daemon: &Daemon, mut client: Conversation, is_from_peer: bool) -> Result<()> {
    client.stream().set_read_timeout(Some(CLIENT_TIMEOUT))?;
    client.stream().set_write_timeout(Some(CLIENT_TIMEOUT))?;
    let routed = client
        .await_request()
        .map_err(anyhow::Error::from)
        .and_then(|mut it| Ok((daemon.route(&mut it, is_from_peer)?, it)));
    let reply = match routed {
        Ok((Some(node), request)) => match daemon.relay(node, &request, &mut client) {
            Ok(()) => return Ok(()),
            Err(error) => Err(error),
        },
        Ok((None, request)) => {
            let is_change = routing::is_change(&request) && !matches!(request, Request::Scrub);
            let reply = execute(daemon, request, &mut client, is_from_peer);
            reply.inspect(|_| {
                if is_change {
                    daemon.spread_change()
                }
            })
        }
        Err(error) => Err(error),
    };
    Ok(client.reply(reply.map_err(typed))?)
}

fn execute(
    daemon: &Daemon,
    request: Request,
    client: &mut Conversation,
    is_from_peer: bool,
) -> Result<Value> {
    Ok(match request {
        Request::Status if is_from_peer => to_value(daemon.own_findings(Freshness::Exact)),
        Request::Status => to_value(daemon.status()),
        Request::Glance if is_from_peer => to_value(daemon.own_findings(Freshness::Recent)),
        Request::Glance => to_value(daemon.status_with(Freshness::Recent)),
        Request::VdiskCreate { new, size_bytes } => to_value(daemon.create_vdisk(new, size_bytes)?),
        Request::VdiskSet { name, settings } => to_value(daemon.set_vdisk(&name, settings)?),
        Request::VdiskSnapshot { name, snapshot } => {
            to_value(daemon.take_snapshot(&name, &snapshot)?)
        }
        Request::VdiskClone { source, new } => to_value(daemon.clone_snapshot(&source, new)?),
        Request::VdiskRollback { snapshot } => to_value(daemon.roll_back(&snapshot)?),
        Request::VdiskImport { new, size_bytes } => {
            to_value(daemon.import(new, size_bytes, client)?)
        }
        Request::VdiskExport { image } => to_value(daemon.export(&image, client)?),
        Request::VdiskList => to_value(daemon.status().vdisks),
        Request::VdiskResize { name, size_bytes } => {
            to_value(daemon.resize_vdisk(&name, size_bytes)?)
        }
        Request::VdiskAccess { name, change } => to_value(daemon.change_access(&name, change)?),
        Request::VdiskDelete { image } => match &image.snapshot {
            Some(snapshot) => to_value(daemon.delete_snapshot(&image, snapshot)?),
            None => to_value(daemon.delete_vdisk(&image)?),
        },
        Request::DiskList => to_value(daemon.status().disks),
        Request::DiskAdd { spec, .. } => to_value(daemon.add_disk(spec)?),
        Request::DiskDrain { disk } => to_value(daemon.drain_disk(&disk)?),
        Request::DiskCancelDrain { disk } => to_value(daemon.cancel_drain(&disk)?),
        Request::DiskFail { disk } => to_value(daemon.fail_disk(&disk)?),
        Request::Testify { disk, doubtful } => to_value(daemon.testify(disk, &doubtful)),
        Request::DiskWasErased { id, .. } => to_value(daemon.was_erased(id)),
        Request::DiskRemove { disk } => to_value(daemon.remove_disk(&disk)?),
        Request::VdiskMove { name, node } => to_value(daemon.move_vdisk(&name, &node)?),
        Request::NodeDrain { name, keep_data } => to_value(daemon.drain_node(&name, keep_data)?),
        Request::NodeCancelDrain { name } => to_value(daemon.cancel_node_drain(&name)?),
        Request::Paths if is_from_peer => to_value(daemon.own_paths()),
        Request::Paths => to_value(daemon.paths()),
        Request::NodeRemove { name, accept_data_loss } => {
            to_value(daemon.remove_node(&name, accept_data_loss)?)
        }
        Request::CatchUp { revision } => {
            daemon.catch_up(Some(revision));
            Ok(Value::Null)
        }
        Request::Scrub if is_from_peer => to_value(daemon.scrub()?),
        Request::Scrub => {
            let own = daemon.scrub()?;
            to_value(own + daemon.ask_peers::<u64>(&request).iter().map(|it| it.1).sum::<u64>())
        }
        Request::Hist { disk, vdisk, source } => to_value(daemon.histograms(disk, vdisk, source)?),
    }?)
}
