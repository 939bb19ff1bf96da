//! SPDK's NVMe host attaches with DH-HMAC-CHAP and does I/O.
//!
//! SPDK exports again what it has attached, so all that the bench's host sends it goes on through
//! SPDK's own. It runs when `SPDK_DIR` names a built SPDK.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use testkit::host::{Endpoint, Options, Volume};
use testkit::load::{Ledger, Load, Workload};
use testkit::targets::{Daemon, DaemonConfig};

const HOST_NQN: &str = "nqn.2026-12.dev.sidestep.test:spdk";
/// Reached only by a test that fails.
const TIMEOUT: Duration = Duration::from_secs(120);

/// From `nvme gen-dhchap-key`. The first is used as it is, and the others are transformed.
const KEYS: [(&str, &str); 3] = [
    ("plain", "DHHC-1:00:UUX/Y0x6qwpeO6vKTpv4JLHi0/BdiUWLiGlDM6UBSNKqyALU:"),
    ("host", "DHHC-1:02:U09z3e10CuZh9mDF57NbdC24w53qxAp1KDP5COwM19FOLV4+xQR4Roemnqa1smUpRRwR9g==:"),
    (
        "target",
        "DHHC-1:03:YL2CPlUp9KhS4Ja1mX1A2xUaGmS5MLCVyNstg+xoiJzVf9Wv6Bg9VsU9R/kySPaiCUhR2VdM78GfH8rCb5G0S3kbhvY=:",
    ),
];

#[test]
fn spdk_authenticates_and_does_io() -> Result<()> {
    let Some(folder) = env::var_os("SPDK_DIR") else {
        writeln!(io::stderr(), "SKIPPED the test with SPDK's host: SPDK_DIR is not set")?;
        return Ok(());
    };
    let dir = tempfile::tempdir()?;
    let daemon = DaemonConfig::new(env!("CARGO_BIN_EXE_sidestep"), dir.path())
        .disks(["mem:128M", "mem:128M"])
        .start()?;
    let mut spdk = Spdk::start(folder.as_ref(), dir.path())?;
    play(&daemon, &mut spdk, dir.path()).with_context(|| {
        let log = fs::read_to_string(dir.path().join("spdk.log")).unwrap_or_default();
        format!("SPDK's log:\n{log}\nthe daemon's log:\n{}", daemon.log())
    })
}

fn play(daemon: &Daemon, spdk: &mut Spdk, dir: &Path) -> Result<()> {
    let file = |key: &str| dir.join(key).display().to_string();
    for (name, key) in KEYS {
        fs::write(file(name), key)?;
        fs::set_permissions(file(name), Permissions::from_mode(0o600))?;
        spdk.call("keyring_file_add_key", json!({"name": name, "path": file(name)}))?;
    }
    let one_way = daemon.create_vdisk("one-way", 16 << 20)?;
    let mutual = daemon.create_vdisk("mutual", 16 << 20)?;
    let allow = |name, flags: &[&str]| {
        daemon.run(&[&["vdisk", "allow", name, "--host", HOST_NQN], flags].concat())
    };
    allow("one-way", &["--secret-file", &file("plain")])?;
    allow("mutual", &["--secret-file", &file("host"), "--target-secret-file", &file("target")])?;

    for (endpoint, keys) in [
        (&one_way, &[][..]),
        (&one_way, &["host"]),
        (&one_way, &["plain", "target"]),
        (&mutual, &["host", "plain"]),
    ] {
        ensure!(spdk.attach(endpoint, keys).is_err(), "{keys:?} opened {}", endpoint.nqn);
    }
    for (endpoint, keys) in [(&one_way, &["plain"][..]), (&mutual, &["host", "target"])] {
        spdk.attach(endpoint, keys)?;
        does_io(spdk, endpoint).with_context(|| format!("with {keys:?}"))?;
        spdk.detach()?;
    }
    let groups = ["null", "ffdhe2048", "ffdhe3072", "ffdhe4096", "ffdhe6144", "ffdhe8192"];
    for (group, hash) in groups.iter().zip(["sha256", "sha384", "sha512"].iter().cycle()) {
        let only = json!({"dhchap_dhgroups": [group], "dhchap_digests": [hash]});
        spdk.call("bdev_nvme_set_options", only)?;
        spdk.attach(&mutual, &["host", "target"]).with_context(|| format!("{group}, {hash}"))?;
        spdk.detach()?;
    }
    Ok(())
}

