//! Finds the least depth that keeps the disks busy.
//!
//! Any more only waits at the disks, in front of other vDisks' requests. Latency cannot tell where
//! that begins, since holes, tiers and sizes all change it. So the window takes turns at two widths,
//! and moves by what the wider one gains.

use getset::CopyGetters;
use smart_default::SmartDefault;

const MIN_WIDTH: f64 = 8.0;
const FIRST_WIDTH: f64 = 32.0;
const MAX_WIDTH: f64 = 4096.0;
/// The wide turn's width over the narrow turn's.
const STRETCH: f64 = 1.5;
/// The gain in throughput at which the window stays as it is.
const WORTHWHILE_GAIN: f64 = 1.08;
/// One unlucky turn can narrow the window to no less than this share.
const MAX_SHRINK: f64 = 0.8;
/// A turn lasts for this many windows' worth of requests, and for this long.
const TURN_WIDTHS: u64 = 8;
const MIN_TURN_NS: u64 = 10_000_000;

#[derive(CopyGetters, SmartDefault)]
pub(super) struct Window {
    #[default(FIRST_WIDTH)]
    narrow_width: f64,
    /// The weight of reads, and of writes, that a lane may have with the store.
    #[getset(get_copy = "pub")]
    #[default(FIRST_WIDTH as u32)]
    width: u32,
    /// The throughput of the narrow turn, during the wide one that follows it.
    narrow_rate: Option<f64>,
    /// Requests that started under the last width say nothing of this one.
    weight_to_skip: u32,
    done_weight: u64,
    elapsed_ns: u64,
    last_ns: Option<u64>,
}

impl Window {
    fn turn(narrow_width: f64, narrow_rate: Option<f64>, weight_to_skip: u32) -> Self {
        let width = (narrow_width * narrow_rate.map_or(1.0, |_| STRETCH)) as u32;
        Self { narrow_width, width, narrow_rate, weight_to_skip, ..Self::default() }
    }

    /// Stops the clock while the window holds nothing back, since the hosts then set the pace.
    pub fn pause(&mut self) {
        self.last_ns = None;
    }

    /// Counts a request that has ended while some lane is held back.
    pub fn note_done(&mut self, weight: u32, weight_in_flight: u32, now_ns: u64) {
        let Some(last_ns) = self.last_ns.replace(now_ns) else { return };
        if self.weight_to_skip > 0 {
            self.weight_to_skip = self.weight_to_skip.saturating_sub(weight);
            return;
        }
        // Requests end in batches that share a time, and a turn must take in whole ones.
        let is_long_enough = self.done_weight >= TURN_WIDTHS * u64::from(self.width)
            && self.elapsed_ns >= MIN_TURN_NS;
        if is_long_enough && now_ns > last_ns {
            return self.end_turn(weight_in_flight);
        }
        self.elapsed_ns += now_ns - last_ns;
        self.done_weight += u64::from(weight);
    }

    fn end_turn(&mut self, weight_in_flight: u32) {
        let rate = self.done_weight as f64 / self.elapsed_ns as f64;
        let weight_to_skip = weight_in_flight.min(2 * self.width);
        *self = match self.narrow_rate {
            None => Self::turn(self.narrow_width, Some(rate), weight_to_skip),
            Some(narrow_rate) => {
                let step = (rate / narrow_rate / WORTHWHILE_GAIN).powi(2);
                let width = self.narrow_width * step.clamp(MAX_SHRINK, 1.0 / MAX_SHRINK);
                Self::turn(width.clamp(MIN_WIDTH, MAX_WIDTH), None, weight_to_skip)
            }
        };
    }
}
