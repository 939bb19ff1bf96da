//! The commands on this node's disks.

use std::sync::Arc;

use api::{Result, bail, ensure};
use catalog::{Findings, Joiner, Role};
use placement_core::DiskId;
use store::time::SECOND;
use uuid::Uuid;

use crate::control::capacity::check_emptying;
use crate::control::disks::refusal;
use crate::control::{Action, Departure, Hangs, MemberDisk, Task};

/// For one step of an erasure, which takes a hard disk a few seconds.
pub const ERASURE_TIMEOUT_NS: u64 = 60 * SECOND;
/// Erasing a large disk takes longer, and goes on after the command.
const DEPARTURE_TIMEOUT_NS: u64 = 3 * SECOND;
const VOTE_TIMEOUT_NS: u64 = 5 * SECOND;

/// Makes a blank disk a member. `enlist` and [`fill`] follow.
pub async fn format(task: Task, joiner: Joiner) -> Result<DiskId> {
    task.until(|| task.catalog().is_settled()).await;
    let path = joiner.path.clone();
    let disk = task.catalog_mut().join(joiner, task.now_ns()).map_err(refusal)?;
    task.act(Action::Connect(disk, task.id()));
    task.until(|| task.disks().change_has_ended(disk)).await;
    if let Err(error) = task.disks_mut().finish_join(disk) {
        let cause = error.map_or("it does not answer".into(), |error| error.to_string());
        bail!(FailedPrecondition, "cannot format {path}: {cause}");
    }
    // Nothing may be put on it until etcd lists it, or the vDisk's next owner would not find it.
    task.commit().await;
    Ok(disk)
}

/// It replaces any member that is out of service and had its path, or the label `former_self`.
pub async fn fill(task: Task, disk: DiskId, former_self: Option<Uuid>) {
    task.disks().all().get(&disk).inspect(|it| it.disk.declare_blank());
    fill_if_others_hold_data(&task, |id| id == disk);
    task.disks_mut().retire_predecessors(&mut task.catalog_mut(), disk, former_self, task.now_ns());
    task.commit().await;
}

/// Has the cluster's nodes move groups onto the disks of this one that are new to them.
pub(super) fn fill_if_others_hold_data(task: &Task, is_new: impl Fn(DiskId) -> bool) {
    let has_data = !task.ownership().view().vdisks.is_empty();
    let is_filled = |it: &MemberDisk| has_data && is_new(it.member.id) && it.takes_data();
    task.disks_mut().set_roles(&mut task.catalog_mut(), Role::Filling, task.now_ns(), is_filled);
}

/// Takes a member back. `enlist` follows.
pub async fn reattach(task: Task, id: DiskId, path: String, findings: Arc<Findings>) -> Result<()> {
    task.check_running()?;
    task.disks_mut().reattach(&mut task.catalog_mut(), id, &path, &findings)?;
    task.act(Action::Connect(id, task.id()));
    Ok(())
}

pub async fn grow(task: Task, disk: DiskId, size_bytes: u64) -> Result<()> {
    task.check_editable()?;
    task.catalog_mut().grow(disk, size_bytes);
    task.commit_promptly().await?;
    task.disks_mut().grow(disk, size_bytes);
    Ok(())
}

pub async fn drain(task: Task, id: DiskId) -> Result<()> {
    let check = |disk: &MemberDisk| {
        ensure!(
            disk.is_working(),
            FailedPrecondition,
            "{disk} is out of service, and is rebuilt without a drain"
        );
        check_emptying(task.catalog().contents(), task.ownership().view(), &task.disks(), disk)
            .map_err(|error| error.context(format_args!("cannot drain {disk}")))
    };
    set_role(&task, id, Role::Draining, check).await
}

pub async fn cancel_drain(task: Task, id: DiskId) -> Result<()> {
    let check = |disk: &MemberDisk| {
        let is_draining = matches!(disk.member.role, Role::Draining | Role::Removing);
        ensure!(is_draining, FailedPrecondition, "{disk} is not being drained or removed");
        Ok(())
    };
    set_role(&task, id, Role::Filling, check).await
}

