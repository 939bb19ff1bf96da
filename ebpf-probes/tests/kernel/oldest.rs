//! The other tests again on the oldest supported kernel, with its own verifier and structures.

use testkit::guest::{Guest, PrivateNetwork};
use testkit::privileges::root_or_skip;

/// Those that depend most on the kernel. Emulation is too slow for all of them.
const TESTS: [&str; 3] = ["a_hung_disk", "a_partly_completed", "device_mapper"];

#[test]
fn the_probes_work_on_linux_6_1() -> anyhow::Result<()> {
    if !root_or_skip("the_probes_work_on_linux_6_1") {
        return Ok(());
    }
    let network = PrivateNetwork::enter()?;
    let report = Guest::boot(&network)?.check(&format!(
        "modprobe --all loop fuse ext4 crc32c_generic dm-mod; '{}' --include-ignored {}",
        std::env::current_exe()?.display(),
        TESTS.join(" ")
    ))?;
    assert!(report.contains(&format!("ok. {} passed", TESTS.len())), "{report}");
    Ok(())
}
