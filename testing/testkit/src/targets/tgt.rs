//! tgt, the iSCSI target that distributions ship.

use std::path::Path;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::{await_service, free_address};
use crate::iscsi_host::Endpoint;
use crate::process::{Process, output_of, system_tool};

const IQN: &str = "iqn.2026-12.dev.sidestep.bench:tgt";
const DEFAULT_THREADS: usize = 16;
const DEFAULT_QUEUE_COMMANDS: usize = 128;

/// How tgt reaches its file. Both open it with `O_DIRECT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TgtEngine {
    Aio,
    /// Blocking calls from a pool of threads, which is tgt's default.
    Rdwr,
}

/// A `tgtd` that is killed when this is dropped, or when this process dies. Its control socket is
/// in a folder of its own, so it and the system's `tgtd` cannot meet.
#[derive(getset::Getters)]
pub struct Tgt {
    _process: Process,
    _scratch: TempDir,
    #[getset(get = "pub")]
    endpoint: Endpoint,
}

impl Tgt {
    /// LUN 0 is tgt's own controller.
    pub const LUN: u8 = 1;

    pub fn is_installed() -> bool {
        output_of(system_tool("tgtd").arg("--version")).is_ok()
    }

    /// Exports `file` on a free port of 127.0.0.1, with room for `depth` commands at once.
    pub fn start(file: &Path, engine: TgtEngine, depth: usize) -> Result<Self> {
        let (scratch, address) = (TempDir::new()?, free_address()?);
        // The system's daemon has control port 0, and the highest allowed is 32767.
        let control_port = (1 + address.port() % 32767).to_string();
        let socket = format!("TGT_IPC_SOCKET={}/socket", scratch.path().display());
        let program = |name: &str, words: &str| {
            let mut command = system_tool("env");
            command.args([&socket, name, "--control-port", &control_port]).args(words.split(' '));
            command
        };
        let threads = depth.max(DEFAULT_THREADS);
        let serve = format!("--foreground --iscsi portal={address} --nr_iothreads {threads}");
        let mut process = Process::spawn(&program("tgtd", &serve))?;
        let admin = |words: &str| program("tgtadm", &format!("--lld iscsi {words}"));
        await_service(&mut process, |_| output_of(&admin("--mode target --op show")).map(drop))
            .context("tgt did not begin to serve")?;

        let target = |words: &str| output_of(&admin(&format!("--mode target --tid 1 {words}")));
        target(&format!("--op new --targetname {IQN}"))?;
        let commands = depth.max(DEFAULT_QUEUE_COMMANDS);
        target(&format!("--op update --name MaxQueueCmd --value {commands}"))?;
        let store = match engine {
            // It always uses O_DIRECT, and refuses the flag.
            TgtEngine::Aio => "--bstype aio",
            TgtEngine::Rdwr => "--bstype rdwr --bsoflags direct",
        };
        let add_lun = format!("--mode logicalunit --op new --tid 1 --lun {} {store}", Self::LUN);
        output_of(admin(&add_lun).arg("--backing-store").arg(file))?;
        target("--op bind --initiator-address 127.0.0.1")?;
        let endpoint = Endpoint { address, iqn: IQN.to_owned() };
        Ok(Self { _process: process, _scratch: scratch, endpoint })
    }
}
