//! Keeping the store's idea of each member in step with the catalog's.

use std::fmt;
use std::sync::Arc;

use cluster::records::NodeNumber;
use ebpf_probes::Watch;
use io_engine::Device;
use placement_core::{DiskId, Location};
use store::catalog::{Member, Role, Ticket};
use store::{Behind, Disk, DiskState};
use tracing::{info, warn};

use super::Ledger;
use super::standing::Verdicts;
use crate::disks::DiskSpec;
use crate::disks::tiers::Placed;

/// How long the other nodes get to hear of a disk that is to be filled, and to say that they will.
const ANNOUNCEMENT_NS: u64 = 3_000_000_000;

/// A member, from when the store learns of it until it has left the pool and been wiped.
#[derive(Clone)]
pub struct Drive {
    /// The catalog's entry, which this outlasts.
    pub member: Member,
    pub disk: Arc<Disk>,
    /// The node that has it, if that is not this one.
    pub node: Option<NodeNumber>,
    pub attachment: Option<Attachment>,
    /// Why it is out of service, unless `disk` or `member` says so.
    pub reason: Option<String>,
    /// The most slots it has held since it began to be emptied.
    pub slots_to_empty: u32,
    /// How far it has been erased, as it leaves.
    pub erased_bytes: Option<u64>,
    /// Whether a command is bringing it back or dismissing it, so that no other may touch it.
    pub is_in_transit: bool,
    pub(super) verdicts: Verdicts,
}

#[derive(Clone)]
pub struct Attachment {
    pub device: Arc<Device>,
    /// The kernel's view, or why there is none.
    pub watch: Result<Watch, String>,
}

impl Drive {
    pub(super) fn new(member: Member, disk: Arc<Disk>) -> Self {
        let (node, attachment, reason, slots_to_empty, erased_bytes, is_in_transit, verdicts) =
            Default::default();
        Self {
            member,
            disk,
            node,
            attachment,
            reason,
            slots_to_empty,
            erased_bytes,
            is_in_transit,
            verdicts,
        }
    }

    pub fn is_working(&self) -> bool {
        self.disk.state().takes_io()
    }

    pub fn takes_data(&self) -> bool {
        matches!(self.disk.state(), DiskState::Active | DiskState::Filling)
    }
}

impl From<&Drive> for Placed {
    fn from(drive: &Drive) -> Self {
        Self::new(&drive.member, !drive.is_working())
    }
}

impl fmt::Display for Drive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "disk {} ({})", self.member.id, self.member.path)
    }
}

fn state_for(role: Role) -> DiskState {
    match role {
        Role::Filling => DiskState::Filling,
        Role::Draining | Role::Removing => DiskState::Draining,
        _ => DiskState::Active,
    }
}

impl Ledger {
    /// Tells the store of a member, or that it is back. The shards must have its device already.
    pub fn enlist(&mut self, id: DiskId, found: Option<(Attachment, DiskSpec)>) {
        let (attachment, spec) = found.unzip();
        if let Some(spec) = &spec {
            self.note_spec(id, spec);
        }
        let member = self.catalog.contents().member(id).expect("only members are enlisted").clone();
        let state = match &attachment {
            Some(_) if self.catalog.is_attached(id) => state_for(member.role),
            Some(_) => DiskState::Failed,
            None if member.condition.failure().is_some() => DiskState::Failed,
            None => {
                warn!(disk = %id, path = member.path, "a disk is missing");
                DiskState::Missing
            }
        };
        let disk = match self.drives.remove(&id) {
            Some(returning) => {
                self.declare_if_behind(id);
                self.pool.set_state(id, state);
                returning.disk
            }
            None => {
                let (node, rack) = self.place;
                let location = Location { tier: member.tier_rank, node, rack };
                let disk = self.pool.add_disk(id, member.size_bytes, location, state);
                self.declare_if_behind(id);
                disk
            }
        };
        self.drives.insert(id, Drive { attachment, ..Drive::new(member, disk) });
    }

    fn declare_if_behind(&self, id: DiskId) {
        let Some(lag) = self.catalog.lag_of(id) else { return };
        self.pool.set_behind(id, Some(Behind { lag, mark: rand::random() }));
        if self.catalog.is_attached(id) {
            warn!(disk = %id, ?lag, "a disk is behind the others, so it is resynchronised");
        }
    }

    fn note_spec(&mut self, id: DiskId, spec: &DiskSpec) {
        let Some(member) = self.catalog.contents().member(id) else { return };
        if spec.tier.as_ref().is_some_and(|tier| *tier != member.tier) {
            warn!(disk = %id, tier = member.tier, "a disk keeps the tier that it joined with");
        }
        if member.path != spec.name && self.catalog.set_path(id, &spec.name).is_err() {
            warn!(disk = %id, "the catalog is full, so the disk is listed under its old path");
        }
    }

