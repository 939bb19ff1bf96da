//! libiscsi's conformance suite, `iscsi-test-cu` 1.19, against the daemon.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Mutex;
use std::thread;

use anyhow::{Context, Result, ensure};
use testkit::targets::DaemonConfig;

const MIN_PASSED: usize = 180;
/// Several suites spend their time asleep.
const SUITES_AT_ONCE: usize = 4;

/// Tests that are themselves wrong, each with the text of the one check that may fail.
const WRONG_TESTS: [(&str, &str); 1] = [
    // It asks for the status from LBA n + 1, and wants the answer to begin at n + 8, which would
    // leave out the very block asked about. Its own first loop wants the LBA that it asked for, and
    // QEMU fails with EIO on any other.
    ("GetLBAStatus.UnmapSingle", "lba offset in first descriptor does not"),
];

/// Tests that leave out a step here and print nothing of it.
const SKIP_SILENTLY: [&str; 5] = [
    // They take 1,000 commands for one transfer, and find it over the limit.
    "Read10.Async",
    "Write10.Async",
    // The control mode page cannot be changed.
    "ModeSense6.Control-SWP",
    // Its second half is for SPC-3 alone.
    "ExtendedCopy.ValidTgtDescr",
    // The test before it has logged out, so it takes the device for one that is not iSCSI.
    "iSCSITMF.LUNResetSimpleAsync",
];

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Passed,
    Skipped,
    Excused,
    Failed,
}

struct Test {
    name: String,
    output: String,
}

impl Test {
    fn verdict(&self) -> Verdict {
        // CUnit numbers the checks that failed.
        let is_failure = |line: &&str| {
            line.trim_start().split_once(". ").is_some_and(|it| it.0.parse::<u32>().is_ok())
        };
        let failures: Vec<_> = self.output.lines().filter(is_failure).collect();
        let excuse = WRONG_TESTS.iter().find(|wrong| wrong.0 == self.name);
        match (&failures[..], excuse) {
            ([failure], Some((_, check))) if failure.contains(check) => Verdict::Excused,
            ([], _) if self.output.lines().any(|line| line.starts_with("passed")) => {
                match self.output.contains("[SKIPP") || SKIP_SILENTLY.contains(&&*self.name) {
                    true => Verdict::Skipped,
                    false => Verdict::Passed,
                }
            }
            _ => Verdict::Failed,
        }
    }
}

fn test_tool(args: &[&str]) -> Result<String> {
    let output = Command::new("timeout").args(["300", "iscsi-test-cu"]).args(args).output()?;
    let [stdout, stderr] = [output.stdout, output.stderr].map(String::from_utf8);
    let (stdout, stderr) = (stdout?, stderr?);
    // It ends with 1 if a test has failed.
    ensure!(
        matches!(output.status.code(), Some(0 | 1)),
        "iscsi-test-cu {args:?}, from libiscsi-bin, ended with {}\n{stdout}{stderr}",
        output.status
    );
    Ok(stdout)
}

/// Each suite has a process and a daemon of its own, since some leave state that fails others.
fn run_suite(suite: &str) -> Result<Vec<Test>> {
    let dir = tempfile::tempdir()?;
    let config = DaemonConfig::new(env!("CARGO_BIN_EXE_sidestep"), dir.path());
    let mut daemon = config.disks(["mem:256M", "mem:256M"]).start()?;
    daemon.create_vdisk("suite", 64 << 20)?;
    let portal = match suite {
        "iSCSITMF" => start_relay(daemon.iscsi_address())?,
        _ => daemon.iscsi_address(),
    };
    let name = match suite {
        "ReadOnly" => daemon.run(&["vdisk", "snapshot", "suite", "s"]).map(|_| "suite:s")?,
        _ => "suite",
    };
    let url = format!("iscsi://{portal}/iqn.2026-12.dev.sidestep:{name}/0");
    let paths = if suite == "MultipathIO" { 2 } else { 1 };
    let options = ["--dataloss", &format!("--test=ALL.{suite}")];
    let output = test_tool(&[&options[..], &vec![url.as_str(); paths]].concat())?;
    daemon.terminate()?;
    let (tests, _) =
        output.split_once("Run Summary").with_context(|| format!("{suite}: {output}"))?;
    let tests = tests.split("  Test: ").skip(1).filter_map(|test| test.split_once(" ..."));
    Ok(tests
        .map(|(name, output)| Test { name: format!("{suite}.{name}"), output: output.into() })
        .collect())
}

