//! Snapshots and rollbacks, as hosts see them.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use anyhow::Result;
use serde_json::json;
use testkit::host::{self as nvme, discover};
use testkit::iscsi_host::Data;

use crate::host::{Kind, Protocol, Refusal, assert_refused};
use crate::rig::{MIB, Rig, pattern};

#[test]
fn a_snapshot_keeps_its_data_and_size_and_refuses_every_write() -> Result<()> {
    let (mut rig, old) = (Rig::on_files(4 * MIB)?, pattern(1, 4 * MIB));
    let mut writer = rig.attach(Protocol::Nvme.host(1), "v")?;
    writer.write(0, &old)?;
    let taken = rig.daemon.json(&["vdisk", "snapshot", "v", "monday"])?;
    assert_eq!(taken["iqn"], "iqn.2026-12.dev.sidestep:v:monday");
    writer.write(512, &pattern(2, MIB))?;
    writer.trim(2 * MIB, MIB)?;
    rig.vdisk("resize v --size 8M")?;
    for _ in 0..2 {
        for protocol in Protocol::BOTH {
            let mut host = rig.attach(protocol.host(2), "v:monday")?;
            assert_refused(host.write(0, &[7; 512]), Refusal::WriteProtected);
            assert_refused(host.trim(0, MIB), Refusal::WriteProtected);
            assert_refused(host.write_zeroes(0, MIB), Refusal::WriteProtected);
            assert_refused(
                host.compare_and_write(0, &old[..512], &[7; 512]),
                Refusal::WriteProtected,
            );
            assert_refused(host.read(4 * MIB, 512), Refusal::OutOfRange);
            assert_eq!(host.size_bytes()?, 4 * MIB);
            host.assert_holds(0, &old);
        }
        rig.kill_and_restart()?;
    }
    assert_refused(
        rig.attach(Protocol::Iscsi.host(2), "v:monday")?.trim(0, 0),
        Refusal::WriteProtected,
    );
    rig.attach(Protocol::Iscsi.host(1), "v")?.assert_holds(512, &pattern(2, MIB));
    Ok(())
}

#[test]
fn each_image_has_its_own_identifiers_and_a_snapshot_is_only_a_source_of_copies() -> Result<()> {
    let rig = Rig::in_memory(MIB)?;
    rig.attach(Protocol::Nvme.host(1), "v")?.write(0, &pattern(1, 4096))?;
    rig.vdisk("snapshot v s")?;
    rig.vdisk("clone v@s c")?;
    let (mut luns, mut ids) = (Vec::new(), std::collections::BTreeSet::new());
    for name in ["v", "v:s", "c"] {
        let mut lun = rig.attach(Protocol::Iscsi.host(1), name)?.into_lun();
        let volume = nvme::Volume::connect(&rig.daemon.endpoint(name), &Default::default())?;
        ids.extend([lun.naa_id()?, volume.namespace().nguid]);
        let mode_header = lun.execute(&[0x1a, 0x08, 0x3f, 0, 4, 0], Data::In(4))?;
        assert_eq!(mode_header[2] & 0x80 != 0, name == "v:s");
        luns.push((lun.naa_id()?, lun));
    }
    assert_eq!(ids.len(), 6);
    let [(v, mut lun), (snapshot, _), _] = <[_; 3]>::try_from(luns).ok().expect("there are three");
    lun.copy((snapshot, 0), (v, 8192), 4096)?;
    assert_eq!(lun.read(8192, 4096)?, pattern(1, 4096));
    assert_refused(
        lun.copy((v, 0), (snapshot, 8192), 4096).map_err(Into::into),
        Refusal::WriteProtected,
    );

    let found = discover(rig.daemon.address(), &Default::default())?;
    let names = found.iter().filter_map(|it| it.nqn.strip_prefix("nqn.2026-12.dev.sidestep:"));
    assert_eq!(Vec::from_iter(names), ["c", "v"]);
    Ok(())
}

