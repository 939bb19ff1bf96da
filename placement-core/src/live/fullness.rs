//! Steers writes towards emptier disks, among those that are well.

use super::{estimate::DiskModel, quantile, tier::TierModel};
use crate::disk::{DiskMap, Usage};
use crate::{Direction, DiskState};

/// Appends ignore a gap in fullness of this many points, or of `BAND_SLOTS` if that is more.
const BAND_POINTS: f64 = 2.0;
const BAND_SLOTS: f64 = 2.0;
/// A large disk carries a longer queue than its peers, so it is allowed to look a little slower.
const WELL_BELOW: f32 = 1.5;
/// In a large tier one disk in this many is as empty as the standard, or emptier. Otherwise every
/// writer would draw the same few disks for every group.
const DISKS_PER_EMPTIEST: usize = 4;

/// What a disk's fullness costs it, against the standard: one of the emptiest disks that are well.
///
/// Penalties add up over a group, so a new or recovered disk, which leaves all others far behind,
/// makes its groups only about twice as attractive and does not become a bottleneck. That is too
/// little for a disk that is emptiest because it is larger, so smaller disks also multiply the cost.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fullness {
    pub penalty: f32,
    pub multiplier: f32,
    /// Its weight in the draw for a new group.
    pub room: f32,
}

impl Fullness {
    pub const NONE: Self = Self { penalty: 0.0, multiplier: 1.0, room: 1.0 };

    fn new(usage: Usage, standard: Usage) -> Self {
        let capacity = usage.capacity.max(1) as f64;
        let band = BAND_POINTS.max(100.0 * BAND_SLOTS / capacity);
        let gap = ((usage.percent() - standard.percent()) / band).max(0.0) as f32;
        let excess = (gap - 1.0).max(0.0).powi(2);
        // 2 at one and a half bands, and at two 20, which outweighs any healthy disk's queue.
        let penalty = 4.0 * excess * (1.0 + 4.0 * excess);
        let times_smaller = (standard.capacity as f64 / capacity).max(1.0) as f32;
        // Free slots alone would fill unequal disks together on average. The gap corrects for luck,
        // with no band, since a draw costs the host nothing.
        let room = usage.free().max(1) as f32 / ((1.0 + 4.0 * gap * gap) * (1.0 + penalty));
        Self { penalty, multiplier: (1.0 + penalty).min(times_smaller.powi(2)), room }
    }

    fn worst(self, other: Self) -> Self {
        Self {
            penalty: self.penalty.max(other.penalty),
            multiplier: self.multiplier.max(other.multiplier),
            room: self.room.min(other.room),
        }
    }
}

/// The emptiest disk that is well, or in a large tier one of them.
fn standard(tier: &TierModel, disks: &DiskMap<DiskModel>, scratch: &mut Vec<f32>) -> Usage {
    let models = tier.disks.iter().filter_map(|&disk| disks.get(disk));
    let well = models.filter(|model| is_well(model)).map(|model| model.usage);
    let fractions = well.clone().map(|usage| usage.fraction() as f32);
    let floor = tier.is_large().then(|| quantile(scratch, fractions, DISKS_PER_EMPTIEST)).flatten();
    (well.filter(|usage| usage.fraction() as f32 >= floor.unwrap_or(0.0)))
        .min_by(|a, b| a.fraction().total_cmp(&b.fraction()))
        .unwrap_or(Usage::EMPTY)
}

pub(super) fn review(tier: &TierModel, disks: &mut DiskMap<DiskModel>, scratch: &mut Vec<f32>) {
    let standard = standard(tier, disks, scratch);
    let mut fullest = Fullness { room: f32::MAX, ..Fullness::NONE };
    for &disk in &tier.disks {
        let Some(model) = disks.get_mut(disk) else { continue };
        model.fullness = Fullness::new(model.usage, standard);
        if tier.is_large() {
            // Draws alone keep so many disks level. Steering appends would only crowd them into
            // the newest of a vDisk's groups.
            model.fullness = Fullness { room: model.fullness.room, ..Fullness::NONE };
        }
        fullest = fullest.worst(model.fullness);
    }
    // A doubtful disk counts as the fullest of its tier, so that its room never wins it traffic.
    for &disk in &tier.disks {
        if let Some(model) = disks.get_mut(disk).filter(|model| !is_well(model)) {
            model.fullness = fullest;
        }
    }
}

fn is_well(model: &DiskModel) -> bool {
    model.health.state == DiskState::Healthy
        && model.slowness[Direction::Write.index()] < WELL_BELOW
        && !model.stall.is_overtaken()
}
