//! Noticing, while serving, that a missing disk has turned up or that a disk has grown.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use api::{DiskSpec, Medium, show_size};
use node::control::{DiskCommand, MemberDisk};
use placement_core::DiskId;
use store::DiskState;
use tracing::{info, warn};
use uuid::Uuid;

use super::Daemon;
use super::search::Search;
use crate::disks::{Unusable, inspect_in_time, names_same_disk};
use crate::known_pools::{KnownPool, KnownPools};

const PERIOD: Duration = Duration::from_secs(1);
/// Closing a block device that was open for writing has udev probe it again.
const REST_AFTER_REFUSAL: Duration = Duration::from_secs(30);

/// What the disks that come after the start are measured against.
pub struct Arrivals {
    given: Vec<DiskSpec>,
    /// `None` for the demo, whose disks go when the state folder does.
    known: Option<KnownPools>,
    /// The members that were taken back unasked. The lock lets one disk come back at a time.
    taken_back: Mutex<HashSet<DiskId>>,
}

impl Arrivals {
    pub fn new(given: Vec<DiskSpec>, known: Option<KnownPools>) -> Self {
        Self { given, known, taken_back: Mutex::default() }
    }

    pub fn is_given(&self, spec: &DiskSpec) -> bool {
        self.given.iter().any(|given| names_same_disk(spec, &given.name))
    }

    pub fn take_turn(&self) -> MutexGuard<'_, HashSet<DiskId>> {
        self.taken_back.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn watch(daemon: &Daemon) {
    let mut search = Search::new(&daemon.arrivals.given);
    let mut refusals: HashMap<Uuid, (Instant, String)> = HashMap::new();
    loop {
        thread::sleep(PERIOD);
        for (uuid, spec) in daemon.latecomers(&mut search) {
            if refusals.get(&uuid).is_some_and(|(at, _)| at.elapsed() < REST_AFTER_REFUSAL) {
                continue;
            }
            let Err(error) = daemon.take_back(uuid, spec) else { continue };
            let words = format!("{error:#}");
            if refusals.insert(uuid, (Instant::now(), words.clone())).is_none_or(|it| it.1 != words)
            {
                warn!("a missing disk cannot be taken back: {words}");
            }
        }
        daemon.grow_disks();
    }
}

impl Daemon {
    fn latecomers(&self, search: &mut Search) -> Vec<(Uuid, DiskSpec)> {
        let is_missing =
            |it: &MemberDisk| it.node.is_none() && it.disk.state() == DiskState::Missing;
        let state = self.control.disks().values().any(is_missing).then(|| self.control.state());
        let Some(state) = state.filter(|state| !state.is_stopping) else { return Vec::new() };
        let present = state.disks.values().filter(|it| it.node.is_none() && !is_missing(it));
        let present: Vec<_> = present.map(|it| (it.member.uuid, it.member.path.clone())).collect();
        search.locate(state.pool_uuid, &state.contents, &present)
    }

    fn take_back(&self, uuid: Uuid, spec: DiskSpec) -> Result<()> {
        let mut taken_back = self.arrivals.take_turn();
        let is_it =
            |it: &MemberDisk| it.member.uuid == uuid && it.disk.state() == DiskState::Missing;
        let Some(id) = self.control.disks().into_values().find(is_it).map(|it| it.member.id) else {
            return Ok(());
        };
        let candidate = inspect_in_time(spec, None).map_err(Unusable::into_error)?;
        let changed = || format!("{} has changed", candidate.spec.name);
        let findings = candidate.findings.clone().with_context(changed)?;
        ensure!(self.identify(&findings)? == Some(id), changed());
        self.bring_back(id, findings, candidate)?;
        taken_back.insert(id);
        drop(taken_back);
        self.put_to_use();
        Ok(())
    }

    /// Gives the pool the room that its devices have gained.
    pub(super) fn grow_disks(&self) {
        let (disks, attachments) = (self.control.disks(), self.attachments().clone());
        for (disk, known) in
            disks.into_iter().filter(|(_, it)| it.is_working() && !it.is_in_transit)
        {
            let Some(size_bytes) = attachments.get(&disk).map(|it| it.device.remeasure()) else {
                continue;
            };
            if size_bytes > known.member.size_bytes
                && self.control.run(DiskCommand::Grow { disk, size_bytes }).is_ok()
            {
                info!(%disk, size = show_size(size_bytes), "a disk has grown");
            }
        }
    }

    /// Notes in the state folder where the pool's disks are.
    pub(super) fn remember_pool(&self) {
        let Some(known) = &self.arrivals.known else { return };
        let state = self.control.state();
        let (uuid, members, forks) =
            (state.pool_uuid, state.contents.members, state.contents.forks);
        let lasting = self.arrivals.given.iter().filter(|spec| spec.medium != Medium::Memory);
        let added = members.into_iter().filter(|it| !it.is_named && it.path.starts_with('/'));
        let pool = KnownPool {
            uuid,
            given: lasting.map(|spec| spec.name.clone()).collect(),
            added: added.map(|member| member.path).collect(),
            forks,
        };
        if let Err(error) = known.remember(pool) {
            warn!("cannot write {}: {error}", known.file().display());
        }
    }
}
