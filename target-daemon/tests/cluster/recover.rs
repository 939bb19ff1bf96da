//! `sidestep recover`, after etcd is lost or put back, and where it has no business.

use std::path::Path;
use std::process::Command;
use std::{fs, thread};

use anyhow::Result;
use serde_json::{Value, json};
use testkit::host::{Key, Options, Volume};
use testkit::process::output_of;
use testkit::targets::{Daemon, Etcd};

use crate::rig::{BINARY, MIB, assert_fails, attach, column, eventually};
use crate::site::{Site, play};
use crate::tenant::VDISK;

const HOST: &str = "nqn.2026-12.dev.sidestep.test:recover";
const SECRET: Key = Key([9; 32]);
const RESERVATION_KEY: u64 = 0xfeed;
const WRITE_EXCLUSIVE: u8 = 1;

pub fn lose(etcd: &mut Etcd) -> Result<()> {
    etcd.stop();
    fs::remove_dir_all(etcd.folder().join("data"))?;
    etcd.restart()
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    if to.exists() {
        fs::remove_dir_all(to)?;
    }
    output_of(Command::new("cp").arg("-a").args([from, to])).map(drop)
}

/// It has a state folder of its own, as if the node's were lost too.
pub fn command(etcd: &Etcd, folder: &Path, node: &str, disks: &[String]) -> Command {
    let mut command = Command::new(BINARY);
    command.arg("--dir").arg(folder.join("recovering")).args(["recover", "--node", node]);
    command.args(["--etcd", &etcd.url(), "--peer", "127.0.0.1:0", "--no-probes"]);
    command.args(disks.iter().flat_map(|disk| ["--disk", disk]));
    command
}

fn command_as(site: &Site, name: &str, disks_of: usize, flags: &str) -> Command {
    let disks = ["a", "b"].map(|it| site.rig.shown(&format!("n{disks_of}{it},size=256M")));
    let mut command = command(&site.etcd, site.rig.0.path(), name, &disks);
    if !flags.contains("--cluster-secret-file") {
        command.arg("--cluster-secret-file").arg(site.secret_file());
    }
    command.args(flags.split_whitespace());
    command
}

fn recover(site: &Site, index: usize, flags: &str) -> Result<String> {
    output_of(&command_as(site, &format!("n{index}"), index, flags))
}

/// The nodes that are still missing after it.
fn missing_after(site: &Site, index: usize) -> Result<Value> {
    let answer: Value = serde_json::from_str(&recover(site, index, "--json")?)?;
    assert_eq!(answer["complete"], answer["missing"] == json!([]), "{answer}");
    Ok(answer["missing"].clone())
}

fn keys(site: &Site) -> Result<String> {
    site.etcd.control(&["get", "--prefix", "/"])
}

fn kill_all(nodes: &mut [Daemon]) -> Result<()> {
    nodes.iter_mut().try_for_each(Daemon::freeze)?;
    nodes.iter_mut().try_for_each(Daemon::kill)
}

fn listed_host(daemon: &Daemon, key: Option<Key>) -> Result<Volume> {
    let options = Options { host_nqn: HOST.into(), key, ..Options::default() };
    Ok(Volume::connect(&daemon.endpoint("guarded"), &options)?)
}

/// What hosts and operators know the vDisks by.
fn identities(site: &Site, index: usize) -> Result<Vec<Value>> {
    let (status, vdisks) = (site.run(index, "status")?, site.run(index, "vdisk list")?);
    let keys =
        ["name", "uuid", "nqn", "iqn", "size_bytes", "replicas", "protected", "allowed_hosts"];
    let mut known = Vec::from(keys.map(|key| column(&vdisks, key)));
    assert!(known.iter().all(|values| !values[0].is_null()), "{vdisks}");
    known.extend([status["cluster"]["uuid"].clone(), column(&status["disks"], "id")]);
    Ok(known)
}

