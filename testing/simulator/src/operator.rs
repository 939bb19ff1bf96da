//! The commands that a node is given: by its daemon as it starts, and then by its operator.

pub mod snapshot_sets;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use api::{ImageName, NewVdisk, OrOff, Result, Settings};
use block::BLOCK_BYTES;
use catalog::{ClusterMembership, Contents, Joiner, Role, Stage as Life};
use cluster::membership::{self, Admission};
use cluster::records::Owner;
use cluster::{LocalNode, Start};
use node::control::commands::{clones, disks, lifecycle, owners, vdisks};
use node::control::{Content, Edit, Found, Task};
use node::shard::Image;
use placement_core::DiskId;
use rand::RngExt;
use store::time::SECOND;
use store::{DiskState, Pool};
use uuid::Uuid;

use crate::control::{Control, Handle, Stage};
use crate::hosts::BLOCKS;
use crate::world::{Event, World};

pub const TIER: &str = "plain";
/// A start waits for ever for a disk that has died under it.
const START_TIMEOUT_NS: u64 = 20 * SECOND;

pub struct Enrolment {
    pub node: Arc<LocalNode>,
    pub membership: ClusterMembership,
    pub admission: Admission,
}

fn path_of(drive: usize) -> String {
    format!("drive{drive}")
}

pub fn joiner(world: &mut World, drive: usize) -> Joiner {
    let (uuid, size_bytes) =
        (Uuid::from_u128(world.random.random()), world.drives[drive].size_bytes());
    let mut joiner = Joiner::new(uuid, size_bytes, path_of(drive));
    joiner.tier = TIER.into();
    joiner
}

/// Starts the node, and from then on puts each of its drives back once its fault has ended.
pub async fn serve(
    node: Handle,
    enrolment: Option<Enrolment>,
    drives: Range<usize>,
    missing: Vec<DiskId>,
    pool: Arc<Pool>,
) -> Result<()> {
    let give_up_at = |after_ns| {
        move |control: &mut Control, world: &mut World| {
            world.schedule(world.now_ns + after_ns, Event::RestartUnlessServing(control.run))
        }
    };
    node.with(give_up_at(START_TIMEOUT_NS)).await;
    if let Err(error) = start(&node, enrolment, drives.clone(), &missing).await {
        node.with(give_up_at(0)).await;
        return Err(error);
    }
    node.with(|control, _| control.stage = Stage::Serving).await;
    loop {
        node.sleep(SECOND / 2).await;
        let (drives, missing, pool) = (drives.clone(), missing.clone(), pool.clone());
        let look = move |control: &mut Control, world: &mut World| {
            let takes_data = |state| matches!(state, DiskState::Active | DiskState::Filling);
            let disks = pool.disks().into_iter();
            let in_order = disks.filter(|it| takes_data(it.state()) || missing.contains(&it.id()));
            let in_order: Vec<_> = in_order.filter_map(|it| control.drives.get(&it.id())).collect();
            let is_due = |drive: &usize| world.drives[*drive].left_out_until_ns <= world.now_ns;
            drives.filter(is_due).filter(|it| !in_order.contains(&it)).collect::<Vec<_>>()
        };
        for drive in node.with(look).await {
            // A refusal is met again at the next look.
            let _ = put_back(&node, drive).await;
        }
    }
}

async fn start(
    node: &Handle,
    enrolment: Option<Enrolment>,
    drives: Range<usize>,
    missing: &[DiskId],
) -> Result<()> {
    node.run(lifecycle::open).await?;
    let is_new = contents(node).await.cluster_membership.is_none();
    if let Some(enrolment) = &enrolment {
        join(node, enrolment).await;
    }
    let present = node.with(|control, _| control.drives.clone()).await;
    for id in contents(node).await.members.iter().map(|member| member.id) {
        match present.get(&id).filter(|_| !missing.contains(&id)) {
            Some(&drive) => enlist(node, id, drive).await,
            None => node.run(move |task| lifecycle::enlist(task, id, Err(None))).await,
        }
    }
    if let Some(enrolment) = enrolment {
        follow_etcd(node, enrolment).await;
    }
    node.run(move |task| lifecycle::configure(task, 1, is_new)).await;
    for drive in drives.filter(|drive| present.values().all(|it| it != drive)) {
        if !node.with(move |_, world| world.drives[drive].disk.faults.is_dead).await {
            put_back(node, drive).await?;
        }
    }
    node.run(lifecycle::finish_opening).await?;
    node.run(lifecycle::serve).await;
    Ok(())
}

