//! SCSI commands, from the tables of SPC-4 and SBC-3.

use vdisk::DeviceId;

#[derive(Debug, Clone, Default)]
pub struct Command {
    pub cdb: Vec<u8>,
    /// The R and W bits and the task attribute.
    pub flags: u8,
    pub expected_bytes: usize,
    pub data: Vec<u8>,
    pub lun: u8,
}

impl Command {
    pub fn reading(self, expected_bytes: usize) -> Self {
        Self { flags: 0x40, expected_bytes, ..self }
    }

    pub fn writing(self, data: &[u8]) -> Self {
        Self { flags: 0x20, expected_bytes: data.len(), data: data.to_vec(), ..self }
    }

    pub fn with_byte(mut self, index: usize, value: u8) -> Self {
        self.cdb[index] = value;
        self
    }

    pub fn with_attribute(self, attribute: u8) -> Self {
        Self { flags: self.flags | attribute, ..self }
    }
}

pub fn raw(cdb: &[u8]) -> Command {
    Command { cdb: cdb.to_vec(), ..Command::default() }
}

/// A CDB with an LBA and a count, where its opcode's group has them.
pub fn ranged(opcode: u8, lba: u64, count: usize) -> Command {
    let (lba, count) = (lba.to_be_bytes(), (count as u32).to_be_bytes());
    raw(&match opcode >> 5 {
        0 => [&[opcode], &lba[5..], &count[3..], &[0]].concat(),
        1 | 2 => [&[opcode, 0], &lba[4..], &[0], &count[2..], &[0]].concat(),
        5 => [&[opcode, 0], &lba[4..], &count[..], &[0, 0]].concat(),
        _ => [&[opcode, 0], &lba[..], &count[..], &[0, 0]].concat(),
    })
}

pub fn test_unit_ready() -> Command {
    raw(&[0; 6])
}

pub fn read(lba: u64, count: usize) -> Command {
    ranged(0x88, lba, count).reading(count * 512)
}

pub fn write(lba: u64, data: &[u8]) -> Command {
    ranged(0x8a, lba, data.len() / 512).writing(data)
}

pub fn compare_and_write(lba: u64, expected: &[u8], data: &[u8]) -> Command {
    ranged(0x89, lba, data.len() / 512).writing(&[expected, data].concat())
}

pub fn write_same(lba: u64, count: usize, byte: u8) -> Command {
    ranged(0x93, lba, count).writing(&[byte; 512])
}

pub fn unmap(ranges: &[(u64, u32)]) -> Command {
    let len = 16 * ranges.len() as u16;
    let mut list = [(len + 6).to_be_bytes(), len.to_be_bytes(), [0; 2], [0; 2]].concat();
    for (lba, count) in ranges {
        list.extend([&lba.to_be_bytes()[..], &count.to_be_bytes(), &[0; 4]].concat());
    }
    ranged(0x42, 0, list.len()).writing(&list)
}

pub fn inquiry() -> Command {
    raw(&[0x12, 0, 0, 0, 255, 0]).reading(255)
}

pub fn vpd(page: u8) -> Command {
    inquiry().with_byte(1, 1).with_byte(2, page)
}

pub fn mode_sense(page: u8, subpage: u8) -> Command {
    raw(&[0x1a, 0x08, page, subpage, 255, 0]).reading(255)
}

pub fn read_capacity() -> Command {
    ranged(0x9e, 0, 32).with_byte(1, 0x10).reading(32)
}

pub fn lba_status(lba: u64) -> Command {
    ranged(0x9e, lba, 24).with_byte(1, 0x12).reading(24)
}

pub fn report_luns() -> Command {
    ranged(0xa0, 0, 256).reading(256)
}

pub fn reserve() -> Command {
    raw(&[0x16, 0, 0, 0, 0, 0])
}

pub fn release() -> Command {
    reserve().with_byte(0, 0x17)
}

pub fn persistent_in(action: u8) -> Command {
    ranged(0x5e, 0, 4096).with_byte(1, action).reading(4096)
}

pub fn persistent_out(action: u8, kind: u8, key: u64, action_key: u64) -> Command {
    let list = [key, action_key, 0].map(u64::to_be_bytes).concat();
    raw(&[0x5f, action, kind, 0, 0, 0, 0, 0, 24, 0]).writing(&list)
}

pub fn register(key: u64) -> Command {
    persistent_out(6, 0, 0, key)
}

/// Each segment is a source LBA, a destination LBA and a count, from the first device to the last.
pub fn extended_copy(devices: &[DeviceId], segments: &[(u64, u64, u16)]) -> Command {
    const NO_LIST_ID: u8 = 0x18;
    let mut list = vec![0; 16];
    list[1] = NO_LIST_ID;
    list[2..4].copy_from_slice(&(32 * devices.len() as u16).to_be_bytes());
    list[8..12].copy_from_slice(&(28 * segments.len() as u32).to_be_bytes());
    for DeviceId(naa) in devices {
        list.extend([&[0xe4, 0, 0, 0, 1, 3, 0, 16], &naa[..], &[0, 0, 0, 0, 0, 0, 2, 0]].concat());
    }
    for (source, destination, count) in segments {
        list.extend([2, 0, 0, 24, 0, 0, 0, devices.len() as u8 - 1, 0, 0]);
        list.extend(count.to_be_bytes());
        list.extend([source, destination].map(|lba| lba.to_be_bytes()).concat());
    }
    ranged(0x83, 0, list.len()).writing(&list)
}
