//! The nodes stop in turn, and the last of them is then lost.

use anyhow::Result;
use serde_json::json;

use crate::rig::{assert_fails, attach, column};
use crate::site::{Site, named, owner, play};
use crate::tenant::VDISK;

/// Stops the first two, and leaves the vDisk with the third.
fn leave_one(site: &mut Site) -> Result<()> {
    site.await_status(2, |status| status["can_lose"] == json!({"disks": 1, "nodes": 1}))?;
    (0..2).try_for_each(|index| site.nodes[index].terminate())?;
    let status = site.await_status(2, |status| owner(status, VDISK) == Some(2))?;
    assert_eq!(status["can_lose"], json!({"disks": 0, "nodes": 0}));
    Ok(())
}

fn replace_it_with_the_others(site: &mut Site) -> Result<()> {
    site.nodes[2].terminate()?;
    site.restart_together(0..2)
}

#[test]
fn the_others_have_every_byte() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let mut tenant = site.tenant(2)?;
        leave_one(site)?;
        replace_it_with_the_others(site)?;
        site.await_successor(0, VDISK, 2)?;
        site.check_through(0, &mut tenant)?;
        Ok(tenant.work(200)?)
    })
}

#[test]
fn what_it_alone_was_given_is_lost_only_with_consent() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let mut tenant = site.tenant(2)?;
        site.run(2, &format!("vdisk snapshot {VDISK} before"))?;
        site.run(2, &format!("vdisk set {VDISK} --protect"))?;
        leave_one(site)?;
        attach(&site.nodes[2], VDISK).write(0, &[7; 1 << 16])?;
        site.run(2, &format!("vdisk snapshot {VDISK} after"))?;
        replace_it_with_the_others(site)?;

        site.await_status(0, |status| {
            let reason = named(&status["vdisks"], VDISK)["reason"].as_str().unwrap_or_default();
            reason.contains("only on node n2") && reason.contains("--accept-data-loss")
        })?;
        assert_fails(site.run(0, "node remove n2 --yes"), "--accept-data-loss");
        assert_fails(site.run(0, "node remove n2 --yes --accept-data-loss"), "v is protected");
        let lost =
            &site.run(0, "node remove n2 --yes --accept-data-loss --even-protected")?["lost"];
        assert_eq!(column(lost, "vdisk"), json!([VDISK]));
        assert_eq!(lost[0]["snapshots"], json!(["after"]));
        assert!(lost[0]["back_to_unix_seconds"].is_u64(), "{lost}");

        site.nodes.pop();
        site.await_health()?;
        assert_eq!(column(&site.run(1, "vdisk snapshots")?, "name"), json!(["before"]));
        site.check_through(1, &mut tenant)?;
        site.assert_replicas_whole(0)
    })
}
