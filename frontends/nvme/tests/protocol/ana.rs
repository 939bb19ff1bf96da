//! A subsystem as one node of a cluster.

use nvme::limits::MAX_CONTROLLERS_PER_NODE;
use vdisk::frontend::{ExportConfig, FrontEnd};
use vdisk::{Error, MAX_NODE, PathState};

use crate::host::command::*;
use crate::host::*;

fn node(number: u16) -> Rig {
    Rig::around(ExportConfig { node: Some(number), ..config() })
}

#[test]
fn only_a_clusters_node_reports_ana() {
    // CMIC, OAES, ANATT, ANACAP, ANAGRPMAX, NANAGRPID and MNAN.
    let fields = [(76, 1), (92, 4), (342, 1), (343, 1), (344, 4), (348, 4), (540, 4)];
    let describe = |mut rig: Rig| {
        let (admin, _) = rig.attach(Attach::default());
        let controller = rig.data(admin, identify(1, 0));
        let group = field(&rig.data(admin, identify(0, 1)), 92, 4);
        let status = rig.execute(admin, get_log(0x0c, 0, 52)).0.status;
        (fields.map(|(offset, len)| field(&controller, offset, len)), group, status)
    };
    assert_eq!(describe(Rig::new()), ([0b11, 0x100, 0, 0, 0, 0, 1], 0, DNR | 0x109));
    assert_eq!(describe(node(2)), ([0b1011, 0x900, 10, 0x47, 1, 1, 1], 1, 0));
}

#[test]
fn a_change_of_state_is_announced_and_logged() {
    let mut rig = node(2);
    let (admin, _) = rig.attach(Attach::default());
    rig.value(admin, set_feature(0x0b, 0x900));
    let states = [PathState::Optimized, PathState::NonOptimized, PathState::Inaccessible];
    for (count, state) in (1..).zip(states) {
        rig.submit(admin, event_request().with_cid(9));
        rig.target.set_path_state(state);
        assert_eq!(rig.response(admin).result, 0x0c_0302);
        rig.target.set_path_state(state);
        let log = rig.data(admin, get_log(0x0c, 0, 52));
        // The change count and the groups; then the group's id, size, state and namespace.
        let fields = [(0, 8), (8, 2), (16, 4), (20, 4), (32, 1), (48, 4)];
        assert_eq!(
            fields.map(|(offset, len)| field(&log, offset, len)),
            [count, 1, 1, 1, count, 1]
        );
    }
    let groups_only = rig.data(admin, get_log(0x0c, 0, 52).set(41, &[1]));
    assert_eq!([20, 48].map(|offset| field(&groups_only, offset, 4)), [0, 0]);
}

#[test]
fn each_node_keeps_to_its_own_controller_ids() {
    for (number, ids) in [(1, 1..=64), (2, 65..=128), (MAX_NODE, 0xff81..=0xffc0)] {
        let mut rig = node(number);
        let connect = |_| rig.connect(Attach::default()).unwrap();
        let links = Vec::from_iter((0..MAX_CONTROLLERS_PER_NODE).map(connect));
        assert!(links.iter().map(|link| link.attach.controller_id).eq(ids.clone()));
        assert_eq!(rig.refusal(Attach::default()).0, CONTROLLER_BUSY);
        rig.disconnect(links[0]);
        assert_eq!(rig.connect(Attach::default()).unwrap().attach.controller_id, *ids.start());
    }
}

#[test]
fn a_lost_path_is_a_path_error_that_may_be_retried() {
    let mut rig = node(1);
    let (_, io) = rig.attach(Attach::default());
    (1..=2).for_each(|cid| rig.submit(io, write(0, &[1; 512]).with_cid(cid)));
    let [first, second] = [(); 2].map(|()| rig.target.poll_request().unwrap().0);
    rig.target.handle_completion(first, Err(Error::PathLost));
    assert_eq!(rig.statuses(io), [(1, 0x300)]);
    assert!(rig.target.is_awaited(second));
    rig.disconnect(io);
    assert!(!rig.target.is_awaited(second));
}

#[test]
fn a_lost_path_is_a_path_error_for_both_halves_of_a_fused_pair() {
    let mut rig = node(1);
    let (_, io) = rig.attach(Attach::default());
    compare_and_write(0, 0, 1).into_iter().for_each(|half| rig.submit(io, half));
    let (tag, _) = rig.target.poll_request().unwrap();
    rig.target.handle_completion(tag, Err(Error::PathLost));
    assert_eq!(rig.statuses(io), [(1, 0x300), (2, 0x300)]);
}
