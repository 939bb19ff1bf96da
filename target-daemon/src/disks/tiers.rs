//! Which tier a disk joins when it is not told.
//!
//! A group's replicas stay within one tier, so a tier with fewer disks than replicas is of no use.
//! Detection alone must not leave a new pool, or a pool that has lost a disk, with such a tier.

use api::DiskSpec;
use catalog::Member;

use super::Media;

/// A disk that has its tier.
pub struct Placed {
    tier: String,
    /// A [`Media`] as a number.
    class: u8,
    is_out_of_service: bool,
}

impl Placed {
    pub fn new(member: &Member, is_out_of_service: bool) -> Self {
        Self { tier: member.tier.clone(), class: member.tier_class(), is_out_of_service }
    }
}

/// Where a disk's tier stands among the others, if it is the first in it.
pub fn class_of(spec: &DiskSpec) -> u8 {
    spec.tier.as_deref().and_then(Media::of_tier_named).unwrap_or_else(|| Media::detect(spec)) as u8
}

/// Gives a tier to each of `joiners` that names none.
pub fn assign(joiners: Vec<&mut DiskSpec>, members: Vec<Placed>, replicas: usize) {
    let detected = joiners.into_iter().map(|spec| (Media::detect(spec), spec));
    assign_detected(detected.collect(), members, replicas);
}

fn assign_detected(joiners: Vec<(Media, &mut DiskSpec)>, mut placed: Vec<Placed>, replicas: usize) {
    let is_new_pool = placed.is_empty();
    let place = |tier: &str, media: Media| Placed {
        tier: tier.into(),
        class: Media::of_tier_named(tier).unwrap_or(media) as u8,
        is_out_of_service: false,
    };
    let (told, mut untold): (Vec<_>, Vec<_>) =
        joiners.into_iter().partition(|it| it.1.tier.is_some());
    placed.extend(told.iter().filter_map(|(media, spec)| Some(place(spec.tier.as_ref()?, *media))));
    untold.sort_by_key(|(media, _)| *media);
    let mut kinds: Vec<_> = untold.chunk_by_mut(|a, b| a.0 == b.0).collect();
    // The kinds that can stand alone go first, and then the slowest, for the others to join.
    kinds.sort_by_key(|kind| {
        let media = kind[0].0;
        (media == Media::Unknown, kind.len() < replicas, std::cmp::Reverse(media))
    });
    for kind in kinds {
        let (media, own) = (kind[0].0, kind[0].0.tier_name());
        let stands_alone = kind.len() >= replicas && (media != Media::Unknown || !told.is_empty());
        let tier = match stands_alone || placed.iter().any(|disk| disk.tier == own) {
            true => own.to_owned(),
            false => host_for(media, &placed, is_new_pool).unwrap_or(own).to_owned(),
        };
        for (_, spec) in kind {
            placed.push(place(&tier, media));
            spec.tier = Some(tier.clone());
        }
    }
}

/// The tier that takes in disks which are too few, or too little known, to be one of their own.
fn host_for(media: Media, placed: &[Placed], is_new_pool: bool) -> Option<&str> {
    let size = |tier: &str| placed.iter().filter(|disk| disk.tier == tier).count();
    let replaced = placed.iter().find(|disk| disk.is_out_of_service);
    let nearest = || match media {
        Media::Unknown => placed.iter().max_by_key(|disk| (size(&disk.tier), disk.class)),
        // A fast disk does no harm among slower ones.
        _ if is_new_pool => placed.iter().min_by_key(|it| it.class.wrapping_sub(media as u8)),
        // Disks are added one at a time, so the first of a new kind has to start its tier.
        _ => placed.iter().find(|disk| disk.class == media as u8),
    };
    Some(&replaced.or_else(nearest)?.tier)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each joiner is its media, and perhaps `=TIER`. A member that ends in `!` is out of service.
    fn tiers(members: &str, joiners: &str) -> String {
        let media = |name| Media::of_tier_named(name).unwrap_or(Media::Unknown);
        let members = members.split_whitespace().map(|word| {
            let tier = word.trim_end_matches('!');
            Placed { tier: tier.into(), class: media(tier) as u8, is_out_of_service: tier != word }
        });
        let joiners = joiners.split(' ').map(|word| {
            let (found, tier) = word.split_once('=').map_or((word, None), |it| (it.0, Some(it.1)));
            (media(found), DiskSpec { tier: tier.map(Into::into), ..DiskSpec::at("/a").unwrap() })
        });
        let mut joiners: Vec<_> = joiners.collect();
        let borrowed = joiners.iter_mut().map(|(media, spec)| (*media, spec)).collect();
        assign_detected(borrowed, members.collect(), 2);
        Vec::from_iter(joiners.into_iter().map(|(_, spec)| spec.tier.unwrap())).join(" ")
    }

    #[test]
    fn a_new_pool_is_split_only_where_each_part_can_hold_the_replicas() {
        assert_eq!(tiers("", "nvme hdd nvme hdd"), "nvme hdd nvme hdd");
        assert_eq!(tiers("", "nvme ssd hdd"), "hdd hdd hdd");
        assert_eq!(tiers("", "nvme ssd ssd hdd hdd"), "ssd ssd ssd hdd hdd");
        assert_eq!(tiers("", "nvme nvme hdd"), "nvme nvme nvme");
        assert_eq!(tiers("", "? ? ssd ssd"), "ssd ssd ssd ssd");
        assert_eq!(tiers("", "? ?"), "default default");
        assert_eq!(tiers("", "?=fast ?=fast ? ?"), "fast fast default default");
    }

    #[test]
    fn an_added_disk_replaces_a_lost_one_or_joins_its_kind() {
        assert_eq!(tiers("hdd hdd", "nvme"), "nvme");
        assert_eq!(tiers("hdd hdd!", "nvme"), "hdd");
        assert_eq!(tiers("nvme nvme hdd hdd!", "nvme"), "nvme");
        assert_eq!(tiers("ssd ssd hdd hdd hdd", "?"), "hdd");
        assert_eq!(tiers("hdd hdd", "nvme=hdd"), "hdd");
    }
}