    /// Call once the catalog has the size durably.
    pub fn grow_drive(&mut self, id: DiskId, size_bytes: u64) {
        self.drives.entry(id).and_modify(|drive| drive.member.size_bytes = size_bytes);
        self.pool.grow_disk(id, size_bytes);
    }

    /// Records a member's role, and has the store follow it unless the disk is out of service.
    pub fn set_role(&mut self, id: DiskId, role: Role) -> Ticket {
        let drive = self.drives.get_mut(&id).expect("the caller has found the member");
        info!(disk = %id, path = drive.member.path, ?role, "a disk has a new role");
        drive.member.role = role;
        if role == Role::Filling {
            self.filling_since_ns = self.now_ns;
        }
        self.pool.set_state_if_working(id, state_for(role));
        self.catalog.set_role(id, role)
    }

    /// Has the cluster's nodes move groups onto a disk of this one that is new to them.
    pub fn fill_if_others_hold_data(&mut self, id: DiskId) {
        let has_data =
            self.cluster.as_ref().is_some_and(|it| !it.reconciler.view().vdisks.is_empty());
        if has_data && self.drives.get(&id).is_some_and(|it| it.node.is_none() && it.takes_data()) {
            self.set_role(id, Role::Filling);
        }
    }

    /// Follows what the store has done with each disk, and returns those that are ready to leave.
    pub fn review_drives(&mut self) -> Vec<DiskId> {
        if !self.is_stopping && self.drives.values().any(|drive| drive.disk.is_behind()) {
            let vdisks: Vec<_> = match self.cluster {
                Some(_) => self.view().vdisks.keys().copied().collect(),
                None => self.catalog.contents().vdisks.iter().map(|vdisk| vdisk.id).collect(),
            };
            self.catalog.follow_resyncs(&self.pool, &vdisks);
        }
        let own = self.drives.iter().filter(|(_, drive)| drive.node.is_none());
        let ids: Vec<_> = own.map(|(&id, _)| id).collect();
        ids.iter().for_each(|&id| self.review_drive(id));
        ids.into_iter().filter(|&id| self.is_ready_to_leave(id)).collect()
    }

    fn review_drive(&mut self, id: DiskId) {
        let Some(drive) = self.drives.get_mut(&id).filter(|drive| !drive.is_in_transit) else {
            return;
        };
        if !drive.is_working() {
            self.catalog.detach(id);
        }
        // Until every vDisk is open, and while they close, the counts of slots say nothing.
        if !self.pool.allocation_is_allowed() || self.is_stopping {
            return;
        }
        let used_slots = drive.disk.used_slots();
        if drive.takes_data() {
            drive.slots_to_empty = 0;
        } else if used_slots > 0 {
            drive.slots_to_empty = drive.slots_to_empty.max(used_slots);
        } else if std::mem::take(&mut drive.slots_to_empty) > 0 {
            info!(disk = %id, path = drive.member.path, "all that the disk held is on other disks");
        }
        let is_announced =
            self.cluster.is_none() || self.now_ns > self.filling_since_ns + ANNOUNCEMENT_NS;
        if drive.disk.state() == DiskState::Filling
            && is_announced
            && self.pool.slots_to_fill(&drive.disk) == 0
        {
            self.set_role(id, Role::Active);
        }
    }

    pub fn is_ready_to_leave(&self, id: DiskId) -> bool {
        let is_empty = |drive: &Drive| {
            drive.member.role == Role::Removing
                && !drive.is_in_transit
                && drive.disk.used_slots() == 0
        };
        self.pool.allocation_is_allowed()
            && !self.is_stopping
            && self.drives.get(&id).is_some_and(is_empty)
            && self.catalog.is_settled()
            && self.catalog.could_spare(id).is_ok()
    }

    /// Keeps other commands off a member that is ready to leave. There is no way back from here.
    pub fn begin_departure(&mut self, id: DiskId) -> Option<Drive> {
        let is_ready = self.is_ready_to_leave(id);
        let drive = self.drives.get_mut(&id).filter(|_| is_ready)?;
        drive.is_in_transit = true;
        Some(drive.clone())
    }

    /// Returns whether the catalog has begun to drop the member, which ends in `endings`.
    pub fn finish_departure(&mut self, id: DiskId) -> bool {
        let begun = !self.is_stopping && self.catalog.leave(id).is_ok();
        if begun {
            self.pool.remove_disk(id);
        }
        begun
    }
}
