//! Telling one pool's vDisks from another's.

use anyhow::Result;
use testkit::targets::DaemonConfig;

use crate::host::Protocol;
use crate::rig::{MIB, Rig};

#[test]
fn a_pool_keeps_the_name_prefix_that_it_was_made_with() -> Result<()> {
    let mut rig = Rig::on_files(MIB)?;
    let config = |flags: &[&str]| {
        let disks = ["c", "d"].map(|it| format!("{}/{it},size=256M", rig.dir.path().display()));
        let config = DaemonConfig::new(env!("CARGO_BIN_EXE_sidestep"), rig.dir.path().join("east"));
        config.disks(disks).flags(["--no-probes"]).flags(flags)
    };
    let refusal =
        |prefix| format!("{:#}", config(&["--name-prefix", prefix]).start().err().unwrap());
    assert!(refusal("East:1").contains("lower-case"));
    config(&["--name-prefix", "east"]).start()?.create_vdisk("v", MIB)?;
    assert!(refusal("west").contains("\"east\""));

    rig.daemon = config(&[]).start()?;
    let taken = rig.daemon.json(&["vdisk", "snapshot", "v", "s"])?;
    assert_eq!(taken["nqn"], "nqn.2026-12.dev.sidestep:east:v:s");
    assert_eq!(rig.daemon.json(&["vdisk", "show", "v"])?["iqn"], "iqn.2026-12.dev.sidestep:east:v");
    for protocol in Protocol::BOTH {
        rig.attach(protocol.host(1), "east:v")?.assert_works(1);
        rig.attach(protocol.host(1), "east:v:s")?.assert_holds(0, &[0; 512]);
        assert!(rig.attach(protocol.host(1), "v").is_err());
    }
    Ok(())
}
