//! An owner that is replaced without knowing it, and then comes back, corrupts nothing.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use testkit::guest::PrivateNetwork;
use testkit::host::{Controller, Endpoint, Namespace, Options, Queue, Status, Volume};
use testkit::privileges::root_or_skip;
use testkit::process::{output_of, system_tool};
use testkit::targets::{Daemon, EtcdConfig};

use crate::rig::attach;
use crate::site::{SPAN_BYTES, Site, node, play};
use crate::tenant::VDISK;

/// Makes both tests for each `--policy` that is named.
macro_rules! under_policies {
    ($($policy:ident),+) => {$(
        mod $policy {
            #[test]
            fn a_frozen_owner_corrupts_nothing() -> anyhow::Result<()> {
                super::freeze_the_owner(stringify!($policy))
            }

            #[test]
            fn an_owner_that_is_cut_off_corrupts_nothing() -> anyhow::Result<()> {
                super::cut_the_owner_off(stringify!($policy))
            }
        }
    )+};
}

under_policies!(live, bid);

const OWNER: usize = 0;
const OTHER: usize = 1;
/// The owner's end of its link. The other end has all else.
const OWNER_IP: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const NVME_PORT: u16 = 4420;
/// Bids travel over UDP, and must bear this.
const LOSE_DATAGRAMS: &str = "add table inet lossy
    add chain inet lossy in { type filter hook input priority 0; }
    add chain inet lossy out { type filter hook output priority 0; }
    add rule inet lossy in meta l4proto udp numgen random mod 100 < 5 drop
    add rule inet lossy out meta l4proto udp numgen random mod 100 < 5 drop";

/// Past the tenant's span lie the blocks that requests are left for.
const BLOCKS: usize = 16;
const BLOCK_BYTES: usize = 4096;
const OLD: u8 = 1;
const LEFT_BEHIND: u8 = 2;
const NEW: u8 = 3;

fn freeze_the_owner(policy: &str) -> Result<()> {
    play(Site::of_three(&["--policy", policy])?, |site| {
        let address = site.nodes[OWNER].address();
        fence(site, address, Daemon::freeze, Daemon::thaw)
    })
}

fn cut_the_owner_off(policy: &str) -> Result<()> {
    if !root_or_skip("a partition") {
        return Ok(());
    }
    let _network = PrivateNetwork::enter()?;
    let others = SocketAddr::from((PrivateNetwork::REMOTE_ADDRESS, 0));
    play(Site::empty(EtcdConfig::default().ip(others.ip()).start()?)?, |site| {
        let address = SocketAddr::from((OWNER_IP, NVME_PORT));
        let flags = ["--policy", policy, "--bid-multicast", "239.1.2.3"];
        let island = enter_island(site.etcd.pid())?;
        run(system_tool("nft").arg(LOSE_DATAGRAMS))?;
        let for_hosts = ["--nvme-tcp", &address.to_string()];
        site.grow(&format!("{OWNER_IP}:0"), &[&flags[..], &for_hosts].concat())?;
        drop(island);
        (0..2).try_for_each(|_| site.grow(&others.to_string(), &flags))?;
        site.await_health()?;

        let rules = format!(
            "add table inet cut
            add chain inet cut in {{ type filter hook input priority 0; policy drop; }}
            add chain inet cut out {{ type filter hook output priority 0; policy drop; }}
            add rule inet cut in tcp dport {NVME_PORT} accept
            add rule inet cut out tcp sport {NVME_PORT} accept"
        );
        let nft = |owner: &Daemon, rules| run(beside(owner.pid(), "nft").arg(rules));
        fence(site, address, |it| nft(it, &*rules), |it| nft(it, "delete table inet cut"))?;

        let status = site.run(OWNER, "status")?;
        let report = &node(&status, OWNER)["report"];
        let [awarded, failed] = ["bids_awarded", "bids_failed"].map(|it| report[it].as_u64());
        ensure!(policy != "bid" || awarded > failed, "most negotiations failed: {report}");
        Ok(())
    })
}

/// Moves this thread to a new namespace, with a link to that of the process `mainland`.
fn enter_island(mainland: u32) -> Result<PrivateNetwork> {
    let island = PrivateNetwork::enter()?;
    let others = PrivateNetwork::REMOTE_ADDRESS;
    let ip = |mut ip: Command, line: &str| run(ip.args(line.split(' ')));
    for line in [
        &format!("address delete {others}/32 dev lo"),
        &format!("link add name island type veth peer name mainland netns {mainland}"),
        &format!("address add {OWNER_IP}/24 dev island"),
        "link set island up",
    ] {
        ip(system_tool("ip"), line)?;
    }
    ip(beside(mainland, "ip"), &format!("address add {others}/24 dev mainland"))?;
    ip(beside(mainland, "ip"), "link set mainland up")?;
    // A node joins the multicast group on the interface that has its address.
    ip(beside(mainland, "ip"), &format!("address delete {others}/32 dev lo"))?;
    Ok(island)
}

