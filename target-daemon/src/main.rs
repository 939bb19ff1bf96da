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
mod output;
mod peering;
mod probe;
mod recover;
mod recovery_mark;
mod state_dir;
mod stderr;
mod system;
mod ticker;

use std::process::ExitCode;

use api::printable;
use cli::{Cli, Command, Question, VdiskCommand};
use failure::WithAnswer;
use serde_json::json;
use state_dir::StateDir;

/// As clap exits with.
const MISUSE: u8 = 2;

fn main() -> ExitCode {
    let (Cli { dir, json, command }, origins) = match config::parse_command_line() {
        Ok(parsed) => parsed,
        Err(error) => return misuse(&error),
    };
    let prints_image = matches!(
        &command,
        Command::Ask(Question::Vdisk(VdiskCommand::Export { file, .. })) if file.as_os_str() == "-"
    );
    let outcome = StateDir::new(dir).and_then(|dir| match command {
        Command::Serve(options) => {
            io_flusher::become_one();
            daemon::serve(&dir, *options, json)
        }
        Command::Doctor(options) => doctor::run(&dir, &options, json),
        Command::Recover(options) => recover::run(&dir, &options, json),
        Command::Demo(options) => demo_cluster::run(&dir, &options, json),
        Command::Probe(options) => probe::run(options, json),
        Command::Ask(question) => client::run(dir.or_service(), json, question),
        Command::Generate(artifact) => generate::run(artifact),
    });
    let status = match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has had enough.
        Err(error) if error.is::<output::OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            let answer = error.downcast_ref().map(|it: &WithAnswer| it.answer.clone());
            let error = origins.locate(failure::typed(&error));
            stderr::print(format!("error: {}", printable(&error.message)));
            let text = match answer {
                Some(mut answer) => {
                    answer["error"] = json!(error);
                    format!("{answer:#}")
                }
                None => json!({ "error": error }).to_string(),
            };
            match (json, prints_image) {
                (false, _) => {}
                // It would pass for part of the image.
                (true, true) => stderr::print(text),
                (true, false) => _ = output::print_data(&text),
            }
            ExitCode::FAILURE
        }
    };
    stderr::flush();
    status
}

/// Of the command line or the configuration. To clap, `--help` and `--version` are errors too.
fn misuse(error: &anyhow::Error) -> ExitCode {
    let of_clap = error.downcast_ref::<clap::Error>();
    let json = std::env::args_os().take_while(|it| it != "--").any(|it| it == "--json");
    if json && of_clap.is_none_or(clap::Error::use_stderr) {
        let text = of_clap.map_or_else(|| format!("{error:#}"), ToString::to_string);
        let error = api::err!(InvalidArgument, "{}", text.trim_start_matches("error: ").trim_end());
        _ = output::print_data(&json!({ "error": error }).to_string());
    }
    if let Some(error) = of_clap {
        error.exit();
    }
    stderr::print(format!("error: {}", printable(&format!("{error:#}"))));
    ExitCode::from(MISUSE)
}
