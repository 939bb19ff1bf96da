//! A vDisk that no node can open, after every node has started anew.

use anyhow::Result;
use testkit::targets::Daemon;

use crate::damage::{BLOCK, assert_salvages, lose_a_recent_header, rot, write_recent};
use crate::rig::{MIB, attach, await_status, eventually, fill, try_attach};
use crate::site::{Site, named, play};

#[test]
fn it_stops_no_other_and_is_salvaged_through_any_node() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        fill(&site.nodes[0]);
        site.run(1, &format!("vdisk create w --size {}", 8 * MIB))?;
        attach(&site.nodes[1], "w").write(0, &[7; BLOCK])?;
        // The hand-over leaves no log behind.
        site.run(0, "vdisk move v n2")?;
        write_recent(&site.nodes[2]);
        site.nodes.iter_mut().try_for_each(Daemon::freeze)?;
        site.nodes.iter_mut().try_for_each(Daemon::kill)?;
        let disks = ["n0a", "n0b", "n1a", "n1b", "n2a", "n2b"].map(|it| site.rig.path(it));
        rot(&disks);
        lose_a_recent_header(&disks);
        site.restart_together(0..3)?;

        await_status(&site.nodes[0], |it| named(&it["vdisks"], "v")["state"] == "offline");
        let read = || anyhow::Ok(try_attach(&site.nodes[1], "w")?.read(0, BLOCK)?);
        assert!(eventually(read) == [7; BLOCK]);
        let mut host = attach(&site.nodes[1], "w");
        (0..40).try_for_each(|_| host.write(0, &vec![8; 4 << 20]))?;
        (0..3).for_each(|node| assert_salvages(&site.nodes[node], &site.rig.shown("out")));
        eventually(|| site.run(0, "vdisk delete v --yes"));
        site.assert_replicas_whole(0)
    })
}
