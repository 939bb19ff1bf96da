//! Authenticated connections between nodes.

use std::collections::BTreeMap;
use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use cluster::handshake::{self, Identity};
use cluster::records::NodeNumber;
use node::shard::Image;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::system::spawn;

/// Each takes a thread and two descriptors until it has proved itself. Another pushes the oldest out.
const MAX_STRANGERS: usize = 128;
/// A refused peer tries again several times a second.
const WARNING_PERIOD: Duration = Duration::from_secs(10);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// What a connection is for.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    /// The caller's shard of this index uses the disks.
    Disks { shard: usize },
    /// The caller forwards its hosts' requests.
    Path(Image),
    /// One conversation, as on the control socket.
    Command,
}

pub struct Connector {
    identity: Identity,
    addresses: Mutex<BTreeMap<NodeNumber, SocketAddr>>,
    warned: Mutex<Option<Instant>>,
}

impl Connector {
    pub fn new(identity: Identity) -> Arc<Self> {
        Arc::new(Self { identity, addresses: Mutex::default(), warned: Mutex::default() })
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn set_addresses(&self, addresses: BTreeMap<NodeNumber, SocketAddr>) {
        *self.addresses.lock() = addresses;
    }

    pub fn nodes(&self) -> Vec<NodeNumber> {
        self.addresses.lock().keys().copied().collect()
    }

    pub(super) fn address_of(&self, node: NodeNumber) -> Option<SocketAddr> {
        self.addresses.lock().get(&node).copied()
    }

    pub fn dial(&self, node: NodeNumber, purpose: Purpose) -> io::Result<TcpStream> {
        let address =
            self.address_of(node).ok_or_else(|| io::Error::other("it has left the cluster"))?;
        let dialled = handshake::dial(address, &self.identity, node, &purpose);
        dialled.inspect_err(|error| self.warn_of(error)).map_err(io::Error::other)
    }

    fn warn_of(&self, error: &handshake::Error) {
        let mut warned = self.warned.lock();
        if !error.is_transient() && warned.is_none_or(|at| at.elapsed() > WARNING_PERIOD) {
            *warned = Some(Instant::now());
            warn!("{error}");
        }
    }

    /// Gives `take` each member's connection, on a thread of its own.
    pub fn listen(
        self: &Arc<Self>,
        listener: &TcpListener,
        take: impl Fn(TcpStream, NodeNumber, Purpose) + Clone + Send + 'static,
    ) {
        let strangers = Arc::new(Mutex::default());
        for (serial, stream) in (0..).zip(listener.incoming()) {
            let (own, take) = (self.clone(), take.clone());
            let answer =
                move |stream, stranger: Stranger| match handshake::answer(stream, &own.identity) {
                    Ok((stream, node, purpose)) => {
                        // An unknown node has been removed, or has only just joined and will call again.
                        if stranger.leave() && own.addresses.lock().contains_key(&node) {
                            take(stream, node, purpose);
                        }
                    }
                    Err(error) => own.warn_of(&error),
                };
            let started = stream.map_err(Into::into).and_then(|stream| {
                let stranger = Stranger::enter(&strangers, serial, &stream)?;
                spawn("peer", move || answer(stream, stranger))
            });
            if let Err(error) = started {
                warn!("cannot take a peer's connection: {error:#}");
                thread::sleep(PAUSE_AFTER_ERROR);
            }
        }
    }
}

/// A caller's place among those that have yet to prove themselves.
struct Stranger {
    all: Arc<Mutex<BTreeMap<u64, TcpStream>>>,
    serial: u64,
}

impl Stranger {
    fn enter(
        all: &Arc<Mutex<BTreeMap<u64, TcpStream>>>,
        serial: u64,
        stream: &TcpStream,
    ) -> io::Result<Self> {
        let mut streams = all.lock();
        if streams.len() == MAX_STRANGERS
            && let Some((_, oldest)) = streams.pop_first()
        {
            // This ends its thread, and fails only if the connection is already dead.
            let _ = oldest.shutdown(Shutdown::Both);
        }
        streams.insert(serial, stream.try_clone()?);
        Ok(Self { all: all.clone(), serial })
    }

    /// Returns false if it has been pushed out.
    fn leave(&self) -> bool {
        self.all.lock().remove(&self.serial).is_some()
    }
}

impl Drop for Stranger {
    fn drop(&mut self) {
        self.leave();
    }
}