/// `at_risk` is a vDisk that lacks some of its data, if there is one.
pub async fn remove(task: Task, id: DiskId, at_risk: Option<String>) -> Result<()> {
    let check = |disk: &MemberDisk| {
        check_emptying(task.catalog().contents(), task.ownership().view(), &task.disks(), disk)
            .and_then(|()| disk.check_not_missed(at_risk.as_deref()))
            .and_then(|()| task.catalog().could_spare(id).map_err(refusal))
            .map_err(|error| error.context(format_args!("cannot remove {disk}")))
    };
    set_role(&task, id, Role::Removing, check).await
}

async fn set_role(
    task: &Task,
    id: DiskId,
    role: Role,
    check: impl FnOnce(&MemberDisk) -> Result<()>,
) -> Result<()> {
    task.check_editable()?;
    check(task.disks().steady(id)?)?;
    task.disks_mut().set_role(&mut task.catalog_mut(), id, role, task.now_ns());
    task.commit().await;
    Ok(())
}

/// Give it a few times a second. Returns the disks that are ready to leave.
pub async fn review(task: Task) -> Vec<DiskId> {
    let (ownership, mut catalog) = (task.ownership(), task.catalog_mut());
    let vdisks = ownership.all_vdisks(&catalog);
    task.disks_mut().review(&mut catalog, &vdisks, ownership.least_fill_ns(), task.now_ns())
}

/// Waits a little for a disk that is empty to leave.
pub async fn await_departure(task: Task, disk: DiskId) {
    task.at_most(DEPARTURE_TIMEOUT_NS, || !task.disks().is_leaving(&task.catalog(), disk)).await;
}

/// `None` unless the disk is ready to leave. There is no way back from there.
pub async fn begin_departure(task: Task, disk: DiskId) -> Option<Departure> {
    task.disks_mut().begin_departure(&task.catalog(), disk)
}

pub async fn note_erased(task: Task, disk: DiskId, done_bytes: u64) {
    task.disks_mut().note_erased(disk, done_bytes);
}

/// Returns once the catalog has begun to drop it, so that the shards can let go of its device.
pub async fn drop_member(task: Task, disk: DiskId, failure: Option<String>) {
    if let Some(reason) = failure {
        task.disks_mut().fail(&mut task.catalog_mut(), disk, reason);
    }
    task.until(|| task.disks().can_drop(&task.catalog(), disk)).await;
    task.catalog_mut().leave(disk).expect("it can be dropped");
    task.disks().pool().remove_disk(disk);
}

/// Returns once it has left.
pub async fn finish_departure(task: Task, disk: DiskId, erased_from: Option<u64>) {
    task.until(|| task.disks().change_has_ended(disk)).await;
    task.disks_mut().finish_departure(disk, erased_from);
}

pub async fn was_erased(task: Task, disk: DiskId) -> bool {
    // Other nodes may see a disk gone before its own has finished with it.
    task.at_most(ERASURE_TIMEOUT_NS, || !task.disks().all().contains_key(&disk)).await;
    task.disks().was_erased(disk)
}

/// Give it a few times a second.
pub async fn watch(task: Task) -> Hangs {
    task.disks_mut().watch(&mut task.catalog_mut(), task.now_ns())
}

/// Makes each disk write, and returns whether one has just done so.
pub async fn ping(task: Task) -> bool {
    task.catalog_mut().ping();
    task.disks().watchdog().sees_disks_work()
}

/// Another node's disks work.
pub async fn note_foreign_witness(task: Task) {
    task.disks_mut().note_foreign_witness();
}

/// `doubtful` are the disks that cannot be counted on, this one among them.
pub async fn fail(task: Task, disk: DiskId, reason: String, doubtful: Vec<DiskId>) -> Result<()> {
    task.check_running()?;
    task.disks().steady(disk)?;
    let can_spare = task.ownership().can_spare(&task.catalog(), &doubtful);
    ensure!(can_spare, FailedPrecondition, "too few disks would be left to record a change");
    task.disks_mut().fail(&mut task.catalog_mut(), disk, reason);
    Ok(())
}

/// Returns once the next start would know which disks are in service, if it can be told.
pub async fn await_votes(task: Task) {
    let are_settled = || {
        let catalog = task.catalog();
        catalog.votes_are_settled() && catalog.is_committed(catalog.ticket())
    };
    task.at_most(VOTE_TIMEOUT_NS, are_settled).await;
}
