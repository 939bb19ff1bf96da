//! Accepting connections, within the daemon's limits.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use io_engine::Engine;
use rustix::process::{Resource, getrlimit};
use tracing::warn;

use super::link::Socket;
use crate::api::Protocol;

/// Connections to the whole daemon. Another gets in only if one gives way.
pub const MAX_CONNECTIONS: u64 = 4096;
/// File descriptors that hosts cannot take from disks, rings and the control socket.
pub const RESERVED_DESCRIPTORS: u64 = 256;
const WARNING_PERIOD_NS: u64 = 10_000_000_000;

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
            next_warning_ns: 0,
        }
    }

    pub fn addresses(&self, protocol: Protocol) -> Vec<SocketAddr> {
        let listeners = self.sockets.iter().filter(|listener| listener.protocol == protocol);
        listeners.filter_map(|listener| listener.socket.local_addr().ok()).collect()
    }

    pub fn open(&mut self) {
        self.is_open = true;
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
                return Some((*protocol, Socket::new(stream, self.census.clone()).ok()?));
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
