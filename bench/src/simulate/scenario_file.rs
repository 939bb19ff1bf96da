//! Reads a scenario, and says where it is wrong.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use itertools::Itertools;
use testkit::units::{MICROSECOND_NS, MILLISECOND_NS};
use toml::de::DeTable;
use vdisk::text;

use super::cluster::World;
use super::scenario::Scenario;

/// Each writer keeps a few KiB about every disk.
const MAX_WRITERS_TIMES_DISKS: usize = 1 << 20;
const MAX_DISKS: usize = 100_000;
const MAX_FILE_BYTES: u64 = 64 << 20;

pub fn read(path: &Path) -> Result<Scenario> {
    let text = File::open(path).map_err(Into::into).and_then(|it| text::read(it, MAX_FILE_BYTES));
    let text = text.with_context(|| format!("cannot read {}", path.display()))?;
    // Text that was copied from a web page has no-break spaces.
    parse(&text.replace('\u{a0}', " ")).with_context(|| path.display().to_string())
}

pub fn parse(text: &str) -> Result<Scenario> {
    let located = |offset: Option<usize>, message: &str| match offset {
        Some(offset) => {
            let number = text::line_at(text, offset);
            let line = text.lines().nth(number - 1).unwrap_or_default().trim();
            anyhow!("line {number}, `{line}`: {message}")
        }
        None => anyhow!("{message}"),
    };
    let table = DeTable::parse(text).map_err(|error| {
        let hint = "a value with a unit or a name needs straight quotes, as in size = \"10G\"";
        let offset = error.span().map(|span| span.start);
        let line = offset.and_then(|offset| text.get(..offset)?.rsplit('\n').next());
        match line.is_some_and(|line| line.contains('=')) {
            true => located(offset, &format!("{} ({hint})", error.message())),
            false => located(offset, error.message()),
        }
    })?;
    let scenario = toml::from_str(text)
        .map_err(|error| located(error.span().map(|span| span.start), error.message()))?;
    check(&scenario)
        .map_err(|(path, message)| located(offset_of(table.get_ref(), &path), &message))?;
    Ok(scenario)
}

/// Where the value at a path such as `nodes.0.count` begins, or else the nearest thing around it.
fn offset_of(table: &DeTable, path: &str) -> Option<usize> {
    let mut steps = path.split('.');
    let mut value = table.get(steps.next()?)?;
    for step in steps {
        let element = step.parse::<usize>().ok().and_then(|index| value.get_ref().get(index));
        value = element.or(value.get_ref().get(step)).unwrap_or(value);
    }
    Some(value.span().start)
}

/// The path of a key, and what is wrong with it.
type Fault = (String, String);

fn require(holds: bool, path: &str, message: &str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err((path.to_owned(), message.to_owned())) }
}

/// What no single value can know of.
fn check(scenario: &Scenario) -> Result<(), Fault> {
    let Scenario { workload, fitness, group_size, .. } = scenario;
    require(!scenario.policies.is_empty(), "policies", "name at least one policy")?;
    check_nodes(scenario)?;
    let paces =
        [workload.load_percent.is_some(), workload.iops.is_some(), workload.depth.is_some()];
    let message = "[workload] needs exactly one of `load_percent`, `iops` and `depth`";
    require(paces.iter().filter(|&&given| given).count() == 1, "workload", message)?;
    let is_loaded = workload.load_percent.is_none_or(|percent| percent.0 > 0.0);
    require(is_loaded, "workload.load_percent", "the load must be above 0")?;
    require(workload.duration.0 > 0, "workload.duration", "the duration must be above 0")?;
    let message = format!("a request must fit the `group_size`, which is {group_size}");
    require(workload.request_size.0 <= group_size.0, "workload.request_size", &message)?;
    let message = "the period must be 1ms or more";
    require(fitness.period.0 >= MILLISECOND_NS, "fitness.period", message)?;

    let (replicas, domain) = (scenario.replicas.0, scenario.fault_domain);
    let domains = World::new(scenario, 0).first_tier().unique_by(|disk| disk.domain).count();
    let message =
        format!("{replicas} replicas need as many {domain}s, but the first tier has {domains}");
    require(domains >= replicas, "replicas", &message)
}

fn check_nodes(scenario: &Scenario) -> Result<(), Fault> {
    require(!scenario.nodes.is_empty(), "nodes", "a scenario needs at least one [[nodes]] table")?;
    let mut disk_count = 0;
    for (index, nodes) in scenario.nodes.iter().enumerate() {
        let message = format!("these are only {} nodes", nodes.count.0);
        require(nodes.writers() <= nodes.count.0, &format!("nodes.{index}.writers"), &message)?;
        for (position, disks) in nodes.disks.iter().enumerate() {
            let path = |key| format!("nodes.{index}.disks.{position}.{key}");
            let message = format!("a disk must hold at least one group of {}", scenario.group_size);
            require(disks.size.0 >= scenario.group_size.0, &path("size"), &message)?;
            let message = "the latency must be 1us or more";
            require(disks.latency.0 >= MICROSECOND_NS, &path("latency"), message)?;
            disk_count += nodes.count.0 * disks.count.0;
        }
    }
    let writers = scenario.writers();
    require(disk_count > 0, "nodes", "no node has a [[nodes.disks]] table")?;
    let message = format!("{disk_count} disks are more than the limit of {MAX_DISKS}");
    require(disk_count <= MAX_DISKS, "nodes", &message)?;
    require(writers > 0, "nodes.0.writers", "at least one node must be a writer")?;
    let most = MAX_WRITERS_TIMES_DISKS / disk_count;
    let message = format!(
        "{writers} writers that each follow {disk_count} disks need too much memory: \
         set `writers` to {most} or fewer in all"
    );
    require(writers <= most, "nodes.0.writers", &message)
}
