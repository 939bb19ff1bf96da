//! Fused Compare and Write.
//!
//! Halves are paired as their capsules arrive, so other commands' data cannot come between them.
//! Each is held until both have their data. The Write then makes one request for the two.

use block::BlockOp;
use vdisk::Op;

use super::{Agenda, Queue};
use crate::command::{FUSE_FIRST, FUSE_SECOND, Status};
use crate::namespace::Namespace;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fusion {
    Alone,
    /// A first half, while it is the queue's latest command.
    Unpaired,
    Paired {
        compare: usize,
        write: usize,
    },
}

impl Queue {
    /// Places a new command that is a half, or that follows a first half.
    #[cold]
    pub(super) fn pair(&mut self, key: usize) {
        let fuse = self.commands[key].sqe.fuse();
        match self.first_half.take() {
            Some(compare) if fuse == FUSE_SECOND => {
                let (first, second) = self.commands.get2_mut(compare, key).expect("two commands");
                first.fusion = Fusion::Paired { compare, write: key };
                second.fusion = first.fusion;
                if second.status == Status::SUCCESS && first.sqe.qword(10) != second.sqe.qword(10) {
                    first.fail(Status::INVALID_FIELD);
                }
            }
            Some(orphan) => self.end_first_half(orphan, Status::MISSING_FUSED),
            None => {}
        }
        if fuse == FUSE_FIRST {
            self.commands[key].fusion = Fusion::Unpaired;
            self.first_half = Some(key);
        }
    }

    /// Fails a first half that will have no second: now, or once its data has come.
    pub(super) fn end_first_half(&mut self, key: usize, status: Status) {
        let command = &mut self.commands[key];
        (command.fusion, command.status) = (Fusion::Alone, status);
        if command.is_held {
            self.commands_awaiting_input -= 1;
            self.finish(key);
        }
    }

    /// Takes a half that has all its data.
    #[cold]
    pub(super) fn hold(&mut self, key: usize, namespace: &Namespace, agenda: &mut Agenda) {
        self.commands[key].is_held = true;
        self.commands_awaiting_input += 1;
        let Fusion::Paired { compare, write } = self.commands[key].fusion else { return };
        let halves = [&self.commands[compare], &self.commands[write]];
        if !halves.iter().all(|half| half.is_held) {
            return;
        }
        self.commands_awaiting_input -= 2;
        if halves.iter().all(|half| half.status == Status::SUCCESS) {
            self.start(write, namespace, agenda);
        } else {
            self.finish(write);
        }
    }

    /// Makes the Write's request depend on the data of its Compare.
    #[cold]
    pub(super) fn make_conditional(&mut self, write: Op, compare: usize) -> Op {
        let (Op::Block(BlockOp::Write { offset, data }), Some(expected)) =
            (write, self.commands[compare].buffer.take())
        else {
            unreachable!("only a valid pair is started");
        };
        Op::CompareAndWrite { offset, expected: expected.freeze(), data }
    }

    /// Completes both halves, the Compare first.
    #[cold]
    pub(super) fn finish_pair(&mut self, compare: usize, write: usize) {
        let (first, second) = self.commands.get2_mut(compare, write).expect("two commands");
        match (second.status, second.requests_issued > 0) {
            // Only the write takes space, so the comparison held.
            (Status::SUCCESS | Status::CAPACITY_EXCEEDED, true) => first.status = Status::SUCCESS,
            // The write may have taken effect, which a failed fused command would deny.
            (Status::INTERNAL_PATH_ERROR, true) => first.status = second.status,
            (failure, true) => (first.status, second.status) = (failure, Status::FAILED_FUSED),
            _ => [first, second].into_iter().for_each(|half| half.fail(Status::FAILED_FUSED)),
        }
        self.finish_alone(compare);
        self.finish_alone(write);
    }
}
