//! What the far end of one connection may do with this node's disks. A node's own shards are held
//! to the same rules.

use std::sync::Arc;

use block::{BLOCK_BYTES, DiskError, DiskOp};
use placement_core::DiskId;
use rustc_hash::FxHashMap;
use store::{DiskSpace, Holdings, SlotPiece};

use crate::node::LocalNode;
use crate::sabotage::Bug;
use crate::slot_allocator::{FencingToken, Session, SlotTable, SlotTables, Write};
use crate::wire::disk::Io;
use crate::wire::notes::{Answer, Order, Pulse};

/// This node's disks, with a shard's own list of their slot tables, so that I/O takes no lock.
#[derive(getset::Getters, derive_new::new)]
pub(super) struct LocalDisks {
    #[getset(get = "pub")]
    node: Arc<LocalNode>,
    #[new(default)]
    tables: SlotTables,
}

impl LocalDisks {
    pub fn follow_pool(&mut self) {
        self.tables = self.node.slot_allocator().slot_tables();
    }

    /// A disk that grants nothing has nothing ready, as far as the others need to know.
    pub fn space(&self, disk: DiskId) -> DiskSpace {
        let mut space = self.tables.get(&disk).map(|it| it.disk().space()).unwrap_or_default();
        if !self.node.pool().allocation_is_allowed() {
            (space.ready_slots, space.pieces) = Default::default();
        }
        space
    }

    fn pulse(&self) -> Pulse {
        let (node, tables) = (&self.node, self.tables.iter());
        Pulse {
            revision: node.slot_allocator().revision(),
            cpu_percent: node.cpu_percent(),
            format: store::Root::VERSION,
            space_forecast: node.pool().own_space_forecast(),
            is_moving_groups: !node.pool().has_nothing_to_move(),
            disks: tables
                .clone()
                .map(|(&id, it)| (id, it.disk().state(), self.space(id)))
                .collect(),
            files: tables.filter_map(|(&id, it)| Some((id, it.disk().file()?))).collect(),
            arrears: node.arrears(),
            interim: (*node.bulletin_of(node.number())).clone(),
        }
    }
}

struct Attached {
    token: FencingToken,
    /// `None` if it was refused.
    session: Option<Arc<Session>>,
    claimed: Holdings,
}

/// By vDisk.
#[derive(Default)]
pub(super) struct Sessions(FxHashMap<u64, Attached>);

impl Sessions {
    fn session(&self, vdisk: u64) -> Option<&Arc<Session>> {
        self.0.get(&vdisk)?.session.as_ref()
    }

    /// What to tell an owner whose request was refused, if its time is over.
    pub fn fenced(&self, node: &LocalNode, vdisk: u64) -> Option<Answer> {
        let token = self.0.get(&vdisk)?.token;
        node.slot_allocator()
            .is_fenced(token)
            .then_some(Answer::Fenced { vdisk, epoch: token.epoch })
    }

    pub fn handle_order(&mut self, disks: &LocalDisks, order: Order) -> Option<Answer> {
        let allocator = disks.node.slot_allocator();
        match order {
            Order::Attach(token) => {
                let (session, claimed) = (allocator.attach(token), Holdings::default());
                self.0.insert(token.vdisk, Attached { token, session, claimed });
                return self.fenced(&disks.node, token.vdisk);
            }
            Order::Claim { vdisk, is_sure, slots } => {
                let Holdings { sure, unsure } = &mut self.0.get_mut(&vdisk)?.claimed;
                if is_sure { sure } else { unsure }.extend(slots);
            }
            Order::Settle { vdisk } => {
                let Attached { session, claimed, .. } = self.0.get_mut(&vdisk)?;
                allocator.settle(session.as_ref()?, std::mem::take(claimed));
            }
            Order::DropUnsure { vdisk } => allocator.drop_unsure(self.session(vdisk)?),
            Order::Free { vdisk, disk, slot } => allocator.free(self.session(vdisk)?, (disk, slot)),
            Order::Detach { vdisk } => _ = self.0.remove(&vdisk),
            Order::Grant { vdisk, disk, size, token } => {
                let slot =
                    self.session(vdisk).and_then(|session| allocator.grant(session, disk, size));
                let mut space = disks.space(disk);
                space.ready_slots *= u32::from(slot.is_some());
                if let Some(pieces) = space.pieces.get_mut(size as usize) {
                    pieces.has_spare &= slot.is_some();
                }
                return Some(Answer::Granted { token, slot, space });
            }
            Order::Ping => return Some(Answer::Pulse(disks.pulse())),
        }
        None
    }

