//! A pool and a cluster as each released format left them, killed with writes still in the log.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;
use std::{env, thread};

use anyhow::{Context, Result};
use rand::RngExt;
use serde_json::json;
use testkit::host::{Key, Options, Volume};
use testkit::process::output_of;
use testkit::targets::{Cluster, Daemon, DaemonConfig, Etcd};

use crate::recover;
use crate::rig::{BINARY, Rig, assert_fails, attach, column, eventually, vdisk};

const PIECE: usize = 256 << 10;
const BYTES: usize = 8 * PIECE;
const HOST: &str = "nqn.2026-12.dev.sidestep.test:fixture";
const SECRET: Key = Key([7; 32]);
const RESERVATION_KEY: u64 = 0x5eed;
const WRITE_EXCLUSIVE: u8 = 1;

/// What each image holds, as the round of writes that each piece is from. Round 0 is a hole.
const IMAGES: [(&str, [u8; 8]); 3] = [
    ("v", [1, 2, 0, 1, 4, 0, 0, 0]),
    ("v@s", [1, 1, 1, 1, 0, 0, 0, 0]),
    ("clone", [3, 1, 1, 1, 0, 0, 0, 0]),
];

/// Each sector says which it is.
fn piece(index: usize, round: u8) -> Vec<u8> {
    let sectors = (index * PIECE / 512..).take(PIECE / 512);
    let stamp = |sector: usize| (sector as u64 * 256 + 1) * u64::from(round);
    sectors.flat_map(|sector| stamp(sector).to_le_bytes().repeat(64)).collect()
}

fn write(host: &mut Volume, index: usize, round: u8) -> Result<()> {
    Ok(host.write((index * PIECE) as u64, &piece(index, round))?)
}

fn listed_host(daemon: &Daemon, key: Option<Key>) -> Result<Volume> {
    let options = Options { host_nqn: HOST.into(), key, ..Options::default() };
    Ok(Volume::connect(&daemon.endpoint("guarded"), &options)?)
}

fn populate(daemon: &Daemon) -> Result<()> {
    vdisk(daemon, &format!("create guarded --size {BYTES}"))?;
    let secret = tempfile::NamedTempFile::new()?;
    std::fs::write(&secret, SECRET.to_string())?;
    let file = secret.path().display();
    vdisk(daemon, &format!("allow guarded --host {HOST} --secret-file {file}"))?;
    let mut host = listed_host(daemon, Some(SECRET))?;
    host.register(RESERVATION_KEY)?;
    host.reserve(RESERVATION_KEY, WRITE_EXCLUSIVE)?;

    vdisk(daemon, &format!("create v --size {BYTES}"))?;
    let mut host = attach(daemon, "v");
    (0..4).try_for_each(|index| write(&mut host, index, 1))?;
    vdisk(daemon, "snapshot v s")?;
    write(&mut host, 1, 2)?;
    host.deallocate(2 * PIECE as u64, PIECE as u64)?;
    vdisk(daemon, "clone v@s clone")?;
    write(&mut attach(daemon, "clone"), 0, 3)?;
    write(&mut host, 4, 4)
}

fn check(daemon: &Daemon) -> Result<()> {
    for (image, rounds) in IMAGES {
        let stored = eventually(|| {
            let copy = tempfile::tempdir()?;
            let file = copy.path().join("image");
            vdisk(daemon, &format!("export {image} {}", file.display()))?;
            anyhow::Ok(std::fs::read(file)?)
        });
        let pieces = rounds.into_iter().enumerate().flat_map(|(index, round)| piece(index, round));
        assert!(stored.into_iter().eq(pieces), "{image} has changed");
    }
    let reservations =
        eventually(|| anyhow::Ok(listed_host(daemon, Some(SECRET))?.reservation_report()?));
    let keys = reservations.registrations.iter().map(|it| (it.key, it.holds_reservation));
    assert_eq!(keys.collect::<Vec<_>>(), [(RESERVATION_KEY, true)]);
    assert_eq!(reservations.rtype, WRITE_EXCLUSIVE);
    assert!(listed_host(daemon, None).is_err(), "the host's secret has been forgotten");

    let mut host = attach(daemon, "clone");
    write(&mut host, 7, 5)?;
    assert!(host.read(7 * PIECE as u64, PIECE)? == piece(7, 5));
    let scrub = &daemon.json(&["scrub", "--wait"])?["last"];
    assert_eq!([&scrub["mended_blocks"], &scrub["unreadable_blocks"]], [0, 0], "{scrub}");
    assert_eq!(column(&daemon.json(&["vdisk", "list"])?, "state"), json!(vec!["online"; 3]));
    Ok(())
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-1/{name}.tar.xz"))
}

