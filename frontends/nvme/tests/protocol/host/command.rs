//! Commands, built field by field.

use super::{field, patched};

#[derive(Clone)]
pub struct Command {
    pub sqe: Vec<u8>,
    pub data: Vec<u8>,
}

impl Command {
    pub fn new(opcode: u8, nsid: u32) -> Self {
        Self { sqe: patched(vec![0; 64], 0, &[opcode, 0x40]), data: Vec::new() }
            .dword(1, nsid)
            .set(39, &[0x5a])
    }

    pub fn set(self, offset: usize, bytes: &[u8]) -> Self {
        Self { sqe: patched(self.sqe, offset, bytes), ..self }
    }

    pub fn dword(self, index: usize, value: u32) -> Self {
        self.set(index * 4, &value.to_le_bytes())
    }

    pub fn with_cid(self, cid: u16) -> Self {
        self.set(2, &cid.to_le_bytes())
    }

    pub fn fused(self, fuse: u8) -> Self {
        self.set(1, &[0x40 | fuse])
    }

    pub fn sgl_length(self, len: usize) -> Self {
        self.dword(8, len as u32)
    }

    /// Carries `data` in the capsule.
    pub fn with_data(self, data: &[u8]) -> Self {
        Self { data: data.to_vec(), ..self }.sgl_length(data.len()).set(39, &[0x01])
    }

    /// Holds the data back until an R2T asks for it.
    pub fn by_r2t(self) -> Self {
        self.set(39, &[0x5a])
    }

    pub fn cid(&self) -> u16 {
        field(&self.sqe, 2, 2) as u16
    }

    pub fn capsule_data(&self) -> &[u8] {
        if self.sqe[39] == 0x5a { &[] } else { &self.data }
    }
}

fn on_sectors(opcode: u8, first: u64, count: usize) -> Command {
    Command::new(opcode, 1).set(40, &first.to_le_bytes()).dword(12, count as u32 - 1)
}

pub fn read(first: u64, count: usize) -> Command {
    on_sectors(0x02, first, count).sgl_length(count * 512)
}

pub fn write(first: u64, data: &[u8]) -> Command {
    on_sectors(0x01, first, data.len() / 512).with_data(data)
}

pub fn write_zeroes(first: u64, count: usize) -> Command {
    on_sectors(0x08, first, count)
}

pub fn flush() -> Command {
    Command::new(0x00, 1)
}

/// Sends 4096 bytes whatever the number of ranges, as Linux does.
pub fn deallocate(ranges: &[(u64, u32)]) -> Command {
    let mut data = vec![0; 4096];
    for (&(first, count), range) in ranges.iter().zip(data.chunks_mut(16)) {
        range[4..8].copy_from_slice(&count.to_le_bytes());
        range[8..].copy_from_slice(&first.to_le_bytes());
    }
    Command::new(0x09, 1).dword(10, ranges.len() as u32 - 1).dword(11, 1 << 2).with_data(&data)
}

pub fn identify(cns: u8, nsid: u32) -> Command {
    Command::new(0x06, nsid).dword(10, cns.into()).sgl_length(4096)
}

pub fn get_log(lid: u8, offset: u64, len: usize) -> Command {
    let numd = (len / 4 - 1) as u32;
    let command = Command::new(0x02, u32::MAX).set(40, &[lid]).set(42, &numd.to_le_bytes());
    command.set(48, &offset.to_le_bytes()).sgl_length(len)
}

pub fn set_feature(fid: u8, value: u32) -> Command {
    Command::new(0x09, 0).dword(10, fid.into()).dword(11, value)
}

pub fn get_feature(fid: u8) -> Command {
    Command::new(0x0a, 0).dword(10, fid.into())
}

pub fn event_request() -> Command {
    Command::new(0x0c, 0)
}

pub fn keep_alive() -> Command {
    Command::new(0x18, 0)
}

pub fn fabrics(fctype: u8) -> Command {
    Command::new(0x7f, fctype.into())
}

pub fn get_cap() -> Command {
    fabrics(0x04).dword(10, 1)
}

pub fn get_csts() -> Command {
    fabrics(0x04).dword(11, 0x1c)
}

pub const CC_ENABLE: u32 = 0x46_0001;
pub const CC_SHUTDOWN: u32 = CC_ENABLE | 1 << 14;

pub fn set_cc(value: u32) -> Command {
    fabrics(0x00).dword(11, 0x14).dword(12, value)
}

pub fn abort(queue_id: u16, cid: u16) -> Command {
    Command::new(0x08, 0).dword(10, u32::from(cid) << 16 | u32::from(queue_id))
}

pub fn compare(first: u64, data: &[u8]) -> Command {
    on_sectors(0x05, first, data.len() / 512).with_data(data)
}

/// A fused pair on one sector filled with one byte: Compare with CID 1, and Write with CID 2.
pub fn compare_and_write(sector: u64, old: u8, new: u8) -> [Command; 2] {
    [
        compare(sector, &[old; 512]).fused(1).with_cid(1),
        write(sector, &[new; 512]).fused(2).with_cid(2),
    ]
}

pub fn copy(destination: u64, ranges: &[(u64, usize)]) -> Command {
    let describe = |&(first, count): &(u64, usize)| [0, first, count as u64 - 1, 0];
    let data: Vec<_> = ranges.iter().flat_map(describe).flat_map(u64::to_le_bytes).collect();
    on_sectors(0x19, destination, ranges.len()).with_data(&data)
}

fn with_keys(opcode: u8, action: u8, rtype: u8, keys: &[u64]) -> Command {
    let data: Vec<_> = keys.iter().copied().flat_map(u64::to_le_bytes).collect();
    Command::new(opcode, 1).set(40, &[action, rtype]).with_data(&data)
}

/// Added to the action of a reservation command.
pub const IGNORE_KEY: u8 = 1 << 3;

/// The actions are 0 to register, 1 to unregister and 2 to replace.
pub fn register(action: u8, key: u64, new_key: u64) -> Command {
    with_keys(0x0d, action, 0, &[key, new_key])
}

/// The actions are 0 to acquire, 1 to preempt and 2 to preempt and abort.
pub fn acquire(action: u8, rtype: u8, key: u64, victim_key: u64) -> Command {
    with_keys(0x11, action, rtype, &[key, victim_key])
}

/// The actions are 0 to release and 1 to clear.
pub fn release(action: u8, rtype: u8, key: u64) -> Command {
    with_keys(0x15, action, rtype, &[key])
}

pub fn report(len: usize) -> Command {
    Command::new(0x0e, 1).dword(10, len as u32 / 4 - 1).dword(11, 1).sgl_length(len)
}
