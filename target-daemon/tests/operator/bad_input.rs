//! What `serve` refuses, and that it then has written nothing.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use testkit::modelled::{ModelledDisk, Options};
use testkit::privileges::root_or_skip;
use xxhash_rust::xxh3::xxh3_64;

use crate::rig::{DISK_BYTES, MIB, Rig, assert_fails};

fn run_tool(line: &[&str]) {
    let mut tool = Command::new("env");
    tool.arg("PATH=/usr/sbin:/usr/bin:/sbin:/bin").args(line);
    let output = tool.output().unwrap();
    assert!(output.status.success(), "{line:?}: {output:?}");
}

#[test]
fn a_disk_that_holds_something_is_named_and_spared_with_all_the_others() {
    let rig = Rig::new();
    rig.blank("blank");
    for (name, reason) in [("mkfs.ext4", "ext4 file system"), ("mkswap", "swap space")] {
        rig.blank(name);
        run_tool(&[name, &rig.shown(name)]);
        rig.assert_refused(&["blank", "new,size=128M", name], &[], reason);
    }
    let mut boot_sector = [0; 512];
    boot_sector[510..].copy_from_slice(&[0x55, 0xaa]);
    for (name, offset, bytes, reason) in [
        ("mbr", 0, &boot_sector[..], "MBR partition table"),
        ("gpt", 510, b"\x55\xaaEFI PART", "GPT partition table"),
        ("backup", DISK_BYTES - 512, b"EFI PART", "GPT partition table"),
        ("luks", 0, b"LUKS\xba\xbe", "LUKS"),
        ("head", MIB - 1, b"\x01", "unknown data"),
        ("tail", DISK_BYTES - MIB, b"\x01", "unknown data"),
    ] {
        rig.blank(name);
        rig.patch(name, offset, bytes);
        rig.assert_refused(&["blank", name], &[], reason);
    }
}

#[test]
fn a_file_system_made_over_a_member_is_not_mended_away() {
    let rig = Rig::new();
    rig.pool(&["a", "b", "c"]).terminate().unwrap();
    rig.patch("c", 0, b"XFSB");
    let before = rig.fingerprint("c");
    let daemon = rig.config(&["a", "b", "c"]).start().unwrap();
    assert!(daemon.run(&["disk", "list"]).unwrap().contains("XFS file system"));
    assert_fails(daemon.run(&["disk", "add", &rig.shown("c")]), "XFS file system");
    assert_eq!(rig.fingerprint("c"), before);
}

#[test]
fn a_disk_in_use_is_refused() {
    let rig = Rig::new();
    rig.blank("a");
    let holder = rig.blank("b");
    holder.lock().unwrap();
    rig.assert_refused(&["a", "b"], &[], "b is mounted or in use");
}

#[test]
fn a_mounted_device_is_refused() {
    if !root_or_skip("a_mounted_device_is_refused") {
        return;
    }
    struct Mount(String);
    impl Drop for Mount {
        fn drop(&mut self) {
            run_tool(&["umount", &self.0]);
        }
    }
    let (rig, disk) = (Rig::new(), ModelledDisk::create(Options::new(128 * MIB)).unwrap());
    let device = disk.path().to_str().unwrap();
    fs::create_dir(rig.path("mount")).unwrap();
    run_tool(&["mkfs.ext4", device]);
    run_tool(&["mount", "-o", "ro", device, &rig.shown("mount")]);
    let _mount = Mount(rig.shown("mount"));
    rig.assert_refused(&[device], &["--replicas", "1"], "is mounted or in use");
}

#[test]
fn other_pools_copies_and_minorities_are_refused() {
    let rig = Rig::new();
    rig.pool(&["a", "b"]).terminate().unwrap();
    rig.pool(&["x", "y"]).terminate().unwrap();
    rig.assert_refused(&["a", "b", "x"], &[], "x belongs to another pool");
    rig.assert_refused(
        &["a", "new,size=128M"],
        &["--disk-wait", "off"],
        "only 1 of the pool's 2 disks",
    );
    run_tool(&["cp", "--sparse=always", &rig.shown("a"), &rig.shown("copy")]);
    rig.assert_refused(&["a", "b", "copy"], &[], "are copies of one disk");
    std::os::unix::fs::symlink("a", rig.path("link")).unwrap();
    rig.assert_refused(&["a", "b", "link"], &[], "are the same disk");
    rig.assert_refused(&["a", "b", "typo"], &[], "typo does not exist");

    let daemon = rig.config(&["a", "b"]).start().unwrap();
    assert_fails(daemon.run(&["disk", "add", &rig.shown("x")]), "belongs to another pool");
    assert_fails(daemon.run(&["disk", "add", &rig.shown("copy")]), "is a copy of disk 0");
    assert_fails(daemon.run(&["disk", "add", &rig.shown("link")]), "in the pool already");
}

#[test]
fn a_newer_format_is_refused() {
    let rig = Rig::new();
    rig.pool(&["a", "b", "c"]).terminate().unwrap();
    let mut sealed = [0; 496];
    sealed[0] = 3;
    rig.patch("c", 8, &xxh3_64(&sealed).to_le_bytes());
    rig.patch("c", 16, &sealed);
    rig.assert_refused(&["a", "b", "c"], &[], "c has format version 3");
}

#[test]
fn an_intact_catalog_of_another_form_is_not_taken_for_damage() {
    let rig = Rig::new();
    rig.pool(&["a", "b", "c"]).terminate().unwrap();
    rig.edit_catalog("c", MIB, |body| *body = b"{}".into());
    rig.assert_refused(&["a", "b", "c"], &[], "c has an intact catalog in a form");
}

#[test]
fn mistakes_in_the_options_get_one_line_each() {
    let rig = Rig::new();
    let (two, new) = (["a", "b"], ["a", "b", "new,size=128M"]);
    two.iter().for_each(|name| drop(rig.blank(name)));
    rig.blank("small").set_len(127 * MIB).unwrap();
    rig.assert_refused(&["a"], &[], "too few disks for 2 replicas");
    rig.assert_refused(&["a,tier=hdd", "b,tier=ssd"], &[], "the largest tier has 1 disk");
    rig.assert_refused(&["a", "small"], &[], "a disk needs 128 MiB");
    rig.assert_refused(&["a", "b,size=1G"], &[], "leave size= out");
    rig.assert_refused(&["a", "b", "."], &[], "neither a block device nor a regular file");
    rig.assert_refused(&new, &["--cores", "9999"], "core 9999");
    rig.assert_refused(&two, &["--map-cache", "4K"], "--map-cache must be at least");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    rig.assert_refused(&new, &["--nvme-tcp", &address], "Address already in use");
}
