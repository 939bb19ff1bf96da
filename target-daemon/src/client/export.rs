//! `vdisk export`: writes what the daemon sends to a sparse file, or to standard output.

use std::fs::{self, File, TryLockError};
use std::io::{self, IsTerminal, Read, Write};
use std::iter::once;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use api::{
    Conversation, Exported, ImageName, Piece, Progress, Request, bail, ensure, err, show_size,
};
use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::meter::Meter;
use super::{Client, confirm};
use crate::cli::Consent;
use crate::disks::{WIPE_ADVICE, read_label};

/// An image holds whatever its VM did, so it starts private.
const MODE: u32 = 0o600;
const DRAFT_PREFIX: &str = ".sidestep-export-";

/// A file that gets its name only once it is whole. Where the file system allows, it has none until
/// then, so that not even a kill leaves it behind.
struct Draft {
    file: File,
    is_named: bool,
    draft_path: PathBuf,
    path: PathBuf,
    may_replace: bool,
}

impl Draft {
    fn new((path, may_replace): (PathBuf, bool)) -> Result<Self> {
        let folder = path.parent().context(err!(InvalidArgument, "it is not a file's path"))?;
        delete_abandoned_drafts(folder);
        let draft_path = folder.join(format!("{DRAFT_PREFIX}{}", std::process::id()));
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let nameless = rustix::fs::open(folder, flags, Mode::from_raw_mode(MODE));
        let is_named = nameless.is_err();
        let named = |_| File::options().write(true).create_new(true).mode(MODE).open(&draft_path);
        let file = nameless.map(File::from).or_else(named)?;
        // Where there are no locks, no draft is taken for abandoned.
        _ = file.try_lock();
        Ok(Self { file, is_named, draft_path, path, may_replace })
    }