    pub fn permit(&self, disks: &LocalDisks, io: Io, op: &DiskOp) -> Option<Permit> {
        let LocalDisks { node, tables } = disks;
        let table = tables.get(&io.disk).filter(|it| it.disk().state().takes_io())?.clone();
        let ((offset, len), slot_bytes) = (op.span(), node.pool().slot_bytes());
        let Some(vdisk) = io.vdisk else {
            let area = node.pool().probe_area();
            let is_probe = area.contains(&offset) && offset + len <= area.end;
            return is_probe.then_some(Permit { table, session: None, _write: None });
        };
        let (session, slot) = (self.session(vdisk)?, u32::try_from(offset / slot_bytes).ok()?);
        let is_in_a_slot = (1..=table.disk().last_slot()).contains(&slot)
            && offset % slot_bytes + len <= slot_bytes;
        let _write = match op {
            DiskOp::Flush => None,
            DiskOp::Read { .. } if is_in_a_slot => None,
            DiskOp::Write { .. } if is_in_a_slot => {
                let blocks =
                    offset / BLOCK_BYTES as u64..(offset + len).div_ceil(BLOCK_BYTES as u64);
                let piece = SlotPiece::around(blocks, io.size, node.pool().group_blocks())?;
                Some(node.slot_allocator().begin_write(session, &table, piece.number())?)
            }
            _ => return None,
        };
        session.is_live().then(|| Permit { table, session: Some(session.clone()), _write })
    }
}

/// A request that has been let through to a disk.
pub(super) struct Permit {
    table: Arc<SlotTable>,
    session: Option<Arc<Session>>,
    _write: Option<Write>,
}

impl Permit {
    /// What the asker may be told of a request that has ended.
    ///
    /// A write that ends after its owner was fenced is refused though it landed: the next owner
    /// may have read the slot before that.
    pub fn judge(
        &self,
        node: &LocalNode,
        op: &DiskOp,
        result: Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        let disk = self.table.disk();
        let promises_durability = matches!(op, DiskOp::Write { .. } | DiskOp::Flush);
        if promises_durability && self.session.is_some() {
            node.slot_allocator().note_written();
        }
        match result {
            Err(DiskError::NoSpace) => {}
            Err(error) if promises_durability => node.pool().fail(disk, error),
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
}

#[cfg(test)]
mod tests {
    use block::BufMut;
    use placement_core::{Location, Traffic};
    use store::geometry::SLOT_BYTES;
    use store::{DiskState, GroupSize, Pool};

    use super::*;

    #[test]
    fn the_last_slot_of_a_disk_with_an_annex_can_be_read() {
        let (location, disk) = (Location::default(), DiskId(0));
        let pool = Pool::shared(location.node);
        pool.add_disk_with_annex(disk, 32 * SLOT_BYTES, &[1, 2], location, DiskState::Active);
        let mut disks = LocalDisks::new(LocalNode::new(0, pool, 1).into());
        disks.follow_pool();
        let mut sessions = Sessions::default();
        let token = FencingToken { vdisk: 1, epoch: 1, serial: 0, known_at: 1 };
        sessions.handle_order(&disks, Order::Attach(token));
        let may_read = |slot: u64| {
            let op = DiskOp::Read { offset: slot * SLOT_BYTES, into: BufMut::new(4096) };
            let io = Io {
                token: 0,
                disk,
                vdisk: Some(1),
                traffic: Traffic::Host,
                size: GroupSize::Whole,
            };
            sessions.permit(&disks, io, &op).is_some()
        };
        assert_eq!([31, 32].map(may_read), [true, false]);
    }

    #[test]
    fn a_write_must_lie_in_a_piece_that_its_vdisk_holds() {
        let (location, disk) = (Location::default(), DiskId(0));
        let pool = Pool::shared(location.node);
        pool.add_disk(disk, 32 * SLOT_BYTES, location, DiskState::Active);
        let mut disks = LocalDisks::new(LocalNode::new(0, pool, 1).into());
        disks.follow_pool();
        let mut sessions = Sessions::default();
        for (vdisk, index) in [(1, 0), (2, 1)] {
            let token = FencingToken { vdisk, epoch: 1, serial: 0, known_at: 1 };
            let slots = vec![(disk, SlotPiece { slot: 3, size: GroupSize::Small, index }.number())];
            let claim = Order::Claim { vdisk, is_sure: true, slots };
            for order in [Order::Attach(token), claim, Order::Settle { vdisk }] {
                sessions.handle_order(&disks, order);
            }
        }
        let may_write = |vdisk, size, blocks: std::ops::Range<usize>| {
            let offset = 3 * SLOT_BYTES + (blocks.start * BLOCK_BYTES) as u64;
            let data = vec![BufMut::zeroed(blocks.len() * BLOCK_BYTES).freeze()];
            let io = Io { token: 0, disk, vdisk: Some(vdisk), traffic: Traffic::Host, size };
            sessions.permit(&disks, io, &DiskOp::Write { offset, data }).is_some()
        };
        assert!(may_write(1, GroupSize::Small, 0..16) && may_write(2, GroupSize::Small, 16..17));
        assert!(!may_write(1, GroupSize::Small, 15..17) && !may_write(1, GroupSize::Small, 16..17));
        assert!(!may_write(1, GroupSize::Medium, 0..1) && !may_write(1, GroupSize::Whole, 0..1));
    }
}
