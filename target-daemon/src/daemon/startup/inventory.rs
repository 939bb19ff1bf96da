//! Opening the disks of a start: those that are given, those that the pool lists, and those that
//! come a little late.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use api::{DiskSpec, Medium};
use catalog::{Contents, Findings, Member};
use io_engine::DeviceError;
use tracing::info;
use uuid::Uuid;

use crate::disks::search::{Present, Search, is_memory};
use crate::disks::{
    Candidate, Fault, Unusable, inspect_all, is_device_name, named_disk, names_same_disk,
};
use crate::known_pools::KnownPool;

const LOOK_PERIOD: Duration = Duration::from_millis(250);

/// A disk that has been inspected.
pub struct Inspected {
    pub spec: DiskSpec,
    pub is_given: bool,
    pub outcome: Result<Candidate, Unusable>,
}

impl Inspected {
    pub fn findings(&self) -> Option<&Arc<Findings>> {
        match &self.outcome {
            Ok(candidate) => candidate.findings.as_ref(),
            Err(Unusable { fault: Fault::ReadOnly(findings), .. }) => Some(findings),
            Err(_) => None,
        }
    }

    /// Whether the disk may yet turn up.
    fn is_vacant(&self) -> bool {
        match &self.outcome {
            Ok(candidate) => candidate.device().is_none() && self.spec.medium != Medium::Memory,
            Err(unusable) => matches!(unusable.fault, Fault::Broken),
        }
    }
}

pub struct Inventory {
    disks: Vec<Inspected>,
    remembered: Option<KnownPool>,
    search: Search,
    /// Opening an NVMe namespace through SPDK can change its reservations.
    opens_spdk: bool,
}

impl Inventory {
    pub fn begin(specs: &[DiskSpec], known: Option<KnownPool>, opens_spdk: bool) -> Result<Self> {
        let mut inventory = Self { remembered: known, opens_spdk, ..Self::of_given(specs)? };
        inventory.search()?;
        Ok(inventory)
    }

    /// Looks no further than `specs`.
    pub fn of_given(specs: &[DiskSpec]) -> Result<Self> {
        let search = Search::new(specs);
        let mut inventory = Self { disks: Vec::new(), remembered: None, search, opens_spdk: false };
        inventory.inspect(specs.into(), true)?;
        Ok(inventory)
    }

    /// Goes on looking for as long as a disk that was in service may be on its way.
    pub fn wait_until(&mut self, deadline: Instant) -> Result<()> {
        let mut has_told = false;
        while self.is_incomplete() && Instant::now() < deadline {
            if self.pool().is_some() && !std::mem::replace(&mut has_told, true) {
                info!("waiting for a disk that is absent (see --disk-wait)");
            }
            thread::sleep(LOOK_PERIOD);
            self.search()?;
            // A label cannot be read through SPDK without opening the disk.
            let is_due = |it: &&Inspected| it.is_vacant() && it.spec.medium == Medium::Spdk;
            let due = self.disks.iter().filter(is_due).map(|it| it.spec.clone()).collect();
            self.inspect(due, false)?;
        }
        Ok(())
    }

    pub fn disks(&self) -> &[Inspected] {
        &self.disks
    }

    /// What the state folder remembers of the given paths.
    pub fn remembered(&self) -> Option<&KnownPool> {
        self.remembered.as_ref()
    }

    /// The pool to open: the one that is remembered, or else the one that most disks are of.
    pub fn pool(&self) -> Option<Uuid> {
        let pools = Vec::from_iter(self.disks.iter().filter_map(|it| Some(it.findings()?.pool())));
        let count = |pool: &&Uuid| pools.iter().filter(|other| other == pool).count();
        match &self.remembered {
            Some(known) => pools.contains(&known.uuid).then_some(known.uuid),
            None => pools.iter().rev().max_by_key(count).copied(),
        }
    }

    pub fn errors(&self) -> impl Iterator<Item = &Unusable> {
        self.disks.iter().filter_map(|disk| disk.outcome.as_ref().err())
    }

    pub fn has_disk_in_use(&self) -> bool {
        self.errors().any(|it| matches!(it.error.downcast_ref(), Some(DeviceError::InUse { .. })))
    }

