//! Clones live on any node, and read from their ancestors wherever those are.

use anyhow::Result;
use serde_json::{Value, json};

use crate::rig::{DATA_BYTES, MIB, assert_fails, attach, data, fill};
use crate::site::{Site, named, owner, play};

const ON_COMMAND: &[&str] = &["--rebalance-after", "off"];

fn read(site: &Site, through: usize, vdisk: &str) -> Result<Vec<u8>> {
    Ok(attach(&site.nodes[through], vdisk).read(0, DATA_BYTES)?)
}

fn kept_bytes(status: &Value) -> &Value {
    &status["capacity"]["kept_for_clones_bytes"]
}

#[test]
fn a_chain_over_three_nodes_outlasts_its_sources_node_and_deletion() -> Result<()> {
    play(Site::of_three(ON_COMMAND)?, |site| {
        fill(&site.nodes[0]);
        site.run(0, "vdisk snapshot v s")?;
        site.run(2, "vdisk clone v@s c")?;
        assert_eq!(site.run(2, "vdisk move c n1")?["source"], "v@s");
        let mut expected = data();
        attach(&site.nodes[1], "c").write(MIB + 512, &[7; 8192])?;
        expected[MIB as usize + 512..][..8192].fill(7);
        site.run(0, "vdisk snapshot c t")?;
        assert_eq!(site.run(0, "vdisk clone c@t d --node n2")?["node"], "n2");
        let status =
            site.await_status(0, |it| named(&it["vdisks"], "d")["data_bytes"] == DATA_BYTES)?;
        assert_eq!(["v", "c", "d"].map(|it| owner(&status, it)), [Some(0), Some(1), Some(2)]);
        assert_eq!(site.run(1, "vdisk show v@s")?["clones"], json!(["c"]));

        // A read waits for the source's next owner.
        let mut host = attach(&site.nodes[2], "d");
        assert!(host.read(0, DATA_BYTES)? == expected);
        site.nodes[0].kill()?;
        assert!(host.read(0, DATA_BYTES)? == expected);
        site.nodes[0].restart()?;
        site.await_health()?;

        // Its owner keeps it for clones that are elsewhere, and with as many replicas as they ask for.
        site.run(1, "vdisk delete v --yes")?;
        site.run(1, "vdisk set d --replicas 3 --wait")?;
        let status = site.await_status(0, |it| kept_bytes(it) == DATA_BYTES)?;
        assert!(
            status["capacity"]["used_bytes"].as_u64() >= Some(3 * DATA_BYTES as u64),
            "{status:#}"
        );
        assert!(host.read(0, DATA_BYTES)? == expected);

        assert_eq!(site.run(0, "vdisk flatten c")?["node"], "n1");
        site.await_status(0, |it| kept_bytes(it) == 0)?;
        assert!(host.read(0, DATA_BYTES)? == expected && read(site, 0, "c")? == expected);
        drop(host);
        site.run(0, "vdisk delete c --yes")?;
        assert!(read(site, 1, "d")? == expected);
        site.run(0, "vdisk delete d --yes")?;
        site.await_status(0, |it| it["capacity"]["used_bytes"] == 0).map(drop)
    })
}

#[test]
fn three_hundred_clones_of_one_image_spread_evenly() -> Result<()> {
    let mut site = Site::empty(testkit::targets::Etcd::start()?)?;
    for index in 0..3 {
        let disk = site.rig.shown(&format!("n{index}a,size=16G"));
        let flags = ["--no-probes", "--rebalance-after", "2s"];
        let node = site.config(index, "127.0.0.1:0").disks([disk]).flags(flags).start()?;
        site.nodes.push(node);
    }
    play(site, |site| {
        site.await_health()?;
        fill(&site.nodes[0]);
        site.run(0, "vdisk snapshot v s")?;
        (0..300).try_for_each(|it| site.run(0, &format!("vdisk clone v@s c{it}")).map(drop))?;
        let clones_on = |status: &Value, node| {
            Vec::from_iter((0..300).filter(|it| owner(status, &format!("c{it}")) == Some(node)))
        };
        let status = site.await_status(1, |status| {
            let loads = [0, 1, 2].map(|node| clones_on(status, node).len());
            loads.iter().all(|load| (99..=101).contains(load)) && loads.iter().sum::<usize>() == 300
        })?;
        for node in 0..3 {
            assert!(read(site, node, &format!("c{}", clones_on(&status, node)[0]))? == data());
        }
        Ok(())
    })
}

#[test]
fn a_sources_tier_limits_the_replicas_of_a_clone_elsewhere() -> Result<()> {
    let mut site = Site::empty(testkit::targets::Etcd::start()?)?;
    for (index, tier) in ["fast", "fast", "slow"].into_iter().enumerate() {
        let disks = [("a", "slow"), ("b", tier)]
            .map(|(disk, tier)| site.rig.shown(&format!("n{index}{disk},size=256M,tier={tier}")));
        let flags = ["--no-probes", "--rebalance-after", "off"];
        let node = site.config(index, "127.0.0.1:0").disks(disks).flags(flags).start()?;
        site.nodes.push(node);
    }
    play(site, |site| {
        site.await_health()?;
        fill(&site.nodes[0]);
        site.run(0, "vdisk snapshot v s")?;
        site.run(0, "vdisk clone v@s c --node n1")?;
        site.run(0, "vdisk set v --tier fast")?;
        let refusal = "tier fast has too few disks for vDisk v: 2 disks in service for 3 replicas";
        assert_fails(site.run(0, "vdisk set c --replicas 3"), refusal);
        site.run(0, "vdisk set v --tier auto")?;
        site.run(0, "vdisk set c --replicas 3 --wait")?;
        assert_fails(site.run(0, "vdisk set v --tier fast"), refusal);
        Ok(())
    })
}
