//! Real daemons and a real etcd, as a cluster that loses nodes, gains them, and is given bad input.

mod bad_input;
#[path = "../operator/chain.rs"]
mod chain;
mod clones;
mod copies;
#[path = "../operator/crowding.rs"]
mod crowding;
#[path = "../operator/damage.rs"]
mod damage;
mod demo;
mod disks;
mod etcd;
mod fenced;
#[path = "../failures/filling.rs"]
mod filling;
mod guest;
mod joining;
mod last_node;
mod leaving;
mod libiscsi;
mod limits;
mod names;
mod offline;
mod owners;
mod paths;
mod recover;
mod released;
mod renaming;
#[expect(dead_code, reason = "the operator's tests use the rest")]
#[path = "../operator/rig.rs"]
mod rig;
mod room;
mod site;
mod snapshot_sets;
#[expect(dead_code, reason = "the tests of failures use the rest")]
#[path = "../failures/tenant.rs"]
mod tenant;
