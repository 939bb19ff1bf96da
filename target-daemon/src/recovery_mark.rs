//! Remembers that a node has taken part in rebuilding etcd, until its disks show that themselves.
//!
//! Otherwise it could start on the old etcd, if that came back, and serve beside the other nodes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::Result;
use api::ensure;
use catalog::ClusterMembership;
use cluster::{View, recovery};
use uuid::Uuid;

use crate::state_dir::StateDir;

/// A file in the state folder, with a count of edits that only a rebuilt etcd has.
pub struct RecoveryMark(PathBuf);

impl RecoveryMark {
    pub fn of(dir: &StateDir, pool: Uuid) -> Self {
        Self(dir.path().join(format!("recovered-{pool}")))
    }

    pub fn set(&self, own: &ClusterMembership) -> io::Result<()> {
        let folder = self.0.parent().expect("it is in the state folder");
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut file = File::create(&self.0)?;
        write!(file, "{}", recovery::edits_of_a_later_etcd(own))?;
        file.sync_all().and_then(|()| File::open(folder)?.sync_all())
    }

    pub fn check(&self, own: &ClusterMembership, view: &View) -> Result<()> {
        let least = fs::read_to_string(&self.0).ok().and_then(|it| it.parse().ok()).unwrap_or(0);
        let is_old = own.all_edits().max(view.all_edits()) < least;
        ensure!(
            !is_old || view.cluster.as_ref().is_none_or(|it| it.uuid != own.cluster),
            FailedPrecondition,
            "this node has taken part in `sidestep recover`, and this etcd is from before that: give \
             it the rebuilt one. If no node has started on that, and none will, delete {}",
            self.0.display()
        );
        Ok(())
    }
}
