//! Deciding what `serve` will do with each disk, before it writes to any.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use api::{DiskSpec, Medium, bail, ensure, err};
use catalog::{Catalog, Condition, Contents, Findings, Fork, Member, Refusal};
use node::control::check_replicas;
use placement_core::DiskId;
use tracing::warn;
use uuid::Uuid;

use super::inventory::{Inspected, Inventory};
use crate::cli::ServeOptions;
use crate::disks::tiers::{self, Placed};
use crate::disks::{Candidate, Fault, names_same_disk};
use crate::failure::typed;
use crate::known_pools::KnownPools;
use crate::state_dir::StateDir;

const DEFAULT_REPLICAS: usize = 2;

/// One of the ways in which a [`Catalog`] opens.
pub type Opener = fn(&[&Findings]) -> Result<Catalog, Refusal>;

pub struct DiskDiscovery {
    /// Empty if there is no pool yet.
    pub findings: Vec<Arc<Findings>>,
    /// The pool that they show.
    pub known: Option<(Uuid, Contents)>,
    /// Whether it opens only because of `--force-degraded`.
    pub is_forced: bool,
    pub opener: Opener,
    pub members: Vec<(DiskId, Candidate)>,
    pub joiners: Vec<Candidate>,
    pub left_out: Vec<LeftOut>,
    pub default_replicas: usize,
}

/// A disk that the start leaves untouched.
pub struct LeftOut {
    pub spec: DiskSpec,
    pub reason: api::Error,
    /// Whether the operator may have meant another disk.
    is_suspect: bool,
}

pub fn open_catalog(findings: &[Arc<Findings>], open: Opener) -> Result<Catalog, Refusal> {
    open(&findings.iter().map(Arc::as_ref).collect::<Vec<_>>())
}

/// The demo's disks are in the state folder, and have no mount to be absent.
pub fn known_pools(dir: &StateDir, options: &ServeOptions) -> Option<KnownPools> {
    (!options.disks.is_empty()).then(|| KnownPools::of(dir))
}

/// The disk discovery of disks that have been inspected.
pub fn judge(
    inventory: &Inventory,
    dir: &StateDir,
    options: &ServeOptions,
) -> Result<DiskDiscovery> {
    if let Some(it) = inventory.errors().find(|it| matches!(it.fault, Fault::Unsupported)) {
        return Err(typed(&it.error).into());
    }
    let findings = inventory.pool().map_or(Vec::new(), |pool| inventory.findings_of(pool));
    let forks = known_pools(dir, options).zip(inventory.pool());
    let forks = forks.map_or(Vec::new(), |(known, pool)| known.forks_of(pool));
    let newest = Findings::newest_contents(&Vec::from_iter(findings.iter().map(Arc::as_ref)));
    let goes_back = newest.is_some_and(|contents| !contents.forks.starts_with(&forks));
    let opener: Opener = match options.force_degraded {
        false => Catalog::open,
        true if goes_back => Catalog::open_as_fork,
        // With a quorum it still makes do with disks that are old copies.
        true => Catalog::open_by_force,
    };
    let catalog = (!findings.is_empty()).then(|| open(&findings, opener, inventory, options));
    let catalog = catalog.transpose()?;
    let is_forced =
        catalog.as_ref().zip(newest).is_some_and(|(it, old)| it.contents().forks != old.forks);
    match &catalog {
        Some(_) if is_forced && inventory.has_disk_in_use() => {
            Err(err!(InUse, "a start is not forced while another process holds one of the disks")
                .into())
        }
        Some(_) if options.force_degraded => Ok(()),
        Some(catalog) => check_forks(&forks, catalog, &findings),
        None => check_paths_are_new(inventory, dir),
    }
    .map_err(|it| with_causes(typed(&it), inventory))?;
    let known = catalog.as_ref().map(Catalog::contents);
    let remembered = known.map(|contents| contents.default_replicas);
    let default_replicas = options.replicas.or(remembered).unwrap_or(DEFAULT_REPLICAS);
    let mut discovery = DiskDiscovery {
        findings,
        known: catalog.as_ref().map(|it| (it.pool(), it.contents().clone())),
        is_forced,
        opener,
        members: Vec::new(),
        joiners: Vec::new(),
        left_out: Vec::new(),
        default_replicas,
    };
    inventory.disks().iter().for_each(|disk| discovery.sort(disk, catalog.as_ref()));
    let members = known.map_or(&[][..], |contents| &contents.members);
    let present: Vec<_> = discovery.members.iter().map(|(id, _)| *id).collect();
    let missing: Vec<_> = members.iter().filter(|it| !present.contains(&it.id)).collect();
    if let Some(contents) = known {
        discovery.refuse_mistakes(contents, missing.len())?;
        discovery.hold_back_joiners(contents, missing, options.disks.is_empty());
    } else if let Some(mistake) = discovery.left_out.first() {
        return Err(mistake.reason.clone().into());
    }
    let placed = members.iter().map(|it| Placed::new(it, !present.contains(&it.id))).collect();
    // In a cluster the other replicas are on other nodes.
    let is_node = !options.cluster.etcd.is_empty();
    let own_replicas = if is_node { 1 } else { default_replicas };
    let joiners = discovery.joiners.iter_mut().map(|it| &mut it.spec).collect();
    tiers::assign(joiners, placed, own_replicas);
    if remembered != Some(default_replicas) && !is_node {
        check_replicas(default_replicas, discovery.tiers(members))?;
    }
    Ok(discovery)
}

