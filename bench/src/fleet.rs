//! What commands and idling cost, as a pool comes to hold thousands of vDisks.

use std::net::SocketAddr;
use std::ops::Range;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use api::{Client, ImageName, NewVdisk, Request, Settings};
use serde::Serialize;
use serde::de::IgnoredAny;
use testkit::host::{Endpoint, Options, Volume};
use testkit::privileges::is_root;
use testkit::process::proc_figure;
use testkit::targets::daemon_binary;
use testkit::units::{parse_duration, parse_size};

use crate::pool::{Medium, Pool, Site};
use crate::statistics::median;
use crate::table::{Figures, Row, Table, row};

const VDISK_BYTES: u64 = 1 << 30;
/// The vDisks before each count that are timed.
const TIMED: u64 = 21;
const CLIENTS: usize = 64;
const IMAGE: &str = "image";

/// What to measure. These are the arguments of `sidestep-bench fleet`.
#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Plan {
    /// The counts of vDisks at which to measure, in rising order
    #[arg(long = "vdisks", value_name = "LIST", default_value = "100,1000,10000")]
    #[arg(value_delimiter = ',', value_parser = clap::value_parser!(u64).range(1..))]
    counts: Vec<u64>,
    /// Of each vDisk
    #[arg(long, default_value_t = 10)]
    snapshots: u64,
    /// Written to the start of each vDisk, before its snapshots
    #[arg(long = "write", value_name = "SIZE", default_value = "4K", value_parser = parse_size)]
    write_bytes: u64,
    /// Make each vDisk as a clone of one image
    #[arg(long)]
    clones: bool,
    /// Also time the start after a kill
    #[arg(long)]
    restart: bool,
    #[command(flatten)]
    #[serde(skip)]
    site: Site,
    /// What the two disks are
    #[arg(long, value_enum, default_value = "modelled")]
    medium: Medium,
    #[arg(long = "disk-size", value_name = "SIZE", default_value = "64G", value_parser = parse_size)]
    disk_bytes: u64,
    /// How long the daemon is left alone before it counts as idle
    #[arg(long, value_name = "TIME", default_value = "45s", value_parser = parse_duration)]
    settle: Duration,
    /// How long the idle daemon is watched
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    idle: Duration,
}

impl Plan {
    pub fn run(&self) -> Result<Figures<'_, Self>> {
        ensure!(self.counts.is_sorted_by(|a, b| a < b), "--vdisks must rise");
        ensure!(
            !self.restart || self.medium != Medium::Memory,
            "memory disks outlast no --restart"
        );
        ensure!(
            is_root() || self.medium != Medium::Modelled,
            "modelled disks need root: give another --medium"
        );
        ensure!(
            self.write_bytes.is_multiple_of(512) && self.write_bytes <= VDISK_BYTES,
            "--write must be whole sectors, and at most 1G"
        );
        let pool = Pool::start(&self.site, self.medium, &[(self.disk_bytes, ""); 2], &[])?;
        let filler = Filler {
            plan: self,
            client: Client::new(pool.folder()),
            address: pool.daemon.address(),
        };
        let mut fleet = Fleet { plan: self, filler, pool, vdisks: 0 };
        if self.clones {
            fleet.pool.daemon.create_vdisk(IMAGE, VDISK_BYTES)?;
            fleet.filler.snapshot(IMAGE, 0)?;
        }
        let rows =
            self.counts.iter().map(|&count| fleet.grow_to(count)).collect::<Result<Vec<_>>>()?;
        let title = "Commands, with the start of their process, and the idle daemon";
        Ok(Figures { plan: self, tables: vec![Table::new(title, rows)] })
    }
}

struct Fleet<'a> {
    plan: &'a Plan,
    pool: Pool,
    filler: Filler<'a>,
    vdisks: u64,
}

