//! Finding members by their labels, where the options of `serve` do not lead to them.

use std::sync::Arc;

use api::{DiskSpec, Medium};
use catalog::{Condition, Contents, Findings, Member};
use uuid::Uuid;

use super::labels::{Labels, block_devices_sized};
use super::{named_disk, names_same_disk};

/// A member that has been found, and its name.
pub type Present = (Uuid, String);

/// A path, and what it holds.
type Sighting = (String, Arc<Findings>);

pub struct Search {
    given: Vec<DiskSpec>,
    labels: Labels,
}

pub fn is_memory(member: &Member) -> bool {
    member.path.starts_with("mem:")
}

impl Search {
    pub fn new(given: &[DiskSpec]) -> Self {
        Self { given: given.into(), labels: Labels::default() }
    }

    fn given_as(&self, name: &str) -> Option<&DiskSpec> {
        self.given.iter().find(|spec| names_same_disk(spec, name))
    }

    /// A member that has been taken out of the options is meant to stay out.
    pub fn is_wanted(&self, member: &Member) -> bool {
        !is_memory(member) && (!member.is_named || self.given_as(&member.path).is_some())
    }

    /// Those of `paths` that hold a disk of the pool.
    pub fn disks_of(&mut self, pool: Uuid, paths: &[String]) -> Vec<Sighting> {
        self.labels.read(paths).into_iter().filter(|(_, it)| it.pool() == pool).collect()
    }

    /// Where the members that are not `present` are now. It looks at the given paths, at each one's
    /// last path and, for a block device, at the others of its size.
    pub fn locate(
        &mut self,
        pool: Uuid,
        contents: &Contents,
        present: &[Present],
    ) -> Vec<(Uuid, DiskSpec)> {
        let is_absent = |member: &&Member| {
            member.condition != Condition::Abandoned && present.iter().all(|it| it.0 != member.uuid)
        };
        let absent: Vec<_> = contents.members.iter().filter(is_absent).collect();
        if absent.is_empty() {
            return Vec::new();
        }
        let wanted: Vec<_> = absent.iter().filter(|member| self.is_wanted(member)).collect();
        let devices = wanted.iter().filter(|member| member.path.starts_with("/dev/"));
        let mut paths: Vec<_> = self.given.iter().map(|spec| spec.name.clone()).collect();
        paths.extend(wanted.iter().map(|member| member.path.clone()));
        paths.extend(block_devices_sized(&Vec::from_iter(devices.map(|it| it.size_bytes))));
        let seen = self.disks_of(pool, &others_than(present, paths));
        let mut found = Vec::new();
        for member in &absent {
            let Some(path) = self.choose(member, contents, &seen) else { continue };
            if let Some(spec) = self.given_as(path) {
                found.push((member.uuid, spec.clone()));
            } else if self.is_wanted(member) && !self.is_copy(pool, contents, present, member) {
                found.extend(named_disk(path).map(|spec| (member.uuid, spec)));
            }
        }
        found
    }

    /// At a path that nobody has named for it, a member's label may be on a clone or a snapshot. So
    /// it counts there only if it is the only one, and is not known to be old.
    fn choose<'a>(
        &self,
        member: &Member,
        contents: &Contents,
        seen: &'a [Sighting],
    ) -> Option<&'a str> {
        let mut matches = seen.iter().filter(|(_, it)| it.disk() == member.uuid);
        let (path, findings) = matches.next()?;
        let is_named = *path == member.path || self.given_as(path).is_some();
        let is_alone = |spec| matches.all(|(other, _)| names_same_disk(&spec, other));
        (is_named || named_disk(path).is_ok_and(is_alone) && !findings.is_old_copy(contents))
            .then_some(path.as_str())
    }

    /// Whether the disks that are present are copies of ones that are still at their old paths. The
    /// `absent` disk then belongs with those, unless it joined after they were copied.
    fn is_copy(
        &mut self,
        pool: Uuid,
        contents: &Contents,
        present: &[Present],
        absent: &Member,
    ) -> bool {
        let paths = contents.members.iter().map(|it| &it.path).chain(&contents.former_paths);
        let elsewhere = self.disks_of(pool, &others_than(present, paths.cloned().collect()));
        let lists_it = |theirs: &Contents| theirs.members.iter().any(|it| it.uuid == absent.uuid);
        elsewhere.iter().any(|(_, original)| {
            present.iter().any(|it| it.0 == original.disk())
                && Findings::newest_contents(&[original.as_ref()]).is_none_or(lists_it)
        })
    }
}

/// The block devices and files among `paths` that are not those of the members that are present.
fn others_than(present: &[Present], mut paths: Vec<String>) -> Vec<String> {
    let is_other = |spec: DiskSpec| {
        spec.medium == Medium::Path && present.iter().all(|it| !names_same_disk(&spec, &it.1))
    };
    paths.retain(|path| path.starts_with('/') && named_disk(path).is_ok_and(is_other));
    paths
}
