//! Features, log pages, events, Abort and keep-alive.

use block::BlockError;
use nvme::limits::{MAX_ERROR_ENTRIES, MAX_EVENT_REQUESTS};
use nvme::tcp::CloseReason;
use vdisk::frontend::FrontEnd;

use crate::host::command::*;
use crate::host::*;

#[test]
fn only_fabrics_commands_work_before_the_controller_is_enabled() {
    let mut rig = Rig::new();
    let admin = rig.connect(Attach::default()).unwrap();
    assert_eq!(rig.value(admin, get_csts()), 0);
    assert_eq!(rig.status(admin, identify(1, 0)), SEQUENCE_ERROR);
    assert_eq!(rig.status(admin, Attach::default().command()), SEQUENCE_ERROR);
    assert_eq!(rig.status(admin, set_cc(1).dword(11, 0x1c)), INVALID_FIELD);
    assert_eq!(rig.status(admin, fabrics(0x05)), INVALID_OPCODE);
}

#[test]
fn features_are_granted_kept_or_refused() {
    let (mut rig, admin, _) = Rig::plain();
    assert_eq!(rig.value(admin, set_feature(0x07, 0x3_0003)), 0xf_000f);
    assert_eq!(rig.status(admin, set_feature(0x07, 0xffff)), INVALID_FIELD);
    rig.value(admin, set_feature(0x0b, 0x100));
    assert_eq!(rig.value(admin, get_feature(0x0b)), 0x100);
    for fid in [0x01, 0x02, 0x04, 0x05, 0x0a] {
        let value = rig.value(admin, get_feature(fid)) as u32;
        assert_eq!(rig.status(admin, set_feature(fid, value)), 0);
        assert_eq!(rig.status(admin, set_feature(fid, value + 1)), DNR | 0x10e);
    }
    assert_eq!(rig.status(admin, set_feature(0x0b, 0).set(43, &[0x80])), DNR | 0x10d);
    assert_eq!(rig.status(admin, set_feature(0x06, 1)), INVALID_FIELD, "a write cache");
}

#[test]
fn nvme_cli_can_list_features_and_properties_by_trying_each() {
    let (mut rig, admin, _) = Rig::plain();
    for absent in [get_feature(0x03), fabrics(0x04).dword(11, 0x0c), get_cap().dword(10, 0)] {
        assert_eq!(rig.status(admin, absent), INVALID_FIELD & !DNR);
    }
}

#[test]
fn the_logs_that_tools_read_are_served() {
    let (mut rig, admin, io) = Rig::plain();
    rig.value(io, write(0, &[1; 1024]));
    rig.data(io, read(0, 2001));
    rig.data(io, read(0, 1));
    let health = rig.data(admin, get_log(0x02, 0, 512));
    assert_eq!([0, 32, 48, 64, 80].map(|offset| field(&health, offset, 1)), [0, 3, 1, 2, 1]);
    assert_eq!(rig.data(admin, get_log(0x01, 0, 4096)), [0; 4096]);
    assert_eq!(text(&rig.data(admin, get_log(0x03, 8, 8)), 0, 8), env!("CARGO_PKG_VERSION"));
    for (offset, len) in [(2, 4), (516, 4), (u64::MAX - 3, 4), (0, (1 << 20) + 4)] {
        assert_eq!(rig.status(admin, get_log(0x02, offset, len)), INVALID_FIELD);
    }
}

#[test]
fn a_controller_logs_its_own_latest_failures_but_not_miscompares() {
    let (mut rig, admin, io) = Rig::plain();
    let (other, _) = rig.attach(Attach::default());
    (0..100).for_each(|_| _ = rig.status(admin, identify(0, 2).with_cid(4)));
    rig.submit(io, read(77, 1).with_cid(5));
    let request = rig.requests().remove(0);
    rig.fail(request, BlockError::Unreadable);
    rig.response(io);
    rig.run(io, &compare_and_write(0, 1, 2));

    assert_eq!(usize::from(rig.data(admin, identify(1, 0))[262]) + 1, MAX_ERROR_ENTRIES, "ELPE");
    let log = rig.data(admin, get_log(0x01, 0, 64 * MAX_ERROR_ENTRIES));
    // The count, SQID, CID, status, LBA and NSID.
    let fields = [(0, 8), (8, 2), (10, 2), (12, 2), (16, 8), (24, 4)];
    let entry = |index: usize| fields.map(|(offset, len)| field(&log, index * 64 + offset, len));
    assert_eq!(entry(0), [101, 1, 5, 0x4281 << 1, 77, 1]);
    assert_eq!(entry(MAX_ERROR_ENTRIES - 1), [38, 0, 4, 0x400b << 1, 0, 2]);
    let counts = [admin, other].map(|link| {
        let health = rig.data(link, get_log(0x02, 0, 512));
        (field(&health, 160, 8), field(&health, 176, 8))
    });
    assert_eq!(counts, [(1, 101), (1, 0)], "media errors, and log entries");
}

