//! A cluster's room, and what a node can do once it has taken over another's vDisks.

use anyhow::Result;
use testkit::targets::Etcd;

use crate::filling::*;
use crate::rig::{MIB, eventually};
use crate::site::{Site, node, play};

fn add_node(site: &mut Site, disk_bytes: u64) -> Result<()> {
    let disk = site.rig.shown(&format!("n{}a,size={disk_bytes}", site.nodes.len()));
    site.add_node(|it| it.disks([disk]).flags(["--no-probes", "--rebuild-after", "1s"]))
}

fn site_of(disk_mibs: &[u64]) -> Result<Site> {
    let mut site = Site::empty(Etcd::start()?)?;
    disk_mibs.iter().try_for_each(|mibs| add_node(&mut site, mibs * MIB))?;
    site.await_health()?;
    Ok(site)
}

#[test]
fn unequal_nodes_hold_what_status_says() -> Result<()> {
    play(site_of(&[128, 640, 192])?, |site| {
        let mut filler = Filler::new(&site.nodes[0], "v")?;
        let promised = writable_bytes(&site.nodes[2])?;
        filler.write(u64::MAX)?;
        assert_kept(promised, filler.written_bytes);
        site.await_status(2, |status| status["health"] == "full").map(drop)
    })
}

#[test]
fn nodes_on_one_file_system_share_its_free_space() -> Result<()> {
    let free_bytes = |site: &Site| {
        rustix::fs::statvfs(site.rig.0.path()).map(|it| it.f_bfree * it.f_frsize).unwrap()
    };
    let mut site = Site::empty(Etcd::start()?)?;
    let disk_bytes = (2 * free_bytes(&site)).next_multiple_of(MIB);
    (0..2).try_for_each(|_| add_node(&mut site, disk_bytes))?;
    play(site, |site| {
        site.await_health()?;
        let holds = |status: &serde_json::Value| {
            let (said, free) = (status["capacity"]["writable_bytes"].as_u64(), free_bytes(site));
            said.is_some_and(|said| (free / 4..free / 2).contains(&said))
        };
        (0..2).try_for_each(|asked| site.await_status(asked, holds).map(drop))
    })
}

#[test]
fn hosts_write_on_while_a_rebuild_waits_for_the_node_that_status_asks_for() -> Result<()> {
    play(site_of(&[256; 3])?, |site| {
        Filler::new(&site.nodes[0], "v")?.write(244 * MIB)?;
        site.nodes[0].terminate()?;
        let successor = site.await_successor(1, "v", 0)?;
        let needed_bytes =
            overwrite_while_the_rebuild_is_paused(&site.nodes[successor], "add a node")?;
        add_node(site, needed_bytes)?;
        site.await_status(successor, is_rebuilt).map(drop)
    })
}

#[test]
fn a_node_that_takes_over_more_vdisks_than_one_pool_holds_can_still_change_them() -> Result<()> {
    const VDISKS_EACH: usize = 8;
    play(site_of(&[1024; 2])?, |site| {
        // Long lists of hosts make a few vDisks take the room of hundreds.
        let host = |index| format!("nqn.2026-01.org.example:{index:0>190}");
        let hosts: Vec<_> = (0..450).flat_map(|index| ["--host".into(), host(index)]).collect();
        for index in 0..2 * VDISKS_EACH {
            let (owner, name) = (&site.nodes[index % 2], format!("v{index}"));
            owner.create_vdisk(&name, MIB)?;
            for some in hosts.chunks(hosts.len() / 3) {
                let words = ["vdisk", "allow", &name].into_iter();
                owner.run(&words.chain(some.iter().map(String::as_str)).collect::<Vec<_>>())?;
            }
        }
        site.nodes[1].terminate()?;
        site.await_status(0, |status| {
            node(status, 0)["vdisks"].as_array().map(Vec::len) == Some(2 * VDISKS_EACH)
        })?;
        eventually(|| site.run(0, "vdisk show v1"));
        site.run(0, "vdisk snapshot v0 s")?;
        site.run(0, &format!("vdisk deny v1 --host {}", host(0)))?;
        site.run(0, &format!("disk add {}", site.rig.shown("more,size=256M")))?;
        site.run(0, "vdisk create another --size 1M").map(drop)
    })
}
