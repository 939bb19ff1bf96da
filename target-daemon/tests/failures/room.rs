//! What `status` says of a pool's room and of its troubles, held against what then happens.

use std::time::Duration;
use std::{fs, thread};

use anyhow::Result;
use serde_json::Value;
use testkit::host::{Status, Volume};
use testkit::privileges::root_or_skip;
use testkit::targets::Daemon;

use crate::filling::*;
use crate::full_pool::Mount;
use crate::rig::*;

fn problems(status: &Value) -> Vec<&str> {
    status["problems"].as_array().unwrap().iter().map(|it| it.as_str().unwrap()).collect()
}

#[test]
fn a_pool_holds_what_it_says_and_warns_before_it_is_full() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b", "c"]);
    let mut filler = Filler::new(&daemon, "v")?;
    let promised = writable_bytes(&daemon)?;
    assert!(daemon.run(&["status"])?.contains("MiB can be written, with 2 replicas"));
    filler.write(promised * 9 / 10)?;
    let status = await_status(&daemon, |status| !problems(status).is_empty());
    assert!(status["health"] == "healthy" && problems(&status)[0].contains("nearly full"));
    filler.write(u64::MAX)?;
    assert_kept(promised, filler.written_bytes);

    daemon.terminate()?;
    daemon.restart()?;
    let status = await_status(&daemon, |status| status["health"] == "full");
    assert_eq!(status["capacity"]["writable_bytes"], 0);
    Ok(())
}

#[test]
fn sparse_files_promise_no_more_than_their_file_system_holds() -> Result<()> {
    if !root_or_skip("sparse_files_promise_no_more_than_their_file_system_holds") {
        return Ok(());
    }
    let rig = Rig::new();
    let _mount = Mount::new(&rig, "tmpfs", "640M")?;
    let daemon = rig.config(&["small/a,size=4G", "small/b,size=4G"]).start()?;
    let mut filler = Filler::new(&daemon, "v")?;
    let promised = writable_bytes(&daemon)?;
    filler.write(u64::MAX)?;
    assert_kept(promised, filler.written_bytes);
    Ok(())
}

#[test]
fn hosts_write_on_while_a_rebuild_waits_for_the_disk_that_status_asks_for() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b", "c"]);
    Filler::new(&daemon, "v")?.write(244 * MIB)?;
    daemon.run(&["disk", "fail", "0"])?;
    let needed_bytes = overwrite_while_the_rebuild_is_paused(&daemon, "add a disk of")?;
    daemon.run(&["disk", "add", &rig.shown(&format!("d,size={needed_bytes}"))])?;
    await_status(&daemon, is_rebuilt);
    Ok(())
}

#[test]
fn a_cause_comes_first_and_its_effects_take_one_line() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.config(&["a,size=1G", "b,size=1G", "c,size=1G"]).start()?;
    for index in 0..12 {
        let name = format!("v{index}");
        vdisk(&daemon, &format!("create {name} --size 1M --replicas 3"))?;
        attach(&daemon, &name).write(0, &[1; 4096])?;
    }
    daemon.run(&["disk", "fail", "0"])?;
    let status = await_status(&daemon, |status| status["problems"].to_string().contains("8 more"));
    let [cause, effect] = problems(&status)[..] else { panic!("{}", status["problems"]) };
    assert!(cause.starts_with("disk 0") && effect.contains("and 8 more have"), "{status}");
    Ok(())
}

#[test]
fn a_vdisk_shows_its_size_once_imported_and_while_offline() -> Result<()> {
    const BYTES: usize = 256 << 10;
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b", "c"]);
    fs::write(rig.path("image"), [1; BYTES])?;
    let imported = daemon.json(&["vdisk", "import", "v", &rig.shown("image")])?;
    assert_eq!([&imported["used_bytes"], &imported["data_bytes"]], [BYTES; 2]);

    daemon.terminate()?;
    // The labels and the catalog are in the first 4 MiB.
    for disk in ["a", "b", "c"] {
        let file = fs::File::options().write(true).open(rig.path(disk))?;
        file.set_len(4 * MIB).and_then(|()| file.set_len(DISK_BYTES))?;
    }
    daemon.restart()?;
    let offline = &daemon.json(&["vdisk", "list"])?[0];
    assert_eq!(offline["state"], "offline");
    assert_eq!([&offline["used_bytes"], &offline["data_bytes"]], [BYTES; 2]);
    Ok(())
}

