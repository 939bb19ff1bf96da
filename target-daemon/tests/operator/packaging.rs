//! The .deb, made from the binary under test and unpacked into a folder.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;
use testkit::guest::{Guest, PrivateNetwork};
use testkit::host::{Endpoint, Options, Volume};
use testkit::privileges::root_or_skip;
use testkit::process::{Process, output_of};

use crate::rig::{BINARY, DATA_BYTES, Rig, data};

const UNIT: &str = "root/lib/systemd/system/sidestep.service";
const TIMEOUT: Duration = Duration::from_secs(90);

#[track_caller]
fn run(line: &[&str]) -> String {
    output_of(Command::new(line[0]).args(&line[1..])).unwrap()
}

#[test]
fn the_package_is_complete_and_its_service_serves_a_vdisk() {
    let rig = Rig::new();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/deb");
    let package = run(&[script, BINARY, &rig.shown("")]);
    run(&["dpkg-deb", "--raw-extract", package.trim(), &rig.shown("root")]);
    check_contents(&rig);
    check_unit(&rig);
    check_service(&rig);
}

/// In a guest, because containers seldom have `CAP_SYS_RESOURCE`.
#[test]
fn with_the_units_capabilities_every_thread_is_an_io_flusher() -> anyhow::Result<()> {
    /// `PF_MEMALLOC_NOIO` and `PF_LOCAL_THROTTLE`, in the guest's Linux 6.1.
    const IO_FLUSHER: u64 = 0x18_0000;
    const CAP_SYS_RESOURCE: u64 = 1 << 24;
    if !root_or_skip("being an I/O flusher") {
        return Ok(());
    }
    let unit = include_str!("../../../packaging/sidestep.service");
    let granted = unit.lines().find_map(|it| it.strip_prefix("AmbientCapabilities=")).unwrap();
    let granted = granted.to_lowercase().replace("cap_", "+").replace(' ', ",");
    let network = PrivateNetwork::enter()?;
    let report = Guest::boot(&network)?.check(&format!(
        "mkdir /run/flusher; mount -t tmpfs none /run/flusher; cd /run/flusher; cp '{BINARY}' .
        setpriv --reuid=65534 --inh-caps={granted} --ambient-caps={granted} ./sidestep --dir state \\
            serve --disk mem:128M --replicas 1 --no-probes > out 2>&1 &
        until grep -qx ready out; do kill -0 $! || {{ cat out; exit 1; }}; sleep 0.2; done
        for task in /proc/$!/task/*; do
            echo $(cut -d' ' -f9 $task/stat) $(grep CapPrm $task/status | cut -f2)
        done
        kill -9 $!"
    ))?;
    let threads: Vec<_> = report.lines().filter_map(|line| line.trim().split_once(' ')).collect();
    assert!(threads.len() > 3, "{report}");
    for (flags, capabilities) in threads {
        assert_eq!(flags.parse::<u64>()? & IO_FLUSHER, IO_FLUSHER, "{report}");
        assert_eq!(u64::from_str_radix(capabilities, 16)? & CAP_SYS_RESOURCE, 0, "{report}");
    }
    Ok(())
}

fn check_contents(rig: &Rig) {
    let read = |name: &str| fs::read_to_string(rig.path("root").join(name)).expect(name);
    for (name, text) in [
        ("DEBIAN/control", concat!("\nVersion: ", env!("CARGO_PKG_VERSION"), "\n")),
        ("DEBIAN/control", "\nDepends: libc6 (>= "),
        ("DEBIAN/conffiles", "/etc/sidestep/sidestep.toml"),
        ("etc/sidestep/sidestep.toml", "#replicas = 2"),
        ("usr/lib/sysusers.d/sidestep.conf", "m sidestep disk"),
        ("usr/share/bash-completion/completions/sidestep", "--scrub-interval"),
        ("usr/share/fish/vendor_completions.d/sidestep.fish", "-l scrub-interval"),
        ("usr/share/zsh/vendor-completions/_sidestep", "--scrub-interval"),
        ("usr/share/sidestep/fio-configs/iodepth-sweep.fio", "iodepth"),
        ("usr/share/sidestep/docs/guides/install.md", "systemctl"),
        ("usr/share/sidestep/CHANGELOG.md", "0.1.0"),
    ] {
        assert!(read(name).contains(text), "{name} lacks {text}");
    }
    assert!(rig.path("root/usr/share/sidestep/monitoring").read_dir().unwrap().count() > 0);
    let page = run(&["zcat", &rig.shown("root/usr/share/man/man1/sidestep-vdisk-create.1.gz")]);
    assert!(page.contains(r"\-\-size"), "{page}");
    assert!(!rig.path("root/var").exists(), "dpkg would take the state folder for its own");
    for script in ["postinst", "prerm", "postrm"].map(|it| rig.shown(&format!("root/DEBIAN/{it}")))
    {
        assert_eq!(fs::metadata(&script).unwrap().permissions().mode() & 0o777, 0o755);
        run(&["sh", "-n", &script]);
    }
}

fn check_unit(rig: &Rig) {
    let unit = fs::read_to_string(rig.path(UNIT)).unwrap();
    let copy = rig.shown("sidestep.service");
    fs::write(&copy, unit.replace("=/usr/bin/", &format!("={}", rig.shown("root/usr/bin/"))))
        .unwrap();
    let verify = Command::new("systemd-analyze").args(["verify", "--man=no", &copy]).output();
    let verify = verify.unwrap();
    // An unknown setting is only a warning.
    let complaints = String::from_utf8_lossy(&verify.stderr);
    assert!(verify.status.success() && !complaints.contains("sidestep"), "{complaints}");
    assert!(!complaints.contains("ordering cycle"), "{complaints}");
    let later =
        unit.lines().filter_map(|it| it.strip_prefix("Before=")).flat_map(|it| it.split(' '));
    let later: Vec<_> = later.collect();
    for host in ["remote-fs-pre.target", "open-iscsi.service", "nvmf-autoconnect.service"] {
        assert!(later.contains(&host), "{host} could outlast the service");
    }
    // Exposure, in hundredths.
    run(&["systemd-analyze", "security", "--offline=true", "--threshold=25", &copy]);
}

/// Runs the unit's command line, with its paths under the rig's folder.
fn check_service(rig: &Rig) {
    let unit = fs::read_to_string(rig.path(UNIT)).unwrap();
    let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let rooted = |word: &str| match word.starts_with('/') {
        true => rig.shown(&format!("root{word}")),
        false => word.into(),
    };
    let config = rooted("/etc/sidestep/sidestep.toml");
    let ports = "nvme-tcp = '127.0.0.1:0'\niscsi = 'off'\nhttp = 'off'\n";
    fs::write(&config, fs::read_to_string(&config).unwrap() + ports).unwrap();
    let manager = UnixDatagram::bind(rig.path("notify")).unwrap();
    manager.set_read_timeout(Some(TIMEOUT)).unwrap();
    let next_notice = || {
        let mut notice = [0; 256];
        let len = manager.recv(&mut notice).unwrap();
        String::from_utf8_lossy(&notice[..len]).into_owned()
    };
    let mut serve = Command::new("env");
    serve.arg(format!("NOTIFY_SOCKET={}", rig.shown("notify"))).args(line.split(' ').map(rooted));
    let mut service = Process::spawn(&serve).unwrap();

    assert_eq!(next_notice(), "READY=1\n");
    let [binary, dir] = ["/usr/bin/sidestep", "/var/lib/sidestep"].map(rooted);
    let status: Value =
        serde_json::from_str(&run(&[&binary, "--dir", &dir, "status", "--json"])).unwrap();
    let demo = Endpoint::vdisk(status["nvme_tcp"][0].as_str().unwrap().parse().unwrap(), "demo");
    let mut volume = Volume::connect(&demo, &Options::default()).unwrap();
    volume.write(0, &data()).unwrap();
    assert!(volume.read(0, DATA_BYTES).unwrap() == data());

    if root_or_skip("finding the service without --dir") {
        let script = r#"mount --bind "$1" /var/lib && HOME=$1 exec "$2" vdisk list"#;
        let mut list = Command::new("env");
        list.args(["-u", "SIDESTEP_DIR", "-u", "XDG_STATE_HOME", "unshare", "--mount", "sh", "-c"]);
        let listed = output_of(list.args([script, "sh", &rooted("/var/lib"), &binary])).unwrap();
        assert!(listed.contains("demo"), "{listed}");
    }

    service.signal(Signal::TERM).unwrap();
    assert_eq!(next_notice(), "STOPPING=1\n");
    assert!(service.wait(TIMEOUT).unwrap().success());
}