async fn contents(node: &Handle) -> Contents {
    node.read(|it| it.catalog().contents().clone()).await
}

async fn join(node: &Handle, Enrolment { membership, admission, .. }: &Enrolment) {
    let (number, is_reverted) = (admission.node, admission.is_reverted);
    let (membership, admission) = (membership.clone(), admission.clone());
    node.run(|task| lifecycle::join_cluster(task, membership, admission)).await;
    let (pool_uuid, contents) = (node.read(|it| it.catalog().pool()).await, contents(node).await);
    let next_step = move |world: &World| {
        let step = membership::import(
            world.etcd.view(),
            (number, pool_uuid),
            &contents.members,
            &contents.vdisks,
        );
        step.expect("no name is taken")
    };
    let import = move |_: &mut Control, world: &mut World| {
        while let Some(transaction) = next_step(world) {
            world.commit(transaction).expect("the view is fresh");
        }
    };
    node.with_etcd(import).await;
    node.run(move |task| lifecycle::leave_vdisks_to_etcd(task, is_reverted)).await
}

async fn follow_etcd(node: &Handle, enrolment: Enrolment) {
    let Enrolment { node: shared, membership: cluster_membership, .. } = enrolment;
    let begin = |control: &mut Control, world: &mut World| {
        let (run, grace_ns) = (control.run.id, world.settings.grace_ns);
        let owner = *control.lease.insert(Owner { node: cluster_membership.node, run });
        world.renew_lease(run, owner, false);
        world.open_watch(control.run);
        Start {
            run,
            cluster_membership,
            view: world.etcd.view().clone(),
            grace_ns,
            unix_seconds: 0,
        }
    };
    let start = node.with_etcd(begin).await;
    let homes = node.with(|control, _| control.router.homes().clone()).await;
    let after_ns = node.with(|_, world| world.settings.rebalance_after_ns).await;
    node.run(move |task| lifecycle::follow_etcd(task, shared, start, homes, after_ns)).await
}

async fn enlist(node: &Handle, id: DiskId, drive: usize) {
    node.with(move |control, _| control.router.add_disk(id, drive, false)).await;
    let found = Found { path: path_of(drive), tier: None, is_named: true };
    node.run(move |task| lifecycle::enlist(task, id, Ok(found))).await
}

async fn format(node: &Handle, drive: usize) -> Result<()> {
    let admit = move |control: &mut Control, world: &mut World| {
        let mut joiner = joiner(world, drive);
        if let Some((step, given)) =
            control.lease.and(membership::admit_disk(world.etcd.view(), TIER, 0))
        {
            joiner.given = world.commit(step).map(|_| given);
        }
        joiner
    };
    let joiner = node.with_etcd(admit).await;
    let disk = node.run_with(Some(drive), |task| disks::format(task, joiner)).await?;
    enlist(node, disk, drive).await;
    node.run(move |task| disks::fill(task, disk, None)).await;
    Ok(())
}

/// As `disk add` or `disk drain --cancel`.
async fn put_back(node: &Handle, drive: usize) -> Result<()> {
    let survey = || node.with(move |_, world| world.drives[drive].survey());
    let Some(findings) = survey().await else { return format(node, drive).await };
    let identity = node.read(move |it| it.catalog().identify(&findings)).await;
    let Some(disk) = identity.expect("it is this pool's") else { return format(node, drive).await };
    let members = node.read(|it| it.disks().all().clone()).await;
    if members[&disk].is_working() && members[&disk].member.role == Role::Draining {
        return node.run(move |task| disks::cancel_drain(task, disk)).await;
    } else if members[&disk].is_working() {
        return Ok(());
    }
    node.read(move |it| it.disks().check_can_return(&it.catalog(), disk)).await?;
    let (path, findings) = (path_of(drive), survey().await.expect("it is a member"));
    let reattach = move |task| disks::reattach(task, disk, path, findings.into());
    node.run_with(Some(drive), reattach).await?;
    node.with(move |_, world| note!(world.now_ns, "disk {disk} is put back")).await;
    enlist(node, disk, drive).await;
    node.run(disks::await_votes).await;
    node.run(vdisks::open_all).await;
    Ok(())
}

