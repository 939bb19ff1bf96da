//! What `serve` would make of each disk, and of all of them as a pool.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use api::{DiskSpec, DiskView, Medium, Status, show_count, show_size, word};
use catalog::ClusterMembership;
use io_engine::DeviceError;
use rustix::fs::{FsWord, statfs, statvfs};

use super::may_create_in;
use super::report::{Check, Outcome, Report, fail, pass, warn};
use crate::cli::ServeOptions;
use crate::daemon::startup::disk_discovery::{DiskDiscovery, judge, known_pools};
use crate::daemon::startup::inventory::{Inspected, Inventory};
use crate::daemon::startup::plan;
use crate::disks::{Fault, Unusable, names_same_disk};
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
    let members = running.map(own_disks).unwrap_or_default();
    if options.disks.is_empty() && running.is_some() {
        members.iter().for_each(|member| report.add(Check::Disk, check_member(member)));
        return None;
    }
    if options.disks.is_empty() && !dir.path().exists() {
        report.add(Check::Pool, pass("no disk is given, so a demo pool would be made"));
        return None;
    }
    let specs = plan::disks(dir, options)
        .map_err(|error| report.add(Check::Pool, fail(error, "give --disk, or another --dir")))
        .ok()?;
    let mut to_open = Vec::new();
    for spec in &specs {
        match members.iter().find(|member| names_same_disk(spec, &member.path)) {
            Some(member) => report.add(Check::Disk, check_member(member)),
            None if spec.medium == Medium::Spdk && cfg!(feature = "spdk") => {
                let reason = "opening it can change its reservations";
                let finding = format!("{} was not checked, because {reason}", spec.name);
                let fix = "`serve` checks it before it writes to any disk";
                report.add(Check::Disk, warn(finding, fix));
            }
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
    let inventory = inventory
        .map_err(|error| report.add(Check::Disk, fail(error, "remove one of the two")))
        .ok()?;
    let discovery = (running.is_none() && to_open.len() == specs.len())
        .then(|| judge(&inventory, dir, options));
    let left_out = discovery.iter().flatten().flat_map(|discovery| &discovery.left_out);
    for disk in inventory.disks() {
        let outcome = match left_out.clone().find(|it| it.spec == disk.spec) {
            Some(left_out) => warn(
                format!("it would be left out: {}", left_out.reason),
                disk.outcome.as_ref().map_or_else(fix, |_| "add it so, or leave it out"),
            ),
            None => check_inspected(disk, running.is_some()),
        };
        report.add(Check::Disk, outcome);
    }
    if running.is_some() {
        check_none_left_out(&members, &specs, dir, report);
    }
    let fix = "give all the disks of one pool, or enough blank ones";
    let discovery = discovery?.map_err(|error| report.add(Check::Pool, fail(error, fix))).ok()?;
    check_failed_members(&discovery, report);
    report.add(Check::Pool, check_pool(&discovery, !options.cluster.etcd.is_empty()));
    discovery.known?.1.cluster_membership
}

fn own_disks(status: &Status) -> Vec<&DiskView> {
    let node = status.cluster.as_ref().map(|cluster| &cluster.node);
    status.disks.iter().filter(|disk| disk.node.as_ref() == node).collect()
}

fn check_member(disk: &DiskView) -> Outcome {
    let finding = format!("{} is {} in the running daemon", disk.path, word(disk.state));
    match disk.state.is_working() {
        true => pass(finding),
        false => warn(finding, "`sidestep status` says why, and what to do"),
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
    for DiskView { path, .. } in members.iter().filter(stays) {
        if !specs.iter().any(|spec| names_same_disk(spec, path)) {
            let finding =
                format!("{path} is in the running pool, and would be left out of the next start");
            let fix = "add it to the disks, or run `sidestep disk remove` first";
            report.add(Check::Pool, warn(finding, fix));
        }
    }
}

fn check_inspected(disk: &Inspected, has_pool: bool) -> Outcome {
    let candidate = match &disk.outcome {
        Ok(candidate) if has_pool && candidate.findings.is_none() => {
            let finding = format!("{} is not in the pool, and would be left out", disk.spec.name);
            return warn(finding, "run `sidestep disk add`, or leave it out");
        }
        Ok(candidate) => candidate,
        Err(unusable) => return fail(&unusable.error, fix(unusable)),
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
                return fail(finding, "make its folder, for this user to write to");
            }
            "would be made".into()
        }
    };
    pass(format!("{name} {state}"))
}

fn fix(unusable: &Unusable) -> &'static str {
    match (unusable.error.downcast_ref(), &unusable.fault) {
        (Some(DeviceError::InUse { .. }), _) => {
            "unmount it or stop what holds it, which `lsblk` or `fuser` shows; for a daemon, give its --dir"
        }
        (Some(DeviceError::Io { error, .. }), _) if error.kind() == ErrorKind::PermissionDenied => {
            "let this user read and write it: for a block device, join the group disk"
        }
        (_, Fault::Broken) => "correct its path, mend or replace it, or leave it out",
        (_, Fault::ReadOnly(_)) => "make it writable, or replace it",
        (_, Fault::Unsupported) => "run the version of Sidestep that wrote it",
        (_, Fault::Refused) => "make sure with `lsblk -f` that this is the disk you mean",
    }
}

fn check_failed_members(DiskDiscovery { known, members, .. }: &DiskDiscovery, report: &mut Report) {
    let failure = |id| known.as_ref()?.1.member(id)?.condition.failure();
    for (_, failed) in members.iter().filter(|(id, _)| failure(*id).is_some()) {
        let finding = format!("{} has failed, and would stay out of service", failed.spec.name);
        report.add(Check::Disk, warn(finding, "once it is mended, run `sidestep disk add`"));
    }
}

fn check_pool(discovery: &DiskDiscovery, is_node: bool) -> Outcome {
    let DiskDiscovery { known, members, joiners, .. } = discovery;
    let enrolled = known.as_ref().map_or(0, |(_, contents)| contents.members.len());
    let (present, new) = (members.len(), joiners.len());
    let finding = match known {
        Some((uuid, _)) => {
            format!("{uuid} would open with {present} of its {enrolled} disks, and {new} more")
        }
        None => format!(
            "a new one would be made of {}, with {}",
            show_count(new, "disk"),
            show_count(discovery.default_replicas, "replica")
        ),
    };
    let membership = known.as_ref().and_then(|(_, contents)| contents.cluster_membership.as_ref());
    if let Some(membership) = membership.filter(|_| !is_node) {
        let finding = format!("these disks are node {} of a cluster", membership.name);
        fail(finding, "give --etcd, --node, --peer and --cluster-secret-file")
    } else if discovery.is_forced {
        warn(finding, "the others would be given up for good: bring them back if you can")
    } else if present < enrolled {
        warn(finding, "give its other disks too, or it starts degraded")
    } else if enrolled + new == 2 {
        warn(
            finding,
            "add a third disk: if one of two dies while the daemon is stopped, the start must be forced",
        )
    } else {
        pass(finding)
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
        report.add(Check::Disk, warn(finding, "keep data that matters on a drive"));
    } else if file.is_some() && !spec.flush {
        let finding =
            format!("{name} is a file with flush=never, and a power cut can lose its writes");
        report.add(Check::Disk, warn(finding, "leave flush=never out: it is for block devices"));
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
        let fix = "free some room, or use smaller files";
        let outcome =
            if unwritten_bytes <= free_bytes { pass(finding) } else { warn(finding, fix) };
        report.add(Check::Space, outcome);
    }
}
