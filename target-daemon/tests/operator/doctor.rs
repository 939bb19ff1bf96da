//! `sidestep doctor`, on a machine that is sound and on one with each fault.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;
use testkit::privileges::root_or_skip;
use testkit::targets::Etcd;

use crate::rig::{BINARY, Rig};

const THREE: &str = "--disk a --disk b --disk c";

struct Report(Vec<Value>);

/// Runs in the rig's folder, under the command `wrapper`. Ports that `flags` lack are off.
fn doctor(rig: &Rig, wrapper: &str, flags: &str) -> Report {
    let mut doctor = Command::new("env");
    doctor.args(wrapper.split_whitespace()).args([BINARY, "doctor", "--json"]);
    for (flag, value) in
        [("--dir", "state"), ("--nvme-tcp", "off"), ("--iscsi", "off"), ("--http", "off")]
    {
        if !flags.contains(flag) {
            doctor.args([flag, value]);
        }
    }
    let output = doctor.args(flags.split_whitespace()).current_dir(&rig.0).output().unwrap();
    let json: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let checks = json["checks"].as_array().unwrap().clone();
    let is_ok = checks.iter().all(|check| check["result"] != "failed");
    assert_eq!((json["ok"].as_bool(), output.status.code()), (Some(is_ok), Some((!is_ok).into())));
    assert!(checks.iter().all(|it| it["fix"].is_null() == (it["result"] == "ok")), "{json:#}");
    Report(checks)
}

impl Report {
    /// `expected` is `RESULT CHECK: PART OF THE FINDING`.
    #[track_caller]
    fn assert_has(&self, expected: &str) -> &Self {
        let (head, part) = expected.split_once(": ").unwrap();
        let (result, check) = head.split_once(' ').unwrap();
        let matches = |it: &Value| {
            it["result"] == result
                && it["check"] == check
                && it["finding"].as_str().unwrap().contains(part)
        };
        assert!(self.0.iter().any(matches), "no '{expected}' in {:#?}", self.0);
        self
    }

    #[track_caller]
    fn assert_passes(&self) -> &Self {
        assert!(self.0.iter().all(|check| check["result"] != "failed"), "{:#?}", self.0);
        self
    }
}

/// Has a system call fail, as another kernel's would.
fn failing(call: &str, error: &str) -> String {
    format!("strace -f -o trace -e trace={call} -e inject={call}:error={error}")
}

#[test]
fn it_says_what_serve_would_do_and_changes_nothing() {
    let rig = Rig::new();
    rig.pool(&["a", "b", "c"]).terminate().unwrap();
    rig.blank("d");
    fs::write(rig.path("s.toml"), "disk = ['a', 'b', 'c', 'd', 'new,size=128M']").unwrap();
    let fingerprints = || ["a", "b", "c", "d", "new"].map(|name| rig.fingerprint(name));
    let before = fingerprints();
    doctor(&rig, "", "--config s.toml --dir unmade --iscsi 127.0.0.1:0")
        .assert_passes()
        .assert_has("ok io_uring: works")
        .assert_has("ok port: is free")
        .assert_has("ok disk: a is in a pool")
        .assert_has("warning disk: d has no label")
        .assert_has("warning disk: new does not exist")
        .assert_has("ok pool: 3 of its 3 disks");
    doctor(&rig, "", "--disk d --disk new,size=128M")
        .assert_has("ok disk: d is blank")
        .assert_has("ok disk: new would be made");
    assert_eq!(fingerprints(), before);
    assert!(!rig.path("unmade").exists());
    doctor(&rig, "", "--disk a --disk b").assert_has("warning pool: 2 of its 3 disks");
    doctor(&rig, "", "--disk a").assert_has("failed pool: ");
    doctor(&rig, "", "--disk a --force-degraded").assert_has("warning pool: 1 of its 3 disks");
    rig.patch("c", 0, b"XFSB");
    doctor(&rig, "", THREE).assert_passes().assert_has("warning disk: would be left out");
    ["a", "b", "c"].iter().for_each(|name| fs::remove_file(rig.path(name)).unwrap());
    doctor(&rig, "", "--disk a,size=1G --disk b,size=1G").assert_has("failed pool: none of its");
}

#[test]
fn a_running_daemon_may_hold_its_own_ports_and_disks_and_no_others() {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b", "c"]);
    std::os::unix::fs::symlink("c", rig.path("link")).unwrap();
    let (nvme, iscsi, http) =
        (daemon.address(), daemon.iscsi_address(), daemon.http_address().unwrap());
    let ports = format!("--nvme-tcp {nvme} --iscsi {iscsi} --http {http}");
    doctor(&rig, "", &format!("{ports} --disk a --disk link"))
        .assert_passes()
        .assert_has("ok daemon: healthy")
        .assert_has("ok port: held by the running daemon")
        .assert_has("ok disk: c is active in the running daemon")
        .assert_has("warning pool: b is in the running pool, and would be left out");
    doctor(&rig, "", &format!("{ports} {THREE} --dir other"))
        .assert_has("failed port: in use")
        .assert_has("failed disk: a is mounted or in use");

    daemon.kill().and_then(|()| daemon.restart_with(rig.config(&["a", "b"]))).unwrap();
    doctor(&rig, "", THREE)
        .assert_has("warning daemon: degraded")
        .assert_has("warning disk: c is missing");
}

