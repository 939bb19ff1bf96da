//! `sidestep demo`: an etcd and three daemons, as children of this process.

mod relay;

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use api::{NewVdisk, Request, Status, VdiskView, bail};
use cluster::etcd::{Client, Config, Credentials};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::cli::DemoOptions;
use crate::daemon::announce;
use crate::peering::await_etcd;
use crate::state_dir::StateDir;
use crate::system::{cannot_run, random_uuid, spawn};

const NODES: u8 = 3;
const DISKS_PER_NODE: u8 = 3;
const DISK_SIZE: &str = "1G";
const VDISK_BYTES: u64 = 1 << 30;

/// Stopped in good order when it is dropped, unless it has ended already.
struct Member {
    name: String,
    child: Child,
    log: PathBuf,
}

impl Member {
    fn start(name: &str, folder: &Path, command: &mut Command) -> io::Result<Self> {
        let log = folder.join(format!("{name}.log"));
        // In a group of its own, so that Ctrl-C does not stop etcd before the nodes.
        command.process_group(0).stdin(Stdio::null()).stdout(Stdio::piped());
        Ok(Self { name: name.into(), child: command.stderr(File::create(&log)?).spawn()?, log })
    }

    fn await_ready(&mut self) -> Result<()> {
        let mut lines = BufReader::new(self.child.stdout.as_mut().expect("it is piped")).lines();
        if lines.any(|line| line.is_ok_and(|line| line == "ready")) {
            return Ok(());
        }
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let last_words = log.lines().last().unwrap_or_default().trim_start_matches("error: ");
        let (name, log) = (&self.name, self.log.display());
        bail!(FailedPrecondition, "{name} did not start: {last_words} (the logs are beside {log})")
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        // The user may have frozen or killed it, to see what happens.
        for signal in [Signal::TERM, Signal::CONT] {
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
        let _ = self.child.wait();
    }
}

/// Other users of the machine can reach neither its peers' socket nor its keys.
fn start_etcd(options: &DemoOptions, folder: &Path, url: &str, secret: &Path) -> Result<Member> {
    let (binary, has_folder) = (&options.etcd_binary, options.etcd_binary.iter().count() > 1);
    let mut etcd = Command::new(if has_folder { path::absolute(binary)? } else { binary.clone() });
    // etcd takes a socket's name only in the form of HOST:PORT, and makes it where it runs.
    etcd.current_dir(folder).args(["--listen-peer-urls", "unix://peers:0"]);
    etcd.arg("--data-dir").arg(path::absolute(folder.join("etcd"))?);
    etcd.args(["--listen-client-urls", url, "--advertise-client-urls", url]);
    let remedy = "`apt install etcd-server`, or give --etcd-binary";
    let member = Member::start("etcd", folder, &mut etcd)
        .map_err(|error| cannot_run(binary.display(), remedy, error))?;
    let password = fs::read_to_string(secret)?.trim().to_owned();
    let credentials = Some(Credentials { user: "root".into(), password: password.clone() });
    let config = Config { endpoints: vec![url.into()], prefix: "/".into(), ..Config::default() };
    let client = Client::new(Config { credentials, ..config })?;
    await_etcd(&client)?;
    client.require_root(&password)?;
    Ok(member)
}

fn make_secret(path: &Path) -> io::Result<()> {
    match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        file => file.and_then(|mut file| {
            writeln!(file, "{}", random_uuid()).and_then(|()| file.sync_all())
        }),
    }
}

/// This process has the state folder itself, so that the other commands need no `--dir`.
pub fn run(dir: &StateDir, options: &DemoOptions, json: bool) -> Result<()> {
    let folder = dir.path().join("demo-cluster");
    let (_occupancy, listener) = dir.occupy()?;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
    let url = format!("http://{}", TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?);
    let (secret, is_new) = (folder.join("secret"), !folder.join("etcd").exists());
    make_secret(&secret).with_context(|| format!("cannot write {}", secret.display()))?;
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let _etcd = start_etcd(options, &folder, &url, &secret)?;
    let (mut nodes, mut states) = (Vec::new(), Vec::new());
    for number in 1..=NODES {
        let name = format!("node{number}");
        let state = folder.join(&name);
        states.push(StateDir::new(Some(state.clone()))?);
        let hosts_address =
            if options.free_ports { "127.0.0.1:0".into() } else { format!("127.0.0.{number}") };
        let mut serve = Command::new(std::env::current_exe()?);
        serve.arg("--dir").arg(state).args(["serve", "--etcd", &url, "--node", &name]);
        serve.args(["--peer", "127.0.0.1:0", "--cluster-secret-file"]).arg(&secret);
        serve.args(["--etcd-user", "root", "--etcd-password-file"]).arg(&secret);
        serve.args(["--nvme-tcp", "--iscsi", "--http"].map(|it| [it, &hosts_address]).concat());
        for disk in 0..DISKS_PER_NODE {
            let mut spec = folder.join(format!("{name}-{disk}.disk")).into_os_string();
            spec.push(format!(",size={DISK_SIZE}"));
            serve.arg("--disk").arg(spec);
        }
        nodes.push(Member::start(&name, &folder, &mut serve).context("cannot start a node")?);
    }
    nodes.iter_mut().try_for_each(Member::await_ready)?;
    spawn("socket", move || relay::run(&listener, states))?;
    let client = dir.client();
    if is_new {
        let new = NewVdisk { name: "demo".into(), ..NewVdisk::default() };
        client.ask::<VdiskView>(&Request::VdiskCreate { new, size_bytes: VDISK_BYTES })?;
    }
    let status: Status = client.ask(&Request::Status)?;
    for Member { name, child, log } in nodes.iter().filter(|_| !json) {
        let (process, log) = (child.id(), log.display());
        let _ = writeln!(io::stdout(), "{name} is process {process}, and logs to {log}");
    }
    let _ = announce(&status, json);
    signals.forever().next();
    Ok(())
}
