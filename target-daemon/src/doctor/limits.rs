//! The limits of this process.

use api::show_size;
use node::shard::MAX_CONNECTIONS;
use rustix::process::{Resource, getrlimit};
use shards::RESERVED_DESCRIPTORS;

use super::report::{Outcome, pass, warn};

pub fn check_open_files() -> Outcome {
    let wanted = MAX_CONNECTIONS + RESERVED_DESCRIPTORS;
    // `serve` raises the soft limit to the hard one.
    match getrlimit(Resource::Nofile).maximum.filter(|&limit| limit < wanted) {
        None => pass(format!("enough for {MAX_CONNECTIONS} connections")),
        Some(limit) => warn(
            format!("a limit of {limit} turns hosts away before {MAX_CONNECTIONS} connections"),
            format!("raise the hard limit to {wanted} (`ulimit -Hn`, or the unit's LimitNOFILE)"),
        ),
    }
}

pub fn check_file_size() -> Outcome {
    match getrlimit(Resource::Fsize).current {
        None => pass("unlimited"),
        Some(bytes) => warn(
            format!("a write past {} of a disk that is a file kills the daemon", show_size(bytes)),
            "lift the limit (`ulimit -f unlimited`, or the unit's LimitFSIZE)",
        ),
    }
}
