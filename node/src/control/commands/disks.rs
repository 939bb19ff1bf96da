//! The commands on this node's disks.

use std::sync::Arc;

use api::{Code, Error, Result, bail, ensure};
use catalog::{Findings, Joiner, MembershipError, Role};
use placement_core::DiskId;
use store::time::SECOND;
use uuid::Uuid;

use crate::control::capacity::check_emptying;
use crate::control::{Action, Departure, Hangs, MemberDisk, Parts, Task};

/// For one step of an erasure, which takes a hard disk a few seconds.
pub const ERASURE_TIMEOUT_NS: u64 = 60 * SECOND;
/// Erasing a large disk takes longer, and goes on after the command.
const DEPARTURE_TIMEOUT_NS: u64 = 3 * SECOND;
const VOTE_TIMEOUT_NS: u64 = 5 * SECOND;

/// Makes a blank disk a member. `enlist` and [`fill`] follow.
pub async fn format(task: Task, joiner: Joiner) -> Result<DiskId> {
    task.until(|it| it.catalog.is_settled()).await;
    let path = joiner.path.clone();
    let disk = task.with(|it| it.catalog.join(joiner, it.time.now_ns)).map_err(refusal)?;
    task.act(Action::Connect(disk, task.id()));
    task.until(|it| it.disks.change_has_ended(disk)).await;
    if let Err(error) = task.with(|it| it.disks.finish_join(disk)) {
        let cause = error.map_or("it does not answer".into(), |error| error.to_string());
        bail!(FailedPrecondition, "cannot format {path}: {cause}");
    }
    // Nothing may be put on it until etcd lists it, or the vDisk's next owner would not find it.
    task.commit().await;
    Ok(disk)
}

/// It replaces any member that is out of service and had its path, or the label `former_self`.
pub async fn fill(task: Task, disk: DiskId, former_self: Option<Uuid>) {
    fill_if_others_hold_data(&task, |id| id == disk);
    task.with(|it| {
        it.disks.retire_predecessors(&mut it.catalog, disk, former_self, it.time.now_ns)
    });
    task.commit().await;
}

/// Has the cluster's nodes move groups onto the disks of this one that are new to them.
pub(super) fn fill_if_others_hold_data(task: &Task, is_new: impl Fn(DiskId) -> bool) {
    let has_data = task.read(|it| !it.ownership.view().vdisks.is_empty());
    let is_filled = |it: &MemberDisk| has_data && is_new(it.member.id) && it.takes_data();
    task.with(|it| it.disks.set_roles(&mut it.catalog, Role::Filling, it.time.now_ns, is_filled));
}

/// Takes a member back. `enlist` follows.
pub async fn reattach(task: Task, id: DiskId, path: String, findings: Arc<Findings>) -> Result<()> {
    task.read(Parts::check_running)?;
    task.with(|it| it.disks.reattach(&mut it.catalog, id, &path, &findings))?;
    task.act(Action::Connect(id, task.id()));
    Ok(())
}

pub async fn grow(task: Task, disk: DiskId, size_bytes: u64) -> Result<()> {
    task.read(Parts::check_editable)?;
    task.with(|it| it.catalog.grow(disk, size_bytes));
    task.commit_promptly().await?;
    task.with(|it| it.disks.grow(disk, size_bytes));
    Ok(())
}

pub async fn drain(task: Task, id: DiskId) -> Result<()> {
    let check = |it: &Parts, disk: &MemberDisk| {
        ensure!(
            disk.is_working(),
            FailedPrecondition,
            "{disk} is out of service, and is rebuilt without a drain"
        );
        check_emptying(it.catalog.contents(), &it.disks, disk)
            .map_err(|error| error.context(format_args!("cannot drain {disk}")))
    };
    set_role(task, id, Role::Draining, check).await
}

pub async fn cancel_drain(task: Task, id: DiskId) -> Result<()> {
    let check = |_: &Parts, disk: &MemberDisk| {
        let is_draining = matches!(disk.member.role, Role::Draining | Role::Removing);
        ensure!(is_draining, FailedPrecondition, "{disk} is not being drained or removed");
        Ok(())
    };
    set_role(task, id, Role::Filling, check).await
}

/// `at_risk` is a vDisk that lacks some of its data, if there is one.
pub async fn remove(task: Task, id: DiskId, at_risk: Option<String>) -> Result<()> {
    let check = |it: &Parts, disk: &MemberDisk| {
        check_emptying(it.catalog.contents(), &it.disks, disk)
            .and_then(|()| disk.check_not_missed(at_risk.as_deref()))
            .and_then(|()| it.catalog.could_spare(id).map_err(refusal))
            .map_err(|error| error.context(format_args!("cannot remove {disk}")))
    };
    set_role(task, id, Role::Removing, check).await
}

