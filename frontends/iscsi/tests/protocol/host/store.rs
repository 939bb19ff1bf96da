//! Two vDisks: real gates over byte arrays. The target serves the first.

use std::collections::VecDeque;

use block::{BlockError, BlockOp, Buf};
use iscsi::Target;
use uuid::Uuid;
use vdisk::frontend::FrontEnd;
use vdisk::reservation::Persistent;
use vdisk::{DeviceId, Error, Gate, Outcome, Work};

pub const UUIDS: [Uuid; 2] = [
    Uuid::from_u128(0x01234567_89ab_4def_8123_456789abcdef),
    Uuid::from_u128(0xfedcba98_7654_4321_8fed_cba987654321),
];
/// Marks a gate's tag as the other gate's token.
const RELAYED: u64 = 1 << 32;

pub fn device(index: usize) -> DeviceId {
    UUIDS[index].into()
}

pub struct VDisk {
    pub gate: Gate,
    pub bytes: Vec<u8>,
    pub is_mapped: Vec<bool>,
}

impl VDisk {
    fn apply(&mut self, op: &BlockOp) -> Result<Vec<Buf>, BlockError> {
        let (offset, len) = match *op {
            BlockOp::Read { offset, len } => (offset, len as u64),
            BlockOp::Write { offset, ref data } => (offset, data.len() as u64),
            BlockOp::Zero { offset, len } | BlockOp::Allocation { offset, len } => (offset, len),
        };
        assert!(len > 0 && (offset | len).is_multiple_of(512), "{op:?} is not whole sectors");
        let (start, end) = (offset as usize, offset.saturating_add(len) as usize);
        let bytes = self.bytes.get_mut(start..end).ok_or(BlockError::OutOfRange)?;
        let touched = &mut self.is_mapped[start / 4096..end.div_ceil(4096)];
        match op {
            // The pieces' ends fall inside the PDUs.
            BlockOp::Read { .. } => {
                return Ok(bytes.chunks(23 * 512).map(Buf::copy_from).collect());
            }
            BlockOp::Allocation { .. } => {
                return Ok(vec![Buf::copy_from(&Vec::from_iter(
                    touched.iter().map(|&it| it.into()),
                ))]);
            }
            BlockOp::Write { data, .. } => {
                assert!(data.as_ptr().addr().is_multiple_of(4096), "the data is not aligned");
                bytes.copy_from_slice(data);
                touched.fill(true);
            }
            BlockOp::Zero { .. } => {
                bytes.fill(0);
                self.is_mapped
                    .iter_mut()
                    .take(end / 4096)
                    .skip(start.div_ceil(4096))
                    .for_each(|it| *it = false);
            }
        }
        Ok(Vec::new())
    }
}

pub struct Store {
    pub vdisks: [VDisk; 2],
    /// The vDisk, the gate's token and the operation. Each takes effect as it completes.
    pub pending: VecDeque<(usize, u64, BlockOp)>,
    pub is_paused: bool,
    /// Every operation fails with this, or with `NoSpace` every write.
    pub fault: Option<BlockError>,
    pub saved: Persistent,
}

impl Store {
    pub fn new(size_bytes: usize, saved: Persistent) -> Self {
        let vdisks = [0, 1].map(|index| VDisk {
            gate: Gate::new(device(index), if index == 0 { saved.clone() } else { <_>::default() }),
            bytes: vec![0; size_bytes],
            is_mapped: vec![false; size_bytes / 4096],
        });
        Self { vdisks, pending: VecDeque::new(), is_paused: false, fault: None, saved }
    }

    /// Takes one step, and says whether there was one to take.
    pub fn step(&mut self, target: &mut Target) -> bool {
        if let Some((index, work)) =
            (0..2).find_map(|it| Some((it, self.vdisks[it].gate.poll_work()?)))
        {
            self.carry_out(index, work, target);
        } else if let Some((tag, request)) = target.poll_request() {
            assert!(tag < RELAYED);
            self.vdisks[0]
                .gate
                .submit_to(tag, request, |token, op| self.pending.push_back((0, token, op)));
        } else if !self.is_paused && !self.pending.is_empty() {
            self.complete(0, target);
        } else {
            return false;
        }
        true
    }

    pub fn complete(&mut self, position: usize, target: &mut Target) {
        let (index, token, op) = self.pending.remove(position).unwrap();
        let is_write = matches!(op, BlockOp::Write { .. });
        let fault = self.fault.filter(|&fault| is_write || fault != BlockError::NoSpace);
        let result = fault.map_or_else(|| self.vdisks[index].apply(&op), Err);
        self.end_step(index, token, result.as_deref().map_err(|&error| error.into()), target);
    }

    fn carry_out(&mut self, index: usize, work: Work, target: &mut Target) {
        match work {
            Work::Store { token, op } => self.pending.push_back((index, token, op)),
            Work::Relay { token, vdisk, request } if vdisk == device(1 - index) => {
                self.vdisks[1 - index].gate.submit(RELAYED | token, request);
            }
            Work::Relay { token, .. } => {
                self.end_step(index, token, Err(Error::Unreachable), target)
            }
            Work::Save(persistent) => {
                self.saved = persistent;
                self.vdisks[index].gate.handle_saved(Ok(()));
            }
            Work::Notice { to, notice } => target.handle_notice(&to, notice),
            Work::Answer { tag, result } => {
                self.answer(index, tag, result.map(|()| vdisk::Reply::DONE), target);
            }
        }
    }

    fn end_step(
        &mut self,
        index: usize,
        token: u64,
        result: Result<&[Buf], Error>,
        target: &mut Target,
    ) {
        if let Some((tag, outcome)) = self.vdisks[index].gate.handle_completion(token, result) {
            self.answer(index, tag, outcome, target);
        }
    }

    fn answer(&mut self, index: usize, tag: u64, outcome: Outcome, target: &mut Target) {
        match tag.checked_sub(RELAYED) {
            Some(token) => self.end_step(1 - index, token, outcome.map(|it| it.pieces()), target),
            None => target.handle_completion(tag, outcome),
        }
    }
}
