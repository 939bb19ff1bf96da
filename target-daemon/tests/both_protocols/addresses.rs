//! Where the daemon listens, and where it sends hosts.

use std::net::SocketAddr;

use anyhow::Result;
use tempfile::TempDir;
use testkit::guest::PrivateNetwork;
use testkit::privileges::root_or_skip;
use testkit::process::{output_of, system_tool};
use testkit::targets::{Daemon, DaemonConfig};

use crate::discovery::offers;
use crate::host::Protocol;
use crate::rig::{BINARY, MIB};

fn start(flags: &str) -> Result<(Daemon, TempDir)> {
    let dir = tempfile::tempdir()?;
    let config = DaemonConfig::new(BINARY, dir.path()).disks(["mem:128M"; 2]);
    let daemon = config.flags(["--no-probes"]).flags(flags.split(' ')).start()?;
    daemon.create_vdisk("v", MIB)?;
    Ok((daemon, dir))
}

#[test]
fn discovery_gives_the_advertised_address() -> Result<()> {
    for (flags, iscsi_offer) in [
        ("--advertise 192.0.2.7", None),
        (
            "--advertise iscsi=[2001:db8::7]:13260 --advertise 192.0.2.7",
            Some("[2001:db8::7]:13260"),
        ),
    ] {
        let (daemon, _dir) = start(flags)?;
        let asked = [(daemon.address(), None), (daemon.iscsi_address(), iscsi_offer)];
        for (protocol, (address, offer)) in Protocol::BOTH.into_iter().zip(asked) {
            let expected = offer.map_or(format!("192.0.2.7:{}", address.port()), String::from);
            assert_eq!(offers(protocol.host(1), address)?[0].1, expected);
        }
    }
    for (flags, reason) in [
        ("--advertise 0.0.0.0", "not an IP address that hosts could connect to"),
        ("--advertise nvme=192.0.2.7", "neither nvme-tcp nor iscsi"),
        ("--advertise 192.0.2.7:4420", "one port for two protocols"),
        ("--advertise 192.0.2.7 --advertise 192.0.2.8", "given twice"),
    ] {
        let error = format!("{:#}", start(flags).err().expect("it is refused"));
        assert!(error.contains(reason), "{error}");
    }
    Ok(())
}

#[test]
fn both_wildcards_and_a_link_local_address_are_served() -> Result<()> {
    if !root_or_skip("wildcards and a link-local address") {
        return Ok(());
    }
    let _network = PrivateNetwork::enter()?;
    output_of(system_tool("ip").args("address add fe80::1/64 dev lo nodad".split(' ')))?;
    let flags = "--nvme-tcp 0.0.0.0 --nvme-tcp [::] --nvme-tcp [fe80::1%lo]:4421 --nvme-tcp [::]:4422 \
        --iscsi :: --iscsi 0.0.0.0 --iscsi [fe80::1%lo]:3261 --iscsi [::]:3262";
    let (daemon, _dir) = start(flags)?;
    daemon.run(&Vec::from_iter(["doctor"].into_iter().chain(flags.split(' '))))?;
    for protocol in Protocol::BOTH {
        let attach = |ip: &str, offset| {
            let address: SocketAddr = format!("{ip}:{}", protocol.port() + offset).parse()?;
            protocol.host(1).attach(address, "v")?.read(0, 512)
        };
        // Alone on its port, the IPv6 wildcard takes IPv4 too.
        for (ip, offset) in [("127.0.0.1", 0), ("[::1]", 0), ("127.0.0.1", 2)] {
            attach(ip, offset)?;
        }
        assert!(attach("[fe80::1%1]", 1).is_err(), "that is not loopback");
        daemon.run(&["vdisk", "allow", "v", "--host", &protocol.host(1).name()])?;
        attach("[fe80::1%1]", 1)?;
    }
    Ok(())
}
