//! The server: its health check, its refusals and its port.

use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use testkit::guest::PrivateNetwork;
use testkit::host::{Options, Volume};
use testkit::privileges::{as_user, root_or_skip};
use testkit::process::{Process, output_of};

use crate::curl;
use crate::rig::{BINARY, MIB, Rig, attach, data, eventually};

#[test]
fn the_health_check_fails_once_writes_do() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.config(&[]).disks(["mem:128M"; 2]).start()?;
    assert_eq!(
        curl(&daemon, "/health", &[])?,
        (200, r#"{"health":"healthy","problems":[]}"#.into())
    );
    daemon.create_vdisk("v", 512 * MIB)?;
    let (mut host, data) = (attach(&daemon, "v"), data());
    assert!((0..20).any(|index| host.write(index * data.len() as u64, &data).is_err()));
    eventually(|| match curl(&daemon, "/health", &[]).unwrap() {
        (503, body) if body.contains("vDisk v is out of space") => Ok(()),
        other => Err(other),
    });
    Ok(())
}

#[test]
fn another_user_is_told_no_name_that_opens_a_vdisk() -> Result<()> {
    if !root_or_skip("a viewer of another user") {
        return Ok(());
    }
    let rig = Rig::new();
    let daemon = rig.filled_pool(&["a", "b"]);
    let options = Options { host_nqn: "nqn.2026-12.test:unguessable".into(), ..Options::default() };
    daemon.run(&["vdisk", "allow", "v", "--host", "IQN.2026-12.test:unguessable"])?;
    daemon.run(&["vdisk", "allow", "v", "--host", &options.host_nqn])?;
    let _host = Volume::connect(&daemon.endpoint("v"), &options)?;
    for (path, shown) in [("/metrics", r#"host="127.0.0.1""#), ("/api/v1/overview", "(hidden)")] {
        assert!(curl(&daemon, path, &[])?.1.contains(&options.host_nqn), "{path}");
        let url = format!("http://{}{path}", daemon.http_address()?);
        let ask = || output_of(Command::new("curl").args(["-fsS", "--noproxy", "*", &url]));
        let body = as_user(54321, ask)?;
        assert!(body.contains(shown) && !body.contains("unguessable"), "{body}");
    }
    Ok(())
}

#[test]
fn it_only_reads_and_tells_nothing_to_other_sites() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.filled_pool(&["a", "b"]);

    let _silent = TcpStream::connect(daemon.http_address()?)?;
    let (code, overview) = curl(&daemon, "/api/v1/overview", &["-H", "Host: localhost:9420"])?;
    assert!(
        code == 200 && overview.contains(r#""name":"v""#) && !overview.contains("reservations"),
        "{overview}"
    );
    let hist: serde_json::Value =
        serde_json::from_str(&curl(&daemon, "/api/v1/hist?vdisk=v", &[])?.1)?;
    assert_eq!(hist["write"], daemon.json(&["hist", "--vdisk", "v"])?["write"]);
    for (path, flags, code, words) in [
        ("/", &["-H", "Host: example.org"][..], 403, "localhost"),
        ("/", &["-X", "DELETE"], 405, "read-only"),
        ("/absent", &[], 404, "/metrics"),
        ("/api/v1/hist?vdisk=w", &[], 404, "there is no vDisk \"w\""),
        ("/api/v1/hist?disk=0", &[], 400, "vdisk=NAME"),
    ] {
        let answer = curl(&daemon, path, flags)?;
        assert!(answer.0 == code && answer.1.contains(words), "{path}: {answer:?}");
    }
    Ok(())
}

#[test]
fn a_port_that_was_asked_for_must_be_free() -> Result<()> {
    let (rig, taken) = (Rig::new(), TcpListener::bind("127.0.0.1:0")?);
    rig.blank("a");
    let flags = ["--replicas", "1", "--http", &taken.local_addr()?.to_string()];
    rig.assert_refused(&["a"], &flags, "cannot serve HTTP on 127.0.0.1:");
    let daemon = rig.config(&["a"]).flags(["--replicas", "1", "--http", "off"]).start()?;
    assert!(daemon.json(&["status"])?["http"].is_null());
    Ok(())
}

#[test]
fn the_default_port_goes_to_the_first_daemon_and_the_second_serves_without_it() -> Result<()> {
    if !root_or_skip("the default HTTP port") {
        return Ok(());
    }
    let (_network, rig, mut daemons) = (PrivateNetwork::enter()?, Rig::new(), Vec::new());
    for (dir, expected) in [("first", r#""http":"127.0.0.1:9420""#), ("second", r#""http":null"#)] {
        let mut serve = Command::new(BINARY);
        serve.args([
            "serve",
            "--json",
            "--no-probes",
            "--nvme-tcp=off",
            "--iscsi=off",
            "--dir",
            &rig.shown(dir),
        ]);
        let daemon =
            daemons.push_mut(Process::spawn(serve.args(["--disk=mem:128M", "--replicas=1"]))?);
        let status = daemon.read_line("starting", Instant::now() + Duration::from_secs(60))?;
        assert!(status.contains(expected), "{status}");
    }
    assert!(daemons[1].log().contains("cannot serve HTTP on 127.0.0.1:9420"));
    Ok(())
}
