//! Taking, cloning, rolling back to and deleting snapshots.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use api::{ImageName, NewVdisk, SnapshotView, VdiskView, check_name};
use crossbeam_channel::RecvTimeoutError;
use store::catalog::{Snapshot, VDisk};
use tracing::info;

use super::Daemon;
use super::vdisks::{check_writable, find_image, find_vdisk};
use crate::shard::{Command, Event, Image, Obstacle, Shards, VdiskId};
use crate::system::{random_uuid, unix_seconds};

/// How long a snapshot waits for the writes that are in it.
const TIMEOUT: Duration = Duration::from_secs(60);

/// A snapshot that the catalog does not list. The store is told to drop it when this is dropped.
pub struct Unlisted<'a> {
    shards: &'a Shards,
    vdisk: VdiskId,
    pub snapshot: Snapshot,
    is_kept: bool,
}

impl Drop for Unlisted<'_> {
    fn drop(&mut self) {
        if !self.is_kept {
            self.shards.send(Command::AbandonSnapshot(self.vdisk, self.snapshot.id));
        }
    }
}

fn check_unused(vdisk: &VDisk, name: &str) -> Result<()> {
    let is_taken = vdisk.named_snapshots().any(|(other, _)| other == name);
    ensure!(!is_taken, "snapshot {}@{name} exists already", vdisk.name);
    Ok(())
}

impl Daemon {
    pub fn take_snapshot(&self, vdisk: &str, name: &str) -> Result<SnapshotView> {
        check_name(name, "snapshot")?;
        let (owned_vdisk, owned_name) = (vdisk.to_owned(), name.to_owned());
        let (id, epoch) = self.control.call(move |ledger| {
            let vdisk = find_vdisk(ledger.catalog.contents(), &owned_vdisk)?;
            check_unused(vdisk, &owned_name)
                .and_then(|()| check_writable(ledger))
                .map(|()| (vdisk.id, ledger.epoch_of(vdisk.id)))
        })?;
        let mut unlisted =
            self.cut(id).with_context(|| format!("cannot take a snapshot of vDisk {vdisk}"))?;
        let (snapshot, owned_name) = (unlisted.snapshot.clone(), name.to_owned());
        self.edit_entry(id, move |ledger, vdisk| {
            ensure!(
                ledger.epoch_of(id) == epoch,
                "the vDisk has changed owners meanwhile: try again"
            );
            check_unused(vdisk, &owned_name)?;
            vdisk.snapshots.push(Snapshot { name: Some(owned_name), ..snapshot });
            vdisk.snapshots.sort_by_key(|snapshot| snapshot.id);
            Ok(())
        })?;
        unlisted.is_kept = true;
        info!(vdisk, snapshot = name, "took a snapshot");
        self.snapshot_view(id, name)
    }

    /// Returns once the snapshot's contents are durable.
    pub(super) fn cut(&self, vdisk: VdiskId) -> Result<Unlisted<'_>> {
        let (id, size_bytes, answers) = self.shards.begin_snapshot(vdisk)?;
        let snapshot = Snapshot {
            id,
            name: None,
            uuid: random_uuid(),
            size_bytes,
            taken_unix_seconds: unix_seconds(),
            reservations: Default::default(),
        };
        let unlisted = Unlisted { shards: &self.shards, vdisk, snapshot, is_kept: false };
        match answers.recv_timeout(TIMEOUT) {
            Ok(Event::Answered { result: Ok(()), .. }) => Ok(unlisted),
            Ok(_) | Err(RecvTimeoutError::Disconnected) => bail!(Obstacle::OutOfService),
            Err(RecvTimeoutError::Timeout) => bail!(
                "the writes before it did not end in {} s: see `sidestep status`",
                TIMEOUT.as_secs()
            ),
        }
    }

    pub fn clone_snapshot(&self, source: &ImageName, new: NewVdisk) -> Result<VdiskView> {
        let source = source.clone();
        let id = self.add_vdisk(new, move |contents, name| {
            let Image { vdisk, snapshot } = find_image(contents, &source)?;
            let vdisk = contents.vdisk(vdisk).expect("it has just been found");
            let snapshot = snapshot.and_then(|id| vdisk.snapshot(id));
            let snapshot = snapshot.context("only a snapshot can be cloned")?;
            Ok(vdisk.clone_from_snapshot(snapshot, name, random_uuid()))
        })?;
        self.vdisk_view(id)
    }

    pub fn roll_back(&self, name: &ImageName) -> Result<VdiskView> {
        ensure!(name.snapshot.is_some(), "a rollback needs a snapshot");
        let owned_name = name.clone();
        let (image, _claim, ticket) = self.control.call(move |ledger| {
            let image = find_image(ledger.catalog.contents(), &owned_name)?;
            check_writable(ledger)?;
            anyhow::Ok((image, ledger.claim(image, "a rollback"), ledger.catalog.ticket()))
        })?;
        // The snapshot may be so new that a crash would still take it back.
        self.control.wait_for_edit(image.vdisk, ticket)?;
        (self.shards.roll_back(image))
            .with_context(|| format!("cannot roll back vDisk {}", name.vdisk))?;
        self.shards.sync();
        info!(vdisk = name.vdisk, snapshot = name.snapshot, "rolled a vDisk back");
        self.vdisk_view(image.vdisk)
    }

    /// Returns the snapshot as it was.
    pub fn delete_snapshot(&self, name: &ImageName, snapshot: &str) -> Result<SnapshotView> {
        let image = self.find_image(name)?;
        let view = self.snapshot_view(image.vdisk, snapshot)?;
        self.delete(image).with_context(|| format!("cannot delete snapshot {name}"))?;
        info!(vdisk = name.vdisk, snapshot, "deleted a snapshot");
        Ok(view)
    }

    fn snapshot_view(&self, vdisk: VdiskId, name: &str) -> Result<SnapshotView> {
        let view = self.vdisk_view(vdisk)?.snapshots.into_iter().find(|it| it.name == name);
        view.context("the snapshot has just been deleted")
    }
}
