//! `--config FILE`: the flags of `serve` as the keys of a TOML file.
//!
//! Each key is turned into its flag and parsed by clap with the rest of the command line, so the
//! file has no list of keys, and no rules for values, of its own.

mod file;
mod setting;

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::parser::ValueSource;
use clap::{ArgMatches, CommandFactory, Parser};
use itertools::Itertools;

use crate::cli::Cli;
use setting::{Setting, missing_flags};

pub const EXAMPLE: &str = include_str!("../../../packaging/sidestep.toml");

/// The settings that were taken from a file.
pub struct Origins(Vec<Setting>);

/// Parses the command line, and the file that it names. A misuse of the first is a [`clap::Error`].
pub fn parse_command_line() -> Result<(Cli, Origins)> {
    let typed: Vec<OsString> = env::args_os().collect();
    // Errors wait for the second pass, since a flag may need another that is in the file.
    let first_pass = Cli::command().ignore_errors(true).try_get_matches_from(&typed).ok();
    let given = first_pass.as_ref().and_then(ArgMatches::subcommand).map(|(_, given)| given);
    let mut settings = Vec::new();
    if let Some(given) = given
        && let Ok(Some(path)) = given.try_get_one::<PathBuf>("config")
    {
        settings = file::read(path)?;
        let source = |setting: &Setting| given.value_source(setting.id.as_str());
        settings.retain(|it| matches!(source(it), None | Some(ValueSource::DefaultValue)));
    }
    let added = settings.iter().flat_map(|setting| setting.arguments.clone());
    let error = match Cli::try_parse_from(typed.into_iter().chain(added)) {
        Ok(cli) => return Ok((cli, Origins(settings))),
        Err(error) => error,
    };
    let missing = missing_flags(&error);
    for Setting { place, key, needs, .. } in &settings {
        let lacked = needs.iter().filter(|it| missing.contains(it)).join(", ");
        ensure!(lacked.is_empty(), "{place}: {key} also needs {lacked}");
    }
    Err(error.into())
}

impl Origins {
    /// Some values prove bad only when they are used. This adds the line of each that `error` names.
    pub fn locate(&self, mut error: api::Error) -> api::Error {
        let named = self.0.iter().filter(|setting| setting.is_named_in(&error.message));
        let places = named.map(|it| format!("; {} is set at {}", it.key, it.place)).join("");
        error.message += &places;
        error
    }
}
