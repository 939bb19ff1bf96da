//! A protected vDisk outlasts the commands that would empty it.

use std::fs;

use anyhow::Result;
use serde_json::json;

use crate::rig::*;

const REMEDY: &str = "it is protected: run `sidestep vdisk set v --no-protect` first";

#[test]
fn a_protected_vdisk_is_neither_deleted_nor_rolled_back_until_that_is_taken_off() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b"]);
    assert!(vdisk(&daemon, "create v --size 64M --protect")?.contains("It is protected."));
    vdisk(&daemon, "snapshot v empty")?;
    let mut host = attach(&daemon, "v");
    host.write(0, &data())?;
    // The host is not the first thing in the way.
    assert_fails(vdisk(&daemon, "delete v --yes"), &format!("cannot delete vDisk v: {REMEDY}"));
    drop(host);

    vdisk(&daemon, "set v --max-iops 100000")?;
    daemon.kill().and_then(|()| daemon.restart())?;
    assert_fails(vdisk(&daemon, "delete v --yes"), REMEDY);
    assert_fails(vdisk(&daemon, "rollback v@empty --yes"), REMEDY);
    assert_fails(vdisk(&daemon, "set v --protect --no-protect"), "cannot be used with");
    vdisk(&daemon, "clone v@empty clone")?;
    assert_eq!(column(&daemon.json(&["vdisk", "list"])?, "protected"), json!([false, true]));
    let listed = vdisk(&daemon, "list")?;
    assert!(listed.lines().map(|line| line.contains(" yes ")).eq([false, false, true]), "{listed}");
    vdisk(&daemon, "delete v@empty --yes")?;
    assert_data_intact(&daemon);

    vdisk(&daemon, "set clone --protect")?;
    assert_eq!(daemon.json(&["vdisk", "set", "v", "--no-protect"])?["protected"], false);
    eventually(|| vdisk(&daemon, "delete v --yes"));
    assert_fails(vdisk(&daemon, "delete clone --yes"), "it is protected");
    assert_eq!(attach(&daemon, "clone").read(0, 512)?, [0; 512]);
    Ok(())
}

#[test]
fn an_import_is_protected_only_once_it_is_whole() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    let cut_short = ["vdisk", "import", "v", "-", "--size", "8M", "--protect"];
    assert!(daemon.run_with_input(&cut_short, "too little").is_err());
    await_status(&daemon, |status| status["vdisks"] == json!([]));

    fs::write(rig.path("image"), data())?;
    vdisk(&daemon, &format!("import v {} --protect", rig.shown("image")))?;
    assert_fails(vdisk(&daemon, "delete v --yes"), REMEDY);
    assert_data_intact(&daemon);
    Ok(())
}
