//! Accepting connections, within the daemon's limits.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use io_engine::Engine;
use rustix::process::{Resource, getrlimit};
use tracing::warn;

use super::link::Socket;
use crate::api::Protocol;
use crate::loopback::SocketOwners;

/// Connections to the whole daemon. Another gets in only if one gives way.
pub const MAX_CONNECTIONS: u64 = 4096;
/// File descriptors that hosts cannot take from disks, rings and the control socket.
pub const RESERVED_DESCRIPTORS: u64 = 256;
const WARNING_PERIOD_NS: u64 = 10_000_000_000;

/// Where discovery sends hosts, if not where they came: an IP address, and perhaps a port.
#[derive(Clone, Copy, Default)]
pub struct PublicAddresses {
    pub nvme_tcp: Option<(IpAddr, Option<u16>)>,
    pub iscsi: Option<(IpAddr, Option<u16>)>,
}

impl PublicAddresses {
    pub fn of(&self, protocol: Protocol, own: SocketAddr) -> SocketAddr {
        let public = match protocol {
            Protocol::NvmeTcp => self.nvme_tcp,
            Protocol::Iscsi => self.iscsi,
        };
        public.map_or(own, |(ip, port)| SocketAddr::new(ip, port.unwrap_or(own.port())))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Idle,
    Accepting,
    /// Accepting failed, most likely for want of descriptors, and would only fail again at once.
    Resting,
}

struct Listener {
    protocol: Protocol,
    socket: Arc<TcpListener>,
    state: State,
}

pub struct Listeners {
    sockets: Vec<Listener>,
    is_open: bool,
    census: Arc<()>,
    owners: Option<SocketOwners>,
    next_warning_ns: u64,
}

impl Listeners {
    pub fn new(sockets: Vec<(Protocol, TcpListener)>) -> Self {
        let listener = |(protocol, socket)| Listener {
            protocol,
            socket: Arc::new(socket),
            state: State::Idle,
        };
        Self {
            sockets: sockets.into_iter().map(listener).collect(),
            is_open: false,
            census: Arc::new(()),
            owners: None,
            next_warning_ns: 0,
        }
    }

    pub fn addresses(&self, protocol: Protocol) -> Vec<SocketAddr> {
        let listeners = self.sockets.iter().filter(|listener| listener.protocol == protocol);
        listeners.filter_map(|listener| listener.socket.local_addr().ok()).collect()
    }

    pub fn open(&mut self) {
        self.is_open = true;
        let complain = |error: &io::Error| {
            warn!(
                "hosts on loopback need `sidestep vdisk allow`, since their users cannot be looked up (see `sidestep doctor`): {error}"
            )
        };
        self.owners = SocketOwners::open().inspect_err(complain).ok();
    }

    pub fn close(&mut self) {
        for Listener { socket, .. } in self.sockets.drain(..) {
            // This ends the accept in flight, which holds the port. It cannot fail on a listener.
            let _ = rustix::net::shutdown(&socket, rustix::net::Shutdown::Both);
        }
    }

    /// Has each listener wait for one connection.
    pub fn accept(&mut self, engine: &mut Engine) {
        for (token, Listener { socket, state, .. }) in (0..).zip(&mut self.sockets) {
            if self.is_open && *state == State::Idle {
                engine.accept(socket, token);
                *state = State::Accepting;
            }
        }
    }

    pub fn handle_accepted(
        &mut self,
        token: u64,
        result: io::Result<TcpStream>,
        make_room: impl FnOnce() -> bool,
        now_ns: u64,
    ) -> Option<(Protocol, Socket)> {
        let Listener { protocol, state, .. } = self.sockets.get_mut(token as usize)?;
        *state = if result.is_ok() { State::Idle } else { State::Resting };
        let limit = connection_limit();
        let is_full = Arc::strong_count(&self.census) as u64 > limit;
        let problem = match result {
            Ok(stream) if !is_full || make_room() => {
                let mut socket = Socket::new(stream, self.census.clone()).ok()?;
                let owners = self.owners.as_ref().filter(|_| socket.is_loopback());
                socket.user = owners.and_then(|it| it.find(socket.peer, socket.local).ok());
                return Some((*protocol, socket));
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

    pub fn tick(&mut self) {
        for Listener { state, .. } in &mut self.sockets {
            if *state == State::Resting {
                *state = State::Idle;
            }
        }
    }
}

fn connection_limit() -> u64 {
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    MAX_CONNECTIONS.min(descriptors - RESERVED_DESCRIPTORS.min(descriptors / 2))
}
