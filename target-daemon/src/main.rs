//! A block storage target that steps around slow disks.

mod cli;
mod client;
mod config;
mod control;
mod daemon;
mod demo_cluster;
mod disks;
mod doctor;
mod failure;
mod generate;
mod io_flusher;
mod known_pools;
mod latency;
mod loopback;
mod output;
mod peering;
mod probe;
mod shard;
mod state_dir;
mod stderr;
mod system;
mod ticker;
mod units;

use std::process::ExitCode;

use ::api::{self, printable};
use cli::{Cli, Command};
use state_dir::StateDir;

/// As clap exits with.
const MISUSE: u8 = 2;

fn main() -> ExitCode {
    let (Cli { dir, json, command }, origins) = match config::parse_command_line() {
        Ok(parsed) => parsed,
        Err(error) => return fail(&error, ExitCode::from(MISUSE)),
    };
    let outcome = StateDir::new(dir).and_then(|dir| match command {
        Command::Serve(options) => {
            io_flusher::become_one();
            daemon::serve(&dir, *options, json)
        }
        Command::Doctor(options) => doctor::run(&dir, &options, json),
        Command::Demo(options) => demo_cluster::run(&dir, &options, json),
        Command::Probe(options) => probe::run(options, json),
        Command::Ask(question) => client::Client::new(dir.or_service(), json).run(question),
        Command::Generate(artifact) => generate::run(artifact),
    });
    let status = match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has had enough.
        Err(error) if error.is::<output::OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => fail(&origins.locate(error), ExitCode::FAILURE),
    };
    stderr::flush();
    status
}

fn fail(error: &anyhow::Error, status: ExitCode) -> ExitCode {
    stderr::print(format!("error: {}", printable(&format!("{error:#}"))));
    status
}
