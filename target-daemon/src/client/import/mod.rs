//! `vdisk import`: reads a raw image, and sends the daemon what is not zeros.

mod formats;

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use anyhow::{Context, Result};
use api::{Conversation, NewVdisk, Progress, Request, VdiskView, bail, ensure, err, show_size};
use block::{BLOCK_BYTES, MAX_TRANSFER_BYTES, SECTOR_BYTES};
use itertools::Itertools;
use rustix::io::Errno;

use super::Client;
use super::meter::Meter;
use crate::cli::ImageToImport;

const SECTOR: u64 = SECTOR_BYTES as u64;

struct Source {
    file: File,
    /// `None` for a pipe.
    size_bytes: Option<u64>,
    /// Where `chunk` starts.
    offset: u64,
    /// Whole sectors. It is empty at the end of the image.
    chunk: Vec<u8>,
    read_bytes: u64,
}

impl Source {
    fn open(path: &Path) -> Result<Self> {
        let mut file = match path == Path::new("-") {
            true => File::from(io::stdin().as_fd().try_clone_to_owned()?),
            false => File::open(path)?,
        };
        ensure!(!file.is_terminal(), InvalidArgument, "it is a terminal");
        let kind = file.metadata()?.file_type();
        let is_seekable = kind.is_file() || kind.is_block_device();
        let size_bytes = is_seekable.then(|| file.seek(SeekFrom::End(0))).transpose()?;
        let mut source = Self { file, size_bytes, offset: 0, chunk: Vec::new(), read_bytes: 0 };
        source.read_chunk()?;
        ensure!(!source.chunk.is_empty(), InvalidArgument, "it is empty");
        Ok(source)
    }

    fn advance(&mut self) -> Result<()> {
        self.offset += self.chunk.len() as u64;
        if let Some(size_bytes) = self.size_bytes {
            match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(self.offset)) {
                Ok(data) => self.offset = self.offset.max(data - data % BLOCK_BYTES as u64),
                Err(Errno::NXIO) => self.offset = self.offset.max(size_bytes),
                // Whatever cannot tell of its holes is read through.
                Err(_) => {}
            }
        }
        self.read_chunk()
    }

    fn read_chunk(&mut self) -> Result<()> {
        self.chunk.clear();
        if let Some(size_bytes) = self.size_bytes {
            self.file.seek(SeekFrom::Start(self.offset.min(size_bytes)))?;
        }
        (&self.file).take(MAX_TRANSFER_BYTES as u64).read_to_end(&mut self.chunk)?;
        self.read_bytes += self.chunk.len() as u64;
        self.chunk.resize(self.chunk.len().next_multiple_of(SECTOR_BYTES), 0);
        Ok(())
    }

    fn check_raw(&self) -> Result<()> {
        formats::check_start(&self.chunk)?;
        // A pipe's end is checked when it comes.
        let Some(size_bytes @ SECTOR..) = self.size_bytes else { return Ok(()) };
        let mut last_sector = [0; SECTOR_BYTES];
        self.file.read_exact_at(&mut last_sector, size_bytes - SECTOR)?;
        formats::check_end(&last_sector)
    }

    /// A partition table's backup is in the last sector, so the size is kept to the sector.
    fn vdisk_bytes(&self, wanted_bytes: Option<u64>) -> Result<u64> {
        let bytes = match (self.size_bytes, wanted_bytes) {
            (Some(bytes), Some(wanted)) if wanted < bytes => {
                bail!(InvalidArgument, "it has {bytes} bytes, which is more than --size")
            }
            (_, Some(bytes)) | (Some(bytes), None) => bytes,
            (None, None) => bail!(InvalidArgument, "a pipe does not tell its size: give --size"),
        };
        bytes.checked_next_multiple_of(SECTOR).context(err!(InvalidArgument, "--size is too large"))
    }

    fn send_chunk(&self, daemon: &mut Conversation) -> Result<()> {
        let is_zeros = |block: &[u8]| *block == [0; BLOCK_BYTES][..block.len()];
        let mut start = 0;
        for (blocks, are_zeros) in self.chunk.chunks(BLOCK_BYTES).map(is_zeros).dedup_with_count() {
            let data = &self.chunk[start..self.chunk.len().min(start + blocks * BLOCK_BYTES)];
            if !are_zeros {
                daemon.send_piece(self.offset + start as u64, data)?;
            }
            start += data.len();
        }
        Ok(())
    }
}

pub fn run(client: &Client, new: NewVdisk, image: &ImageToImport) -> Result<VdiskView> {
    let path = &image.file;
    let failure = || format!("cannot import {}", path.display());
    let mut source = Source::open(path).with_context(failure)?;
    if !image.raw {
        source.check_raw().with_context(failure)?;
    }
    let size_bytes = source.vdisk_bytes(image.size).with_context(failure)?;
    let mut daemon = client.connect()?;
    daemon.ask::<()>(&Request::VdiskImport { new, size_bytes })?;
    let sent = send_image(&mut source, image, size_bytes, &mut daemon).with_context(failure);
    // Unless it has had the whole image, this has the daemon delete the vDisk before it answers.
    let _ = daemon.stream().shutdown(std::net::Shutdown::Write);
    let reply = daemon.await_reply::<VdiskView>();
    Ok(sent.map(|()| reply)??)
}

/// An error is the image's. If the daemon stops listening, its reply says why.
fn send_image(
    source: &mut Source,
    image: &ImageToImport,
    size_bytes: u64,
    daemon: &mut Conversation,
) -> Result<()> {
    let (mut meter, total_bytes) = (Meter::new(), source.size_bytes.unwrap_or(size_bytes));
    let mut last_sector = [0; SECTOR_BYTES];
    while let Some(sector) = source.chunk.last_chunk() {
        last_sector = *sector;
        let end = source.offset + source.chunk.len() as u64;
        if end > size_bytes {
            bail!(InvalidArgument, "it goes on past the vDisk's {}", show_size(size_bytes));
        }
        if source.send_chunk(daemon).is_err() {
            return Ok(());
        }
        meter.show("importing", Some(Progress { done_bytes: end.min(total_bytes), total_bytes }));
        source.advance()?;
    }
    if source.size_bytes.is_none() {
        if !image.raw {
            formats::check_end(&last_sector)?;
        }
        // A pipe ends in the same way whether its writer finished or died.
        ensure!(
            image.pad || image.size.is_some_and(|wanted| source.read_bytes >= wanted),
            InvalidArgument,
            "it ended after {} of {size_bytes} bytes: if that is the whole image, give that as \
             --size, or add --pad to fill the rest with zeros",
            source.read_bytes
        );
    }
    let _ = daemon.end_pieces();
    Ok(())
}
