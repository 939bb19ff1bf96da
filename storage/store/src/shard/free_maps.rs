//! Reads and writes the disks' free maps.

use std::sync::Arc;

use block::{Buf, BufMut, DiskOp};
use placement_core::Traffic;

use super::io::{DiskAnswer, Io, Owner};
use crate::format::FreeMapLayout;
use crate::pool::{Disk, Update};
use crate::sabotage::Bug;

/// A request on a disk's free map. It has the disk, which may leave the pool meanwhile.
pub(crate) struct FreeMapRequest {
    disk: Arc<Disk>,
    layout: FreeMapLayout,
    step: Step,
}

enum Step {
    Read,
    /// The copies are written one by one, so that no single lost write takes both.
    Write {
        copy: usize,
        bytes: Buf,
        struck: Vec<u32>,
    },
}

impl FreeMapRequest {
    /// Starts what the disk's map needs next, if anything.
    pub(super) fn begin(disk: &Arc<Disk>, slot_bytes: u64, io: &mut Io) {
        let layout = FreeMapLayout::new(slot_bytes, disk.last_slot());
        let encode = || layout.encode(|index| disk.free_map().listed().word(index));
        let too_early = Bug::ListStruckSlots.is_planted().then(encode);
        let step = match disk.begin_free_map_update() {
            None => return,
            Some(Update::Read) => Step::Read,
            Some(Update::Write { struck }) => {
                Step::Write { copy: 0, bytes: too_early.unwrap_or_else(encode), struck }
            }
        };
        Self { disk: disk.clone(), layout, step }.send(io);
    }

    fn send(self, io: &mut Io) {
        let op = match &self.step {
            Step::Read => DiskOp::Read {
                offset: self.layout.offset(0),
                into: BufMut::new(self.layout.span_bytes()),
            },
            Step::Write { copy, bytes, .. } => {
                DiskOp::Write { offset: self.layout.offset(*copy), data: vec![bytes.clone()] }
            }
        };
        let disk = self.disk.id();
        io.send(Owner::FreeMap(self.into()), disk, op, Traffic::Background);
    }

    pub(super) fn end(mut self, answer: DiskAnswer<BufMut>, io: &mut Io) {
        match &mut self.step {
            Step::Read => {
                let span = answer.ok().flatten();
                self.disk.free_map().end_read(span.as_deref().map(|it| self.layout.decode(it)));
            }
            Step::Write { copy, .. } if answer.is_ok() && *copy + 1 < FreeMapLayout::COPIES => {
                *copy += 1;
                self.send(io);
            }
            Step::Write { struck, .. } => self.disk.end_free_map_write(struck, answer.is_ok()),
        }
    }
}
