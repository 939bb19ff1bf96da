//! What is known of one member disk.

use std::collections::BTreeMap;
use std::sync::Arc;

use api::{Result, Standing, bail};
use block::DiskError;
use catalog::Member;
use cluster::records::NodeNumber;
use store::{Disk, DiskState};

/// A member, from when the store learns of it until it has left the pool and been wiped. Only copies
/// of it leave the control logic.
#[derive(Clone, derive_more::Display)]
#[display("disk {} ({})", member.id, member.path)]
pub struct MemberDisk {
    /// The catalog's entry, which this outlasts.
    pub member: Member,
    pub disk: Arc<Disk>,
    /// The node that has it, if that is not this one.
    pub node: Option<NodeNumber>,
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

pub(super) fn write_failure(error: Option<DiskError>) -> String {
    error.map_or("a write failed".into(), |error| format!("a write failed: {error}"))
}

impl MemberDisk {
    pub(super) fn new(member: Member, disk: Arc<Disk>) -> Self {
        let (node, reason, slots_to_empty, erased_bytes, is_in_transit, verdicts) =
            Default::default();
        Self { member, disk, node, reason, slots_to_empty, erased_bytes, is_in_transit, verdicts }
    }

    pub fn is_working(&self) -> bool {
        self.disk.state().takes_io()
    }

    pub fn takes_data(&self) -> bool {
        matches!(self.disk.state(), DiskState::Active | DiskState::Filling)
    }

    /// Why a failed disk is out of service.
    pub fn failure(&self) -> String {
        let recorded = || Some(self.member.condition.failure()?.reason.clone());
        self.reason.clone().or_else(recorded).unwrap_or_else(|| write_failure(self.disk.failure()))
    }

    /// One verdict, from the placers of all shards.
    pub fn standing(&self) -> Standing {
        self.verdicts.worst()
    }

    /// `at_risk` is a vDisk that lacks some of its data, if there is one.
    pub fn check_not_missed(&self, at_risk: Option<&str>) -> Result<()> {
        if let Some(vdisk) = at_risk.filter(|_| !self.is_working() && self.disk.used_slots() > 0) {
            bail!(
                FailedPrecondition,
                "it may hold the only copy of parts of vDisk {vdisk}: bring it back, let the rebuild \
                 end, or delete that vDisk"
            );
        }
        Ok(())
    }
}

/// What each shard last said of one disk.
#[derive(Clone, Default)]
pub(super) struct Verdicts(BTreeMap<usize, Standing>);

impl Verdicts {
    fn worst(&self) -> Standing {
        self.0.values().copied().max().unwrap_or(Standing::Healthy)
    }

    /// Returns the worst of the verdicts, if this one has changed it.
    pub fn note(&mut self, shard: usize, standing: Standing) -> Option<Standing> {
        let before = self.worst();
        self.0.insert(shard, standing);
        Some(self.worst()).filter(|&after| after != before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use api::Standing::{Healthy, Shunned};

    #[test]
    fn a_change_that_two_shards_see_is_told_once() {
        let mut verdicts = Verdicts::default();
        let told = [(0, Shunned), (1, Shunned), (0, Healthy), (1, Healthy)]
            .map(|(shard, standing)| verdicts.note(shard, standing));
        assert_eq!(told, [Some(Shunned), None, None, Some(Healthy)]);
    }
}
