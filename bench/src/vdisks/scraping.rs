//! What scraping `/metrics` costs a host.
//!
//! A scrape a second is lost in the noise, so it is also measured at a rate that is not.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use itertools::Itertools;
use testkit::load::{Load, Remote, WARM_UP, Workload};
use testkit::units::MIB;

use super::Plan;
use crate::pool::Medium;
use crate::statistics::median;
use crate::table::{Table, row};

const TITLE: &str = "4K random reads at depth 32, with and without scrapes: medians of the pairs";
const VDISK_BYTES: u64 = 256 * MIB;
const DISKS: usize = 4;
const VDISK_COUNTS: [u32; 2] = [1, 32];
/// Scrapes a second, and how long each side of a pair lasts.
const RATES: [(u32, Duration); 2] = [(1, Duration::from_secs(1)), (40, Duration::from_millis(100))];

pub fn run(plan: &Plan) -> Result<Table> {
    let (medium, mut rows) = (plan.medium.unwrap_or(Medium::Memory), Vec::new());
    for vdisks in VDISK_COUNTS {
        let pool = plan.start(medium, &[(2 * VDISK_BYTES, "default"); DISKS])?;
        for index in 1..vdisks {
            pool.filled_vdisk(&format!("idle{index}"), MIB)?;
        }
        let endpoint = pool.filled_vdisk("v", VDISK_BYTES)?;
        let address = pool.daemon.http_address()?;
        for (rate, side) in RATES {
            eprintln!("scraping: {vdisks} vDisks, {rate} a second");
            let pairs = (plan.duration.div_duration_f64(side) as u64).max(1) * plan.rounds;
            let alternate = |remote: &Remote| {
                thread::sleep(WARM_UP);
                for (pair, turn) in (0..pairs).cartesian_product(0..2) {
                    let is_scraped = pair % 2 == turn;
                    remote.mark(&format!("{pair} {is_scraped}"));
                    pass(side, rate, is_scraped.then_some(address))?;
                }
                remote.mark("over");
                Ok(())
            };
            let load = Load::new(&endpoint, &Workload::default().endless());
            let (report, ()) = load.try_alongside(alternate)?;
            let iops = |pair, is_scraped| {
                report.phase(&format!("{pair} {is_scraped}")).map_or(f64::NAN, |it| it.all.iops)
            };
            let lost = (0..pairs).map(|pair| 100.0 - 100.0 * iops(pair, true) / iops(pair, false));
            let lost = lost.sorted_by(f64::total_cmp).collect_vec();
            rows.push(row![
                vdisks: vdisks,
                scrapes_a_second: rate,
                pairs: pairs,
                iops: median((0..pairs).map(|pair| iops(pair, false))),
                lost_percent: lost[lost.len() / 2],
                lower_quartile: lost[lost.len() / 4],
                upper_quartile: lost[3 * lost.len() / 4],
                lost_percent_per_scrape: lost[lost.len() / 2] / f64::from(rate),
            ]);
        }
    }
    Ok(Table::new(TITLE, rows))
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
    let has_metrics = answer.contains("sidestep_vdisk_latency_seconds_bucket");
    ensure!(has_metrics, "the daemon answered: {answer}");
    Ok(())
}
