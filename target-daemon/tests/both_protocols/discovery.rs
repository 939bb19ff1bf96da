//! Discovery shows a host what it may attach, and where.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use anyhow::Result;
use testkit::guest::PrivateNetwork;
use testkit::privileges::root_or_skip;
use testkit::{host as nvme, iscsi_host as iscsi};

use crate::host::{Identity, Protocol};
use crate::rig::{MIB, Rig};

/// Each NQN or IQN, and the address at which it is offered.
pub fn offers(host: Identity, address: SocketAddr) -> Result<Vec<(String, String)>> {
    Ok(match host.protocol {
        Protocol::Nvme => (nvme::discover(address, &host.nvme_options())?.into_iter())
            .filter(|entry| entry.is_storage)
            .map(|entry| (entry.nqn, format!("{}:{}", entry.traddr, entry.trsvcid)))
            .collect(),
        Protocol::Iscsi => (iscsi::discover(address, &host.iscsi_options())?.endpoints.into_iter())
            .map(|endpoint| (endpoint.iqn, endpoint.address.to_string()))
            .collect(),
    })
}

/// The names of the vDisks, in order. Each must be offered at `address` and nowhere else.
fn discover(host: Identity, address: SocketAddr) -> Result<Vec<String>> {
    let offers = offers(host, address)?;
    assert!(offers.iter().all(|offer| offer.1 == address.to_string()), "{offers:?}");
    let mut names: Vec<_> =
        offers.iter().filter_map(|offer| Some(offer.0.split_once(':')?.1.to_owned())).collect();
    names.sort();
    Ok(names)
}

#[test]
fn a_remote_host_discovers_only_what_it_may_attach() -> Result<()> {
    let Some(rig) = Rig::networked("remote discovery")? else { return Ok(()) };
    for name in ["keyed", "listed", "open"] {
        rig.daemon.create_vdisk(name, MIB)?;
    }
    for protocol in Protocol::BOTH {
        let (host, stranger, remote) = (protocol.host(1), protocol.host(2), rig.remote(protocol));
        assert_eq!(discover(host, remote)?, [""; 0]);
        rig.allow(host, "listed")?;
        rig.allow(host.with_secret(1), "keyed")?;
        rig.daemon.run(&["vdisk", "allow", "open", "--all"])?;
        assert_eq!(discover(host, remote)?, ["keyed", "listed", "open"]);
        assert_eq!(discover(stranger, remote)?, ["open"]);
        assert_eq!(discover(stranger, rig.loopback(protocol))?, ["keyed", "listed", "open", "v"]);

        rig.deny(host, "listed")?;
        rig.daemon.run(&["vdisk", "deny", "open", "--all"])?;
        assert_eq!(discover(host, remote)?, ["keyed"]);
    }
    Ok(())
}

#[test]
fn a_long_send_targets_reply_spans_pdus() -> Result<()> {
    let rig = Rig::in_memory(MIB)?;
    let mut names: Vec<_> = (0..12).map(|index| format!("{}-{index:02}", "a".repeat(50))).collect();
    for name in &names {
        rig.daemon.create_vdisk(name, MIB)?;
    }
    names.push("v".into());
    let address = rig.loopback(Protocol::Iscsi);
    let expected: Vec<_> = names.iter().map(|name| iscsi::Endpoint::vdisk(address, name)).collect();

    for (segment_bytes_max, digests) in [(512, false), (515, true)] {
        let mut options = iscsi::Options::default();
        (options.segment_bytes_max, options.digests) = (segment_bytes_max, digests);
        let mut found = iscsi::discover(address, &options)?;
        found.endpoints.sort_by(|a, b| a.iqn.cmp(&b.iqn));
        assert_eq!(found.endpoints, expected);
        assert!(found.pdus >= 3, "{found:?}");
    }
    Ok(())
}

/// ESXi asks at port 8009 unless it is told otherwise.
#[test]
fn with_no_options_the_demo_is_found_at_the_well_known_ports() -> Result<()> {
    if !root_or_skip("the well-known ports") {
        return Ok(());
    }
    let (_network, dir) = (PrivateNetwork::enter()?, tempfile::tempdir()?);
    let mut serve = Command::new(env!("CARGO_BIN_EXE_sidestep"));
    let mut daemon =
        serve.arg("serve").env("SIDESTEP_DIR", dir.path()).stdout(Stdio::piped()).spawn()?;
    let lines = BufReader::new(daemon.stdout.take().expect("it is piped")).lines();
    let said: Vec<_> = lines.map_while(Result::ok).take_while(|line| line != "ready").collect();
    let entries = nvme::discover(([127, 0, 0, 1], 8009).into(), &Default::default());
    let targets = iscsi::discover(([127, 0, 0, 1], 3260).into(), &Default::default());
    daemon.kill().and_then(|()| daemon.wait())?;

    let entry = entries?.into_iter().find(|entry| entry.is_storage).expect("the demo is listed");
    let iqn = targets?.endpoints.remove(0).iqn;
    assert_eq!((&*entry.trsvcid, &*iqn), ("4420", "iqn.2026-12.dev.sidestep:demo"));
    assert!([entry.nqn, iqn].iter().all(|name| said.concat().contains(name)), "{said:?}");
    Ok(())
}
