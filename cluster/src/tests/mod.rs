//! The records' rules, against a model of etcd.

mod fallback;
mod membership;
mod recovery;
mod view;

use std::net::SocketAddr;
use std::sync::LazyLock;

use catalog::{ClusterMembership, VDisk};
use uuid::Uuid;

use crate::handshake::Secret;
use crate::membership::{Admission, Applicant, import};
use crate::simulation::Etcd;

const CLUSTER: Uuid = Uuid::from_u128(77);
static SECRET: LazyLock<Secret> =
    LazyLock::new(|| Secret::new(b"the cluster's own secret").unwrap());

/// A pool of two disks that has never been in a cluster.
fn applicant(name: &str, pool: u16) -> Applicant<'_> {
    Applicant {
        name,
        rack: "",
        address: SocketAddr::from(([127, 0, 0, 1], pool)),
        secret: &SECRET,
        pool: Uuid::from_u128(pool.into()),
        cluster_membership: None,
        run: pool.into(),
        site: 0,
        ended_run: None,
        vdisks: &[],
        next_disk_id: 2,
        name_prefix: None,
        tiers: vec![("ssd", 1)],
    }
}

fn cluster_membership(node: u16, name: &str) -> ClusterMembership {
    ClusterMembership::new(CLUSTER, node, name.into())
}

fn vdisk(name: &str, id: u64) -> VDisk {
    VDisk::new(name.into(), Uuid::from_u64_pair(0, id), 1 << 20, 2)
}

fn admit(etcd: &mut Etcd, applicant: &Applicant) -> Admission {
    let (transaction, admission) =
        crate::membership::admit(&etcd.view(), applicant, CLUSTER).unwrap();
    etcd.commit(transaction).unwrap();
    admission
}

fn join(etcd: &mut Etcd, applicant: &Applicant) -> Admission {
    let admission = admit(etcd, applicant);
    let own = (admission.node, applicant.pool);
    while let Some(transaction) = import(&etcd.view(), own, &[], applicant.vdisks).unwrap() {
        etcd.commit(transaction).unwrap();
    }
    admission
}

/// A cluster of node `a`, with the vDisk `web`.
fn founded() -> Etcd {
    let mut etcd = Etcd::default();
    join(&mut etcd, &Applicant { vdisks: &[vdisk("web", 1)], ..applicant("a", 1) });
    etcd
}