    pub fn findings_of(&self, pool: Uuid) -> Vec<Arc<Findings>> {
        let all = self.disks.iter().filter_map(Inspected::findings);
        all.filter(|it| it.pool() == pool).cloned().collect()
    }

    fn present(&self, pool: Uuid) -> Vec<Present> {
        let labelled = self.disks.iter().filter_map(|it| Some((it.findings()?, &it.spec.name)));
        labelled.filter(|it| it.0.pool() == pool).map(|it| (it.0.disk(), it.1.clone())).collect()
    }

    fn contents(&self, pool: Uuid) -> Option<Contents> {
        let findings = self.findings_of(pool);
        Findings::newest_contents(&Vec::from_iter(findings.iter().map(Arc::as_ref))).cloned()
    }

    fn is_incomplete(&self) -> bool {
        let has_vacancy = self.disks.iter().any(Inspected::is_vacant);
        let Some(pool) = self.pool() else { return has_vacancy && self.remembered.is_some() };
        let present = self.present(pool);
        // Block devices may have swapped their names.
        let may_come = |path: &str| is_device_name(path) || !Path::new(path).exists();
        let is_awaited = |member: &Member| {
            member.condition.votes()
                && !is_memory(member)
                && present.iter().all(|it| it.0 != member.uuid)
                && (has_vacancy || self.search.is_wanted(member) && may_come(&member.path))
        };
        self.contents(pool).is_some_and(|contents| contents.members.iter().any(is_awaited))
    }

    /// Each disk that is found may have a newer list of members.
    fn search(&mut self) -> Result<()> {
        let mut tried = Vec::new();
        loop {
            let mut specs = self.leads();
            let is_settled = |spec: &DiskSpec| {
                let is_final = |it: &Inspected| !it.is_vacant() || spec.medium == Medium::Spdk;
                self.disks.iter().any(|it| names_same_disk(spec, &it.spec.name) && is_final(it))
            };
            specs.retain(|spec| !is_settled(spec) && !tried.contains(spec));
            specs.retain(|spec| self.opens_spdk || spec.medium != Medium::Spdk);
            if specs.is_empty() {
                return Ok(());
            }
            tried.extend(specs.iter().cloned());
            specs.into_iter().try_for_each(|spec| self.inspect(vec![spec], false))?;
        }
    }

    fn leads(&mut self) -> Vec<DiskSpec> {
        let Some((pool, contents)) = self.pool().and_then(|it| Some((it, self.contents(it)?)))
        else {
            let Some(known) = &self.remembered else { return Vec::new() };
            let given = self.disks.iter().map(|it| it.spec.name.clone());
            let paths: Vec<_> = given.chain(known.added.iter().cloned()).collect();
            let found = self.search.disks_of(known.uuid, &paths).into_iter();
            return found.filter_map(|(path, _)| named_disk(&path).ok()).collect();
        };
        let present = self.present(pool);
        let located = self.search.locate(pool, &contents, &present).into_iter().map(|it| it.1);
        let unseen = contents.members.iter().filter(|member| {
            self.search.is_wanted(member) && present.iter().all(|it| it.0 != member.uuid)
        });
        let namespaces = unseen.filter_map(|member| named_disk(&member.path).ok());
        located.chain(namespaces.filter(|spec| spec.medium == Medium::Spdk)).collect()
    }

    /// A disk that has been inspected before keeps its options.
    fn inspect(&mut self, mut specs: Vec<DiskSpec>, are_given: bool) -> Result<()> {
        let earlier = |disks: &[Inspected], spec: &DiskSpec| {
            disks.iter().position(|it| !are_given && names_same_disk(spec, &it.spec.name))
        };
        for spec in &mut specs {
            if let Some(index) = earlier(&self.disks, spec) {
                *spec = self.disks[index].spec.clone();
            }
        }
        for (outcome, spec) in inspect_all(&specs)?.into_iter().zip(specs) {
            match earlier(&self.disks, &spec) {
                Some(index) => self.disks[index].outcome = outcome,
                None => self.disks.push(Inspected { spec, is_given: are_given, outcome }),
            }
        }
        Ok(())
    }
}
