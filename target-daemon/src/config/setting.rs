//! One key of the file, as the arguments that it stands for.

use std::any::TypeId;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use api::{DiskSpec, Medium};
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, ArgAction, Command, CommandFactory, Id};
use toml::Spanned;
use toml::de::{DeString, DeValue};

use crate::cli::Cli;
use crate::disks::parse_disk_spec;

/// Flags of `serve` that say nothing of how to serve, or must not outlast one start.
const NOT_KEYS: [&str; 3] = ["config", "help", "force-degraded"];

pub struct Setting {
    /// `FILE:LINE`.
    pub place: String,
    /// The flag, without its dashes.
    pub key: String,
    pub id: Id,
    /// Each is `--KEY=VALUE`, or `--KEY` alone.
    pub arguments: Vec<OsString>,
    /// The keys that it cannot do without.
    pub needs: Vec<String>,
}

impl Setting {
    /// Whether `message` has its flag, or one of its paths, as a word.
    pub fn is_named_in(&self, message: &str) -> bool {
        let words: Vec<_> =
            message.split(' ').map(|word| word.trim_matches(['(', ')', ':', ',', ';'])).collect();
        let has_path = |argument: &OsString| {
            let value = argument.to_str()?.split(['=', ',']).nth(1)?;
            Some(value.starts_with('/') && words.contains(&value))
        };
        words.contains(&&*format!("--{}", self.key))
            || self.arguments.iter().any(|argument| has_path(argument) == Some(true))
    }
}

/// What the keys of one file may be, and how their values are read.
pub struct Syntax<'a> {
    serve: Command,
    /// Where relative paths start.
    folder: &'a Path,
    /// From an offset in the file to `FILE:LINE`.
    place: &'a dyn Fn(usize) -> String,
}

impl<'a> Syntax<'a> {
    pub fn new(folder: &'a Path, place: &'a dyn Fn(usize) -> String) -> Self {
        let mut sidestep = Cli::command();
        sidestep.build();
        let serve = sidestep.find_subcommand("serve").expect("it is a command");
        Self { serve: serve.clone().no_binary_name(true), folder, place }
    }

    pub fn setting(&self, key: &Spanned<DeString>, value: &Spanned<DeValue>) -> Result<Setting> {
        let place = (self.place)(key.span().start);
        let (typed, key) = (key.get_ref(), key.get_ref().replace('_', "-"));
        let is_section = value.get_ref().is_table();
        ensure!(!is_section, "{place}: {typed:?} is a table, and the file has only plain keys");
        ensure!(
            key != "force-degraded",
            "{place}: {key} here would force every start: give --{key} on the command line, once"
        );
        let flag = (self.serve.get_arguments())
            .find(|flag| flag.get_long() == Some(&key) && !NOT_KEYS.contains(&&*key))
            .with_context(|| format!("{place}: unknown key {typed:?}: {}", self.advice(&key)))?;
        let items = match value.get_ref() {
            DeValue::Array(items) if matches!(flag.get_action(), ArgAction::Append) => &items[..],
            _ => std::slice::from_ref(value),
        };
        ensure!(!items.is_empty(), "{place}: {key} is an empty list: fill it, or leave it out");
        let (mut arguments, mut needs) = (Vec::new(), Vec::new());
        for item in items {
            let bad_value = || format!("{}: bad value for {key}", (self.place)(item.span().start));
            let argument = self.argument(flag, &key, item.get_ref()).with_context(bad_value)?;
            if let Some(argument) = argument {
                needs = self.check(&argument).with_context(bad_value)?;
                arguments.push(argument);
            }
        }
        Ok(Setting { place, key, id: flag.get_id().clone(), arguments, needs })
    }

    fn advice(&self, key: &str) -> String {
        let flag = format!("--{}", key.to_lowercase().trim_start_matches('-'));
        let nearest = match self.parse(flag.as_ref()) {
            Err(error) if error.kind() == ErrorKind::UnknownArgument => {
                error.get(ContextKind::SuggestedArg).map(ToString::to_string)
            }
            _ => Some(flag),
        };
        match nearest.as_deref().map(|flag| flag.trim_start_matches('-')) {
            Some(near) if near != key && !near.is_empty() && !NOT_KEYS.contains(&near) => {
                format!("did you mean {near:?}?")
            }
            _ => "`sidestep generate config` lists the keys".into(),
        }
    }

    /// `None` for a switch that is off.
    fn argument(&self, flag: &Arg, key: &str, value: &DeValue) -> Result<Option<OsString>> {
        let mut argument = OsString::from(format!("--{key}"));
        if !flag.get_action().takes_values() {
            let is_on = value.as_bool().context("give true or false, with no quotes")?;
            return Ok(is_on.then_some(argument));
        }
        let text = as_typed(flag, value)?;
        ensure!(!text.trim().is_empty(), "it is empty");
        let kind = flag.get_value_parser().type_id();
        let is_path = kind == TypeId::of::<PathBuf>()
            || kind == TypeId::of::<DiskSpec>()
                && parse_disk_spec(&text).is_ok_and(|spec| spec.medium == Medium::Path);
        argument.push("=");
        argument.push(if is_path { self.folder.join(text) } else { text.into() });
        Ok(Some(argument))
    }

    /// Has clap judge one argument alone. Returns the keys that it needs.
    fn check(&self, argument: &OsString) -> Result<Vec<String>> {
        let Err(error) = self.parse(argument) else { return Ok(Vec::new()) };
        if error.kind() == ErrorKind::MissingRequiredArgument {
            return Ok(missing_flags(&error));
        }
        Err(match (std::error::Error::source(&error), error.get(ContextKind::ValidValue)) {
            (Some(reason), _) => anyhow!("{reason}"),
            (None, Some(choices)) => anyhow!("give one of {choices}"),
            (None, None) => anyhow!("{}", error.kind()),
        })
    }

    fn parse(&self, argument: &std::ffi::OsStr) -> Result<(), clap::Error> {
        self.serve.clone().try_get_matches_from([argument]).map(drop)
    }
}

/// The value as it would stand on the command line.
fn as_typed(flag: &Arg, value: &DeValue) -> Result<String> {
    let form = flag.get_value_names().and_then(<[_]>::first).map_or("", |name| name.as_str());
    Ok(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix())?.to_string()
        }
        DeValue::Boolean(false) if form.ends_with("|off") => "off".into(),
        DeValue::Array(items) if form == "LIST" => {
            let items = items.iter().map(|item| as_typed(flag, item.get_ref()));
            items.collect::<Result<Vec<_>>>()?.join(",")
        }
        other => bail!("give {form} as a string or a whole number, and no {}", other.type_str()),
    })
}

/// The required flags, without their dashes, whose absence is the cause of `error`.
pub fn missing_flags(error: &clap::Error) -> Vec<String> {
    match (error.kind(), error.get(ContextKind::InvalidArg)) {
        (ErrorKind::MissingRequiredArgument, Some(ContextValue::Strings(usages))) => {
            let name = |usage: &String| Some(usage.strip_prefix("--")?.split(' ').next()?.into());
            usages.iter().filter_map(name).collect()
        }
        _ => Vec::new(),
    }
}
