//! The limit on a vDisk's record in etcd.

use anyhow::Result;

use crate::crowding::{allow_until_refused, long_host, reserve};
use crate::rig::{MIB, assert_fails};
use crate::site::{Site, play};

#[test]
fn a_full_record_refuses_what_is_new_and_blocks_no_way_out() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        for name in ["v", "w"] {
            site.run(0, &format!("vdisk create {name} --size {MIB} --node n0"))?;
        }
        site.run(0, "vdisk snapshot v old")?;
        let refusal = allow_until_refused(&site.nodes[0], "v");
        assert!(refusal.contains("the record of vDisk v in etcd is full"), "{refusal}");
        assert_fails(site.run(1, "vdisk snapshot w s --with v"), "the record of vDisk v");
        let status = site.nodes[2].pool_status()?;
        let full = status.limits.record_bytes.expect("it is a cluster");
        assert!((full.max - 100..=full.max).contains(&full.used), "{full:?}");
        assert_eq!(full.vdisk.as_deref(), Some("v"));
        assert!(status.problems.iter().any(|it| it.starts_with("the record of vDisk v holds")));

        // Registrants take it past the limit, by more than a `deny` takes off.
        reserve(&site.nodes[1], "v", 8)?;
        site.run(1, &format!("vdisk deny v --host {}", long_host(0)))?;
        site.run(1, "vdisk delete v@old --yes")?;
        site.run(1, "vdisk snapshot w s")?;
        site.run(0, &format!("disk add {}", site.rig.shown("more,size=256M")))?;
        site.run(1, "vdisk set v --node auto")?;
        site.run(1, "vdisk move v n2")?;
        site.run(1, "vdisk delete v --yes").map(drop)
    })
}
