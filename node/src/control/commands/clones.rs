//! The commands that cut a clone loose from its source.

use api::{Result, ensure, show_size};
use catalog::VDisk;
use store::time::SECOND;

use super::vdisks::entry_to_edit;
use crate::control::{Phase, Task};
use crate::shard::{Command, Image, VdiskId};

/// A new clone leaves its source's family within a few transactions, if it can at all.
const SPLIT_TIMEOUT_NS: u64 = 5 * SECOND;

/// Returns whether the vDisk is a family of its own, or on one machine, after a wait if need be.
pub(super) async fn await_own_family(task: &Task, id: VdiskId) -> bool {
    let is_alone = || {
        let ownership = task.ownership();
        let mut records = ownership.view().vdisks.iter();
        records.all(|(&other, record)| (other == id) == (record.family == id))
    };
    let is_in_vain = || task.ownership().view().node_of_older_release().is_some();
    task.at_most(SPLIT_TIMEOUT_NS, || is_alone() || is_in_vain()).await;
    is_alone()
}

/// It has about `shared_bytes` to copy. After an error it still has its source, and keeps its copies.
pub async fn flatten(task: Task, id: VdiskId, shared_bytes: u64) -> Result<()> {
    task.check_writable()?;
    let VDisk { source, replicas, .. } = entry_to_edit(&task, id)?;
    ensure!(source.is_some(), FailedPrecondition, "it is not a clone");
    ensure!(!task.vdisks().is_being_flattened(id), InUse, "it is being flattened already");
    let forecast = task.disks().pool().forecast(replicas);
    ensure!(
        shared_bytes <= forecast.writable_bytes || !forecast.is_complete,
        NoSpace,
        "it shares {}, and only {} can still be written: add a disk, or free some space",
        show_size(shared_bytes),
        show_size(forecast.writable_bytes)
    );
    let _claim = task.vdisks_mut().claim_for_flattening(Image { vdisk: id, snapshot: None });
    // Its family is named after a source, which may then go.
    ensure!(
        await_own_family(&task, id).await,
        Unavailable,
        "it or a relative is offline, or writes to one node alone: see `sidestep status`"
    );
    let epoch = task.check_owned(id)?;
    task.ask_shard(Command::Flatten { vdisk: id, token: task.id() }).await?;
    // A source that is opening cannot be dropped.
    let is_opening = |it: &VDisk| task.vdisks().is(it.id, &Phase::Opening);
    task.until(|| !task.catalog().contents().lineage(id).any(is_opening)).await;
    let mut vdisk = entry_to_edit(&task, id)?;
    let is_same_owner = task.check_owned(id)? == epoch;
    ensure!(is_same_owner, Unavailable, "it has changed owners meanwhile: try again");
    vdisk.source = None;
    task.vdisks_mut().record(&mut task.catalog_mut(), vdisk)?;
    task.commit_vdisk(id).await?;
    task.until(|| task.shards_have_stopped() || !task.vdisks().are_being_deleted()).await;
    Ok(())
}
