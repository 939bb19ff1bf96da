//! What `serve` would make of each disk, and of all of them as a pool.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Error;
use api::{DiskSpec, DiskView, Medium, Status, show_count, show_size, word};
use catalog::ClusterMembership;
use io_engine::DeviceError;
use rustix::fs::{FsWord, statfs, statvfs};

use super::may_create_in;
use super::report::{Check, Report};
use crate::cli::ServeOptions;
use crate::daemon::startup::disk_discovery::{DiskDiscovery, judge, known_pools};
use crate::daemon::startup::inventory::{Inspected, Inventory};
use crate::daemon::startup::plan;
use crate::disks::{Unusable, names_same_disk};
use crate::known_pools::KnownPools;
use crate::state_dir::StateDir;

/// From linux/magic.h.
const TMPFS_MAGIC: FsWord = 0x0102_1994;

/// Returns what the disks say of their cluster, if they could be read and have one.
pub fn check(
    dir: &StateDir,
    options: &ServeOptions,
    running: Option<&Status>,
    report: &mut Report,
) -> Option<ClusterMembership> {
    if options.disks.is_empty() && (running.is_some() || !dir.path().exists()) {
        match running.map(own_disks) {
            Some(members) => members.into_iter().for_each(|it| report_member(it, report)),
            None => report.pass(Check::Pool, "no disk is given, so a demo pool would be made"),
        }
        return None;
    }
    let specs = plan::disks(dir, options)
        .map_err(|error| report.fail(Check::Pool, error, "give --disk, or another --dir"))
        .ok()?;
    let members = running.map(own_disks).unwrap_or_default();
    let mut to_open = Vec::new();
    for spec in &specs {
        match members.iter().find(|member| names_same_disk(spec, &member.path)) {
            Some(member) => report_member(member, report),
            None if spec.medium == Medium::Spdk && cfg!(feature = "spdk") => report.warn(
                Check::Disk,
                format!(
                    "{} was not checked, because opening it can change its reservations",
                    spec.name
                ),
                "`serve` checks it before it writes to any disk",
            ),
            None => to_open.push(spec.clone()),
        }
        check_durability(spec, report);
    }
    check_space(&specs, report);
    let remembered = known_pools(dir, options).and_then(|known| known.at(&specs));
    let inventory = match running {
        Some(_) => Inventory::of_given(&to_open),
        None => Inventory::begin(&to_open, remembered, false),
    };
    let inventory =
        inventory.map_err(|error| report.fail(Check::Disk, error, "remove one of the two")).ok()?;
    let discovery = (running.is_none() && to_open.len() == specs.len())
        .then(|| judge(&inventory, dir, options));
    let left_out = discovery.iter().flatten().flat_map(|discovery| &discovery.left_out);
    for disk in &inventory.disks {
        match left_out.clone().find(|it| it.spec == disk.spec) {
            Some(left_out) => {
                let fix = disk.outcome.as_ref().map_or_else(fix, |_| "add it so, or leave it out");
                report.warn(Check::Disk, format!("it would be left out: {}", left_out.reason), fix);
            }
            None => report_inspected(disk, running.is_some(), report),
        }
    }
    if running.is_some() {
        check_none_left_out(&members, &specs, dir, report);
    }
    let discovery = discovery?;
    let cluster_membership = discovery
        .iter()
        .find_map(|discovery| discovery.known.as_ref()?.1.cluster_membership.clone());
    report_pool(discovery, !options.cluster.etcd.is_empty(), report);
    cluster_membership
}

fn own_disks(status: &Status) -> Vec<&DiskView> {
    let node = status.cluster.as_ref().map(|cluster| &cluster.node);
    status.disks.iter().filter(|disk| disk.node.as_ref() == node).collect()
}

fn report_member(disk: &DiskView, report: &mut Report) {
    let finding = format!("{} is {} in the running daemon", disk.path, word(disk.state));
    match disk.state.is_working() {
        true => report.pass(Check::Disk, finding),
        false => report.warn(Check::Disk, finding, "`sidestep status` says why, and what to do"),
    }
}

fn check_none_left_out(
    members: &[&DiskView],
    specs: &[DiskSpec],
    dir: &StateDir,
    report: &mut Report,
) {
    // The start finds those by itself.
    let added = KnownPools::of(dir).at(specs).map(|pool| pool.added).unwrap_or_default();
    let stays =
        |it: &&&DiskView| it.state.is_working() && !it.removing && !added.contains(&it.path);
    for member in members.iter().filter(stays) {
        if !specs.iter().any(|spec| names_same_disk(spec, &member.path)) {
            let finding = format!(
                "{} is in the running pool, and would be left out of the next start",
                member.path
            );
            report.warn(
                Check::Pool,
                finding,
                "add it to the disks, or run `sidestep disk remove` first",
            );
        }
    }
}

fn report_inspected(disk: &Inspected, has_pool: bool, report: &mut Report) {
    let candidate = match &disk.outcome {
        Ok(candidate) if has_pool && candidate.findings.is_none() => {
            let finding = format!("{} is not in the pool, and would be left out", disk.spec.name);
            return report.warn(Check::Disk, finding, "run `sidestep disk add`, or leave it out");
        }
        Ok(candidate) => candidate,
        Err(unusable) => return report.fail(Check::Disk, unusable.error(), fix(unusable)),
    };
    let name = &candidate.spec.name;
    let state = match (candidate.device(), &candidate.findings) {
        (Some(_), Some(_)) if disk.is_given => "is in a pool".into(),
        (Some(_), Some(_)) => "is not given, and was found by its label".into(),
        (Some(device), None) => {
            format!("is blank, and its {} would be formatted", show_size(device.size_bytes()))
        }
        (None, _) => {
            let path = Path::new(name);
            let folder = path.parent().filter(|_| path.is_absolute() && !path.exists());
            if let Some(Err(error)) = folder.map(may_create_in) {
                let finding = format!("cannot create {name}: {error}");
                return report.fail(
                    Check::Disk,
                    finding,
                    "make its folder, for this user to write to",
                );
            }
            "would be made".into()
        }
    };
    report.pass(Check::Disk, format!("{name} {state}"));
}

