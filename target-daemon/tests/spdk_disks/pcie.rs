//! QEMU's emulated NVMe devices, behind its emulated IOMMU.
//!
//! The test boots the guest, and runs itself there.

use std::{env, fs};

use anyhow::{Result, ensure};
use block::{BufMut, MAX_BUFFER_BYTES};
use testkit::guest::{Guest, PrivateNetwork};
use testkit::privileges::root_or_skip;

use crate::requests::exercise;
use crate::rig::*;
use crate::tenant::Tenant;
use crate::{assert_refused, skip, spdk_or_skip, survive_kills};

const TEST: &str = "pcie::emulated_devices_survive_kills_and_a_removal";
/// Set in the guest alone, because the addresses below may be real drives anywhere else.
const IN_GUEST: &str = "SIDESTEP_TEST_IN_GUEST";
/// Vouches that SPDK was not built for this machine's own processor, as it is by default.
const PLAIN_SPDK: &str = "SPDK_IS_PORTABLE";
/// Each device's slot, and how it differs. The first takes only 16 KiB in a command.
const DEVICES: [(&str, &str); 2] =
    [("10", "mdts=2"), ("11", "logical_block_size=4096,physical_block_size=4096")];

#[test]
fn emulated_devices_survive_kills_and_a_removal() -> Result<()> {
    if env::var_os(IN_GUEST).is_some() {
        return in_the_guest();
    }
    if !spdk_or_skip() || !root_or_skip(TEST) {
        return Ok(());
    }
    if env::var_os(PLAIN_SPDK).is_none() && has_avx512() {
        skip(&format!("QEMU has no AVX-512: link an SPDK built without it, and set {PLAIN_SPDK}"));
        return Ok(());
    }
    let (rig, network) = (Rig::new(), PrivateNetwork::enter()?);
    let mut hardware: Vec<String> =
        ["-machine", "q35", "-cpu", "max", "-device", "intel-iommu,aw-bits=48"]
            .map(Into::into)
            .into();
    for (slot, manner) in DEVICES {
        rig.blank(slot);
        let file = rig.shown(slot).replace(',', ",,");
        hardware.extend([
            "-drive".into(),
            format!("id=d{slot},file={file},if=none,format=raw,cache=unsafe,discard=unmap"),
            "-device".into(),
            format!("nvme,drive=d{slot},serial={slot},addr=0x{slot},{manner}"),
        ]);
    }
    let mut guest = Guest::boot_with(&network, &hardware)?;
    guest.check("modprobe --all vfio-pci vfio_iommu_type1")?;
    let this = env::current_exe()?;
    let output =
        guest.check(&format!("{IN_GUEST}=1 '{}' --exact {TEST} --nocapture", this.display()))?;
    ensure!(output.contains("1 passed"), "{output}");
    Ok(())
}

fn has_avx512() -> bool {
    fs::read_to_string("/proc/cpuinfo").is_ok_and(|processors| processors.contains(" avx512f "))
}

fn in_the_guest() -> Result<()> {
    let addresses = DEVICES.map(|(slot, _)| format!("0000:00:{slot}.0"));
    let [first, second] = addresses.clone().map(|it| format!("spdk:trtype:PCIe traddr:{it}"));
    let control = |address, file| format!("/sys/bus/pci/devices/{address}/{file}");
    let rig = Rig::new();
    let alone = |spec: &str| rig.config(&[]).disks([spec]);

    assert_refused(alone("spdk:00:12.0"), "does not exist");
    assert_refused(alone("spdk:00:00.0"), "not an NVMe controller");
    assert_refused(alone(&first), "bind it to vfio-pci");
    for address in &addresses {
        fs::write(control(address, "driver_override"), "vfio-pci")?;
        fs::write("/sys/bus/pci/drivers_probe", address)?;
    }
    assert_refused(alone(&first), "vm.nr_hugepages");
    fs::write("/proc/sys/vm/nr_hugepages", "128")?;

    let config = rig.config(&["file,size=128M"]).disks([&first, &second]);
    let mut daemon = config.flags(["--cores", "0", "--replicas", "3"]).start()?;
    assert_refused(Rig::new().config(&[]).disks([&first]), "in use by another program");
    let mut tenant = Tenant::new(&daemon, 4 * MIB)?;
    tenant.workload.depth = 8;
    survive_kills(&mut daemon, &mut tenant, 3, 100)?;
    daemon.run(&["scrub", "--wait"])?;
    for disk in daemon.json(&["disk", "list"])?.as_array().into_iter().flatten() {
        assert!(disk["used_bytes"].as_u64() > Some(0) && disk["bad_blocks"] == 0, "{disk}");
    }

    // The kernel asks the daemon to let go, and waits until it has.
    tenant.work_while(|| {
        fs::write(control(&addresses[1], "remove"), "1")?;
        Ok(await_status(&daemon, |status| status["disks"][2]["state"] == "failed"))
    })?;
    tenant.check()?;
    daemon.terminate()?;

    exercise(&first)?;
    let before = free_huge_pages()?;
    let _buffers = [(); 16].map(|()| BufMut::new(MAX_BUFFER_BYTES));
    ensure!(free_huge_pages()? < before, "buffers are not made where the devices can reach them");
    Ok(())
}

fn free_huge_pages() -> Result<u32> {
    Ok(fs::read_to_string("/sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages")?
        .trim()
        .parse()?)
}
