//! What a [`Placer`](crate::Placer) can be told to do differently.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use crate::{Fitness, SECOND_NS, weighted_vector::DEFAULT_TRUNCATION_FRACTION};

/// A setting that cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// A name that is not among the choices.
    #[error("unknown {setting} `{given}`: choose from {choices}")]
    UnknownName {
        /// What was being named.
        setting: &'static str,
        /// The name given.
        given: String,
        /// The names there are.
        choices: String,
    },
    /// A number outside its range.
    #[error("{setting} is {given}, but must be {range}")]
    OutOfRange {
        /// The field.
        setting: &'static str,
        /// Its value.
        given: f64,
        /// What it may be.
        range: &'static str,
    },
}

/// Declares an enum whose text, parser and serialized form share one list of names.
macro_rules! named_choice {
    ($(#[$doc:meta])* $choice:ident, $setting:literal {
        $($(#[$meta:meta])* $variant:ident = $name:literal,)+
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[derive(strum::Display)]
        #[non_exhaustive]
        pub enum $choice {
            $($(#[$meta])* #[serde(rename = $name)] #[strum(to_string = $name)] $variant,)+
        }

        impl $choice {
            /// Every choice.
            pub const ALL: &[Self] = &[$(Self::$variant),+];
        }

        impl FromStr for $choice {
            type Err = ConfigError;

            fn from_str(given: &str) -> Result<Self, ConfigError> {
                match given {
                    $($name => Ok(Self::$variant),)+
                    _ => Err(ConfigError::UnknownName {
                        setting: $setting,
                        given: given.to_owned(),
                        choices: [$($name),+].join(", "),
                    }),
                }
            }
        }
    };
}

named_choice! {
    /// How disks are ranked. Only `Live` shuns, hedges and probes. The first three are periodic: they
    /// weigh only the disks of new groups, and spread reads and appends evenly.
    Policy, "policy" {
        /// Every suitable disk is as likely as any other, whatever the sampler.
        Uniform = "uniform",
        /// By [`Fitness::additive`].
        Additive = "additive",
        /// By [`Fitness::multiplicative`].
        Multiplicative = "multiplicative",
        /// By when a request sent now would complete.
        #[default]
        Live = "live",
        /// By the disks' own [bids](crate::bidding), which the caller gathers; a draw is uniform. A
        /// read or an append goes where the fewest requests are in flight.
        Bid = "bid",
    }
}

named_choice! {
    /// How weights become a draw.
    Sampler, "sampler" {
        /// Stochastic universal sampling: in proportion to weight.
        #[default]
        StochasticUniversal = "sus",
        /// Evenly among the heaviest few.
        Truncation = "truncation",
        /// The heavier of two even draws.
        TwoChoice = "two-choice",
        /// Evenly, ignoring weight.
        Uniform = "uniform",
    }
}

/// The settings of a [`Placer`](crate::Placer). Start from `default()` and assign to fields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, SmartDefault)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PlacerConfig {
    /// How disks are ranked.
    pub policy: Policy,
    /// How the disks of a new group are drawn.
    pub sampler: Sampler,
    /// The part of the disks that [`Sampler::Truncation`] draws from. A tenth by default.
    #[default(DEFAULT_TRUNCATION_FRACTION)]
    pub truncation_fraction: f64,
    /// How often the periodic policies refresh their statistics. 10 s by default.
    #[default(10 * SECOND_NS)]
    pub statistics_period_ns: u64,
    /// The parameters of the periodic policies.
    pub fitness: Fitness,
    /// A disk that still answers is not shunned if that would leave its tier fewer disks than this.
    /// Set it to the replica count. 2 by default.
    #[default(2)]
    pub min_unshunned: usize,
}

impl PlacerConfig {
    /// Checks numbers that came from a user. A placer survives any, but may rank disks senselessly.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let check = |setting, given: f64, range, within: fn(f64) -> bool| {
            let valid = given.is_finite() && within(given);
            valid.then_some(()).ok_or(ConfigError::OutOfRange { setting, given, range })
        };
        let Fitness { queue_ceiling, aggression, queue_weight, usage_weight } = self.fitness;
        let (fraction, period_ns) = (self.truncation_fraction, self.statistics_period_ns as f64);
        check("truncation_fraction", fraction, "above 0 and at most 1", |x| x > 0.0 && x <= 1.0)?;
        check("statistics_period_ns", period_ns, "above 0", |x| x > 0.0)?;
        check("queue_ceiling", queue_ceiling, "above 0", |x| x > 0.0)?;
        check("aggression", aggression, "at least 1", |x| x >= 1.0)?;
        check("queue_weight", queue_weight, "at least 0", |x| x >= 0.0)?;
        check("usage_weight", usage_weight, "at least 0", |x| x >= 0.0)
    }
}
