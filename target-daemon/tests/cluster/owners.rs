//! vDisks go to their preferred nodes, and the others spread evenly.

use std::thread;

use anyhow::Result;
use serde_json::{Value, json};

use crate::rig::{MIB, assert_fails, attach, column, vdisk};
use crate::site::{Site, named, owner, play};
use crate::tenant::VDISK;

const EAGER: &[&str] = &["--rebalance-after", "500ms"];
const ON_COMMAND: &[&str] = &["--rebalance-after", "off"];

fn create_many(site: &Site, index: usize, count: usize) -> Result<()> {
    (0..count).try_for_each(|it| site.nodes[index].create_vdisk(&format!("d{it}"), MIB).map(drop))
}

fn online_on(status: &Value, index: usize) -> Vec<&Value> {
    let all = status["vdisks"].as_array().into_iter().flatten();
    all.filter(|it| it["state"] == "online" && it["node"] == format!("n{index}")).collect()
}

fn loads(status: &Value) -> [usize; 3] {
    [0, 1, 2].map(|index| online_on(status, index).len())
}

/// Whether the shards of n1, which has two if the machine has, differ by one vDisk at most.
fn has_even_shards(status_of_n1: &Value) -> bool {
    let load = |shard| online_on(status_of_n1, 1).iter().filter(|it| it["shard"] == shard).count();
    let loads = Vec::from_iter((0..status_of_n1["shards"].as_u64().unwrap()).map(load));
    loads.iter().all(|load| loads.iter().all(|other| *load <= other + 1))
}

fn await_loads(site: &Site, wanted: [usize; 3]) -> Result<Value> {
    site.await_status(1, |status| loads(status) == wanted && has_even_shards(status))
}

#[test]
fn a_vdisk_fails_over_from_its_preferred_node_and_goes_back() -> Result<()> {
    play(Site::of_three(EAGER)?, |site| {
        let mut tenant = site.tenant(0)?;
        let set = tenant.work_while(|| site.run(1, &format!("vdisk set {VDISK} --node n2")))?;
        assert_eq!([&set["node"], &set["preferred_node"]], ["n2", "n2"]);
        assert_eq!(site.run(0, "vdisk create w --size 1M --node n2")?["node"], "n2");

        site.nodes[2].kill()?;
        site.await_successor(0, VDISK, 2)?;
        // A node that is only down may be asked for.
        assert_eq!(site.run(1, "vdisk create x --size 1M --node n2")?["node"], "n1");
        tenant.work_while(|| {
            site.nodes[2].restart()?;
            await_loads(site, [0, 0, 3])
        })?;

        site.run(0, "node drain n2 --keep-data")?;
        assert_fails(site.run(0, "vdisk create y --size 1M --node n2"), "node n2 is drained");
        site.run(0, "node drain n2 --cancel")?;
        await_loads(site, [0, 0, 3])?;
        for name in ["w", "x"] {
            let freed = site.run(0, &format!("vdisk set {name} --node auto"))?;
            assert_eq!(freed["preferred_node"], Value::Null);
        }
        assert_eq!(owner(&await_loads(site, [1, 1, 1])?, VDISK), Some(2));
        site.check_through(1, &mut tenant)
    })
}

#[test]
fn a_source_and_its_clones_each_prefer_their_own_node() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        site.run(0, "vdisk create v --size 1M")?;
        site.run(0, "vdisk snapshot v s")?;
        assert_fails(site.run(1, "vdisk set v --node n9"), "there is no node \"n9\"");
        assert_fails(site.run(1, "vdisk create w --size 1M --node n9"), "there is no node");
        assert_eq!(site.run(2, "vdisk clone v@s c --node n1")?["node"], "n1");
        assert_eq!(site.run(2, "vdisk show v")?["node"], "n0");

        assert_fails(site.run(0, "vdisk move c n2"), "vDisk c prefers node n1");
        assert_eq!(site.run(0, "vdisk set v --node n2")?["node"], "n2");
        assert_eq!(site.run(0, "vdisk clone v@s d --node n0")?["node"], "n0");
        let listed = site.run(0, "vdisk list")?;
        assert_eq!(column(&listed, "preferred_node"), json!(["n1", "n0", "n2"]));
        assert_eq!(column(&listed, "node"), json!(["n1", "n0", "n2"]));
        Ok(())
    })
}