#[test]
fn all_is_there_after_every_node_is_killed_under_load_and_etcd_is_deleted() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let secret = site.rig.path("host.secret");
        fs::write(&secret, SECRET.to_string())?;
        let (before, after) = (vec![1; MIB as usize], vec![2; MIB as usize]);
        site.run(1, "vdisk create base --size 1M")?;
        site.run(2, "vdisk create guarded --size 1M --protect")?;
        site.run(2, "vdisk create doomed --size 1M")?;
        let mut host = attach(&site.nodes[1], "base");
        host.write(0, &before)?;
        site.run(1, "vdisk snapshot base first")?;
        site.run(1, "vdisk clone base@first clone")?;
        host.write(0, &after)?;
        let mut tenant = site.tenant(0)?;

        let known = tenant.work_until(3000, || {
            let allow = format!("vdisk allow guarded --host {HOST} --secret-file");
            site.run(0, &format!("{allow} {}", secret.display()))?;
            site.run(0, "vdisk delete doomed --yes")?;
            let known = identities(site, 2)?;
            let mut listed = eventually(|| listed_host(&site.nodes[2], Some(SECRET)));
            listed.register(RESERVATION_KEY)?;
            site.run(1, "vdisk snapshot base last")?;
            listed.reserve(RESERVATION_KEY, WRITE_EXCLUSIVE)?;
            kill_all(&mut site.nodes)?;
            lose(&mut site.etcd)?;
            Ok(known)
        })?;
        assert_fails(site.nodes[0].restart(), "run `sidestep recover` on each");
        assert_eq!(missing_after(site, 1)?, json!(["n0", "n2"]));
        assert_fails(site.nodes[1].restart(), "run `sidestep recover` on n0, n2");
        assert_eq!(missing_after(site, 1)?, json!(["n0", "n2"]));
        assert_eq!(missing_after(site, 0)?, json!(["n2"]));
        assert!(recover(site, 2, "")?.contains("rebuilt, with 3 nodes and 4 vDisks"));
        assert_eq!(missing_after(site, 0)?, json!([]));

        site.restart_together(0..3)?;
        site.await_health()?;
        assert_eq!(identities(site, 0)?, known);
        site.check_through(1, &mut tenant)?;
        let images = [("base", &after), ("base@first", &before), ("base@last", &after)];
        for (image, data) in images.into_iter().chain([("clone", &before)]) {
            let file = site.rig.path(image);
            site.run(0, &format!("vdisk export {image} {}", file.display()))?;
            assert!(fs::read(file)? == *data, "{image} has changed");
        }
        assert!(listed_host(&site.nodes[0], None).is_err(), "the host's secret is forgotten");
        let report = listed_host(&site.nodes[0], Some(SECRET))?.reservation_report()?;
        let keys = report.registrations.iter().map(|it| (it.key, it.holds_reservation));
        assert_eq!(keys.collect::<Vec<_>>(), [(RESERVATION_KEY, true)]);
        assert_eq!(report.rtype, WRITE_EXCLUSIVE);
        site.assert_replicas_whole(0)?;

        // The new etcd's revisions are low, and its records must still outrank the old copies.
        site.nodes[2].kill()?;
        site.await_successor(1, VDISK, 2)?;
        tenant.work(1000)?;
        kill_all(&mut site.nodes[..2])?;
        lose(&mut site.etcd)?;
        thread::scope(|scope| {
            let runs = [0, 1, 2].map(|index| {
                let command = command_as(site, &format!("n{index}"), index, "");
                scope.spawn(move || output_of(&command))
            });
            runs.into_iter().try_for_each(|run| run.join().unwrap().map(drop))
        })?;
        site.restart_together(0..3)?;
        site.await_health()?;
        site.check_through(2, &mut tenant)
    })
}

#[test]
fn an_etcd_that_was_put_back_is_brought_up_to_date() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let (mut tenant, backup) = (site.tenant(0)?, site.rig.path("backup"));
        site.run(0, "vdisk create deleted --size 1M")?;
        // The third node never hears of what follows, and the backup has the others' leases.
        site.nodes[2].terminate()?;
        site.etcd.stop();
        copy(site.etcd.folder(), &backup)?;
        site.etcd.restart()?;
        site.await_status(0, |it| it["cluster"]["etcd_error"].is_null())?;
        eventually(|| site.run(0, "vdisk create later --size 1M"));
        site.run(0, "vdisk delete deleted --yes")?;
        tenant.work(2000)?;
        kill_all(&mut site.nodes[..2])?;
        site.etcd.stop();
        copy(&backup, site.etcd.folder())?;
        site.etcd.restart()?;

        assert_fails(recover(site, 2, ""), "nothing was changed");
        assert_eq!(missing_after(site, 1)?, json!(["n0", "n2"]));
        assert_eq!(missing_after(site, 2)?, json!(["n0"]));
        assert_eq!(missing_after(site, 0)?, json!([]));
        site.restart_together(0..3)?;
        site.await_health()?;
        assert_eq!(column(&site.run(2, "vdisk list")?, "name"), json!(["later", VDISK]));
        site.check_through(2, &mut tenant)?;

        // The backup is refused as before, and that refusal is no obstacle.
        kill_all(&mut site.nodes)?;
        site.etcd.stop();
        copy(&backup, site.etcd.folder())?;
        site.etcd.restart()?;
        assert_fails(site.nodes[2].restart(), "etcd has been put back");
        (0..3).try_for_each(|index| recover(site, index, "").map(drop))?;
        site.restart_together(0..3)?;
        site.await_health()?;
        site.check_through(0, &mut tenant)
    })
}