fn open(
    findings: &[Arc<Findings>],
    opener: Opener,
    inventory: &Inventory,
    options: &ServeOptions,
) -> Result<Catalog> {
    // Another daemon may be serving from the other half.
    let is_shared = inventory.has_disk_in_use();
    let opened = match open_catalog(findings, Catalog::open) {
        Err(error) if is_shared => Err(error),
        _ => open_catalog(findings, opener),
    };
    opened.map_err(|error| {
        let advice = match error {
            Refusal::NoQuorum { present: 1.., .. } if !is_shared && !options.force_degraded => {
                ", or give up for good what only they hold with --force-degraded"
            }
            _ => "",
        };
        let mut error = typed(&error.into());
        error.message += advice;
        with_causes(error, inventory)
    })
}

fn check_paths_are_new(inventory: &Inventory, dir: &StateDir) -> Result<()> {
    let Some(known) = inventory.remembered() else { return Ok(()) };
    bail!(
        FailedPrecondition,
        "pool {} was last served from these paths, and none of its disks is there now: mount \
         or attach them. To put another pool there instead, delete {}",
        known.uuid,
        KnownPools::of(dir).file().display()
    )
}

/// `known` are the forks that the state folder remembers.
fn check_forks(known: &[Fork], catalog: &Catalog, findings: &[Arc<Findings>]) -> Result<()> {
    ensure!(
        catalog.contents().forks.starts_with(known),
        FailedPrecondition,
        "pool {} has been forced to start without these disks, and has gone on: give the disks \
         that it went on with, or go back to these with --force-degraded",
        catalog.pool()
    );
    // A half that was forced from another state folder must not take over by turning up.
    let has_forked = catalog.contents().forks.len() > known.len();
    for disk in findings.iter().filter(|_| has_forked) {
        if let Err(apart @ Refusal::Diverged { .. }) = catalog.identify(disk) {
            bail!(
                FailedPrecondition,
                "{apart}: keep the disks of one half, and run `sidestep disk wipe` on the others"
            );
        }
    }
    Ok(())
}

fn with_causes(mut error: api::Error, inventory: &Inventory) -> anyhow::Error {
    error.message.extend(inventory.errors().map(|cause| format!("; {:#}", cause.error)));
    error.into()
}

impl DiskDiscovery {
    pub fn run(dir: &StateDir, specs: &[DiskSpec], options: &ServeOptions) -> Result<Self> {
        let deadline = Instant::now() + Option::from(options.disk_wait).unwrap_or_default();
        let remembered = known_pools(dir, options).and_then(|known| known.at(specs));
        let mut inventory = Inventory::begin(specs, remembered, true)?;
        inventory.wait_until(deadline)?;
        let discovery = judge(&inventory, dir, options)?;
        discovery.left_out.iter().for_each(|it| warn!("starting without a disk: {}", it.reason));
        Ok(discovery)
    }

    fn sort(&mut self, disk: &Inspected, catalog: Option<&Catalog>) {
        let identity = match (&disk.outcome, catalog.zip(disk.findings())) {
            (Err(unusable), _) => Err(typed(&unusable.error)),
            (Ok(candidate), None) => Ok((None, candidate)),
            (Ok(candidate), Some((catalog, findings))) => {
                catalog.identify(findings).map(|id| (id, candidate)).map_err(|it| typed(&it.into()))
            }
        };
        match identity {
            Ok((Some(id), candidate)) => self.members.push((id, candidate.clone())),
            Ok((None, candidate)) if disk.is_given => self.joiners.push(candidate.clone()),
            Ok((None, _)) => {}
            Err(reason) => {
                let (spec, is_suspect) = (disk.spec.clone(), disk.is_given);
                self.left_out.push(LeftOut { spec, reason, is_suspect });
            }
        }
    }

    /// A disk that cannot be used passes for a dead member if it is where a member is or was, or if
    /// the pool lacks one.
    fn refuse_mistakes(&self, contents: &Contents, missing: usize) -> Result<()> {
        let paths = || contents.members.iter().map(|it| &it.path).chain(&contents.former_paths);
        let is_stranger =
            |it: &&LeftOut| it.is_suspect && !paths().any(|path| names_same_disk(&it.spec, path));
        let stranger = self.left_out.iter().filter(is_stranger).nth(missing);
        stranger.map_or(Ok(()), |it| Err(it.reason.clone().into()))
    }

    /// Only the first start formats disks. After it, memory and the demo's files are still made
    /// anew in a missing member's place, since they cannot be anyone else's.
    fn hold_back_joiners(&mut self, contents: &Contents, mut missing: Vec<&Member>, is_demo: bool) {
        let mut replaces = |joiner: &Candidate| {
            let is_made =
                joiner.spec.medium == Medium::Memory || is_demo && joiner.device().is_none();
            let place = missing.iter().position(|member| member.path == joiner.spec.name);
            place.filter(|_| is_made).map(|index| missing.remove(index)).is_some()
        };
        for joiner in self.joiners.extract_if(.., |it| !contents.is_founding && !replaces(it)) {
            let member =
                |findings: &Findings| contents.members.iter().find(|it| it.uuid == findings.disk());
            let state = match (joiner.findings.as_deref().map(member), joiner.device()) {
                (Some(Some(Member { condition: Condition::Abandoned, .. })), _) => {
                    "was given up by a forced start"
                }
                (Some(_), _) => "has left the pool",
                (None, Some(_)) => "has no label",
                (None, None) => "does not exist",
            };
            let name = &joiner.spec.name;
            let reason = err!(
                FailedPrecondition,
                "{name} {state}, and a new disk joins only by `sidestep disk add`"
            );
            self.left_out.push(LeftOut { spec: joiner.spec, reason, is_suspect: false });
        }
    }

    fn tiers<'a>(&'a self, members: &'a [Member]) -> impl Iterator<Item = &'a str> {
        let joining = self.joiners.iter().filter_map(|it| it.spec.tier.as_deref());
        members.iter().map(|member| member.tier.as_str()).chain(joining)
    }
}
