//! What happens to the disks during a run, and when.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use testkit::load::Remote;
use testkit::modelled::{ModelledDisk, Speed};
use testkit::neighbour::Neighbour;

use super::Plan;
use super::case::{Case, Trial};
use super::contender::{DISK_BYTES, blank_disks};

pub const HEALTHY: &str = "healthy";
pub const FAULTED: &str = "faulted";
/// In no figure: the start, and whatever follows the last phase.
pub const UNMEASURED: &str = "unmeasured";
const WARM_UP: Duration = Duration::from_millis(250);
const FLAP: Duration = Duration::from_secs(1);
/// The faulted phase outlasts a hang by this, to take in the requests that it held.
const AFTER_HANG: Duration = Duration::from_millis(500);
/// Four times what a disk serves at once.
const NEIGHBOUR_DEPTH: usize = 32;
/// A disk is back once it has had `SHARE_BACK` of its share for one `SHARE_WINDOW`.
const SHARE_WINDOW: Duration = Duration::from_millis(250);
const SHARE_BACK: f64 = 0.9;
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(30);

/// What was seen at the disks.
#[derive(Default)]
pub struct Seen {
    pub healthy_share: f64,
    pub faulted_share: f64,
    pub share_back: Option<Duration>,
}

/// Works the disks while the load runs.
pub struct Stage<'a> {
    pub plan: &'a Plan,
    pub trial: Trial,
    pub disks: &'a [ModelledDisk],
    pub remote: &'a Remote,
}

impl Stage<'_> {
    pub fn play(&self) -> Result<Seen> {
        let mut seen = Seen::default();
        if !self.remote.wait_for_completions(1) {
            return Ok(seen);
        }
        // Modelled disks cost processor time. So that both phases pay alike, the neighbour begins
        // on a disk outside the pool.
        let bystander =
            blank_disks(if self.trial.case == Case::Busy { &[DISK_BYTES] } else { &[] })?;
        let neighbour = bystander.first().map(|it| Neighbour::start(it.path(), NEIGHBOUR_DEPTH));
        let neighbour = neighbour.transpose()?;
        sleep(WARM_UP);
        let has_fault = self.trial.case != Case::Healthy;
        self.remote.mark(HEALTHY);
        let start = self.served();
        sleep(self.plan.duration / if has_fault { 2 } else { 1 });
        seen.healthy_share = self.first_disk_share(start);
        neighbour.map(Neighbour::stop).transpose()?;
        if has_fault {
            self.remote.mark(FAULTED);
            let start = self.served();
            self.inflict()?;
            seen.faulted_share = self.first_disk_share(start);
        }
        self.remote.mark(UNMEASURED);
        self.disks.iter().for_each(|disk| disk.set_speed(Speed::REFERENCE));
        if self.trial.case == Case::Recovery {
            let even_share = 1.0 / self.disks.len() as f64;
            seen.share_back = Some(self.await_share(seen.healthy_share.min(even_share))?);
        }
        Ok(seen)
    }

    fn inflict(&self) -> Result<()> {
        let (disk, duration) = (&self.disks[0], self.plan.duration);
        let slow = Speed::REFERENCE.slowed(self.trial.slowdown);
        match self.trial.case {
            Case::Hang => {
                disk.hang();
                sleep(self.plan.hang);
                disk.wake();
                sleep(AFTER_HANG);
            }
            Case::Busy => {
                let neighbour = Neighbour::start(disk.path(), NEIGHBOUR_DEPTH)?;
                sleep(duration);
                neighbour.stop()?;
            }
            Case::Flapping => {
                // At least two cycles, or it would be only a fault and a recovery.
                let cycles = (duration.div_duration_f64(2 * FLAP).ceil() as usize).max(2);
                for speed in [slow, Speed::REFERENCE].repeat(cycles) {
                    disk.set_speed(speed);
                    sleep(FLAP);
                }
            }
            case => {
                let count = if case == Case::AllSlow { self.disks.len() } else { 1 };
                self.disks[..count].iter().for_each(|disk| disk.set_speed(slow));
                sleep(duration);
            }
        }
        Ok(())
    }

    fn await_share(&self, share: f64) -> Result<Duration> {
        let recovered = Instant::now();
        loop {
            let start = self.served();
            sleep(SHARE_WINDOW);
            if self.first_disk_share(start) >= SHARE_BACK * share {
                return Ok(recovered.elapsed());
            }
            ensure!(
                recovered.elapsed() < RECOVERY_TIMEOUT,
                "the disk did not get its share back in {RECOVERY_TIMEOUT:?}"
            );
        }
    }

    /// The requests served so far by the first disk, and by all.
    fn served(&self) -> (u64, u64) {
        let requests = |disk: &ModelledDisk| {
            let counters = disk.counters();
            counters.reads + counters.writes
        };
        (requests(&self.disks[0]), self.disks.iter().map(requests).sum())
    }

    fn first_disk_share(&self, since: (u64, u64)) -> f64 {
        let (first, all) = self.served();
        (first - since.0) as f64 / (all - since.1).max(1) as f64
    }
}