#[test]
fn a_node_that_has_taken_part_refuses_the_old_etcd_if_that_comes_back() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let old = site.rig.path("old");
        kill_all(&mut site.nodes)?;
        site.etcd.stop();
        copy(site.etcd.folder(), &old)?;
        lose(&mut site.etcd)?;
        // The recovery's state folder is this node's own.
        std::os::unix::fs::symlink(site.rig.path("n0"), site.rig.path("recovering"))?;
        (0..3).try_for_each(|index| recover(site, index, "").map(drop))?;
        site.etcd.stop();
        copy(&old, site.etcd.folder())?;
        site.etcd.restart()?;
        assert_fails(site.nodes[0].restart(), "this etcd is from before that");
        assert!(!keys(site)?.contains("outdated"));
        Ok(())
    })
}

#[test]
fn a_node_that_is_gone_too_is_given_up_only_when_told() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let mut tenant = site.tenant(0)?;
        kill_all(&mut site.nodes)?;
        lose(&mut site.etcd)?;
        assert!(recover(site, 1, "")?.contains("--without NAME --accept-data-loss"));
        assert!(recover(site, 2, "--accept-data-loss")?.contains("recover` on n0."));
        assert_fails(recover(site, 2, "--without n0"), "--accept-data-loss");
        assert_fails(recover(site, 2, "--without n9 --accept-data-loss"), "no other node named n9");
        assert!(recover(site, 2, "--without n0 --accept-data-loss")?.contains("has been rebuilt"));

        site.restart_together(1..3)?;
        site.await_successor(1, VDISK, 0)?;
        site.check_through(1, &mut tenant)?;
        eventually(|| site.run(1, "node remove n0 --yes"));
        site.await_status(1, |status| status["health"] == "healthy")?;
        site.assert_replicas_whole(1)
    })
}

#[test]
fn mistakes_are_refused_and_change_nothing() -> Result<()> {
    play(Site::of_three(&["--rebalance-after", "off"])?, |site| {
        let mut tenant = site.tenant(0)?;
        assert_fails(recover(site, 0, ""), "in use");
        site.nodes[2].terminate()?;
        assert_fails(recover(site, 2, ""), "nothing was changed");
        assert_fails(recover(site, 2, "--etcd-prefix /typo/"), "is running: stop every node");
        assert!(!keys(site)?.contains("/typo/"));
        tenant.work(200)?;

        site.etcd.control(&["del", "--prefix", "/"])?;
        let status = site.await_status(0, |it| it["cluster"]["etcd_error"].is_string())?;
        assert!(status["problems"].to_string().contains("sidestep recover"), "{status}");
        assert_fails(recover(site, 2, ""), "is running: stop every node");
        tenant.work(200)?;

        kill_all(&mut site.nodes[..2])?;
        lose(&mut site.etcd)?;
        let disks = ["n2a", "n2b"].map(|disk| site.rig.fingerprint(disk));
        fs::write(site.rig.path("other.secret"), "the secret of some other cluster")?;
        let wrong = format!("--cluster-secret-file {}", site.rig.shown("other.secret"));
        assert_fails(recover(site, 2, &wrong), "wrong cluster secret");
        assert_fails(output_of(&command_as(site, "n1", 2, "")), "these disks are node n2");
        assert_fails(output_of(&command_as(site, "n2", 7, "")), "these disks hold no pool");
        assert!(!site.rig.path("n7a").exists());
        assert_eq!(keys(site)?.trim(), "");

        let stranger = site.equip(site.config(8, "127.0.0.1:0"), 8);
        stranger.clone().start()?.terminate()?;
        let theirs = keys(site)?;
        assert_fails(recover(site, 2, ""), "check its address and prefix");
        assert_eq!(keys(site)?, theirs);
        lose(&mut site.etcd)?;

        assert_eq!(missing_after(site, 2)?, json!(["n0", "n1"]));
        assert_eq!(["n2a", "n2b"].map(|disk| site.rig.fingerprint(disk)), disks);
        let newcomer = site.equip(site.config(9, "127.0.0.1:0"), 9);
        assert_fails(newcomer.start().map(drop), "etcd is being rebuilt");
        (0..2).try_for_each(|index| recover(site, index, "").map(drop))?;
        site.restart_together(0..3)?;
        site.await_health()?;
        site.check_through(2, &mut tenant)
    })
}