#[test]
fn owners_spread_after_rolling_reboots_and_a_cold_start() -> Result<()> {
    play(Site::of_three(EAGER)?, |site| {
        let mut tenant = site.tenant(0)?;
        tenant.work_while(|| create_many(site, 0, 11).and_then(|()| await_loads(site, [4; 3])))?;
        for index in 0..3 {
            site.check_through((index + 1) % 3, &mut tenant)?;
            tenant.work_while(|| {
                site.nodes[index].terminate()?;
                site.nodes[index].restart()?;
                await_loads(site, [4; 3])
            })?;
        }

        site.nodes.iter_mut().try_for_each(|node| node.terminate())?;
        site.nodes[1].restart()?;
        site.await_status(1, |status| status["cluster"]["nodes"][1]["vdisks"][11].is_string())?;
        [0, 2].into_iter().try_for_each(|index| site.nodes[index].restart())?;
        await_loads(site, [4; 3])?;
        assert_eq!(site.run(0, "node rebalance")?["moved"], json!([]));
        site.check_through(2, &mut tenant)
    })
}

#[test]
fn a_vdisk_that_was_moved_by_hand_stays_until_it_is_let_go() -> Result<()> {
    play(Site::of_three(EAGER)?, |site| {
        for name in ["a", "b", "c"] {
            site.nodes[1].create_vdisk(name, MIB)?;
            assert_eq!(site.run(1, &format!("vdisk move {name} n0"))?["moved_by_hand"], true);
        }
        // These spread, so the others would have by then.
        create_many(site, 0, 2)?;
        let status = await_loads(site, [3, 1, 1])?;
        assert_eq!(["a", "b", "c"].map(|name| owner(&status, name)), [Some(0); 3]);

        // Nor do they return after a reboot.
        site.nodes[0].terminate()?;
        site.nodes[0].restart()?;
        let status = site.await_status(1, |status| {
            loads(status)[0] > 0 && loads(status).iter().sum::<usize>() == 5
        })?;
        assert!(online_on(&status, 0).iter().all(|it| it["moved_by_hand"] == false), "{status:#}");

        assert_eq!(site.run(2, "vdisk set a --node auto")?["moved_by_hand"], false);
        Ok(())
    })
}

#[test]
fn a_rebalance_says_what_it_moved_and_fails_no_request_or_command() -> Result<()> {
    play(Site::of_three(ON_COMMAND)?, |site| {
        let mut tenant = site.tenant(0)?;
        create_many(site, 0, 17)?;
        site.run(0, "vdisk set d0 --node n0")?;
        site.run(0, "vdisk move d1 n0")?;
        site.run(1, "node drain n2 --keep-data")?;
        let report = tenant.work_while(|| site.run(2, "node rebalance"))?;
        let status = site.run(1, "status")?;
        assert_eq!(loads(&status), [9, 9, 0]);
        let arrived = Value::from_iter(online_on(&status, 1).into_iter().cloned());
        assert_eq!(column(&report["moved"], "vdisk"), column(&arrived, "name"));
        assert_eq!(column(&report["moved"], "from"), json!(vec!["n0"; 9]));
        assert_eq!(report["left_out"], json!([{"node": "n2", "reason": "it is drained"}]));
        assert!(has_even_shards(&status), "{status:#}");

        site.run(1, "node drain n2 --cancel")?;
        let (asked, others) = site.nodes.split_first_mut().unwrap();
        let said = thread::scope(|scope| {
            let rebalance = scope.spawn(move || asked.run(&["node", "rebalance"]));
            for round in (0..).take_while(|_| !rebalance.is_finished()) {
                vdisk(&others[round % 2], &format!("snapshot d{} s{round}", round % 17))?;
            }
            rebalance.join().unwrap()
        })?;
        assert!(said.contains("to node n2.\n"), "{said}");
        // One that was in use may have been passed over.
        site.run(0, "node rebalance")?;
        let status = site.run(1, "status")?;
        assert_eq!(loads(&status), [6; 3]);
        assert_eq!(["d0", "d1"].map(|name| owner(&status, name)), [Some(0); 2]);
        assert!(site.nodes[0].run(&["node", "rebalance"])?.starts_with("Nothing moved."));
        site.check_through(2, &mut tenant)
    })
}

