//! Pools join a cluster with their data, and any node then manages all of it.

use std::fs;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use testkit::host::{Options, Volume};
use testkit::targets::{Daemon, DaemonConfig, Etcd};

use crate::rig::{BINARY, MIB, assert_fails, attach, column, try_attach, vdisk};
use crate::site::{Site, named, play};

const IMAGE_BYTES: usize = 12 << 20;

/// Each image's name, and what it holds.
type Images = Vec<(String, Vec<u8>)>;

#[test]
fn pools_join_with_their_snapshots_and_clones() -> Result<()> {
    play(Site::empty(Etcd::start()?)?, |site| {
        let mut images = Images::new();
        for (index, name) in ["first", "second", "third"].into_iter().enumerate() {
            let mut pool = alone(site, index).start()?;
            images.extend(make_family(&pool, name)?);
            // After a kill the last writes are only in the log, under the pool's own disk ids.
            if index == 1 { pool.terminate() } else { pool.kill() }?;
            site.grow("127.0.0.1:0", &[])?;
            check(&site.nodes[index], &images)?;
        }
        for (name, to) in [("first", 1), ("second-clone", 2), ("third", 0)] {
            site.run(0, &format!("vdisk move {name} n{to}"))?;
        }
        check(&site.nodes[0], &images)?;

        // Once its replicas have been spread, a pool's data outlives it.
        site.await_health()?;
        site.await_status(0, |status| {
            let mut vdisks = status["vdisks"].as_array().into_iter().flatten();
            vdisks.all(|it| it["misplaced_groups"] == 0 && it["source_groups_to_move"] == 0)
        })?;
        site.nodes[1].kill()?;
        site.await_successor(0, "first", 1)?;
        check(&site.nodes[2], &images)?;
        assert_fails(alone(site, 1).start().map(drop), "these disks are node n1 of a cluster");
        site.nodes[1].restart()?;
        check(&site.nodes[1], &images)
    })
}

fn alone(site: &Site, index: usize) -> DaemonConfig {
    site.equip(DaemonConfig::new(BINARY, site.rig.path("alone")), index)
}

fn random_bytes(count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    rand::fill(&mut bytes[..]);
    bytes
}

/// A vDisk, a snapshot and a clone, which share most of their blocks.
fn make_family(pool: &Daemon, name: &str) -> Result<Images> {
    let (snapshot, clone) = (format!("{name}@then"), format!("{name}-clone"));
    let shared = random_bytes(IMAGE_BYTES);
    pool.create_vdisk(name, IMAGE_BYTES as u64)?;
    attach(pool, name).write(0, &shared)?;
    vdisk(pool, &format!("snapshot {name} then"))?;
    vdisk(pool, &format!("clone {snapshot} {clone}"))?;
    let mut images = vec![(snapshot, shared.clone())];
    for (name, offset) in [(name.to_owned(), 1 << 20), (clone, 5 << 20)] {
        let (mut data, own) = (shared.clone(), random_bytes(2 << 20));
        attach(pool, &name).write(offset as u64, &own)?;
        data[offset..][..own.len()].copy_from_slice(&own);
        images.push((name, data));
    }
    Ok(images)
}

fn check(node: &Daemon, images: &Images) -> Result<()> {
    for (name, data) in images {
        let listed = node.json(&["vdisk", "show", name])?;
        let mut endpoint = node.endpoint(name);
        endpoint.nqn = serde_json::from_value(listed["nqn"].clone())?;
        let mut volume = Volume::connect(&endpoint, &Options::default())?;
        ensure!(volume.read(0, data.len())? == *data, "{name} has changed");
    }
    Ok(())
}

#[test]
fn any_node_manages_the_cluster() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let data = random_bytes(20 << 20);
        let (source, copy) = (site.rig.shown("source"), site.rig.shown("copy"));
        fs::write(&source, &data)?;
        site.run(1, &format!("vdisk import image {source}"))?;
        site.run(2, "vdisk snapshot image then")?;
        for (asked, image) in ["image", "image@then", "image"].into_iter().enumerate() {
            site.run(asked, &format!("vdisk export {image} {copy} --yes"))?;
            ensure!(fs::read(&copy)? == data, "n{asked} exported other data");
            fs::remove_file(&copy)?;
        }
        assert_fails(site.run(0, "vdisk create image --size 16M"), "image");
        site.run(0, "vdisk resize image --size 32M")?;
        assert_eq!(attach(&site.nodes[2], "image").read(31 * MIB, 512)?, [0; 512]);

        let added = site.rig.shown("added");
        site.run(0, &format!("disk add {added},size=256M --node n2"))?;
        assert_fails(site.run(0, &format!("disk add {added} --node n9")), "there is no node");
        for asked in 0..3 {
            let status = site.await_status(asked, |status| status["health"] == "healthy")?;
            assert_eq!(status["cluster"]["node"], format!("n{asked}"));
            assert_eq!(column(&status["cluster"]["nodes"], "disks"), json!([2, 2, 3]));
            assert_eq!(named(&status["vdisks"], "image")["node"], "n1");
            site.assert_replicas_whole(asked)?;
        }
        site.run(1, &format!("disk remove {added} --wait"))?;
        assert_eq!(column(&site.run(0, "node list")?, "disks"), json!([2, 2, 2]));

        // A drained node passes new vDisks on.
        site.run(0, "node drain n2 --keep-data")?;
        site.run(2, &format!("vdisk import again {source}"))?;
        check(&site.nodes[2], &vec![("again".into(), data)])?;
        site.run(1, "node drain n2 --cancel")?;
        site.run(2, "vdisk delete again --yes")?;
        assert!(site.nodes.iter().all(|node| try_attach(node, "again").is_err()));
        let names: Value = column(&site.run(0, "vdisk list")?, "name");
        assert_eq!(names, json!(["image"]));
        Ok(())
    })
}
