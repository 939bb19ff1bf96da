//! What connections that have not authenticated can cost those that have, or soon will.

use nvme::limits::*;
use nvme::tcp::CloseReason;
use nvme::{AuthFailure, Refusal};
use vdisk::frontend::FrontEnd;

use crate::authentication::keyed;
use crate::host::chap::*;
use crate::host::command::*;
use crate::host::*;

fn elsewhere() -> Attach {
    Attach { address: [192, 0, 2, 9].into(), ..keyed(Keys::ONE_WAY) }
}

/// Connections that each ask for an exponentiation in the largest group.
fn crowd(rig: &mut Rig, count: usize) -> Vec<Link> {
    let links: Vec<_> = (0..count).map(|_| rig.connect(keyed(Keys::ONE_WAY)).unwrap()).collect();
    links.iter().for_each(|&link| rig.submit(link, auth_send(&negotiate(&[1], &[5]))));
    links
}

fn newly_answered(rig: &mut Rig, links: &[Link]) -> usize {
    links.iter().map(|&link| rig.receive(link).len()).sum()
}

#[test]
fn an_applicant_replaces_no_queue_and_keeps_no_controller_alive() {
    let (mut rig, admin, io) =
        Rig::attached(Attach { keep_alive_ms: 5000, ..keyed(Keys::ONE_WAY) });
    let (deadline_ns, hosts) = (rig.target.next_deadline_ns(), rig.target.attached_hosts());
    rig.advance_to(SECOND_NS);
    for attach in [admin.sibling(1), keyed(Keys::ONE_WAY)] {
        let [failing, leaving] = [(); 2].map(|()| rig.connect(attach).unwrap());
        assert_eq!(rig.target.attached_hosts(), hosts);
        rig.exchange(failing, &success2());
        [failing, leaving].into_iter().for_each(|link| rig.disconnect(link));
    }
    assert_eq!(rig.target.next_deadline_ns(), deadline_ns);
    rig.value(io, write(0, &[1; 512]));

    let successor = rig.admitted(admin.sibling(1));
    assert_eq!(rig.close_reason(io), Some(CloseReason::Replaced));
    rig.value(successor, flush());
}

#[test]
fn an_applicant_has_little_time_and_few_commands() {
    let mut rig = Rig::new();
    let [silent, talkative] = [(); 2].map(|()| rig.connect(keyed(Keys::ONE_WAY)).unwrap());
    rig.send(talkative, &talkative.wire.capsule(&keep_alive()).repeat(100));
    assert_eq!(rig.receive(talkative).len(), MAX_APPLICANT_COMMANDS);
    assert_eq!(rig.close_reason(talkative), Some(AuthFailure::TooManyCommands.into()));
    rig.disconnect(talkative);
    assert_eq!(rig.target.next_deadline_ns(), Some(AUTH_TIMEOUT_NS));
    rig.advance_to(AUTH_TIMEOUT_NS);
    assert_eq!(rig.close_reason(silent), Some(AuthFailure::TimedOut.into()));
}

#[test]
fn a_crowd_of_applicants_pushes_out_only_its_own() {
    let mut rig = Rig::new();
    let honest = rig.connect(elsewhere()).unwrap();
    let crowd: Vec<_> =
        (0..MAX_CONNECTIONS).map(|_| rig.connect(keyed(Keys::ONE_WAY)).unwrap()).collect();
    let (oldest, newest) = crowd.split_at(MAX_CONNECTIONS - (MAX_APPLICANTS - 1));
    assert!(oldest.iter().all(|&it| rig.close_reason(it) == Some(AuthFailure::CrowdedOut.into())));
    assert!(newest.iter().all(|&it| rig.close_reason(it).is_none()));
    rig.authenticate(honest, &offer_everything());
    rig.value(honest, get_csts());
    rig.attach(Attach::default());
}

#[test]
fn the_subsystems_of_a_thread_share_one_pace_of_exponentiations() {
    const TURN_NS: u64 = 300_000_000;
    let mut rigs = [Rig::new(), Rig::new()];
    let crowds = rigs.each_mut().map(|rig| crowd(rig, 4));
    let served = [0, TURN_NS - 1, TURN_NS, 2 * TURN_NS, 3 * TURN_NS].map(|now_ns| {
        [0, 1].map(|index| {
            rigs[index].advance_to(now_ns);
            newly_answered(&mut rigs[index], &crowds[index])
        })
    });
    assert_eq!(served, [[1, 0], [0, 0], [1, 0], [0, 1], [1, 0]]);
    assert_eq!(rigs[1].status(crowds[1][3], auth_receive()), SEQUENCE_ERROR, "Send is not done");
}

#[test]
fn a_backlog_barely_delays_a_host_at_another_address() {
    let mut rig = Rig::new();
    let crowd = crowd(&mut rig, 100);
    let [easy, strict] = [(); 2].map(|()| rig.connect(elsewhere()).unwrap());
    assert_eq!(rig.authenticate(easy, &offer_everything())[9], 0, "the null group");
    assert_eq!(rig.now_ns, 0);
    rig.authenticate(strict, &negotiate(&[1], &[1]));
    assert_eq!(newly_answered(&mut rig, &crowd), 3);
}

#[test]
fn an_applicant_goes_with_its_controller_or_subsystem_and_cannot_overfill_it() {
    let (mut rig, admin, _) = Rig::attached(keyed(Keys::ONE_WAY));
    let io = rig.connect(admin.sibling(2)).unwrap();
    rig.value(admin, set_cc(0));
    assert_eq!(rig.close_reason(io), Some(CloseReason::ControllerReset));

    let [late, idle] = [(); 2].map(|()| rig.connect(keyed(Keys::ONE_WAY)).unwrap());
    (1..MAX_CONTROLLERS).for_each(|_| _ = rig.connect(Attach::default()).unwrap());
    rig.authenticate(late, &offer_everything());
    assert_eq!(rig.close_reason(late), Some(Refusal::Busy.into()));
    rig.target.close_all(rig.now_ns);
    assert_eq!(rig.close_reason(idle), Some(CloseReason::SubsystemClosed));
}
