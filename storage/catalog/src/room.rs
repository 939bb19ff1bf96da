//! What the contents may come to take, so that a full catalog never refuses a root.

use std::collections::HashMap;

use store::Root;

use super::area::max_body_bytes;
use super::contents::{Contents, to_json};
use super::log::FRAME_BYTES;
use super::vdisks::VDisk;

/// What a member's entry may grow by without a check: its role, its size, condition and currency.
const MEMBER_GROWTH_BYTES: usize = 480;
/// The same for the fields outside the lists.
const POOL_GROWTH_BYTES: usize = 128;

/// What no new vDisk, snapshot or host may take, so that a full catalog holds up neither a replacement
/// disk nor a failover between hosts. Reservations and settings leave half of it to the members.
pub(super) const KEPT_BYTES: usize = max_body_bytes(0) / 16;
/// Of a vDisk in a cluster, which reservations and settings may exceed. etcd takes 1.5 MiB at a time, and a
/// transaction may have 512 KiB before its last record.
pub const MAX_RECORD_BYTES: usize = max_body_bytes(0) / 8 * 5;

/// Past the most, the catalog takes no new vDisk, snapshot or host.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    pub used_bytes: usize,
    pub max_bytes: usize,
}

/// The charge for each vDisk, so that an edit need look only at the one that it changes.
#[derive(Debug, Default, getset::CopyGetters)]
pub(super) struct Charges {
    by_vdisk: HashMap<u64, usize>,
    #[getset(get_copy = "pub")]
    total_bytes: usize,
}

impl Charges {
    pub fn new(vdisks: &[VDisk]) -> Self {
        let mut charges = Self::default();
        vdisks.iter().for_each(|vdisk| charges.set(vdisk.id, Some(vdisk)));
        charges
    }

    pub fn of(&self, id: u64) -> usize {
        self.by_vdisk.get(&id).copied().unwrap_or(0)
    }

    /// With no entry if the vDisk is gone.
    pub fn set(&mut self, id: u64, entry: Option<&VDisk>) {
        self.total_bytes -= self.by_vdisk.remove(&id).unwrap_or(0);
        self.by_vdisk.extend(entry.map(|vdisk| (id, vdisk_bytes(vdisk))));
        self.total_bytes += self.of(id);
    }
}

/// With the largest root that there can be.
pub fn vdisk_bytes(vdisk: &VDisk) -> usize {
    // Closing it must need no room, though `false` is longer than `true`.
    let fixed = FRAME_BYTES + Root::MAX_JSON_BYTES + usize::from(vdisk.access.open_to_all);
    fixed + to_json(vdisk).len() - to_json(&vdisk.root).len()
}

/// For contents without vDisks.
pub(super) fn pool_bytes(pool: &Contents) -> usize {
    let journals = pool.journals.values().map(|root| Root::MAX_JSON_BYTES - to_json(root).len());
    let growth = pool.members.len() * MEMBER_GROWTH_BYTES + journals.sum::<usize>();
    FRAME_BYTES + to_json(pool).len() + growth + POOL_GROWTH_BYTES
}
