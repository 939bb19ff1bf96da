//! The pools that have been served from a state folder, and where their disks were.
//!
//! Without this, disks whose mount is absent would look like the wish for a new pool. No pool
//! needs it, so a file that is lost or damaged counts as empty.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use api::DiskSpec;
use catalog::Fork;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::disks::names_same_disk;
use crate::state_dir::StateDir;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct KnownPool {
    pub uuid: Uuid,
    /// What the options of `serve` named.
    pub given: Vec<String>,
    /// The members that they did not.
    pub added: Vec<String>,
    pub forks: Vec<Fork>,
}

pub struct KnownPools {
    file: PathBuf,
}

impl KnownPool {
    fn paths(&self) -> impl Iterator<Item = &String> {
        self.given.iter().chain(&self.added)
    }

    fn drop_paths(&mut self, is_dropped: impl Fn(&String) -> bool) {
        self.given.retain(|path| !is_dropped(path));
        self.added.retain(|path| !is_dropped(path));
    }
}

impl KnownPools {
    pub fn of(dir: &StateDir) -> Self {
        Self { file: dir.path().join("pools.json") }
    }

    pub fn file(&self) -> &Path {
        &self.file
    }

    /// The pool that had its disks where `specs` are.
    pub fn at(&self, specs: &[DiskSpec]) -> Option<KnownPool> {
        let shared = |pool: &KnownPool| {
            pool.paths().filter(|path| specs.iter().any(|it| names_same_disk(it, path))).count()
        };
        self.read().into_iter().filter(|pool| shared(pool) > 0).max_by_key(shared)
    }

    /// The forced starts that a pool had been through when it was last served, at whichever paths.
    pub fn forks_of(&self, pool: Uuid) -> Vec<Fork> {
        self.read().into_iter().find(|it| it.uuid == pool).map_or(Vec::new(), |it| it.forks)
    }

    pub fn remember(&self, pool: KnownPool) -> io::Result<()> {
        self.edit(|pools| {
            pools.retain(|other| other.uuid != pool.uuid);
            pools.iter_mut().for_each(|it| it.drop_paths(|path| pool.paths().any(|it| it == path)));
            pools.push(pool);
        })
    }

    pub fn forget_disk(&self, spec: &DiskSpec) -> io::Result<()> {
        self.edit(|pools| {
            pools.iter_mut().for_each(|pool| pool.drop_paths(|path| names_same_disk(spec, path)));
        })
    }

    fn read(&self) -> Vec<KnownPool> {
        let bytes = fs::read(&self.file).unwrap_or_default();
        serde_json::from_slice(&bytes).unwrap_or_default()
    }

    fn edit(&self, edit: impl FnOnce(&mut Vec<KnownPool>)) -> io::Result<()> {
        let before = self.read();
        let mut pools = before.clone();
        edit(&mut pools);
        pools.retain(|pool| pool.paths().next().is_some());
        if pools == before {
            return Ok(());
        }
        let draft = self.file.with_extension(Uuid::from_u128(rand::random()).to_string());
        let replace = || {
            let mut file = File::create_new(&draft)?;
            // Root may be writing it for the service's user. The folder keeps others out.
            file.set_permissions(Permissions::from_mode(0o644))?;
            file.write_all(&serde_json::to_vec_pretty(&pools)?)?;
            file.sync_all()?;
            fs::rename(&draft, &self.file)?;
            File::open(self.file.parent().expect("it is in the state folder"))?.sync_all()
        };
        replace().inspect_err(|_| _ = fs::remove_file(&draft))
    }
}
