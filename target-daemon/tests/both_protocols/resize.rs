//! A vDisk grows under attached hosts.

use anyhow::Result;
use testkit::host::Command;
use testkit::iscsi_host::Sense;

use crate::host::{Host, Protocol, Refusal, assert_refused};
use crate::rig::{MIB, Rig, pattern};

const TIB: u64 = 1 << 40;
/// A notice that a namespace's attributes have changed, with the log page that says which.
const NAMESPACE_NOTICE: u32 = 0x04_00_02;

#[test]
fn attached_hosts_hear_of_each_growth() -> Result<()> {
    let rig = Rig::in_memory(MIB)?;
    let Host::Nvme(volume) = rig.attach(Protocol::Nvme.host(1), "v")? else { unreachable!() };
    let controller = volume.controller();
    controller.admin(&Command::ask_for_namespace_notices())?;
    let mut lun = rig.attach(Protocol::Iscsi.host(2), "v")?.into_lun();
    lun.read(0, 512)?;
    lun.take_attentions();

    for bytes in [2 * MIB, 3 * TIB] {
        rig.daemon.run(&["vdisk", "resize", "v", "--size", &bytes.to_string()])?;
        assert_eq!(controller.next_event()?, NAMESPACE_NOTICE);
        assert_eq!(controller.admin(&Command::log_page(0x04, 0, 4096))?[..8], 1u64.to_le_bytes());
        assert_eq!(controller.namespace()?.size_bytes, bytes);
        lun.read(bytes - 512, 512)?;
        assert_eq!(lun.take_attentions(), [Sense::CAPACITY_DATA_HAS_CHANGED]);
        assert_eq!(lun.size_bytes()?, bytes);
    }
    Ok(())
}

#[test]
fn data_past_the_old_end_survives_a_kill() -> Result<()> {
    // A clean stop writes a checkpoint, so one round grows a stored map and one only a log.
    for has_checkpoint in [false, true] {
        let mut rig = Rig::on_files(MIB)?;
        let mut written = vec![(0, pattern(0, MIB))];
        rig.attach(Protocol::Nvme.host(1), "v")?.write(0, &written[0].1)?;
        if has_checkpoint {
            rig.daemon.terminate()?;
            rig.daemon.restart()?;
        }
        let mut hosts = Protocol::BOTH.map(|it| rig.attach(it.host(1), "v").unwrap());
        for host in &mut hosts {
            assert_refused(host.write(MIB, &[1; 512]), Refusal::OutOfRange);
        }

        rig.daemon.run(&["vdisk", "resize", "v", "--size", "1T"])?;
        for (seed, offset) in (1..).zip([MIB, 1 << 32, TIB / 2 - 512, TIB - 8192]) {
            let (host, data) = (&mut hosts[usize::from(seed % 2)], pattern(seed, 8192));
            host.assert_holds(offset, &[0; 8192]);
            host.write(offset, &data)?;
            written.push((offset, data));
        }

        rig.kill_and_restart()?;
        assert_grown(&rig, &written)?;
        rig.daemon.terminate()?;
        rig.daemon.restart()?;
        assert_grown(&rig, &written)?;
    }
    Ok(())
}

#[test]
fn a_vdisk_may_end_in_the_middle_of_a_block() -> Result<()> {
    const END: u64 = MIB + 1024;
    let mut rig = Rig::on_large_files(END)?;
    let tail = pattern(1, 8192);
    rig.attach(Protocol::Nvme.host(1), "v")?.write(END - 8192, &tail)?;
    for line in ["snapshot v s", "clone v@s c", &format!("resize v --size {}", END + 512)] {
        rig.vdisk(line)?;
    }
    rig.kill_and_restart()?;
    for protocol in Protocol::BOTH {
        for (name, end) in [("v:s", END), ("c", END), ("v", END + 512)] {
            let mut host = rig.attach(protocol.host(1), name)?;
            assert_eq!(host.size_bytes()?, end);
            host.assert_holds(END - 8192, &tail);
            assert_refused(host.read(end - 512, 1024), Refusal::OutOfRange);
        }
        let mut clone = rig.attach(protocol.host(1), "c")?;
        assert_refused(clone.write(END, &[2; 512]), Refusal::OutOfRange);
        clone.trim(0, END)?;
        clone.assert_holds(END - 8192, &[0; 8192]);
        clone.write(END - 8192, &tail)?;
        rig.attach(protocol.host(1), "v")?.assert_holds(END, &[0; 512]);
    }
    Ok(())
}

fn assert_grown(rig: &Rig, written: &[(u64, Vec<u8>)]) -> Result<()> {
    for protocol in Protocol::BOTH {
        let mut host = rig.attach(protocol.host(1), "v")?;
        assert_eq!(host.size_bytes()?, TIB);
        for (offset, data) in written {
            host.assert_holds(*offset, data);
        }
        host.assert_holds(TIB / 4, &[0; 8192]);
        assert_refused(host.read(TIB, 512), Refusal::OutOfRange);
    }
    Ok(())
}
