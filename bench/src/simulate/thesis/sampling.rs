//! What the samplers draw, and how fast: section 3.3.

use std::hint::black_box;
use std::time::{Duration, Instant};

use placement_core::{Sampler, WeightedVector};
use svg_plot::{BLUE, GREEN, GREY, ORANGE, Panel, Scale, Stroke};

use crate::simulate::report::{Table, rounded};
use crate::statistics::median;
use crate::table::row;

const SAMPLERS: [(Sampler, Stroke); 4] = [
    (Sampler::StochasticUniversal, ("sus", BLUE, 2)),
    (Sampler::Truncation, ("truncation", ORANGE, 2)),
    (Sampler::TwoChoice, ("two-choice", GREEN, 2)),
    (Sampler::Uniform, ("uniform", GREY, 2)),
];
const DRAWS: u32 = 100_000;
const POOL_SIZES: [u32; 5] = [10, 100, 1000, 10_000, 100_000];
const TIMING_ROUNDS: usize = 11;
const TIMING: Duration = Duration::from_millis(4);

/// Each object's index and weight.
type Pool = WeightedVector<(usize, f64)>;

fn empty_pool(sampler: Sampler, seed: u64) -> Pool {
    WeightedVector::new(|object| object.1, sampler, seed)
}

/// How often each object is drawn first, in percent.
fn frequencies(sampler: Sampler, weights: &[f64], seed: u64) -> Vec<f64> {
    let (mut pool, mut percents) = (empty_pool(sampler, seed), vec![0.0; weights.len()]);
    pool.extend(weights.iter().copied().enumerate());
    for _ in 0..DRAWS {
        percents[pool.sample().expect("the pool was reset").0] += 100.0 / f64::from(DRAWS);
        pool.reset();
    }
    percents
}

pub fn selection(seed: u64) -> Table {
    let even: Vec<_> = (0..100).map(f64::from).collect();
    let skewed: Vec<_> = (0..10).chain([1000]).map(f64::from).collect();
    let drawn = |weights| SAMPLERS.map(|(sampler, _)| frequencies(sampler, weights, seed));
    let (even, skewed) = (drawn(&even), drawn(&skewed));
    let rows = SAMPLERS.iter().zip(&even).zip(&skewed).map(|(((_, stroke), even), skewed)| {
        row![
            sampler: stroke.0,
            lighter_half_percent: rounded(even[..50].iter().sum(), 1),
            heaviest_tenth_percent: rounded(even[90..].iter().sum(), 1),
            outlier_percent: rounded(skewed[10], 1),
        ]
    });
    let lines = |percents: &[Vec<f64>; 4]| -> Vec<_> {
        let points = |percents: &Vec<f64>| (0..).map(f64::from).zip(percents.clone()).collect();
        SAMPLERS.iter().map(|sampler| sampler.1).zip(percents.iter().map(points)).collect()
    };
    let panels = [
        Panel::new("weights 0 to 99", "object", lines(&even)),
        Panel::new("weights 0 to 9, and 1,000", "object", lines(&skewed)),
    ];
    let title = "How often each object is drawn, in percent";
    Table::new("selection", rows).plot(title, panels)
}

/// The mean time of a call, in ns.
fn time(mut call: impl FnMut()) -> f64 {
    let (started, mut calls) = (Instant::now(), 0);
    while started.elapsed() < TIMING {
        // Growing batches keep the clock's own time out of it.
        let batch = calls / 4 + 1;
        (0..batch).for_each(|_| call());
        calls += batch;
    }
    started.elapsed().as_nanos() as f64 / f64::from(calls)
}

/// The time of a draw from a pool that stands, and of one that fills the pool first.
fn time_draws(sampler: Sampler, weights: &[f64], seed: u64) -> [f64; 2] {
    let mut pool = empty_pool(sampler, seed);
    let draw = |pool: &mut Pool| {
        black_box(pool.sample());
        pool.reset();
    };
    let with_filling_ns = time(|| {
        pool.clear();
        pool.extend(weights.iter().copied().enumerate());
        draw(&mut pool);
    });
    // A sampler may build a table once it has been used for a while.
    weights.iter().for_each(|_| draw(&mut pool));
    [time(|| draw(&mut pool)), with_filling_ns]
}

/// The only scenario that reads the real clock.
pub fn running_time(seed: u64) -> Table {
    let mut random = fastrand::Rng::with_seed(seed);
    let medians_ns = POOL_SIZES.map(|size| {
        let weights: Vec<_> = (0..size).map(|_| 1.0 + 9.0 * random.f64()).collect();
        let round = |_| SAMPLERS.map(|(sampler, _)| time_draws(sampler, &weights, seed));
        let rounds: [_; TIMING_ROUNDS] = std::array::from_fn(round);
        let median_ns = |sampler: usize, kind: usize| median(rounds.map(|it| it[sampler][kind]));
        [0, 1].map(|kind| [0, 1, 2, 3].map(|sampler| median_ns(sampler, kind)))
    });
    let kinds = [(0, "draw"), (1, "fill and draw")];
    let rows = kinds.iter().flat_map(|&(kind, work)| {
        POOL_SIZES.iter().zip(&medians_ns).map(move |(&size, times_ns)| {
            let [sus, truncation, two_choice, uniform] = times_ns[kind].map(|ns| rounded(ns, 0));
            row![
                work: work,
                pool: size,
                sus_ns: sus,
                truncation_ns: truncation,
                two_choice_ns: two_choice,
                uniform_ns: uniform,
            ]
        })
    });
    let panels = kinds.map(|(kind, work)| {
        let line = |(sampler, &(_, stroke)): (usize, &(Sampler, Stroke))| {
            let exponents = POOL_SIZES.map(|size| f64::from(size).log10());
            let times_us = medians_ns.iter().map(|times_ns| times_ns[kind][sampler] / 1e3);
            (stroke, exponents.into_iter().zip(times_us).collect())
        };
        Panel {
            x_labels: (5, |&exponent| svg_plot::number(&10f64.powf(exponent))),
            scale: Scale::Logarithmic,
            ..Panel::new(work, "objects in the pool", SAMPLERS.iter().enumerate().map(line))
        }
    });
    Table::new("running-time", rows).plot("Running time in µs", panels)
}
