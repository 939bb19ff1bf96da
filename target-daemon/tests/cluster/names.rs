//! What nodes and their vDisks are reached by.

use anyhow::Result;
use testkit::targets::{DaemonConfig, Etcd};

use crate::rig::{BINARY, assert_fails, attach};
use crate::site::{Site, play};

#[test]
fn two_stopped_nodes_can_trade_their_addresses() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let peers = [site.peer_address(0)?, site.peer_address(1)?];
        // The first to start wants the address of a node whose lease has yet to run out.
        site.nodes[0].terminate()?;
        site.nodes[1].kill()?;
        for index in [0, 1] {
            let config = site.equip(site.config(index, &peers[1 - index].to_string()), index);
            site.nodes[index].restart_with(config)?;
        }
        assert_eq!([site.peer_address(1)?, site.peer_address(0)?], peers);
        site.await_health()
    })
}

#[test]
fn a_cluster_has_one_name_prefix() -> Result<()> {
    play(Site::empty(Etcd::start()?)?, |site| {
        site.grow("127.0.0.1:0", &["--name-prefix", "east"])?;
        assert_fails(site.grow("127.0.0.1:0", &["--name-prefix", "west"]), "\"east\"");
        site.grow("127.0.0.1:0", &[])?;
        let made = site.run(1, "vdisk create v --size 16M")?;
        assert_eq!(made["nqn"], "nqn.2026-12.dev.sidestep:east:v");
        attach(&site.nodes[0], "east:v").write(0, &[7; 512])?;
        assert_eq!(attach(&site.nodes[1], "east:v").read(0, 512)?, [7; 512]);

        // Its hosts know its vDisks by other names, so it joins only if that is asked for.
        let alone = site.equip(DaemonConfig::new(BINARY, site.rig.path("alone")), 2);
        alone.start()?.create_vdisk("w", 16 << 20)?;
        assert_fails(site.grow("127.0.0.1:0", &[]), "--name-prefix");
        site.grow("127.0.0.1:0", &["--name-prefix", "east"])?;
        assert_eq!(site.run(2, "vdisk show w")?["iqn"], "iqn.2026-12.dev.sidestep:east:w");
        Ok(())
    })
}
