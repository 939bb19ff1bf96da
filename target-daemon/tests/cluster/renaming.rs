//! A vDisk has one name on all nodes, and a name one vDisk.

use std::thread;

use anyhow::Result;
use serde_json::json;

use crate::rig::{MIB, assert_fails, attach, column, eventually, try_attach};
use crate::site::{Site, play};

#[test]
fn a_rename_waits_for_the_hosts_of_every_node_and_outlasts_its_owner() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        site.run(0, "vdisk create v --size 1M --protect")?;
        let mut host = attach(&site.nodes[1], "v");
        assert_fails(site.run(2, "vdisk rename v w"), "vDisk v is attached by");
        host.write(0, &[1; 512])?;
        drop(host);

        eventually(|| site.run(2, "vdisk rename v w"));
        assert!(site.nodes.iter().all(|node| try_attach(node, "v").is_err()));
        site.nodes[1].create_vdisk("v", MIB)?;
        for node in &site.nodes {
            assert_eq!(attach(node, "w").read(0, 512)?, [1; 512]);
            assert_eq!(attach(node, "v").read(0, 512)?, [0; 512]);
        }

        site.nodes[0].kill()?;
        site.await_successor(1, "w", 0)?;
        assert_eq!(attach(&site.nodes[2], "w").read(0, 512)?, [1; 512]);
        assert_fails(site.run(1, "vdisk delete w --yes"), "it is protected");
        Ok(())
    })
}

#[test]
fn of_three_nodes_that_race_for_a_name_one_gets_it() -> Result<()> {
    play(Site::of_three(&["--rebalance-after", "off"])?, |site| {
        for round in 0..10 {
            for (index, name) in ["a", "b"].into_iter().enumerate() {
                site.nodes[index].create_vdisk(&format!("{name}{round}"), MIB)?;
            }
            let lines = [
                format!("vdisk rename a{round} prize{round}"),
                format!("vdisk rename b{round} prize{round}"),
                format!("vdisk create prize{round} --size 1M"),
            ];
            let outcomes: Vec<_> = thread::scope(|scope| {
                let racers = site.nodes.iter_mut().zip(&lines).map(|(node, line)| {
                    scope.spawn(move || node.json(&Vec::from_iter(line.split(' '))))
                });
                Vec::from_iter(racers).into_iter().map(|it| it.join().unwrap()).collect()
            });
            let winners = Vec::from_iter(outcomes.iter().flatten().map(|it| &it["uuid"]));
            assert_eq!(winners.len(), 1, "{outcomes:?}");

            let listed = site.run(round % 3, "vdisk list")?;
            let prizes = listed.as_array().into_iter().flatten();
            let prizes = prizes.filter(|it| it["name"] == format!("prize{round}"));
            assert_eq!(column(&prizes.cloned().collect(), "uuid"), json!(winners));
            // A loser is served under its old name.
            for (name, outcome) in ["a", "b"].into_iter().zip(&outcomes) {
                let attached = try_attach(&site.nodes[2], &format!("{name}{round}"));
                let read = attached.and_then(|mut host| Ok(host.read(0, 512)?));
                assert_eq!(read.is_ok(), outcome.is_err(), "{outcome:?}");
            }
        }
        Ok(())
    })
}
