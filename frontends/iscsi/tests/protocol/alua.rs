//! A target as one node of a cluster.

use iscsi::{CloseReason, Login, Target};
use vdisk::frontend::{ExportConfig, FrontEnd, Sockets};
use vdisk::{Error, PathState, Paths};

use crate::host::cdb::*;
use crate::host::*;

const NODE: u16 = 0x102;

fn attached_to_node() -> (Rig, Host) {
    let rig = Rig::default();
    rig.act(|world| {
        let reservations = world.store.vdisks[0].gate.reservations().clone();
        world.target =
            Target::new(&ExportConfig { node: Some(NODE), reservations, ..config(SECTORS) });
    });
    let login = Login::new(PORTAL.parse().unwrap(), Some(NODE), [7; 32], 0);
    let mut applicant = Applicant { login, ..Applicant::new(Listing::open()) };
    applicant.send(&login_request(TO_FULL_FEATURE, &naming(USUAL_KEYS)));
    let mut host = rig.accept(applicant.session.unwrap(), USUAL_KEYS);
    assert_eq!(host.sense_of(test_unit_ready()), [6, 0x29, 0]);
    (rig, host)
}

fn report_groups(format: u8) -> Command {
    ranged(0xa3, 0, 256).with_byte(1, format << 5 | 0x0a).reading(256)
}

#[test]
fn a_single_node_says_nothing_of_port_groups() {
    let (_, mut host) = attached();
    assert_eq!(host.sense_of(report_groups(0)), [5, 0x24, 0]);
    assert!(!host.good(vpd(0x83)).windows(2).any(|pair| pair == [0x51, 0x95]));
}

#[test]
fn each_node_is_a_port_and_a_group_of_its_own() {
    let (_, mut host) = attached_to_node();
    assert_eq!(host.login_response.value("TargetPortalGroupTag"), Some("258"));
    let listed = host.ask(Pdu::text(FINAL, NONE, "SendTargets="));
    assert_eq!(listed.value("TargetAddress"), Some(&*format!("{PORTAL},258")));
    assert_eq!(host.good(inquiry())[5..7], [0x18, 0x10], "implicit TPGS, and MULTIP");
    let page = host.good(vpd(0x83));
    assert_eq!(page[4..24], attached().1.good(vpd(0x83))[4..24], "the logical unit is the same");
    for part in [&[0x51, 0x94, 0, 4, 0, 0, 1, 2], &[0x51, 0x95, 0, 4, 0, 0, 1, 2], b"t,0x0102"] {
        assert!(page.windows(8).any(|window| window == part), "{part:02x?}");
    }

    assert_eq!(host.good(persistent_in(2))[2] & 0x04, 0, "ATP_C");
    let for_all_ports = [0, 7, 0x04 << 24].map(u64::to_be_bytes).concat();
    assert_eq!(host.sense_of(register(7).writing(&for_all_ports)), [5, 0x26, 0]);
    host.good(register(7));
    assert_eq!(be(&host.good(persistent_in(3))[26..28]), u64::from(NODE));
}

#[test]
fn a_change_of_owner_is_a_unit_attention_and_shows_in_the_report() {
    let (rig, mut host) = attached_to_node();
    let set_owner =
        |owner| rig.act(|it| it.target.set_paths(Paths { nodes: vec![NODE, 1], owner }));
    let group = |state, high, low| [state, 3, high, low, 0, 2, 0, 1, 0, 0, high, low];
    for (owner, states) in [(Some(1), [0, 1]), (None, [1, 1]), (Some(NODE), [1, 0])] {
        set_owner(owner);
        assert_eq!(host.sense_of(test_unit_ready()), [6, 0x2a, 6]);
        set_owner(owner);
        let groups = [group(states[0], 0, 1), group(states[1], 1, 2)].concat();
        assert_eq!(host.good(report_groups(0)), [&[0, 0, 0, 24], &groups[..]].concat());
        assert_eq!(
            host.good(report_groups(1)),
            [&[0, 0, 0, 28, 0x10, 0, 0, 0], &groups[..]].concat()
        );
    }
    assert_eq!(host.sense_of(report_groups(2)), [5, 0x24, 0]);
}

#[test]
fn a_reset_through_another_node_ends_tasks_and_is_a_unit_attention() {
    let (rig, mut host) = attached_to_node();
    rig.pause();
    host.start(read(0, 1));
    let queued = host.start(write(0, &[1; 512]).with_attribute(2));
    rig.act(|world| world.target.handle_reset());
    assert_eq!(host.poll(queued).unwrap().status, TASK_ABORTED);
    rig.resume();
    assert_eq!(host.sense_of(test_unit_ready()), [6, 0x29, 3]);
}

/// Returns the command's task tag, and the tag of its request, which the store never sees.
fn intercept(rig: &Rig, host: &mut Host, command: Command) -> (u32, u64) {
    let pdu = host.pdus_of(command).remove(0);
    let world = &mut *rig.world();
    world.target.handle_input(world.sockets[0].id, &pdu.encode((false, false)), 0);
    (pdu.itt(), world.target.poll_request().unwrap().0)
}

fn lose(rig: &Rig, host: &mut Host, command: Command) -> Reply {
    let (itt, tag) = intercept(rig, host, command);
    rig.act(|world| world.target.handle_completion(tag, Err(Error::PathLost)));
    host.poll(itt).unwrap()
}

#[test]
fn a_lost_command_is_a_unit_attention_unless_running_it_twice_would_differ() {
    let (rig, mut host) = attached_to_node();
    host.good(report_groups(0));
    for command in [read(0, 1), write(0, &[1; 512])] {
        assert_eq!(lose(&rig, &mut host, command).codes(), [6, 0x2f, 2]);
    }
    assert_eq!(lose(&rig, &mut host, register(7)).codes(), [0x0b, 8, 0]);
}

#[test]
fn a_stranded_node_fails_a_multipath_host_and_shuts_any_other_out() {
    let (rig, mut host) = attached_to_node();
    let unaware = rig.attach(2);
    host.good(report_groups(0));
    rig.act(|world| world.target.set_path_state(PathState::Inaccessible));
    assert_eq!(lose(&rig, &mut host, read(0, 1)).codes(), [0x0b, 8, 0]);
    assert_eq!(unaware.closed(), Some(CloseReason::Stranded));
    assert_eq!(rig.log_in(3, "").login_response.login_status(), 0x0301);
    rig.act(|world| world.target.set_path_state(PathState::NonOptimized));
    assert_eq!(rig.log_in(3, "").login_response.login_status(), 0);
}

#[test]
fn an_abandoned_command_is_not_awaited() {
    let (rig, mut host) = attached_to_node();
    let (itt, tag) = intercept(&rig, &mut host, write(0, &[1; 512]));
    assert!(rig.world().target.is_awaited(tag));
    host.request(Pdu::task_management(1, itt));
    assert!(!rig.world().target.is_awaited(tag));
}

#[test]
fn a_reset_that_does_not_reach_the_owner_is_rejected() {
    for function in [5, 6, 7] {
        let (rig, mut host) = attached_to_node();
        let reset = Pdu::task_management(function, NONE).set(16, 77);
        rig.act(|world| {
            world.target.handle_input(world.sockets[0].id, &reset.encode((false, false)), 0);
            let (tag, _) = world.target.poll_request().unwrap();
            world.target.handle_completion(tag, Err(Error::PathLost));
        });
        assert_eq!(host.take(77)[0].header[2], 255);
    }
}
