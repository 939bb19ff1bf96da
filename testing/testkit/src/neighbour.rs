//! Load on a disk that does not come from the target.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use rustix::process::setpriority_process;
use rustix::thread::gettid;

const BLOCK_BYTES: usize = 4096;
const LOWEST_PRIORITY: i32 = 19;

/// Aligned for `O_DIRECT`.
#[repr(align(4096))]
pub(crate) struct Block(pub [u8; BLOCK_BYTES]);

/// Reads random 4 KiB blocks of a device, past the page cache, until it is stopped or dropped.
pub struct Neighbour {
    /// The readers end when this is dropped.
    alive: Arc<()>,
    readers: Vec<JoinHandle<io::Result<u64>>>,
}

impl Neighbour {
    /// Keeps `depth` reads in flight.
    pub fn start(device: &Path, depth: usize) -> Result<Self> {
        let opened = File::options().read(true).custom_flags(libc::O_DIRECT).open(device);
        let mut file = opened.with_context(|| format!("cannot open {}", device.display()))?;
        let blocks = file.seek(SeekFrom::End(0))? / BLOCK_BYTES as u64;
        let (file, alive) = (Arc::new(file), Arc::new(()));
        let spawn = |_| {
            let (file, alive) = (file.clone(), Arc::downgrade(&alive));
            thread::spawn(move || read_while(&alive, &file, blocks))
        };
        Ok(Self { readers: (0..depth).map(spawn).collect(), alive })
    }

    /// Waits for the reads in flight, and returns how many were made in all.
    pub fn stop(self) -> Result<u64> {
        drop(self.alive);
        let counts = self.readers.into_iter().map(|it| it.join().expect("a reader does not panic"));
        counts.sum::<io::Result<u64>>().context("the neighbour's read failed")
    }
}

fn read_while(alive: &Weak<()>, file: &File, blocks: u64) -> io::Result<u64> {
    // It is to compete for the disk, and not for the processor.
    setpriority_process(Some(gettid()), LOWEST_PRIORITY)?;
    let (mut block, mut reads) = (Block([0; _]), 0);
    while alive.strong_count() > 0 {
        let offset = rand::random_range(0..blocks.max(1)) * BLOCK_BYTES as u64;
        file.read_exact_at(&mut block.0, offset)?;
        reads += 1;
    }
    Ok(reads)
}
