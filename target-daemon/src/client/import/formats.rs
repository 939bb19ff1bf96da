//! Telling a raw image from one that is wrapped, compressed or in a hypervisor's format.

use anyhow::Result;
use api::bail;
use file_format::{FileFormat, Kind};

const CONVERT: &str = "convert it with `qemu-img convert -O raw`";
const DECOMPRESS: &str = "decompress it, perhaps into `vdisk import NAME - --size SIZE`";
const EXTRACT: &str = "extract the disk's image from it";

/// Offset, magic, name and remedy, of the formats that `file_format` misses in whole or in part.
const AT_THE_START: &[(usize, &[u8], &str, &str)] = &[
    (0, b"QFI\xfb", "a qcow2 image", CONVERT),
    (0, b"QED\0", "a QED image", CONVERT),
    (64, b"\x7f\x10\xda\xbe", "a VDI image", CONVERT),
    (0, b"WithoutFreeSpace", "a Parallels image", CONVERT),
    (0, b"WithouFreSpacExt", "a Parallels image", CONVERT),
    (0, b"# Disk DescriptorFile", "a VMDK descriptor", CONVERT),
    (0, b"conectix", "a VHD image", CONVERT),
    (0, b"VMA\0", "a Proxmox VMA backup", EXTRACT),
    // A skippable frame, with which pzstd begins.
    (0, b"\x50\x2a\x4d\x18", "compressed with pzstd", DECOMPRESS),
    (0, b"\x02\x21\x4c\x18", "compressed with LZ4", DECOMPRESS),
];

/// What the last sector starts with, in formats that only add a footer.
const IN_THE_FOOTER: &[(&[u8], &str)] = &[(b"conectix", "a VHD image"), (b"koly", "a DMG image")];

/// `head` is the image's first MiB, or all of it.
pub fn check_start(head: &[u8]) -> Result<()> {
    let has = |offset: usize, magic| head.get(offset..).is_some_and(|it| it.starts_with(magic));
    if let Some((.., what, remedy)) = AT_THE_START.iter().find(|it| has(it.0, it.1)) {
        return refuse(what, remedy);
    }
    let format = FileFormat::from_bytes(head);
    let name = format.short_name().unwrap_or(format.name());
    let first_member = head.split(|&byte| byte == 0).next().unwrap_or_default();
    match (format, format.kind()) {
        // File systems, which a host mounts as they are.
        (FileFormat::Iso9660 | FileFormat::Squashfs | FileFormat::AmigaDiskFile, _) => Ok(()),
        (FileFormat::TapeArchive, _) if first_member.ends_with(b".ovf") => {
            refuse("an OVA archive", EXTRACT)
        }
        (_, Kind::Archive) => refuse(&format!("an archive ({name})"), EXTRACT),
        (_, Kind::Compressed) => refuse(&format!("compressed with {}", format.name()), DECOMPRESS),
        (_, Kind::Disk) => refuse(&format!("a {name} image"), CONVERT),
        _ => Ok(()),
    }
}

pub fn check_end(last_sector: &[u8]) -> Result<()> {
    let found = IN_THE_FOOTER.iter().find(|(magic, _)| last_sector.starts_with(magic));
    found.map_or(Ok(()), |(_, what)| refuse(what, CONVERT))
}

fn refuse(what: &str, remedy: &str) -> Result<()> {
    bail!(InvalidArgument, "it is {what}: {remedy}, or add --raw to import these very bytes")
}
