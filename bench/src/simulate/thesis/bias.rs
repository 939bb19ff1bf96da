//! How strongly the fitness functions prefer an emptier disk: equation 8.

use placement_core::{DiskStatistics, Fitness};
use svg_plot::Panel;

use crate::simulate::cluster::Contestant;
use crate::simulate::report::{Table, rounded};
use crate::table::row;

/// The chance that a disk is preferred to one that is 10 points fuller, with the same queue.
fn bias_of(policy: Contestant, queue_length: f64, used_percent: f64) -> f64 {
    let fitness = |used_percent| {
        let statistics = DiskStatistics { queue_length, used_percent };
        match policy {
            Contestant::Additive => Fitness::default().additive(statistics),
            _ => Fitness::default().multiplicative(statistics),
        }
    };
    fitness(used_percent) / (fitness(used_percent) + fitness(used_percent + 10.0))
}

pub fn run() -> Table {
    // At the ceiling itself both products are 0, and the bias is undefined.
    let queues = [1, 99];
    let policies = [Contestant::Additive, Contestant::Multiplicative];
    let rows = queues.iter().flat_map(|&queue| {
        [0, 20, 40, 80].map(|used| {
            let [additive, multiplicative] =
                policies.map(|policy| rounded(bias_of(policy, queue.into(), used.into()), 3));
            row![queue: queue, used_percent: used, additive: additive, multiplicative: multiplicative]
        })
    });
    let panels = queues.map(|queue| {
        let line = |policy: Contestant| {
            let point = |used| (used, 100.0 * bias_of(policy, queue.into(), used));
            (policy.stroke(), (0..=90).map(f64::from).map(point).collect())
        };
        Panel::new(&format!("queues of {queue}"), "percent full", policies.map(line))
    });
    let title = "How often the disk that is 10 points emptier is drawn, in percent";
    Table::new("bias", rows).plot(title, panels)
}
