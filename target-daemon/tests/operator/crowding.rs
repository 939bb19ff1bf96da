//! Fills a catalog, or a vDisk's record, with allowed hosts.

use anyhow::Result;
use testkit::host::{Options, Volume};
use testkit::targets::Daemon;

use crate::rig::vdisk;

/// A little longer than a snapshot of a set, once it is listed.
pub fn long_host(index: usize) -> String {
    format!("iqn.2026-01.test:{index:0>200}")
}

/// Allows hosts until not even a short name fits, and returns the refusal.
pub fn allow_until_refused(daemon: &Daemon, name: &str) -> String {
    let (mut allowed, mut refusal) = (0, String::new());
    let short_host = |index| format!("iqn.{index}");
    let rounds: [(usize, &dyn Fn(usize) -> String); 4] =
        [(256, &long_host), (16, &long_host), (1, &long_host), (1, &short_host)];
    for (count, host) in rounds {
        refusal = loop {
            assert!(allowed < 10_000, "nothing limits the hosts");
            let hosts = Vec::from_iter((allowed..allowed + count).map(host)).join(",");
            match vdisk(daemon, &format!("allow {name} --host {hosts}")) {
                Ok(_) => allowed += count,
                Err(error) => break format!("{error:#}"),
            }
        };
    }
    refusal
}

/// So many hosts register with a vDisk, and the last reserves it.
pub fn reserve(daemon: &Daemon, name: &str, hosts: u8) -> Result<()> {
    const WRITE_EXCLUSIVE: u8 = 1;
    for number in 1..=hosts {
        let options = Options { host_id: [number; 16], ..Options::default() };
        let mut host = Volume::connect(&daemon.endpoint(name), &options)?;
        host.register(number.into())?;
        if number == hosts {
            host.reserve(number.into(), WRITE_EXCLUSIVE)?;
        }
    }
    Ok(())
}
