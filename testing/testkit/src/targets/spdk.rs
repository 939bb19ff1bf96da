//! SPDK's NVMe-oF and iSCSI targets, the peers that Sidestep is measured against.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, slice};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{await_service, free_address};
use crate::host::{Endpoint, Options, Volume};
use crate::iscsi_host::{self, Session};
use crate::process::Process;

const NQN: &str = "nqn.2026-12.dev.sidestep.bench:spdk";
const IQN: &str = "iqn.2026-12.dev.sidestep.bench:spdk";
/// The most that the iSCSI target can be set to take from one session.
const DEPTH_MAX: usize = 256;
const EXPORTED_BDEV: &str = "exported";
/// For the target's own pools, on top of any memory disk.
const WORKING_MEMORY_MIB: u64 = 1024;

/// What SPDK exports.
#[derive(Clone, Debug)]
pub enum SpdkDisk {
    /// One copy, in memory.
    Memory { size_bytes: u64 },
    /// RAID 1 over two files or block devices.
    Mirror([PathBuf; 2], SpdkEngine),
    /// RAID 0 over two RAID 1, of the first two block devices and of the last two.
    StripedMirror([PathBuf; 4]),
}

/// How SPDK reaches a file. Both open it with `O_DIRECT`, and neither flushes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpdkEngine {
    Aio,
    Uring,
}

/// What the NVMe/TCP target's queues are sized for. SPDK uses their buffers in turn, so more than
/// the load needs would cost it cache.
#[derive(Clone, Copy, Debug)]
pub struct SpdkQueues {
    pub depth: usize,
    /// A write up to this long travels with its command.
    pub in_capsule_bytes: u64,
}

impl Default for SpdkQueues {
    fn default() -> Self {
        Self { depth: DEPTH_MAX, in_capsule_bytes: 4096 }
    }
}

/// A target that is killed when this is dropped, or when this process dies. It polls, so it takes
/// all of its core for as long as it lives. It serves on a free port of 127.0.0.1.
#[derive(getset::Getters)]
pub struct Spdk<E = Endpoint> {
    _process: Process,
    _scratch: TempDir,
    #[getset(get = "pub")]
    endpoint: E,
}

impl Spdk {
    /// Starts the NVMe/TCP target of the SPDK built in `dir`.
    pub fn start(dir: &Path, disk: &SpdkDisk, core: usize) -> Result<Self> {
        Self::start_with(dir, disk, core, SpdkQueues::default())
    }

    /// Like [`start`](Self::start), with queues that suit a load.
    pub fn start_with(
        dir: &Path,
        disk: &SpdkDisk,
        core: usize,
        queues: SpdkQueues,
    ) -> Result<Self> {
        let endpoint = Endpoint { address: free_address()?, nqn: NQN.to_owned() };
        let front =
            [("nvmf", nvmf_calls(queues, slice::from_ref(&endpoint), |_| EXPORTED_BDEV.into()))];
        Self::launch(spdk_program(dir, "nvmf_tgt")?, disk, core, &front, endpoint, connect)
    }
}

impl Spdk<Vec<Endpoint>> {
    /// Starts the NVMe/TCP target with `disk` split into equal parts, each a subsystem of its own.
    pub fn start_split(
        dir: &Path,
        disk: &SpdkDisk,
        core: usize,
        queues: SpdkQueues,
        parts: usize,
    ) -> Result<Self> {
        let address = free_address()?;
        let endpoint = |part| Endpoint { address, nqn: format!("{NQN}-{part}") };
        let endpoints: Vec<_> = (0..parts).map(endpoint).collect();
        let split = json!({"base_bdev": EXPORTED_BDEV, "split_count": parts});
        let front = [
            ("bdev", vec![call("bdev_split_create", split)]),
            ("nvmf", nvmf_calls(queues, &endpoints, |part| format!("{EXPORTED_BDEV}p{part}"))),
        ];
        // They are made in order.
        let connect_last = |all: &Vec<_>| connect(all.last().context("there are no parts")?);
        Self::launch(spdk_program(dir, "nvmf_tgt")?, disk, core, &front, endpoints, connect_last)
    }
}

impl Spdk<iscsi_host::Endpoint> {
    /// Starts the iSCSI target of the SPDK built in `dir`. The disk is LUN 0.
    pub fn start_iscsi(dir: &Path, disk: &SpdkDisk, core: usize) -> Result<Self> {
        let endpoint = iscsi_host::Endpoint { address: free_address()?, iqn: IQN.to_owned() };
        let front = [("iscsi", iscsi_calls(endpoint.address))];
        let log_in = |it: &_| Ok(Session::log_in(it, &Default::default())?.log_out()?);
        Self::launch(spdk_program(dir, "iscsi_tgt")?, disk, core, &front, endpoint, log_in)
    }
}

impl<E> Spdk<E> {
    fn launch(
        mut program: Command,
        disk: &SpdkDisk,
        core: usize,
        front: &[(&str, Vec<Value>)],
        endpoint: E,
        attach: impl Fn(&E) -> Result<()>,
    ) -> Result<Self> {
        let scratch = TempDir::new()?;
        let config = scratch.path().join("config.json");
        let back = [("bdev", disk.bdev_calls())];
        let subsystem = |(name, calls): &_| json!({"subsystem": name, "config": calls});
        let subsystems: Vec<_> = back.iter().chain(front).map(subsystem).collect();
        fs::write(&config, json!({"subsystems": subsystems}).to_string())?;

        program.args(["--no-pci", "--disable-cpumask-locks", "--num-trace-entries", "0"]);
        program.args(["--cpumask", &format!("[{core}]")]);
        program.args(["--mem-size", &(WORKING_MEMORY_MIB + disk.memory_mib()).to_string()]);
        program.arg("--rpc-socket").arg(scratch.path().join("rpc.sock"));
        let mut process = Process::spawn(program.arg("--json").arg(config))?;
        await_service(&mut process, |_| attach(&endpoint))
            .context("SPDK did not begin to serve")?;
        Ok(Self { _process: process, _scratch: scratch, endpoint })
    }
}

