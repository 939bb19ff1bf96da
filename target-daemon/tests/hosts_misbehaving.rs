//! Whatever one host does, the others carry on.

mod raw_host;

use std::collections::HashMap;
use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};
use tempfile::TempDir;
use testkit::host::{Controller, Endpoint, Options, Queue, Status, Volume, discover};
use testkit::iscsi_host::{self, Lun};
use testkit::process::proc_figure;
use testkit::targets::{Daemon, DaemonConfig};

use raw_host::{TIMEOUT, rest_of};

const C2H_TERM_REQ: u8 = 3;
const CAPSULE_RESP: u8 = 5;
const CONTROLLER_BUSY: Status = Status { sct: 1, sc: 0x81 };

/// A daemon, and a well-behaved host that shares its vDisk with the one under test.
struct Rig {
    daemon: Daemon,
    endpoint: Endpoint,
    bystander: Volume,
    last_fill: u8,
    _dir: TempDir,
}

impl Rig {
    fn start() -> Result<Self> {
        // The tests' crowds together need more than the usual 1,024 files.
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
        let dir = tempfile::tempdir()?;
        let config = DaemonConfig::new(env!("CARGO_BIN_EXE_sidestep"), dir.path());
        let daemon = config.disks(["mem:256M", "mem:256M"]).start()?;
        // With several shards, this puts the shared vDisk on one that does not listen.
        daemon.create_vdisk("first", 1 << 20)?;
        let endpoint = daemon.create_vdisk("shared", 16 << 20)?;
        let bystander = Volume::connect(&endpoint, &Options::default())?;
        Ok(Self { daemon, endpoint, bystander, last_fill: 0, _dir: dir })
    }

    fn check_bystander(&mut self) -> Result<()> {
        self.last_fill += 1;
        self.bystander.write(0, &[self.last_fill; 4096])?;
        self.check_last_write_stands()
    }

    fn check_last_write_stands(&mut self) -> Result<()> {
        let found = self.bystander.read(0, 4096)?;
        ensure!(
            found == [self.last_fill; 4096],
            "{} was written, {} read",
            self.last_fill,
            found[0]
        );
        Ok(())
    }

    fn newcomer(&self) -> Result<Volume> {
        Ok(Volume::connect(&self.endpoint, &Options::default())?)
    }

    fn limit_open_files(&self, files: u64) -> Result<()> {
        let limit = Rlimit { current: Some(files), ..getrlimit(Resource::Nofile) };
        prlimit(Pid::from_raw(self.daemon.pid() as i32), Resource::Nofile, limit)?;
        Ok(())
    }
}

fn eventually<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => thread::sleep(Duration::from_millis(20)),
            outcome => return outcome,
        }
    }
}

/// Asks for far more than the sockets and the target's queue hold, and reads none of it.
fn clog(mut queue: &TcpStream) -> Result<()> {
    let reads: Vec<_> = (0..600).flat_map(|cid| raw_host::read_from_start(cid, 1 << 20)).collect();
    queue.write_all(&reads)?;
    queue.peek(&mut [0])?;
    Ok(())
}

#[test]
fn a_malformed_pdu_ends_its_own_connection_with_the_protocols_error() -> Result<()> {
    let mut rig = Rig::start()?;
    let mut oversized = raw_host::write_at_start(0, &[0; 512]);
    oversized[4..8].copy_from_slice(&u32::MAX.to_le_bytes());
    for pdu in [&b"GET / HTTP/1.1\r\n\r\n"[..], &oversized] {
        let (queue, _admin) = raw_host::attach(&rig.endpoint)?;
        let address = rig.endpoint.address;
        for mut socket in [raw_host::socket(address)?, raw_host::greeted(address)?, queue] {
            socket.write_all(pdu)?;
            assert_eq!(rest_of(&socket)?.first(), Some(&C2H_TERM_REQ));
            rig.check_bystander()?;
        }
    }
    Ok(())
}

#[test]
fn a_host_that_stops_reading_holds_up_neither_other_hosts_nor_a_stop() -> Result<()> {
    let mut rig = Rig::start()?;
    let (queue, _admin) = raw_host::attach(&rig.endpoint)?;
    clog(&queue)?;
    (0..100).try_for_each(|_| rig.check_bystander())?;
    rig.newcomer()?.read(0, 1 << 20)?;
    rig.daemon.terminate()
}

