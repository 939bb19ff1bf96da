//! EXTENDED COPY between two vDisks.

use std::thread;

use anyhow::Result;
use testkit::iscsi_host::{Lun, Sense};

use crate::host::{Identity, Kind, Protocol, Refusal, assert_refused};
use crate::rig::{MIB, Rig, pattern};

const NAMES: [&str; 2] = ["v", "w"];

/// Two vDisks, of which each holds its own pattern in the first 6 MiB.
struct Pair {
    rig: Rig,
    ids: [[u8; 16]; 2],
}

impl Pair {
    fn new() -> Result<Self> {
        Self::on(Rig::in_memory(32 * MIB)?)
    }

    fn on(rig: Rig) -> Result<Self> {
        // A new vDisk goes to the shard with the fewest.
        rig.daemon.create_vdisk("w", 32 * MIB)?;
        let shards = rig.daemon.json(&["status"])?["shards"].as_u64();
        assert!(shards > Some(1) || thread::available_parallelism()?.get() == 1);
        let mut ids = [[0; 16]; 2];
        for (side, name) in NAMES.into_iter().enumerate() {
            let mut lun = rig.attach(Protocol::Iscsi.host(9), name)?.into_lun();
            lun.write(0, &pattern(side as u8, 6 * MIB))?;
            ids[side] = lun.naa_id()?;
        }
        Ok(Self { rig, ids })
    }

    fn lun(&self, host: Identity, side: usize) -> Result<Lun> {
        Ok(self.rig.attach(host, NAMES[side])?.into_lun())
    }

    /// Copies the first 4 KiB of one side to 8 MiB on the other.
    fn copy_from(&self, lun: &mut Lun, side: usize) -> Result<()> {
        Ok(lun.copy((self.ids[side], 0), (self.ids[1 - side], 8 * MIB), 4096)?)
    }

    #[track_caller]
    fn assert_unreachable(&self, lun: &mut Lun) {
        for side in [0, 1] {
            let error = self.copy_from(lun, side).unwrap_err();
            let sense = error.downcast_ref().and_then(testkit::iscsi_host::Error::sense);
            assert_eq!(sense, Some(Sense::COPY_TARGET_NOT_REACHABLE), "{error}");
        }
    }

    #[track_caller]
    fn assert_holds(&self, side: usize, offset: u64, data: &[u8]) {
        self.rig.attach(Protocol::Nvme.host(9), NAMES[side]).unwrap().assert_holds(offset, data);
    }
}

#[test]
fn copies_cross_between_shards_in_both_directions_at_once() -> Result<()> {
    const BYTES: u64 = 7 * MIB;
    let pair = Pair::new()?;
    // Each side's session copies both to its own vDisk and from it.
    let destination = |session: usize| 8 * MIB * (1 + session as u64) + 1536;
    thread::scope(|scope| {
        for session in [0, 1] {
            let (mut lun, ids) = (pair.lun(Protocol::Iscsi.host(1), session).unwrap(), pair.ids);
            scope.spawn(move || {
                for [from, to] in [[ids[0], ids[1]], [ids[1], ids[0]]] {
                    lun.copy((from, 512), (to, destination(session)), BYTES).unwrap();
                }
            });
        }
    });
    for (session, side) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        // One sector before the copy, and the hole that ends the source, read as zeros.
        let mut expected = pattern(1 - side as u8, 6 * MIB);
        expected[..512].fill(0);
        expected.resize(BYTES as usize + 1024, 0);
        pair.assert_holds(side, destination(session) - 512, &expected);
    }
    Ok(())
}

#[test]
fn a_copy_needs_the_same_secret_or_none_at_the_other_vdisk() -> Result<()> {
    let (pair, host) = (Pair::new()?, Protocol::Iscsi.host(1));
    pair.rig.allow(host.with_secret(2), "w")?;
    pair.assert_unreachable(&mut pair.lun(host, 0)?);
    pair.rig.allow(host.with_secret(1), "v")?;
    let mut lun = pair.lun(host.with_secret(1), 0)?;
    pair.assert_unreachable(&mut lun);
    for side in [0, 1] {
        pair.assert_holds(side, 8 * MIB, &[0; 4096]);
    }

    pair.rig.allow(host.with_secret(1), "w")?;
    for side in [0, 1] {
        pair.copy_from(&mut lun, side)?;
        pair.assert_holds(1 - side, 8 * MIB, &pattern(side as u8, 4096));
    }
    pair.rig.daemon.run(&["vdisk", "delete", "w", "--yes"])?;
    pair.assert_unreachable(&mut lun);
    Ok(())
}

#[test]
fn a_copy_obeys_the_other_vdisks_reservation() -> Result<()> {
    let pair = Pair::new()?;
    let mut holder = pair.rig.attach(Protocol::Nvme.host(2), "w")?;
    holder.register(22)?;
    holder.reserve(22, Kind::EXCLUSIVE_ACCESS)?;
    let mut lun = pair.lun(Protocol::Iscsi.host(1), 0)?;
    for side in [0, 1] {
        assert_refused(pair.copy_from(&mut lun, side), Refusal::Conflict);
    }
    holder.assert_holds(8 * MIB, &[0; 4096]);
    pair.assert_holds(0, 8 * MIB, &[0; 4096]);
    Ok(())
}

#[test]
fn a_remote_host_copies_only_between_vdisks_that_are_open_to_it() -> Result<()> {
    let Some(rig) = Rig::networked("a remote host's copy")? else { return Ok(()) };
    rig.daemon.run(&["vdisk", "resize", "v", "--size", "32M"])?;
    let (pair, host) = (Pair::on(rig)?, Protocol::Iscsi.host(1));
    pair.rig.allow(host, "v")?;
    let mut lun = pair.rig.attach_remotely(host, "v")?.into_lun();
    pair.assert_unreachable(&mut lun);
    pair.assert_holds(1, 8 * MIB, &[0; 4096]);
    pair.rig.allow(host, "w")?;
    pair.copy_from(&mut lun, 0)?;
    pair.assert_holds(1, 8 * MIB, &pattern(0, 4096));
    Ok(())
}
