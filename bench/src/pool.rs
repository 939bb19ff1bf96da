//! A daemon on new disks, which go when it does.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;
use tempfile::TempDir;
use testkit::host::Endpoint;
use testkit::load;
use testkit::modelled::{ModelledDisk, Options, Speed};
use testkit::targets::{Daemon, DaemonConfig, daemon_binary};

// The arguments of every command that makes such pools.
#[derive(Clone, Debug, clap::Args)]
pub struct Site {
    /// The daemon to measure [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    pub sidestep: Option<PathBuf>,
    /// Where to make disk files, which are removed afterwards
    #[arg(long, value_name = "PATH", default_value_os_t = env::temp_dir())]
    pub scratch: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Medium {
    /// Sparse files
    Files,
    /// The daemon's memory
    Memory,
    /// Modelled block devices. They need root
    Modelled,
}

pub struct Pool {
    // Dropped first, since it has the disks open.
    pub daemon: Daemon,
    /// They start with no limit to their speed, so that they fill quickly.
    pub modelled: Vec<ModelledDisk>,
    dir: TempDir,
}

impl Pool {
    /// Each disk is its size and the options of its `--disk`, each after a comma. `flags` go to
    /// `serve`.
    pub fn start(
        site: &Site,
        medium: Medium,
        disks: &[(u64, impl AsRef<str>)],
        flags: &[&str],
    ) -> Result<Self> {
        let dir = TempDir::new_in(&site.scratch)
            .with_context(|| format!("cannot use {} for disk files", site.scratch.display()))?;
        let (mut modelled, mut specs) = (Vec::new(), Vec::new());
        for (index, &(bytes, ref options)) in disks.iter().enumerate() {
            let place = match medium {
                Medium::Files => format!("{}/disk{index},size={bytes}", dir.path().display()),
                Medium::Memory => format!("mem:{bytes}"),
                Medium::Modelled => add_modelled(&mut modelled, bytes, Speed::UNLIMITED)?,
            };
            specs.push(place + options.as_ref());
        }
        let config = DaemonConfig::new(daemon_binary(site.sidestep.as_deref())?, dir.path());
        Ok(Self { daemon: config.disks(specs).flags(flags).start()?, modelled, dir })
    }

    /// The daemon's state folder.
    pub fn folder(&self) -> &Path {
        self.dir.path()
    }

    /// Makes a vDisk, and writes all of it in order.
    pub fn filled_vdisk(&self, name: &str, bytes: u64) -> Result<Endpoint> {
        let endpoint = self.daemon.create_vdisk(name, bytes)?;
        load::fill(&endpoint)?;
        Ok(endpoint)
    }

    pub fn set_speed(&self, speed: Speed) {
        self.modelled.iter().for_each(|disk| disk.set_speed(speed));
    }
}

/// Returns the new disk's path.
pub fn add_modelled(disks: &mut Vec<ModelledDisk>, bytes: u64, speed: Speed) -> Result<String> {
    let disk = ModelledDisk::create(Options::new(bytes).with_speed(speed))?;
    Ok(disks.push_mut(disk).path().display().to_string())
}
