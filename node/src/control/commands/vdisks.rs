//! The commands on vDisks and snapshots.

use std::collections::BTreeSet;

use api::{ImageName, NewVdisk, Result, bail, check_name, ensure, err};
use catalog::{Room, Snapshot, Stage, VDisk};
use tracing::warn;

use super::owners::set_moved_by_hand;
use crate::control::capacity::check_placement;
use crate::control::edits::{check_unprotected, check_unused};
use crate::control::ownership::Decision;
use crate::control::preferences::check_preference;
use crate::control::vdisks::for_salvage;
use crate::control::{Claim, Content, Edit, Phase, Task, UsedBytes, find_image, find_vdisk};
use crate::shard::{Command, Image, VdiskId};

/// Returns once it is open, or has failed to.
pub async fn create(task: Task, new: NewVdisk, content: Content, used: UsedBytes) -> Result<VDisk> {
    check_name(&new.name, "vDisk")?;
    task.check_writable()?;
    check_free(&task, &new.name)?;
    let vdisk = content.draft(task.catalog().contents(), new, task.new_uuid())?;
    check_preference(task.ownership().view(), &vdisk)?;
    vdisk.source.map(|source| task.check_owned(source.vdisk)).transpose()?;
    check_placement(
        task.catalog().contents(),
        task.ownership().view(),
        &task.disks(),
        &vdisk,
        &used,
    )?;
    record(&task, vdisk.clone()).await?;
    task.until(|| !task.vdisks().is(vdisk.id, &Phase::Opening)).await;
    Ok(vdisk)
}

fn check_free(task: &Task, name: &str) -> Result<()> {
    let is_free = task.catalog().contents().vdisk_named(name).is_none()
        && task.ownership().view().vdisk_named(name).is_none();
    ensure!(is_free, AlreadyExists, "vDisk {name} exists already");
    Ok(())
}

/// After an error nothing has changed.
pub async fn edit(task: Task, id: VdiskId, edit: Edit) -> Result<()> {
    let mut vdisk = entry_to_edit(&task, id)?;
    let sets_node = matches!(&edit, Edit::Set(settings, _) if settings.node.is_some());
    edit.apply(&mut vdisk, task.catalog().contents(), task.ownership().view(), &task.disks())?;
    if sets_node {
        check_preference(task.ownership().view(), &vdisk)?;
    }
    task.vdisks_mut().record(&mut task.catalog_mut(), vdisk)?;
    if sets_node {
        set_moved_by_hand(&task, id, false)?;
    }
    task.commit_vdisk(id).await
}

/// Hosts know a vDisk and its snapshots by its name, so none may be attached. One that attaches
/// through another node meanwhile is disconnected.
pub async fn rename(task: Task, name: String, new_name: String) -> Result<VdiskId> {
    check_name(&new_name, "vDisk")?;
    let id = find_vdisk(task.catalog().contents(), &name)?.id;
    task.check_owned(id)?;
    check_free(&task, &new_name)?;
    if let Some(purpose) = task.vdisks().claim_on(id) {
        bail!(InUse, "{purpose} is using it");
    }
    let image = Image { vdisk: id, snapshot: None };
    let _claim = task.vdisks_mut().claim(image, "a rename");
    task.ask_shard(Command::BlockAttach { image, token: task.id() }).await?;
    let renaming = async {
        let mut vdisk = entry_to_edit(&task, id)?;
        check_free(&task, &new_name)?;
        vdisk.name.clone_from(&new_name);
        let recorded = record(&task, vdisk).await;
        let is_undone = task.vdisks_mut().take_restored_name(id);
        ensure!(!is_undone, AlreadyExists, "another node has just named a vDisk {new_name}");
        recorded.map(|()| id)
    };
    let outcome = renaming.await;
    task.tell_shard(Command::UnblockAttach(image));
    outcome
}

fn check_emptiable(task: &Task, id: VdiskId) -> Result<()> {
    task.catalog().contents().vdisk(id).map_or(Ok(()), check_unprotected)
}

pub(super) fn entry_to_edit(task: &Task, id: VdiskId) -> Result<VDisk> {
    let entry =
        task.catalog().contents().vdisk(id).filter(|it| it.stage != Stage::Deleted).cloned();
    let entry =
        entry.ok_or_else(|| err!(NotFound, "the vDisk has just been deleted, or has moved"))?;
    task.check_owned(id).map(|_| entry)
}

