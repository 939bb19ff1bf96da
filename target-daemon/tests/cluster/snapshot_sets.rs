//! `vdisk snapshot --with` across nodes.

use anyhow::Result;
use serde_json::json;

use crate::chain::{check_sets, take_slowly};
use crate::rig::{MIB, assert_fails, attach, column, eventually};
use crate::site::{Site, owner, play};

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Each node owns one.
fn create(site: &Site) -> Result<()> {
    for (index, name) in NAMES.into_iter().enumerate() {
        site.run(index, &format!("vdisk create {name} --size {MIB} --node n{index}"))?;
    }
    let status = site.run(0, "status")?;
    assert_eq!(NAMES.map(|name| owner(&status, name)), [0, 1, 2].map(Some));
    Ok(())
}

#[test]
fn no_set_has_a_write_without_those_that_it_waited_for() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        create(site)?;
        // The host of the last is forwarded.
        let nodes = &site.nodes;
        check_sets(&[("a", &nodes[0]), ("b", &nodes[1]), ("c", &nodes[0])], 20, |snapshot| {
            site.run(1, &format!("vdisk snapshot a {snapshot} --with b --with c")).map(drop)
        })
    })
}

#[test]
fn a_set_is_consistent_though_its_nodes_cut_far_apart() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        create(site)?;
        let [first, second] = ["n0", "n1"].map(|node| site.rig.path(node));
        let take = |snapshot: &str| take_slowly([(&first, "a"), (&second, "b")], snapshot);
        check_sets(&[("a", &site.nodes[2]), ("b", &site.nodes[1])], 4, take)
    })
}

#[test]
fn what_one_node_refuses_or_cannot_do_no_other_does() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        create(site)?;
        site.run(0, "vdisk snapshot c taken")?;
        assert_fails(site.run(0, "vdisk snapshot a taken --with b --with c"), "c@taken exists");
        assert_fails(site.run(0, "vdisk snapshot b s --with d"), "there is no vDisk \"d\"");

        // With one replica it goes offline with its node.
        site.run(2, &format!("vdisk create frail --size {MIB} --replicas 1 --node n2"))?;
        attach(&site.nodes[2], "frail").write(0, &[1; 4096])?;
        site.nodes[2].freeze()?;
        assert_fails(site.run(0, "vdisk snapshot a s --with b --with c"), "n2");
        site.nodes[2].kill()?;
        site.await_successor(0, "c", 2)?;
        assert_fails(site.run(0, "vdisk snapshot a s --with b --with frail"), "vDisk frail");
        assert_eq!(column(&site.run(0, "vdisk snapshots")?, "name"), json!(["taken"]));

        let taken = eventually(|| site.run(0, "vdisk snapshot b s --with a --with c"));
        assert_eq!(column(&taken, "vdisk"), json!(["b", "a", "c"]));
        Ok(())
    })
}