/// A tool in the network namespace of a process.
fn beside(pid: u32, tool: &str) -> Command {
    let mut command = system_tool("nsenter");
    command.args([&format!("--net=/proc/{pid}/ns/net"), tool]);
    command
}

fn run(command: &mut Command) -> Result<()> {
    output_of(command).map(drop)
}

/// `address` is where hosts reach the owner, whatever `harm` has done to it.
fn fence(
    site: &mut Site,
    address: SocketAddr,
    harm: impl FnOnce(&mut Daemon) -> Result<()>,
    heal: impl FnOnce(&mut Daemon) -> Result<()>,
) -> Result<()> {
    let endpoint = Endpoint::vdisk(address, VDISK);
    let mut tenant = site.tenant(OTHER)?;
    site.run(OTHER, &format!("vdisk allow {VDISK} --all"))?;
    site.run(OTHER, &format!("vdisk move {VDISK} n{OWNER}"))?;
    let mut on_owner = Volume::connect(&endpoint, &tenant.options)?;
    on_owner.write(SPAN_BYTES, &[OLD; BLOCKS * BLOCK_BYTES])?;
    // With this the owner has all that it needs to answer a read by itself.
    assert_blocks(&mut on_owner, OLD)?;
    let connect = || Straggler::connect(&endpoint);
    let (mut writer, mut quitter, mut reader) = (connect()?, connect()?, connect()?);

    let patient = tenant.options.clone();
    (tenant.endpoint, tenant.options.timeout) = (endpoint.clone(), Duration::from_secs(5));
    tenant.work_until(1000, || {
        harm(&mut site.nodes[OWNER])?;
        writer.leave_writes()
    })?;
    tenant.options = patient;

    let successor = site.await_successor(OTHER, VDISK, OWNER)?;
    quitter.leave_writes()?;
    drop(quitter);
    attach(&site.nodes[successor], VDISK).write(SPAN_BYTES, &[NEW; BLOCKS * BLOCK_BYTES])?;
    reader.leave_reads()?;
    site.check_through(successor, &mut tenant)?;
    tenant.work(1000)?;

    tenant.work_while(|| {
        heal(&mut site.nodes[OWNER])?;
        ensure!(writer.successes().is_empty(), "the fenced owner acknowledged a write");
        let reads = reader.successes();
        ensure!(reads.concat().iter().all(|&it| it == NEW), "the fenced owner served old data");
        site.await_health()
    })?;

    // First it forwards, and then it serves from its own view of the disks again.
    tenant.endpoint = endpoint.clone();
    for owner in [successor, OWNER] {
        site.run(OWNER, &format!("vdisk move {VDISK} n{owner}"))?;
        assert_blocks(&mut Volume::connect(&endpoint, &tenant.options)?, NEW)?;
        tenant.check()?;
    }
    site.assert_replicas_whole(OTHER)
}

fn assert_blocks(volume: &mut Volume, byte: u8) -> Result<()> {
    let mut found = volume.read(SPAN_BYTES, BLOCKS * BLOCK_BYTES)?;
    found.dedup();
    ensure!(found == [byte], "the blocks hold {found:?}, and should hold {byte}");
    Ok(())
}

/// A host that sends a request for each block, and looks for the answers much later.
struct Straggler {
    queue: Queue,
    namespace: Namespace,
    _controller: Controller,
}

impl Straggler {
    fn connect(endpoint: &Endpoint) -> Result<Self> {
        let mut options = Options::default();
        (options.timeout, options.keep_alive) = (Duration::from_secs(120), Duration::ZERO);
        let mut controller = Controller::connect(endpoint, &options)?;
        let (queue, namespace) = (controller.open_queue(BLOCKS)?, controller.namespace()?);
        Ok(Self { queue, namespace, _controller: controller })
    }

    fn offsets() -> impl Iterator<Item = u64> {
        (SPAN_BYTES..).step_by(BLOCK_BYTES).take(BLOCKS)
    }

    fn leave_writes(&mut self) -> Result<()> {
        for offset in Self::offsets() {
            let write = self.namespace.write(offset, BLOCK_BYTES as u64)?;
            self.queue.submit(&write, &[LEFT_BEHIND; BLOCK_BYTES])?;
        }
        Ok(self.queue.send()?)
    }

    fn leave_reads(&mut self) -> Result<()> {
        for offset in Self::offsets() {
            self.queue.submit(&self.namespace.read(offset, BLOCK_BYTES as u64)?, &[])?;
        }
        Ok(self.queue.send()?)
    }

    /// Waits for every answer or the end of the connection, and gives the data of each success.
    fn successes(&mut self) -> Vec<Vec<u8>> {
        let mut successes = Vec::new();
        while !self.queue.is_idle() {
            if let Err(error) = self.queue.receive() {
                assert!(error.is_disconnect(), "{error}");
                break;
            }
            while let Some(answer) = self.queue.next_completion().unwrap() {
                successes.extend((answer.status == Status::SUCCESS).then(|| answer.data.to_vec()));
            }
            Queue::wait(std::slice::from_ref(&self.queue)).unwrap();
        }
        successes
    }
}