/// What a pool has been through before it is filled.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Past {
    Nothing,
    HalfFilled,
    Overwritten,
    LostADisk,
}

/// Writes each block of a vDisk of 1 GiB once, far from the last, and returns the bytes that fitted.
fn scatter(daemon: &Daemon, name: &str) -> u64 {
    const BLOCKS: u64 = 1 << 18;
    const HOSTS: u64 = 32;
    let write = |first, mut host: Volume| {
        let fits = |count: &u64| match host.write(count * 162_013 % BLOCKS * 4096, &[1; 4096]) {
            Err(error) if error.status() == Some(Status::CAPACITY_EXCEEDED) => false,
            outcome => outcome.map(|()| true).unwrap(),
        };
        (first..BLOCKS).step_by(HOSTS as usize).take_while(fits).count() as u64 * 4096
    };
    let hosts: Vec<_> = (0..HOSTS).map(|first| (first, attach(daemon, name))).collect();
    thread::scope(|scope| {
        let hosts: Vec<_> =
            hosts.into_iter().map(|(at, it)| scope.spawn(move || write(at, it))).collect();
        hosts.into_iter().map(|host| host.join().unwrap()).sum()
    })
}

fn measure(mibs: &[u64], replicas: &str, past: Past, is_scattered: bool) -> Result<()> {
    let rig = Rig::new();
    let disks = mibs.iter().enumerate().map(|(at, it)| rig.shown(&format!("{at},size={it}M")));
    let daemon = rig.config(&[]).disks(disks).flags(["--replicas", replicas]).start()?;
    if past != Past::Nothing {
        Filler::new(&daemon, "old")?.write(160 * MIB)?;
    }
    if past == Past::Overwritten {
        let mut host = attach(&daemon, "old");
        (0..1280).try_for_each(|at| host.write(at * 128 * 1024, &[2; 48 << 10]))?;
    }
    if past == Past::LostADisk {
        daemon.run(&["disk", "fail", "0"])?;
        await_status(&daemon, is_rebuilt);
    }
    let mut filler = Filler::new(&daemon, "new")?;
    // Garbage counts from the checkpoint that follows a second of quiet.
    thread::sleep(Duration::from_secs(3));
    let promised = writable_bytes(&daemon)?;
    let fitted = match is_scattered {
        true => scatter(&daemon, "new"),
        false => filler.write(u64::MAX).map(|()| filler.written_bytes)?,
    };
    let [said, was] = [promised, fitted].map(|bytes| bytes as f64 / MIB as f64);
    println!("{mibs:?} x{replicas}, {past:?}, scattered {is_scattered}: {said:.1} of {was:.1} MiB");
    assert_kept(promised, fitted);
    Ok(())
}

#[test]
#[ignore = "it takes minutes, and gives the figures of docs/reference/space.md"]
fn pools_of_many_kinds_hold_what_they_say() {
    let cases: [(&[u64], _, _, _); 9] = [
        (&[256], "1", Past::Nothing, false),
        (&[256; 2], "2", Past::Nothing, true),
        (&[256; 4], "3", Past::Nothing, false),
        (&[1024, 192, 192], "2", Past::Nothing, false),
        (&[512, 512, 128, 192], "3", Past::Nothing, false),
        (&[256; 3], "2", Past::HalfFilled, false),
        (&[256; 3], "2", Past::Overwritten, false),
        (&[256; 3], "2", Past::Overwritten, true),
        (&[256; 4], "2", Past::LostADisk, false),
    ];
    thread::scope(|scope| {
        for (mibs, replicas, past, is_scattered) in cases {
            scope.spawn(move || measure(mibs, replicas, past, is_scattered).unwrap());
        }
    });
}