async fn record(task: &Task, vdisk: VDisk) -> Result<()> {
    let id = vdisk.id;
    task.vdisks_mut().record(&mut task.catalog_mut(), vdisk)?;
    task.commit_vdisk(id).await
}

/// Returns once what was kept only for the vDisk or snapshot has given back its slots.
pub async fn delete(task: Task, image: Image) -> Result<()> {
    // Nobody is to disconnect hosts for a deletion that is refused all the same.
    if image.snapshot.is_none() {
        check_emptiable(&task, image.vdisk)?;
    }
    task.ask_shard(Command::BlockAttach { image, token: task.id() }).await?;
    let deletion = async {
        task.check_owned(image.vdisk)?;
        task.vdisks_mut().delete(&mut task.catalog_mut(), image)?;
        task.commit_vdisk(image.vdisk).await
    };
    let outcome = deletion.await;
    task.tell_shard(Command::UnblockAttach(image));
    outcome?;
    task.until(|| task.shards_have_stopped() || !task.vdisks().are_being_deleted()).await;
    Ok(())
}

pub async fn snapshot(task: Task, vdisk: String, name: String) -> Result<Image> {
    check_name(&name, "snapshot")?;
    let id = find_vdisk(task.catalog().contents(), &vdisk)?.id;
    let _reserved = reserve_snapshot_name(&task, id, &name)?;
    task.check_writable()?;
    let epoch = task.ownership().epoch_of(id);
    let snapshot = (task.take_snapshot(id).await)
        .map_err(|error| error.context(format_args!("cannot take a snapshot of vDisk {vdisk}")))?;
    let (taken, snapshot) = (snapshot.id, Snapshot { name: Some(name), ..snapshot });
    let listing = async { record(&task, entry_with_snapshot(&task, id, epoch, snapshot)?).await };
    listing.await.inspect_err(|_| task.abandon_snapshot(id, epoch, taken))?;
    Ok(Image { vdisk: id, snapshot: Some(taken) })
}

/// Otherwise two commands could each give the name to some members of a set.
pub(super) fn reserve_snapshot_name(task: &Task, id: VdiskId, name: &str) -> Result<Claim> {
    let catalog = task.catalog();
    let vdisk = catalog.contents().vdisk(id).expect("it has just been found");
    check_unused(vdisk, name)?;
    let reserved = task.vdisks_mut().reserve_snapshot_name(id, name);
    reserved.ok_or_else(|| err!(AlreadyExists, "snapshot {}@{name} is being taken", vdisk.name))
}

/// For a snapshot that was taken in `epoch`.
pub(super) fn entry_with_snapshot(
    task: &Task,
    id: VdiskId,
    epoch: Option<u64>,
    snapshot: Snapshot,
) -> Result<VDisk> {
    let mut vdisk = entry_to_edit(task, id)?;
    let is_same_owner = task.ownership().epoch_of(id) == epoch;
    ensure!(is_same_owner, Unavailable, "the vDisk has changed owners meanwhile: try again");
    snapshot.name.iter().try_for_each(|name| check_unused(&vdisk, name))?;
    vdisk.snapshots.push(snapshot);
    vdisk.snapshots.sort_by_key(|snapshot| snapshot.id);
    Ok(vdisk)
}

/// The catalog does not list it. Have the shard abandon it after use.
pub async fn snapshot_unlisted(task: Task, vdisk: VdiskId) -> Result<Snapshot> {
    task.check_writable()?;
    task.take_snapshot(vdisk).await
}

pub async fn roll_back(task: Task, name: ImageName) -> Result<Image> {
    ensure!(name.snapshot.is_some(), InvalidArgument, "a rollback needs a snapshot");
    let image = find_image(task.catalog().contents(), &name)?.0;
    task.check_writable()?;
    let _claim = task.vdisks_mut().claim(image, "a rollback");
    // The snapshot may be so new that a crash would still take it back.
    task.commit_vdisk(image.vdisk).await?;
    let rollback = async {
        check_emptiable(&task, image.vdisk)?;
        task.ask_shard(Command::RollBack { to: image, token: task.id() }).await
    };
    (rollback.await)
        .map_err(|error| error.context(format_args!("cannot roll back vDisk {}", name.vdisk)))?;
    Ok(image)
}

