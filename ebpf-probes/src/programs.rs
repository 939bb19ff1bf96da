//! Loading the kernel programs, and the system calls that steer them.

use std::error::Error;
use std::fs;
use std::os::fd::{AsFd, AsRawFd};

use aya::maps::{HashMap, Map, MapData, MapError};
use aya::programs::{BtfTracePoint, ProgramError, RawTracePoint, RawTracePointRunOptions, TestRun};
use aya::{Btf, Ebpf, EbpfLoader};
use rustix::thread::{CapabilitySet, capabilities};

use crate::LoadError;
use crate::counters::{Counters, DeviceCounters};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../bpf/probes.o");

const SWEEP: &str = "sidestep_sweep";
/// Programs on one tracepoint run in this order, and a spare must come second.
const TRACEPOINTS: [(&str, &str); 6] = [
    ("sidestep_complete", "block_rq_complete"),
    ("sidestep_spare_complete", "block_rq_complete"),
    ("sidestep_requeue", "block_rq_requeue"),
    ("sidestep_spare_requeue", "block_rq_requeue"),
    ("sidestep_issue", "block_rq_issue"),
    ("sidestep_spare_issue", "block_rq_issue"),
];

/// The attached programs. Dropping this detaches them.
pub(crate) struct Programs {
    object: Ebpf,
    watched: HashMap<MapData, u64, u32>,
}

impl Programs {
    pub fn load() -> Result<(Self, Counters), LoadError> {
        if !may_trace() {
            return Err(LoadError::NoPrivileges);
        }
        let btf = Btf::from_sys_fs().map_err(|error| LoadError::NoBtf { reason: cause(&error) })?;
        let mut object = EbpfLoader::new()
            .btf(Some(&btf))
            .load(OBJECT)
            .map_err(refused("set up the probes' maps"))?;
        for (name, tracepoint) in TRACEPOINTS {
            let program: &mut BtfTracePoint = program(&mut object, name);
            program.load(tracepoint, &btf).map_err(refused("load a probe"))?;
            program.attach().map_err(refused("attach a probe"))?;
        }
        program::<RawTracePoint>(&mut object, SWEEP).load().map_err(refused("load a probe"))?;

        let counters = map_counters(&object)?;
        let watched = object.take_map("watched").and_then(|map| map.try_into().ok());
        Ok((Self { object, watched: watched.expect("probes.c defines this hash map") }, counters))
    }

    pub fn watch(&mut self, diskseq: u64, slot: usize) -> Result<(), MapError> {
        self.watched.insert(diskseq, slot as u32, 0)
    }

    pub fn unwatch(&mut self, diskseq: u64) -> Result<(), MapError> {
        self.watched.remove(&diskseq)
    }

    pub fn recursion_misses(&self) -> Option<u64> {
        // aya's `ProgramInfo` leaves this field out.
        let misses_of = |name| {
            let fd = self.object.program(name)?.fd().ok()?.as_fd().as_raw_fd();
            let info = fs::read_to_string(format!("/proc/self/fdinfo/{fd}")).ok()?;
            let count = info.lines().find_map(|line| line.strip_prefix("recursion_misses:"))?;
            count.trim().parse::<u64>().ok()
        };
        TRACEPOINTS.iter().map(|(name, _)| misses_of(name)).sum()
    }

    /// Stops counting requests that ended unseen, or whose device is no longer watched.
    pub fn sweep(&mut self) -> Result<(), ProgramError> {
        let sweep: &mut RawTracePoint = program(&mut self.object, SWEEP);
        sweep.test_run(RawTracePointRunOptions::new()).map(drop)
    }
}

fn may_trace() -> bool {
    // If the question itself fails, the kernel's answer to loading will say more.
    capabilities(None).map_or(true, |held| {
        held.effective.contains(CapabilitySet::SYS_ADMIN)
            || held.effective.contains(CapabilitySet::BPF | CapabilitySet::PERFMON)
    })
}

fn program<'a, P>(object: &'a mut Ebpf, name: &str) -> &'a mut P
where
    &'a mut P: TryFrom<&'a mut aya::programs::Program>,
{
    let program = object.program_mut(name).and_then(|program| program.try_into().ok());
    program.expect("probes.c defines this program with this type")
}

