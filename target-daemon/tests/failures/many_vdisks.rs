//! A catalog that outgrows slot 0, beside a store that wants every slot.

use std::fs;

use anyhow::Result;
use store::geometry::SLOT_BYTES;

use crate::filling::Filler;
use crate::rig::{Rig, attach, await_status};

const CLONES: usize = 450;

#[test]
fn a_large_catalog_outlasts_a_full_pool_a_kill_and_the_replacement_of_its_disk() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.config(&["a,size=128M"]).flags(["--replicas", "1"]).start()?;
    // Clones take these along, and so fill the catalog quickly.
    let hosts: Vec<_> = (0..16).map(|it| format!("iqn.2026-01.test:{it:h<180}")).collect();
    daemon.run(&["vdisk", "create", "image", "--size", "1M"])?;
    daemon.run(&["vdisk", "allow", "image", "--host", &hosts.join(",")])?;
    daemon.run(&["vdisk", "snapshot", "image", "base"])?;
    for number in 0..CLONES {
        daemon.run(&["vdisk", "clone", "image@base", &format!("clone-{number}")])?;
    }
    let annex = fs::read(rig.path("a"))?.split_off(SLOT_BYTES as usize);
    assert!(annex.windows(8).any(|it| it == br#"{"vdisk""#), "it is all in slot 0");

    daemon.kill()?;
    daemon.restart()?;
    let mut filler = Filler::new(&daemon, "v")?;
    filler.write(u64::MAX)?;
    daemon.kill()?;
    daemon.restart()?;
    daemon.run(&["disk", "add", &rig.shown("b,size=256M")])?;
    daemon.run(&["disk", "remove", "0", "--wait"])?;
    assert!(fs::read(rig.path("a"))?.iter().all(|&byte| byte == 0));

    daemon.kill()?;
    daemon.restart()?;
    let status = await_status(&daemon, |status| status["health"] == "healthy");
    assert_eq!(status["vdisks"].as_array().map(Vec::len), Some(CLONES + 2));
    let last = attach(&daemon, "v").read(filler.written_bytes - 4096, 4096)?;
    assert!(filler.written_bytes > 0 && last == [1; 4096]);
    Ok(())
}
