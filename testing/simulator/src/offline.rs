//! A vDisk that stays offline while every node starts anew.

use std::collections::BTreeSet;

use store::time::SECOND;

use crate::aftermath::check_the_aftermath;
use crate::faults::{Fault, inflict_for};
use crate::hosts::{BLOCKS, Kind};
use crate::scenarios::{quiet_clusters, work_for};

#[test]
fn an_offline_vdisk_stops_no_other_and_loses_nothing_to_it() {
    for mut cluster in quiet_clusters(3) {
        let (sound, _) = cluster.path();
        // With one replica it is all on its first node, and then also on its second.
        let name = cluster.create(1, 1);
        for machine in [1, 2] {
            cluster.wait_for("the vDisk", |it| {
                it.path_to(&name).is_some_and(|it| it.1.0.machine == machine)
            });
            let path = cluster.path_to(&name).expect("above");
            cluster.submit(path, Kind::Write, 0..BLOCKS / machine as u64);
            cluster.run_for(2 * SECOND);
            if machine == 1 {
                cluster.hand_over(path, 2);
            }
        }
        let (frail, _) = cluster.path_to(&name).expect("above");
        for (machine, seconds) in [(0, 1), (1, 1), (2, 50)] {
            inflict_for(&mut cluster, Fault::PowerCut, machine, seconds * SECOND);
        }
        cluster.run_for(25 * SECOND);
        assert_eq!(cluster.path().0, sound, "the other has opened");
        work_for(&mut cluster, 20 * SECOND);
        check_the_aftermath(&mut cluster, &BTreeSet::from([sound, frail]));
    }
}
