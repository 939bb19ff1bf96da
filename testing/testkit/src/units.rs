//! Sizes and times as people type them.

use std::time::Duration;

use serde::Serializer;

pub const MIB: u64 = 1 << 20;
pub const MICROSECOND_NS: u64 = 1_000;
pub const MILLISECOND_NS: u64 = 1_000_000;
pub const SECOND_NS: u64 = 1_000_000_000;

pub fn parse_size(text: &str) -> Result<u64, String> {
    api::read_size(text).ok_or_else(|| "expected a size such as 512, 4K or 10G".into())
}

/// In hours or a smaller unit. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let unit = if text.contains(char::is_alphabetic) { "" } else { "s" };
    api::read_duration(&format!("{text}{unit}"))
        .filter(|duration| !duration.is_zero() && !text.contains(['d', 'w', 'y']))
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