#[test]
fn hosts_that_stop_reading_or_sending_share_one_budget_and_starve_nobody() -> Result<()> {
    let mut rig = Rig::start()?;
    let data = vec![7; 1 << 20];
    rig.bystander.write(0, &data)?;
    let memory_mib =
        |rig: &Rig| proc_figure(rig.daemon.pid(), "status", "VmData").map(|kib| kib >> 10);
    let before_mib = memory_mib(&rig)?;
    // Each kind wants more than the whole budget, and they are on two shards if there are two.
    let writes: Vec<_> = (0..16).flat_map(|cid| raw_host::announce_write(cid, 1 << 20)).collect();
    let reads: Vec<_> = (0..32).flat_map(|cid| raw_host::read_from_start(cid, 1 << 20)).collect();
    let mut stuck = Vec::new();
    for (vdisk, commands) in [("shared", reads), ("first", writes)] {
        let endpoint = rig.daemon.endpoint(vdisk);
        for _ in 0..200 {
            let (mut queue, admin) = raw_host::attach(&endpoint)?;
            queue.write_all(&commands)?;
            stuck.push((queue, admin));
        }
    }
    let mut grown_mib = 0;
    for _ in 0..10 {
        ensure!(rig.bystander.read(0, data.len())? == data, "the data has changed");
        rig.bystander.write(0, &data)?;
        grown_mib = grown_mib.max(memory_mib(&rig)?.saturating_sub(before_mib));
    }
    let iscsi = iscsi_host::Endpoint::vdisk(rig.daemon.iscsi_address(), "first");
    Lun::connect(&iscsi, &Default::default())?.write(0, &data)?;
    assert!(grown_mib < 300, "the daemon grew by {grown_mib} MiB");
    rig.daemon.terminate()
}

#[test]
fn a_write_held_back_on_a_connection_that_hung_up_never_runs() -> Result<()> {
    let mut rig = Rig::start()?;
    let (mut queue, _admin) = raw_host::attach(&rig.endpoint)?;
    clog(&queue)?;
    queue.write_all(&raw_host::write_at_start(600, &[0xee; 4096]))?;
    queue.shutdown(Shutdown::Write)?;
    rig.check_bystander()?;
    // Taking the replies would ease the back-pressure, and let the write in.
    rest_of(&queue)?;
    rig.check_last_write_stands()
}

#[test]
fn a_crowd_of_deep_queues_gets_every_answer() -> Result<()> {
    const QUEUES: u64 = 16;
    const DEPTH: u64 = 128;
    // Memory disks answer at once, and no backlog forms.
    let dir = tempfile::tempdir()?;
    let disk = |index| format!("{}/disk{index},size=256M", dir.path().display());
    let config = DaemonConfig::new(env!("CARGO_BIN_EXE_sidestep"), dir.path());
    let mut daemon = config.disks((0..2).map(disk)).start()?;
    let endpoint = daemon.create_vdisk("crowded", QUEUES * DEPTH * 4096)?;
    let mut controller = Controller::connect(&endpoint, &Options::default())?;
    let namespace = controller.namespace()?;
    let queues = (0..QUEUES).map(|_| controller.open_queue(DEPTH as usize));
    let mut queues = queues.collect::<Result<Vec<_>, _>>()?;

    for (version, is_write) in [(1, true), (1, false), (2, true), (2, false)] {
        let data = |block: u64| (version * 1_000_000 + block).to_le_bytes().repeat(512);
        let mut blocks = HashMap::new();
        // The reads then reach the store all at once.
        if !is_write {
            daemon.freeze()?;
        }
        for (index, queue) in (0..).zip(&mut queues) {
            for block in index * DEPTH..(index + 1) * DEPTH {
                let tag = match is_write {
                    true => queue.submit(&namespace.write(4096 * block, 4096)?, &data(block))?,
                    false => queue.submit(&namespace.read(4096 * block, 4096)?, &[])?,
                };
                blocks.insert((index, tag), block);
            }
            queue.send()?;
        }
        daemon.thaw()?;
        while !blocks.is_empty() {
            Queue::wait(&queues)?;
            for (index, queue) in (0..).zip(&mut queues) {
                queue.send()?;
                queue.receive()?;
                while let Some(completion) = queue.next_completion()? {
                    completion.check()?;
                    let block = blocks.remove(&(index, completion.tag)).expect("sent above");
                    ensure!(is_write || completion.data == data(block), "block {block} is wrong");
                }
            }
        }
    }
    Ok(())
}

#[test]
fn a_handshake_that_never_ends_is_cut_off() -> Result<()> {
    let mut rig = Rig::start()?;
    let address = rig.endpoint.address;
    let stuck = [raw_host::socket(address)?, raw_host::greeted(address)?];
    rig.newcomer()?;
    for socket in &stuck {
        assert!(rest_of(socket)?.is_empty());
    }
    rig.check_bystander()
}

fn silent_crowd(address: SocketAddr, sockets: usize) -> Result<Vec<TcpStream>> {
    Ok((0..sockets).map(|_| raw_host::socket(address)).collect::<Result<_, _>>()?)
}

/// Whether the daemon has yet to close it.
fn is_open(socket: &TcpStream) -> bool {
    socket.set_nonblocking(true).is_ok()
        && socket.peek(&mut [0]).is_err_and(|it| it.kind() == ErrorKind::WouldBlock)
}

#[test]
fn the_oldest_silent_socket_gives_way_to_a_host() -> Result<()> {
    let mut rig = Rig::start()?;
    let iscsi = iscsi_host::Endpoint::vdisk(rig.daemon.iscsi_address(), "shared");
    for address in [rig.endpoint.address, iscsi.address] {
        let crowd = silent_crowd(address, 1500)?;
        rig.newcomer()?;
        Lun::connect(&iscsi, &Default::default())?;
        // So nobody has waited for sockets to time out.
        assert!(!is_open(&crowd[0]) && crowd[500..].iter().all(is_open));
    }
    rig.check_bystander()
}

