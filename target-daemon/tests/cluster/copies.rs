//! Old copies of etcd and of a node's disks are put back, or started beside the original.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::rig::assert_fails;
use crate::site::{Site, play};
use crate::tenant::VDISK;

fn copy(from: &Path, to: &Path) -> Result<()> {
    if to.is_dir() {
        fs::remove_dir_all(to)?;
    }
    ensure!(
        Command::new("cp").args(["-a", "--sparse=always"]).args([from, to]).status()?.success()
    );
    Ok(())
}

/// Copies the disks of one node, by its index, to those of another.
fn copy_disks(site: &Site, from: usize, to: usize) -> Result<()> {
    let path = |index, disk| site.rig.path(&format!("n{index}{disk}"));
    ["a", "b"].into_iter().try_for_each(|disk| copy(&path(from, disk), &path(to, disk)))
}

fn stop_all(site: &mut Site) -> Result<()> {
    site.nodes.iter_mut().try_for_each(|node| node.terminate())?;
    site.etcd.stop();
    Ok(())
}

#[test]
fn no_node_starts_on_an_etcd_that_was_put_back() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let mut tenant = site.tenant(0)?;
        let (old, new) = (site.rig.path("old-etcd"), site.rig.path("new-etcd"));
        stop_all(site)?;
        copy(site.etcd.folder(), &old)?;
        site.etcd.restart()?;
        // The third node never hears of what follows.
        site.restart_together(0..2)?;
        site.await_successor(0, VDISK, 2)?;
        tenant.work(500)?;
        (0..2).try_for_each(|index| site.nodes[index].kill())?;
        site.etcd.stop();

        copy(site.etcd.folder(), &new)?;
        copy(&old, site.etcd.folder())?;
        site.etcd.restart()?;
        site.nodes
            .iter_mut()
            .for_each(|node| assert_fails(node.restart(), "etcd has been put back"));

        site.etcd.stop();
        copy(&new, site.etcd.folder())?;
        site.etcd.restart()?;
        site.restart_together(0..3)?;
        site.await_health()?;
        site.check_through(2, &mut tenant)
    })
}

#[test]
fn a_node_that_was_put_back_is_resynchronised_before_it_counts() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let mut tenant = site.tenant(0)?;
        site.nodes[1].freeze()?;
        copy_disks(site, 1, 9)?;
        site.nodes[1].thaw()?;
        site.await_health()?;
        tenant.workload.prefill = true;
        tenant.work(500)?;
        site.nodes[1].terminate()?;
        copy_disks(site, 9, 1)?;
        site.nodes[1].restart()?;
        site.await_health()?;

        site.nodes[0].kill()?;
        site.await_successor(1, VDISK, 0)?;
        site.check_through(1, &mut tenant)
    })
}

#[test]
fn a_copy_of_a_node_is_refused_while_that_runs_and_stops_it_otherwise() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let mut tenant = site.tenant(0)?;
        site.nodes[1].freeze()?;
        copy_disks(site, 1, 9)?;
        site.nodes[1].thaw()?;
        let twin = site.equip(site.config(1, "127.0.0.1:0").in_dir(site.rig.path("twin")), 9);
        assert_fails(twin.clone().start().map(drop), "node n1 is running at");
        tenant.work(200)?;

        site.nodes[1].freeze()?;
        let twin = twin.start()?;
        let mut original = std::mem::replace(&mut site.nodes[1], twin);
        original.thaw()?;
        original.await_end()?;
        assert!(original.log().contains("a copy of this node's disks"), "{}", original.log());
        site.await_health()?;
        site.check_through(1, &mut tenant)
    })
}
