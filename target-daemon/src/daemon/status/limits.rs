//! How near the pool is to each limit on its vDisks, snapshots and hosts.

use api::{LimitView, PoolLimits, show_size};
use catalog::{MAX_RECORD_BYTES, Room, Stage, VDisk, vdisk_bytes};
use store::geometry::MAX_SNAPSHOTS;
use vdisk::reservation::MAX_REGISTRANTS;

const NEAR_PERCENT: u64 = 90;

/// The limits of single vDisks are shown for whichever of `vdisks` is nearest.
pub fn measure<'a>(
    vdisks: impl Iterator<Item = &'a VDisk> + Clone,
    is_cluster: bool,
    catalog: Room,
    connections: usize,
) -> PoolLimits {
    let limit =
        |used: usize, max: usize| LimitView { used: used as u64, max: max as u64, vdisk: None };
    let nearest = |max, used: fn(&VDisk) -> usize| {
        let each = vdisks.clone().filter(|it| it.stage != Stage::Deleted).map(|it| (used(it), it));
        let (used, vdisk) = each.filter(|it| it.0 > 0).max_by_key(|it| it.0).unzip();
        LimitView { vdisk: vdisk.map(|it| it.name.clone()), ..limit(used.unwrap_or(0), max) }
    };
    PoolLimits {
        catalog_bytes: limit(catalog.used_bytes, catalog.max_bytes),
        record_bytes: is_cluster.then(|| nearest(MAX_RECORD_BYTES, vdisk_bytes)),
        snapshots: nearest(MAX_SNAPSHOTS, |it| it.snapshots.len()),
        registrants: nearest(MAX_REGISTRANTS, registrants),
        connections: limit(connections, shards::connection_limit() as usize),
    }
}

/// Each snapshot has a table of its own.
fn registrants(vdisk: &VDisk) -> usize {
    let tables = vdisk.snapshots.iter().map(|snapshot| &snapshot.reservations);
    tables.map(|it| it.registrants.len()).fold(vdisk.reservations.registrants.len(), usize::max)
}

/// Nothing is wrong yet, so the pool stays healthy.
pub fn warnings(limits: &PoolLimits) -> impl Iterator<Item = String> {
    let PoolLimits { catalog_bytes, record_bytes, snapshots, .. } = limits;
    let is_near = |it: &&LimitView| it.used * 100 >= it.max * NEAR_PERCENT;
    let sizes = |it: &LimitView| format!("{} of {}", show_size(it.used), show_size(it.max));
    // In a cluster a full catalog refuses nothing, and has a problem of its own.
    let catalog = Some(catalog_bytes).filter(|_| record_bytes.is_none()).filter(is_near).map(|it| {
        format!(
            "the catalog holds {}, and then takes no new vDisk, snapshot or host: free some space \
             on every disk, or delete a vDisk or a snapshot",
            sizes(it)
        )
    });
    let record = record_bytes.as_ref().filter(is_near).and_then(|it| {
        Some(format!(
            "the record of vDisk {} holds {}, and then takes no new snapshot or host: deny some \
             hosts, or delete some snapshots",
            it.vdisk.as_ref()?,
            sizes(it)
        ))
    });
    let snapshots = Some(snapshots).filter(is_near).and_then(|LimitView { used, max, vdisk }| {
        Some(format!(
            "vDisk {} has {used} of at most {max} snapshots: delete some",
            vdisk.as_ref()?
        ))
    });
    [catalog, record, snapshots].into_iter().flatten()
}