/// Returns the image with its size in bytes.
pub async fn begin_export(
    task: Task,
    name: ImageName,
    salvage: bool,
) -> Result<(Image, u64, Claim)> {
    let catalog = task.catalog();
    let (image, vdisk) = find_image(catalog.contents(), &name)?;
    if let Some(Phase::Offline { reason }) = task.vdisks().phases().get(&vdisk.id) {
        let name = &vdisk.name;
        ensure!(
            salvage,
            Unavailable,
            "vDisk {name} is offline, so only `--salvage` reads it: {reason}"
        );
    }
    let snapshot = image.snapshot.and_then(|id| vdisk.snapshot(id));
    let size_bytes = snapshot.map_or(vdisk.size_bytes, |it| it.size_bytes);
    Ok((image, size_bytes, task.vdisks_mut().claim(image, "an export")))
}

pub async fn catalog_room(task: Task) -> Room {
    task.catalog_mut().room()
}

/// Lets transfers read an image whose vDisk is offline, until [`end_salvage`]. `None` if it is not.
pub async fn begin_salvage(task: Task, image: Image) -> Result<Option<Claim>> {
    let id = image.vdisk;
    ensure!(!task.vdisks().is_being_salvaged(id), InUse, "another salvage is using it");
    let claim = task.vdisks_mut().claim_for_salvage(image);
    task.until(|| !task.vdisks().is(id, &Phase::Opening)).await;
    if !matches!(task.vdisks().phases().get(&id), Some(Phase::Offline { .. })) {
        return Ok(None);
    }
    task.check_running()?;
    let (record, epoch) =
        (task.catalog().contents().vdisk(id).cloned(), task.ownership().epoch_of(id));
    let vdisk =
        record.zip(epoch).map(|(record, epoch)| for_salvage(&task.catalog(), &record, epoch));
    let vdisk =
        vdisk.ok_or_else(|| err!(Unavailable, "it is moving to another node: try again"))?;
    task.ask_shard(Command::Salvage { vdisk, token: task.id() }).await?;
    Ok(Some(claim))
}

/// Tries the vDisk again, since a disk may have come back meanwhile.
pub async fn end_salvage(task: Task, vdisk: VdiskId, claim: Claim) {
    _ = task.ask_shard(Command::EndSalvage { vdisk, token: task.id() }).await;
    drop(claim);
    if task.check_running().is_ok() {
        open_all(task).await;
    }
}

/// Opens those that are not open, and returns when each is online or has failed.
pub async fn open_all(task: Task) {
    task.carry_out(Decision::Open);
    task.until(|| !task.vdisks().are_opening()).await;
}

/// Deletes those whose import ended with their last owner. Give it a few times a second.
pub async fn discard_stale_imports(task: Task) {
    let stale = task.ownership_mut().cluster_mut().map(|it| it.take_stale_imports(&task.vdisks()));
    discard_imports(&task, stale.unwrap_or_default()).await;
}

pub(super) async fn discard_imports(task: &Task, ids: Vec<VdiskId>) {
    for id in ids {
        let vdisk = task.catalog().contents().vdisk(id).map(|it| it.name.clone());
        warn!(vdisk, "deleting a vDisk whose import did not finish");
        discard_import(task.clone(), id).await;
    }
}

pub async fn discard_import(task: Task, vdisk: VdiskId) {
    if let Err(error) = delete(task, Image { vdisk, snapshot: None }).await {
        warn!("an unfinished import stays until the next start: {error}");
    }
}

/// Starts a scrub unless one is running, and returns how many had ended before it.
pub async fn scrub(task: Task) -> Result<u64> {
    task.check_writable()?;
    let (mut scrubs, vdisks) = (task.scrubs_mut(), task.vdisks());
    if scrubs.unfinished().is_none() {
        let online = vdisks.phases().iter().filter(|it| *it.1 == Phase::Online);
        let online: BTreeSet<_> = online.map(|(&id, _)| id).collect();
        online.iter().for_each(|&id| task.tell_shard(Command::Scrub(id)));
        scrubs.begin(&mut task.catalog_mut(), online);
    }
    Ok(scrubs.completed())
}