#[test]
fn a_rebalance_moves_what_was_moved_by_hand_if_nothing_else_helps() -> Result<()> {
    play(Site::of_three(ON_COMMAND)?, |site| {
        create_many(site, 1, 3)?;
        (0..3).try_for_each(|it| site.run(0, &format!("vdisk move d{it} n0")).map(drop))?;
        site.run(0, "node rebalance")?;
        let status = site.run(0, "status")?;
        let is_still_by_hand = |index| online_on(&status, index)[0]["moved_by_hand"] == true;
        assert_eq!([0, 1, 2].map(is_still_by_hand), [true, false, false]);
        Ok(())
    })
}

#[test]
fn a_crowded_shard_gives_up_what_no_host_has_attached_there() -> Result<()> {
    play(Site::of_three(ON_COMMAND)?, |site| {
        let create = |it| site.run(0, &format!("vdisk create d{it} --size 1M --node n1"));
        let made = (0..8).map(create).collect::<Result<Vec<_>>>()?;
        let (kept, others): (Vec<_>, Vec<_>) = made.iter().partition(|it| it["shard"] == 0);
        if others.is_empty() {
            // The machine has one core.
            return Ok(());
        }
        let name = |vdisk: &Value| vdisk["name"].as_str().unwrap().to_owned();
        for vdisk in others {
            site.run(0, &format!("vdisk delete {} --yes", name(vdisk)))?;
        }
        let kept = Vec::from_iter(kept.into_iter().map(name));
        let attached =
            kept.iter().zip([0, 1, 2, 1]).map(|(it, node)| attach(&site.nodes[node], it));
        let mut hosts = Vec::from_iter(attached);
        hosts.iter_mut().zip(1..).try_for_each(|(host, byte)| host.write(0, &[byte; 512]))?;

        let moved = &site.run(0, "node rebalance")?["moved"];
        assert_eq!(column(moved, "vdisk"), json!([kept[0], kept[2]]));
        assert_eq!(
            [column(moved, "to"), column(moved, "shard")],
            [json!(["n1", "n1"]), json!([1, 1])]
        );
        for ((host, name), byte) in hosts.iter_mut().zip(&kept).zip(1..) {
            assert_eq!(host.read(0, 512)?, [byte; 512]);
            assert_eq!(attach(&site.nodes[1], name).read(0, 512)?, [byte; 512]);
        }
        Ok(())
    })
}

#[test]
fn what_an_older_release_would_undo_is_refused_until_its_node_is_upgraded() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        site.nodes[0].create_vdisk("v", MIB)?;
        site.nodes[2].terminate()?;
        let key =
            format!("/sidestep/progress/{}", named(&site.run(0, "node list")?, "n2")["number"]);
        let mut record: Value =
            serde_json::from_str(&site.etcd.control(&["get", &key, "--print-value-only"])?)?;
        record.as_object_mut().and_then(|it| it.remove("readiness")).unwrap();
        site.etcd.control(&["put", &key, &record.to_string()])?;
        // A new vDisk reaches every node, and so does all that etcd had before.
        site.nodes[0].create_vdisk("w", MIB)?;
        // A clone stays in its source's family meanwhile.
        site.run(0, "vdisk snapshot w base").and(site.run(0, "vdisk clone w@base c"))?;
        site.run(0, "vdisk move c n1")?;
        assert_eq!(site.run(0, "vdisk show w")?["node"], "n1");

        let lines = [
            "vdisk set v --protect",
            "vdisk set v --node n1",
            "vdisk snapshot v s --with w",
            "vdisk rename v x",
            "node rebalance",
            "vdisk flatten c",
        ];
        for line in lines {
            assert_fails(site.run(1, line), "node n2 last ran a release that knows no");
        }
        site.nodes[2].restart()?;
        site.await_health()?;
        lines.into_iter().try_for_each(|line| site.run(1, line).map(drop))
    })
}
