//! The member disks: keeping the store's idea of each in step with the catalog's, taking this node's
//! out of service, and having the catalog remember why.

mod member;
mod watchdog;

use std::collections::BTreeMap;
use std::sync::Arc;

use api::{Code, Error, Result, Standing, bail, err, word};
use block::DiskError;
use catalog::{Catalog, Event, Failure, Findings, Member, MembershipError, Role};
use cluster::records::NodeNumber;
use placement_core::{DiskId, Location, NodeId, RackId, Transition};
use store::geometry::SLOT_BYTES;
use store::{Behind, DiskState, Pool};
use tracing::{error, info, warn};
use uuid::Uuid;

use crate::shard::{Pulse, SharedDisks};
pub use member::MemberDisk;
use member::write_failure;
pub use watchdog::HANG_NS;
use watchdog::Watchdog;

/// Where a member has turned up.
pub struct Found {
    pub path: String,
    /// The tier that it was given with.
    pub tier: Option<String>,
    /// Whether the options of `serve` name it.
    pub is_named: bool,
}

pub struct Departure {
    /// The offset from which the caller is to erase the disk, unless it hangs.
    pub erase_from: Option<u64>,
    /// Those beyond that which are to be left alone.
    pub spared_slots: Vec<u32>,
}

pub struct Hangs {
    /// The disks that are silent.
    pub suspects: Vec<DiskId>,
    /// Those that have been so for too long, while others worked.
    pub culprits: Vec<DiskId>,
    pub some_disk_works: bool,
}

#[derive(derive_new::new, getset::CopyGetters, getset::Getters)]
pub struct Disks {
    #[getset(get = "pub")]
    pool: Arc<Pool>,
    devices: SharedDisks,
    /// Where this node's disks are. A single node has the default.
    #[new(default)]
    place: (NodeId, RackId),
    #[new(default)]
    members: BTreeMap<DiskId, MemberDisk>,
    #[new(default)]
    #[getset(get = "pub")]
    watchdog: Watchdog,
    /// How joins and departures have ended, until the command that began them looks.
    #[new(default)]
    endings: BTreeMap<DiskId, Event>,
    /// The disks that have left since the start, and read as zeros.
    #[new(default)]
    erased: Vec<DiskId>,
    #[new(default)]
    filling_since_ns: u64,
    #[new(default)]
    #[getset(get_copy = "pub")]
    is_stopping: bool,
}

fn state_for(role: Role) -> DiskState {
    match role {
        Role::Filling => DiskState::Filling,
        Role::Draining | Role::Removing => DiskState::Draining,
        _ => DiskState::Active,
    }
}

impl Disks {
    /// Call before any disk is enlisted.
    pub fn set_place(&mut self, node: NodeId, rack: RackId) {
        self.place = (node, rack);
    }

    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    pub fn all(&self) -> &BTreeMap<DiskId, MemberDisk> {
        &self.members
    }

    pub fn takers(&self) -> impl Iterator<Item = &MemberDisk> {
        self.members.values().filter(|it| it.takes_data())
    }

    /// Of this node's disks.
    fn own(&self, is_so: impl Fn(&MemberDisk) -> bool) -> Vec<DiskId> {
        let own = self.members.values().filter(|it| it.node.is_none() && is_so(it));
        own.map(|it| it.member.id).collect()
    }

    pub fn steady(&self, id: DiskId) -> Result<&MemberDisk> {
        let disk = self.members.get(&id).filter(|it| !it.is_in_transit);
        disk.ok_or_else(|| err!(Unavailable, "disk {id} is joining or leaving the pool"))
    }

    /// `mark` is random.
    pub fn enlist(
        &mut self,
        catalog: &mut Catalog,
        id: DiskId,
        found: Result<Found, Option<String>>,
        mark: u64,
    ) {
        found.iter().for_each(|found| note_found(catalog, id, found));
        let member = catalog.contents().member(id).expect("only members are enlisted").clone();
        let state = match &found {
            Ok(_) if catalog.is_attached(id) => state_for(member.role),
            Ok(_) => DiskState::Failed,
            Err(_) if member.condition.failure().is_some() => DiskState::Failed,
            Err(_) => {
                warn!(disk = %id, path = member.path, "a disk is missing");
                DiskState::Missing
            }
        };
        let declare_if_behind = || {
            let Some(lag) = catalog.lag_of(id) else { return };
            self.pool.set_behind(id, Some(Behind { lag, mark }));
            if catalog.is_attached(id) {
                warn!(disk = %id, ?lag, "a disk is behind the others, so it is resynchronised");
            }
        };
        let disk = match self.members.remove(&id) {
            Some(returning) => {
                declare_if_behind();
                self.pool.set_state(id, state);
                returning.disk
            }
            None => {
                let (node, rack) = self.place;
                let location = Location { tier: member.tier_rank, node, rack };
                let disk = self.pool.add_disk_with_annex(
                    id,
                    member.size_bytes,
                    &member.annex,
                    location,
                    state,
                );
                declare_if_behind();
                disk
            }
        };
        let reason = found.err().flatten();
        self.members.insert(id, MemberDisk { reason, ..MemberDisk::new(member, disk) });
    }