fn fix(unusable: &Unusable) -> &'static str {
    match (unusable.error().downcast_ref(), unusable) {
        (Some(DeviceError::InUse { .. }), _) => {
            "unmount it or stop what holds it, which `lsblk` or `fuser` shows; for a daemon, give its --dir"
        }
        (Some(DeviceError::Io { error, .. }), _) if error.kind() == ErrorKind::PermissionDenied => {
            "let this user read and write it: for a block device, join the group disk"
        }
        (_, Unusable::Broken(_)) => "correct its path, mend or replace it, or leave it out",
        (_, Unusable::ReadOnly(..)) => "make it writable, or replace it",
        (_, Unusable::Unsupported(_)) => "run the version of Sidestep that wrote it",
        (_, Unusable::Refused(_)) => "make sure with `lsblk -f` that this is the disk you mean",
    }
}

fn report_pool(discovery: Result<DiskDiscovery, Error>, is_node: bool, report: &mut Report) {
    let DiskDiscovery { known, is_forced, members, joiners, default_replicas, .. } = match discovery
    {
        Ok(discovery) => discovery,
        Err(error) => {
            return report.fail(
                Check::Pool,
                error,
                "give all the disks of one pool, or enough blank ones",
            );
        }
    };
    let enrolled = known.as_ref().map_or(0, |(_, contents)| contents.members.len());
    let finding = match &known {
        Some((uuid, _)) => format!(
            "{uuid} would open with {} of its {enrolled} disks, and {} more",
            members.len(),
            joiners.len()
        ),
        None => format!(
            "a new one would be made of {}, with {}",
            show_count(joiners.len(), "disk"),
            show_count(default_replicas, "replica")
        ),
    };
    let has_failed = |id| {
        known.iter().any(|it| it.1.member(id).is_some_and(|it| it.condition.failure().is_some()))
    };
    for (_, failed) in members.iter().filter(|(id, _)| has_failed(*id)) {
        let finding = format!("{} has failed, and would stay out of service", failed.spec.name);
        report.warn(Check::Disk, finding, "once it is mended, run `sidestep disk add`");
    }
    if let Some(cluster_membership) =
        known.and_then(|(_, contents)| contents.cluster_membership).filter(|_| !is_node)
    {
        let finding = format!("these disks are node {} of a cluster", cluster_membership.name);
        report.fail(Check::Pool, finding, "give --etcd, --node, --peer and --cluster-secret-file");
    } else if is_forced {
        report.warn(
            Check::Pool,
            finding,
            "the others would be given up for good: bring them back if you can",
        );
    } else if members.len() < enrolled {
        report.warn(Check::Pool, finding, "give its other disks too, or it starts degraded");
    } else if enrolled + joiners.len() == 2 {
        report.warn(Check::Pool, finding, "add a third disk: if one of two dies while the daemon is stopped, the start must be forced");
    } else {
        report.pass(Check::Pool, finding);
    }
}

/// The file that `spec` names, or else the folder where it would be made.
fn file_or_folder(spec: &DiskSpec) -> Option<&Path> {
    let path = Some(Path::new(&spec.name)).filter(|_| spec.medium == Medium::Path)?;
    match path.exists() {
        true => path.is_file().then_some(path),
        false => spec.size_bytes.and(path.parent()),
    }
}

fn check_durability(spec: &DiskSpec, report: &mut Report) {
    let (name, file) = (&spec.name, file_or_folder(spec));
    let is_on_tmpfs =
        file.is_some_and(|path| statfs(path).is_ok_and(|it| it.f_type == TMPFS_MAGIC));
    if spec.medium == Medium::Memory || is_on_tmpfs {
        let finding = format!("{name} is in memory, and does not outlast a reboot");
        report.warn(Check::Disk, finding, "keep data that matters on a drive");
    } else if file.is_some() && !spec.flush {
        let finding =
            format!("{name} is a file with flush=never, and a power cut can lose its writes");
        report.warn(Check::Disk, finding, "leave flush=never out: it is for block devices");
    }
}

/// Sparse files take their room only as they are written.
fn check_space(specs: &[DiskSpec], report: &mut Report) {
    let mut by_file_system = BTreeMap::new();
    for (spec, path) in specs.iter().filter_map(|spec| Some((spec, file_or_folder(spec)?))) {
        let Ok(found) = fs::metadata(path) else { continue };
        let unwritten_bytes = match found.is_file() && found.len() > 0 {
            true => found.len().saturating_sub(found.blocks() * 512),
            false => spec.size_bytes.unwrap_or(0),
        };
        let (_, _, sum) = by_file_system.entry(found.dev()).or_insert((&spec.name, path, 0u64));
        *sum = sum.saturating_add(unwritten_bytes);
    }
    for (name, path, unwritten_bytes) in by_file_system.into_values() {
        let Ok(space) = statvfs(path) else { continue };
        let free_bytes = space.f_bavail.saturating_mul(space.f_frsize);
        let (unwritten, free) = (show_size(unwritten_bytes), show_size(free_bytes));
        let finding = format!(
            "the file system of {name} has {free} free, and its disks can grow by {unwritten}"
        );
        match unwritten_bytes <= free_bytes {
            true => report.pass(Check::Space, finding),
            false => report.warn(Check::Space, finding, "free some room, or use smaller files"),
        }
    }
}
