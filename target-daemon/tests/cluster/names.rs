//! What nodes and their vDisks are reached by.

use anyhow::Result;

use crate::site::{Site, play};

#[test]
fn two_stopped_nodes_can_trade_their_addresses() -> Result<()> {
    play(Site::of_three(&[])?, |site| {
        let peers = [site.peer_address(0)?, site.peer_address(1)?];
        // The first to start wants the address of a node whose lease has yet to run out.
        site.nodes[0].terminate()?;
        site.nodes[1].kill()?;
        for index in [0, 1] {
            let config = site.equip(site.config(index, &peers[1 - index].to_string()), index);
            site.nodes[index].restart_with(config)?;
        }
        assert_eq!([site.peer_address(1)?, site.peer_address(0)?], peers);
        site.await_health()
    })
}
