//! A vDisk changes its name, and nothing else.

use anyhow::Result;
use serde_json::{Value, json};
use testkit::host::{self, Controller, Options};
use testkit::iscsi_host::{self, Lun};
use testkit::targets::Daemon;

use crate::rig::*;

const WRITE_EXCLUSIVE: u8 = 1;

fn lun(daemon: &Daemon, name: &str) -> Result<Lun> {
    let endpoint = iscsi_host::Endpoint::vdisk(daemon.iscsi_address(), name);
    Ok(Lun::connect(&endpoint, &iscsi_host::Options::default())?)
}

/// All that a rename is to keep.
fn identity(daemon: &Daemon, name: &str) -> Result<Value> {
    let nguid =
        Controller::connect(&daemon.endpoint(name), &Options::default())?.namespace()?.nguid;
    let view = daemon.json(&["vdisk", "show", name])?;
    let kept = ["uuid", "allowed_hosts", "reservations", "protected"].map(|key| &view[key]);
    Ok(json!([nguid, lun(daemon, name)?.naa_id()?, kept, column(&view["snapshots"], "uuid")]))
}

#[test]
fn a_renamed_vdisk_keeps_all_else_and_frees_its_old_name() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    for line in ["snapshot v s", "clone v@s clone", "allow v --host iqn.a", "set v --protect"] {
        vdisk(&daemon, line)?;
    }
    let mut host = attach(&daemon, "v");
    host.register(7).and_then(|()| host.reserve(7, WRITE_EXCLUSIVE))?;
    drop(host);
    let before = identity(&daemon, "v")?;

    let said = eventually(|| vdisk(&daemon, "rename v w"));
    assert!(said.contains("nqn.2026-12.dev.sidestep:w\n"), "{said}");
    for is_restarted in [false, true] {
        if is_restarted {
            daemon.kill().and_then(|()| daemon.restart())?;
        }
        assert_eq!(identity(&daemon, "w")?, before);
        for name in ["w", "w:s", "clone"] {
            assert!(attach(&daemon, name).read(0, DATA_BYTES)? == data(), "{name} has changed");
        }
        assert_eq!(daemon.json(&["vdisk", "show", "clone"])?["source"], "w@s");
        assert!(["v", "v:s"].iter().all(|old| try_attach(&daemon, old).is_err()));
        assert!(lun(&daemon, "v").is_err());
        let offers = host::discover(daemon.address(), &Options::default())?.into_iter();
        let names = offers.filter(|it| it.is_storage).map(|it| it.nqn);
        assert!(names.eq(["clone", "w"].map(|it| format!("nqn.2026-12.dev.sidestep:{it}"))));
    }
    daemon.create_vdisk("v", MIB)?;
    assert_eq!(attach(&daemon, "v").read(0, 512)?, [0; 512]);
    Ok(())
}

#[test]
fn a_refused_rename_disturbs_no_host() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    for line in ["create v --size 1M", "create v2 --size 1M", "snapshot v s"] {
        vdisk(&daemon, line)?;
    }
    assert_fails(vdisk(&daemon, "rename v v2"), "vDisk v2 exists already");
    assert_fails(vdisk(&daemon, "rename v v"), "vDisk v exists already");
    assert_fails(vdisk(&daemon, "rename v W"), "cannot name a vDisk");
    assert_fails(vdisk(&daemon, "rename v w@s"), "cannot name a vDisk");
    assert_fails(vdisk(&daemon, "rename absent w"), "there is no vDisk");

    let mut reader = attach(&daemon, "v:s");
    assert_fails(vdisk(&daemon, "rename v w"), "snapshot v@s is attached by");
    assert_eq!(reader.read(0, 512)?, [0; 512]);
    let mut writer = lun(&daemon, "v2")?;
    assert_fails(vdisk(&daemon, "rename v2 w"), "vDisk v2 is attached by iqn.");
    writer.write(0, &[1; 512])?;

    // The host of a vDisk whose name only begins alike is not in the way.
    drop(reader);
    eventually(|| vdisk(&daemon, "rename v w"));
    assert_eq!(writer.read(0, 512)?, [1; 512]);
    Ok(())
}
