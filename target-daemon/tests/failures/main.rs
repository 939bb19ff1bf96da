//! Power cuts, rot, lost disks and full pools, met by the real daemon under a verifying load.

mod degraded_starts;
mod filling;
mod full_pool;
mod hangs;
mod loop_device;
mod lost_disks;
mod many_vdisks;
mod power_cuts;
mod redundancy;
#[expect(dead_code, reason = "the operator's tests use the rest")]
#[path = "../operator/rig.rs"]
mod rig;
mod room;
mod rot;
mod shared_journal;
mod tenant;
mod wrong_disks;