#[test]
fn at_the_connection_limit_a_socket_that_has_named_no_vdisk_gives_way() -> Result<()> {
    let rig = Rig::start()?;
    rig.limit_open_files(400)?;
    let _crowd =
        (0..300).map(|_| raw_host::greeted(rig.endpoint.address)).collect::<Result<Vec<_>, _>>()?;
    rig.newcomer().map(drop)
}

#[test]
fn the_oldest_silent_socket_gives_way_to_a_health_check() -> Result<()> {
    let rig = Rig::start()?;
    let address = rig.daemon.http_address()?;
    let crowd = silent_crowd(address, 64)?;
    let mut check = raw_host::socket(address)?;
    // Less than it takes the crowd to time out.
    check.set_read_timeout(Some(Duration::from_secs(12)))?;
    check.write_all(b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
    assert!(rest_of(&check)?.starts_with(b"HTTP/1.1 200"));
    assert!(!is_open(&crowd[0]) && crowd[1..].iter().all(is_open));
    Ok(())
}

#[test]
fn hosts_that_open_all_their_sockets_before_any_connect_do_not_push_each_other_out() -> Result<()> {
    let rig = Rig::start()?;
    let address = rig.endpoint.address;
    let greeted = (0..300).map(|_| raw_host::greeted(address)).collect::<Result<Vec<_>, _>>()?;
    let _silent = silent_crowd(address, 1100)?;
    rig.newcomer()?;
    for mut socket in greeted {
        let mut pdu_type = [0];
        socket.write_all(&raw_host::read_from_start(0, 512))?;
        socket.read_exact(&mut pdu_type)?;
        assert_eq!(pdu_type, [CAPSULE_RESP]);
    }
    Ok(())
}

#[test]
fn a_host_is_told_to_try_again_while_its_vdisk_is_offline_and_to_give_up_once_it_is_deleted()
-> Result<()> {
    let dir = tempfile::tempdir()?;
    let config = |disks: &[&str]| {
        let specs = disks.iter().map(|name| dir.path().join(format!("{name},size=256M")));
        let config = DaemonConfig::new(env!("CARGO_BIN_EXE_sidestep"), dir.path().join("state"));
        config.disks(specs).flags(["--replicas", "1"])
    };
    let attach = |daemon: &Daemon| Volume::connect(&daemon.endpoint("v"), &Options::default());
    let refusal = |daemon: &Daemon| attach(daemon).err().and_then(|error| error.status());
    let discovered = |daemon: &Daemon| discover(daemon.address(), &Options::default());
    let mut daemon = config(&["a", "b", "c"]).start()?;
    for disk in ["1", "2"] {
        daemon.run(&["disk", "drain", disk])?;
    }
    daemon.create_vdisk("v", 1 << 20)?;
    attach(&daemon)?.write(0, &[1; 4096])?;
    daemon.terminate()?;

    daemon.restart_with(config(&["b", "c"]))?;
    assert_eq!((refusal(&daemon), discovered(&daemon)?.len()), (Some(CONTROLLER_BUSY), 0));
    daemon.run(&["disk", "add", &dir.path().join("a").to_string_lossy()])?;
    assert_eq!((attach(&daemon)?.read(0, 4096)?, discovered(&daemon)?.len()), (vec![1; 4096], 1));
    eventually(|| daemon.run(&["vdisk", "delete", "v", "--yes"]))?;
    assert_eq!(refusal(&daemon), Some(Status::CONNECT_INVALID_PARAMETERS));
    Ok(())
}

#[test]
fn at_the_connection_limit_only_newcomers_are_turned_away() -> Result<()> {
    let mut rig = Rig::start()?;
    // Half of so few files are kept for the daemon itself, and the bystander has two connections.
    rig.limit_open_files(400)?;
    let crowd: Vec<_> = (0..400).map_while(|_| raw_host::attach(&rig.endpoint).ok()).collect();
    assert_eq!(crowd.len(), (200 - 2) / 2);
    rig.check_bystander()?;
    rig.daemon.json(&["status"])?;
    drop(crowd);
    eventually(|| rig.newcomer()).map(drop)
}

#[test]
fn running_out_of_file_descriptors_neither_spins_nor_lasts() -> Result<()> {
    let mut rig = Rig::start()?;
    rig.limit_open_files(3)?;
    let address = rig.endpoint.address;
    let _waiting = [raw_host::socket(address)?, raw_host::socket(address)?];
    let before = rig.daemon.cpu_time()?;
    thread::sleep(Duration::from_secs(2));
    assert!(rig.daemon.cpu_time()? - before < Duration::from_millis(400));
    rig.check_bystander()?;
    rig.limit_open_files(1000)?;
    rig.newcomer().map(drop)
}