/// AbortTaskSimpleAsync races an abort against a write. If the write wins, the target answers
/// "Function complete" for ESXi's sake, where the test wants "Task does not exist". This relay has
/// the two arrive together, so that there is always a task to abort.
fn start_relay(target: SocketAddr) -> Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    thread::spawn(move || -> io::Result<()> {
        loop {
            let (mut host, mut target) = (listener.accept()?.0, TcpStream::connect(target)?);
            let (from_host, to_target) = (host.try_clone()?, target.try_clone()?);
            thread::spawn(move || {
                let _ = forward_each_write_with_the_next_pdu(&from_host, &to_target);
                to_target.shutdown(Shutdown::Both)
            });
            thread::spawn(move || io::copy(&mut target, &mut host));
        }
    });
    Ok(address)
}

fn forward_each_write_with_the_next_pdu(
    mut host: &TcpStream,
    mut target: &TcpStream,
) -> io::Result<()> {
    const SCSI_COMMAND: u8 = 0x01;
    const WRITE_10: u8 = 0x2a;
    let (mut held, mut header) = (Vec::new(), [0; 48]);
    loop {
        host.read_exact(&mut header)?;
        held.extend(header);
        let data_bytes = u32::from_be_bytes([0, header[5], header[6], header[7]]);
        host.take(data_bytes.next_multiple_of(4).into()).read_to_end(&mut held)?;
        if (header[0], header[32]) != (SCSI_COMMAND, WRITE_10) {
            target.write_all(&std::mem::take(&mut held))?;
        }
    }
}

#[test]
fn the_conformance_suite_finds_no_fault() -> Result<()> {
    let list = test_tool(&["--list"])?;
    let names = list.lines().filter_map(|line| line.strip_prefix("ALL."));
    let listed: BTreeSet<_> = names.filter(|name| name.contains('.')).collect();
    let suites: BTreeSet<_> = listed.iter().filter_map(|name| name.split('.').next()).collect();
    let suites = Mutex::new(suites.into_iter().rev());
    let next_suite = || suites.lock().unwrap().next();
    let work = || std::iter::from_fn(next_suite).map(run_suite).collect::<Result<Vec<_>>>();
    let results = thread::scope(|scope| {
        [(); SUITES_AT_ONCE].map(|()| scope.spawn(work)).map(|worker| worker.join().unwrap())
    });
    let results = results.into_iter().collect::<Result<Vec<_>>>()?;
    let tests: Vec<_> = results.into_iter().flatten().flatten().collect();
    assert_eq!(BTreeSet::from_iter(tests.iter().map(|test| test.name.as_str())), listed);

    let with = |verdict| Vec::from_iter(tests.iter().filter(|test| test.verdict() == verdict));
    let [passed, skipped, excused, failed] =
        [Verdict::Passed, Verdict::Skipped, Verdict::Excused, Verdict::Failed].map(with);
    for (label, tests) in [("skipped a step", &skipped), ("wrong", &excused)] {
        let names = Vec::from_iter(tests.iter().map(|test| test.name.as_str()));
        println!("{} {label}: {}", names.len(), names.join(" "));
    }
    failed.iter().for_each(|test| println!("{}: {}", test.name, test.output));
    println!("{} of {} passed in full", passed.len(), tests.len());
    assert!(failed.is_empty(), "{} tests failed", failed.len());
    assert!(passed.len() >= MIN_PASSED);
    Ok(())
}
