//! Under `--json`, each refusal has the code that a script can act on.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::Result;
use serde_json::Value;

use crate::rig::{BINARY, MIB, Rig, attach, await_status, data, vdisk};

/// Runs each line in the rig's folder, and checks its exit status, its code and both its messages.
#[track_caller]
fn assert_codes(rig: &Rig, status: i32, cases: &[(&str, &str)]) {
    assert_codes_under(&[], rig, status, cases);
}

/// The same, with a command that runs each line.
#[track_caller]
fn assert_codes_under(wrapper: &[&str], rig: &Rig, status: i32, cases: &[(&str, &str)]) {
    let mut wrong = Vec::new();
    for (line, code) in cases {
        let mut command = Command::new("timeout");
        command.arg("60").args(wrapper).args([BINARY, "--json"]);
        command.args(line.split(' ')).current_dir(rig.0.path());
        let output = command.env("SIDESTEP_DIR", "state").output().unwrap();
        let printed: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
        let (error, said) = (&printed["error"], String::from_utf8(output.stderr).unwrap());
        let message = error["message"].as_str().unwrap_or("none");
        if (output.status.code(), error["code"].as_str()) != (Some(status), Some(code))
            || !said.ends_with(&format!("error: {message}\n"))
        {
            wrong.push(format!("{line}: {}, {error} for {code}, {said}", output.status));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_running_pool_gives_each_refusal_its_code() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    daemon.create_vdisk("v", 8 * MIB)?;
    vdisk(&daemon, "snapshot v s")?;
    vdisk(&daemon, "create kept --size 1M --protect")?;
    vdisk(&daemon, "snapshot kept s")?;
    let _host = attach(&daemon, "v");
    fs::write(rig.path("qcow"), b"QFI\xfb")?;
    fs::write(rig.path("raw"), vec![1; MIB as usize])?;
    rig.blank("used");
    rig.patch("used", 0, b"someone's data");
    let cases = [
        ("vdisk show w", "not_found"),
        ("vdisk show v@t", "not_found"),
        ("vdisk resize w --size 1G", "not_found"),
        ("vdisk clone v@t c", "not_found"),
        ("vdisk delete w --yes", "not_found"),
        ("vdisk deny v --host nqn.2014-08.org.example:absent", "not_found"),
        ("vdisk set v --tier absent", "not_found"),
        ("vdisk import w absent", "not_found"),
        ("vdisk export v absent/image", "not_found"),
        ("disk drain 9", "not_found"),
        ("disk add absent", "not_found"),
        ("hist --vdisk w", "not_found"),
        ("vdisk create v --size 1G", "already_exists"),
        ("vdisk snapshot v s", "already_exists"),
        ("vdisk clone v@s v", "already_exists"),
        ("vdisk import v raw", "already_exists"),
        ("disk add a", "already_exists"),
        ("vdisk create W --size 1G", "invalid_argument"),
        ("vdisk create w --size 1K", "invalid_argument"),
        ("vdisk resize v --size 2M", "invalid_argument"),
        ("vdisk set v", "invalid_argument"),
        ("vdisk allow v --host nobody", "invalid_argument"),
        ("vdisk allow v --host nqn.2014-08.org.example:a --secret-file qcow", "invalid_argument"),
        ("vdisk import w qcow", "invalid_argument"),
        ("vdisk delete v", "invalid_argument"),
        ("vdisk delete v --yes", "in_use"),
        ("vdisk rollback v@s --yes", "in_use"),
        ("vdisk export v a --yes", "in_use"),
        ("disk wipe a --yes", "in_use"),
        ("serve --http off --nvme-tcp off --iscsi off", "in_use"),
        ("vdisk create w --size 1G --replicas 3", "failed_precondition"),
        ("disk add used", "failed_precondition"),
        ("disk drain a", "failed_precondition"),
        ("node list", "failed_precondition"),
        ("vdisk move v n", "failed_precondition"),
        ("vdisk set v --node n", "failed_precondition"),
        ("vdisk create w --size 1G --node n", "failed_precondition"),
        ("node rebalance", "failed_precondition"),
        ("vdisk delete kept --yes", "failed_precondition"),
        ("vdisk rollback kept@s --yes", "failed_precondition"),
        ("vdisk rename w x", "not_found"),
        ("vdisk rename kept v", "already_exists"),
        ("vdisk rename kept W", "invalid_argument"),
        ("vdisk rename v w", "in_use"),
        ("hist --source kernel", "failed_precondition"),
        ("status --dir elsewhere", "not_running"),
    ];
    assert_codes(&rig, 1, &cases);
    Ok(())
}

#[test]
fn replicas_that_would_not_fit_are_no_space() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.config(&["a,size=128M", "b,size=128M"]).start()?;
    vdisk(&daemon, "create v --size 1G --replicas 1")?;
    attach(&daemon, "v").write(0, &vec![1; 120 << 20])?;
    await_status(&daemon, |status| status["vdisks"][0]["used_bytes"] == 120 * MIB);
    assert_codes(&rig, 1, &[("vdisk set v --replicas 2", "no_space")]);
    Ok(())
}

#[test]
fn a_closed_folder_or_disk_is_permission_denied() -> Result<()> {
    let rig = Rig::new();
    rig.blank("closed").set_permissions(Permissions::from_mode(0o000))?;
    fs::create_dir(rig.path("state"))?;
    fs::set_permissions(rig.path("state"), Permissions::from_mode(0o000))?;
    // Without its capabilities, root is bound by modes too.
    let is_root = rustix::process::geteuid().is_root();
    let wrapper: &[&str] = if is_root { &["setpriv", "--bounding-set", "-all"] } else { &[] };
    let cases = ["status", "disk wipe closed --yes"].map(|line| (line, "permission_denied"));
    assert_codes_under(wrapper, &rig, 1, &cases);
    Ok(fs::remove_dir(rig.path("state"))?)
}

#[test]
fn a_block_with_no_good_replica_is_data_loss() -> Result<()> {
    const BLOCK_BYTES: usize = 4096;
    let (rig, data) = (Rig::new(), data());
    let block = &data[5 << 20..][..BLOCK_BYTES];
    let mut daemon = rig.filled_pool(&["a", "b"]);
    daemon.terminate()?;
    for disk in ["a", "b"] {
        let image = fs::read(rig.path(disk))?;
        for (index, _) in image.chunks(BLOCK_BYTES).enumerate().filter(|it| it.1 == block) {
            rig.patch(disk, (index * BLOCK_BYTES) as u64, b"rot");
        }
    }
    daemon.restart()?;
    assert_codes(&rig, 1, &[("scrub --wait", "data_loss"), ("vdisk export v image", "data_loss")]);
    Ok(())
}

#[test]
fn a_refused_start_has_its_code() -> Result<()> {
    let rig = Rig::new();
    let (mut stopped, other) = (rig.pool(&["a", "b", "c"]), Rig::new());
    stopped.terminate()?;
    let _running = other.pool(&["a", "b"]);
    let (taken, held) = (TcpListener::bind("127.0.0.1:0")?, other.shown("a"));
    rig.blank("blank");
    let cases = [
        ("--disk absent".into(), "not_found"),
        ("--disk blank --disk blank".into(), "invalid_argument"),
        ("--disk blank --replicas 1 --map-cache 1K".into(), "invalid_argument"),
        ("--disk blank --replicas 1 --cores 9999".into(), "invalid_argument"),
        ("--disk blank".into(), "failed_precondition"),
        (format!("--disk {held}"), "in_use"),
        (format!("--disk blank --replicas 1 --nvme-tcp {}", taken.local_addr()?), "in_use"),
        ("--disk a --disk-wait off".into(), "unavailable"),
    ];
    for (flags, code) in cases {
        let nvme = if flags.contains("--nvme-tcp") { "" } else { " --nvme-tcp off" };
        let line = format!("serve --dir new --no-probes --http off --iscsi off{nvme} {flags}");
        assert_codes(&rig, 1, &[(&line, code)]);
    }
    Ok(())
}

#[test]
fn a_misuse_is_an_invalid_argument_with_its_own_exit_status() -> Result<()> {
    let rig = Rig::new();
    fs::write(rig.path("bad.toml"), "replica = 2")?;
    let lines = ["dance", "vdisk create v --size 1X", "serve --config bad.toml"];
    assert_codes(&rig, 2, &lines.map(|line| (line, "invalid_argument")));
    Ok(())
}

#[test]
fn a_failure_spoils_neither_an_answer_nor_an_image() -> Result<()> {
    let rig = Rig::new();
    let run = |line: &str| {
        let mut command = Command::new(BINARY);
        command.args(["--json", "--dir", "state"]).args(line.split(' '));
        command.current_dir(rig.0.path()).output()
    };
    let doctor = run("doctor --disk absent --no-probes --nvme-tcp off --iscsi off --http off")?;
    let report: Value = serde_json::from_slice(&doctor.stdout)?;
    assert!(report["ok"] == false && report["error"]["code"] == "failed_precondition", "{report}");
    let export = run("vdisk export v -")?;
    assert!(export.stdout.is_empty());
    assert!(String::from_utf8(export.stderr)?.contains(r#""code":"not_running""#));
    Ok(())
}
