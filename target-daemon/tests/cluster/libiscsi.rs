//! libiscsi's MultipathIO suite, with its two paths on two nodes.

use std::process::Command;
use std::thread;

use anyhow::{Result, ensure};
use testkit::process::output_of;

use crate::rig::MIB;
use crate::site::{Site, play};

#[test]
fn the_multipath_suite_passes_with_the_owner_on_one_path_and_on_neither() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        // Its CompareAndWrite clears one block fewer than it uses, so each run needs a new vDisk.
        let mut runs = Vec::new();
        for (vdisk, pair) in [("near", [1, 0]), ("far", [1, 2])] {
            site.nodes[0].create_vdisk(vdisk, 64 * MIB)?;
            let urls = pair.map(|index| {
                let portal = site.nodes[index].iscsi_address();
                format!("iscsi://{portal}/iqn.2026-12.dev.sidestep:{vdisk}/0")
            });
            runs.push(thread::spawn(|| run_suite(urls)));
        }
        runs.into_iter().try_for_each(|run| run.join().unwrap())
    })
}

fn run_suite(urls: [String; 2]) -> Result<()> {
    // It tells of failures on standard output, which is kept only after a successful end.
    let mut tool = Command::new("sh");
    tool.args([
        "-c",
        r#"iscsi-test-cu --dataloss --test=ALL.MultipathIO "$@"; echo "exit $?""#,
        "-",
    ]);
    let text = output_of(tool.args(urls))?;
    let (_, tests) = text.split_once("Suite: MultipathIO").unwrap_or_default();
    let is_whole = tests.matches("passed").count() == 4 && !tests.contains("[SKIPP");
    ensure!(is_whole && text.ends_with("exit 0\n"), "{text}");
    Ok(())
}
