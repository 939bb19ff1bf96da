//! Importing and exporting raw images, with qemu-img as the judge.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use testkit::targets::Daemon;

use crate::rig::*;

fn qemu_img(rig: &Rig, line: &str) -> String {
    let output =
        Command::new("qemu-img").args(line.split(' ')).current_dir(&rig.0).output().unwrap();
    assert!(output.status.success(), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn spawn(rig: &Rig, line: &str) -> Child {
    let mut command = Command::new(BINARY);
    command.args(["--dir", &rig.shown("state"), "vdisk"]).args(line.split(' ')).current_dir(&rig.0);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

/// Runs `sidestep vdisk` with `input`, and returns its output.
fn pipe(rig: &Rig, line: &str, input: &[u8]) -> anyhow::Result<Vec<u8>> {
    let mut command = spawn(rig, line);
    let _ = command.stdin.take().unwrap().write_all(input);
    let output = command.wait_with_output()?;
    anyhow::ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

fn names(daemon: &Daemon) -> Value {
    column(&daemon.json(&["vdisk", "list"]).unwrap(), "name")
}

#[test]
fn an_image_comes_back_the_same_with_its_holes() {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    let image = File::create(rig.path("in")).unwrap();
    image.write_all_at(&data()[..3 << 20], 4096).unwrap();
    image.write_all_at(&[0; 1 << 20], 100 * MIB).unwrap();
    image.write_all_at(b"across a border", 128 * MIB - 5).unwrap();
    image.write_all_at(&[9; 512], 5000 * MIB).unwrap();
    let data_bytes = 3 * MIB + 2 * 4096 + 512;
    let made = daemon.json(&["vdisk", "import", "v", &rig.shown("in"), "--max-iops", "1"]).unwrap();
    assert_eq!([&made["size_bytes"], &made["state"]], [&json!(5000 * MIB + 512), &json!("online")]);
    vdisk(&daemon, "snapshot v s").and(vdisk(&daemon, "clone v@s c --max-iops off")).unwrap();
    let url = format!("iscsi://{}/iqn.2026-12.dev.sidestep:c/0", daemon.iscsi_address());
    qemu_img(&rig, &format!("compare -f raw -F raw in {url}"));

    let export =
        |name| daemon.json(&["vdisk", "export", name, &rig.shown("out"), "--yes"]).unwrap();
    for name in ["v", "c", "v@s"] {
        if name == "v@s" {
            attach(&daemon, "v").write(0, &[1; 4096]).unwrap();
        }
        assert_eq!(export(name)["data_bytes"], data_bytes);
        qemu_img(&rig, "compare -f raw -F raw in out");
        let out = fs::metadata(rig.path("out")).unwrap();
        assert!(out.len() == 5000 * MIB + 512 && out.blocks() * 512 < 4 * MIB, "{out:?}");
    }
    assert_eq!(column(&daemon.json(&["vdisk", "snapshots"]).unwrap(), "name"), json!(["s"]));
}

#[test]
fn an_export_through_a_pipe_is_of_the_moment_it_began() {
    let rig = Rig::new();
    let daemon = rig.filled_pool(&["a", "b"]);
    let (mut export, mut image) = (spawn(&rig, "export v -"), vec![0]);
    export.stdout.as_mut().unwrap().read_exact(&mut image).unwrap();
    attach(&daemon, "v").write(20 * MIB, &[7; 8 << 20]).unwrap();
    await_status(&daemon, |status| status["vdisks"][0]["hosts"] == json!([]));
    assert_fails(vdisk(&daemon, "delete v --yes"), "an export is using it");
    image.extend(export.wait_with_output().unwrap().stdout);
    assert_eq!(image.len() as u64, 64 * MIB);

    vdisk(&daemon, "delete v --yes").unwrap();
    let mut import = spawn(&rig, "import v - --size 64M");
    import.stdin.take().unwrap().write_all(&image).unwrap();
    assert!(import.wait().unwrap().success());
    assert_data_intact(&daemon);
    await_status(&daemon, |status| status["vdisks"][0]["used_bytes"] == DATA_BYTES);
}

#[test]
fn a_transfer_that_is_cut_off_leaves_nothing() {
    let rig = Rig::new();
    let mut daemon = rig.pool(&["a", "b"]);
    for kills_daemon in [false, true] {
        let mut import = spawn(&rig, "import v - --size 64M");
        import.stdin.as_mut().unwrap().write_all(&data()).unwrap();
        assert_eq!(daemon.json(&["vdisk", "show", "v"]).unwrap()["state"], "importing");
        assert_fails(vdisk(&daemon, "snapshot v s"), "still being imported");
        assert!(try_attach(&daemon, "v").is_err());
        match kills_daemon {
            true => daemon.kill().and_then(|()| daemon.restart()).unwrap(),
            false => import.kill().unwrap(),
        }
        assert!(!import.wait().unwrap().success());
        await_status(&daemon, |it| it["vdisks"] == json!([]) && it["capacity"]["used_bytes"] == 0);
    }

    // Going through the holes of this takes long enough.
    vdisk(&daemon, "create huge --size 8T").unwrap();
    fs::create_dir(rig.path("out")).unwrap();
    let mut export = spawn(&rig, "export huge out/image");
    let is_reading = || daemon.log().contains("exporting");
    eventually(|| is_reading().then_some(()).ok_or("no export has begun"));
    daemon.kill().unwrap();
    assert!(!export.wait().unwrap().success());
    assert_eq!(fs::read_dir(rig.path("out")).unwrap().count(), 0);
}

#[test]
fn an_export_spares_a_file_that_has_appeared_meanwhile() {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    vdisk(&daemon, "create v --size 100G").unwrap();
    let export = spawn(&rig, "export v out");
    eventually(|| daemon.log().contains("exporting").then_some(()).ok_or("no export has begun"));
    // If the export has already ended, there was no race to lose.
    let has_appeared = File::create_new(rig.path("out")).is_ok();
    let said = String::from_utf8(export.wait_with_output().unwrap().stderr).unwrap();
    assert_eq!(said.contains("another file has taken its name"), has_appeared, "{said}");
    assert_eq!(fs::metadata(rig.path("out")).unwrap().len() == 0, has_appeared);
}

#[test]
fn an_export_deletes_the_drafts_of_killed_ones_and_is_private() {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    let files = [".sidestep-export-1", ".sidestep-export-2", ".sidestep-export-notes"];
    files.iter().for_each(|name| fs::write(rig.path(name), "a guest's data").unwrap());
    let running = File::open(rig.path(files[1])).unwrap();
    running.lock().unwrap();
    vdisk(&daemon, "create v --size 1M").unwrap();
    pipe(&rig, "export v out", &[]).unwrap();
    assert_eq!(files.map(|name| rig.path(name).exists()), [false, true, true]);
    assert_eq!(fs::metadata(rig.path("out")).unwrap().mode() & 0o777, 0o600);
}

#[test]
fn unfit_files_are_refused_and_spared() {
    let rig = Rig::new();
    let daemon = rig.config(&["a,size=128M", "b,size=128M"]).start().unwrap();
    vdisk(&daemon, "create v --size 1M").unwrap();
    fs::write(rig.path("empty"), "").unwrap();
    fs::write(rig.path("big"), vec![1; 130 << 20]).unwrap();
    for (command, file, reason) in [
        ("import w", "absent", "No such file"),
        ("import w", "empty", "it is empty"),
        ("import w", ".", "Is a directory"),
        ("import v", "big", "vDisk v exists already"),
        ("import w --size 1M", "big", "more than --size"),
        ("import w", "big", "the pool is full"),
        ("export v", "big", "add --yes"),
        ("export v --yes", "a", "perhaps as a disk of a pool"),
        ("export v --yes", ".", "not a regular file"),
        ("export v", "absent/out", "No such file"),
        ("export v@s --yes", "big", "there is no snapshot"),
    ] {
        assert_fails(vdisk(&daemon, &format!("{command} {}", rig.shown(file))), reason);
    }
    assert_fails(pipe(&rig, "import w - --size 1M", &[1; 2 << 20]), "past the vDisk's 1 MiB");
    assert_eq!(names(&daemon), json!(["v"]));
    assert_eq!(fs::metadata(rig.path("big")).unwrap().len(), 130 * MIB);
    fs::copy(rig.path("a"), rig.path("stopped")).unwrap();
    assert_fails(
        vdisk(&daemon, &format!("export v --yes {}", rig.shown("stopped"))),
        "a disk of a pool",
    );
}

#[test]
fn wrappers_and_other_formats_are_refused_by_name() {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    fs::write(rig.path("raw"), &data()[..64 << 10]).unwrap();
    let make = |script: &str| {
        let script = format!("rm -f it; touch vm.ovf; {script}");
        let made = Command::new("sh").args(["-c", &script]).current_dir(&rig.0).output().unwrap();
        assert!(made.status.success(), "{script}: {made:?}");
    };
    let assert_refused = |name| {
        assert_fails(vdisk(&daemon, &format!("import w {}", rig.shown("it"))), name);
        let bytes = fs::read(rig.path("it")).unwrap();
        assert_fails(pipe(&rig, "import w - --size 64M --pad", &bytes), name);
    };
    for (script, name) in [
        ("tar -cf it --format=ustar vm.ovf raw", "an OVA archive"),
        ("tar -cf it raw", "an archive (TAR)"),
        ("zip - raw > it", "an archive (ZIP)"),
        ("gzip < raw > it", "with gzip"),
        ("bzip2 < raw > it", "with bzip2"),
        ("xz < raw > it", "with XZ"),
        ("lz4 < raw > it", "with LZ4"),
        ("lz4 -l < raw > it", "with LZ4"),
        ("zstd < raw > it", "with Zstandard"),
        ("pzstd -c raw > it", "with pzstd"),
    ] {
        make(script);
        assert_refused(name);
    }
    for (format, name) in [
        ("qcow2", "a qcow2 image"),
        ("qed", "a QED image"),
        ("vdi", "a VDI image"),
        ("parallels", "a Parallels image"),
        ("vmdk", "a VMDK image"),
        ("vmdk -o subformat=monolithicFlat", "a VMDK descriptor"),
        ("vhdx", "a VHDX image"),
        ("vpc", "a VHD image"),
        ("vpc -o subformat=fixed", "a VHD image"),
    ] {
        make(&format!("qemu-img convert -f raw -O {format} raw it"));
        assert_refused(name);
    }
    assert_eq!(names(&daemon), json!([]));
    vdisk(&daemon, &format!("import w --raw {}", rig.shown("it"))).unwrap();

    // An installer's ISO is a raw image.
    rig.patch("raw", 32_768, b"\x01CD001");
    vdisk(&daemon, &format!("import iso {}", rig.shown("raw"))).unwrap();
}

#[test]
fn a_pipe_that_ends_early_is_refused_unless_it_is_to_be_padded() {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    for bytes in [1 << 20, (2 << 20) - 1] {
        let refusal = pipe(&rig, "import v - --size 2M", &data()[..bytes]);
        assert_fails(refusal, &format!("ended after {bytes} of 2097152 bytes"));
        assert_eq!(names(&daemon), json!([]));
    }
    pipe(&rig, "import v - --size 2M --pad", &[7; 1000]).unwrap();
    let padded = [vec![7; 1000], vec![0; (2 << 20) - 1000]].concat();
    assert!(pipe(&rig, "export v -", &[]).unwrap() == padded);
}

#[test]
fn an_image_keeps_its_size_to_the_sector() {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    for sectors in [3, 32_802] {
        let image = &data()[..sectors * 512];
        fs::write(rig.path("in"), image).unwrap();
        pipe(&rig, "import filed in", &[]).unwrap();
        pipe(&rig, &format!("import piped - --size {}", image.len()), image).unwrap();
        vdisk(&daemon, "snapshot piped s").and(vdisk(&daemon, "clone piped@s clone")).unwrap();
        for name in ["clone", "piped@s", "piped", "filed"] {
            assert!(pipe(&rig, &format!("export {name} -"), &[]).unwrap() == image, "{name}");
            pipe(&rig, &format!("export {name} out --yes"), &[]).unwrap();
            assert!(fs::read(rig.path("out")).unwrap() == image, "{name}");
            vdisk(&daemon, &format!("delete {name} --yes")).unwrap();
        }
    }
}

#[test]
fn a_vdisk_is_snapshotted_and_exported_while_another_is_offline() {
    let rig = Rig::new();
    let mut daemon = rig.filled_pool(&["a", "b"]);
    daemon.run(&["disk", "add", &rig.shown("c,size=128M,tier=lone")]).unwrap();
    vdisk(&daemon, "create frail --size 1M --replicas 1 --tier lone").unwrap();
    attach(&daemon, "frail").write(0, &[1; 4096]).unwrap();
    daemon.terminate().unwrap();
    fs::remove_file(rig.path("c")).unwrap();
    daemon.restart().unwrap();
    vdisk(&daemon, "snapshot v s").unwrap();
    vdisk(&daemon, &format!("export v {}", rig.shown("out"))).unwrap();
    assert!(fs::read(rig.path("out")).unwrap()[..DATA_BYTES] == data());
}
