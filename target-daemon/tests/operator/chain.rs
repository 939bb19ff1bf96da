//! A host that writes to several vDisks in turn, each write only once the last is acknowledged.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::Result;
use testkit::host::Volume;
use testkit::targets::Daemon;

use crate::rig::{try_attach, vdisk};

const BLOCK: usize = 4096;

fn write_in_turn(hosts: &mut [Volume], is_over: &AtomicBool) -> Result<()> {
    for count in (1u64..).take_while(|_| !is_over.load(Relaxed)) {
        hosts[count as usize % hosts.len()].write(0, &count.to_le_bytes().repeat(BLOCK / 8))?;
    }
    Ok(())
}

/// Has `daemon` take so many sets of the vDisks under those writes, and checks each.
pub fn check_sets(daemon: &Daemon, vdisks: &[(&str, &Daemon)], sets: usize) -> Result<()> {
    let hosts = vdisks.iter().map(|(name, through)| try_attach(through, name));
    let (mut hosts, is_over) = (hosts.collect::<Result<Vec<_>>>()?, AtomicBool::new(false));
    let others: String = vdisks[1..].iter().map(|(name, _)| format!(" --with {name}")).collect();
    let take = |set| vdisk(daemon, &format!("snapshot {} s{set}{others}", vdisks[0].0)).map(drop);
    thread::scope(|scope| {
        let writer = scope.spawn(|| write_in_turn(&mut hosts, &is_over));
        let taken = (0..sets).try_for_each(take);
        is_over.store(true, Relaxed);
        writer.join().unwrap().and(taken)
    })?;

    let mut newest = Vec::new();
    for set in 0..sets {
        let count = |(name, through): &(&str, &Daemon)| {
            let block = try_attach(through, &format!("{name}:s{set}"))?.read(0, BLOCK)?;
            Ok(u64::from_le_bytes(block[..8].try_into()?))
        };
        let counts = vdisks.iter().map(count).collect::<Result<Vec<_>>>()?;
        let (least, most) = (counts.iter().min().unwrap(), counts.iter().max().unwrap());
        assert!(most - least < vdisks.len() as u64, "set {set} skips a write: {counts:?}");
        newest.push(*most);
    }
    assert!(newest.is_sorted() && newest[0] < newest[sets - 1], "the host stood still: {newest:?}");
    Ok(())
}