#[test]
fn each_fault_of_the_machine_is_found() {
    let rig = Rig::new();
    let no_btf = failing("openat", "ENOENT") + " -P /sys/kernel/btf/vmlinux";
    for (wrapper, expected) in [
        ("setarch --uname-2.6", "failed kernel: too old"),
        (&failing("io_uring_setup", "EPERM"), "failed io_uring: switched off"),
        (&failing("io_uring_setup", "EINVAL"), "failed io_uring: too old"),
        (&failing("io_uring_setup", "ENOMEM"), "failed io_uring: memory"),
        (&no_btf, "warning btf: No such file"),
        ("prlimit --data=419430400", "warning memory: `ulimit -d` allows 400 MiB"),
        (&failing("socket", "EAFNOSUPPORT"), "warning loopback: cannot be looked up"),
        ("prlimit --nofile=512", "warning open_files: 512"),
        ("prlimit --fsize=1048576", "warning file_size: 1 MiB"),
    ] {
        doctor(&rig, wrapper, "").assert_has(expected);
    }
}

#[test]
fn the_memory_budget_is_held_against_the_cgroups_limit() {
    if !root_or_skip("the cgroup's limit") {
        return;
    }
    // The limit is a file in a mount namespace, so no real cgroup is touched.
    let (rig, wrapper) = (Rig::new(), "unshare --mount sh -e limited");
    let script = "mount -t tmpfs none /sys/fs/cgroup; mkdir /sys/fs/cgroup/memory
        echo 629145600 | tee /sys/fs/cgroup/memory.max > /sys/fs/cgroup/memory/memory.limit_in_bytes
        exec \"$@\"";
    fs::write(rig.path("limited"), script).unwrap();
    doctor(&rig, wrapper, "--cores 0").assert_has("warning memory: the cgroup allows 600 MiB");
    doctor(&rig, wrapper, "--cores 0 --map-cache 64M").assert_has("ok memory: connections 276 MiB");
}

#[test]
fn the_probes_need_privileges_and_a_willing_kernel() {
    if !root_or_skip("the_probes_need_privileges_and_a_willing_kernel") {
        return;
    }
    let rig = Rig::new();
    let only = |capabilities| format!("setpriv --bounding-set -all{capabilities}");
    doctor(&rig, &only(",+bpf,+perfmon"), "").assert_has("ok probes: they load");
    doctor(&rig, &only(""), "").assert_passes().assert_has("warning privileges: may not load");
    doctor(&rig, &failing("bpf", "EPERM"), "").assert_has("warning probes: refused");
}

#[test]
fn each_mistake_in_the_options_is_found() {
    let rig = Rig::new();
    ["a", "b", "xfs"].into_iter().for_each(|name| drop(rig.blank(name)));
    rig.patch("xfs", 0, b"XFSB");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap();
    for (flags, expected) in [
        ("--dir a/state", "failed folder: Not a directory"),
        ("--map-cache 1K", "failed options: at least"),
        ("--map-cache 1P", "warning memory: 1 PiB"),
        ("--cores 1023", "failed cores: core 1023"),
        (&format!("--iscsi {taken}"), "failed port: in use"),
        (&format!("--iscsi {taken} --nvme-tcp {taken}"), "failed port: given twice"),
        (&format!("--http {taken}"), "failed port: in use"),
        ("--iscsi off --iscsi 127.0.0.1:0", "failed port: both off and"),
        ("--disk xfs", "failed disk: XFS"),
        ("--disk absent", "failed disk: does not exist"),
        ("--disk no/folder,size=1G", "failed disk: cannot create"),
        ("--disk a --disk ./a", "failed disk: the same disk"),
        ("--disk a,flush=never", "warning disk: power cut"),
        ("--disk mem:128M", "warning disk: in memory"),
        ("--disk /dev/shm/unmade,size=128M", "warning disk: in memory"),
        ("--disk huge,size=1P", "warning space: can grow by 1 PiB"),
        ("--disk a", "failed pool: too few disks"),
        ("--disk a --disk b", "warning pool: a new one"),
    ] {
        doctor(&rig, "", flags).assert_has(expected);
    }
}

#[test]
fn a_node_needs_its_secret_and_its_etcd() {
    let (rig, mut etcd) = (Rig::new(), Etcd::start().unwrap());
    let flags =
        format!("--etcd {} --node a --peer 127.0.0.1:0 --cluster-secret-file s", etcd.url());
    fs::write(rig.path("s"), "\u{feff}sixteen letters!\r\n").unwrap();
    doctor(&rig, "", &flags).assert_passes().assert_has("ok etcd: answers");
    for (mode, is_exposed) in [(0o644, true), (0o640, false)] {
        fs::set_permissions(rig.path("s"), fs::Permissions::from_mode(mode)).unwrap();
        let warns = |it: &Value| it["check"] == "secret" && it["result"] == "warning";
        assert_eq!(doctor(&rig, "", &flags).0.iter().any(warns), is_exposed);
    }
    fs::write(rig.path("s"), "short\n").unwrap();
    etcd.stop();
    doctor(&rig, "", &flags).assert_has("failed secret: 5 bytes").assert_has("failed etcd: ");
}
