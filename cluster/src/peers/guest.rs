//! The side of a connection that has the disks. A node's own shards are its guests too.

use std::sync::Arc;

use extent_store::{DiskSpace, Holdings};
use io_engine::{DiskError, DiskOp};
use placement_core::DiskId;
use rustc_hash::FxHashMap;

use crate::Node;
use crate::custody::{Session, Shelf, Shelves, Title, Write};
use crate::sabotage::Bug;
use crate::wire::{Answer, Io, Order, Pulse};

struct Visit {
    title: Title,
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
    pub shelf: Arc<Shelf>,
    session: Option<Arc<Session>>,
    _write: Option<Write>,
}

/// A disk that grants nothing has nothing ready, as far as the others need to know.
pub(super) fn space_of(node: &Node, shelf: &Shelf) -> DiskSpace {
    let space = shelf.disk.space();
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
    pub fn deposition(&self, node: &Node, vdisk: u64) -> Option<Answer> {
        let title = self.visits.get(&vdisk)?.title;
        node.custody.is_deposed(title).then_some(Answer::Deposed { vdisk, epoch: title.epoch })
    }

    pub fn obey(&mut self, node: &Node, shelves: &Shelves, order: Order) -> Option<Answer> {
        let custody = &node.custody;
        match order {
            Order::Attach(title) => {
                let visit =
                    Visit { title, session: custody.attach(title), claimed: Holdings::default() };
                self.visits.insert(title.vdisk, visit);
                return self.deposition(node, title.vdisk);
            }
            Order::Claim { vdisk, is_sure, slots } => {
                let Holdings { sure, unsure } = &mut self.visits.get_mut(&vdisk)?.claimed;
                if is_sure { sure } else { unsure }.extend(slots);
            }
            Order::Settle { vdisk } => {
                let visit = self.visits.get_mut(&vdisk)?;
                custody.settle(visit.session.as_ref()?, std::mem::take(&mut visit.claimed));
            }
            Order::DropUnsure { vdisk } => custody.drop_unsure(self.session(vdisk)?),
            Order::Free { vdisk, disk, slot } => custody.free(self.session(vdisk)?, (disk, slot)),
            Order::Detach { vdisk } => _ = self.visits.remove(&vdisk),
            Order::Grant { vdisk, disk, token } => {
                let slot = self.session(vdisk).and_then(|session| custody.grant(session, disk));
                let mut space = shelves.get(&disk).map(|it| space_of(node, it)).unwrap_or_default();
                space.ready_slots *= u32::from(slot.is_some());
                return Some(Answer::Granted { token, slot, space });
            }
            Order::Ping => return Some(Answer::Pulse(pulse(node, shelves))),
        }
        None
    }

    pub fn permit(&self, node: &Node, shelves: &Shelves, io: Io, op: &DiskOp) -> Option<Permit> {
        let shelf = shelves.get(&io.disk).filter(|it| it.disk.state().takes_io())?.clone();
        let ((offset, len), slot_bytes) = (op.span(), node.pool.slot_bytes());
        let Some(vdisk) = io.vdisk else {
            let area = node.pool.probe_area();
            let is_probe = area.contains(&offset) && offset + len <= area.end;
            return is_probe.then_some(Permit { shelf, session: None, _write: None });
        };
        let (session, slot) = (self.session(vdisk)?, u32::try_from(offset / slot_bytes).ok()?);
        let is_in_a_slot =
            (1..=shelf.disk.slots()).contains(&slot) && offset % slot_bytes + len <= slot_bytes;
        let _write = match op {
            DiskOp::Flush => None,
            DiskOp::Read { .. } if is_in_a_slot => None,
            DiskOp::Write { .. } if is_in_a_slot => {
                Some(node.custody.begin_write(session, &shelf, slot)?)
            }
            _ => return None,
        };
        session.is_live().then(|| Permit { shelf, session: Some(session.clone()), _write })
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
        let disk = &self.shelf.disk;
        let promises_durability = matches!(op, DiskOp::Write { .. } | DiskOp::Flush);
        if promises_durability && self.session.is_some() {
            node.custody.note_written();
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
        self.shelf.disk.id()
    }
}

fn pulse(node: &Node, shelves: &Shelves) -> Pulse {
    let disks = shelves.iter().map(|(&id, shelf)| (id, shelf.disk.state(), space_of(node, shelf)));
    Pulse {
        revision: node.custody.revision(),
        cpu_percent: node.cpu_percent(),
        outlook: node.pool.own_outlook(),
        is_moving_groups: !node.pool.has_nothing_to_move(),
        disks: disks.collect(),
        files: shelves.iter().filter_map(|(&id, shelf)| Some((id, shelf.disk.file()?))).collect(),
        arrears: node.arrears(),
    }
}