fn map_counters(object: &Ebpf) -> Result<Counters, LoadError> {
    let Some(Map::Array(array)) = object.map("devices") else {
        unreachable!("probes.c defines this array");
    };
    let info = array.info().map_err(refused("describe the counters"))?;
    assert_eq!(info.value_size() as usize, size_of::<DeviceCounters>(), "layouts differ");
    Counters::map(array.fd().as_fd()).map_err(refused("map the counters"))
}

pub(crate) fn refused<E: Error + 'static>(step: &'static str) -> impl Fn(E) -> LoadError {
    move |error| LoadError::Refused { step, reason: cause(&error) }
}

/// The root of an error on one line, with the verifier's verdict where there is one.
pub(crate) fn cause(error: &(dyn Error + 'static)) -> String {
    if let Some(ProgramError::LoadError { io_error, verifier_log }) = error.downcast_ref() {
        let log = verifier_log.to_string();
        // The log ends with statistics; the verdict is the line before them.
        let is_statistic = |line: &str| {
            ["processed ", "verification time", "stack depth"].iter().any(|s| line.starts_with(s))
        };
        if let Some(verdict) = log.lines().rfind(|line| !line.is_empty() && !is_statistic(line)) {
            return format!("{io_error}: {verdict}");
        }
    }
    error.source().map_or_else(|| error.to_string(), cause)
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::fs::FileExt;
    use std::sync::atomic::Ordering::Relaxed;
    use std::time::Duration;

    use testkit::modelled::{ModelledDisk, Options};
    use testkit::privileges::root_or_skip;

    use super::*;
    use crate::Direction;
    use crate::resolve::Topology;

    const WRITES: u64 = 300;
    const SLOT: usize = 7;

    /// Writes to a watched disk while the kernel runs none of `skipped`.
    fn write_without(skipped: &[&str]) -> Option<(Programs, Counters)> {
        if !root_or_skip(std::thread::current().name().unwrap_or("a probe test")) {
            return None;
        }
        let disk = ModelledDisk::create(Options::new(1 << 20)).unwrap();
        let device = &Topology::of_this_machine().devices_under(disk.path()).unwrap()[0];
        let (mut programs, counters) = Programs::load().unwrap();
        assert!(programs.recursion_misses().is_some());
        for name in skipped {
            program::<BtfTracePoint>(&mut programs.object, name).unload().unwrap();
        }
        programs.watch(device.diskseq, SLOT).unwrap();
        let file = File::options().write(true).open(disk.path()).unwrap();
        for _ in 0..WRITES {
            file.write_all_at(&[1; 4096], 0).unwrap();
            file.sync_data().unwrap();
        }
        Some((programs, counters))
    }

    #[test]
    fn requests_whose_completions_are_missed_are_retired_by_reuse_or_by_the_sweep() {
        let skipped = ["sidestep_complete", "sidestep_spare_complete"];
        let Some((mut programs, counters)) = write_without(&skipped) else { return };
        let counters = &counters.slots()[SLOT];
        assert!((1..WRITES).contains(&counters.total_in_flight()), "there are fewer tags");
        std::thread::sleep(Duration::from_millis(150));
        programs.sweep().unwrap();
        assert_eq!(counters.total_in_flight(), 0);
        assert!(counters.missed.load(Relaxed) >= WRITES);
    }

    // The kernel may really skip what is left, so these allow for a few.

    #[test]
    fn requests_whose_issues_are_missed_are_counted() {
        let skipped = ["sidestep_issue", "sidestep_spare_issue"];
        let Some((_programs, counters)) = write_without(&skipped) else { return };
        let counters = &counters.slots()[SLOT];
        assert!(counters.missed.load(Relaxed) > WRITES / 2);
        assert_eq!(counters.total_in_flight(), 0);
    }

    #[test]
    fn the_spares_do_the_work_of_programs_that_are_skipped() {
        for skipped in ["sidestep_issue", "sidestep_complete"] {
            let Some((_programs, counters)) = write_without(&[skipped]) else { return };
            let writes = &counters.slots()[SLOT].directions[Direction::Write as usize];
            assert!((WRITES / 2..=WRITES).contains(&writes.completed.load(Relaxed)), "{skipped}");
        }
    }
}