fn tar(action: &str, name: &str, folder: &Path, files: &[&str]) -> Result<()> {
    let mut tar = Command::new("tar");
    tar.args([action, "--sparse", "--xz", "--numeric-owner", "--no-same-owner", "--file"]);
    output_of(tar.arg(fixture(name)).arg("--directory").arg(folder).args(files)).map(drop)
}

fn pool_config(binary: &Path, rig: &Rig) -> DaemonConfig {
    let disks = ["a", "b", "c"].map(|name| rig.shown(&format!("{name},size=256M")));
    DaemonConfig::new(binary, rig.path("state")).disks(disks).flags(["--no-probes"])
}

fn start_pool(binary: &Path, rig: &Rig) -> Result<Daemon> {
    pool_config(binary, rig).start()
}

fn node_configs(cluster: &Cluster, rig: &Rig) -> [DaemonConfig; 3] {
    [(0, "a"), (1, "b"), (2, "c")].map(|(index, name)| {
        let disk = rig.shown(&format!("{name},size=256M"));
        cluster.config(index, "127.0.0.1:0").disks([disk]).flags(["--no-probes"])
    })
}

/// The nodes start at once, since each would wait for the others.
fn start_cluster(binary: &Path, rig: &Rig, etcd: Etcd) -> Result<Cluster> {
    let mut cluster = Cluster::new(etcd, binary, rig.0.path())?;
    let nodes = thread::scope(|scope| {
        let starts = node_configs(&cluster, rig).map(|config| scope.spawn(|| config.start()));
        starts.into_iter().map(|start| start.join().unwrap()).collect::<Result<_>>()
    });
    cluster.nodes = nodes?;
    cluster.await_health()?;
    Ok(cluster)
}

#[test]
fn a_pool_of_format_1_opens_whole() -> Result<()> {
    let rig = Rig::new();
    tar("--extract", "pool", rig.0.path(), &[])?;
    check(&start_pool(BINARY.as_ref(), &rig)?)
}

/// Each kill of a pool comes later than the one before, since an upgrade that has ended is not repeated.
#[test]
fn a_pool_of_format_1_opens_whole_though_its_upgrade_is_killed_at_100_moments() -> Result<()> {
    let extracted = || {
        let rig = Rig::new();
        tar("--extract", "pool", rig.0.path(), &[]).map(|()| rig)
    };
    let (rig, mut random) = (extracted()?, rand::rng());
    let start = Instant::now();
    // Its vDisks go over with the checkpoints that the first write waits for.
    attach(&start_pool(BINARY.as_ref(), &rig)?, "clone").write(0, &[0; 512])?;
    let upgrade_time = start.elapsed();
    for _ in 0..20 {
        let (rig, mut shares) = (extracted()?, random.random::<[f64; 5]>());
        shares.sort_by(f64::total_cmp);
        for share in shares {
            pool_config(BINARY.as_ref(), &rig).kill_after(upgrade_time.mul_f64(share))?;
        }
        check(&start_pool(BINARY.as_ref(), &rig)?).with_context(|| format!("{shares:?}"))?;
    }
    Ok(())
}

fn put_back(etcd: &mut Etcd) -> Result<()> {
    etcd.stop();
    std::fs::remove_dir_all(etcd.folder().join("data"))?;
    tar("--extract", "etcd", etcd.folder(), &[])?;
    etcd.restart()
}

fn extract_cluster() -> Result<(Rig, Etcd)> {
    let (rig, mut etcd) = (Rig::new(), Etcd::start()?);
    put_back(&mut etcd)?;
    tar("--extract", "nodes", rig.0.path(), &[]).map(|()| (rig, etcd))
}

#[test]
fn a_cluster_of_format_1_opens_whole() -> Result<()> {
    let (rig, etcd) = extract_cluster()?;
    check(&start_cluster(BINARY.as_ref(), &rig, etcd)?.nodes[1])
}

