//! A folder of disk files, and the daemons that serve them.

use std::fmt::Debug;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::Value;
use tempfile::TempDir;
use testkit::host::{Options, Volume};
use testkit::targets::{Daemon, DaemonConfig};

pub const BINARY: &str = env!("CARGO_BIN_EXE_sidestep");
pub const MIB: u64 = 1 << 20;
pub const DISK_BYTES: u64 = 256 * MIB;
pub const DATA_BYTES: usize = 24 << 20;
pub const FOUR: [&str; 4] = ["a", "b", "c", "d"];

pub struct Rig(pub TempDir);

impl Rig {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// An absolute `name` is kept as it is.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn shown(&self, name: &str) -> String {
        self.path(name).to_str().unwrap().into()
    }

    pub fn blank(&self, name: &str) -> File {
        let file = File::create_new(self.path(name)).unwrap();
        file.set_len(DISK_BYTES).unwrap();
        file
    }

    pub fn patch(&self, name: &str, offset: u64, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(bytes, offset).and_then(|()| file.sync_data()).unwrap();
    }

    /// Changes the body of the catalog area at `offset`, and makes its checksums fit.
    pub fn edit_catalog(&self, name: &str, offset: u64, edit: impl FnOnce(&mut Vec<u8>)) {
        let checksum = |bytes: &[u8]| xxhash_rust::xxh3::xxh3_64(bytes).to_le_bytes();
        let (file, mut header) = (File::open(self.path(name)).unwrap(), [0; 512]);
        file.read_exact_at(&mut header, offset).unwrap();
        let mut body = vec![0; u32::from_le_bytes(header[20..24].try_into().unwrap()) as usize];
        file.read_exact_at(&mut body, offset + 512).unwrap();
        edit(&mut body);
        header[20..24].copy_from_slice(&(body.len() as u32).to_le_bytes());
        header[64..72].copy_from_slice(&checksum(&body));
        let seal = checksum(&header[16..]);
        header[8..16].copy_from_slice(&seal);
        self.patch(name, offset, &[&header[..], &body].concat());
    }

    /// Each of `specs` starts with a name in the folder.
    pub fn config(&self, specs: &[&str]) -> DaemonConfig {
        let config = DaemonConfig::new(BINARY, self.path("state")).flags(["--no-probes"]);
        config.disks(specs.iter().map(|spec| self.path(spec)))
    }

    /// A daemon on new files.
    pub fn pool(&self, names: &[&str]) -> Daemon {
        names.iter().for_each(|name| drop(self.blank(name)));
        self.config(names).start().unwrap()
    }

    /// The same, with data in the vDisk `v`.
    pub fn filled_pool(&self, names: &[&str]) -> Daemon {
        let daemon = self.pool(names);
        fill(&daemon);
        daemon
    }

    /// Checks that `serve` fails in one line that has `reason`, and changes none of its disks.
    #[track_caller]
    pub fn assert_refused(&self, specs: &[&str], flags: &[&str], reason: &str) {
        let fingerprints = || specs.iter().map(|spec| self.fingerprint(spec)).collect::<Vec<_>>();
        let before = fingerprints();
        let mut serve = Command::new("timeout");
        serve.args(["60", BINARY, "serve", "--no-probes", "--dir", &self.shown("refused")]);
        serve.args(specs.iter().flat_map(|spec| ["--disk".into(), self.shown(spec)])).args(flags);
        for flag in
            ["--nvme-tcp", "--iscsi", "--http"].into_iter().filter(|flag| !flags.contains(flag))
        {
            serve.args([flag, "off"]);
        }
        let output = serve.output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), error.lines().count()), (Some(1), 1), "{error}");
        assert!(error.contains(reason), "{error}");
        assert_eq!(fingerprints(), before, "a disk was changed");
    }

    pub fn fingerprint(&self, spec: &str) -> Option<u32> {
        let file = File::open(self.path(spec.split(',').next()?)).ok()?;
        let (mut checksum, mut piece) = (block::Crc32c::default(), vec![0; MIB as usize]);
        checksum.update(
            &file.metadata().ok().filter(|it| it.is_file()).map_or(0, |it| it.len()).to_le_bytes(),
        );
        let mut offset = 0;
        loop {
            // Holes are skipped, and count as the zeros that they read as.
            offset = match rustix::fs::seek(&file, rustix::fs::SeekFrom::Data(offset)) {
                Err(rustix::io::Errno::NXIO) => break,
                next => next.map_or(offset, |next| next - next % MIB),
            };
            match file.read_at(&mut piece, offset).ok()? {
                0 => break,
                len if piece[..len].iter().all(|&byte| byte == 0) => {}
                len => [&offset.to_le_bytes(), &piece[..len]]
                    .into_iter()
                    .for_each(|it| checksum.update(it)),
            }
            offset += MIB;
        }
        Some(checksum.finish())
    }
}

pub fn attach(daemon: &Daemon, vdisk: &str) -> Volume {
    try_attach(daemon, vdisk).unwrap()
}

pub fn try_attach(daemon: &Daemon, vdisk: &str) -> Result<Volume> {
    Ok(Volume::connect(&daemon.endpoint(vdisk), &Options::default())?)
}

/// Runs `sidestep vdisk` with the words of `line`.
pub fn vdisk(daemon: &Daemon, line: &str) -> Result<String> {
    daemon.run(&[vec!["vdisk"], line.split(' ').collect()].concat())
}

pub fn data() -> Vec<u8> {
    (0..DATA_BYTES as u64 / 8).flat_map(u64::to_le_bytes).collect()
}

/// Makes the vDisk `v`, and writes to it.
pub fn fill(daemon: &Daemon) {
    daemon.create_vdisk("v", 64 * MIB).unwrap();
    attach(daemon, "v").write(0, &data()).unwrap();
}

#[track_caller]
pub fn assert_data_intact(daemon: &Daemon) {
    assert!(attach(daemon, "v").read(0, DATA_BYTES).unwrap() == data(), "the data has changed");
}

#[track_caller]
pub fn assert_fails<T: Debug>(outcome: Result<T>, reason: &str) {
    let error = format!("{:#}", outcome.unwrap_err());
    assert!(error.contains(reason), "{error}");
}

/// Repeats `attempt` until it succeeds.
#[track_caller]
pub fn eventually<T, E: Debug>(attempt: impl Fn() -> Result<T, E>) -> T {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) => assert!(Instant::now() < deadline, "stuck at {error:#?}"),
        }
        thread::sleep(Duration::from_millis(50));
    }
}

/// The first `status` for which `holds`.
#[track_caller]
pub fn await_status(daemon: &Daemon, holds: impl Fn(&Value) -> bool) -> Value {
    eventually(|| {
        let status = daemon.json(&["status"]).unwrap();
        if holds(&status) { Ok(status) } else { Err(status) }
    })
}

/// One field of each item of `list`.
pub fn column(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}
