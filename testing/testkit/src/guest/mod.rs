//! A real Linux host for tests: Debian's kernel under QEMU, running this machine's programs.
//!
//! ```no_run
//! use testkit::guest::{Guest, HOST_ADDRESS, PrivateNetwork};
//!
//! let network = PrivateNetwork::enter()?;
//! // Start a target on 127.0.0.1:4420 here, so that it is inside the namespace.
//! let mut guest = Guest::boot(&network)?;
//! guest.check("modprobe nvme-tcp")?;
//! let log = guest.check(&format!("nvme discover -t tcp -a {HOST_ADDRESS} -s 4420"))?;
//! # anyhow::Ok(())
//! ```

mod kernel;
mod network;

use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::process::{Process, tail};
use kernel::Kernel;
pub use network::PrivateNetwork;

/// The address at which the guest reaches 127.0.0.1 of the [`PrivateNetwork`].
pub const HOST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);

/// The limit for booting and for each step. It only catches hangs, so it allows for a busy machine.
const TIMEOUT: Duration = Duration::from_secs(240);

/// The timer check fails at random on a busy machine. What follows it saves time: with random
/// addresses, for one, QEMU would translate the same libraries again for every process.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 panic=-1 no_timer_check \
    quiet mitigations=off cryptomgr.notests init_on_alloc=0 norandmaps";

/// A running guest, powered off when dropped. It sees this machine's files at their usual paths, and
/// open-iscsi beside them. Its changes to them stay in its own memory. It has no udev.
pub struct Guest {
    qemu: Process,
    scratch: TempDir,
    steps_run: usize,
}

/// How a step ended.
#[derive(Clone, Debug)]
pub struct Step {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Guest {
    /// Boots under software emulation, which behaves the same on every machine. It has one processor:
    /// on a busy machine two spend their time waiting for each other.
    pub fn boot(inside: &PrivateNetwork) -> Result<Self> {
        Self::boot_with(inside, &[])
    }

    /// `hardware` is more arguments for QEMU. They come first, as an IOMMU must.
    pub fn boot_with(_inside: &PrivateNetwork, hardware: &[String]) -> Result<Self> {
        let kernel = Kernel::find()?;
        let scratch = TempDir::new()?;
        let steps = scratch.path().join("steps");
        fs::create_dir(&steps)?;

        let mut qemu = Command::new("qemu-system-x86_64");
        qemu.args(hardware);
        qemu.args(["-nodefaults", "-no-reboot", "-display", "none", "-accel", "tcg"])
            .args(["-m", "1G", "-nic", "user,model=virtio-net-pci,ipv6=off"])
            .arg("-kernel")
            .arg(kernel.image())
            .arg("-initrd")
            .arg(kernel.build_initramfs(scratch.path())?)
            .args(["-append", KERNEL_ARGUMENTS])
            .args(["-serial", &format!("file:{}", scratch.path().join("console").display())])
            .args(["-serial", "stdio"])
            .args(share("host", Path::new("/"), "on"))
            .args(share("unpacked", kernel.root(), "on"))
            .args(share("steps", &steps, "off"));

        let guest = Self { qemu: Process::spawn(&qemu)?, scratch, steps_run: 0 };
        guest.answer("booting")?;
        Ok(guest)
    }

    /// Runs a script as root with `bash -e -o pipefail`. Each step is a new shell; mounts, files and
    /// background processes carry over.
    pub fn run(&mut self, script: &str) -> Result<Step> {
        self.steps_run += 1;
        fs::write(self.step_file("sh"), script)?;
        self.qemu.write_line(&self.steps_run.to_string())?;
        let status = self.answer("a step");
        let (stdout, stderr) = (text(&self.step_file("out")), text(&self.step_file("err")));
        let status =
            status.with_context(|| format!("in the guest:\n{script}\n{stdout}{stderr}"))?;
        Ok(Step { status: status.parse()?, stdout, stderr })
    }

    /// Runs a script that must succeed, and returns its standard output.
    pub fn check(&mut self, script: &str) -> Result<String> {
        let Step { status, stdout, stderr } = self.run(script)?;
        let outcome = format!("exit status {status} in the guest:\n{script}\n{stdout}{stderr}");
        ensure!(status == 0, "{outcome}\n{}", self.console_tail());
        Ok(stdout)
    }

    fn answer(&self, awaited: &str) -> Result<String> {
        self.qemu.read_line(awaited, Instant::now() + TIMEOUT).with_context(|| self.console_tail())
    }

    fn console_tail(&self) -> String {
        format!("the guest's console:\n{}", tail(&text(&self.scratch.path().join("console"))))
    }

    fn step_file(&self, extension: &str) -> PathBuf {
        self.scratch.path().join(format!("steps/{}.{extension}", self.steps_run))
    }
}

/// QEMU's arguments to offer a folder over 9p.
fn share(tag: &str, folder: &Path, readonly: &str) -> [String; 2] {
    let path = folder.display().to_string().replace(',', ",,");
    let options = format!("security_model=none,multidevs=remap,readonly={readonly}");
    ["-virtfs".to_owned(), format!("local,mount_tag={tag},path={path},{options}")]
}

fn text(file: &Path) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}
