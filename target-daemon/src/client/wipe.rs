//! `disk wipe`, which needs no daemon.

use std::fs;

use anyhow::{Context, Result};
use api::{DiskSpec, Progress, bail, err, printable, show_size};
use serde_json::json;

use super::meter::Meter;
use super::{Client, confirm};
use crate::cli::Consent;
use crate::disks::{Unusable, describe, erase, named_disk, names_same_disk, open_whole};
use crate::known_pools::KnownPools;

impl Client {
    pub(super) fn wipe(&self, path: &str, consent: &Consent) -> Result<()> {
        let spec = named_disk(path).map_err(|error| err!(InvalidArgument, "{error}"))?;
        refuse_loop_backing(&spec)?;
        // The lock is held from here on, so the disk that is described is the one that is erased.
        let device = open_whole(&spec).map_err(Unusable::into_error)?;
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
        let _ = KnownPools::of(&self.dir).forget_disk(&spec);
        let wiped = json!({ "path": name, "size_bytes": total_bytes });
        self.show(&wiped, |_| format!("Wiped {}.", printable(name)))
    }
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
