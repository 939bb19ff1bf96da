//! Sizes and times as people type them.

use std::time::Duration;

use serde::Serializer;

pub const MIB: u64 = 1 << 20;
pub const MICROSECOND_NS: u64 = 1_000;
pub const MILLISECOND_NS: u64 = 1_000_000;
pub const SECOND_NS: u64 = 1_000_000_000;

/// The number that `text` begins with, times what `scale` makes of the rest in lower case.
pub fn scaled(text: &str, scale: impl Fn(&str) -> Option<u64>) -> Option<f64> {
    let text = text.trim();
    let unit_at = text.find(|it: char| it.is_alphabetic() || it == '%').unwrap_or(text.len());
    let number: f64 = text[..unit_at].trim_end().parse().ok()?;
    Some(number * scale(&text[unit_at..].to_lowercase())? as f64)
}

/// Units are powers of 1024 however they are spelled, as in the daemon.
pub fn size_unit(unit: &str) -> Option<u64> {
    let power = match unit.strip_suffix('b').unwrap_or(unit) {
        "" => 0,
        "k" | "ki" => 1,
        "m" | "mi" => 2,
        "g" | "gi" => 3,
        "t" | "ti" => 4,
        "p" | "pi" => 5,
        _ => return None,
    };
    Some(1 << (10 * power))
}

pub fn time_unit_ns(unit: &str) -> Option<u64> {
    match unit {
        "ns" => Some(1),
        "us" | "µs" | "μs" => Some(MICROSECOND_NS),
        "ms" => Some(MILLISECOND_NS),
        "s" | "sec" => Some(SECOND_NS),
        "m" | "min" => Some(60 * SECOND_NS),
        "h" => Some(3600 * SECOND_NS),
        _ => None,
    }
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    // Beyond this a float no longer holds every whole number.
    let exact = 0.0..=(1u64 << f64::MANTISSA_DIGITS) as f64;
    let bytes = scaled(text, size_unit).filter(|bytes| exact.contains(bytes));
    bytes.map(|bytes| bytes as u64).ok_or_else(|| "expected a size such as 512, 4K or 10G".into())
}

/// A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    scaled(text, |unit| time_unit_ns(if unit.is_empty() { "s" } else { unit }))
        .and_then(|time_ns| Duration::try_from_secs_f64(time_ns / 1e9).ok())
        .filter(|duration| !duration.is_zero())
        .ok_or_else(|| "expected a time above zero, such as 100ms, 2.5s or 10m".into())
}

pub fn seconds<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(duration.as_secs_f64())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary() {
        let parsed = ["512", "4k", "3MiB", "10 gb", "1.5G"].map(parse_size);
        assert_eq!(parsed, [512, 4096, 3 << 20, 10 << 30, 3 << 29].map(Ok));
        for bad in ["", "K", "-1", "1,5G", "1e3", "4X", "99999999999T"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn times_default_to_seconds() {
        let parsed = ["100ms", "2.5", "2s", "1m"].map(parse_duration);
        assert_eq!(parsed, [100, 2500, 2000, 60_000].map(|ms| Ok(Duration::from_millis(ms))));
        for bad in ["", "0", "-1s", "inf", "3d"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }
}
