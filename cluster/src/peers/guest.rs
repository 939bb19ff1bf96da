//! The side of a connection that has the disks. A node's own shards are its guests too.

use std::sync::Arc;

use block::{DiskError, DiskOp};
use placement_core::DiskId;
use rustc_hash::FxHashMap;
use store::{DiskSpace, Holdings};

use crate::Node;
use crate::sabotage::Bug;
use crate::slot_allocator::{FencingToken, Session, SlotTable, SlotTables, Write};
use crate::wire::{Answer, Io, Order, Pulse};

struct Visit {
    fencing_token: FencingToken,
    /// `None` if it was refused.
    session: Option<Arc<Session>>,
    claimed: Holdings,
}

#[derive(Default)]
pub(super) struct Guest {
    visits: FxHashMap<u64, Visit>,
}

/// A request that has been let through to a disk.
pub(super) struct Permit {
    pub slot_table: Arc<SlotTable>,
    session: Option<Arc<Session>>,
    _write: Option<Write>,
}

/// A disk that grants nothing has nothing ready, as far as the others need to know.
pub(super) fn space_of(node: &Node, slot_table: &SlotTable) -> DiskSpace {
    let space = slot_table.disk.space();
    DiskSpace {
        ready_slots: space.ready_slots * u32::from(node.pool.allocation_is_allowed()),
        ..space
    }
}

impl Guest {
    fn session(&self, vdisk: u64) -> Option<&Arc<Session>> {
        self.visits.get(&vdisk)?.session.as_ref()
    }

    /// What to tell an owner whose request was refused, if its time is over.
    pub fn fencing(&self, node: &Node, vdisk: u64) -> Option<Answer> {
        let fencing_token = self.visits.get(&vdisk)?.fencing_token;
        node.slot_allocator
            .is_fenced(fencing_token)
            .then_some(Answer::Fenced { vdisk, epoch: fencing_token.epoch })
    }

    pub fn obey(&mut self, node: &Node, slot_tables: &SlotTables, order: Order) -> Option<Answer> {
        let slot_allocator = &node.slot_allocator;
        match order {
            Order::Attach(fencing_token) => {
                let visit = Visit {
                    fencing_token,
                    session: slot_allocator.attach(fencing_token),
                    claimed: Holdings::default(),
                };
                self.visits.insert(fencing_token.vdisk, visit);
                return self.fencing(node, fencing_token.vdisk);
            }
            Order::Claim { vdisk, is_sure, slots } => {
                let Holdings { sure, unsure } = &mut self.visits.get_mut(&vdisk)?.claimed;
                if is_sure { sure } else { unsure }.extend(slots);
            }
            Order::Settle { vdisk } => {
                let visit = self.visits.get_mut(&vdisk)?;
                slot_allocator.settle(visit.session.as_ref()?, std::mem::take(&mut visit.claimed));
            }
            Order::DropUnsure { vdisk } => slot_allocator.drop_unsure(self.session(vdisk)?),
            Order::Free { vdisk, disk, slot } => {
                slot_allocator.free(self.session(vdisk)?, (disk, slot))
            }
            Order::Detach { vdisk } => _ = self.visits.remove(&vdisk),
            Order::Grant { vdisk, disk, token } => {
                let slot =
                    self.session(vdisk).and_then(|session| slot_allocator.grant(session, disk));
                let mut space =
                    slot_tables.get(&disk).map(|it| space_of(node, it)).unwrap_or_default();
                space.ready_slots *= u32::from(slot.is_some());
                return Some(Answer::Granted { token, slot, space });
            }
            Order::Ping => return Some(Answer::Pulse(pulse(node, slot_tables))),
        }
        None
    }

    pub fn permit(
        &self,
        node: &Node,
        slot_tables: &SlotTables,
        io: Io,
        op: &DiskOp,
    ) -> Option<Permit> {
        let slot_table = slot_tables.get(&io.disk).filter(|it| it.disk.state().takes_io())?.clone();
        let ((offset, len), slot_bytes) = (op.span(), node.pool.slot_bytes());
        let Some(vdisk) = io.vdisk else {
            let area = node.pool.probe_area();
            let is_probe = area.contains(&offset) && offset + len <= area.end;
            return is_probe.then_some(Permit { slot_table, session: None, _write: None });
        };
        let (session, slot) = (self.session(vdisk)?, u32::try_from(offset / slot_bytes).ok()?);
        let is_in_a_slot = (1..=slot_table.disk.slots()).contains(&slot)
            && offset % slot_bytes + len <= slot_bytes;
        let _write = match op {
            DiskOp::Flush => None,
            DiskOp::Read { .. } if is_in_a_slot => None,
            DiskOp::Write { .. } if is_in_a_slot => {
                Some(node.slot_allocator.begin_write(session, &slot_table, slot)?)
            }
            _ => return None,
        };
        session.is_live().then(|| Permit { slot_table, session: Some(session.clone()), _write })
    }
}

impl Permit {
    /// What the asker may be told of a request that has ended.
    ///
    /// A write that ends after its owner was fenced is refused though it landed: the next owner
    /// may have read the slot before that.
    pub fn judge(
        &self,
        node: &Node,
        op: &DiskOp,
        result: Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        let disk = &self.slot_table.disk;
        let promises_durability = matches!(op, DiskOp::Write { .. } | DiskOp::Flush);
        if promises_durability && self.session.is_some() {
            node.slot_allocator.note_written();
        }
        match result {
            Err(DiskError::NoSpace) => {}
            Err(error) if promises_durability => node.pool.fail(disk, error),
            // Another write's failure may have taken this one with it.
            _ if !disk.state().takes_io() => return Err(DiskError::Unreachable),
            _ => {}
        }
        let is_live = self.session.as_ref().is_none_or(|session| session.is_live());
        match is_live || Bug::AcknowledgeWriteAfterFence.is_planted() {
            true => result,
            false => Err(DiskError::Unreachable),
        }
    }

    pub fn disk(&self) -> DiskId {
        self.slot_table.disk.id()
    }
}

fn pulse(node: &Node, slot_tables: &SlotTables) -> Pulse {
    let disks = slot_tables
        .iter()
        .map(|(&id, slot_table)| (id, slot_table.disk.state(), space_of(node, slot_table)));
    Pulse {
        revision: node.slot_allocator.revision(),
        cpu_percent: node.cpu_percent(),
        space_forecast: node.pool.own_space_forecast(),
        is_moving_groups: !node.pool.has_nothing_to_move(),
        disks: disks.collect(),
        files: slot_tables
            .iter()
            .filter_map(|(&id, slot_table)| Some((id, slot_table.disk.file()?)))
            .collect(),
        arrears: node.arrears(),
    }
}
