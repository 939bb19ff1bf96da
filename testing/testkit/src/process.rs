//! Child processes that cannot outlive their owner.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::NamedTempFile;

const POLL_PERIOD: Duration = Duration::from_millis(10);
const LOG_TAIL_LINES: usize = 40;

/// A running program. It is killed when this is dropped, and by the kernel if this process dies.
pub struct Process {
    name: String,
    child: Child,
    stdout_lines: mpsc::Receiver<String>,
    stderr: NamedTempFile,
    /// The thread that is the child's parent ends when this is dropped.
    _parent: mpsc::Sender<()>,
}

impl Process {
    /// Starts the program and arguments of `command`; nothing else of it is used.
    pub fn spawn(command: &Command) -> Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        let stderr = NamedTempFile::new()?;
        let mut tied = Command::new("setpriv");
        tied.args(["--pdeathsig", "KILL", "--"])
            .arg(command.get_program())
            .args(command.get_args());
        tied.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(stderr.reopen()?);

        // The death signal comes when the spawning thread ends, so the child gets a thread of its own.
        let (spawned, child) = mpsc::channel();
        let (lines, stdout_lines) = mpsc::channel();
        let (parent, dropped) = mpsc::channel();
        thread::spawn(move || {
            let mut child = tied.spawn();
            let stdout = child.as_mut().ok().and_then(|child| child.stdout.take());
            let _ = spawned.send(child);
            for line in stdout.into_iter().flat_map(|pipe| BufReader::new(pipe).split(b'\n')) {
                let Ok(line) = line else { break };
                let _ = lines.send(String::from_utf8_lossy(&line).trim_end().to_owned());
            }
            drop(lines);
            let _ = dropped.recv();
        });
        let child = child.recv()?.with_context(|| format!("cannot run setpriv to start {name}"))?;
        Ok(Self { name, child, stdout_lines, stderr, _parent: parent })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn write_line(&mut self, line: &str) -> Result<()> {
        let stdin = self.child.stdin.as_mut().context("the process has ended")?;
        writeln!(stdin, "{line}").map_err(|_| self.failure("ended"))
    }

    /// The next line of standard output. `awaited` names it in errors.
    pub fn read_line(&self, awaited: &str, deadline: Instant) -> Result<String> {
        let left = deadline.saturating_duration_since(Instant::now());
        self.stdout_lines.recv_timeout(left).map_err(|error| match error {
            RecvTimeoutError::Timeout => self.failure(&format!("took too long over {awaited}")),
            RecvTimeoutError::Disconnected => self.failure(&format!("ended before {awaited}")),
        })
    }

    /// Waits for a successful end, and returns the standard output that has not been read.
    pub fn finish(mut self, timeout: Duration) -> Result<String> {
        self.child.stdin = None;
        let status = self.wait(timeout)?;
        ensure!(status.success(), self.failure(&format!("failed ({status})")));
        Ok(self.stdout_lines.iter().map(|line| line + "\n").collect())
    }

    /// Sends a signal. It is an error if the program had already ended.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.ensure_running()?;
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Sends SIGSTOP and waits for it to take hold, since threads run on until one has taken it.
    pub fn freeze(&mut self) -> Result<()> {
        self.signal(Signal::STOP)?;
        let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(Pid::from_child(&self.child)), options)?;
        self.ensure_running()
    }

    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => Err(self.failure(&format!("has ended ({status})"))),
            None => Ok(()),
        }
    }

    pub fn wait(&mut self, timeout: Duration) -> Result<ExitStatus> {
        let start = Instant::now();
        while start.elapsed() < timeout {
            if let Some(status) = self.child.try_wait()? {
                return Ok(status);
            }
            thread::sleep(POLL_PERIOD);
        }
        bail!(self.failure(&format!("is still running after {timeout:?}")))
    }

    /// The processor time that all its threads have used.
    pub fn cpu_time(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.id()))?;
        let (_, after_name) = stat.rsplit_once(')').context("/proc/PID/stat has no name")?;
        let utime_and_stime = after_name.split_whitespace().skip(11).take(2);
        let ticks = utime_and_stime.map(str::parse::<u32>).sum::<Result<u32, _>>()?;
        Ok(Duration::from_secs(ticks.into()) / rustix::param::clock_ticks_per_second() as u32)
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap_or_default()).into_owned()
    }

    fn failure(&self, what: &str) -> anyhow::Error {
        anyhow!("{} {what}\n{}", self.name, tail(&self.log()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs a short command to a successful end, and returns its standard output.
pub fn output_of(command: &Command) -> Result<String> {
    Process::spawn(command)?.finish(Duration::from_secs(120))
}

/// A system tool, which may be in a folder that is on root's path alone.
pub fn system_tool(name: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("env");
    command.arg("PATH=/usr/sbin:/usr/bin:/sbin:/bin").arg(name);
    command
}

/// The number after `key` in one of a process's files under `/proc`.
pub fn proc_figure(pid: u32, file: &str, key: &str) -> Result<u64> {
    let path = format!("/proc/{pid}/{file}");
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
    let figure = line.and_then(|line| line.split_whitespace().next()?.parse().ok());
    figure.with_context(|| format!("{path} has no {key}"))
}

/// The last lines of a log, for an error message.
pub fn tail(log: &str) -> String {
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n")
}
