//! The values in a scenario, each of which refuses what it cannot be.

use std::fmt;
use std::str::FromStr;

use api::{read_duration, read_size};
use serde::de::{Deserialize, Deserializer, Error, Visitor};
use testkit::units::SECOND_NS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes(pub u64);

/// Bytes a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Nanos(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Percent(pub f64);

/// A number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Number<const MIN: u64, const MAX: u64>(pub f64);

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count<const MIN: usize, const MAX: usize>(pub usize);

fn within(value: Option<f64>, [min, max]: [u64; 2], text: &str, what: &str) -> Result<f64, String> {
    let value = value.filter(|value| (min as f64..=max as f64).contains(value));
    value.ok_or_else(|| format!("`{text}` is not {what}"))
}

impl FromStr for Bytes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let what = "a size from 512 bytes to 1P, such as \"128K\" or \"1.5T\"";
        Ok(Self(within(read_size(text).map(|it| it as f64), [512, 1 << 50], text, what)? as u64))
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rate = read_size(text.trim().to_lowercase().trim_end_matches("/s")).map(|it| it as f64);
        let what = "a rate from 1M/s to 1T/s, such as \"500M/s\"";
        Ok(Self(within(rate, [1 << 20, 1 << 40], text, what)? as u64))
    }
}

impl FromStr for Nanos {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Nobody could tell whether a bare 100 is a latency in µs or a duration in seconds.
        let time = read_duration(if text.trim() == "0" { "0s" } else { text });
        let time_ns = time.map(|it| it.as_nanos() as f64);
        let what = "a time of up to 24h with its unit, such as \"50us\", \"1.5ms\" or \"10s\"";
        Ok(Self(within(time_ns, [0, 86_400 * SECOND_NS], text, what)? as u64))
    }
}

impl FromStr for Percent {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let percent = text.trim().strip_suffix('%').unwrap_or(text).trim().parse().ok();
        within(percent, [0, 100], text, "a percentage from 0 to 100").map(Self)
    }
}

impl<const MIN: u64, const MAX: u64> FromStr for Number<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let what = format!("a number from {MIN} to {MAX}");
        within(text.trim().parse().ok(), [MIN, MAX], text, &what).map(Self)
    }
}

impl<const MIN: usize, const MAX: usize> FromStr for Count<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let count = text.trim().parse().ok().filter(|count| (MIN..=MAX).contains(count));
        count.map(Self).ok_or_else(|| format!("`{text}` is not a whole number from {MIN} to {MAX}"))
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.trailing_zeros() / 10).min(5);
        let unit = ["", "K", "M", "G", "T", "P"][power as usize];
        write!(formatter, "{}{unit}", self.0 >> (10 * power))
    }
}

/// Hands a number or a string to a parser, so that quotes make no difference.
struct Parser<T>(fn(&str) -> Result<T, String>);

impl<T> Visitor<'_> for Parser<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a number or a string")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        self.0(text).map_err(E::custom)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

macro_rules! deserialize_by_parsing {
    ($quantity:ty $(where $($bound:ident: $kind:ty),+)?) => {
        impl<'de $($(, const $bound: $kind)+)?> Deserialize<'de> for $quantity {
            fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
                source.deserialize_any(Parser(str::parse))
            }
        }
    };
}

deserialize_by_parsing!(Bytes);
deserialize_by_parsing!(Rate);
deserialize_by_parsing!(Nanos);
deserialize_by_parsing!(Percent);
deserialize_by_parsing!(Number<MIN, MAX> where MIN: u64, MAX: u64);
deserialize_by_parsing!(Count<MIN, MAX> where MIN: usize, MAX: usize);
