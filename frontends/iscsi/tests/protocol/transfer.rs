//! Data, residuals and the order of commands.

use block::{BlockOp, Buf, SendQueue};
use vdisk::Op;
use vdisk::frontend::{FrontEnd, Sockets};

use crate::host::cdb::*;
use crate::host::*;

#[test]
fn r2ts_ask_for_the_rest_one_burst_at_a_time() {
    let rig = Rig::default();
    let mut host = rig.attach_with(1, "InitialR2T=No FirstBurstLength=1024 MaxBurstLength=2048");
    let itt = host.start(write(3, &pattern(1, 11)));
    for expected in [[0, 1024, 2048], [1, 3072, 2048], [2, 5120, 512]] {
        let [r2t] = &host.take(itt)[..] else { panic!("one R2T is outstanding") };
        assert_eq!([36, 40, 44].map(|at| r2t.word(at)), expected);
        // Windows puts anything in the LUN field.
        host.data_for(r2t).into_iter().for_each(|pdu| host.send(&pdu.put(8, &[0xff; 8])));
    }
    let response = host.take(itt).remove(0);
    assert_eq!((response.header[3], response.word(36)), (0, 3), "GOOD, and the ExpDataSN");
    assert!(rig.contents(3, 11) == pattern(1, 11));
}

#[test]
fn a_first_burst_that_ends_early_is_made_up_by_r2t() {
    let rig = Rig::default();
    let mut host = rig.attach_with(1, "InitialR2T=No MaxRecvDataSegmentLength=512");
    let pdus = host.pdus_of(write(0, &pattern(2, 4)));
    host.send(&pdus[0]);
    host.send(&pdus[1].clone().put(1, &[FINAL]));
    assert_eq!(host.inbox()[0].word(40), 1024);
    assert_eq!(host.poll(pdus[0].itt()), Some(Reply::default()));
    assert!(rig.contents(0, 4) == pattern(2, 4));
}

#[test]
fn a_failed_write_is_answered_only_after_its_unsolicited_data() {
    let mut host = Rig::default().attach_with(1, "InitialR2T=No MaxRecvDataSegmentLength=512");
    let pdus = host.pdus_of(write(SECTORS, &pattern(2, 2)));
    host.send(&pdus[0]);
    assert!(host.inbox().is_empty());
    host.send(&pdus[1]);
    let reply = host.poll(pdus[0].itt()).unwrap();
    assert_eq!((reply.codes(), reply.residual), ([5, 0x21, 0], 1024));
}

#[test]
fn a_read_reports_what_did_not_fit_or_was_not_needed() {
    let (_, mut host) = attached();
    host.good(write(0, &pattern(3, 2)));
    for (expected_bytes, residual) in [(0, -1024), (201, -823), (1024, 0), (5000, 3976)] {
        let data = pattern(3, 2)[..expected_bytes.min(1024)].to_vec();
        let reply = host.run(read(0, 2).reading(expected_bytes));
        assert_eq!(reply, Reply { data, residual, ..Reply::default() });
    }
}

#[test]
fn a_write_takes_no_more_than_both_lengths_allow() {
    let (rig, mut host) = attached();
    assert_eq!(host.run(write(0, &[0; 512]).writing(&[1; 1024])).residual, 512);
    assert_eq!(host.run(write(2, &[0; 1024]).writing(&[2; 512])).residual, -512);
    let ragged = host.run(write(4, &[0; 1024]).writing(&[3; 700]));
    assert_eq!((ragged.codes(), ragged.residual), ([5, 0x0e, 3], -324));
    assert_eq!(host.sense_of(ranged(0x2a, 5, 1).reading(512)), [5, 0x0e, 3]);
    assert!(rig.contents(0, 6) == [1, 0, 2, 0, 0, 0].map(|byte| [byte; 512]).concat());
}

