//! Both protocols see the same bytes, and the same atomic operations.

use std::thread;

use anyhow::Result;
use testkit::iscsi_host::{Endpoint, Lun, Options};

use crate::host::{Host, Protocol};
use crate::rig::{MIB, Rig, pattern};

#[test]
fn what_one_protocol_writes_trims_and_zeroes_the_other_reads() -> Result<()> {
    let rig = Rig::in_memory(8 * MIB)?;
    let mut expected = vec![0; 8 << 20];
    for (seed, [one, other]) in (1..).zip(Protocol::BOTH_WAYS) {
        let (mut writer, mut reader) =
            (rig.attach(one.host(1), "v")?, rig.attach(other.host(2), "v")?);
        let writes = [(0, 5 * MIB), (512, 512), (3584, 1024), (5 * MIB - 512, 3 * MIB + 512)];
        for (offset, bytes) in writes {
            let data = pattern(seed, bytes);
            writer.write(offset, &data)?;
            expected[offset as usize..][..data.len()].copy_from_slice(&data);
            reader.assert_holds(0, &expected);
        }
        writer.trim(1536, MIB)?;
        expected[1536..][..1 << 20].fill(0);
        writer.write_zeroes(2 * MIB + 512, MIB)?;
        expected[(2 << 20) + 512..][..1 << 20].fill(0);
        reader.assert_holds(0, &expected);
    }
    Ok(())
}

#[test]
fn iscsi_data_arrives_whole_however_the_session_moves_it() -> Result<()> {
    let rig = Rig::in_memory(4 * MIB)?;
    let endpoint = Endpoint::vdisk(rig.loopback(Protocol::Iscsi), "v");
    let mut witness = rig.attach(Protocol::Nvme.host(1), "v")?;
    for seed in 0..8 {
        let mut options = Options::default();
        (options.digests, options.immediate_data) = (seed & 1 != 0, seed & 2 != 0);
        options.segment_bytes_max = if seed & 4 != 0 { 1021 } else { 256 << 10 };
        let (mut lun, data) = (Lun::connect(&endpoint, &options)?, pattern(seed, MIB + 1536));
        lun.write(512, &data)?;
        witness.assert_holds(512, &data);
        assert!(lun.read(512, data.len())? == data, "{options:?}");
        lun.into_session().log_out()?;
    }
    Ok(())
}

#[test]
fn a_compare_and_write_that_differs_writes_nothing() -> Result<()> {
    let rig = Rig::in_memory(MIB)?;
    for [one, other] in Protocol::BOTH_WAYS {
        let (mut host, mut witness) =
            (rig.attach(one.host(1), "v")?, rig.attach(other.host(2), "v")?);
        witness.write(0, &[1; 1536])?;
        let mut nearly = [1; 512];
        nearly[511] = 0;
        assert!(!host.compare_and_write(512, &nearly, &[2; 512])?);
        witness.assert_holds(0, &[1; 1536]);
        assert!(host.compare_and_write(512, &[1; 512], &[2; 512])?);
        witness.assert_holds(0, [[1; 512], [2; 512], [1; 512]].as_flattened());
    }
    Ok(())
}

const INCREMENTS: u64 = 100_000;

fn counter_sector(count: u64) -> Vec<u8> {
    count.to_le_bytes().repeat(64)
}

/// The counts that this host raised by one, and how often another got there first.
fn race(mut host: Host) -> Result<(Vec<u64>, u64)> {
    let (mut won, mut lost) = (Vec::new(), 0);
    loop {
        let sector = host.read(0, 512)?;
        let count = u64::from_le_bytes(sector[..8].try_into()?);
        assert!(sector == counter_sector(count), "the counter is torn at {count}");
        if count >= INCREMENTS {
            return Ok((won, lost));
        }
        match host.compare_and_write(0, &sector, &counter_sector(count + 1))? {
            true => won.push(count),
            false => lost += 1,
        }
    }
}

#[test]
fn hosts_on_both_protocols_race_a_counter_and_lose_no_increment() -> Result<()> {
    let rig = Rig::in_memory(MIB)?;
    let results = thread::scope(|scope| {
        let attach = |protocol: Protocol| rig.attach(protocol.host(1), "v").unwrap();
        let racers = Protocol::BOTH.map(attach).map(|host| scope.spawn(|| race(host)));
        racers.map(|racer| racer.join().unwrap())
    });
    let mut all = Vec::new();
    for result in results {
        let (won, lost) = result?;
        assert!(!won.is_empty() && lost > 0, "no race: a host won {}, lost {lost}", won.len());
        all.extend(won);
    }
    all.sort_unstable();
    assert!(all.iter().copied().eq(0..INCREMENTS), "{} increments succeeded", all.len());
    Ok(())
}