#[test]
fn a_resize_is_reported_once_until_the_changed_list_is_read() {
    let (mut rig, admin, io) = Rig::plain();
    rig.submit(admin, event_request().with_cid(31));
    rig.target.set_size_bytes(8192);
    assert_eq!(rig.receive(admin), [], "notices are off until the host turns them on");
    rig.submit(admin, set_feature(0x0b, 0x100));
    let pdus = rig.receive(admin);
    assert!(matches!(
        pdus[..],
        [_, Pdu::Response(Cqe { cid: 31, status: 0, result: 0x04_0002, .. })]
    ));

    rig.submit(admin, event_request().with_cid(32));
    rig.target.set_size_bytes(4096);
    let changed = get_log(0x04, 0, 8);
    assert_eq!(field(&rig.data(admin, changed.clone().set(41, &[0x80])), 0, 8), 1, "retained");
    assert_eq!(field(&rig.data(admin, changed.clone()), 0, 8), 1);
    assert_eq!(field(&rig.data(admin, changed), 0, 8), 0);
    assert_eq!(field(&rig.data(admin, identify(0, 1)), 0, 8), 8);
    assert_eq!(rig.status(io, read(8, 1)), LBA_OUT_OF_RANGE);

    rig.target.set_size_bytes(4096);
    assert_eq!(rig.receive(admin), [], "the same size is no news");
    rig.target.set_size_bytes(8192);
    assert_eq!(rig.response(admin).cid, 32);
}

#[test]
fn event_requests_are_parked_up_to_the_limit_and_forgotten_by_a_reset() {
    let (mut rig, admin, _) = Rig::plain();
    for _ in 0..2 {
        (0..MAX_EVENT_REQUESTS).for_each(|_| rig.submit(admin, event_request()));
        assert_eq!(rig.status(admin, event_request().with_cid(1)), DNR | 0x105);
        rig.value(admin, set_cc(0));
        rig.value(admin, set_cc(CC_ENABLE));
    }
}

#[test]
fn keep_alive_is_answered_under_a_stalled_store_and_its_expiry_ends_every_queue() {
    let (mut rig, admin, io) = Rig::attached(Attach { keep_alive_ms: 30_000, ..Attach::default() });
    let (_, bystander) = rig.attach(Attach::default());
    rig.submit(io, read(0, 1));
    assert_eq!(rig.requests().len(), 1);
    rig.advance_to(29 * SECOND_NS);
    rig.value(admin, keep_alive());
    assert_eq!(rig.target.next_deadline_ns(), Some(59 * SECOND_NS));
    rig.advance_to(59 * SECOND_NS - 1);
    rig.value(admin, get_csts());
    assert_eq!(rig.close_reason(io), None);

    rig.advance_to(59 * SECOND_NS);
    assert_eq!(
        [admin, io].map(|link| rig.close_reason(link)),
        [Some(CloseReason::KeepAliveExpired); 2]
    );
    rig.value(bystander, flush());
}

#[test]
fn the_keep_alive_timer_can_be_set_and_is_rounded_up_to_seconds() {
    let (mut rig, admin, _) = Rig::plain();
    assert_eq!(rig.target.next_deadline_ns(), None);
    rig.value(admin, set_feature(0x0f, 1500));
    assert_eq!(rig.value(admin, get_feature(0x0f)), 2000);
    assert_eq!(rig.target.next_deadline_ns(), Some(2 * SECOND_NS));
}

#[test]
fn each_io_connect_restarts_the_keep_alive_timer() {
    let mut rig = Rig::new();
    let admin = rig.enabled_controller(Attach { keep_alive_ms: 5000, ..Attach::default() });
    for queue_id in 1..=3 {
        rig.advance_to(u64::from(queue_id) * 4 * SECOND_NS);
        rig.connect(admin.sibling(queue_id)).unwrap();
    }
    rig.advance_to(16 * SECOND_NS);
    rig.refusal(Attach { host_id: 8, ..admin.sibling(4) });
    assert_eq!(rig.target.next_deadline_ns(), Some(17 * SECOND_NS));
}

#[test]
fn the_room_for_a_reply_is_checked_before_its_page_is_looked_for() {
    let (mut rig, admin, _) = Rig::plain();
    for no_such_page in [get_log(0x6f, 0, 1 << 20), identify(0xff, 0)] {
        assert_eq!(rig.status(admin, no_such_page.sgl_length(4)), SGL_LENGTH_INVALID);
    }
}
