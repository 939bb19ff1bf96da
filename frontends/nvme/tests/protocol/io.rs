//! The NVM commands, and how their data travels.

use block::{BlockError, Buf, SendQueue};
use vdisk::Reply;
use vdisk::frontend::{FrontEnd, Sockets};

use crate::host::command::*;
use crate::host::*;

const SECTORS: u64 = DISK_BYTES as u64 / 512;

#[test]
fn data_comes_back_whichever_way_it_went_and_with_any_digests() {
    for wire in Wire::all() {
        let (mut rig, _, io) = Rig::attached(Attach { wire, ..Attach::default() });
        for (seed, len, in_capsule) in
            [(1, 512, true), (2, 32768, true), (3, 512, false), (4, 1 << 20, false)]
        {
            let data = pattern(seed, len);
            let command = write(3, &data).with_cid(0xf123);
            rig.value(io, if in_capsule { command } else { command.by_r2t() });
            assert!(rig.disk[3 * 512..][..len] == data);
            assert!(rig.data(io, read(3, len / 512).with_cid(0xffff)) == data);
        }
    }
}

#[test]
fn one_r2t_covers_a_write_whose_pdus_interleave_with_others() {
    let (mut rig, _, io) = Rig::plain();
    let data = pattern(0, 2048);
    let ttags = [0, 1].map(|cid| rig.solicited(io, write(4 * u64::from(cid), &data).with_cid(cid)));
    for (cid, offset) in [(1, 0), (0, 0), (0, 1024), (1, 1024)] {
        assert_eq!(rig.receive(io), []);
        rig.send(
            io,
            &io.wire.h2c_data(cid, ttags[usize::from(cid)], offset, &data[offset..][..1024]),
        );
    }
    rig.run_store();
    assert_eq!(rig.receive(io).len(), 2);
    assert_eq!(rig.disk[..4096], data.repeat(2));
}

#[test]
fn padding_is_sent_when_asked_for_and_skipped_when_received() {
    for hpda in [1, 7, 31] {
        let wire = Wire { hpda, ..Wire::DIGESTS };
        let (mut rig, _, io) = Rig::attached(Attach { wire, ..Attach::default() });
        let command = write(0, &pattern(hpda, 512));
        rig.send(io, &wire.frame(0x04, &command.sqe, 52, &command.data));
        rig.run_store();
        assert_eq!(rig.response(io).status, 0);
        assert_eq!(rig.data(io, read(0, 1)), command.data);
    }
}

#[test]
fn the_sq_head_follows_commands_round_the_queue() {
    let (mut rig, _, io) = Rig::attached(Attach { sqsize: 3, ..Attach::default() });
    assert_eq!([(); 5].map(|()| rig.execute(io, read(0, 1)).0.sq_head), [2, 3, 0, 1, 2]);
}

#[test]
fn data_stands_in_for_the_response_only_without_sq_flow_control() {
    let (mut rig, _, io) = Rig::attached(Attach { sq_flow_control: false, ..Attach::default() });
    rig.submit(io, read(0, 1).with_cid(4));
    rig.run_store();
    assert_eq!(rig.receive(io), [Pdu::Data { cid: 4, success: true, data: vec![0; 512] }]);
    assert_eq!(rig.execute(io, flush()).0.sq_head, 0xffff);
}

#[test]
fn a_write_completes_only_when_durable_so_flush_waits_for_nothing() {
    let (mut rig, _, io) = Rig::plain();
    rig.submit(io, write(0, &[1; 512]).with_cid(1));
    let requests = rig.requests();
    rig.value(io, flush().with_cid(2));
    rig.value(io, flush().dword(1, u32::MAX));
    rig.complete_all(requests);
    assert_eq!(rig.response(io).cid, 1);
}

#[test]
fn write_zeroes_may_exceed_the_transfer_limit() {
    let (mut rig, _, io) = Rig::plain();
    rig.disk.fill(1);
    rig.value(io, write_zeroes(1, 65536));
    assert_eq!(rig.disk.iter().position(|&byte| byte == 0), Some(512));
    assert_eq!(rig.disk.iter().rposition(|&byte| byte == 0), Some(512 + (32 << 20) - 1));
}

#[test]
fn deallocate_zeroes_256_ranges_to_the_sector() {
    let ranges: Vec<_> = (0..256).map(|index| (index * 5 + 1, index as u32 % 4)).collect();
    let mut expected = vec![1; 1 << 20];
    for &(first, count) in &ranges {
        expected[first as usize * 512..][..count as usize * 512].fill(0);
    }
    for command in [deallocate(&ranges), deallocate(&ranges).by_r2t()] {
        let (mut rig, _, io) = Rig::plain();
        rig.disk[..1 << 20].fill(1);
        rig.value(io, command);
        assert!(rig.data(io, read(0, 2048)) == expected);
    }
}

