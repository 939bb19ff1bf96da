//! The machines' disks, and the requests that are on them.

use block::{BLOCK_BYTES, Buf, BufMut, DiskOp};
use catalog::{self, Findings, Label};
use node::shard::Completion;
use placement_core::DiskId;
use rand::RngExt;
use store::geometry::SLOT_BYTES;
use store::simulation::SimulatedDisk;

use crate::control::Input;
use crate::world::{Event, Run, World};

/// Slots are small here, but the catalog needs one of the real size. So it has that after the data.
#[derive(Clone)]
pub struct Drive {
    pub disk: SimulatedDisk,
    /// Until when some of its writes are held up, while the others go through.
    pub stalled_until_ns: u64,
    /// Until when the operator does not put it back in service.
    pub left_out_until_ns: u64,
}

impl Drive {
    pub fn new(size_bytes: u64, latency_ns: u64) -> Self {
        let disk = SimulatedDisk::new(size_bytes + SLOT_BYTES, latency_ns);
        Self { disk, stalled_until_ns: 0, left_out_until_ns: 0 }
    }

    pub fn size_bytes(&self) -> u64 {
        self.disk.bytes() - SLOT_BYTES
    }

    /// `None` if it is blank.
    pub fn survey(&self) -> Option<Box<Findings>> {
        let read = |offset, into: &mut [u8]| {
            self.disk.read(self.size_bytes() + offset, into).map_err(std::io::Error::other)
        };
        match catalog::survey("a drive", self.size_bytes(), read).expect("nothing rots") {
            Label::Found(findings) => Some(findings),
            Label::None => None,
        }
    }
}

pub struct DiskRequest {
    pub run: Run,
    /// `None` for the catalog, whose token is the disk's id.
    pub shard: Option<usize>,
    pub drive: usize,
    pub op: DiskOp,
    pub token: u64,
}

impl World {
    pub fn start_disk_request(&mut self, mut request: DiskRequest) {
        let drive = &self.drives[request.drive];
        if let DiskOp::Read { offset, .. }
        | DiskOp::Write { offset, .. }
        | DiskOp::Reserve { offset, .. } = &mut request.op
            && request.shard.is_none()
        {
            *offset += drive.size_bytes();
        }
        let own_ns = Some(drive.stalled_until_ns)
            .filter(|&until_ns| until_ns > self.now_ns && self.random.random_ratio(1, 3));
        let stall_ns =
            self.stall_of_all_ns.or(own_ns).filter(|_| matches!(request.op, DiskOp::Write { .. }));
        let at_ns = drive.disk.completion_time(stall_ns.unwrap_or(self.now_ns), &mut self.random);
        let before = stall_ns.and_then(|_| self.contents_under(&request));
        self.schedule(at_ns, Event::Disk(request, before));
    }

    fn contents_under(&self, request: &DiskRequest) -> Option<Buf> {
        let (offset, len) = request.op.span();
        let mut into = BufMut::new(len as usize);
        self.drives[request.drive].disk.read(offset, &mut into).ok().map(|()| into.freeze())
    }

    /// A disk works on while its process is paused.
    pub fn end_disk_request(&mut self, request: DiskRequest, before: Option<Buf>) {
        let disk = &self.drives[request.drive].disk;
        if disk.faults.hung_until_ns > self.now_ns {
            let at_ns = disk.completion_time(disk.faults.hung_until_ns, &mut self.random);
            return self.schedule(at_ns, Event::Disk(request, before));
        }
        if let (Some(before), DiskOp::Write { data, .. }) = (before, &request.op)
            && let Some(now) = self.contents_under(&request)
        {
            assert_overtakes_nothing(&before, &now, &Buf::concat(data));
        }
        let DiskRequest { run, shard, drive, mut op, token } = request;
        let result = self.drives[drive].disk.execute(&mut op, &mut self.random);
        if result.is_err() {
            self.excuse_stalled_writes(drive);
        }
        let event = match shard {
            Some(shard) => Event::ToShard((run, shard), Completion::Disk { token, op, result }),
            None => Event::ToControl(run, Input::Disk(DiskId(token as u32), op, result)),
        };
        self.schedule(0, event);
    }

    /// A failing disk tears what it was writing, and so changes under them.
    fn excuse_stalled_writes(&mut self, drive: usize) {
        for event in self.agenda.values_mut() {
            if let Event::Disk(request, before) = event
                && request.drive == drive
            {
                *before = None;
            }
        }
    }

    /// Ends a process's requests to its disks wherever they are.
    pub fn cut_off_disk_requests(&mut self, run: Run) {
        let is_its = |_: &_, it: &mut Event| matches!(it, Event::Disk(it, _) if it.run == run);
        for (_, event) in self.agenda.extract_if(.., is_its) {
            if let Event::Disk(DiskRequest { drive, op, .. }, _) = event {
                self.drives[drive].disk.leave_unfinished(&op, &mut self.random);
            }
        }
    }
}

/// Another replica would hide the damage from hosts.
fn assert_overtakes_nothing(before: &[u8], now: &[u8], written: &[u8]) {
    for block in (0..now.len()).step_by(BLOCK_BYTES).map(|start| start..start + BLOCK_BYTES) {
        let is_unharmed =
            [before, written].iter().any(|it| it[block.clone()] == now[block.clone()]);
        assert!(is_unharmed, "a late write lands on a newer one");
    }
}
