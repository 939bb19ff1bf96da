//! A suite's figures: every run, their medians, and the ratios to each peer.

use std::collections::BTreeMap;
use std::time::Duration;

use itertools::Itertools;
use serde::Serialize;
use testkit::units::seconds;

use super::Plan;
use super::case::{Case, Figures};
use super::contender::Contender;
use super::generator::Generator;
use super::suite::Suite;
use crate::statistics::median;

#[derive(Debug, Serialize)]
pub struct Run {
    pub round: u32,
    pub target: &'static str,
    #[serde(flatten)]
    pub case: Case,
    #[serde(flatten)]
    pub figures: Figures,
}

/// The medians of one target's runs of one case.
#[derive(Debug, Serialize)]
pub struct Row {
    pub target: &'static str,
    #[serde(flatten)]
    pub case: Case,
    #[serde(flatten)]
    pub figures: Figures,
    /// By peer. A peer's own row has none.
    pub ratios: BTreeMap<&'static str, Ratio>,
}

/// A target's IOPS over a peer's in the same round, which cancels the machine's slow drift.
#[derive(Debug, PartialEq, Serialize)]
pub struct Ratio {
    /// The peer's set-up with the highest median in this case.
    pub against: &'static str,
    pub median: f64,
    pub lowest: f64,
    pub highest: f64,
}

#[derive(Debug, Serialize)]
pub struct Outcome {
    pub suite: Suite,
    pub plan: Plan,
    pub generator: Generator,
    /// How long each case was measured.
    #[serde(rename = "duration_s", serialize_with = "seconds")]
    pub duration: Duration,
    /// How each target was set up.
    pub targets: BTreeMap<&'static str, String>,
    pub medians: Vec<Row>,
    /// The median share of one core that the daemon used with no host attached.
    pub idle_cpu_percent: Option<f64>,
    pub runs: Vec<Run>,
}

/// The result of a comparison. It displays as tables and serializes with every run.
#[derive(Debug, Serialize, derive_more::Display)]
#[display("{}", suites.iter().format("\n\n"))]
pub struct Comparison {
    pub(super) suites: Vec<Outcome>,
}

pub fn rows(contenders: &[Contender], runs: &[Run], case: Case) -> Vec<Row> {
    let by_round = |it: &Contender| -> Vec<Figures> {
        let own = runs.iter().filter(|run| (run.target, run.case) == (it.name, case));
        own.map(|run| run.figures).collect()
    };
    let mut peers: Vec<_> = contenders.iter().filter_map(|it| Some((it.peer?, it))).collect();
    // Of the set-ups of one peer, a map keeps the last.
    peers.sort_by_key(|(_, it)| medians(&by_round(it)).iops as u64);
    let fastest = BTreeMap::from_iter(peers);

    let ratio = |ours: &Contender, theirs: &Contender| {
        let rounds = by_round(ours).into_iter().zip(by_round(theirs));
        let ratios: Vec<_> = rounds.map(|(ours, theirs)| ours.iops / theirs.iops).collect();
        Ratio {
            against: theirs.name,
            lowest: ratios.iter().copied().fold(f64::INFINITY, f64::min),
            highest: ratios.iter().copied().fold(0.0, f64::max),
            median: median(ratios),
        }
    };
    let row = |it: &Contender| {
        let figures = medians(&by_round(it));
        let peers = fastest.iter().filter(|_| it.peer.is_none());
        let ratios = peers.map(|(&peer, theirs)| (peer, ratio(it, theirs))).collect();
        Row { target: it.name, case, figures, ratios }
    };
    contenders.iter().map(row).collect()
}

fn medians(rounds: &[Figures]) -> Figures {
    let of = |figure: fn(&Figures) -> Option<f64>| {
        rounds.iter().map(figure).collect::<Option<Vec<_>>>().map(median)
    };
    Figures {
        iops: median(rounds.iter().map(|it| it.iops)),
        p50_us: of(|it| it.p50_us),
        p99_us: of(|it| it.p99_us),
        cpu_us_per_io: of(|it| it.cpu_us_per_io),
        amplification: of(|it| it.amplification),
        used_percent: of(|it| it.used_percent),
        allocated_percent: of(|it| it.allocated_percent),
        peak_resident_mib: of(|it| it.peak_resident_mib),
    }
}

#[cfg(test)]
mod tests {
    use super::super::case::Access;
    use super::super::contender::Kind;
    use super::*;

    #[test]
    fn a_ratio_is_the_median_of_the_rounds_against_the_faster_set_up() {
        let case = Case { access: Access::RandomRead, depth: 1 };
        let measured = [
            ("ours", None, [900.0, 100.0, 300.0]),
            ("fast", Some("peer"), [300.0, 50.0, 600.0]),
            ("slow", Some("peer"), [900.0, 10.0, 10.0]),
        ];
        let contenders =
            measured.map(|(name, peer, _)| Contender { name, peer, kind: Kind::RawFiles });
        let runs = measured.iter().flat_map(|&(target, _, rounds)| {
            let figures = rounds.map(|iops| Figures { iops, ..Figures::default() });
            (1..).zip(figures).map(move |(round, figures)| Run { round, target, case, figures })
        });
        let rows = rows(&contenders, &runs.collect::<Vec<_>>(), case);

        assert_eq!(Vec::from_iter(rows.iter().map(|row| row.figures.iops)), [300.0, 300.0, 10.0]);
        let expected = Ratio { against: "fast", median: 2.0, lowest: 0.5, highest: 3.0 };
        assert_eq!(rows[0].ratios, BTreeMap::from([("peer", expected)]));
        assert!(rows[1].ratios.is_empty() && rows[2].ratios.is_empty());
    }
}
