//! Nodes that cannot be let in are told why, and a cluster outlasts its etcd's absence.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::{fs, thread};

use anyhow::Result;
use cluster::handshake::VERSION;
use serde_json::{Value, json};
use testkit::targets::DaemonConfig;

use crate::rig::{BINARY, assert_fails, attach, column, eventually};
use crate::site::{Site, owner, play};
use crate::tenant::VDISK;

const NEWCOMER: usize = 3;

/// Starts another node, which stops again if it is let in.
fn apply(site: &Site, name: &str, secret: &str) -> Result<()> {
    let config = DaemonConfig::new(BINARY, site.rig.path("newcomer"))
        .flags(["--etcd", &site.etcd.url(), "--node", name, "--peer", "127.0.0.1:0"])
        .flags(["--cluster-secret-file", secret]);
    site.equip(config, NEWCOMER).start().map(drop)
}

#[test]
fn a_node_that_does_not_belong_is_told_why() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let (secret, wrong) = (site.secret_file().display().to_string(), site.rig.shown("wrong"));
        assert_fails(apply(site, "new", &wrong), "cannot read the cluster secret's file");
        fs::write(&wrong, "not the secret of this cluster")?;
        assert_fails(apply(site, "new", &wrong), "wrong cluster secret");
        assert_fails(apply(site, "n1", &secret), "the cluster has a node named n1 already");
        assert!(!site.rig.path("n3a").exists(), "a refused node has made its disk");

        site.nodes[0].create_vdisk(VDISK, 16 << 20)?;
        let alone = site.equip(DaemonConfig::new(BINARY, site.rig.path("alone")), NEWCOMER);
        let bidding = alone.clone().flags(["--policy", "bid"]).start().map(drop);
        assert_fails(bidding, "--policy bid is for the nodes of a cluster");
        alone.clone().start()?.create_vdisk(VDISK, 16 << 20)?;
        assert_fails(apply(site, "new", &secret), "the cluster has a vDisk named v already");
        assert_eq!(column(&alone.start()?.json(&["vdisk", "list"])?, "name"), json!([VDISK]));
        assert_eq!(column(&site.run(0, "node list")?, "name"), json!(["n0", "n1", "n2"]));
        site.await_health()?;
        meet_another_version(site)
    })
}

#[test]
fn a_refusal_keeps_its_code_through_another_node() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        site.run(0, "vdisk create v --size 16M")?;
        site.run(0, "vdisk snapshot v s")?;
        assert_eq!(site.run(1, "vdisk show v")?["node"], "n0");
        let _host = attach(&site.nodes[0], "v");
        for (line, code) in [
            ("vdisk snapshot v s", "already_exists"),
            ("vdisk rollback v@t --yes", "not_found"),
            ("vdisk resize v --size 2M", "invalid_argument"),
            ("vdisk delete v --yes", "in_use"),
            ("vdisk move v absent", "not_found"),
            ("node drain n0 --cancel", "failed_precondition"),
            ("node remove n0 --yes", "in_use"),
        ] {
            let mut command = Command::new(BINARY);
            command.arg("--json").arg("--dir").arg(site.secret_file().with_file_name("n1"));
            let output = command.args(line.split(' ')).output()?;
            let printed: Value = serde_json::from_slice(&output.stdout)?;
            assert_eq!(printed["error"]["code"], code, "{line}: {printed}");
        }
        Ok(())
    })
}

/// A mock calls one node, and then answers in the place of another.
fn meet_another_version(site: &mut Site) -> Result<()> {
    let greeting = |version: u16| [&b"SIDEPEER"[..], &version.to_le_bytes()].concat();
    let await_complaint = |site: &Site, index: usize| {
        let words = format!("it speaks version {} of the peer protocol", VERSION + 1);
        eventually(|| Some(site.nodes[index].log()).filter(|it| it.contains(&words)).ok_or(&words));
    };
    let (mut call, mut answer) = (TcpStream::connect(site.peer_address(1)?)?, [0; 10]);
    call.write_all(&greeting(VERSION + 1))?;
    call.read_exact(&mut answer)?;
    assert_eq!(answer[..], greeting(VERSION));
    await_complaint(site, 1);

    let address = site.peer_address(2)?;
    site.nodes[2].kill()?;
    let listener = eventually(|| TcpListener::bind(address));
    thread::spawn(move || {
        for mut call in listener.incoming().flatten() {
            _ = call.write_all(&greeting(VERSION + 1));
            _ = call.read_to_end(&mut Vec::new());
        }
    });
    await_complaint(site, 0);
    Ok(())
}

#[test]
fn without_etcd_io_goes_on_and_changes_are_refused() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let mut tenant = site.tenant(0)?;
        // No space is freed without etcd, and these disks are small.
        site.run(0, &format!("vdisk set {VDISK} --max-iops 1000"))?;
        site.check_through(1, &mut tenant)?;
        let (secret, address) = (site.secret_file().display().to_string(), site.etcd.address());
        tenant.work_while(|| {
            site.etcd.stop();
            for change in ["vdisk create w --size 16M", "vdisk snapshot v s", "vdisk move v n2"] {
                assert_fails(site.run(1, change), "no change can be made without etcd");
            }
            // It tries for longer than a lease lasts.
            assert_fails(apply(site, "new", &secret), &address.to_string());
            let status = site.await_status(2, |it| it["cluster"]["etcd_error"].is_string())?;
            assert_eq!((&status["health"], owner(&status, VDISK)), (&json!("degraded"), Some(0)));
            Ok(())
        })?;
        for index in 0..3 {
            site.check_through(index, &mut tenant)?;
            tenant.work(100)?;
        }

        tenant.work_while(|| {
            site.etcd.restart()?;
            site.await_health()?;
            assert_eq!(owner(&site.run(1, "status")?, VDISK), Some(0));
            site.run(1, "vdisk create w --size 16M")?;
            site.run(1, "vdisk move v n2")
        })?;
        site.check_through(0, &mut tenant)
    })
}