    /// Replaces the list of the other nodes' disks.
    pub fn list_foreign(&mut self, catalog: &mut Catalog, listed: Vec<(NodeNumber, Member)>) {
        let mut known: BTreeMap<_, _> =
            self.members.extract_if(.., |_, it| it.node.is_some()).collect();
        let disks = self.pool.disks();
        for (node, member) in listed {
            let Some(disk) = disks.iter().find(|disk| disk.id() == member.id) else { continue };
            let verdicts = known.remove(&member.id).map(|it| it.verdicts).unwrap_or_default();
            let new = MemberDisk::new(member, disk.clone());
            self.members.insert(disk.id(), MemberDisk { node: Some(node), verdicts, ..new });
        }
        let foreign = self.members.values().filter(|it| it.node.is_some());
        let tiers = foreign.map(|it| (it.member.tier_rank, it.member.tier.clone()));
        catalog.set_foreign_tiers(tiers.collect());
    }

    /// Call once the catalog has the size durably.
    pub fn grow(&mut self, id: DiskId, size_bytes: u64) {
        self.members.entry(id).and_modify(|it| it.member.size_bytes = size_bytes);
        self.pool.grow_disk(id, size_bytes);
    }

    /// Gives the catalog more slots if it wants them, and every member can spare them.
    pub fn grow_catalog(&self, catalog: &mut Catalog) {
        // The erasure of a disk that is leaving spares only the annex that it began with.
        if catalog.wants_to_grow()
            && !self.is_stopping
            && self.own(|it| it.is_in_transit).is_empty()
        {
            let ids: Vec<_> = catalog.contents().members.iter().map(|it| it.id).collect();
            if let Some(slots) = self.pool.annex(&ids, Catalog::SLOTS_PER_STEP) {
                catalog.grow_annexes(slots);
            }
        }
    }

    /// Records a member's role, and has the store follow it unless the disk is out of service.
    pub fn set_role(&mut self, catalog: &mut Catalog, id: DiskId, role: Role, now_ns: u64) {
        let member = &mut self.members.get_mut(&id).expect("the caller has found it").member;
        info!(disk = %id, path = member.path, ?role, "a disk has a new role");
        member.role = role;
        if role == Role::Filling {
            self.filling_since_ns = now_ns;
        }
        self.pool.set_state_if_working(id, state_for(role));
        catalog.set_role(id, role);
    }

    /// Of those of this node's disks that are chosen.
    pub fn set_roles(
        &mut self,
        catalog: &mut Catalog,
        role: Role,
        now_ns: u64,
        is_chosen: impl Fn(&MemberDisk) -> bool,
    ) {
        self.own(is_chosen).into_iter().for_each(|id| self.set_role(catalog, id, role, now_ns));
    }

    pub fn retire_predecessors(
        &mut self,
        catalog: &mut Catalog,
        new: DiskId,
        label: Option<Uuid>,
        now_ns: u64,
    ) {
        let Some(path) = self.members.get(&new).map(|it| it.member.path.clone()) else { return };
        let is_predecessor = |it: &Member| it.path == path || Some(it.uuid) == label;
        for id in self.own(|it| is_predecessor(&it.member) && !it.is_working()) {
            info!(disk = %id, path, "the disk has been replaced, and leaves once it is rebuilt");
            self.set_role(catalog, id, Role::Removing, now_ns);
        }
    }

    /// Follows what the store has done with each disk, and returns those that are ready to leave. A
    /// disk is filled for `least_fill_ns` at least.
    pub fn review(
        &mut self,
        catalog: &mut Catalog,
        vdisks: &[u64],
        least_fill_ns: u64,
        now_ns: u64,
    ) -> Vec<DiskId> {
        if !self.is_stopping && self.members.values().any(|it| it.disk.is_behind()) {
            catalog.follow_resyncs(&self.pool, vdisks);
        }
        for id in self.own(|it| !it.is_in_transit) {
            let own = self.members.get_mut(&id).expect("it has just been found");
            if !own.is_working() {
                catalog.detach(id);
            }
            // Until every vDisk is open, and while they close, the counts of slots say nothing.
            if !self.pool.allocation_is_allowed() || self.is_stopping {
                continue;
            }
            let used_slots = own.disk.used_slots();
            if own.takes_data() || !self.pool.knows_every_slot() {
                own.slots_to_empty = 0;
            } else if used_slots > 0 {
                own.slots_to_empty = own.slots_to_empty.max(used_slots);
            } else if std::mem::take(&mut own.slots_to_empty) > 0 {
                info!(disk = %id, path = own.member.path, "all that the disk held is on other disks");
            }
            if own.disk.state() == DiskState::Filling
                && now_ns >= self.filling_since_ns + least_fill_ns
                && self.pool.slots_to_fill(&own.disk) == 0
            {
                self.set_role(catalog, id, Role::Active, now_ns);
            }
        }
        self.own(|it| self.is_ready_to_leave(catalog, it.member.id))
    }

