//! Failing a disk that hangs, or one that the operator names.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use api::{Request, bail};
use catalog::{Replicas, VDisk};
use derive_new::new;
use node::control::commands::disks;
use node::control::{HANG_NS, Hangs, Phase};
use parking_lot::Mutex;
use placement_core::DiskId;
use serde::{Deserialize, Serialize};
use shards::Shards;
use store::time::SECOND;
use tracing::warn;

use crate::control::ControlHandle;
use crate::peering::Cluster;

const PERIOD: Duration = Duration::from_millis(250);

/// What a node tells another that has a silent disk.
#[derive(Serialize, Deserialize)]
pub struct Testimony {
    disks_work: bool,
    /// A vDisk of its own that has data on that disk alone.
    dependant: Option<String>,
}

#[derive(new)]
pub struct Watchdog {
    control: ControlHandle,
    shards: Arc<Shards>,
    cluster: Cluster,
    /// Held while it is decided whether a disk may be failed.
    #[new(default)]
    failing: Mutex<()>,
}

impl Watchdog {
    /// Never returns.
    pub fn run(&self) {
        let mut excuses = HashMap::new();
        loop {
            thread::sleep(PERIOD);
            let Hangs { suspects, culprits, some_disk_works } = self.control.run(disks::watch);
            excuses.retain(|id, _| culprits.contains(id));
            if suspects.is_empty() {
                continue;
            }
            // A shard that is held up ends no request either, and this makes that a pause.
            self.shards.sync();
            let question = Request::Testify { disk: None, doubtful: Vec::new() };
            if !some_disk_works
                && self.cluster.ask_peers::<Testimony>(&question).iter().any(|it| it.1.disks_work)
            {
                self.control.run(disks::note_foreign_witness);
            }
            for id in culprits {
                let reason = format!("it answered nothing for {} s", HANG_NS / SECOND);
                let Err(error) = self.fail_if_spare(id, reason, suspects.clone()) else { continue };
                let excuse = format!("{error:#}");
                if excuses.insert(id, excuse.clone()).as_ref() != Some(&excuse) {
                    warn!(disk = %id, "the disk hangs, and stays in service because {excuse}");
                }
            }
        }
    }

    /// `doubtful` are the disks that cannot be counted on, this one among them.
    pub fn fail_if_spare(&self, id: DiskId, reason: String, doubtful: Vec<DiskId>) -> Result<()> {
        // Two failures at once could each count on the other's disk.
        let _alone = self.failing.lock();
        let question = Request::Testify { disk: Some(id), doubtful: doubtful.clone() };
        let testimonies = || self.cluster.ask_peers::<Testimony>(&question).into_iter();
        let foreign = || testimonies().find_map(|it| it.1.dependant);
        if let Some(vdisk) = self.dependant(id, &doubtful).or_else(foreign) {
            bail!(FailedPrecondition, "it holds the only copy of parts of vDisk {vdisk}");
        }
        Ok(self.control.run(move |task| disks::fail(task, id, reason, doubtful))?)
    }

    pub fn testify(&self, disk: Option<DiskId>, doubtful: &[DiskId]) -> Testimony {
        let disks_work = self.control.run(disks::ping);
        Testimony { disks_work, dependant: disk.and_then(|id| self.dependant(id, doubtful)) }
    }

    /// A vDisk of this node that has data on this disk, and on no other that can be counted on.
    fn dependant(&self, id: DiskId, doubtful: &[DiskId]) -> Option<String> {
        let (dependants, doubtful) = (self.shards.dependants(id, doubtful), doubtful.len());
        self.control.read(move |parts| {
            let (catalog, disks) = (parts.catalog(), parts.disks());
            let (contents, drives) = (catalog.contents(), disks.all().values());
            let lost = drives.filter(|it| !it.is_working() && it.disk.used_slots() > 0);
            let unusable = doubtful + lost.count();
            let kept = Replicas::kept(&contents.vdisks);
            let needs_it = |vdisk: &&VDisk| match parts.vdisks().is(vdisk.id, &Phase::Online) {
                true => dependants.contains(&vdisk.id),
                // Where its data lies is not yet known.
                false => kept.of(vdisk) <= unusable,
            };
            contents.vdisks.iter().find(needs_it).map(|it| it.name.clone())
        })
    }
}
