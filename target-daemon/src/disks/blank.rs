//! Making sure that a disk is blank between its ends, and making it so.

use std::io;
use std::ops::Range;

use anyhow::{Context, Result};
use api::{ensure, show_size};
use io_engine::Device;
use rustix::fs::{SeekFrom, seek};

const CHUNK_BYTES: u64 = 1 << 20;
/// File systems keep spare superblocks here, and most fill a disk from its start.
const LEADING_CHUNKS: u64 = 256;
/// A hard disk takes about 10 s to seek so often.
const SAMPLED_CHUNKS: u64 = 768;
const ERASURE_STEP_BYTES: u64 = 256 << 20;

/// Reads all of a disk of up to 1 GiB, and as much of a larger one, from all over it.
pub fn check_blank(name: &str, device: &Device) -> Result<()> {
    let size_bytes = device.size_bytes();
    let mut chunk = vec![0; CHUNK_BYTES as usize];
    let mut read_up_to = 0;
    for sampled in sample(size_bytes.div_ceil(CHUNK_BYTES)).map(|chunk| chunk * CHUNK_BYTES) {
        let Some(offset) = skip_hole(device, sampled.max(read_up_to)) else { break };
        let chunk = &mut chunk[..CHUNK_BYTES.min(size_bytes - offset) as usize];
        device.read_at(offset, chunk).with_context(|| format!("cannot read {name}"))?;
        ensure!(
            chunk.iter().all(|&byte| byte == 0),
            FailedPrecondition,
            "{name} holds unknown data at {}, and was left untouched: {WIPE_ADVICE}",
            show_size(offset)
        );
        read_up_to = offset + CHUNK_BYTES;
    }
    Ok(())
}

pub const WIPE_ADVICE: &str = "if that can go, run `sidestep disk wipe` on it";

fn sample(chunks: u64) -> impl Iterator<Item = u64> {
    let rest = chunks.saturating_sub(LEADING_CHUNKS);
    let spread = (0..SAMPLED_CHUNKS).map(move |step| LEADING_CHUNKS + rest * step / SAMPLED_CHUNKS);
    (0..LEADING_CHUNKS).chain(spread)
}

/// The first chunk from `offset` on that may hold data.
fn skip_hole(device: &Device, offset: u64) -> Option<u64> {
    let next = match device.fd().map(|fd| seek(fd, SeekFrom::Data(offset))) {
        Some(Ok(next)) => next - next % CHUNK_BYTES,
        Some(Err(rustix::io::Errno::NXIO)) => return None,
        _ => offset,
    };
    (next < device.size_bytes()).then_some(next)
}

/// Zeroes `bytes` of the disk in steps, and tells after each how far it has got. It stops early if
/// `goes_on` says so.
pub fn erase(
    device: &Device,
    bytes: Range<u64>,
    mut goes_on: impl FnMut(u64) -> bool,
) -> io::Result<()> {
    for offset in bytes.clone().step_by(ERASURE_STEP_BYTES as usize) {
        let len = ERASURE_STEP_BYTES.min(bytes.end - offset);
        device.erase(offset, len)?;
        if !goes_on(offset + len) {
            return Err(io::ErrorKind::Interrupted.into());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use io_engine::DeviceOptions;

    use super::*;

    #[test]
    fn one_block_is_found_anywhere_on_a_small_disk_or_in_a_sparse_file() {
        let folder = tempfile::tempdir().unwrap();
        let mut options = DeviceOptions::default();
        options.create_bytes = Some(1 << 40);
        let sparse = Device::open(&folder.path().join("disk"), &options).unwrap();
        for device in [sparse, Device::memory((260 << 20) + 4096).unwrap()] {
            check_blank("it", &device).unwrap();
            for offset in [5 << 20, (257 << 20) + 8192, device.size_bytes() / 8192 * 4096] {
                device.write_at(offset, &[1; 4096]).unwrap();
                assert!(check_blank("it", &device).is_err(), "{offset}");
                erase(&device, offset..offset + 4096, |_| true).unwrap();
            }
        }
    }
}
