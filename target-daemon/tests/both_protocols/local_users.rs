//! On loopback, only root and the daemon's user attach without being listed.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::Result;
use testkit::privileges::{as_user, root_or_skip};
use testkit::process::output_of;
use testkit::targets::DaemonConfig;

use crate::discovery::offers;
use crate::host::Protocol;
use crate::rig::{BINARY, MIB, Rig};

const STRANGER: u32 = 54321;
const DAEMON_USER: u32 = 54322;

#[test]
fn another_user_discovers_and_attaches_only_what_its_host_is_allowed() -> Result<()> {
    if !root_or_skip("hosts of other users") {
        return Ok(());
    }
    let rig = Rig::in_memory(MIB)?;
    rig.vdisk("snapshot v s")?;
    for protocol in Protocol::BOTH {
        let (host, address) = (protocol.host(1), rig.loopback(protocol));
        let reach = || {
            let attaches = |image| host.attach(address, image).is_ok();
            (offers(host, address).unwrap().len(), attaches("v"), attaches("v:s"))
        };
        assert_eq!((as_user(STRANGER, reach), reach()), ((0, false, false), (1, true, true)));
        rig.allow(host, "v")?;
        assert_eq!(as_user(STRANGER, reach), (1, true, true));
        rig.deny(host, "v")?;
        assert_eq!(as_user(STRANGER, reach), (0, false, false));
    }
    assert!(rig.daemon.log().contains("user 54321, who is neither root nor"));
    Ok(())
}

#[test]
fn a_daemon_without_privileges_admits_its_own_user_and_root() -> Result<()> {
    if !root_or_skip("a daemon of another user") {
        return Ok(());
    }
    let dir = tempfile::tempdir()?;
    let [binary, script, wrapper] = ["sidestep", "script", "wrapper"].map(|it| dir.path().join(it));
    let setpriv = format!("setpriv --reuid {DAEMON_USER} --pdeathsig KILL {}", binary.display());
    fs::write(&script, format!("#!/bin/sh\nexec {setpriv} \"$@\"\n"))?;
    // That user may be unable to reach the binary where it was built. Another process copies both,
    // since a file cannot be run while a child of this one still has it open for writing.
    output_of(Command::new("install").arg(BINARY).arg(binary))?;
    output_of(Command::new("install").arg(script).arg(&wrapper))?;
    fs::set_permissions(&dir, fs::Permissions::from_mode(0o777))?;
    let config = DaemonConfig::new(wrapper, dir.path().join("state"));
    let daemon = config.disks(["mem:128M"; 2]).flags(["--no-probes"]).start()?;
    daemon.create_vdisk("v", MIB)?;
    let address = daemon.address();
    let attaches = || Protocol::Nvme.host(1).attach(address, "v").is_ok();
    assert_eq!([0, DAEMON_USER, STRANGER].map(|user| as_user(user, attaches)), [true, true, false]);
    Ok(())
}