/// A program of the SPDK built in `dir`, set to run without huge pages.
pub fn spdk_program(dir: &Path, name: &str) -> Result<Command> {
    let program = dir.join("build/bin").join(name);
    let dir = dir.display();
    ensure!(program.is_file(), "{dir} is not a built SPDK: it has no build/bin/{name}");
    let mut command = Command::new(program);
    command.arg("--no-huge");
    Ok(command)
}

impl SpdkDisk {
    fn memory_mib(&self) -> u64 {
        match self {
            Self::Memory { size_bytes } => size_bytes.div_ceil(1 << 20),
            Self::Mirror(..) | Self::StripedMirror(_) => 0,
        }
    }

    fn bdev_calls(&self) -> Vec<Value> {
        let raid = |params| call("bdev_raid_create", params);
        let mirror =
            |name, bases| raid(json!({"name": name, "raid_level": "raid1", "base_bdevs": bases}));
        match self {
            Self::Memory { size_bytes } => vec![call(
                "bdev_malloc_create",
                json!({"name": EXPORTED_BDEV, "block_size": 512, "num_blocks": size_bytes / 512}),
            )],
            Self::Mirror([a, b], engine) => {
                vec![engine.open("a", a), engine.open("b", b), mirror(EXPORTED_BDEV, ["a", "b"])]
            }
            Self::StripedMirror(devices) => {
                let disks = ["a", "b", "c", "d"].iter().zip(devices);
                let stripe = raid(json!({
                    "name": EXPORTED_BDEV,
                    "raid_level": "raid0",
                    "strip_size_kb": 64,
                    "base_bdevs": ["ab", "cd"],
                }));
                let arrays = [mirror("ab", ["a", "b"]), mirror("cd", ["c", "d"]), stripe];
                disks.map(|(name, path)| SpdkEngine::Aio.open(name, path)).chain(arrays).collect()
            }
        }
    }
}

impl SpdkEngine {
    /// Whether a start failed because this SPDK has no uring, or one that takes only block devices.
    pub fn is_uring_unavailable(error: &anyhow::Error) -> bool {
        let log = format!("{error:#}");
        log.contains("bdev_uring_check_zoned_support")
            || log.contains("'bdev_uring_create' was not found")
    }

    fn open(self, name: &str, path: &Path) -> Value {
        let method = if self == Self::Aio { "bdev_aio_create" } else { "bdev_uring_create" };
        call(method, json!({"name": name, "filename": path, "block_size": 512}))
    }
}

fn connect(endpoint: &Endpoint) -> Result<()> {
    Ok(Volume::connect(endpoint, &Options::default()).map(drop)?)
}

/// `bdev` names what the endpoint of each index exports.
fn nvmf_calls(queues: SpdkQueues, endpoints: &[Endpoint], bdev: fn(usize) -> String) -> Vec<Value> {
    let transport = json!({
        "trtype": "tcp",
        "in_capsule_data_size": queues.in_capsule_bytes,
        // A read needs no response after its data, and no copy out of a memory disk.
        "c2h_success": true,
        "zcopy": true,
        // A `Volume` asks for two commands, and a full queue has one entry empty.
        "max_queue_depth": queues.depth.max(2) + 1,
    });
    let mut calls = vec![call("nvmf_create_transport", transport)];
    for (index, Endpoint { address, nqn }) in endpoints.iter().enumerate() {
        let namespace = json!({"bdev_name": bdev(index)});
        let listener = json!({
            "trtype": "tcp",
            "adrfam": "ipv4",
            "traddr": address.ip(),
            "trsvcid": address.port().to_string(),
        });
        calls.extend([
            call("nvmf_create_subsystem", json!({"nqn": nqn, "allow_any_host": true})),
            call("nvmf_subsystem_add_ns", json!({"nqn": nqn, "namespace": namespace})),
            call("nvmf_subsystem_add_listener", json!({"nqn": nqn, "listen_address": listener})),
        ]);
    }
    calls
}

fn iscsi_calls(address: SocketAddr) -> Vec<Value> {
    let portal = json!({"host": address.ip(), "port": address.port().to_string()});
    // Both are 64 by default, which would hold deeper loads back.
    let depths =
        json!({"max_queue_depth": DEPTH_MAX, "max_large_datain_per_connection": DEPTH_MAX});
    let initiators = json!({"tag": 1, "initiators": ["ANY"], "netmasks": ["127.0.0.1/32"]});
    let target = json!({
        "name": IQN,
        "alias_name": EXPORTED_BDEV,
        "pg_ig_maps": [{"pg_tag": 1, "ig_tag": 1}],
        "luns": [{"bdev_name": EXPORTED_BDEV, "lun_id": 0}],
        "queue_depth": DEPTH_MAX,
        "disable_chap": true,
    });
    vec![
        call("iscsi_set_options", depths),
        call("iscsi_create_portal_group", json!({"tag": 1, "portals": [portal]})),
        call("iscsi_create_initiator_group", initiators),
        call("iscsi_create_target_node", target),
    ]
}

fn call(method: &str, params: Value) -> Value {
    json!({"method": method, "params": params})
}
