//! Targets to test and measure, as child processes that serve on loopback.

mod cluster;
mod daemon;
mod etcd;
mod spdk;
mod tgt;

pub use cluster::Cluster;
pub use daemon::{Daemon, DaemonConfig, daemon_binary};
pub use etcd::{Etcd, EtcdConfig};
pub use spdk::{Spdk, SpdkDisk, SpdkEngine, SpdkQueues, spdk_program};
pub use tgt::{Tgt, TgtEngine};

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{process, thread};

use anyhow::{Context, Result};
use rustix::net::{AddressFamily, SocketType, bind, socket, sockopt::set_socket_reuseaddr};

use crate::process::Process;

/// The limit for starting, stopping and commands. It only catches hangs.
const TIMEOUT: Duration = Duration::from_secs(120);

/// A port of 127.0.0.1 for a target that cannot pick its own. It is below those that the kernel
/// gives out, which any other socket could get before the target has bound it.
fn free_address() -> Result<SocketAddr> {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let port = |_| (10_000 + (process::id() * 256 + TRIED.fetch_add(1, Relaxed)) % 20_000) as u16;
    // It never listens, so that a child that inherits it for a moment is in nobody's way.
    let probe = socket(AddressFamily::INET, SocketType::STREAM, None)?;
    set_socket_reuseaddr(&probe, true)?;
    let mut addresses = (0..1000).map(port).map(|it| SocketAddr::from((Ipv4Addr::LOCALHOST, it)));
    addresses.find(|it| bind(&probe, it).is_ok()).context("no port of 127.0.0.1 can be bound")
}

/// Repeats `attempt` until it succeeds, for a target that does not say when it is ready.
fn await_service(process: &mut Process, attempt: impl Fn(&Process) -> Result<()>) -> Result<()> {
    let start = Instant::now();
    while let Err(error) = attempt(process) {
        process.ensure_running()?;
        if start.elapsed() > TIMEOUT {
            return Err(error);
        }
        thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}
