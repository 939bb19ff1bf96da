//! What scraping `/metrics` costs a host.
//!
//! A scrape a second is lost in the noise, so it is also measured at a rate that is not.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use testkit::load::{Load, WARM_UP, Workload};
use testkit::units::MIB;

use super::Plan;
use crate::pool::Medium;
use crate::statistics::median;
use crate::table::{Row, Table};

const VDISK_BYTES: u64 = 256 * MIB;
const DISKS: usize = 4;
const VDISK_COUNTS: [u32; 2] = [1, 32];
/// Scrapes a second, and how long each side of a pair lasts.
const RATES: [(u32, Duration); 2] = [(1, Duration::from_secs(1)), (40, Duration::from_millis(100))];

pub fn run(plan: &Plan, progress: &mut impl FnMut(&str)) -> Result<Table> {
    let mut rows = Vec::new();
    for vdisks in VDISK_COUNTS {
        let pool = plan
            .start(plan.medium.unwrap_or(Medium::Memory), &[(2 * VDISK_BYTES, "default"); DISKS])?;
        (1..vdisks)
            .try_for_each(|index| pool.filled_vdisk(&format!("idle{index}"), MIB).map(drop))?;
        let (endpoint, address) =
            (pool.filled_vdisk("v", VDISK_BYTES)?, pool.daemon.http_address()?);
        for (rate, side) in RATES {
            progress(&format!("scraping: {vdisks} vDisks, {rate} a second"));
            let pairs = (plan.duration.div_duration_f64(side) as u64).max(1) * plan.rounds;
            let workload = Workload { duration: Duration::MAX, ..Workload::default() };
            let (report, scraped) = Load::new(&endpoint, &workload).alongside(|remote| {
                thread::sleep(WARM_UP);
                for (pair, is_scraped) in
                    (0..pairs).flat_map(|pair| [pair % 2 == 0, pair % 2 == 1].map(|it| (pair, it)))
                {
                    remote.mark(&format!("{pair} {is_scraped}"));
                    pass(side, rate, is_scraped.then_some(address))?;
                }
                remote.mark("over");
                anyhow::Ok(())
            });
            let (report, ()) = (report?, scraped?);
            let iops = |pair, is_scraped| {
                report.phase(&format!("{pair} {is_scraped}")).map_or(f64::NAN, |it| it.all.iops)
            };
            let mut lost: Vec<_> = (0..pairs)
                .map(|pair| 100.0 - 100.0 * iops(pair, true) / iops(pair, false))
                .collect();
            lost.sort_by(f64::total_cmp);
            let row = Row::default()
                .with("vdisks", vdisks as usize)
                .with("scrapes_a_second", rate as usize)
                .with("pairs", lost.len())
                .with("iops", median((0..pairs).map(|pair| iops(pair, false)).collect()))
                .with("lost_percent", lost[lost.len() / 2])
                .with("lower_quartile", lost[lost.len() / 4])
                .with("upper_quartile", lost[3 * lost.len() / 4]);
            rows.push(row.with("lost_percent_per_scrape", lost[lost.len() / 2] / f64::from(rate)));
        }
    }
    Ok(Table::new(
        "4K random reads at depth 32, with and without scrapes: medians of the pairs",
        rows,
    ))
}

/// Wakes `rate` times a second for `length`, and each time scrapes `address` if there is one.
fn pass(length: Duration, rate: u32, address: Option<SocketAddr>) -> Result<()> {
    let (started, period) = (Instant::now(), Duration::from_secs(1) / rate);
    for beat in 1..=length.div_duration_f64(period).round() as u32 {
        address.map(scrape).transpose()?;
        thread::sleep((period * beat).saturating_sub(started.elapsed()));
    }
    Ok(())
}

fn scrape(address: SocketAddr) -> Result<()> {
    let (mut stream, mut answer) = (TcpStream::connect(address)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut answer)?;
    ensure!(
        answer.contains("sidestep_vdisk_latency_seconds_bucket"),
        "the daemon answered: {answer}"
    );
    Ok(())
}
