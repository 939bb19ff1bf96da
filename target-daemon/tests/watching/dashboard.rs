//! The page, in headless Chromium.

use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use testkit::guest::PrivateNetwork;
use testkit::modelled::{ModelledDisk, Speed};
use testkit::privileges::root_or_skip;
use testkit::process::Process;
use testkit::targets::Daemon;

use crate::rig::{MIB, Rig, eventually};
use crate::{attach_awkwardly, modelled_disks, while_writing};

/// The document once its script has run. Call it as root.
fn page(rig: &Rig, daemon: &Daemon) -> Result<String> {
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--no-first-run",
        "--no-proxy-server",
    ]);
    chromium.args(["--disable-background-networking", "--disable-component-update"]);
    chromium.arg(format!("--user-data-dir={}", rig.shown("chromium")));
    chromium.args([
        "--virtual-time-budget=1500",
        "--dump-dom",
        &format!("http://{}/", daemon.http_address()?),
    ]);
    Process::spawn(&chromium)?.finish(Duration::from_secs(120))
}

/// Waits for a page that has all of `parts`.
fn await_page(rig: &Rig, daemon: &Daemon, parts: &[&str]) -> String {
    eventually(|| {
        let page = page(rig, daemon)?;
        ensure!(parts.iter().all(|part| page.contains(part)), "{parts:?} are not all in {page}");
        Ok(page)
    })
}

#[test]
fn the_dashboard_marks_a_slowed_disk_and_shows_names_as_text() -> Result<()> {
    if !root_or_skip("the dashboard in Chromium") {
        return Ok(());
    }
    // It has only loopback, so the page can fetch nothing from elsewhere.
    let (_network, rig, disks) = (PrivateNetwork::enter()?, Rig::new(), modelled_disks::<4>());
    let daemon = rig.config(&[]).disks(disks.iter().map(ModelledDisk::path)).start()?;
    let endpoint = daemon.create_vdisk("v", 64 * MIB)?;
    let _host = attach_awkwardly(&endpoint)?;
    let card = |disk, condition| format!(r#"data-disk="{disk}" data-condition="{condition}""#);
    while_writing(&endpoint, || {
        let page =
            await_page(&rig, &daemon, &[&card(0, "healthy"), &card(3, "healthy"), "made a vDisk"]);
        assert!(page.contains("Can be written") && page.contains("be lost</td><td>1<"), "{page}");
        assert_eq!(page.matches("<canvas").count(), 4, "{page}");
        assert!(
            page.contains(r#"&lt;img src=x&gt;"\\u{202e}"#) && !page.contains("<img"),
            "{page}"
        );

        disks[0].set_speed(Speed::new(Duration::from_millis(200), 8));
        let marked = format!(r#"class="disk bad" {}"#, card(0, "shunned"));
        await_page(
            &rig,
            &daemon,
            &[&marked, &card(3, "healthy"), r#"<td class="text">shunned: "#, "the disk is shunned"],
        );
        Ok(())
    })
}
