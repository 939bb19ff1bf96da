//! Whether the process that last ran as this node has ended. If not, these disks are a copy of its own.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind::ConnectionRefused;

use anyhow::{Context, Result};
use cluster::View;
use cluster::handshake::{self, Cause, Identity};
use cluster::membership::{Applicant, Refusal};

use super::Purpose;

/// Stands for this boot of this machine, and its network namespace.
pub fn site() -> Result<u64> {
    const BOOT: &str = "/proc/sys/kernel/random/boot_id";
    const NETWORK: &str = "/proc/thread-self/ns/net";
    let mut hasher = DefaultHasher::new();
    fs::read(BOOT).with_context(|| format!("cannot read {BOOT}"))?.hash(&mut hasher);
    fs::read_link(NETWORK).with_context(|| format!("cannot read {NETWORK}"))?.hash(&mut hasher);
    Ok(hasher.finish())
}

/// The run that holds the node's lease, if it has provably ended. Otherwise only the lease can tell.
pub fn ended_run(view: &View, applicant: &Applicant) -> Result<Option<u64>, Refusal> {
    let own = view.nodes.iter().find(|(_, record)| record.pool == applicant.pool);
    let Some(((&node, record), cluster)) = own.zip(view.cluster.as_ref()) else { return Ok(None) };
    let identity = Identity { cluster: cluster.uuid, node, secret: applicant.secret.clone() };
    let has_left_its_address = record.address == applicant.address
        || match handshake::dial(record.address, &identity, node, &Purpose::Command) {
            // It may have lost only etcd, and still be taking the others' writes.
            Ok(_) => {
                let (name, address) = (record.name.clone(), record.address);
                return Err(Refusal::StillRunning { name, address });
            }
            Err(error) => match error.cause {
                Cause::Unreachable(error) => error.kind() == ConnectionRefused,
                cause => matches!(cause, Cause::WrongNode { .. }),
            },
        };
    let has_ended = has_left_its_address && view.progress_of(node).site == applicant.site;
    Ok(view.alive.get(&node).map(|alive| alive.run).filter(|_| has_ended))
}
