//! Authenticated connections between nodes.

use std::collections::BTreeMap;
use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use cluster::handshake::{self, Identity};
use cluster::records::NodeNumber;
use derive_new::new;
use getset::Getters;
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

#[derive(new, Getters)]
pub struct Connector {
    #[getset(get = "pub")]
    identity: Identity,
    #[new(default)]
    addresses: Mutex<BTreeMap<NodeNumber, SocketAddr>>,
    #[new(default)]
    warned: Mutex<Option<Instant>>,
    /// The callers that have yet to prove themselves, oldest first.
    #[new(default)]
    strangers: Mutex<BTreeMap<u64, TcpStream>>,
}

impl Connector {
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
        for (serial, stream) in (0..).zip(listener.incoming()) {
            let (own, take) = (self.clone(), take.clone());
            let started = stream.map_err(Into::into).and_then(|stream| {
                self.admit_stranger(serial, &stream)?;
                spawn("peer", move || {
                    if let Some((stream, node, purpose)) = own.answer(serial, stream) {
                        take(stream, node, purpose);
                    }
                })
            });
            if let Err(error) = started {
                self.strangers.lock().remove(&serial);
                warn!("cannot take a peer's connection: {error:#}");
                thread::sleep(PAUSE_AFTER_ERROR);
            }
        }
    }

    fn admit_stranger(&self, serial: u64, stream: &TcpStream) -> io::Result<()> {
        let mut strangers = self.strangers.lock();
        if strangers.len() == MAX_STRANGERS
            && let Some((_, oldest)) = strangers.pop_first()
        {
            // This ends its thread, and fails only if the connection is already dead.
            let _ = oldest.shutdown(Shutdown::Both);
        }
        strangers.insert(serial, stream.try_clone()?);
        Ok(())
    }

    fn answer(&self, serial: u64, stream: TcpStream) -> Option<(TcpStream, NodeNumber, Purpose)> {
        let proved = handshake::answer(stream, &self.identity).inspect_err(|it| self.warn_of(it));
        let kept_its_place = self.strangers.lock().remove(&serial).is_some();
        // An unknown node has been removed, or has only just joined and will call again.
        proved.ok().filter(|&(_, node, _)| kept_its_place && self.address_of(node).is_some())
    }
}
