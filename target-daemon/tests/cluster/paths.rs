//! The ways into a cluster: hosts with a single path, other local users, and the peer port.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use testkit::host::{Options, Volume};
use testkit::iscsi_host::{Endpoint, Lun};
use testkit::privileges::{as_user, root_or_skip};
use testkit::process::Process;
use testkit::targets::Etcd;

use crate::rig::{MIB, column};
use crate::site::{Site, play};

#[test]
fn qemu_sees_no_error_when_the_owner_dies_under_its_write() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        site.nodes[0].create_vdisk("v", MIB)?;
        let url = format!("iscsi://{}/iqn.2026-12.dev.sidestep:v/0", site.nodes[1].iscsi_address());
        let mut qemu = Process::spawn(Command::new("qemu-io").args(["-f", "raw", &url]))?;
        let mut run = |command: &str, answer: &str| {
            qemu.write_line(command)?;
            let line = qemu.read_line(command, Instant::now() + Duration::from_secs(90))?;
            assert!(line.contains(answer), "{line}\n{}", qemu.log());
            qemu.read_line("the speed", Instant::now() + Duration::from_secs(90))
        };
        run("write -P 1 0 4k", "wrote 4096/4096")?;
        // The write is sure to be unanswered when its node gives the owner up.
        site.nodes[0].freeze()?;
        run("write -P 2 0 4k", "wrote 4096/4096")?;
        run("read -P 2 0 4k", "read 4096/4096").map(drop)
    })
}

#[test]
fn a_drain_names_the_hosts_that_have_no_other_path() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        site.nodes[0].create_vdisk("v", MIB)?;
        let connect =
            |node: usize| Volume::connect(&site.nodes[node].endpoint("v"), &Options::default());
        let _paths = [connect(0)?, connect(1)?];
        let options = testkit::iscsi_host::Options::default();
        let lone = Lun::connect(&Endpoint::vdisk(site.nodes[0].iscsi_address(), "v"), &options)?;

        let drain = |node| site.nodes[2].run(&["node", "drain", node, "--keep-data"]);
        let said = drain("n0")?;
        assert!(
            said.contains(&format!("v: {} at 127.0.0.1, over iSCSI", options.initiator_name)),
            "{said}"
        );
        assert!(!said.contains("NVMe") && !said.contains("can be stopped"), "{said}");
        lone.into_session().log_out()?;
        assert!(drain("n0")?.contains("can be stopped"));

        let drained = site.run(2, "node drain n1 --keep-data")?;
        assert_eq!(
            column(&drained["hosts_without_other_path"], "host"),
            json!([Options::default().host_nqn])
        );
        Ok(())
    })
}

#[test]
fn no_node_admits_or_forwards_another_local_user_until_its_host_is_allowed() -> Result<()> {
    if !root_or_skip("hosts of other users") {
        return Ok(());
    }
    play(Site::of_three(&[])?, |site| {
        site.nodes[0].create_vdisk("v", MIB)?;
        let (options, endpoints) =
            (Options::default(), [0, 1].map(|it| site.nodes[it].endpoint("v")));
        let reads = |endpoint| {
            Volume::connect(endpoint, &options).and_then(|mut it| it.read(0, 512)).is_ok()
        };
        let reach = |user| as_user(user, || endpoints.each_ref().map(reads));
        assert_eq!((reach(54321), reach(0)), ([false; 2], [true; 2]));
        site.run(2, &format!("vdisk allow v --host {}", options.host_nqn))?;
        assert_eq!(reach(54321), [true; 2]);
        Ok(())
    })
}

#[test]
fn the_oldest_silent_socket_gives_way_to_a_peer() -> Result<()> {
    let mut site = Site::empty(Etcd::start()?)?;
    site.grow("127.0.0.1:0", &[])?;
    let address = site.peer_address(0)?;
    let _crowd = (0..300).map(|_| TcpStream::connect(address)).collect::<Result<Vec<_>, _>>()?;
    // A caller of another version is greeted, so that it can name the cause.
    let (mut caller, mut magic) = (TcpStream::connect(address)?, [0; 8]);
    caller.write_all(b"SIDEPEER\xff\xff")?;
    caller.read_exact(&mut magic)?;
    assert_eq!(&magic, b"SIDEPEER");
    Ok(())
}
