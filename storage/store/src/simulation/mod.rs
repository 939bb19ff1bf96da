//! What the store's simulator shares with the cluster's. Only tests turn this feature on.

mod autopsy;
mod disk;

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::{Arc, Mutex};
use std::thread;

pub use autopsy::{print_disks, print_vdisks};
pub use disk::{Backing, Faults, SimulatedDisk};
use placement_core::NodeId;

use crate::interface::StoreConfig;
pub use crate::interface::Tuning;
use crate::pool::Pool;
pub use crate::sabotage::{Bug, PLANTED};
use crate::store::Store;

pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// A run stops after so many.
const MAX_FAILURES: usize = 20;

/// A pool with small groups, which is shared if it has a `home`.
pub fn small_pool(home: Option<NodeId>, group_blocks: usize) -> Arc<Pool> {
    Pool::at(home, group_blocks)
}

impl Tuning {
    /// Half of the seeds split slots, and some of those for all that a vDisk ever holds.
    pub fn splitting(seed: u64) -> Self {
        let (whole_vdisks, piece_factor) = match seed % 6 {
            0 => (0, 1),
            1 => (0, 8),
            4 => (0, 64),
            _ => (u32::MAX, 1),
        };
        Self { whole_vdisks, piece_factor, ..Self::default() }
    }
}

pub fn tuned_store(
    pool: Arc<Pool>,
    config: StoreConfig,
    tuning: Tuning,
    seed: u64,
    now_ns: u64,
) -> Store {
    Store::new(pool, StoreConfig { tuning, ..config }, seed, now_ns)
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("SIDESTEP_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("SIDESTEP_SEEDS is N or FIRST..END");
    Some(match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

/// Runs the seeds that `SIDESTEP_SEEDS` names, or else the `usual` ones, on every core.
///
/// # Panics
/// If any of them does.
pub fn run_seeds(usual: Range<u64>, run: fn(u64)) {
    let (seeds, failed) = (Mutex::new(chosen_seeds().unwrap_or(usual)), Mutex::new(Vec::new()));
    let next_seed =
        || seeds.lock().unwrap().next().filter(|_| failed.lock().unwrap().len() < MAX_FAILURES);
    let fails = |&seed: &u64| {
        if seed.is_multiple_of(1000) {
            eprintln!("at seed {seed}");
        }
        catch_unwind(|| run(seed)).is_err()
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                for seed in std::iter::from_fn(next_seed).filter(fails) {
                    eprintln!("that was SIDESTEP_SEEDS={seed}");
                    failed.lock().unwrap().push(seed);
                }
            });
        }
    });
    assert_eq!(*failed.lock().unwrap(), [0; 0], "these seeds failed");
}
