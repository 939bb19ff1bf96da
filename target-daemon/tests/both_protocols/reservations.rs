//! A reservation binds the hosts of both protocols.

use anyhow::Result;
use testkit::iscsi_host::{Data, Sense};

use crate::host::Refusal::Conflict;
use crate::host::{Host, Kind, Protocol, assert_refused};
use crate::rig::{MIB, Rig};

/// Tries each way to change the first sector, which holds `fill`.
#[track_caller]
fn assert_cannot_write(host: &mut Host, fill: u8) {
    assert_refused(host.write(0, &[0xff; 512]), Conflict);
    assert_refused(host.compare_and_write(0, &[fill; 512], &[0xff; 512]), Conflict);
    assert_refused(host.write_zeroes(0, 4096), Conflict);
    assert_refused(host.trim(0, 4096), Conflict);
}

#[test]
fn a_reservation_fences_the_other_protocol_and_survives_a_kill() -> Result<()> {
    for [one, other] in Protocol::BOTH_WAYS {
        let mut rig = Rig::on_files(MIB)?;
        let (mut holder, mut outsider) =
            (rig.attach(one.host(1), "v")?, rig.attach(other.host(2), "v")?);
        holder.register(11)?;
        holder.reserve(11, Kind::WRITE_EXCLUSIVE)?;
        holder.assert_works(1);
        assert_cannot_write(&mut outsider, 1);
        outsider.register(22)?;
        assert_refused(outsider.reserve(22, Kind::WRITE_EXCLUSIVE), Conflict);

        rig.kill_and_restart()?;
        let mut outsider = rig.attach(other.host(2), "v")?;
        assert_cannot_write(&mut outsider, 1);
        outsider.assert_holds(0, &[1; 4096]);
        assert_eq!(outsider.keys()?, (vec![11, 22], Some(11)));
        let mut holder = rig.attach(one.host(1), "v")?;
        holder.assert_works(2);
        holder.release(11, Kind::WRITE_EXCLUSIVE)?;

        rig.kill_and_restart()?;
        let mut outsider = rig.attach(other.host(2), "v")?;
        assert_eq!(outsider.keys()?, (vec![11, 22], None));
        outsider.assert_works(3);
    }
    Ok(())
}

#[test]
fn exclusive_access_shuts_out_readers_too() -> Result<()> {
    for [one, other] in Protocol::BOTH_WAYS {
        let rig = Rig::in_memory(MIB)?;
        let (mut holder, mut outsider) =
            (rig.attach(one.host(1), "v")?, rig.attach(other.host(2), "v")?);
        holder.register(11)?;
        holder.reserve(11, Kind::EXCLUSIVE_ACCESS)?;
        holder.assert_works(1);
        assert_refused(outsider.read(0, 512), Conflict);
        assert_eq!(outsider.size_bytes()?, MIB);
    }
    Ok(())
}

#[test]
fn a_preempted_host_stays_fenced_through_a_kill() -> Result<()> {
    const KIND: Kind = Kind::WRITE_EXCLUSIVE_REGISTRANTS_ONLY;
    for [one, other] in Protocol::BOTH_WAYS {
        let mut rig = Rig::on_files(MIB)?;
        let (mut victim, mut survivor) =
            (rig.attach(one.host(1), "v")?, rig.attach(other.host(2), "v")?);
        victim.register(11)?;
        victim.reserve(11, KIND)?;
        survivor.register(22)?;
        survivor.assert_works(1);
        victim.assert_works(2);

        survivor.preempt(22, 11, KIND)?;
        assert_cannot_write(&mut victim, 2);
        assert_refused(victim.preempt(11, 22, KIND), Conflict);
        if let Host::Iscsi(lun) = &mut victim {
            assert!(lun.take_attentions().contains(&Sense::REGISTRATIONS_PREEMPTED));
        }

        rig.kill_and_restart()?;
        let mut victim = rig.attach(one.host(1), "v")?;
        assert_cannot_write(&mut victim, 2);
        assert_eq!(victim.keys()?, (vec![22], Some(22)));
        rig.attach(other.host(2), "v")?.assert_works(3);
    }
    Ok(())
}

#[test]
fn reserve_6_fences_nvme_until_a_release_a_logout_or_a_restart() -> Result<()> {
    const RESERVE_6: [u8; 1] = [0x16];
    const RELEASE_6: [u8; 1] = [0x17];
    let mut rig = Rig::on_files(MIB)?;
    let mut outsider = rig.attach(Protocol::Nvme.host(2), "v")?;
    let reserve = |outsider: &mut Host| {
        let mut holder = rig.attach(Protocol::Iscsi.host(1), "v")?.into_lun();
        holder.execute(&RESERVE_6, Data::None)?;
        assert_refused(outsider.read(0, 512), Conflict);
        assert_cannot_write(outsider, 0);
        anyhow::Ok(holder)
    };
    let mut holder = reserve(&mut outsider)?;
    holder.execute(&RELEASE_6, Data::None)?;
    outsider.assert_works(1);
    reserve(&mut outsider)?.into_session().log_out()?;
    outsider.assert_works(2);

    let _holder = reserve(&mut outsider)?;
    rig.kill_and_restart()?;
    rig.attach(Protocol::Nvme.host(2), "v")?.assert_works(3);
    Ok(())
}
