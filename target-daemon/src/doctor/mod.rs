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
use report::{Check, Outcome, Report, fail, pass, warn};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const DAEMON_TIMEOUT: Duration = Duration::from_secs(10);

pub fn run(dir: &StateDir, options: &ServeOptions, json: bool) -> Result<()> {
    let mut report = Report::default();
    // A daemon that is running holds its ports and disks, and would give them up in a restart.
    let asked = dir.or_service();
    let (outcome, running) = find_daemon(&asked);
    report.add(Check::Daemon, outcome);
    let (running, dir) = (running.as_ref(), if asked.is_closed_to_us() { dir } else { &asked });
    report.add(Check::Folder, check_folder(dir.path()));
    report.add(Check::Options, check_options(options));
    kernel::check(options, running, &mut report);
    report.add(Check::OpenFiles, limits::check_open_files());
    report.add(Check::FileSize, limits::check_file_size());
    report.add(Check::Memory, memory::check(dir, options));
    ports::check(options, running, &mut report);
    let membership = disks::check(dir, options, running, &mut report);
    if let Some(secret_file) = &options.cluster.cluster_secret_file {
        cluster::check_secrets(&options.cluster, secret_file, &mut report);
        let outcome = cluster::check_etcd(&options.cluster, membership.as_ref(), running);
        report.add(Check::Etcd, outcome);
    }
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

fn find_daemon(dir: &StateDir) -> (Outcome, Option<Status>) {
    let shown = dir.path().display();
    let asked = dir.client().connect().map(|mut daemon| {
        daemon.stream().set_read_timeout(Some(DAEMON_TIMEOUT))?;
        daemon.ask::<Status>(&Request::Status)
    });
    let outcome = match &asked {
        Err(error) if dir.is_closed_to_us() => warn(
            format!("cannot look for one in {shown}, so its ports and disks may seem taken"),
            error,
        ),
        Err(_) => pass(format!("none is serving from {shown}")),
        Ok(Err(error)) => {
            fail(format!("{shown}: {error:#}"), "if it is starting, wait; otherwise read its log")
        }
        Ok(Ok(Status { version, health, problems, .. })) => {
            let pool = word(health);
            let finding = format!("{version} is serving from {shown}, and its pool is {pool}");
            match health {
                Health::Healthy if version == VERSION => pass(finding),
                Health::Healthy => warn(finding, format!("restart it to run {VERSION}")),
                _ => warn(finding, problems.join("; ")),
            }
        }
    };
    (outcome, asked.ok().and_then(Result::ok))
}

fn check_folder(folder: &Path) -> Outcome {
    let is_there =
        |path: &&Path| !path.metadata().is_err_and(|it| it.kind() == ErrorKind::NotFound);
    let nearest = folder.ancestors().find(is_there).unwrap_or(folder);
    match may_create_in(nearest) {
        Ok(()) => pass(format!("{} can hold the control socket", folder.display())),
        Err(error) => fail(
            format!("cannot write to {}: {error}", nearest.display()),
            "give --dir a folder that this user can write to",
        ),
    }
}

fn may_create_in(folder: &Path) -> std::io::Result<()> {
    // The dot makes a file fail as not being a folder.
    Ok(accessat(CWD, folder.join("."), Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS)?)
}

fn check_options(options: &ServeOptions) -> Outcome {
    let source =
        options.config.as_ref().map_or("the command line".into(), |it| it.to_string_lossy());
    let store = plan::store_config(options, plan::cores(options).len(), 1);
    match store.and_then(|_| plan::public_addresses(options)) {
        Ok(_) => pass(format!("taken from {source}")),
        Err(error) => fail(error, format!("correct it in {source}")),
    }
}