impl Fleet<'_> {
    fn grow_to(&mut self, count: u64) -> Result<Row> {
        let (mut making_ms, mut snapshot_ms) = (Vec::new(), Vec::new());
        let first_timed = count.saturating_sub(TIMED).max(self.vdisks);
        self.fill(self.vdisks..first_timed)?;
        for name in (first_timed..count).map(name) {
            making_ms.push(self.time_ms(&match self.plan.clones {
                true => format!("vdisk clone {IMAGE}@0 {name}"),
                false => format!("vdisk create {name} --size {VDISK_BYTES}"),
            })?);
            self.filler.write(&name)?;
            snapshot_ms.push(self.time_ms(&format!("vdisk snapshot {name} timed"))?);
            self.time_ms(&format!("vdisk delete {name}@timed --yes"))?;
            self.filler.take_snapshots(&name)?;
        }
        self.vdisks = count;
        eprintln!("the pool has {count} vDisks");
        let idle_percent = self.idle_percent()?;
        let resident_mib = proc_figure(self.pool.daemon.pid(), "status", "VmRSS")? >> 10;
        let used_bytes = self.pool.daemon.pool_status()?.capacity.used_bytes;
        Ok(row![
            vDisks: count,
            snapshots: count * self.plan.snapshots,
            "make ms": median(making_ms),
            "snapshot ms": median(snapshot_ms),
            "status ms": self.time_ms("status")?,
            "idle CPU %": idle_percent,
            "resident MiB": resident_mib,
            "pool MiB": used_bytes >> 20,
            "restart s": self.plan.restart.then(|| self.restart_s()).transpose()?,
        ])
    }

    /// Several clients at once share commits.
    fn fill(&self, numbers: Range<u64>) -> Result<()> {
        let (filler, own) = (&self.filler, |first| numbers.clone().skip(first).step_by(CLIENTS));
        let make = |name: String| {
            filler.make(&name)?;
            filler.write(&name)?;
            filler.take_snapshots(&name)
        };
        thread::scope(|scope| {
            let start = |first| scope.spawn(move || own(first).map(name).try_for_each(make));
            let clients = Vec::from_iter((0..CLIENTS).map(start));
            clients.into_iter().try_for_each(|client| client.join().expect("it does not panic"))
        })
    }

    /// The test kit looks for a command's end only now and then, which would hide a few milliseconds.
    fn time_ms(&self, line: &str) -> Result<f64> {
        let mut command = Command::new(daemon_binary(self.plan.site.sidestep.as_deref())?);
        command.arg("--dir").arg(self.pool.folder()).args(line.split(' ')).stdout(Stdio::null());
        let start = Instant::now();
        ensure!(command.status()?.success(), "`sidestep {line}` has failed");
        Ok(start.elapsed().as_secs_f64() * 1e3)
    }

    /// Of one core.
    fn idle_percent(&self) -> Result<f64> {
        thread::sleep(self.plan.settle);
        let (before, start) = (self.pool.daemon.cpu_time()?, Instant::now());
        thread::sleep(self.plan.idle);
        Ok(100.0 * (self.pool.daemon.cpu_time()? - before).div_duration_f64(start.elapsed()))
    }

    /// From a kill until it is ready. The first and the last vDisk must then have their data.
    fn restart_s(&mut self) -> Result<f64> {
        let start = Instant::now();
        self.pool.daemon.kill().and_then(|()| self.pool.daemon.restart())?;
        let seconds = start.elapsed().as_secs_f64();
        self.filler.address = self.pool.daemon.address();
        [0, self.vdisks - 1].into_iter().try_for_each(|number| self.filler.check(&name(number)))?;
        Ok(seconds)
    }
}

/// Makes what is not timed, through the control socket and as a host.
struct Filler<'a> {
    plan: &'a Plan,
    client: Client,
    address: SocketAddr,
}

impl Filler<'_> {
    fn ask(&self, request: &Request) -> Result<()> {
        Ok(self.client.ask::<IgnoredAny>(request).map(drop)?)
    }

    fn make(&self, name: &str) -> Result<()> {
        let new = NewVdisk { name: name.into(), settings: Settings::default(), open_to_all: false };
        let source = ImageName { vdisk: IMAGE.into(), snapshot: Some("0".into()) };
        self.ask(&match self.plan.clones {
            true => Request::VdiskClone { source, new },
            false => Request::VdiskCreate { new, size_bytes: VDISK_BYTES },
        })
    }

    fn data(&self, vdisk: &str) -> Vec<u8> {
        vdisk.bytes().cycle().take(self.plan.write_bytes as usize).collect()
    }

    fn connect(&self, vdisk: &str) -> Result<Volume> {
        Ok(Volume::connect(&Endpoint::vdisk(self.address, vdisk), &Options::default())?)
    }

    fn write(&self, vdisk: &str) -> Result<()> {
        if self.plan.write_bytes > 0 {
            self.connect(vdisk)?.write(0, &self.data(vdisk))?;
        }
        Ok(())
    }

    fn check(&self, vdisk: &str) -> Result<()> {
        let data = self.data(vdisk);
        ensure!(
            data.is_empty() || self.connect(vdisk)?.read(0, data.len())? == data,
            "{vdisk} has lost its data"
        );
        Ok(())
    }

    fn snapshot(&self, vdisk: &str, index: u64) -> Result<()> {
        self.ask(&Request::VdiskSnapshot { name: vdisk.into(), snapshot: index.to_string() })
    }

    fn take_snapshots(&self, vdisk: &str) -> Result<()> {
        (0..self.plan.snapshots).try_for_each(|index| self.snapshot(vdisk, index))
    }
}

fn name(number: u64) -> String {
    format!("v{number}")
}