    fn finish(mut self) -> Result<()> {
        self.file.sync_all()?;
        if !self.is_named {
            let own = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            rustix::fs::linkat(CWD, own, CWD, &self.draft_path, AtFlags::SYMLINK_FOLLOW)?;
            self.is_named = true;
        }
        let flags = if self.may_replace { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
        match rustix::fs::renameat_with(CWD, &self.draft_path, CWD, &self.path, flags) {
            // NFS has no such flag.
            Err(Errno::INVAL) if !self.path.exists() => fs::rename(&self.draft_path, &self.path)?,
            Err(Errno::INVAL | Errno::EXIST) => {
                bail!(AlreadyExists, "another file has taken its name meanwhile")
            }
            renamed => renamed?,
        }
        self.is_named = false;
        Ok(File::open(self.path.parent().expect("it was checked"))?.sync_all()?)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_named {
            let _ = fs::remove_file(&self.draft_path);
        }
    }
}

/// Those of this user's killed exports. An empty one may be a running export's, about to be locked.
fn delete_abandoned_drafts(folder: &Path) {
    let is_abandoned = |entry: &fs::DirEntry| {
        let name = entry.file_name();
        let pid = name.to_str().and_then(|name| name.strip_prefix(DRAFT_PREFIX));
        let is_ours = |it: fs::Metadata| {
            it.is_file() && it.len() > 0 && it.uid() == rustix::process::geteuid().as_raw()
        };
        pid.is_some_and(|pid| pid.parse::<u32>().is_ok())
            && entry.metadata().is_ok_and(is_ours)
            // NFS locks only a file that is open for writing.
            && File::options().write(true).open(entry.path()).is_ok_and(|it| it.try_lock().is_ok())
    };
    for draft in fs::read_dir(folder).into_iter().flatten().flatten().filter(is_abandoned) {
        _ = fs::remove_file(draft.path());
    }
}

/// Returns the path with its links followed, and whether a file there may be replaced.
fn check_destination(path: &Path, consent: &Consent) -> Result<(PathBuf, bool)> {
    let Ok(found) = fs::metadata(path) else {
        return Ok((std::path::absolute(path)?, consent.yes));
    };
    ensure!(
        found.is_file(),
        InvalidArgument,
        "it is not a regular file: for a device or a pipe, export to '-'"
    );
    // A daemon holds this lock on each of its disks.
    let is_locked = matches!(File::open(path)?.try_lock(), Err(TryLockError::WouldBlock));
    ensure!(!is_locked, InUse, "it is in use, perhaps as a disk of a pool");
    let shown = path.display();
    let has_label = matches!(read_label(&shown.to_string()), Ok(Some(_)));
    ensure!(!has_label, FailedPrecondition, "it is a disk of a pool: {WIPE_ADVICE}");
    confirm(consent, &format!("replacing {shown} destroys its data"), || {
        Ok(format!("Replace {shown}?"))
    })?;
    Ok((fs::canonicalize(path)?, true))
}

fn receive_image(
    daemon: &mut Conversation,
    total_bytes: u64,
    mut write: impl FnMut(Piece) -> Result<()>,
) -> Result<Exported> {
    let mut meter = Meter::new();
    while let Some(piece) = daemon.receive_piece()? {
        meter.show("exporting", Some(Progress { done_bytes: piece.offset, total_bytes }));
        write(piece)?;
    }
    Ok(daemon.await_reply()?)
}

pub fn run(
    client: &Client,
    image: ImageName,
    path: &Path,
    salvage: bool,
    consent: &Consent,
) -> Result<()> {
    if path == Path::new("-") {
        return export_to_stdout(client, image, salvage);
    }
    let failure = || format!("cannot write {}", path.display());
    let draft = check_destination(path, consent).and_then(Draft::new).with_context(failure)?;
    let mut daemon = client.connect()?;
    let size_bytes = daemon.ask(&Request::VdiskExport { image: image.clone(), salvage })?;
    draft.file.set_len(size_bytes).with_context(failure)?;
    let exported = receive_image(&mut daemon, size_bytes, |Piece { offset, data }| {
        draft.file.write_all_at(&data, offset).with_context(failure)
    })?;
    draft.finish().with_context(failure)?;
    client.show(&exported, |it| {
        let (size, data) = (show_size(it.size_bytes), show_size(it.data_bytes));
        let done = format!("Exported {image} to {}: {size}, with {data} of data.", path.display());
        once(done).chain(losses(it)).collect::<Vec<_>>().join("\n")
    })
}

fn losses(exported: &Exported) -> impl Iterator<Item = String> {
    let zeros = exported.unreadable.first().map(|first| {
        let (size, at) = (show_size(exported.unreadable_bytes), first.offset_bytes);
        format!("{size} could not be read, the first of it at byte {at}, and was left as zeros.")
    });
    let stale =
        "The vDisk is offline, so any of its last writes may be missing: check its file systems.";
    zeros.into_iter().chain(exported.may_lack_writes.then(|| stale.into()))
}

/// A stream has no holes, so they go as zeros. Only what a salvage has lost is printed beside it.
fn export_to_stdout(client: &Client, image: ImageName, salvage: bool) -> Result<()> {
    let stdout = io::stdout();
    ensure!(!stdout.is_terminal(), InvalidArgument, "standard output is a terminal: redirect it");
    let mut out = File::from(stdout.as_fd().try_clone_to_owned()?);
    let (mut daemon, mut position) = (client.connect()?, 0);
    let size_bytes = daemon.ask(&Request::VdiskExport { image, salvage })?;
    let exported = receive_image(&mut daemon, size_bytes, |Piece { offset, data }| {
        let zeros = io::repeat(0).take(offset.saturating_sub(position));
        position = offset + data.len() as u64;
        let written = io::copy(&mut io::BufReader::with_capacity(1 << 20, zeros), &mut out);
        written.and_then(|_| out.write_all(&data)).context("cannot write the image")
    })?;
    Ok(losses(&exported).try_for_each(|line| writeln!(io::stderr(), "{line}"))?)
}
