//! The Abort command.

use nvme::limits::{MAX_SOLICITED_BYTES, MAX_TRANSFER_BYTES};
use vdisk::frontend::FrontEnd;

use crate::host::command::*;
use crate::host::*;

#[test]
fn a_command_that_has_not_reached_the_store_is_aborted() {
    let (mut rig, admin, io) = Rig::plain();
    let [first, second] = compare_and_write(0, 0, 1);
    for (commands, statuses) in [
        (&[write(0, &[1; 512]).with_cid(2)][..], &[(2, ABORTED)][..]),
        (&[read(0, 1).with_cid(2)], &[(2, ABORTED)]),
        (&[first.clone().with_cid(2)], &[(2, ABORTED)]),
        (&[first, second], &[(1, FAILED_FUSED), (2, ABORTED)]),
    ] {
        commands.iter().for_each(|command| rig.submit(io, command.clone()));
        rig.submit(admin, abort(1, 2));
        assert_eq!(rig.response(admin).result, 0);
        assert_eq!(rig.statuses(io), statuses);
        assert!(!rig.target.has_outstanding_io());
    }
}

#[test]
fn a_command_that_waits_for_memory_is_aborted_and_the_rest_go_on() {
    const FITTING: u16 = (MAX_SOLICITED_BYTES / MAX_TRANSFER_BYTES) as u16;
    for command in [read(0, 2048), write(0, &[1; MAX_TRANSFER_BYTES]).by_r2t()] {
        let (mut rig, admin, io) = Rig::plain();
        (0..=FITTING).for_each(|cid| rig.submit(io, command.clone().with_cid(cid)));
        let r2ts = rig.receive(io);
        rig.submit(admin, abort(1, FITTING));
        assert_eq!(rig.response(admin).result, 0);
        assert_eq!(rig.statuses(io), [(FITTING, ABORTED)]);
        for pdu in r2ts {
            let Pdu::R2t { cid, ttag, .. } = pdu else { panic!("{pdu:?}") };
            rig.send(io, &io.wire.h2c_data(cid, ttag, 0, &command.data));
        }
        rig.run_store();
        let is_success = |pdu: &&Pdu| matches!(pdu, Pdu::Response(Cqe { status: 0, .. }));
        assert_eq!(rig.receive(io).iter().filter(is_success).count(), usize::from(FITTING));
    }
}

#[test]
fn abort_reaches_only_the_queue_it_names_on_its_own_controller() {
    let (mut rig, admin, io) = Rig::plain();
    let (other, _) = rig.attach(Attach::default());
    rig.submit(io, write(0, &[1; 512]).with_cid(2));
    for (link, command) in [(other, abort(1, 2)), (admin, abort(2, 2)), (admin, abort(1, 3))] {
        rig.submit(link, command);
        assert_eq!(rig.response(link).result, 1);
    }
    assert_eq!(rig.run(io, &[]), [(2, 0)]);
}

#[test]
fn a_parked_event_request_can_be_aborted() {
    let (mut rig, admin, _) = Rig::plain();
    let commands = [event_request().with_cid(9), abort(0, 9).with_cid(1)];
    assert_eq!(rig.run(admin, &commands), [(9, ABORTED), (1, 0)]);
    assert_eq!(rig.value(admin, abort(0, 9)), 1);
}
