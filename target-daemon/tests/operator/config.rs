//! `serve --config`.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::json;
use testkit::process::output_of;
use testkit::targets::DaemonConfig;

use crate::rig::{BINARY, Rig, column};

/// The exit status and the error of a `serve` that is given `text`. If it takes the file, it fails
/// with status 1 at its next step, which is the state folder.
fn parse(text: impl AsRef<[u8]>, flags: &[&str]) -> (i32, String) {
    let rig = Rig::new();
    fs::write(rig.path("s.toml"), text).unwrap();
    let mut serve = Command::new(BINARY);
    serve.args(["serve", "--dir", "s.toml/state", "--config", "s.toml"]).args(flags);
    let output = serve.current_dir(&rig.0).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[track_caller]
fn assert_parses(text: &str, flags: &[&str]) {
    let (_, error) = parse(text, flags);
    assert!(error.starts_with("error: cannot make the state folder"), "{error}");
}

#[test]
fn the_example_has_every_flag_of_serve_and_parses() {
    let example = output_of(Command::new(BINARY).args(["generate", "config"])).unwrap();
    let is_prose =
        |line: &&str| line.starts_with("##") || line.starts_with("# ") && !line.starts_with("#  ");
    let lines =
        example.lines().filter(|line| !is_prose(line)).filter_map(|it| it.strip_prefix('#'));
    let lines: Vec<_> = lines.collect();
    assert_parses(&example, &[]);
    assert_parses(&lines.join("\n"), &[]);

    let help = output_of(Command::new(BINARY).args(["serve", "--help"])).unwrap();
    let flags = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
    let keys = lines.iter().filter_map(|line| Some(line.split_once(" = ")?.0));
    assert_eq!(BTreeSet::from_iter(keys.chain(["config", "force-degraded"])), flags.collect());
}

#[test]
fn a_file_from_windows_is_served_and_flags_replace_its_keys() {
    let rig = Rig::new();
    let text = "\u{feff}# Größe\r\n\
        disk = ['a,size=0.25G', 'b,size=256MiB', 'c,size=256 mb']\r\n\
        replicas = 3\r\npolicy = 'additive'\r\nno_probes = true\r\nscrub-interval = false\r\n\
        nvme-tcp = ['127.0.0.1:0', '127.0.0.1:0']\r\nmap-cache = '1 gb'\r\n";
    let bytes: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(rig.path("s.toml"), bytes).unwrap();
    let flags = ["--config", &rig.shown("s.toml"), "--policy", "live"];
    let daemon = DaemonConfig::new(BINARY, rig.path("state")).flags(flags).start().unwrap();

    let status = daemon.json(&["status"]).unwrap();
    assert_eq!(column(&status["disks"], "path"), json!(["a", "b", "c"].map(|it| rig.shown(it))));
    assert_eq!(column(&status["disks"], "size_bytes"), json!(vec![256 << 20; 3]));
    assert_eq!(status["default_replicas"], 3);
    assert_eq!(status["probes"]["reason"], "switched off with --no-probes");
    assert_eq!(status["scrub"]["next_due_unix_seconds"], json!(null));
    assert_eq!(status["policy"], "live", "a flag wins even if it names the default");
    assert_eq!(status["nvme_tcp"], json!([daemon.address()]), "a flag replaces the whole list");
}

#[test]
fn a_flag_and_a_key_can_meet_each_others_needs() {
    let cluster = "etcd = '127.0.0.1'\npeer = '127.0.0.1'\ncluster-secret-file = 'secret'";
    assert_parses(cluster, &["--node", "a"]);
    assert_parses("cores = [0, '2-3']\nmap-cache = 0x1000_0000\nno-probes = false", &[]);
}

#[test]
fn each_mistake_is_named_with_its_line() {
    for (text, expected) in [
        ("replica = 2", r#"3: unknown key "replica": did you mean "replicas"?"#),
        ("Policy = 'live'", r#"3: unknown key "Policy": did you mean "policy"?"#),
        ("config = 'other'", r#"3: unknown key "config": `sidestep generate config` lists"#),
        ("[cluster]\nnode = 'a'", r#"3: "cluster" is a table"#),
        ("force_degraded = true", "3: force-degraded here would force every start"),
        ("replicas = 4", "3: bad value for replicas: 4 is not in 1..=3"),
        ("replicas = [2]", "3: bad value for replicas: give N as a string or a whole number"),
        ("map-cache = '10 gigs'", "3: bad value for map-cache: '10 gigs' is not a size"),
        ("map-cache = 10G", "go in quotes"),
        ("policy = “live”", "use straight quotes"),
        ("no-probes = 'yes'", "3: bad value for no-probes: give true or false"),
        ("disk = [\n'a',\n'b,sise=1G']", "5: bad value for disk: 'sise' is no disk option"),
        ("disk = []", "3: disk is an empty list"),
        ("disk = ''", "3: bad value for disk: it is empty"),
        ("disk = 'a'\ndisk = 'b'", "4: duplicate key"),
        ("map-cache = 1\nmap_cache = 2", "4: map-cache is set twice"),
        ("etcd = 'a'\nnode = 'a'", "3: etcd also needs peer, cluster-secret-file"),
    ] {
        let (status, error) = parse(format!("# Two lines\r\n\n{text}"), &[]);
        assert!(error.starts_with("error: s.toml:") && error.contains(expected), "{text}: {error}");
        assert_eq!((status, error.lines().count()), (2, 1), "{error}");
    }
    assert!(parse(b"\n# caf\xe9", &[]).1.contains("line 2 is not UTF-8"));
}

#[test]
fn a_value_that_proves_bad_in_use_is_named_with_its_line() {
    let rig = Rig::new();
    for (text, key) in [("map-cache = '1K'", "map-cache"), ("disk = ['absent']", "disk")] {
        fs::write(rig.path("s.toml"), format!("\n{text}")).unwrap();
        let place = format!("{key} is set at {}:2", rig.shown("s.toml"));
        rig.assert_refused(&[], &["--config", &rig.shown("s.toml")], &place);
    }
}