#[test]
fn commands_that_are_invalid_or_empty_never_reach_the_store() {
    let (mut rig, _, io) = Rig::plain();
    for (command, status) in [
        (read(SECTORS, 1), LBA_OUT_OF_RANGE),
        (read(u64::MAX, 2), LBA_OUT_OF_RANGE),
        (write(SECTORS - 1, &[0; 1024]), LBA_OUT_OF_RANGE),
        (write(1 << 55, &[0; 512]).by_r2t(), LBA_OUT_OF_RANGE),
        (write_zeroes(SECTORS - 1, 2), LBA_OUT_OF_RANGE),
        (deallocate(&[(0, 1), (SECTORS, 1)]), LBA_OUT_OF_RANGE),
        (read(0, 2049), INVALID_FIELD),
        (write(0, &[0; 512]).fused(3), INVALID_FIELD),
        (read(0, 1).dword(1, 2), INVALID_NAMESPACE),
        (read(0, 1).sgl_length(1024), SGL_LENGTH_INVALID),
        (write(0, &[0; 512]).dword(12, 1), SGL_LENGTH_INVALID),
        (write(0, &[0; 1024]).dword(12, 0).sgl_length(512), SGL_LENGTH_INVALID),
        (deallocate(&[(0, 1), (1, 1)]).with_data(&[0; 16]), SGL_LENGTH_INVALID),
        (write(0, &[0; 512]).set(39, &[0x40]), DNR | 0x011),
        (write(0, &[0; 512]).dword(6, 8), DNR | 0x016),
        (Attach::default().command(), SEQUENCE_ERROR),
        (deallocate(&[(0, 0)]), 0),
        (deallocate(&[(0, 8)]).dword(11, 0b11), 0),
    ] {
        rig.submit(io, command);
        assert!(!rig.target.has_outstanding_io());
        assert_eq!(rig.response(io).status, status);
    }
    rig.data(io, read(SECTORS - 1, 1));
}

#[test]
fn the_stores_errors_have_statuses_and_none_is_about_paths() {
    let (mut rig, _, io) = Rig::plain();
    for (error, status) in [
        (BlockError::OutOfRange, LBA_OUT_OF_RANGE),
        (BlockError::NoSpace, DNR | 0x081),
        (BlockError::Unreadable, DNR | 0x281),
        (BlockError::Unavailable, 0x082),
    ] {
        for command in [read(0, 1), write(0, &[0; 512]), deallocate(&[(0, 1); 40])] {
            rig.submit(io, command);
            let mut requests = rig.requests();
            rig.fail(requests.remove(0), error);
            rig.complete_all(requests);
            assert_eq!(rig.response(io).status, status);
            assert!(!rig.target.has_outstanding_io());
        }
    }
}

#[test]
fn a_host_that_enables_acre_is_told_to_pause_while_the_namespace_is_not_ready() {
    const CRD1: u16 = 1 << 11;
    let (mut rig, admin, io) = Rig::plain();
    assert_eq!(rig.data(admin, identify(1, 0))[128..130], [60, 0], "CRDT1, in tenths of a second");
    let behavior = |acre| [&[acre][..], &[0; 511]].concat();
    let set = |acre| set_feature(0x16, 0).with_data(&behavior(acre));
    for (acre, command, status) in [(1, set(1), CRD1 | 0x082), (0, set(0).by_r2t(), 0x082)] {
        assert_eq!(rig.status(admin, command), 0);
        assert_eq!(rig.data(admin, get_feature(0x16).sgl_length(512)), behavior(acre));
        rig.submit(io, read(0, 1));
        let request = rig.requests().remove(0);
        rig.fail(request, BlockError::Unavailable);
        assert_eq!(rig.response(io).status, status);
    }
    assert_eq!(rig.status(admin, set(2)), DNR | 0x002);
    assert_eq!(rig.status(admin, set_feature(0x16, 1)), DNR | 0x00f);
}

#[test]
fn a_short_read_fails_and_a_stray_completion_is_ignored() {
    let (mut rig, _, io) = Rig::plain();
    rig.submit(io, read(0, 2));
    let (tag, _) = rig.target.poll_request().unwrap();
    for tag in [tag, tag, u64::MAX] {
        rig.target.handle_completion(tag, Ok(Reply::Data(&[Buf::copy_from(&[0; 512])])));
    }
    assert_eq!(rig.response(io).status, 0x006);
}

#[test]
fn once_warm_nothing_is_allocated_and_read_data_is_not_copied() {
    let (mut rig, _, io) = Rig::attached(Attach { wire: Wire::DIGESTS, ..Attach::default() });
    let commands = [read(0, 8), write(0, &[1; 4096])].map(|command| io.wire.capsule(&command));
    let (batch, block) = (commands.concat().repeat(16), [Buf::copy_from(&[2; 4096])]);
    let mut sending = SendQueue::default();
    let mut turn = || {
        rig.send(io, &batch);
        while let Some((tag, _)) = rig.target.poll_request() {
            rig.target.handle_completion(tag, Ok(Reply::Data(&block)));
        }
        while rig.target.poll_event().is_some() {}
        assert!(rig.target.swap_output(io.id, &mut sending));
        assert_eq!(
            sending.slices().filter(|slice| slice.as_ptr() == block[0].as_ptr()).count(),
            16
        );
        sending.advance(sending.len());
    };
    (0..2).for_each(|_| turn());
    assert_eq!(allocation_counter::measure(|| (0..100).for_each(|_| turn())).count_total, 0);
}
