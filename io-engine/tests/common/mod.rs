//! What the disk tests share.

use std::time::{Duration, Instant};

use block::{BufMut, DiskError, DiskOp};
use io_engine::{Completion, DeviceOptions, DiskQueue, Engine};

pub const BLOCK: usize = 4096;
/// Reached only by a test that fails.
pub const TIMEOUT: Duration = Duration::from_secs(60);

pub fn read(offset: u64, len: usize) -> DiskOp {
    DiskOp::Read { offset, into: BufMut::new(len) }
}

pub fn write(offset: u64, len: usize) -> DiskOp {
    DiskOp::Write { offset, data: vec![BufMut::zeroed(len).freeze()] }
}

pub fn next_disk_completion(engine: &mut Engine) -> (u64, DiskOp, Result<(), DiskError>) {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match engine.next_completion() {
            Some(Completion::Disk { token, op, result }) => return (token, op, result),
            Some(_) => {}
            None if Instant::now() < deadline => engine.wait(TIMEOUT),
            None => panic!("no disk request completed"),
        }
    }
}

pub fn options(create_bytes: Option<u64>) -> DeviceOptions {
    let mut options = DeviceOptions::default();
    options.create_bytes = create_bytes;
    options.in_use_wait = Duration::ZERO;
    options
}

pub fn perform(engine: &mut Engine, queue: &DiskQueue, op: DiskOp) -> Result<DiskOp, DiskError> {
    engine.submit_disk(queue, op, 0);
    let (_, op, result) = next_disk_completion(engine);
    result.map(|()| op)
}
