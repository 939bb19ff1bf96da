//! A block device on a file.

use std::path::Path;
use std::process::Command;

/// Its path.
pub struct LoopDevice(pub String);

fn losetup() -> Command {
    let mut command = Command::new("losetup");
    command.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    command
}

impl LoopDevice {
    pub fn attach(file: &Path, flags: &[&str]) -> Self {
        let output = losetup().args(["--find", "--show"]).args(flags).arg(file).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        Self(String::from_utf8(output.stdout).unwrap().trim().into())
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = losetup().args(["--detach", &self.0]).status();
    }
}
