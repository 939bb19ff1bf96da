//! The host and the load generator against a target that is not ours.
//!
//! These run when `SPDK_DIR` names a built SPDK.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;
use std::{env, thread};

use anyhow::Result;
use testkit::host::{Endpoint, Options, Status, Volume, discover};
use testkit::load::{Error, Ledger, Load, Workload};
use testkit::targets::{Spdk, SpdkDisk, SpdkEngine, SpdkQueues};

const SIZE_BYTES: u64 = 16 << 20;

fn folder_or_skip() -> Result<Option<PathBuf>> {
    let folder = env::var_os("SPDK_DIR").map(PathBuf::from);
    if folder.is_none() {
        writeln!(io::stderr(), "SKIPPED a test against SPDK: SPDK_DIR is not set")?;
    }
    Ok(folder)
}

fn start_or_skip(disk: &SpdkDisk) -> Result<Option<Spdk>> {
    folder_or_skip()?.map(|folder| Spdk::start(&folder, disk, 0)).transpose()
}

#[test]
fn the_host_and_the_load_work_with_a_memory_disk() -> Result<()> {
    let Some(spdk) = start_or_skip(&SpdkDisk::Memory { size_bytes: SIZE_BYTES })? else {
        return Ok(());
    };
    let endpoint = spdk.endpoint();
    verified_load_notices_a_foreign_write(endpoint)?;
    for choices in 0..8 {
        let [header_digest, data_digest, in_capsule_data] = [1, 2, 4].map(|bit| choices & bit != 0);
        let options = Options { header_digest, data_digest, in_capsule_data, ..Options::default() };
        let entries = discover(endpoint.address, &options)?;
        assert!(entries.iter().any(|entry| entry.is_storage && entry.nqn == endpoint.nqn));
        every_command_works(&mut Volume::connect(endpoint, &options)?, choices)?;
    }
    keep_alive_holds_an_idle_association(endpoint)
}

fn verified_load_notices_a_foreign_write(endpoint: &Endpoint) -> Result<()> {
    let mut workload = Workload::default();
    (workload.block_bytes, workload.block_bytes_max) = (512, Some(1 << 20));
    (workload.read_percent, workload.trim_percent, workload.queues) = (40, 10, 3);
    workload.duration = Duration::from_secs(1);
    let mut ledger = Ledger::blank();
    Load::new(endpoint, &workload).verify(&mut ledger).run()?;
    ledger.check(endpoint, &Options::default())?;

    Volume::connect(endpoint, &Options::default())?.write(512, &[1; 512])?;
    assert!(matches!(ledger.check(endpoint, &Options::default()), Err(Error::WrongData(_))));
    Ok(())
}

fn every_command_works(volume: &mut Volume, salt: u32) -> Result<()> {
    assert_eq!(volume.namespace().size_bytes, SIZE_BYTES);
    let mut data: Vec<u8> =
        (0..1 << 18).flat_map(|word: u32| (word + salt).to_le_bytes()).collect();
    volume.write(0, &data[..512])?;
    volume.write(512, &data[512..])?;
    volume.write_zeroes(1024, 512)?;
    data[1024..1536].fill(0);
    volume.deallocate(8192, 4096)?;
    data[8192..12288].fill(0);
    volume.flush()?;
    assert_eq!(volume.read(SIZE_BYTES, 512).unwrap_err().status(), Some(Status::LBA_OUT_OF_RANGE));
    assert!(volume.read(0, data.len())? == data);
    Ok(())
}

/// SPDK rounds the timeout up to ten seconds, and looks that often.
fn keep_alive_holds_an_idle_association(endpoint: &Endpoint) -> Result<()> {
    let options = Options { keep_alive: Duration::from_secs(10), ..Options::default() };
    let mut volume = Volume::connect(endpoint, &options)?;
    thread::sleep(Duration::from_secs(22));
    Ok(volume.flush()?)
}

#[test]
fn the_striped_mirror_mirrors_in_pairs() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let files = ["a", "b", "c", "d"].map(|name| dir.path().join(name));
    for file in &files {
        File::create(file)?.set_len(SIZE_BYTES)?;
    }
    let Some(spdk) = start_or_skip(&SpdkDisk::StripedMirror(files.clone()))? else { return Ok(()) };
    let strips = [[1; 64 << 10], [2; 64 << 10]];
    Volume::connect(spdk.endpoint(), &Options::default())?.write(0, strips.as_flattened())?;
    assert_eq!(files.map(|file| fs::read(file).unwrap()[0]), [1, 1, 2, 2]);
    Ok(())
}

#[test]
fn each_subsystem_of_a_split_mirror_has_its_own_part_of_both_files() -> Result<()> {
    const PARTS: usize = 4;
    const PART_BYTES: u64 = SIZE_BYTES / PARTS as u64;
    let Some(folder) = folder_or_skip()? else { return Ok(()) };
    let dir = tempfile::tempdir()?;
    let files = ["a", "b"].map(|name| dir.path().join(name));
    for file in &files {
        File::create(file)?.set_len(SIZE_BYTES)?;
    }
    let mirror = SpdkDisk::Mirror(files.clone(), SpdkEngine::Aio);
    let spdk = Spdk::start_split(&folder, &mirror, 0, SpdkQueues::default(), PARTS)?;
    for (mark, endpoint) in (1..).zip(spdk.endpoint()) {
        let mut volume = Volume::connect(endpoint, &Options::default())?;
        let namespace = volume.namespace();
        assert_eq!((namespace.size_bytes, namespace.block_bytes), (PART_BYTES, 512));
        volume.write(0, &[mark; 512])?;
    }
    for file in files {
        let marks = fs::read(file)?.into_iter().step_by(PART_BYTES as usize);
        assert_eq!(marks.collect::<Vec<_>>(), [1, 2, 3, 4]);
    }
    Ok(())
}