#[derive(Debug)]
pub enum Order {
    Create {
        name: String,
        replicas: usize,
    },
    SetReplicas(u64, usize),
    /// Takes a snapshot, and makes the clone through which the hosts check it.
    Clone {
        source: String,
        name: String,
    },
    Flatten(u64),
    Delete(Image),
    Move {
        vdisk: String,
        to: String,
    },
    Rename {
        name: String,
        new_name: String,
    },
    Protect(u64),
    Unprotect(u64),
    /// `None` ends the preference.
    Prefer(u64, Option<String>),
    /// This node's part in one round.
    Rebalance,
    Drain(DiskId),
    /// As at SIGTERM.
    Stop,
}

/// It waits for the start to end, as a command on the control socket does.
pub async fn obey(node: Handle, order: Order) -> Result<()> {
    node.until(|control, _| (control.stage != Stage::Starting).then_some(())).await;
    let with_replicas = |replicas| Settings { replicas, ..Settings::default() };
    let create = async |name, replicas, content| {
        let new = NewVdisk { name, settings: with_replicas(replicas), open_to_all: false };
        node.run(|task| vdisks::create(task, new, content, BTreeMap::new())).await.map(drop)
    };
    let set = async |vdisk, settings| {
        node.run(move |task| vdisks::edit(task, vdisk, Edit::Set(settings, BTreeMap::new()))).await
    };
    match order {
        Order::Create { name, replicas } => {
            let size_bytes = BLOCKS * BLOCK_BYTES as u64;
            create(name, Some(replicas), Content::Empty { size_bytes, stage: Life::Complete }).await
        }
        Order::SetReplicas(vdisk, replicas) => set(vdisk, with_replicas(Some(replicas))).await,
        Order::Clone { source: vdisk, name } => {
            let snapshot = ImageName { vdisk: vdisk.clone(), snapshot: Some(name.clone()) };
            let (taken, clone) = (name.clone(), name.clone());
            let take = |task: Task| async move {
                let id = task.id();
                vdisks::snapshot(task, vdisk, taken).await.map(|_| id)
            };
            let id = node.run(take).await?;
            node.with(move |control, world| world.hosts.expect_clone(clone, control.run, id)).await;
            create(name, None, Content::CloneOf(snapshot)).await
        }
        Order::Flatten(vdisk) => node.run(move |task| clones::flatten(task, vdisk, 0)).await,
        Order::Delete(image) => node.run(move |task| vdisks::delete(task, image)).await,
        Order::Move { vdisk, to } => node.run(|task| owners::move_vdisk(task, vdisk, to)).await,
        Order::Rename { name, new_name } => {
            node.run(|task| vdisks::rename(task, name, new_name)).await.map(drop)
        }
        Order::Protect(vdisk) => {
            set(vdisk, Settings { protect: true, ..Settings::default() }).await?;
            node.with(move |_, world| _ = world.hosts.is_protected.entry(vdisk).or_insert(true))
                .await;
            Ok(())
        }
        Order::Unprotect(vdisk) => {
            node.with(move |_, world| world.hosts.is_protected.insert(vdisk, false)).await;
            set(vdisk, Settings { no_protect: true, ..Settings::default() }).await
        }
        Order::Prefer(vdisk, name) => {
            let preferred = Some(name.map_or(OrOff::Off, OrOff::On));
            set(vdisk, Settings { node: preferred, ..Settings::default() }).await?;
            node.run(move |task| owners::move_to_preferred(task, vdisk)).await;
            Ok(())
        }
        Order::Rebalance => node.run(owners::rebalance).await.map(drop),
        Order::Drain(disk) => node.run(move |task| disks::drain(task, disk)).await,
        Order::Stop => {
            // A node that etcd has failed cannot stop in good order.
            while node.read(|it| it.ownership().trouble().is_some()).await
                || !node.run(lifecycle::stop).await
            {
                node.sleep(SECOND / 2).await;
            }
            node.with(|control, _| control.stage = Stage::Stopped).await;
            Ok(())
        }
    }
}