    pub fn can_drop(&self, catalog: &Catalog, id: DiskId) -> bool {
        !self.is_stopping && catalog.is_settled() && catalog.could_spare(id).is_ok()
    }

    fn is_ready_to_leave(&self, catalog: &Catalog, id: DiskId) -> bool {
        let is_empty = |it: &MemberDisk| {
            it.member.role == Role::Removing && !it.is_in_transit && it.disk.used_slots() == 0
        };
        self.pool.knows_every_slot()
            && self.members.get(&id).is_some_and(is_empty)
            && self.can_drop(catalog, id)
    }

    pub fn is_leaving(&self, catalog: &Catalog, id: DiskId) -> bool {
        self.members.get(&id).is_some_and(|it| it.is_in_transit)
            || self.is_ready_to_leave(catalog, id)
    }

    /// Keeps other commands off a member that is ready to leave.
    pub fn begin_departure(&mut self, catalog: &Catalog, id: DiskId) -> Option<Departure> {
        let is_ready = self.is_ready_to_leave(catalog, id);
        let leaver = self.members.get_mut(&id).filter(|_| is_ready)?;
        leaver.is_in_transit = true;
        let erase_from = match leaver.is_working() {
            // The catalog is still using its slots on a working disk, and erases those itself.
            true => Some(SLOT_BYTES),
            false => (!self.still_hangs(catalog, id)).then_some(0),
        };
        let member = catalog.contents().member(id).filter(|_| erase_from > Some(0));
        Some(Departure {
            erase_from,
            spared_slots: member.map_or(Vec::new(), |it| it.annex.clone()),
        })
    }

    pub fn note_erased(&mut self, id: DiskId, done_bytes: u64) {
        self.members.entry(id).and_modify(|it| it.erased_bytes = Some(done_bytes));
    }

    /// Returns the disk that gets no more requests, if there is one.
    pub fn handle_catalog_event(&mut self, catalog: &mut Catalog, event: Event) -> Option<DiskId> {
        match event {
            Event::DiskFailed { disk, error } => {
                self.devices.note_error(disk);
                self.fail(catalog, disk, write_failure(Some(error)));
            }
            Event::Joined { disk } => _ = self.endings.insert(disk, event),
            Event::JoinFailed { disk, .. } | Event::Left { disk, .. } => {
                self.endings.insert(disk, event);
                return Some(disk);
            }
        }
        None
    }

    pub fn change_has_ended(&self, id: DiskId) -> bool {
        self.endings.contains_key(&id)
    }

    pub fn finish_join(&mut self, id: DiskId) -> Result<(), Option<DiskError>> {
        match self.endings.remove(&id) {
            Some(Event::JoinFailed { error, .. }) => Err(error),
            _ => Ok(()),
        }
    }

    pub fn finish_departure(&mut self, id: DiskId, erased_from: Option<u64>) {
        let is_wiped = matches!(self.endings.remove(&id), Some(Event::Left { wiped: true, .. }));
        let path = self.members.remove(&id).map(|it| it.member.path);
        if erased_from.is_some_and(|from| from == 0 || is_wiped) {
            info!(disk = %id, path, "a disk has been erased, and has left the pool");
            self.erased.push(id);
        } else {
            warn!(disk = %id, path, "a disk has left the pool unerased: see `disk wipe`");
        }
    }

    pub fn was_erased(&self, id: DiskId) -> bool {
        self.erased.contains(&id)
    }

    /// Its requests were answered with an error long ago, and must not land among newer ones.
    pub fn check_can_return(&self, catalog: &Catalog, id: DiskId) -> Result<()> {
        let disk = self.steady(id)?;
        if self.still_hangs(catalog, id) {
            bail!(Unavailable, "{disk} still hangs: it has not answered earlier requests");
        }
        Ok(())
    }

