//! What placement tells an operator.

use serde::{Deserialize, Serialize};

use crate::{Direction, DiskId, MILLISECOND_NS};

/// A disk's standing. Under the periodic policies every disk is `Healthy`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, strum::Display,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum DiskState {
    /// It competes for traffic on its estimate.
    #[default]
    Healthy,
    /// It would be shunned, but too few disks would be left.
    Slow,
    /// It gets host traffic only when there is no other choice, and is watched with probes.
    Shunned,
    /// It has recovered, and its share of traffic is growing.
    Returning,
}

/// Why a disk changed state. `Display` puts it in words.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, derive_more::Display)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// Its requests take much longer than its peers'.
    #[display("{direction}s take {times_peers:.1} times as long as its peers'")]
    Slow {
        /// The requests that showed it.
        direction: Direction,
        /// How many times longer.
        times_peers: f32,
    },
    /// A request stayed unanswered while later ones completed.
    #[display("a request went unanswered for {} ms while others completed", waited_ns / MILLISECOND_NS)]
    Stalled {
        /// How long it had waited.
        waited_ns: u64,
    },
    /// The kernel shows other processes loading it.
    #[display("other processes keep {foreign_in_flight} requests in flight on it")]
    Busy {
        /// Their requests in flight.
        foreign_in_flight: u32,
    },
    /// Its requests keep failing.
    #[display("its {direction}s keep failing")]
    Failing {
        /// The requests that showed it.
        direction: Direction,
    },
    /// It is as fast as its peers again.
    #[display("it is as fast as its peers again")]
    Recovered,
    /// It stayed so while its traffic grew back.
    #[display("it has its full share of traffic back")]
    Restored,
}

/// A disk's change of state.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transition {
    /// The disk.
    pub disk: DiskId,
    /// Its new state.
    pub state: DiskState,
    /// Why.
    pub reason: Reason,
}

/// One placer's view of a disk.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskReport {
    /// Its standing.
    pub state: DiskState,
    /// Why it is not healthy, in words.
    pub reason: Option<String>,
    /// How long a 4 KiB read sent now should take. `None` until its tier has completed a read.
    pub read_estimate_ns: Option<u64>,
    /// The same for a write.
    pub write_estimate_ns: Option<u64>,
    /// This placer's requests in flight.
    pub in_flight: u32,
    /// Other processes' requests in flight, smoothed.
    pub foreign_in_flight: u32,
    /// Its part of all disks' host reads in the last second, from 0 to 1.
    pub read_share: f64,
    /// The same for writes.
    pub write_share: f64,
}
