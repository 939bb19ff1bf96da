//! Resizing a vDisk, and saying who may attach it.

use std::fs;

use serde_json::json;

use crate::rig::*;

const INITIATOR: &str = "iqn.1998-01.com.example:esx-1";

#[test]
fn a_vdisk_grows_and_never_shrinks() {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b"]);
    daemon.create_vdisk("v", 2 * MIB).unwrap();
    let resize = |name, size| daemon.run(&["vdisk", "resize", name, "--size", size]);
    assert_eq!(resize("v", "3G").unwrap(), "vDisk v holds 3 GiB.\n");
    assert_eq!(resize("v", "3G").unwrap(), "vDisk v holds 3 GiB.\n");
    assert_fails(resize("v", "2G"), "can only grow");
    assert_fails(resize("v", "2P"), "from 1 MiB to 1 PiB");
    assert_fails(resize("w", "4G"), "there is no vDisk");
    daemon.kill().and_then(|()| daemon.restart()).unwrap();
    assert_eq!(daemon.json(&["vdisk", "show", "v"]).unwrap()["size_bytes"], 3072 * MIB);
}

#[test]
fn allowed_hosts_are_kept_replaced_and_dropped() {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b"]);
    daemon.create_vdisk("v", MIB).unwrap();
    fs::write(rig.path("secret"), "the target's words\r\n").unwrap();
    let allow = ["vdisk", "allow", "v", "--host", INITIATOR];
    daemon.run(&allow).unwrap();
    let secrets = ["--secret-file", "-", "--target-secret-file", &rig.shown("secret")];
    let said = daemon.run_with_input(&[&allow[..], &secrets].concat(), "the host's words").unwrap();
    let others = "any other host, on loopback, as root or the daemon's user";
    assert_eq!(said, format!("vDisk v admits:\n  {INITIATOR}, with mutual secrets\n  {others}\n"));
    daemon.run(&["vdisk", "allow", "v", "--all"]).unwrap();

    daemon.kill().and_then(|()| daemon.restart()).unwrap();
    let closed = daemon.json(&["vdisk", "deny", "v", "--all"]).unwrap();
    assert_eq!(closed["allowed_hosts"], json!([{"name": INITIATOR, "authentication": "mutual"}]));
    assert_eq!(closed["open_to_all"], false);
    let deny = ["vdisk", "deny", "v", "--host", &INITIATOR.to_uppercase()];
    assert_eq!(daemon.json(&deny).unwrap()["allowed_hosts"], json!([]));
    assert_fails(daemon.run(&deny), "is not among the vDisk's allowed hosts");
}

#[test]
fn a_secret_stays_until_it_is_dropped_by_name() {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    daemon.create_vdisk("v", MIB).unwrap();
    let [old, new, target] = ["old", "new", "target"].map(|name| {
        fs::write(rig.path(name), format!("the secret called {name}")).unwrap();
        rig.shown(name)
    });
    let allow = |flags: &[&str]| {
        let view = daemon.json(&[&["vdisk", "allow", "v", "--host", INITIATOR], flags].concat());
        view.map(|view| view["allowed_hosts"][0]["authentication"].clone())
    };
    let both = ["--secret-file", &old, "--target-secret-file", &target];
    assert_eq!(allow(&both).unwrap(), "mutual");
    assert_eq!(allow(&[]).unwrap(), "mutual");
    assert_eq!(allow(&["--secret-file", &new]).unwrap(), "mutual");
    assert_fails(allow(&["--secret-file", &target]), "must differ");
    assert_eq!(allow(&["--no-target-secret"]).unwrap(), "one_way");
    assert_eq!(allow(&both).and(allow(&["--no-secret"])).unwrap(), "none");
    assert_eq!(allow(&["--secret-file", &new]).unwrap(), "one_way");
    assert_fails(allow(&["--no-secret", "--secret-file", &new]), "cannot be used with");
}

#[test]
fn several_hosts_are_allowed_and_denied_together_or_not_at_all() {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    daemon.create_vdisk("v", MIB).unwrap();
    let listed = || column(&daemon.json(&["vdisk", "show", "v"]).unwrap()["allowed_hosts"], "name");
    vdisk(&daemon, "allow v --host iqn.a,nqn.b --host iqn.c").unwrap();
    assert_fails(vdisk(&daemon, "allow v --host iqn.d,e"), "\"e\" cannot name a host");
    assert_fails(vdisk(&daemon, "allow v --host iqn.d,"), "\"\" cannot name a host");
    assert_fails(vdisk(&daemon, "deny v --host iqn.a,iqn.d"), "\"iqn.d\" is not among");
    assert_eq!(listed(), json!(["iqn.a", "nqn.b", "iqn.c"]));
    vdisk(&daemon, "deny v --host iqn.a,iqn.c").unwrap();
    assert_eq!(listed(), json!(["nqn.b"]));
}

#[test]
fn a_bad_host_or_secret_is_refused_without_showing_the_secret() {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    daemon.create_vdisk("v", MIB).unwrap();
    fs::write(rig.path("same"), "hush-hush-hush").unwrap();
    let same = ["--secret-file", "-", "--target-secret-file", &rig.shown("same")];
    let cases: [(&str, &[&str], &str, &str); 7] = [
        ("esx-1", &[], "", "cannot name a host"),
        ("iqn.a b", &[], "", "cannot name a host"),
        (INITIATOR, &["--secret-file", "-"], "hush", "cannot use the host's secret"),
        ("nqn.2014-08.com.example:kvm", &["--secret-file", "-"], "hush-hush-hush", "DHHC-1"),
        (INITIATOR, &["--secret-file", "-"], "", "it is empty"),
        (INITIATOR, &["--secret-file", "hush-hush-hush"], "", "No such file"),
        (INITIATOR, &same, "hush-hush-hush", "must differ"),
    ];
    for (host, flags, input, reason) in cases {
        let args = [&["vdisk", "allow", "v", "--host", host], flags].concat();
        let error = format!("{:#}", daemon.run_with_input(&args, input).unwrap_err());
        assert!(error.contains(reason) && !error.contains("hush"), "{error}");
    }
    assert_eq!(daemon.json(&["vdisk", "show", "v"]).unwrap()["allowed_hosts"], json!([]));
}
