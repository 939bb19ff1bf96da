//! Pairs of files with every block written, so that no target begins with holes to fill.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rand::RngExt;
use rustix::fs::{SeekFrom, seek};
use tempfile::TempDir;

/// The daemon takes a disk for blank if this much at each end is zeros.
const MARGIN_BYTES: usize = 1 << 20;
const CHUNK_BYTES: usize = 4 << 20;
const ALIGNMENT: usize = 4096;

/// A folder that is removed when this is dropped. Its files are kept from one round to the next,
/// since writing them takes longer than most cases.
pub struct Files(TempDir);

impl Files {
    pub fn new(scratch: &Path) -> Result<Self> {
        let dir = TempDir::with_prefix_in("sidestep-compare.", scratch);
        dir.map(Self).with_context(|| format!("cannot use {} for disk files", scratch.display()))
    }

    /// Two blank files of `size_bytes`, which is whole MiB.
    pub fn pair(&self, owner: &str, size_bytes: u64) -> Result<[PathBuf; 2]> {
        let paths = [0, 1].map(|index| self.0.path().join(format!("{owner}{index}")));
        for path in &paths {
            write_whole(path, size_bytes)
                .with_context(|| format!("cannot write {} with O_DIRECT", path.display()))?;
        }
        Ok(paths)
    }

    /// Empties the caches under the files, so that no case pays for what was written before it.
    pub fn flush(&self) -> Result<()> {
        for entry in fs::read_dir(self.0.path())? {
            File::open(entry?.path())?.sync_all()?;
        }
        Ok(())
    }
}

fn write_whole(path: &Path, size_bytes: u64) -> Result<()> {
    let mut options = OpenOptions::new();
    let file = options.write(true).create(true).custom_flags(libc::O_DIRECT).open(path)?;
    file.set_len(size_bytes)?;
    let mut buffer = vec![0; CHUNK_BYTES + ALIGNMENT];
    let start = buffer.as_ptr().align_offset(ALIGNMENT);
    let chunk = &mut buffer[start..][..CHUNK_BYTES];
    for offset in [0, size_bytes - MARGIN_BYTES as u64] {
        file.write_all_at(&chunk[..MARGIN_BYTES], offset)?;
    }
    // A hypervisor or a drive may keep zeros as a hole of its own.
    rand::rng().fill(chunk);
    // Space that is reserved but unwritten counts as a hole too.
    let mut hole = seek(&file, SeekFrom::Hole(0))?;
    while hole != size_bytes {
        let end = seek(&file, SeekFrom::Data(hole))?.min(hole + CHUNK_BYTES as u64);
        file.write_all_at(&chunk[..(end - hole) as usize], hole)?;
        hole = seek(&file, SeekFrom::Hole(end))?;
    }
    Ok(file.sync_all()?)
}

#[cfg(test)]
mod tests {
    use rustix::fs::{FallocateFlags, fallocate};

    use super::*;

    #[test]
    fn a_used_file_comes_back_blank_and_without_holes() -> Result<()> {
        const SIZE_BYTES: u64 = 8 << 20;
        let files = Files::new(std::env::current_exe()?.parent().unwrap())?;
        let [path, _] = files.pair("disk", SIZE_BYTES)?;
        let file = OpenOptions::new().write(true).open(&path)?;
        file.write_all_at(b"label", 0)?;
        file.write_all_at(b"label", SIZE_BYTES - 5)?;
        fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 2 << 20, 2 << 20)?;
        fallocate(&file, FallocateFlags::KEEP_SIZE, 3 << 20, 1 << 20)?;

        files.pair("disk", SIZE_BYTES)?;
        let bytes = fs::read(&path)?;
        let is_zeros = |mib: &[u8]| mib.iter().all(|&byte| byte == 0);
        let zeros: Vec<_> = bytes.chunks(1 << 20).map(is_zeros).collect();
        assert_eq!(zeros, [true, false, false, false, false, false, false, true]);
        Ok(())
    }
}
