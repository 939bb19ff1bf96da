//! The daemon's memory budget, against the tightest limit that it runs under.

use std::fs;
use std::path::Path;

use api::{Medium, show_size};
use node::shard::connection_bytes;
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Resource, getrlimit};

use super::report::{Outcome, pass, warn};
use crate::cli::ServeOptions;
use crate::daemon::startup::plan;
use crate::state_dir::StateDir;

/// Code, threads, rings and the catalog.
const BASE_BYTES: u64 = 64 << 20;

pub fn check(dir: &StateDir, options: &ServeOptions) -> Outcome {
    let parts = budget(options);
    let wanted_bytes = parts.iter().fold(0, |sum: u64, part| sum.saturating_add(part.1));
    let parts = parts.iter().filter(|part| part.1 > 0);
    let parts = Vec::from_iter(parts.map(|(name, bytes)| format!("{name} {}", show_size(*bytes))));
    let (limit_bytes, source) = tightest_limit(dir);
    let [budget, limit] = [wanted_bytes, limit_bytes].map(show_size);
    let finding = format!("the budget is {budget} ({}), and {source} {limit}", parts.join(", "));
    let fix = "give it more (as with the unit's MemoryMax), or lower --map-cache, --cores or the mem: disks' sizes";
    if wanted_bytes <= limit_bytes { pass(finding) } else { warn(finding, fix) }
}

fn budget(options: &ServeOptions) -> [(&'static str, u64); 6] {
    let shards = plan::cores(options).len();
    let in_memory = options.disks.iter().filter(|spec| spec.medium == Medium::Memory);
    [
        ("map cache", options.map_cache),
        ("connections", connection_bytes(shards)),
        ("recovery", store::geometry::recovery_bytes(shards)),
        ("shared journals", store::geometry::journal_bytes(shards)),
        ("memory disks", in_memory.filter_map(|it| it.size_bytes).fold(0, u64::saturating_add)),
        ("the rest", BASE_BYTES),
    ]
}

fn tightest_limit(dir: &StateDir) -> (u64, &'static str) {
    let machine = rustix::system::sysinfo();
    let total = (machine.totalram as u128 * u128::from(machine.mem_unit)) as u64;
    // A service has a cgroup of its own, which this command is not in.
    let daemon = dir.client().connect().ok().and_then(|it| socket_peercred(it.stream()).ok());
    let process = daemon.map_or("self".into(), |it| it.pid.as_raw_nonzero().to_string());
    let memberships = fs::read_to_string(format!("/proc/{process}/cgroup")).unwrap_or_default();
    let limits = [
        (cgroup_limit(Path::new("/sys/fs/cgroup"), &memberships), "the cgroup allows"),
        (getrlimit(Resource::Data).current, "`ulimit -d` allows"),
        (getrlimit(Resource::As).current, "`ulimit -v` allows"),
    ];
    let limits = limits.into_iter().filter_map(|(bytes, source)| Some((bytes?, source)));
    limits.fold((total, "the machine has"), Ord::min)
}

/// The lowest of the limits of a cgroup and its ancestors, in either version's hierarchy.
fn cgroup_limit(mount: &Path, memberships: &str) -> Option<u64> {
    let limits = memberships.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
        let files: &[_] = match controllers {
            "" => &["memory.max", "memory.high"],
            _ if controllers.split(',').any(|it| it == "memory") => &["memory.limit_in_bytes"],
            _ => return None,
        };
        let groups = Path::new(path).ancestors().map(|group| mount.join(controllers).join(group));
        let files = groups.flat_map(|group| files.iter().map(move |file| group.join(file)));
        files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
    });
    limits.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("system.slice/sidestep.service/memory.max", "max\n"),
            ("system.slice/sidestep.service/memory.high", "900\n"),
            ("system.slice/memory.max", "700\n"),
            ("memory/memory.limit_in_bytes", "500\n"),
        ] {
            let path = mount.path().join(file);
            fs::create_dir_all(path.parent().unwrap())
                .and_then(|()| fs::write(path, text))
                .unwrap();
        }
        let limit = |memberships| cgroup_limit(mount.path(), memberships);
        assert_eq!(limit("0::/system.slice/sidestep.service\n"), Some(700));
        assert_eq!(limit("5:cpu:/system.slice\n4:memory:/container\n0::/\n"), Some(500));
        assert_eq!(limit("0::/user.slice\n"), None);
    }
}
