//! The commands on vDisks and snapshots.

use std::collections::BTreeSet;

use api::{ImageName, NewVdisk, Result, check_name, ensure, err};
use catalog::{Snapshot, Stage, VDisk};
use tracing::warn;

use crate::control::capacity::check_placement;
use crate::control::edits::check_unused;
use crate::control::ownership::Decision;
use crate::control::{Claim, Content, Edit, Parts, Phase, Task, UsedBytes, find_image, find_vdisk};
use crate::shard::{Command, Image, VdiskId};

/// Returns once it is open, or has failed to.
pub async fn create(task: Task, new: NewVdisk, content: Content, used: UsedBytes) -> Result<VDisk> {
    check_name(&new.name, "vDisk")?;
    task.read(Parts::check_writable)?;
    let uuid = task.with(Parts::new_uuid);
    let vdisk = task.read(|it| -> Result<_> {
        let (contents, view, name) = (it.catalog.contents(), it.ownership.view(), &new.name);
        let is_free = contents.vdisk_named(name).is_none() && view.vdisk_named(name).is_none();
        ensure!(is_free, AlreadyExists, "vDisk {name} exists already");
        let vdisk = content.draft(contents, new, uuid)?;
        vdisk.source.map(|source| it.check_owned(source.vdisk)).transpose()?;
        check_placement(contents, &it.disks, &vdisk, &used).map(|()| vdisk)
    })?;
    record(&task, vdisk.clone()).await?;
    task.until(|it| !it.vdisks.is(vdisk.id, &Phase::Opening)).await;
    Ok(vdisk)
}

/// After an error nothing has changed.
pub async fn edit(task: Task, id: VdiskId, edit: Edit) -> Result<()> {
    edit_entry(&task, id, |it, vdisk| edit.apply(vdisk, it.catalog.contents(), &it.disks)).await
}

async fn edit_entry(
    task: &Task,
    id: VdiskId,
    edit: impl FnOnce(&Parts, &mut VDisk) -> Result<()>,
) -> Result<()> {
    let entry = task.read(|it| it.catalog.contents().vdisk(id).cloned());
    let mut vdisk = (entry.filter(|it| it.stage != Stage::Deleted))
        .ok_or_else(|| err!(NotFound, "the vDisk has just been deleted, or has moved"))?;
    task.read(|it| it.check_owned(id).and_then(|_| edit(it, &mut vdisk)))?;
    record(task, vdisk).await
}

async fn record(task: &Task, vdisk: VDisk) -> Result<()> {
    let id = vdisk.id;
    task.with(|it| it.vdisks.record(&mut it.catalog, vdisk))?;
    task.commit_vdisk(id).await
}

/// Returns once what was kept only for the vDisk or snapshot has given back its slots.
pub async fn delete(task: Task, image: Image) -> Result<()> {
    task.ask_shard(Command::BlockAttach { image, token: task.id() }).await?;
    let deletion = async {
        task.read(|it| it.check_owned(image.vdisk))?;
        task.with(|it| it.vdisks.delete(&mut it.catalog, image))?;
        task.commit_vdisk(image.vdisk).await
    };
    let outcome = deletion.await;
    task.tell_shard(Command::UnblockAttach(image));
    outcome?;
    task.until(|it| it.shards_have_stopped || !it.vdisks.are_being_deleted()).await;
    Ok(())
}

pub async fn snapshot(task: Task, vdisk: String, name: String) -> Result<Image> {
    check_name(&name, "snapshot")?;
    let (id, epoch) = task.read(|it| {
        let entry = find_vdisk(it.catalog.contents(), &vdisk)?;
        check_unused(entry, &name)?;
        it.check_writable().map(|()| (entry.id, it.ownership.epoch_of(entry.id)))
    })?;
    let snapshot = (task.take_snapshot(id).await)
        .map_err(|error| error.context(format_args!("cannot take a snapshot of vDisk {vdisk}")))?;
    let taken = snapshot.id;
    let list = |it: &Parts, vdisk: &mut VDisk| {
        let is_same_owner = it.ownership.epoch_of(id) == epoch;
        ensure!(is_same_owner, Unavailable, "the vDisk has changed owners meanwhile: try again");
        check_unused(vdisk, &name)?;
        vdisk.snapshots.push(Snapshot { name: Some(name), ..snapshot });
        vdisk.snapshots.sort_by_key(|snapshot| snapshot.id);
        Ok(())
    };
    let listed = edit_entry(&task, id, list).await;
    listed.inspect_err(|_| task.tell_shard(Command::AbandonSnapshot(id, taken)))?;
    Ok(Image { vdisk: id, snapshot: Some(taken) })
}

/// The catalog does not list it. Have the shard abandon it after use.
pub async fn snapshot_unlisted(task: Task, vdisk: VdiskId) -> Result<Snapshot> {
    task.read(Parts::check_writable)?;
    task.take_snapshot(vdisk).await
}

pub async fn roll_back(task: Task, name: ImageName) -> Result<Image> {
    ensure!(name.snapshot.is_some(), InvalidArgument, "a rollback needs a snapshot");
    let image = task.read(|it| find_image(it.catalog.contents(), &name).map(|found| found.0))?;
    task.read(Parts::check_writable)?;
    let _claim = task.with(|it| it.vdisks.claim(image, "a rollback"));
    // The snapshot may be so new that a crash would still take it back.
    task.commit_vdisk(image.vdisk).await?;
    (task.ask_shard(Command::RollBack { to: image, token: task.id() }).await)
        .map_err(|error| error.context(format_args!("cannot roll back vDisk {}", name.vdisk)))?;
    Ok(image)
}

/// Returns the image with its size in bytes.
pub async fn begin_export(task: Task, name: ImageName) -> Result<(Image, u64, Claim)> {
    task.with(|it| {
        let (image, vdisk) = find_image(it.catalog.contents(), &name)?;
        let snapshot = image.snapshot.and_then(|id| vdisk.snapshot(id));
        let size_bytes = snapshot.map_or(vdisk.size_bytes, |it| it.size_bytes);
        Ok((image, size_bytes, it.vdisks.claim(image, "an export")))
    })
}

/// Opens those that are not open, and returns when each is online or has failed.
pub async fn open_all(task: Task) {
    task.with(|it| it.carry_out(Decision::Open));
    task.until(|it| !it.vdisks.are_opening()).await;
}

/// Deletes those whose import ended with their last owner. Give it a few times a second.
pub async fn discard_stale_imports(task: Task) {
    let stale = task.with(|it| Some(it.ownership.cluster_mut()?.take_stale_imports(&it.vdisks)));
    discard_imports(&task, stale.unwrap_or_default()).await;
}

pub(super) async fn discard_imports(task: &Task, ids: Vec<VdiskId>) {
    for id in ids {
        let vdisk = task.read(|it| Some(it.catalog.contents().vdisk(id)?.name.clone()));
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
    task.with(|it| {
        it.check_writable()?;
        if it.scrubs.unfinished().is_none() {
            let online = it.vdisks.phases().iter().filter(|it| *it.1 == Phase::Online);
            let online: BTreeSet<_> = online.map(|(&id, _)| id).collect();
            it.to_shards.extend(online.iter().copied().map(Command::Scrub));
            it.scrubs.begin(&mut it.catalog, online);
        }
        Ok(it.scrubs.completed())
    })
}
