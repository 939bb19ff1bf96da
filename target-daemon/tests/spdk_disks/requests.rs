//! Every shape of request, straight to a device.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use block::{Buf, BufMut, DiskOp, MAX_BUFFER_BYTES};
use io_engine::{Completion, Device, DeviceOptions, DiskQueue, Engine, TransportId};

const BLOCK: usize = 4096;
/// Reached only by a test that fails.
const TIMEOUT: Duration = Duration::from_secs(120);

fn pattern(seed: u64, len: usize) -> Vec<u8> {
    (0..len as u64 / 8).flat_map(|index| (seed << 32 | index).to_le_bytes()).collect()
}

/// Has all of `ops` in flight at once, and returns them in their order.
fn perform(engine: &mut Engine, queue: &DiskQueue, ops: Vec<DiskOp>) -> Result<Vec<DiskOp>> {
    let (count, mut ended, deadline) = (ops.len(), Vec::new(), Instant::now() + TIMEOUT);
    ops.into_iter().zip(0..).for_each(|(op, token)| engine.submit_disk(queue, op, token));
    while ended.len() < count {
        ensure!(Instant::now() < deadline, "only {} of {count} requests ended", ended.len());
        engine.wait(TIMEOUT);
        while let Some(Completion::Disk { token, op, result }) = engine.next_completion() {
            result.map_err(|error| anyhow!("{op:?}: {error}"))?;
            ended.push((token, op));
        }
    }
    ended.sort_by_key(|(token, _)| *token);
    Ok(ended.into_iter().map(|(_, op)| op).collect())
}

/// Overwrites the device's second to sixteenth MiB, so that it still counts as blank.
pub fn exercise(spec: &str) -> Result<()> {
    // These are older than the device, so on PCIe they are out of its reach.
    let (early_data, early_room) = (Buf::copy_from(&pattern(1, 1 << 20)), BufMut::new(1 << 20));
    let id = spec.trim_start_matches(TransportId::PREFIX).parse().map_err(|text| anyhow!("{text}"));
    let device = Arc::new(Device::open_spdk(&id?, &DeviceOptions::default())?);
    let (mut engine, queue) = (Engine::new()?, DiskQueue::new(device.clone()));

    let block = |seed| Buf::copy_from(&pattern(seed, BLOCK));
    let large = Buf::copy_from(&pattern(2, MAX_BUFFER_BYTES));
    let mut writes = vec![
        vec![early_data],
        vec![large.clone()],
        // More pieces than a command takes.
        (1000..1300).map(block).collect(),
        // Pieces that no device takes as they are, between some that it does.
        vec![block(3), large.slice(8..520), large.slice(512..400 * 1024), block(4)],
    ];
    // More requests than a queue pair takes.
    writes.extend((2000..2400).map(|seed| vec![block(seed)]));
    let mut offset = 1 << 20;
    let (mut expected, mut ops) = (Vec::new(), Vec::new());
    for data in writes {
        let bytes: Vec<u8> = data.iter().flat_map(|piece| piece.to_vec()).collect();
        ops.push(DiskOp::Write { offset, data });
        offset += expected.push_mut((offset, bytes)).1.len() as u64;
    }
    ops.push(DiskOp::Reserve { offset, len: 4 << 20 });
    ops.extend([DiskOp::Discard { offset, len: 4 << 20 }, DiskOp::Flush]);
    perform(&mut engine, &queue, ops)?;

    let mut early_room = Some(early_room);
    let reads = expected.iter().map(|(offset, bytes)| {
        let into = early_room.take().unwrap_or_else(|| BufMut::zeroed(bytes.len()));
        DiskOp::Read { offset: *offset, into }
    });
    for (read, (offset, bytes)) in
        perform(&mut engine, &queue, reads.collect())?.iter().zip(&expected)
    {
        let is_right = matches!(read, DiskOp::Read { into, .. } if **into == **bytes);
        ensure!(is_right, "wrong bytes at {offset}");
    }

    // The devices here read as zeros where they have been deallocated.
    let mut bytes = pattern(5, 3 << 20);
    device.write_at(offset, &bytes)?;
    let discard = DiskOp::Discard { offset: offset + (1 << 20), len: 1 << 20 };
    perform(&mut engine, &queue, vec![discard])?;
    bytes[1 << 20..2 << 20].fill(0);
    let mut found = vec![1; bytes.len()];
    device.read_at(offset, &mut found)?;
    ensure!(found == bytes, "the discard took more or less than its range");

    let beyond = DiskOp::Read { offset: device.size_bytes(), into: BufMut::new(BLOCK) };
    ensure!(perform(&mut engine, &queue, vec![beyond]).is_err(), "a read past the end succeeded");
    Ok(())
}
