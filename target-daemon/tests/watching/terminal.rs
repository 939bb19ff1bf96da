//! `top` in a real terminal, and names in everything that a terminal gets.

use std::process::Command;

use anyhow::{Result, ensure};
use testkit::process::output_of;

use crate::rig::{BINARY, MIB, Rig, eventually};
use crate::{AWKWARD_DISK, AWKWARD_DISK_SHOWN, attach_awkwardly, while_writing};

/// A tmux server of its own, with one window of 80 by 24.
struct Terminal(String);

impl Terminal {
    fn open(rig: &Rig, script: &str) -> Result<Self> {
        let terminal = Self(rig.shown("tmux"));
        terminal.tmux(&["new-session", "-d", "-x", "80", "-y", "24", script])?;
        Ok(terminal)
    }

    fn tmux(&self, args: &[&str]) -> Result<String> {
        output_of(Command::new("tmux").args(["-u", "-f", "/dev/null", "-S", &self.0]).args(args))
    }

    #[track_caller]
    fn await_screen(&self, parts: &[&str]) -> String {
        eventually(|| {
            let screen = self.tmux(&["capture-pane", "-p"])?;
            ensure!(
                parts.iter().all(|part| screen.contains(part)),
                "{parts:?} are not all in\n{screen}"
            );
            Ok(screen)
        })
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        _ = self.tmux(&["kill-server"]);
    }
}

#[test]
fn top_scrolls_rides_out_a_restart_and_gives_the_terminal_back() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&[AWKWARD_DISK, "b"]);
    let endpoints = (10..40)
        .map(|number| daemon.create_vdisk(&format!("v{number}"), MIB))
        .collect::<Result<Vec<_>>>()?;
    let _host = attach_awkwardly(&endpoints[0])?;
    let script = format!(
        "{BINARY} --dir {} top --interval 200ms; echo ended $?; stty -a; cat",
        rig.shown("state")
    );
    let terminal = Terminal::open(&rig, &script)?;
    let screen = terminal.await_screen(&[
        "healthy",
        " writable · can lose ",
        "FOREIGN",
        "KERNEL",
        "FULL",
        "forged",
        "from 1 of 30",
        r#"x>"\\u{202e}"#,
    ]);
    assert!(!screen.contains("v39"), "{screen}");
    terminal.tmux(&["send-keys", "Tab", "PageDown", "PageDown", "PageDown"])?;
    terminal.await_screen(&["v39"]);
    terminal.tmux(&["resize-window", "-x", "5", "-y", "2"])?;
    daemon.kill()?;
    terminal.tmux(&["resize-window", "-x", "80", "-y", "60"])?;
    terminal.await_screen(&["no daemon is serving"]);
    daemon.restart()?;
    daemon.create_vdisk("v99", MIB)?;
    terminal.await_screen(&["v99"]);
    terminal.tmux(&["send-keys", "q"])?;
    terminal.await_screen(&["ended 0", " icanon ", " echo "]);
    Ok(())
}

#[test]
fn top_ends_with_its_terminal() -> Result<()> {
    let rig = Rig::new();
    let _daemon = rig.pool(&["a", "b"]);
    let (state, ended) = (rig.shown("state"), rig.shown("ended"));
    let terminal = Terminal::open(
        &rig,
        &format!("trap '' HUP; {BINARY} --dir {state} top; echo $? > {ended}"),
    )?;
    terminal.await_screen(&["healthy"]);
    drop(terminal);
    let status = eventually(|| {
        std::fs::read_to_string(&ended).ok().filter(|it| !it.is_empty()).ok_or("it runs on")
    });
    assert!(["0", "1"].contains(&status.trim()), "{status}");
    Ok(())
}

#[test]
fn top_shows_the_load_on_a_vdisk_and_its_disks() -> Result<()> {
    let rig = Rig::new();
    let daemon = rig.pool(&["a", "b"]);
    daemon.create_vdisk("idle", 64 * MIB)?;
    while_writing(&daemon.create_vdisk("loaded", 64 * MIB)?, || {
        let top = eventually(|| {
            let top = daemon.json(&["top", "--interval=500ms"])?;
            let is_busy = |it: &serde_json::Value| {
                it["rates"]["write_iops"].as_f64() > Some(0.0) && it["rates"]["latency_us"].is_f64()
            };
            ensure!(
                [&top["vdisks"][1], &top["disks"][0], &top["disks"][1]].into_iter().all(is_busy),
                "{top}"
            );
            ensure!(top["disks"][0]["in_flight"].as_u64() > Some(0), "{top}");
            Ok(top)
        });
        assert_eq!(top["vdisks"][0]["rates"]["write_iops"], 0.0);
        eventually(|| {
            let text = daemon.run(&["top", "--interval=500ms"]).unwrap();
            if text.find("\nloaded ").unwrap() < text.find("\nidle ").unwrap() {
                Ok(())
            } else {
                Err(text)
            }
        });
        Ok(())
    })
}

#[test]
fn no_name_steers_the_terminal_or_forges_a_line() -> Result<()> {
    let rig = Rig::new();
    let mut daemon = rig.pool(&[AWKWARD_DISK, "b", "c"]);
    let _host = attach_awkwardly(&daemon.create_vdisk("v", MIB)?)?;
    let (show, top) =
        (daemon.run(&["vdisk", "show", "v"])?, daemon.run(&["top", "--interval=100ms"])?);
    daemon.terminate()?;
    std::fs::remove_file(rig.path(AWKWARD_DISK))?;
    daemon.restart_with(rig.config(&[AWKWARD_DISK, "b", "c"]).flags(["--disk-wait", "off"]))?;
    let refusal = format!("{:#}", daemon.run(&["disk", "drain", "0"]).unwrap_err());
    let stats = daemon.run(&["stats", "--interval=100ms", "--count=1"])?;
    assert!(show.contains(r"\u{202e}") && !show.contains('\u{202e}'), "{show}");
    for text in [
        top,
        stats,
        refusal,
        daemon.run(&["disk", "list"])?,
        daemon.run(&["status"])?,
        daemon.log(),
    ] {
        assert!(text.contains(AWKWARD_DISK_SHOWN), "{text}");
        assert!(!text.contains(['\x1b', '\u{202e}']) && !text.contains("\nforged"), "{text}");
    }
    Ok(())
}
