//! Naming what a disk holds, so that a refusal can say what it has spared.

/// Offset, magic and name. Containers and file systems come before the boot sector that they may
/// also have.
const AT_THE_START: &[(usize, &[u8], &str)] = &[
    (0, b"LUKS\xba\xbe", "a LUKS encrypted volume"),
    (0, MD_MAGIC, MD_MEMBER),
    (4096, MD_MAGIC, MD_MEMBER),
    (24, b"LVM2 001", LVM_VOLUME),
    (536, b"LVM2 001", LVM_VOLUME),
    (0, b"bluestore block device", "a Ceph OSD"),
    (0, b"QFI\xfb", "a qcow2 image"),
    (0, b"XFSB", "an XFS file system"),
    (0, b"hsqs", "a squashfs file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (54, b"FAT1", FAT),
    (82, b"FAT32   ", FAT),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (65_600, b"_BHRfS_M", "a btrfs file system"),
    (32_769, b"CD001", "an ISO 9660 file system"),
    (4086, b"SWAPSPACE2", SWAP),
    (16_374, b"SWAPSPACE2", SWAP),
    (65_526, b"SWAPSPACE2", SWAP),
    (512, b"EFI PART", GPT),
    (4096, b"EFI PART", GPT),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (510, b"\x55\xaa", "an MBR partition table"),
];

/// Distance from the end, magic and name.
const AT_THE_END: &[(usize, &[u8], &str)] = &[
    (512, b"EFI PART", GPT),
    (4096, b"EFI PART", GPT),
    (8192, MD_MAGIC, MD_MEMBER),
    (65_536, MD_MAGIC, MD_MEMBER),
];

const MD_MAGIC: &[u8] = &0xa92b_4efc_u32.to_le_bytes();
const MD_MEMBER: &str = "a member of an md RAID array";
const LVM_VOLUME: &str = "an LVM physical volume";
const FAT: &str = "a FAT file system";
const SWAP: &str = "swap space";
const GPT: &str = "a GPT partition table";

/// `head` is the first MiB of a disk.
pub fn recognise_start(head: &[u8]) -> Option<&'static str> {
    AT_THE_START.iter().find(|(offset, magic, _)| head[*offset..].starts_with(magic)).map(|it| it.2)
}

/// `tail` is the last MiB of a disk.
pub fn recognise_end(tail: &[u8]) -> Option<&'static str> {
    let has = |back: usize, magic| tail[tail.len() - back..].starts_with(magic);
    AT_THE_END.iter().find(|(back, magic, _)| has(*back, magic)).map(|it| it.2)
}
