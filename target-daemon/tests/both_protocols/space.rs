//! Hosts hear that the pool is filling before their writes fail.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use testkit::iscsi_host::Sense;

use crate::host::Protocol;
use crate::rig::{MIB, Rig, pattern};

#[test]
fn an_iscsi_host_is_warned_once_as_another_fills_the_pool() -> Result<()> {
    let rig = Rig::in_memory(256 * MIB)?;
    let mut writer = rig.attach(Protocol::Nvme.host(1), "v")?;
    let mut lun = rig.attach(Protocol::Iscsi.host(2), "v")?.into_lun();
    let mut attentions_after = |mebibytes: std::ops::Range<u64>| {
        let data = pattern(1, MIB);
        mebibytes.into_iter().try_for_each(|index| writer.write(index * MIB, &data))?;
        // The daemon looks ten times a second.
        sleep(Duration::from_secs(1));
        lun.read(0, 512)?;
        anyhow::Ok(lun.take_attentions())
    };
    assert!(!attentions_after(0..128)?.contains(&Sense::SOFT_THRESHOLD_REACHED));
    assert_eq!(attentions_after(128..192)?, [Sense::SOFT_THRESHOLD_REACHED]);
    assert_eq!(attentions_after(192..196)?, []);
    Ok(())
}
