//! The demo's control socket, which passes each command to a node that runs.

use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::{fs, io, thread};

use api::{Conversation, err};
use rustix::net::sockopt::socket_peercred;
use rustix::process::Signal;

use crate::state_dir::StateDir;
use crate::system::spawn;

pub fn run(listener: &UnixListener, mut nodes: Vec<StateDir>) {
    for client in listener.incoming().map_while(Result::ok) {
        let connect = |(index, node): (usize, &StateDir)| {
            Some((index, node.client().connect().ok().filter(|it| !is_halted(it.stream()))?))
        };
        let node = nodes.iter().enumerate().find_map(connect).map(|(index, node)| {
            // It goes first from now on, or a frozen node's backlog would fill.
            nodes.rotate_left(index);
            node
        });
        // If there is no thread, the client learns of it from the closed connection.
        _ = spawn("relay", move || match node {
            Some(node) => splice(&client, node.stream()),
            None => refuse(Conversation::new(client)),
        });
    }
}

/// A process that is stopped, or is being killed, takes connections and answers none.
fn is_halted(stream: &UnixStream) -> bool {
    let pid = socket_peercred(stream).map_or(0, |peer| peer.pid.as_raw_pid());
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or("").trim();
    let pending = u64::from_str_radix(field("ShdPnd:"), 16).unwrap_or(0);
    let is_pending = |signal: Signal| pending >> (signal.as_raw() - 1) & 1 == 1;
    field("State:").starts_with('T') || is_pending(Signal::KILL) || is_pending(Signal::STOP)
}

fn splice(mut client: &UnixStream, mut node: &UnixStream) {
    thread::scope(|scope| {
        scope.spawn(move || {
            _ = io::copy(&mut client, &mut node);
            _ = node.shutdown(Shutdown::Write);
        });
        _ = io::copy(&mut node, &mut client);
        _ = (client.shutdown(Shutdown::Both), node.shutdown(Shutdown::Both));
    });
}

fn refuse(mut client: Conversation) {
    let reason = err!(
        NotRunning,
        "none of the demo's nodes is running: stop `sidestep demo`, and start it again"
    );
    _ = client.await_request().and_then(|_| client.reply(Err(reason)));
}