/// The nodes start together, and each is killed at moments of its own, later each time.
#[test]
fn a_cluster_of_format_1_opens_whole_though_its_upgrade_is_killed_at_100_moments() -> Result<()> {
    // Otherwise most kills would come while the nodes wait for the fixture's leases to end.
    let extracted = || {
        let (rig, etcd) = extract_cluster()?;
        etcd.control(&["del", "--prefix", "/sidestep/alive/"]).map(|_| (rig, etcd))
    };
    let (rig, etcd) = extracted()?;
    let start = Instant::now();
    let cluster = start_cluster(BINARY.as_ref(), &rig, etcd)?;
    attach(&cluster.nodes[0], "clone").write(0, &[0; 512])?;
    let upgrade_time = start.elapsed();
    drop(cluster);
    for _ in 0..5 {
        let ((rig, etcd), mut shares) = (extracted()?, rand::rng().random::<[[f64; 7]; 3]>());
        shares.iter_mut().for_each(|of_node| of_node.sort_by(f64::total_cmp));
        let cluster = Cluster::new(etcd, BINARY.as_ref(), rig.0.path())?;
        for wave in 0..shares[0].len() {
            thread::scope(|scope| {
                let nodes = node_configs(&cluster, &rig).into_iter().zip(shares);
                let kill = |(config, shares): (DaemonConfig, [f64; 7])| {
                    scope.spawn(move || config.kill_after(upgrade_time.mul_f64(shares[wave])))
                };
                Vec::from_iter(nodes.map(kill)).into_iter().try_for_each(|it| it.join().unwrap())
            })?;
        }
        let cluster = start_cluster(BINARY.as_ref(), &rig, cluster.etcd);
        cluster.and_then(|it| check(&it.nodes[1])).with_context(|| format!("{shares:?}"))?;
    }
    Ok(())
}

#[test]
fn a_cluster_of_format_1_can_rebuild_its_etcd_once_it_has_been_started() -> Result<()> {
    let rig = Rig::new();
    tar("--extract", "nodes", rig.0.path(), &[])?;
    let mut cluster = Cluster::new(Etcd::start()?, BINARY.as_ref(), rig.0.path())?;
    let recover = |cluster: &Cluster, (node, disk): (&str, &str)| {
        let mut command = recover::command(&cluster.etcd, rig.0.path(), node, &[rig.shown(disk)]);
        output_of(command.arg("--cluster-secret-file").arg(cluster.secret_file())).map(drop)
    };
    assert_fails(recover(&cluster, ("n0", "a")), "0.1.0 kept none");

    put_back(&mut cluster.etcd)?;
    let mut cluster = start_cluster(BINARY.as_ref(), &rig, cluster.etcd)?;
    cluster.nodes.iter_mut().try_for_each(Daemon::kill)?;
    recover::lose(&mut cluster.etcd)?;
    [("n0", "a"), ("n1", "b"), ("n2", "c")].into_iter().try_for_each(|it| recover(&cluster, it))?;
    check(&start_cluster(BINARY.as_ref(), &rig, cluster.etcd)?.nodes[1])
}

#[test]
#[ignore = "it rewrites the fixtures, with the build of 135e2d9 that SIDESTEP_RELEASED names"]
fn write_the_fixtures() -> Result<()> {
    let binary = PathBuf::from(env::var_os("SIDESTEP_RELEASED").context("no SIDESTEP_RELEASED")?);
    let rig = Rig::new();
    let mut daemon = start_pool(&binary, &rig)?;
    populate(&daemon)?;
    daemon.kill()?;
    tar("--create", "pool", rig.0.path(), &["a", "b", "c"])?;

    let rig = Rig::new();
    let mut cluster = start_cluster(&binary, &rig, Etcd::start()?)?;
    populate(&cluster.nodes[0])?;
    cluster.nodes.iter_mut().try_for_each(Daemon::freeze)?;
    cluster.nodes.iter_mut().try_for_each(Daemon::kill)?;
    cluster.etcd.stop();
    tar("--create", "nodes", rig.0.path(), &["a", "b", "c"])?;
    tar("--create", "etcd", cluster.etcd.folder(), &["data"])
}
