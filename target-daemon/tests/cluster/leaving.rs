//! vDisks and data leave a node, in good order or because it has died.

use anyhow::Result;
use serde_json::{Value, json};

use crate::rig::{assert_fails, column};
use crate::site::{Site, named, node, owner, play};
use crate::tenant::VDISK;

#[test]
fn a_move_a_stop_and_a_drain_fail_no_request() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let mut tenant = site.tenant(0)?;
        site.check_through(1, &mut tenant)?;
        // The host's node forwards to one owner and to another, becomes the owner, and ceases to be.
        for (asked, to) in [(1, 2), (0, 1), (2, 0)] {
            tenant.work_while(|| site.run(asked, &format!("vdisk move {VDISK} n{to}")))?;
            assert_eq!(owner(&site.run(asked, "status")?, VDISK), Some(to));
        }

        tenant.work_while(|| {
            site.nodes[0].terminate()?;
            site.await_successor(1, VDISK, 0)
        })?;
        tenant.work_while(|| site.nodes[0].restart())?;
        site.await_health()?;

        site.run(0, &format!("vdisk move {VDISK} n2"))?;
        assert!(node(&site.run(0, "status")?, 2)["used_bytes"].as_u64() > Some(0));
        let drained = tenant.work_while(|| site.run(0, "node drain n2 --wait"))?;
        assert_eq!((&drained["used_bytes"], &drained["vdisks"]), (&json!(0), &json!([])));
        assert_fails(site.run(1, &format!("vdisk move {VDISK} n2")), "node n2 is drained");
        assert_fails(site.run(1, "node drain n0"), "1 node would be left for 2 replicas");
        assert_fails(site.run(1, "node remove n2 --yes"), "it is running");
        tenant.work_while(|| {
            site.nodes[2].terminate()?;
            site.await_status(1, |status| node(status, 2)["state"] == "down")?;
            site.run(1, "node remove n2 --yes")
        })?;
        assert_fails(site.nodes[2].restart(), "node n2, which has been removed");
        site.nodes.pop();
        site.await_health()?;
        assert_eq!(column(&site.run(0, "node list")?, "name"), json!(["n0", "n1"]));
        site.check_through(0, &mut tenant)?;
        site.assert_replicas_whole(1)
    })
}

#[test]
fn nodes_die_one_by_one_and_then_all_at_once() -> Result<()> {
    lose_nodes("live")
}

#[test]
fn nodes_that_bid_die_one_by_one_and_then_all_at_once() -> Result<()> {
    lose_nodes("bid")
}

fn lose_nodes(policy: &str) -> Result<()> {
    play(Site::of_three(&["--rebuild-after", "1s", "--policy", policy])?, |site| {
        let mut tenant = site.tenant(0)?;
        tenant.work_until(1000, || site.nodes[0].kill())?;
        let successor = site.await_successor(1, VDISK, 0)?;
        site.await_status(successor, |status| is_rebuilt_without(status, "n0"))?;

        // What the last node holds of the first one's data, it holds thanks to the rebuild.
        site.nodes[successor].kill()?;
        let last = 3 - successor;
        site.await_status(last, |status| owner(status, VDISK) == Some(last))?;
        site.check_through(last, &mut tenant)?;
        tenant.work(500)?;
        [0, successor].into_iter().try_for_each(|index| site.nodes[index].restart())?;
        site.await_health()?;

        site.check_through(0, &mut tenant)?;
        tenant.work_until(1000, || {
            site.nodes.iter_mut().try_for_each(|node| node.kill())?;
            site.etcd.restart()
        })?;
        site.restart_together(0..3)?;
        site.await_health()?;
        (0..3).try_for_each(|index| site.check_through(index, &mut tenant))?;
        assert!(tenant.ledger.tally().writes_in_doubt > 0, "the kills found the nodes idle");
        site.assert_replicas_whole(2)
    })
}

fn is_rebuilt_without(status: &Value, node: &str) -> bool {
    let mut disks = status["disks"].as_array().into_iter().flatten();
    let vdisk = named(&status["vdisks"], VDISK);
    disks.all(|disk| disk["node"] != node || disk["state"] == "missing")
        && status["rebuild"].is_null()
        && vdisk["state"] == "online"
        && vdisk["degraded_groups"] == 0
}
