//! A network namespace that has only loopback.

use std::fs::File;
use std::marker::PhantomData;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::process::{Process, output_of, system_tool};

/// While this lives, the calling thread is in a network namespace with nothing but loopback, and so
/// are the threads, processes and sockets it makes. It needs root.
pub struct PrivateNetwork {
    outside: File,
    /// A namespace belongs to one thread.
    _not_send: PhantomData<*const ()>,
}

impl PrivateNetwork {
    /// A second address of the loopback interface, at which a target takes hosts for remote ones.
    /// A guest reaches it under the same number.
    pub const REMOTE_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

    pub fn enter() -> Result<Self> {
        let outside = File::open("/proc/thread-self/ns/net")?;
        // Joining a child's namespace needs no unsafe code, as making one here would.
        let maker =
            Process::spawn(Command::new("unshare").args(["--net", "sh", "-c", "echo; read _"]))?;
        maker.read_line("making a network namespace", Instant::now() + Duration::from_secs(30))?;
        join(&File::open(format!("/proc/{}/ns/net", maker.id()))?)?;
        let network = Self { outside, _not_send: PhantomData };
        output_of(system_tool("ip").args(["link", "set", "lo", "up"]))?;
        let remote = Self::REMOTE_ADDRESS.to_string();
        output_of(system_tool("ip").args(["address", "add", &remote, "dev", "lo"]))?;
        Ok(network)
    }
}

impl Drop for PrivateNetwork {
    fn drop(&mut self) {
        let _ = join(&self.outside);
    }
}

fn join(namespace: &File) -> Result<()> {
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))
        .context("cannot enter a network namespace")
}
