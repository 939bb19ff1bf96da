//! Noticing, while serving, that a missing disk has turned up or that a disk has grown.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use api::{DiskSpec, Medium, show_size};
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
        let roll = self.control.call(|ledger| {
            let own = ledger.drives.values().filter(|drive| drive.node.is_none());
            let (missing, present): (Vec<_>, Vec<_>) =
                own.partition(|drive| drive.disk.state() == DiskState::Missing);
            let present = present.iter().map(|it| (it.member.uuid, it.member.path.clone()));
            let catalog = &ledger.catalog;
            (!missing.is_empty() && !ledger.is_stopping)
                .then(|| (catalog.pool(), catalog.contents().clone(), Vec::from_iter(present)))
        });
        roll.map_or(Vec::new(), |(pool, contents, present)| {
            search.locate(pool, &contents, &present)
        })
    }

    fn take_back(&self, uuid: Uuid, spec: DiskSpec) -> Result<()> {
        let mut taken_back = self.arrivals.take_turn();
        let missing = self.control.call(move |ledger| {
            let drive = ledger.drives.values().find(|drive| drive.member.uuid == uuid)?;
            (drive.disk.state() == DiskState::Missing).then_some(drive.member.id)
        });
        let Some(id) = missing else { return Ok(()) };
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
        let devices = self.control.call(|ledger| {
            let working = ledger.drives.values().filter(|it| it.is_working() && !it.is_in_transit);
            let attached = working.filter_map(|it| Some((it, it.attachment.as_ref()?)));
            Vec::from_iter(
                attached.map(|(it, at)| (it.member.id, it.member.size_bytes, at.device.clone())),
            )
        });
        for (id, known_bytes, device) in devices {
            let size_bytes = device.remeasure();
            if size_bytes <= known_bytes {
                continue;
            }
            let recorded = self.control.call(move |ledger| {
                ledger.check_editable().map(|()| ledger.catalog.grow(id, size_bytes))
            });
            if !recorded.is_ok_and(|ticket| self.await_commit(ticket)) {
                continue;
            }
            self.control.call(move |ledger| ledger.grow_drive(id, size_bytes));
            info!(disk = %id, size = show_size(size_bytes), "a disk has grown");
        }
    }

    /// Notes in the state folder where the pool's disks are.
    pub(super) fn remember_pool(&self) {
        let Some(known) = &self.arrivals.known else { return };
        let (uuid, members, forks) = self.control.call(|ledger| {
            let contents = ledger.catalog.contents();
            (ledger.catalog.pool(), contents.members.clone(), contents.forks.clone())
        });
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
