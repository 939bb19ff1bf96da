//! Cleans up after a process that is killed while it has a modelled disk.
//!
//! A thread waiting for the disk cannot die until its request ends, the threads that would end it
//! are dead, and FUSE gives up only when the whole process is gone. Only another process can break
//! that circle.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Sender};
use std::thread;

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process_group};

use super::loop_device::{LoopDevice, WRITE_BACK};

const SCRIPT: &str = r#"
    tail --pid="$1" --follow /dev/null
    umount --no-canonicalize --internal-only --force --lazy "$2"
    rm "$2"
    echo "$4" > "$3"
"#;

/// Dropping this calls the clean-up off.
pub(super) struct Reaper {
    shell: Child,
    /// Keeps alive the idle thread whose death the shell waits for.
    _canary: Sender<()>,
}

impl Reaper {
    pub fn start(mount: &Path, device: &LoopDevice) -> anyhow::Result<Self> {
        let (canary, dropped) = mpsc::channel();
        let (report_id, id) = mpsc::channel();
        thread::Builder::new().name("disk-canary".into()).spawn(move || {
            let _ = report_id.send(rustix::thread::gettid());
            let _ = dropped.recv();
        })?;
        let shell = Command::new("sh")
            .args(["-c", SCRIPT, "modelled-disk-reaper", &id.recv()?.as_raw_nonzero().to_string()])
            .args([mount, &device.write_cache_attribute(), Path::new(WRITE_BACK)])
            // Holding the device open keeps its number from anyone else until the script is done.
            .stdin(device.file().try_clone()?)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of the reach of Ctrl-C.
            .process_group(0)
            .spawn()
            .context("cannot run sh")?;
        Ok(Self { shell, _canary: canary })
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.shell), Signal::KILL);
        let _ = self.shell.wait();
    }
}
