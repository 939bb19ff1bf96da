//! The limits of this process.

use api::show_size;
use node::shard::MAX_CONNECTIONS;
use rustix::process::{Resource, getrlimit};

use super::report::{Check, Report};
use crate::shard::RESERVED_DESCRIPTORS;

pub fn check(report: &mut Report) {
    check_open_files(report);
    check_file_size(report);
}

fn check_open_files(report: &mut Report) {
    let wanted = MAX_CONNECTIONS + RESERVED_DESCRIPTORS;
    // `serve` raises the soft limit to the hard one.
    match getrlimit(Resource::Nofile).maximum.filter(|&limit| limit < wanted) {
        None => report.pass(Check::OpenFiles, format!("enough for {MAX_CONNECTIONS} connections")),
        Some(limit) => report.warn(
            Check::OpenFiles,
            format!("a limit of {limit} turns hosts away before {MAX_CONNECTIONS} connections"),
            format!("raise the hard limit to {wanted} (`ulimit -Hn`, or the unit's LimitNOFILE)"),
        ),
    }
}

fn check_file_size(report: &mut Report) {
    match getrlimit(Resource::Fsize).current {
        None => report.pass(Check::FileSize, "unlimited"),
        Some(bytes) => report.warn(
            Check::FileSize,
            format!("a write past {} of a disk that is a file kills the daemon", show_size(bytes)),
            "lift the limit (`ulimit -f unlimited`, or the unit's LimitFSIZE)",
        ),
    }
}