fn does_io(spdk: &mut Spdk, direct: &Endpoint) -> Result<()> {
    let bdevs = spdk.call("bdev_get_bdevs", json!({"name": "vdiskn1"}))?;
    // Otherwise SPDK would emulate it, with a Compare and then a Write.
    ensure!(bdevs[0]["supported_io_types"]["compare_and_write"] == true);
    let (proxy, options) = (spdk.export(&direct.nqn)?, Options::default());

    let mut workload = Workload::default();
    (workload.block_bytes, workload.block_bytes_max) = (512, Some(128 << 10));
    (workload.read_percent, workload.duration) = (40, Duration::from_secs(1));
    let mut ledger = Ledger::blank();
    Load::new(&proxy, &workload).verify(&mut ledger).run()?;
    ensure!(ledger.tally().bytes_written > 0);
    ledger.check(&proxy, &options)?;
    ledger.check(direct, &options)?;

    let mut volume = Volume::connect(&proxy, &options)?;
    volume.write(512, &[1; 512])?;
    ensure!(volume.compare_and_write(512, &[1; 512], &[2; 512])?, "a match was refused");
    ensure!(!volume.compare_and_write(512, &[1; 512], &[3; 512])?, "a mismatch was written");
    ensure!(Volume::connect(direct, &options)?.read(512, 512)? == [2; 512]);
    Ok(())
}

/// An `spdk_tgt` and its JSON-RPC socket.
struct Spdk {
    _process: Killed,
    socket: BufReader<UnixStream>,
}

struct Killed(Child);

impl Drop for Killed {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Spdk {
    fn start(folder: &Path, dir: &Path) -> Result<Self> {
        let (socket, log) = (dir.join("spdk.sock"), dir.join("spdk.log"));
        let output = File::create(&log)?;
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL", "--"]).arg(folder.join("build/bin/spdk_tgt"));
        command.args(["--no-huge", "--no-pci", "--mem-size", "1024", "--disable-cpumask-locks"]);
        command.args(["--num-trace-entries", "0", "--rpc-socket"]).arg(&socket);
        let mut process = Killed(command.stdout(output.try_clone()?).stderr(output).spawn()?);
        let start = Instant::now();
        while process.0.try_wait()?.is_none() && start.elapsed() < TIMEOUT {
            if let Ok(socket) = UnixStream::connect(&socket) {
                socket.set_read_timeout(Some(TIMEOUT))?;
                let mut spdk = Self { _process: process, socket: BufReader::new(socket) };
                spdk.call("framework_wait_init", Value::Null)?;
                spdk.call("nvmf_create_transport", json!({"trtype": "tcp"}))?;
                return Ok(spdk);
            }
            thread::sleep(Duration::from_millis(50));
        }
        bail!("spdk_tgt did not start:\n{}", fs::read_to_string(log)?)
    }

    fn call(&mut self, method: &str, params: Value) -> Result<Value> {
        let mut request = json!({"jsonrpc": "2.0", "id": 1, "method": method});
        if !params.is_null() {
            request["params"] = params;
        }
        self.socket.get_mut().write_all(request.to_string().as_bytes())?;
        let mut line = String::new();
        self.socket.read_line(&mut line)?;
        let mut reply: Value = serde_json::from_str(&line)?;
        ensure!(reply["error"].is_null(), "{method}: {}", reply["error"]);
        Ok(reply["result"].take())
    }

    /// `keys` names the host's key and then the target's, as far as there are any.
    fn attach(&mut self, endpoint: &Endpoint, keys: &[&str]) -> Result<()> {
        let mut params = transport_id(endpoint.address);
        let names = [("name", "vdisk"), ("subnqn", &endpoint.nqn), ("hostnqn", HOST_NQN)];
        let keys = ["dhchap_key", "dhchap_ctrlr_key"].into_iter().zip(keys.iter().copied());
        names.into_iter().chain(keys).for_each(|(field, value)| params[field] = value.into());
        let bdevs = self.call("bdev_nvme_attach_controller", params)?;
        ensure!(bdevs == json!(["vdiskn1"]), "SPDK found {bdevs}");
        Ok(())
    }

    fn detach(&mut self) -> Result<()> {
        self.call("bdev_nvme_detach_controller", json!({"name": "vdisk"}))?;
        let start = Instant::now();
        while self.call("bdev_nvme_get_controllers", Value::Null)? != json!([]) {
            ensure!(start.elapsed() < TIMEOUT, "SPDK does not detach");
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn export(&mut self, nqn: &str) -> Result<Endpoint> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let namespace = json!({"nqn": nqn, "namespace": {"bdev_name": "vdiskn1"}});
        let listener = json!({"nqn": nqn, "listen_address": transport_id(address)});
        self.call("nvmf_create_subsystem", json!({"nqn": nqn, "allow_any_host": true}))?;
        self.call("nvmf_subsystem_add_ns", namespace)?;
        self.call("nvmf_subsystem_add_listener", listener)?;
        Ok(Endpoint { address, nqn: nqn.to_owned() })
    }
}

fn transport_id(address: SocketAddr) -> Value {
    let port = address.port().to_string();
    json!({"trtype": "tcp", "adrfam": "ipv4", "traddr": address.ip(), "trsvcid": port})
}
