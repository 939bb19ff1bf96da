//! The limits on vDisks, snapshots and hosts: what `status` shows of them, and what they never block.

use anyhow::Result;
use api::{Client, Health, Request, SnapshotView};
use serde_json::json;
use store::geometry::MAX_SNAPSHOTS;

use crate::crowding::{allow_until_refused, long_host, reserve};
use crate::rig::*;

#[test]
fn a_full_catalog_refuses_what_is_new_and_blocks_no_way_out() -> Result<()> {
    let rig = Rig::new();
    let disks = ["a,size=128M,tier=small", "b,size=512M,tier=large"];
    let daemon = rig.config(&disks).flags(["--replicas", "1"]).start()?;
    for name in ["v", "w", "x"] {
        vdisk(&daemon, &format!("create {name} --size 1M --tier large"))?;
    }
    vdisk(&daemon, "snapshot x old")?;
    let roomy = daemon.pool_status()?.limits.catalog_bytes;
    assert!(roomy.used > 0 && roomy.max > 256 * MIB, "{roomy:?}");

    // The catalog cannot grow while one disk is full.
    vdisk(&daemon, "create filler --size 256M --tier small")?;
    let mut host = attach(&daemon, "filler");
    (0..160).try_for_each(|mib| host.write(mib * MIB, &[1; MIB as usize]))?;
    drop(host);
    let refusal = allow_until_refused(&daemon, "v");
    assert!(refusal.contains("the pool's catalog is full"), "{refusal}");
    let status = daemon.pool_status()?;
    let full = &status.limits.catalog_bytes;
    assert!((full.max - 100..=full.max).contains(&full.used), "{full:?}");
    assert!(status.problems.iter().any(|it| it.starts_with("the catalog holds 1.3 MiB of 1.3")));
    for line in ["create new --size 1M --tier large", "snapshot w s", "clone x@old new"] {
        assert_fails(vdisk(&daemon, line), "the pool's catalog is full");
    }

    // There is then room for one snapshot, and not for two.
    vdisk(&daemon, &format!("deny v --host {}", long_host(0)))?;
    assert_fails(vdisk(&daemon, "snapshot w s --with x"), "the pool's catalog is full");
    assert_eq!(column(&daemon.json(&["vdisk", "snapshots"])?, "name"), json!(["old"]));
    vdisk(&daemon, "snapshot w s")?;

    reserve(&daemon, "w", 64)?;
    let limits = &daemon.json(&["status"])?["limits"];
    assert_eq!(limits["registrants"], json!({"used": 64, "max": 64, "vdisk": "w"}));
    assert!(limits["catalog_bytes"]["used"].as_u64() > limits["catalog_bytes"]["max"].as_u64());
    vdisk(&daemon, &format!("deny v --host {}", long_host(1)))?;
    daemon.run(&["disk", "add", &rig.shown("c,size=512M,tier=large")])?;
    vdisk(&daemon, "delete x@old --yes")?;
    vdisk(&daemon, "delete x --yes")?;
    daemon.run(&["disk", "remove", "1", "--wait"])?;
    vdisk(&daemon, "delete filler --yes")?;
    eventually(|| vdisk(&daemon, "create new --size 1M --tier large"));
    Ok(())
}

#[test]
fn a_vdisk_with_the_most_snapshots_is_named_and_can_do_all_else() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.filled_pool(&["a", "b"]);
    for number in 0..MAX_SNAPSHOTS {
        let request = Request::VdiskSnapshot { name: "v".into(), snapshot: number.to_string() };
        Client::new(rig.path("state")).ask::<SnapshotView>(&request)?;
    }
    // A deleted snapshot counts for as long as it has a clone.
    vdisk(&daemon, "clone v@0 c").and(vdisk(&daemon, "delete v@0 --yes"))?;
    assert_fails(vdisk(&daemon, "snapshot v s"), "it has 512 snapshots, which is the most");
    let _host = attach(&daemon, "c");
    let status = daemon.pool_status()?;
    assert_eq!(status.health, Health::Healthy);
    assert_eq!(status.problems, ["vDisk v has 512 of at most 512 snapshots: delete some"]);
    assert!(status.limits.connections.used == 2 && status.limits.record_bytes.is_none());
    let text = daemon.run(&["status"])?;
    assert!(text.contains("512 of 512 snapshots, on vDisk v"), "{text}");

    vdisk(&daemon, "rollback v@1 --yes")?;
    vdisk(&daemon, &format!("export v {}", rig.shown("image")))?;
    reserve(&daemon, "v", 1)?;
    vdisk(&daemon, "delete v@1 --yes")?;
    vdisk(&daemon, "snapshot v s")?;
    assert_data_intact(&daemon);
    Ok(())
}
