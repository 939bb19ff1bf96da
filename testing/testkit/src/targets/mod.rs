//! Targets to test and measure, as child processes that serve on loopback.

mod cluster;
mod daemon;
mod etcd;
mod spdk;
mod tgt;

pub use cluster::Cluster;
pub use daemon::{Daemon, DaemonConfig, daemon_binary};
pub use etcd::{Etcd, EtcdConfig};
pub use spdk::{Spdk, SpdkDisk, SpdkEngine, spdk_program};
pub use tgt::{Tgt, TgtEngine};

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::process::Process;

/// The limit for starting, stopping and commands. It only catches hangs.
const TIMEOUT: Duration = Duration::from_secs(120);

/// A port of 127.0.0.1 for a target that cannot pick its own.
fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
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