#[test]
fn a_command_outside_the_window_is_ignored_with_its_data() {
    let (rig, mut host) = attached();
    let (next, last) = (host.cmd_sn, host.max_cmd_sn);
    for cmd_sn in [next.wrapping_sub(1), last.wrapping_add(1)] {
        host.cmd_sn = cmd_sn;
        let itt = host.start(write(0, &[1; 512]));
        assert_eq!((host.poll(itt), rig.contents(0, 1)), (None, vec![0; 512]));
    }
    host.cmd_sn = last;
    host.good(test_unit_ready());
}

#[test]
fn an_ordered_command_runs_alone_and_head_of_queue_runs_at_once() {
    let (rig, mut host) = attached();
    rig.pause();
    let first = host.start(write(0, &pattern(1, 256)));
    host.start(write(0, &[2; 512]).with_attribute(2));
    let last = host.start(read(0, 1));
    assert_eq!(rig.pending(), 0, "the first still waits for its data");
    host.good(inquiry().with_attribute(3));
    assert_eq!(host.poll(first), None);
    for _ in 0..3 {
        assert_eq!(rig.pending(), 1);
        rig.complete(0);
    }
    assert_eq!(host.poll(last).unwrap().data, [2; 512]);
}

#[test]
fn a_ping_is_echoed_unless_it_asks_not_to_be() {
    let mut host = Rig::default().attach_with(1, "DataDigest=CRC32C MaxRecvDataSegmentLength=512");
    let echo = host.ask(Pdu::nop(b"hello"));
    assert_eq!((echo.opcode(), echo.word(20), &echo.data[..]), (NOP_IN, NONE, &b"hello"[..]));
    assert_eq!(host.ask(Pdu::nop(&[1; 600])).data, [1; 512]);
    host.send(&Pdu::nop(&[]).set(16, NONE));
    assert!(host.inbox().is_empty());
}

#[test]
fn pipelined_commands_allocate_nothing_and_reads_are_not_copied() {
    let rig = Rig::default();
    let mut host =
        rig.attach_with(1, &format!("{USUAL_KEYS} HeaderDigest=CRC32C DataDigest=CRC32C"));
    let (small, large) = (pattern(1, 8), pattern(2, 128));
    let batch = [read(0, 8), write(0, &small), write(8, &large), unmap(&[(0, 8), (16, 8)])];
    let batch = [&batch[..], &[compare_and_write(0, &[0; 512], &[1; 512])]].concat();
    let turns = Vec::from_iter((0..20).map(|_| {
        let pdus = batch.iter().cycle().take(40).flat_map(|command| host.pdus_of(command.clone()));
        Vec::from_iter(pdus.flat_map(|pdu| pdu.encode((true, true))))
    }));
    let (pieces, mut sending) = ([Buf::copy_from(&small)], SendQueue::default());
    let World { target, sockets, .. } = &mut *rig.world();
    let mut turn = |input: &Vec<u8>| {
        assert_eq!(target.handle_input(sockets[0].id, input, 0), input.len());
        while let Some((tag, request)) = target.poll_request() {
            let is_read = matches!(request.op, Op::Block(BlockOp::Read { .. }));
            target.handle_completion(tag, Ok(vdisk::Reply::Data(&pieces[..is_read.into()])));
        }
        while target.poll_event().is_some() {}
        target.swap_output(sockets[0].id, &mut sending);
        assert_eq!(sending.slices().filter(|it| it.as_ptr() == pieces[0].as_ptr()).count(), 8);
        sending.advance(sending.len());
    };
    turns[..3].iter().for_each(&mut turn);
    assert_eq!(allocation_counter::measure(|| turns[3..].iter().for_each(turn)).count_total, 0);
}

#[test]
fn a_read_of_the_wrong_length_is_not_passed_on() {
    let (rig, mut host) = attached();
    let pdu = host.pdus_of(read(0, 2)).remove(0);
    rig.act(|world| {
        world.send(0, &pdu.encode(host.digests));
        let (tag, _) = world.target.poll_request().unwrap();
        let short = [Buf::copy_from(&[0; 512])];
        world.target.handle_completion(tag, Ok(vdisk::Reply::Data(&short)));
    });
    assert_eq!(host.poll(pdu.itt()).unwrap().codes(), [4, 0x44, 0]);
}