    pub fn reattach(
        &mut self,
        catalog: &mut Catalog,
        id: DiskId,
        path: &str,
        findings: &Findings,
    ) -> Result<()> {
        let disk = self.steady(id)?;
        if disk.is_working() {
            bail!(AlreadyExists, "{path} is a copy of {disk}, which is in service");
        }
        self.check_can_return(catalog, id)?;
        catalog.attach(id, findings).map_err(refusal)?;
        self.members.entry(id).and_modify(|it| it.is_in_transit = true);
        Ok(())
    }

    pub fn fail(&mut self, catalog: &mut Catalog, id: DiskId, reason: String) {
        let path = catalog.contents().member(id).map(|member| &member.path);
        let failed = self.members.get_mut(&id);
        if failed.as_ref().is_some_and(|it| !it.is_working()) {
            return;
        }
        error!(disk = %id, path, "the disk is out of service, because {reason}");
        catalog.detach(id);
        if let Some(failed) = failed {
            failed.reason = Some(reason);
            self.pool.set_state(id, DiskState::Failed);
        }
    }

    /// Shards fail disks too, so this follows their states.
    pub fn record_failures(&self, catalog: &mut Catalog) {
        for id in self.own(|it| !it.is_in_transit && it.disk.state() == DiskState::Failed) {
            let failed @ MemberDisk { disk, .. } = &self.members[&id];
            let (reason, errors) = (failed.failure(), self.devices.close(id));
            let (bad_blocks, mended_blocks) = (disk.bad_blocks(), disk.mended_blocks());
            catalog.fail(id, Failure { reason, errors, bad_blocks, mended_blocks });
        }
    }

    /// Of the shards' requests and the catalog's.
    fn pulse(&self, catalog: &Catalog, id: DiskId) -> Pulse {
        let (mut pulse, (is_waiting, ended)) = (self.devices.pulse(id), catalog.activity(id));
        pulse.writes.is_waiting |= is_waiting;
        pulse.writes.ended += ended;
        pulse
    }

    /// Whether a disk that is out of service has yet to end a request, which might still land.
    fn still_hangs(&self, catalog: &Catalog, id: DiskId) -> bool {
        self.devices.close(id);
        let Pulse { reads, writes } = self.pulse(catalog, id);
        reads.is_waiting || writes.is_waiting
    }

    /// While a disk is silent, all are made to write.
    pub fn watch(&mut self, catalog: &mut Catalog, now_ns: u64) -> Hangs {
        let watched = self.own(MemberDisk::is_working).into_iter();
        let pulses = watched.map(|id| (id, self.pulse(catalog, id))).collect();
        self.watchdog.observe(&pulses, now_ns);
        let (suspects, culprits) = (self.watchdog.suspects(), self.watchdog.culprits());
        if !suspects.is_empty() {
            catalog.ping();
        }
        Hangs { suspects, culprits, some_disk_works: self.watchdog.sees_disks_work() }
    }

    pub fn note_foreign_witness(&mut self) {
        self.watchdog.note_foreign_witness();
    }

    pub fn note_transition(&mut self, shard: usize, transition: &Transition) {
        let Transition { disk, state, reason, .. } = transition;
        let Some(judged) = self.members.get_mut(disk) else { return };
        let Some(standing) = judged.verdicts.note(shard, (*state).into()) else { return };
        let (path, word) = (&judged.member.path, word(standing));
        if matches!(standing, Standing::Slow | Standing::Shunned) {
            warn!(%disk, path, "the disk is {word}: {reason}");
        } else {
            info!(%disk, path, "the disk is {word}: {reason}");
        }
    }
}

fn note_found(catalog: &mut Catalog, id: DiskId, found: &Found) {
    let Some(member) = catalog.contents().member(id).cloned() else { return };
    if member.is_named != found.is_named {
        catalog.set_named(id, found.is_named);
    }
    if found.tier.as_ref().is_some_and(|tier| *tier != member.tier) {
        warn!(disk = %id, tier = member.tier, "a disk keeps the tier that it joined with");
    }
    if member.path != found.path && catalog.set_path(id, &found.path).is_err() {
        warn!(disk = %id, "the catalog is full, so the disk is listed under its old path");
    }
}

pub(super) fn refusal(error: MembershipError) -> Error {
    let code = match error {
        MembershipError::Busy | MembershipError::Hung => Code::Unavailable,
        MembershipError::Full(_) | MembershipError::TooSmall { .. } => Code::NoSpace,
        _ => Code::FailedPrecondition,
    };
    Error::new(code, error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_that_will_pass_is_unavailable() {
        let codes = [MembershipError::Busy, MembershipError::Hung].map(|it| refusal(it).code);
        assert_eq!(codes, [Code::Unavailable; 2]);
    }
}
