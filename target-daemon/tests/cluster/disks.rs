//! A node's own disks, as they fail, hang and grow.

use std::fs::{self, File};

use anyhow::Result;
use serde_json::Value;
use testkit::modelled::{ModelledDisk, Options, Speed};
use testkit::privileges::root_or_skip;
use testkit::targets::Etcd;

use crate::rig::*;
use crate::site::{Site, play};

fn disk_at<'a>(status: &'a Value, path: &str) -> &'a Value {
    status["disks"].as_array().unwrap().iter().find(|disk| disk["path"] == path).unwrap()
}

#[test]
fn a_node_starts_on_the_survivor_of_its_two_disks_and_all_see_that_grow() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let mut tenant = site.tenant(0)?;
        let (lost, kept) = (site.rig.shown("n1a"), site.rig.shown("n1b"));
        tenant.work_while(|| site.run(2, &format!("disk fail {lost}")))?;
        site.nodes[1].kill()?;
        fs::remove_file(&lost)?;
        site.nodes[1].restart()?;
        File::options().write(true).open(&kept)?.set_len(1024 * MIB)?;
        site.await_status(0, |status| {
            let own = status["cluster"]["nodes"].as_array().unwrap().iter();
            let total_bytes: u64 = own.filter_map(|node| node["total_bytes"].as_u64()).sum();
            disk_at(status, &lost)["state"] == "failed" && total_bytes >= (4 * 252 + 1020) * MIB
        })?;
        site.run(0, &format!("disk remove {lost} --wait"))?;
        tenant.work(500)?;
        site.check_through(1, &mut tenant)
    })
}

/// Only the other node can tell that the disk hangs alone.
#[test]
fn the_one_disk_of_a_node_is_failed_when_it_hangs() -> Result<()> {
    if !root_or_skip("the_one_disk_of_a_node_is_failed_when_it_hangs") {
        return Ok(());
    }
    let disk = ModelledDisk::create(Options::new(DISK_BYTES).with_speed(Speed::UNLIMITED))?;
    let path = disk.path().to_str().unwrap();
    play(Site::empty(Etcd::start()?)?, |site| {
        for spec in [path.into(), site.rig.shown("other,size=256M")] {
            site.add_node(|config| config.disks([spec]).flags(["--no-probes"]))?;
        }
        site.await_health()?;
        let mut tenant = site.tenant(0)?;
        tenant.work_while(|| {
            disk.hang();
            site.await_status(1, |status| disk_at(status, path)["state"] == "failed")
        })?;
        tenant.work(500)?;
        let checked = site.check_through(1, &mut tenant);
        disk.wake();
        checked
    })
}
