//! Requests sent only to learn from.
//!
//! | Target | Why | Paid from the budget |
//! |---|---|---|
//! | A sick disk | To see it recover | No |
//! | A disk that its estimate starves of traffic | To see if the estimate still holds | Yes |
//! | A healthy peer of either | To compare with, if the host sends nothing of that size | As the other |
//! | An idle peer of an overdue disk | To be the witness that the machine is running | No |

use super::{estimate::DiskModel, tier::TierModel};
use crate::{Direction, MILLISECOND_NS, SECOND_NS};

/// The time from a disk's last sample to its next probe.
const STARVED_GAP_NS: u64 = 10 * MILLISECOND_NS;
const RECOVERING_GAP_NS: u64 = 50 * MILLISECOND_NS;
const SICK_GAP_NS: u64 = 200 * MILLISECOND_NS;
/// A probe that was asked for but not begun is given up after this.
pub(super) const UNSENT_NS: u64 = SECOND_NS;

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum ProbeSlot {
    #[default]
    Free,
    Wanted,
    HandedOut {
        at_ns: u64,
    },
    InFlight,
}

impl ProbeSlot {
    /// When another probe may be asked for, if that does not wait on the caller.
    pub fn free_ns(self) -> Option<u64> {
        match self {
            Self::Free => Some(0),
            Self::HandedOut { at_ns } => Some(at_ns.saturating_add(UNSENT_NS)),
            Self::Wanted | Self::InFlight => None,
        }
    }
}

/// When a disk's next probe is due, and its direction.
pub(super) fn next_probe(model: &DiskModel, tier: &TierModel) -> Option<(u64, Direction)> {
    let after = |direction: Direction, gap_ns: u64| {
        let due_ns = model.sampled_ns[direction.index()].saturating_add(gap_ns);
        Some((due_ns.max(model.probe.free_ns()?), direction))
    };
    if model.health.is_sick() {
        let suspect = model.health.suspect;
        let is_striking = model.health.is_striking(suspect);
        return after(suspect, if is_striking { SICK_GAP_NS } else { RECOVERING_GAP_NS });
    }
    let direction = Direction::BOTH.into_iter().find(|&direction| {
        !model.keeps_up(direction) && tier.probes[direction.index()].can_spend()
    })?;
    // A request in flight will bring a sample for nothing.
    let awaited = model.outstanding.oldest().is_some_and(|it| it.kind.direction == direction);
    after(direction, STARVED_GAP_NS).filter(|_| !awaited)
}
