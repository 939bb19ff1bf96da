//! Accepting connections, within the daemon's limits.

use std::io;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use api::Protocol;
use node::shard::{MAX_CONNECTIONS, Phase, Shard, Socket, TICK_NS, User};
use rustix::process::{Resource, getrlimit};
use tracing::warn;

use super::ring::{Ring, Stream, socket};
use crate::loopback::SocketOwners;

/// File descriptors that hosts cannot take from disks, rings and the control socket.
pub const RESERVED_DESCRIPTORS: u64 = 256;
const WARNING_PERIOD_NS: u64 = 10_000_000_000;

struct Listener {
    protocol: Protocol,
    socket: Arc<TcpListener>,
    /// `None` while it accepts.
    accept_at_ns: Option<u64>,
}

#[derive(Default)]
pub struct Listeners {
    sockets: Vec<Listener>,
    is_open: bool,
    /// Its clones count the daemon's connections.
    census: Arc<()>,
    owners: Option<SocketOwners>,
    next_warning_ns: u64,
}

impl Listeners {
    pub fn new(sockets: Vec<(Protocol, TcpListener)>) -> Self {
        let listener = |(protocol, socket)| Listener {
            protocol,
            socket: Arc::new(socket),
            accept_at_ns: Some(0),
        };
        Self { sockets: sockets.into_iter().map(listener).collect(), ..Self::default() }
    }

    /// Call after each turn. It gives the shard the new connections, for as long as it serves.
    pub fn serve(&mut self, ring: &mut Ring, shard: &mut Shard<Ring>) {
        match shard.phase() {
            Phase::Starting => return,
            Phase::Serving if self.is_open || self.sockets.is_empty() => {}
            Phase::Serving => self.open(),
            _ => self.close(),
        }
        while let Some((token, result)) = ring.poll_accepted() {
            if let Some((protocol, socket)) = self.admit(shard, token, result) {
                shard.greet(ring, protocol, socket);
            }
        }
        for (token, Listener { socket, accept_at_ns, .. }) in (0..).zip(&mut self.sockets) {
            if accept_at_ns.take_if(|at_ns| *at_ns <= shard.now_ns()).is_some() {
                ring.engine().accept(socket, token);
            }
        }
    }

    fn open(&mut self) {
        self.is_open = true;
        let complain = |error: &io::Error| {
            warn!(
                "hosts on loopback need `sidestep vdisk allow`, since their users cannot be looked up (see `sidestep doctor`): {error}"
            )
        };
        self.owners = SocketOwners::open().inspect_err(complain).ok();
    }

    fn close(&mut self) {
        for Listener { socket, .. } in self.sockets.drain(..) {
            // This ends the accept in flight, which holds the port. It cannot fail on a listener.
            let _ = rustix::net::shutdown(&socket, rustix::net::Shutdown::Both);
        }
    }

    fn admit(
        &mut self,
        shard: &mut Shard<Ring>,
        token: u64,
        result: io::Result<TcpStream>,
    ) -> Option<(Protocol, Socket<Stream>)> {
        let Listener { protocol, accept_at_ns, .. } = self.sockets.get_mut(token as usize)?;
        let (now_ns, limit) = (shard.now_ns(), connection_limit());
        // A failure is most likely for want of descriptors, and would only come again at once.
        *accept_at_ns = Some(if result.is_ok() { 0 } else { now_ns + TICK_NS });
        let is_full = Arc::strong_count(&self.census) as u64 > limit;
        let problem = match result {
            Ok(stream) if !is_full || shard.make_room() => {
                let Socket { stream, mut ends, .. } = socket(stream).ok()?;
                ends.user = self.owners.as_ref().map_or(User::Unknown, |it| it.user_of(&ends));
                return Some((*protocol, Socket { stream, ends, census: self.census.clone() }));
            }
            Ok(_) => format!("all {limit} connections are taken"),
            Err(error) => error.to_string(),
        };
        if now_ns >= self.next_warning_ns {
            self.next_warning_ns = now_ns + WARNING_PERIOD_NS;
            warn!("turning hosts away: {problem}");
        }
        None
    }
}

pub fn connection_limit() -> u64 {
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    MAX_CONNECTIONS.min(descriptors - RESERVED_DESCRIPTORS.min(descriptors / 2))
}
