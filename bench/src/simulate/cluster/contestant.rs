//! The policies that can be simulated.

use clap::ValueEnum;
use placement_core::Policy;
use serde::Deserialize;
use svg_plot::{BLACK, BLUE, BROWN, GREEN, GREY, ORANGE, PINK, SKY, Stroke, VIOLET, YELLOW};

use super::strategy::Strategy;
use super::world::World;
use super::{bids::Bids, c3::C3, hashing::Lottery, oracle::Oracle, placers::Placers};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Contestant {
    Hash,
    Uniform,
    Additive,
    Multiplicative,
    C3,
    Bid,
    BidEach,
    LiveUnhedged,
    Live,
    Oracle,
}

impl Contestant {
    pub(super) fn strategy(self, world: &World, seed: u64) -> Box<dyn Strategy> {
        let placers = |policy, hedges| Box::new(Placers::new(world, policy, hedges, seed));
        match self {
            Self::Hash => Box::new(Lottery::new(world, seed)),
            Self::Uniform => placers(Policy::Uniform, false),
            Self::Additive => placers(Policy::Additive, false),
            Self::Multiplicative => placers(Policy::Multiplicative, false),
            Self::C3 => Box::new(C3::new(world, seed)),
            Self::Bid => Box::new(Bids::for_groups(world, seed)),
            Self::BidEach => Box::new(Bids::for_each_write(world, seed)),
            Self::LiveUnhedged => placers(Policy::Live, false),
            Self::Live => placers(Policy::Live, true),
            Self::Oracle => Box::new(Oracle::new(world, seed)),
        }
    }

    pub fn stroke(self) -> Stroke {
        match self {
            Self::Hash => ("hash", BROWN, 2),
            Self::Uniform => ("uniform", GREY, 2),
            Self::Additive => ("additive", YELLOW, 2),
            Self::Multiplicative => ("multiplicative", ORANGE, 2),
            Self::C3 => ("c3", GREEN, 2),
            Self::Bid => ("bid", PINK, 2),
            Self::BidEach => ("bid-each", VIOLET, 2),
            Self::LiveUnhedged => ("live-unhedged", SKY, 2),
            Self::Live => ("live", BLUE, 3),
            Self::Oracle => ("oracle", BLACK, 1),
        }
    }

    pub fn name(self) -> &'static str {
        self.stroke().0
    }
}
