//! A node's secret, and its way to etcd. No key is changed.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use api::Status;
use catalog::ClusterMembership;
use cluster::View;
use cluster::etcd::{Client, NoCompaction};
use cluster::handshake::Secret;
use cluster::membership::{self, Refusal};

use super::report::{Check, Outcome, Report, fail, pass, warn};
use crate::cli::ClusterOptions;
use crate::peering::etcd_config;

pub fn check_secrets(options: &ClusterOptions, secret_file: &Path, report: &mut Report) {
    let fix =
        "give --cluster-secret-file a copy of the other nodes' secret that this user can read";
    match Secret::read(secret_file) {
        Ok(_) => report.add(Check::Secret, pass("the cluster secret can be read")),
        Err(error) => report.add(Check::Secret, fail(error, fix)),
    }
    let files = [&options.cluster_secret_file, &options.etcd_password_file, &options.etcd_key_file];
    for file in files.into_iter().flatten() {
        if file.metadata().is_ok_and(|it| it.is_file() && it.mode() & 0o004 != 0) {
            let file = file.display();
            let finding = format!("{file} is readable by every user");
            report.add(Check::Secret, warn(finding, format!("run `chmod o= {file}`")));
        }
    }
}

/// `cluster_membership` is what the disks say of their cluster, if they could be read.
pub fn check_etcd(
    options: &ClusterOptions,
    cluster_membership: Option<&ClusterMembership>,
    running: Option<&Status>,
) -> Outcome {
    let listed = etcd_config(options).and_then(|config| {
        let etcd = Client::new(config)?;
        Ok((View::of(etcd.list()?)?, etcd))
    });
    let (view, etcd) = match listed {
        Ok(listed) => listed,
        Err(error) => return fail(error, "start etcd, or correct --etcd and the --etcd-* options"),
    };
    // A running daemon holds the disks, and tells which cluster they are of.
    let recorded = view.cluster.as_ref().map(|cluster| cluster.uuid);
    let is_current = match running.and_then(|status| status.cluster.as_ref()) {
        Some(cluster) if Some(cluster.uuid) != recorded => Err(Refusal::OtherCluster(cluster.uuid)),
        _ => membership::check_current(&view, cluster_membership),
    };
    if let Err(refusal) = is_current {
        return fail(
            refusal,
            "give the etcd that the nodes last ran with, or rebuild it with `sidestep recover`",
        );
    }
    if let Some(error) = running.and_then(|status| status.cluster.as_ref()?.etcd_error.as_ref()) {
        let finding = format!("the running daemon cannot use it: {error}");
        return fail(finding, "mend etcd, and see `sidestep status`");
    }
    match etcd.check_room(0).and_then(|()| etcd.history_warning()) {
        Ok(None) => pass("it answers, has room, and its history is compacted"),
        Ok(Some(warning)) => warn(warning, NoCompaction::REMEDY),
        Err(error) => fail(error, "mend that, or no change can be made"),
    }
}
