//! Whoever reads the daemon's output may stop.

use std::io::{self, BufRead, BufReader, PipeReader, Write};
use std::net::SocketAddr;
use std::process::{Child, Command};

use anyhow::Result;
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use testkit::host::{Endpoint, Options, Volume};
use testkit::process::output_of;

use crate::rig::{BINARY, Rig, eventually};

/// A daemon whose standard output and error are a pipe that is full from the start.
struct Muffled {
    daemon: Child,
    output: PipeReader,
    address: SocketAddr,
    rig: Rig,
}

impl Muffled {
    fn start() -> Result<Self> {
        let (rig, (output, mut pipe)) = (Rig::new(), io::pipe()?);
        fcntl_setfl(&pipe, OFlags::NONBLOCK)?;
        while pipe.write(b"\n").is_ok() {}
        fcntl_setfl(&pipe, OFlags::empty())?;
        let flags = "--no-probes --disk mem:128M --disk mem:128M --nvme-tcp 127.0.0.1:0 --iscsi off --http off";
        let mut serve = Command::new("setpriv");
        serve.args(["--pdeathsig", "KILL", BINARY, "serve", "--dir", &rig.shown("state")]);
        let daemon = serve.args(flags.split(' ')).stdout(pipe.try_clone()?).stderr(pipe).spawn()?;
        let status = eventually(|| ask(&rig, "status"));
        Ok(Self {
            daemon,
            output,
            address: serde_json::from_value(status["nvme_tcp"][0].clone())?,
            rig,
        })
    }

    fn attach(&self, vdisk: &str) -> Result<Volume> {
        Ok(Volume::connect(&Endpoint::vdisk(self.address, vdisk), &Options::default())?)
    }
}

impl Drop for Muffled {
    fn drop(&mut self) {
        let _ = self.daemon.kill().and_then(|()| self.daemon.wait());
    }
}

fn ask(rig: &Rig, line: &str) -> Result<Value> {
    let mut command = Command::new(BINARY);
    command.args(["--json", "--dir", &rig.shown("state")]).args(line.split(' '));
    Ok(serde_json::from_str(&output_of(&command)?)?)
}

#[test]
fn a_full_pipe_holds_up_neither_hosts_nor_commands_nor_a_stop() -> Result<()> {
    let mut muffled = Muffled::start()?;
    ask(&muffled.rig, "vdisk create v --size 1M")?;
    assert!(muffled.attach("wrong").is_err());
    muffled.attach("v")?.write(0, &[1; 512])?;
    kill_process(Pid::from_child(&muffled.daemon), Signal::TERM)?;
    let daemon = std::cell::RefCell::new(&mut muffled.daemon);
    assert!(eventually(|| daemon.borrow_mut().try_wait().unwrap().ok_or("it runs")).success());
    Ok(())
}

#[test]
fn lost_lines_are_counted_and_the_log_tells_of_them_once_it_is_read() -> Result<()> {
    let muffled = Muffled::start()?;
    ask(&muffled.rig, "vdisk create v --size 1M")?;
    let lost_lines =
        || Ok::<_, anyhow::Error>(ask(&muffled.rig, "status")?["lost_log_lines"].as_u64());
    assert_eq!(lost_lines()?, Some(0));
    // Each change logs a line. The control socket is far quicker than a command for each.
    let request = r#"{"version":1,"command":"vdisk_set","name":"v","settings":{"max_iops":"off"}}"#;
    while lost_lines()? == Some(0) {
        for _ in 0..200 {
            let mut socket =
                std::os::unix::net::UnixStream::connect(muffled.rig.path("state/control.sock"))?;
            writeln!(socket, "{request}")?;
            let mut answer = String::new();
            BufReader::new(socket).read_line(&mut answer)?;
            assert!(answer.contains("replicas"), "{answer}");
        }
    }
    assert!(
        BufReader::new(&muffled.output)
            .lines()
            .any(|line| line.unwrap().contains("part of the log is lost"))
    );
    Ok(())
}
