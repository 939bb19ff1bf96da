//! Sizes and times as people type and read them.

use std::time::Duration;

const SIZE_UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// `G`, `GB` and `GiB` all mean 1024³.
pub fn read_size(text: &str) -> Option<u64> {
    let (number, unit) = one_quantity(text)?;
    parse_size::Config::new().with_binary().parse_size(format!("0{number}{unit}")).ok()
}

/// `m` and `M` both mean minutes.
pub fn read_duration(text: &str) -> Option<Duration> {
    let (number, unit) = one_quantity(text)?;
    // The parser would refuse `0.333h`, which is no whole number of seconds.
    let unit = humantime::parse_duration(&format!("1{unit}")).ok()?;
    Duration::try_from_secs_f64(number.parse::<f64>().ok()? * unit.as_secs_f64()).ok()
}

/// The two parsers would read a slip such as `1 0G` or `1e3` as a number, and `5M` as months.
fn one_quantity(text: &str) -> Option<(&str, String)> {
    let text = text.trim();
    let number = text.trim_end_matches(char::is_alphabetic).trim_end();
    let unit = text[number.len()..].to_lowercase().replace('μ', "µ");
    let is_plain = number.chars().all(|c| c.is_ascii_digit() || c == '.');
    (is_plain && number.parse::<f64>().is_ok()).then_some((number, unit))
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    read_size(text).ok_or_else(|| format!("'{text}' is not a size such as 512M or 10G"))
}

pub fn parse_period(text: &str) -> Result<Duration, String> {
    (read_duration(text).filter(|it| matches!(u64::try_from(it.as_millis()), Ok(1..))))
        .ok_or_else(|| format!("'{text}' is not a period such as 500ms, 10s, 12h or 30d"))
}

pub fn show_size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    let value = format!("{:.1}", bytes as f64 / (1u64 << (10 * power)) as f64);
    format!("{} {}", value.trim_end_matches(".0"), SIZE_UNITS[power as usize])
}

pub fn show_micros(micros: u64) -> String {
    match micros {
        0..1000 => format!("{micros} us"),
        1000..1_000_000 => format!("{:.1} ms", micros as f64 / 1e3),
        _ => format!("{:.1} s", micros as f64 / 1e6),
    }
}

pub fn show_seconds(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

/// `1 disk` or `3 disks`.
pub fn show_count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in ["10G", "10GiB", "10 gb", " 10Gi ", "10240m", "10737418240", "10.0 G"] {
            assert_eq!(parse_size(text), Ok(10 << 30), "{text}");
        }
        assert_eq!(parse_size("1.5T"), Ok(3 << 39));
        for text in ["", "G", "-1G", "10X", "1,5G", "1.2.3G", "16E", "10 gigs", "1é", "1e3"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_period_needs_a_unit_and_a_length() {
        assert_eq!(parse_period("30 days"), Ok(Duration::from_secs(30 * 86_400)));
        assert_eq!(parse_period("0.5s"), Ok(Duration::from_millis(500)));
        assert_eq!(parse_period("0.333h"), Ok(Duration::from_millis(1_198_800)));
        assert!(parse_period("10").is_err() && parse_period("0s").is_err());
    }

    #[test]
    fn sizes_are_shown_in_their_largest_unit() {
        let shown = [0, 1023, 1536, 10 << 30, u64::MAX].map(show_size);
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "10 GiB", "16 EiB"]);
    }

    #[test]
    fn only_one_plain_number_is_taken() {
        assert_eq!([".5K", "1 0G", "1_0", "."].map(read_size), [Some(512), None, None, None]);
        let (minutes, half) = (Duration::from_secs(300), Duration::from_millis(500));
        assert_eq!(["5M", ".5s", "1 5m"].map(read_duration), [Some(minutes), Some(half), None]);
    }
}