async fn set_role(
    task: Task,
    id: DiskId,
    role: Role,
    check: impl FnOnce(&Parts, &MemberDisk) -> Result<()>,
) -> Result<()> {
    task.read(|it| it.check_editable().and_then(|()| check(it, it.disks.steady(id)?)))?;
    task.with(|it| it.disks.set_role(&mut it.catalog, id, role, it.time.now_ns));
    task.commit().await;
    Ok(())
}

/// Give it a few times a second. Returns the disks that are ready to leave.
pub async fn review(task: Task) -> Vec<DiskId> {
    task.with(|Parts { catalog, disks, ownership, time, .. }| {
        let vdisks = ownership.all_vdisks(catalog);
        disks.review(catalog, &vdisks, ownership.least_fill_ns(), time.now_ns)
    })
}

/// Waits a little for a disk that is empty to leave.
pub async fn await_departure(task: Task, disk: DiskId) {
    task.at_most(DEPARTURE_TIMEOUT_NS, |it| !it.disks.is_leaving(&it.catalog, disk)).await;
}

/// `None` unless the disk is ready to leave. There is no way back from there.
pub async fn begin_departure(task: Task, disk: DiskId) -> Option<Departure> {
    task.with(|it| it.disks.begin_departure(&it.catalog, disk))
}

pub async fn note_erased(task: Task, disk: DiskId, done_bytes: u64) {
    task.with(|it| it.disks.note_erased(disk, done_bytes));
}

/// Returns once the catalog has begun to drop it, so that the shards can let go of its device.
pub async fn drop_member(task: Task, disk: DiskId, failure: Option<String>) {
    if let Some(reason) = failure {
        task.with(|it| it.disks.fail(&mut it.catalog, disk, reason));
    }
    task.until(|it| it.disks.can_drop(&it.catalog, disk)).await;
    task.with(|it| it.catalog.leave(disk)).expect("it can be dropped");
    task.with(|it| it.disks.pool().remove_disk(disk));
}

/// Returns once it has left.
pub async fn finish_departure(task: Task, disk: DiskId, erased_from: Option<u64>) {
    task.until(|it| it.disks.change_has_ended(disk)).await;
    task.with(|it| it.disks.finish_departure(disk, erased_from));
}

pub async fn was_erased(task: Task, disk: DiskId) -> bool {
    // Other nodes may see a disk gone before its own has finished with it.
    task.at_most(ERASURE_TIMEOUT_NS, |it| !it.disks.all().contains_key(&disk)).await;
    task.read(|it| it.disks.was_erased(disk))
}

/// Give it a few times a second.
pub async fn watch(task: Task) -> Hangs {
    task.with(|it| it.disks.watch(&mut it.catalog, it.time.now_ns))
}

/// Makes each disk write, and returns whether one has just done so.
pub async fn ping(task: Task) -> bool {
    task.with(|it| it.catalog.ping());
    task.read(|it| it.disks.watchdog().sees_disks_work())
}

/// Another node's disks work.
pub async fn note_foreign_witness(task: Task) {
    task.with(|it| it.disks.note_foreign_witness());
}

/// `doubtful` are the disks that cannot be counted on, this one among them.
pub async fn fail(task: Task, disk: DiskId, reason: String, doubtful: Vec<DiskId>) -> Result<()> {
    task.with(|it| {
        it.check_running().and_then(|()| it.disks.steady(disk))?;
        let can_spare = it.ownership.can_spare(&it.catalog, &doubtful);
        ensure!(can_spare, FailedPrecondition, "too few disks would be left to record a change");
        it.disks.fail(&mut it.catalog, disk, reason);
        Ok(())
    })
}

/// Returns once the next start would know which disks are in service, if it can be told.
pub async fn await_votes(task: Task) {
    let are_settled = |Parts { catalog, .. }: &Parts| {
        catalog.votes_are_settled() && catalog.is_committed(catalog.ticket())
    };
    task.at_most(VOTE_TIMEOUT_NS, are_settled).await;
}

fn refusal(error: MembershipError) -> Error {
    let is_full = matches!(error, MembershipError::Full(_));
    Error::new(if is_full { Code::NoSpace } else { Code::FailedPrecondition }, error)
}
