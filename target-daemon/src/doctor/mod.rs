//! `sidestep doctor`: what would keep `serve` from starting here, or from running well.
//!
//! Where it can, a check does what `serve` does, with the same code. None writes to a disk.

mod cluster;
mod disks;
mod kernel;
mod limits;
mod memory;
mod ports;
mod report;

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use api::{Health, Request, Status, err, show_count, word};
use rustix::fs::{Access, AtFlags, CWD, accessat};

use crate::cli::ServeOptions;
use crate::daemon::startup::plan;
use crate::failure::WithAnswer;
use crate::output::{OutputClosed, print_data};
use crate::state_dir::StateDir;
use report::{Check, Report};

const DAEMON_TIMEOUT: Duration = Duration::from_secs(10);

pub fn run(dir: &StateDir, options: &ServeOptions, json: bool) -> Result<()> {
    let mut report = Report::default();
    // A daemon that is running holds its ports and disks, and would give them up in a restart.
    let asked = dir.or_service();
    let running = find_daemon(&asked, &mut report);
    let (running, dir) = (running.as_ref(), if asked.is_closed_to_us() { dir } else { &asked });
    check_folder(dir.path(), &mut report);
    check_options(options, &mut report);
    kernel::check(options, running, &mut report);
    limits::check(&mut report);
    memory::check(dir, options, &mut report);
    ports::check(options, running, &mut report);
    let cluster_membership = disks::check(dir, options, running, &mut report);
    cluster::check(&options.cluster, cluster_membership.as_ref(), running, &mut report);
    let failures = report.failures();
    let error = err!(FailedPrecondition, "{} failed", show_count(failures, "check"));
    if json && failures > 0 {
        return Err(WithAnswer { answer: report.to_json(), error }.into());
    }
    match print_data(&if json { format!("{:#}", report.to_json()) } else { report.to_text() }) {
        // The exit status must tell of a failure even so.
        Err(error) if error.is::<OutputClosed>() => {}
        printed => printed?,
    }
    if failures == 0 { Ok(()) } else { Err(error.into()) }
}

fn find_daemon(dir: &StateDir, report: &mut Report) -> Option<Status> {
    let shown = dir.path().display();
    let mut daemon = match dir.client().connect() {
        Ok(daemon) => daemon,
        Err(error) if dir.is_closed_to_us() => {
            let finding =
                format!("cannot look for one in {shown}, so its ports and disks may seem taken");
            report.warn(Check::Daemon, finding, error);
            return None;
        }
        Err(_) => {
            report.pass(Check::Daemon, format!("none is serving from {shown}"));
            return None;
        }
    };
    let mut ask = || {
        daemon.stream().set_read_timeout(Some(DAEMON_TIMEOUT))?;
        daemon.ask::<Status>(&Request::Status)
    };
    let fix = "if it is starting, wait; otherwise read its log";
    let status = ask()
        .inspect_err(|error| report.fail(Check::Daemon, format!("{shown}: {error:#}"), fix))
        .ok()?;
    let finding = format!(
        "{} is serving from {shown}, and its pool is {}",
        status.version,
        word(status.health)
    );
    if status.health != Health::Healthy {
        report.warn(Check::Daemon, finding, status.problems.join("; "));
    } else if status.version != env!("CARGO_PKG_VERSION") {
        report.warn(
            Check::Daemon,
            finding,
            concat!("restart it to run ", env!("CARGO_PKG_VERSION")),
        );
    } else {
        report.pass(Check::Daemon, finding);
    }
    Some(status)
}

fn check_folder(folder: &Path, report: &mut Report) {
    let is_there =
        |path: &&Path| !path.metadata().is_err_and(|it| it.kind() == ErrorKind::NotFound);
    let nearest = folder.ancestors().find(is_there).unwrap_or(folder);
    match may_create_in(nearest) {
        Ok(()) => {
            report.pass(Check::Folder, format!("{} can hold the control socket", folder.display()))
        }
        Err(error) => report.fail(
            Check::Folder,
            format!("cannot write to {}: {error}", nearest.display()),
            "give --dir a folder that this user can write to",
        ),
    }
}

fn may_create_in(folder: &Path) -> std::io::Result<()> {
    // The dot makes a file fail as not being a folder.
    Ok(accessat(CWD, folder.join("."), Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS)?)
}

fn check_options(options: &ServeOptions, report: &mut Report) {
    let source =
        options.config.as_ref().map_or("the command line".into(), |it| it.to_string_lossy());
    let store = plan::store_config(options, plan::cores(options).len(), 1);
    match store.and_then(|_| plan::public_addresses(options)) {
        Ok(_) => report.pass(Check::Options, format!("taken from {source}")),
        Err(error) => report.fail(Check::Options, error, format!("correct it in {source}")),
    }
}
