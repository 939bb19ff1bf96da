//! The `disk` commands.

use std::fs;

use anyhow::{Context, Result};
use api::{
    DiskSpec, DiskView, MemberState, Progress, Request, bail, ensure, err, printable, show_size,
    word,
};
use placement_core::DiskId;
use serde_json::json;

use super::meter::Meter;
use super::{Client, confirm, tables};
use crate::cli::{Consent, DiskCommand};
use crate::disks::{describe, erase, named_disk, names_same_disk, open_whole};
use crate::known_pools::KnownPools;

pub fn run(client: &Client, command: DiskCommand) -> Result<()> {
    use DiskCommand::*;
    let (request, wait) = match command {
        List => return client.show_answer(&Request::DiskList, |it: &Vec<_>| tables::disks(it)),
        Wipe { path, consent } => return wipe(client, &path, &consent),
        Add { spec, node, waiting } => (Request::DiskAdd { spec, node }, waiting.wait),
        Drain { disk, cancel: true, waiting } => (Request::DiskCancelDrain { disk }, waiting.wait),
        Drain { disk, waiting, .. } => (Request::DiskDrain { disk }, waiting.wait),
        Fail { disk } => (Request::DiskFail { disk }, false),
        Remove { disk, waiting } => (Request::DiskRemove { disk }, waiting.wait),
    };
    let asked: DiskView = client.ask(&request)?;
    let mut meter = Meter::new();
    let now = loop {
        match client.status()?.disks.into_iter().find(|disk| disk.id == asked.id) {
            Some(disk) if wait && !is_done(&request, &disk)? => {
                meter.show_and_rest(&format!("{disk} is {}", word(disk.state)), disk.progress);
            }
            now => break now,
        }
    };
    drop(meter);
    let Some(disk) = now else { return show_removed(client, asked) };
    let status = client.status()?;
    client.show(&disk, |disk| tables::changed_disk(disk, &request, &status))
}

/// Whether the work that `request` began on `disk` has ended. It is an error if it never will.
fn is_done(request: &Request, disk: &DiskView) -> Result<bool> {
    let state = word(disk.state);
    match request {
        Request::DiskRemove { .. } => {
            ensure!(disk.removing, FailedPrecondition, "the removal of {disk} was cancelled");
            Ok(false)
        }
        Request::DiskDrain { .. } => {
            let goes_on = matches!(disk.state, MemberState::Draining | MemberState::Drained);
            ensure!(goes_on, FailedPrecondition, "the drain has stopped: {disk} is {state}");
            Ok(disk.state == MemberState::Drained || disk.removing && disk.used_bytes == 0)
        }
        _ => {
            ensure!(disk.state.is_working(), FailedPrecondition, "{disk} has {state}");
            Ok(disk.state != MemberState::Filling)
        }
    }
}

fn show_removed(client: &Client, last: DiskView) -> Result<()> {
    let (id, node) = (DiskId(last.id), last.node.clone());
    // The disk has left, whether or not its node can still be asked.
    let was_erased = client.ask(&Request::DiskWasErased { id, node }).unwrap_or(false);
    let left = DiskView { state: MemberState::Removed, removing: false, progress: None, ..last };
    if was_erased {
        return client.show(&left, |disk| format!("Removed and erased {disk}."));
    }
    let advice = "It may still hold data: `sidestep disk wipe` erases that.";
    client.show(&left, |disk| format!("Removed {disk}. {advice}"))
}

/// It needs no daemon.
fn wipe(client: &Client, path: &str, consent: &Consent) -> Result<()> {
    let spec = named_disk(path).map_err(|error| err!(InvalidArgument, "{error}"))?;
    refuse_loop_backing(&spec)?;
    // The lock is held from here on, so the disk that is described is the one that is erased.
    let device = open_whole(&spec)?;
    let (name, total_bytes) = (&spec.name, device.size_bytes());
    let (size, held) = (show_size(total_bytes), describe(name, &device));
    confirm(consent, &format!("this erases {name}, which holds {held}"), || {
        Ok(format!("Erase all {size} of {name}, which holds {held}?"))
    })?;
    let mut meter = Meter::new();
    // From the start, so that a wipe cut short leaves no label on what is left.
    erase(&device, 0..total_bytes, |done_bytes| {
        meter.show("erasing", Some(Progress { done_bytes, total_bytes }));
        true
    })
    .with_context(|| format!("cannot erase {name}"))?;
    drop(meter);
    // If this fails, `serve` says what to do.
    let _ = KnownPools::of(&client.dir).forget_disk(&spec);
    let wiped = json!({ "path": name, "size_bytes": total_bytes });
    client.show(&wiped, |_| format!("Wiped {}.", printable(name)))
}

/// A loop device takes no lock on what is under it.
fn refuse_loop_backing(spec: &DiskSpec) -> Result<()> {
    for device in fs::read_dir("/sys/block").into_iter().flatten().flatten() {
        let backing = fs::read_to_string(device.path().join("loop/backing_file"));
        if backing.is_ok_and(|path| names_same_disk(spec, path.trim_end_matches('\n'))) {
            bail!(InUse, "{} is in use by /dev/{}", spec.name, device.file_name().display());
        }
    }
    Ok(())
}
