//! The kernel's version, its io_uring, and whether it would take the probes.

use std::fs::File;
use std::sync::Barrier;
use std::thread;

use api::{Status, show_count};
use ebpf_probes::{LoadError, Probes};
use io_engine::EngineError;
use shards::pinned_engine;

use super::report::{Check, Outcome, Report, fail, pass, warn};
use crate::cli::ServeOptions;
use crate::daemon::startup::plan;

const OLDEST_LINUX: [u32; 2] = [6, 1];
const BTF: &str = "/sys/kernel/btf/vmlinux";
const UPGRADE: &str = "boot Linux 6.1 or later";
const WITHOUT_PROBES: &str = "other processes' I/O is seen only by the delay that it causes";

pub fn check(options: &ServeOptions, running: Option<&Status>, report: &mut Report) {
    report.add(Check::Kernel, check_version());
    check_rings(&plan::cores(options), report);
    if options.no_probes {
        return report.add(Check::Probes, pass("switched off with --no-probes"));
    }
    report.add(Check::Btf, check_btf());
    let loaded = Probes::load();
    if let Err(LoadError::NoPrivileges) = loaded {
        return report.add(Check::Privileges, without_privileges(running));
    }
    report.add(Check::Privileges, pass("enough to load the probes"));
    let fix = format!("mend that, or give --no-probes: then {WITHOUT_PROBES}");
    report.add(Check::Probes, loaded.map_or_else(|error| warn(error, fix), |_| pass("they load")));
}

fn check_version() -> Outcome {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let numbers =
        release.split(|c: char| !c.is_ascii_digit()).map_while(|it| it.parse::<u32>().ok());
    match numbers.ge(OLDEST_LINUX) {
        true => pass(format!("Linux {release}")),
        false => fail(format!("Linux {release} is too old"), UPGRADE),
    }
}

/// All the rings are open at once, because their memory counts against one limit.
fn check_rings(cores: &[Option<usize>], report: &mut Report) {
    let all_open = Barrier::new(cores.len());
    let try_ring = |core| {
        let engine = pinned_engine(core);
        all_open.wait();
        engine.err()
    };
    let errors: Vec<_> = thread::scope(|scope| {
        let threads = Vec::from_iter(cores.iter().map(|&core| scope.spawn(move || try_ring(core))));
        threads.into_iter().filter_map(|it| it.join().expect("it does not panic")).collect()
    });
    let Some(error) = errors.first() else {
        let finding = format!("works, with {}", show_count(cores.len(), "shard"));
        return report.add(Check::IoUring, pass(finding));
    };
    let check = if error.is::<EngineError>() { Check::IoUring } else { Check::Cores };
    let fix = match error.downcast_ref() {
        None => "choose from the cores that `taskset -cp $$` lists",
        Some(EngineError::Blocked) => {
            "run `sysctl kernel.io_uring_disabled=0`, or allow the container the io_uring system calls"
        }
        Some(EngineError::KernelTooOld) => UPGRADE,
        Some(_) => {
            "raise the limit on locked memory (`ulimit -l`, or the unit's LimitMEMLOCK), or give fewer --cores"
        }
    };
    report.add(check, fail(error, fix));
}

fn check_btf() -> Outcome {
    match File::open(BTF) {
        Ok(_) => pass(format!("{BTF} is there")),
        Err(error) => warn(
            format!("cannot open {BTF}, which the probes need: {error}"),
            "boot a kernel built with CONFIG_DEBUG_INFO_BTF and mount /sys, or give --no-probes",
        ),
    }
}

fn without_privileges(running: Option<&Status>) -> Outcome {
    match running.is_some_and(|status| status.probes.enabled) {
        true => pass("the running daemon has loaded the probes"),
        false => warn(
            format!("this process may not load the probes, and without them {WITHOUT_PROBES}"),
            "run as root or with CAP_BPF and CAP_PERFMON, as the service does, or give --no-probes",
        ),
    }
}
