//! `PATH[,size=SIZE][,tier=NAME][,flush=never]`, `mem:SIZE` and `spdk:TRANSPORT-ID`.

use api::{ANY_TIER, DiskSpec, Medium, parse_plain_name, parse_size, show_size};
use io_engine::TransportId;
use store::geometry::MIN_DISK_BYTES;

const MAX_TIER_BYTES: usize = 32;

/// A path or a transport id, with no options.
pub fn named_disk(name: &str) -> Result<DiskSpec, String> {
    let Some(id) = name.strip_prefix(TransportId::PREFIX) else { return DiskSpec::at(name) };
    Ok(DiskSpec::new(Medium::Spdk, id.parse::<TransportId>()?.disk_name()))
}

pub fn transport_id(spec: &DiskSpec) -> Option<TransportId> {
    spec.name.strip_prefix(TransportId::PREFIX)?.parse().ok()
}

pub fn parse_disk_spec(text: &str) -> Result<DiskSpec, String> {
    // Options are taken from the right, so that a path may hold commas.
    let (mut place, mut options) = (text, Vec::new());
    while let Some((rest, option)) = place.rsplit_once(',')
        && let Some((key, value)) = option.split_once('=').filter(|it| !it.0.contains('/'))
    {
        options.push((key.trim(), value.trim()));
        place = rest;
    }
    let mut spec = match place.strip_prefix("mem:") {
        Some(size) => {
            let size_bytes = Some(parse_disk_size(size)?);
            DiskSpec { size_bytes, ..DiskSpec::new(Medium::Memory, place.into()) }
        }
        None if place.is_empty() => return Err("a disk needs a path".into()),
        None => named_disk(place)?,
    };
    options.into_iter().try_for_each(|(key, value)| set_option(&mut spec, key, value))?;
    Ok(spec)
}

fn set_option(spec: &mut DiskSpec, key: &str, value: &str) -> Result<(), String> {
    match key {
        "size" if spec.medium == Medium::Spdk => {
            return Err("size= is for new files: an NVMe namespace has its own".into());
        }
        "size" if spec.size_bytes.is_some() => return Err("the size is given twice".into()),
        "size" => spec.size_bytes = Some(parse_disk_size(value)?),
        "tier" => spec.tier = Some(parse_tier(value)?),
        "flush" if value == "never" => spec.flush = false,
        "flush" => return Err(format!("flush can only be 'never', not '{value}'")),
        _ => return Err(format!("'{key}' is no disk option: use size, tier or flush")),
    }
    Ok(())
}

fn parse_disk_size(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        bytes @ MIN_DISK_BYTES.. => Ok(bytes),
        _ => Err(format!("'{text}' is too small: a disk needs {}", show_size(MIN_DISK_BYTES))),
    }
}

fn parse_tier(name: &str) -> Result<String, String> {
    match name {
        ANY_TIER => {
            Err(format!("no tier can be called '{name}': leave tier= out to have it detected"))
        }
        _ => parse_plain_name(name, "a tier's name", MAX_TIER_BYTES),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_follow_a_path_that_may_hold_commas() {
        let spec = parse_disk_spec("/a,b=c/d,e,size=1 gb, tier=ssd,flush=never").unwrap();
        assert_eq!((&*spec.name, spec.size_bytes), ("/a,b=c/d,e", Some(1 << 30)));
        assert_eq!((spec.tier.as_deref(), spec.flush), (Some("ssd"), false));
    }

    #[test]
    fn options_follow_a_transport_id() {
        let spec = parse_disk_spec("spdk:traddr=01:00.0 trtype:pcie,tier=a,flush=never").unwrap();
        assert_eq!(spec.name, "spdk:trtype:PCIe traddr:0000:01:00.0");
        assert_eq!(
            (spec.medium, spec.tier.as_deref(), spec.flush),
            (Medium::Spdk, Some("a"), false)
        );
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, reason) in [
            ("/a,sise=1G", "'sise' is no disk option"),
            ("/a,size=1M", "too small"),
            ("/a,flush=always", "only be 'never'"),
            ("/a,tier=", "tier's name"),
            ("/a,tier=auto", "to have it detected"),
            ("mem:", "not a size"),
            ("mem:1G,size=2G", "twice"),
            (",size=1G", "needs a path"),
            ("spdk:0000:01:00.0,size=1G", "has its own"),
            ("spdk:trtype:TCP", "no traddr"),
        ] {
            let error = parse_disk_spec(text).unwrap_err();
            assert!(error.contains(reason), "{text}: {error}");
        }
    }
}