#[test]
fn a_snapshot_follows_its_vdisks_rules_and_has_reservations_of_its_own() -> Result<()> {
    let mut rig = Rig::on_files(MIB)?;
    rig.vdisk("snapshot v s")?;
    for protocol in Protocol::BOTH {
        let (plain, keyed) = (protocol.host(1), protocol.host(1).with_secret(1));
        let mut attached = rig.attach(plain, "v:s")?;
        rig.allow(keyed, "v")?;
        assert_refused(attached.read(0, 512), Refusal::Disconnected);
        assert_refused(rig.attach(plain, "v:s"), Refusal::NotAuthenticated);
        rig.attach(keyed, "v:s")?.read(0, 512)?;
    }
    let mut holder = rig.attach(Protocol::Nvme.host(2), "v:s")?;
    holder.register(5)?;
    holder.reserve(5, Kind::EXCLUSIVE_ACCESS)?;
    rig.kill_and_restart()?;
    assert_refused(rig.attach(Protocol::Iscsi.host(3), "v:s")?.read(0, 512), Refusal::Conflict);
    rig.attach(Protocol::Iscsi.host(3), "v")?.assert_works(1);
    Ok(())
}

/// Write n goes to block n, around and around. So a moment is a step down from one round to the last.
#[test]
fn a_snapshot_under_load_is_one_moment_within_its_command() -> Result<()> {
    const BLOCKS: u64 = 256;
    let rig = Rig::in_memory(BLOCKS * 4096)?;
    let (acknowledged, stop) = (AtomicU64::new(0), AtomicBool::new(false));
    let mut writer = rig.attach(Protocol::Iscsi.host(1), "v")?;
    let mut write_on = || {
        (1u64..).take_while(|_| !stop.load(SeqCst)).try_for_each(|n| {
            writer.write(n % BLOCKS * 4096, &n.to_le_bytes().repeat(512))?;
            acknowledged.store(n, SeqCst);
            anyhow::Ok(())
        })
    };
    let take = |name| {
        let before = acknowledged.load(SeqCst);
        rig.vdisk(&format!("snapshot v {name}"))?;
        Ok(before..=acknowledged.load(SeqCst) + 1)
    };
    let moments = thread::scope(|scope| {
        let writing = scope.spawn(&mut write_on);
        while acknowledged.load(SeqCst) < BLOCKS && !writing.is_finished() {
            thread::yield_now();
        }
        let moments: Result<Vec<_>> = (0..10).map(take).collect();
        stop.store(true, SeqCst);
        writing.join().unwrap().and(moments)
    })?;
    for (name, moment) in moments.into_iter().enumerate() {
        let data =
            rig.attach(Protocol::Nvme.host(2), &format!("v:{name}"))?.read(0, BLOCKS * 4096)?;
        let mut found = Vec::from_iter(
            data.chunks(4096).map(|it| u64::from_le_bytes(*it.first_chunk().unwrap())),
        );
        found.sort_unstable();
        let last = found[BLOCKS as usize - 1];
        assert!(moment.contains(&last), "{last} is not in {moment:?}");
        assert_eq!(found, Vec::from_iter(last + 1 - BLOCKS..=last));
    }
    Ok(())
}

#[test]
fn a_rollback_waits_for_hosts_to_leave_and_keeps_later_snapshots_and_reservations() -> Result<()> {
    let mut rig = Rig::on_files(MIB)?;
    for (seed, [protocol, _]) in (1..).zip(Protocol::BOTH_WAYS) {
        let mut host = rig.attach(protocol.host(1), "v")?;
        host.write(0, &pattern(seed, MIB))?;
        rig.vdisk(&format!("snapshot v {seed}"))?;
        host.register(seed.into())?;
        host.write(0, &pattern(9, MIB))?;
        let refusal = rig.vdisk("rollback v@1 --yes").unwrap_err().to_string();
        assert!(refusal.contains(&format!("attached by {}", protocol.host(1).name())), "{refusal}");
        host.assert_holds(0, &pattern(9, MIB));
        drop(host);
        rig.await_no_hosts()?;
    }
    let mut reader = rig.attach(Protocol::Nvme.host(2), "v:2")?;
    rig.vdisk("rollback v@1 --yes")?;
    reader.assert_holds(0, &pattern(2, MIB));
    assert_eq!(rig.attach(Protocol::Iscsi.host(2), "v")?.keys()?, (vec![1, 2], None));
    rig.kill_and_restart()?;
    rig.attach(Protocol::Iscsi.host(1), "v")?.assert_holds(0, &pattern(1, MIB));
    rig.await_no_hosts()?;
    let rolled = rig.daemon.json(&["vdisk", "rollback", "v@2", "--yes"])?;
    assert_eq!([&rolled["data_bytes"], &rolled["shared_bytes"]], [&json!(MIB); 2]);
    rig.attach(Protocol::Nvme.host(1), "v")?.assert_holds(0, &pattern(2, MIB));
    Ok(())
}
