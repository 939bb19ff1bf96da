//! What ESXi needs of an iSCSI target, one need to a test. The host is the tests' own, not ESXi.

use block::BlockError;
use iscsi::limits::COMMAND_WINDOW;
use iscsi::{CloseReason, Refusal, Target};
use vdisk::frontend::{ExportConfig, FrontEnd};

use crate::host::cdb::*;
use crate::host::*;

const ABORT_TASK: u8 = 1;
const LUN_RESET: u8 = 5;

/// A host of another vDisk's target.
fn neighbour() -> Host {
    let rig = Rig::default();
    rig.world().target = Target::new(&ExportConfig { uuid: UUIDS[1], ..config((1 << 40) / 512) });
    rig.attach(1)
}

#[test]
fn residuals_count_immediate_data_and_every_data_out() {
    let keys = "InitialR2T=No FirstBurstLength=16384 MaxBurstLength=32768";
    let mut host = Rig::default().attach_with(1, keys);
    for sectors in [1, 16, 17, 32, 33, 200] {
        assert_eq!(host.run(write(0, &pattern(1, sectors))), Reply::default());
    }
    assert_eq!(host.run(compare_and_write(0, &pattern(1, 1), &[0; 512])), Reply::default());
    assert_eq!(host.run(write_same(0, 64, 1)), Reply::default());
    assert_eq!(host.run(unmap(&[(0, 8)])), Reply::default());
}

#[test]
fn reserve_6_and_release_6_lock_the_lun() {
    let (rig, mut first) = attached();
    let mut second = rig.attach(2);
    first.good(reserve());
    second.good(release());
    assert_eq!([reserve(), read(0, 1)].map(|command| second.run(command).status), [CONFLICT; 2]);
    first.good(write(0, &[1; 512]));
    first.good(release());
    second.good(reserve());
}

#[test]
fn of_two_racing_heartbeats_one_wins_and_a_neighbouring_write_fails_neither() {
    let rig = Rig::default();
    let mut hosts = [1, 2, 3].map(|isid| rig.attach(isid));
    rig.pause();
    let itts = [
        hosts[0].start(compare_and_write(0, &[0; 512], &[1; 512])),
        hosts[1].start(compare_and_write(0, &[0; 512], &[2; 512])),
        hosts[2].start(write(1, &[3; 512])),
    ];
    rig.complete(1);
    rig.resume();
    assert_eq!([0, 1, 2].map(|index| hosts[index].poll(itts[index]).unwrap().status), [0, 2, 0]);
    assert_eq!(rig.contents(0, 2), [[1; 512], [3; 512]].concat());
}

#[test]
fn compare_and_write_states_its_limit_and_the_offset_of_a_mismatch() {
    let (_, mut host) = attached();
    assert_eq!(host.good(vpd(0xb0))[5], 1);
    let mut expected = [0; 512];
    expected[300] = 1;
    let reply = host.run(compare_and_write(9, &expected, &[2; 512]));
    assert_eq!((reply.codes(), reply.residual), ([0x0e, 0x1d, 0], 0));
    assert_eq!((reply.sense[0], be(&reply.sense[3..7])), (0xf0, 300));
}

#[test]
fn compare_and_write_is_atomic_with_respect_to_reserve() {
    let (rig, mut locker) = attached();
    let mut reserver = rig.attach(2);
    rig.pause();
    let before = locker.start(compare_and_write(0, &[0; 512], &[1; 512]));
    let reservation = reserver.start(reserve());
    assert_eq!(locker.run(compare_and_write(1, &[0; 512], &[1; 512])).status, CONFLICT);
    rig.complete(0);
    assert_eq!(reserver.poll(reservation), None, "the write half has yet to land");
    rig.complete(0);
    assert_eq!(
        [locker.poll(before), reserver.poll(reservation)].map(|it| it.unwrap().status),
        [0; 2]
    );
}

#[test]
fn write_same_16_zeroes_with_and_without_unmap() {
    let (rig, mut host) = attached();
    assert_eq!(be(&host.good(vpd(0xb0))[36..44]), 32768);
    for flags in [0, 0x08] {
        host.good(write_same(0, 2050, 7).with_byte(1, flags));
        host.good(write_same(1, 2048, 0).with_byte(1, flags));
        assert!(rig.contents(0, 2050) == [&[7; 512][..], &[0; 1 << 20], &[7; 512]].concat());
    }
}

#[test]
fn unmap_is_advertised_in_all_three_places() {
    let (_, mut host) = attached();
    assert_eq!(host.good(read_capacity())[14], 0xc0);
    assert_eq!(host.good(vpd(0xb2))[5..7], [0xe4, 2]);
    let limits = host.good(vpd(0xb0));
    assert_eq!((be(&limits[20..24]), be(&limits[24..28])), (1 << 20, 256));
}

#[test]
fn unmap_granularity_is_under_1_mib_and_any_alignment_is_accepted() {
    let (rig, mut host) = attached();
    assert_eq!(be(&host.good(vpd(0xb0))[28..32]), 8);
    host.good(write_same(0, 24, 7));
    host.good(unmap(&[(3, 18)]));
    assert!(rig.contents(0, 24) == [&[7; 3 * 512][..], &[0; 18 * 512], &[7; 3 * 512]].concat());
}

#[test]
fn after_a_failed_extended_copy_the_host_can_copy_for_itself() {
    let (_, mut host) = attached();
    let elsewhere = vdisk::DeviceId([0x60; 16]);
    assert_eq!(host.sense_of(extended_copy(&[device(0), elsewhere], &[(0, 0, 8)]))[0], 0x0a);
    let data = host.good(read(0, 8));
    host.good(write(8, &data));
}

#[test]
fn extended_copy_takes_the_naa_id_of_vpd_83h_and_block_segments() {
    let (rig, mut host) = attached();
    assert!(host.good(inquiry())[5] & 0x08 != 0 && host.good(vpd(0))[4..].contains(&0x8f));
    let ids = [host.good(vpd(0x83)), neighbour().good(vpd(0x83))];
    let ids = ids.map(|page| vdisk::DeviceId(page[8..24].try_into().unwrap()));
    host.good(write(2048, &pattern(1, 2048)));
    host.good(extended_copy(&ids, &[(0, 0, SECTORS as u16)]));
    assert!(rig.world().store.vdisks[1].bytes[1 << 20..2 << 20] == pattern(1, 2048));
}

#[test]
fn every_lun_has_the_same_product_identification() {
    for mut host in [attached().1, neighbour()] {
        assert_eq!(&host.good(inquiry())[8..32], b"SIDESTEPvDisk           ");
    }
}

#[test]
fn vpd_83h_has_an_naa_designator_for_the_logical_unit() {
    assert_eq!(attached().1.good(vpd(0x83))[4..8], [0x01, 0x03, 0, 16]);
}

#[test]
fn the_identity_is_naa_6_and_lun_0_on_every_path_and_after_a_restart() {
    let (rig, first) = attached();
    for mut host in [first, rig.attach(2), attached().1] {
        assert_eq!(hex::encode(&host.good(vpd(0x83))[8..24]), "6000000789ab4def8123456789abcdef");
        assert_eq!(host.good(report_luns()), [[0, 0, 0, 8], [0; 4], [0; 4], [0; 4]].concat());
        assert_eq!(host.good(vpd(0))[4..], [0x00, 0x80, 0x83, 0x8f, 0xb0, 0xb1, 0xb2]);
        assert_eq!(host.good(inquiry())[2], 0x06);
    }
    assert_eq!(
        hex::encode(&neighbour().good(vpd(0x83))[8..24]),
        "60000008765443218fedcba987654321"
    );
}

#[test]
fn blocks_are_512_bytes_on_4096() {
    let capacity = attached().1.good(read_capacity());
    assert_eq!((be(&capacity[8..12]), capacity[13]), (512, 3));
}

#[test]
fn probes_of_unknown_opcodes_and_pages_are_refused() {
    let (_, mut host) = attached();
    assert_eq!(host.sense_of(raw(&[0x85])), [5, 0x20, 0]);
    for probe in [vpd(0x86), mode_sense(0x1c, 0x02), mode_sense(0x19, 0)] {
        assert_eq!(host.sense_of(probe), [5, 0x24, 0]);
    }
}

#[test]
fn test_unit_ready_may_have_the_read_flag() {
    assert_eq!(attached().1.run(test_unit_ready().reading(0)), Reply::default());
}

#[test]
fn abort_task_is_never_rejected_for_a_full_queue_of_slow_commands() {
    let (rig, mut host) = attached();
    rig.pause();
    let itts = Vec::from_iter((0..COMMAND_WINDOW).map(|_| host.start(read(0, 1))));
    itts.into_iter().for_each(|itt| _ = host.request(Pdu::task_management(ABORT_TASK, itt)));
    rig.resume();
    let answers = Vec::from_iter(host.inbox().iter().map(|pdu| (pdu.opcode(), pdu.header[2])));
    assert_eq!(answers, [(TASK_RESPONSE, 0); COMMAND_WINDOW]);
    host.good(read(0, 1));
}

#[test]
fn the_abort_of_a_write_finishes_without_its_data() {
    let (rig, mut host) = attached();
    let itt = host.start(write(0, &pattern(1, 256)));
    assert_eq!(host.take(itt)[0].opcode(), R2T);
    assert_eq!(host.manage(ABORT_TASK, itt), 0);
    assert!(host.inbox().is_empty() && rig.contents(0, 256) == [0; 256 * 512]);
}

#[test]
fn the_abort_of_a_finished_task_is_function_complete() {
    let (_, mut host) = attached();
    let itt = host.start(read(0, 1));
    assert!(host.poll(itt).is_some());
    assert_eq!(host.manage(ABORT_TASK, itt), 0);
}

#[test]
fn a_full_pool_fails_only_writes_that_allocate_and_a_low_one_warns() {
    let (rig, mut host) = attached();
    rig.world().target.warn_of_low_space();
    assert_eq!(host.sense_of(write(0, &[1; 512])), [6, 0x38, 7]);
    rig.world().store.fault = Some(BlockError::NoSpace);
    for command in
        [write(0, &[1; 512]), write_same(0, 8, 1), compare_and_write(0, &[0; 512], &[1; 512])]
    {
        assert_eq!(host.sense_of(command), [7, 0x27, 7]);
    }
    for command in [read(0, 8), unmap(&[(0, 8)]), write_same(0, 8, 0)] {
        host.good(command);
    }
}

#[test]
fn only_a_deleted_vdisk_is_signalled_as_lost_for_good() {
    let request = login_request(TO_FULL_FEATURE, &naming(""));
    let mut applicant = Applicant::new(Listing { targets: Vec::new(), ..Listing::open() });
    assert_eq!(applicant.send(&request).unwrap().login_status(), 0x0203);
    assert_eq!(applicant.closed, Some(Refusal::UnknownTarget.into()));
    let (rig, mut host) = attached();
    rig.act(|world| world.target.close_all(0));
    assert!(host.inbox().is_empty(), "a stop sends no sense");
    assert_eq!(rig.log_in(1, "").login_response.login_status(), 0x0301);
}

#[test]
fn a_resize_is_announced_and_no_disk_error_reads_as_permanent_loss() {
    let (rig, mut first) = attached();
    let mut second = rig.attach(2);
    rig.world().target.set_size_bytes(2 * SECTORS * 512);
    for host in [&mut first, &mut second] {
        assert_eq!(host.sense_of(read(0, 1)), [6, 0x2a, 9]);
        assert_eq!(be(&host.good(read_capacity())[..8]), 2 * SECTORS - 1);
    }
    rig.world().store.fault = Some(BlockError::Unreadable);
    assert_eq!(first.sense_of(read(0, 1)), [3, 0x11, 0]);
}

#[test]
fn a_path_that_loses_its_store_drops_the_session() {
    let (rig, mut host) = attached();
    // A pool that is only read-only refuses writes in this way, and its reads must go on.
    rig.world().store.fault = Some(BlockError::Unavailable);
    assert_eq!((host.run(read(0, 1)).status, host.closed()), (0x08, None), "BUSY");
    rig.world().target.close_all(0);
    rig.resume();
    assert_eq!(host.closed(), Some(CloseReason::TargetClosed));
}

#[test]
fn login_never_waits_for_the_disks_and_digests_are_the_hosts_choice() {
    let (rig, mut old) = attached();
    rig.pause();
    old.start(read(0, 1));
    let plain = rig.log_in(1, "ErrorRecoveryLevel=0 HeaderDigest=None DataDigest=None");
    assert_eq!((plain.login_response.login_status(), plain.digests), (0, (false, false)));
    assert_eq!(plain.login_response.value("ErrorRecoveryLevel"), Some("0"));
    let checked = rig.attach_with(2, "HeaderDigest=CRC32C,None DataDigest=CRC32C,None");
    assert_eq!(checked.digests, (true, true));
}

#[test]
fn one_way_and_mutual_chap_work_with_md5() {
    // From `printf '\x2a%s\x01\x23\x45' "the target's secret" | md5sum`.
    let proof = format!("CHAP_N={IQN} CHAP_R=0xe42787a6dddd30a92e400203afa77b5c");
    for (challenge, expected) in [("", ""), ("CHAP_I=42 CHAP_C=0x12345", &proof)] {
        let mut applicant = Applicant::new(Listing::with_chap(Some(TARGET_SECRET)));
        let answer = applicant.prove(&naming("AuthMethod=CHAP"), HOST_SECRET, challenge);
        assert_eq!((answer.flags(), answer.pairs().join(" ")), (TO_OPERATIONAL, expected.into()));
        applicant.send(&login_request(TO_FULL_FEATURE, ""));
        Rig::default().accept(applicant.session.unwrap(), "").good(inquiry());
    }
}

#[test]
fn nop_out_is_answered_while_the_disks_hang_under_a_full_queue() {
    let (rig, mut host) = attached();
    rig.pause();
    (0..COMMAND_WINDOW).for_each(|_| _ = host.start(write(0, &[1; 65536])));
    assert_eq!(host.ask(Pdu::nop(&[])).opcode(), NOP_IN);
}

#[test]
fn a_reserve_ends_with_a_lun_reset_or_with_its_session() {
    let endings: [fn(&Rig, &mut Host); 4] = [
        |rig, _| assert_eq!(rig.attach(3).manage(LUN_RESET, NONE), 0),
        |_, holder| holder.hang_up(),
        |_, holder| _ = holder.ask(Pdu::logout(0)),
        |rig, _| _ = rig.attach(1),
    ];
    for end in endings {
        let (rig, mut holder) = attached();
        holder.good(reserve());
        end(&rig, &mut holder);
        rig.attach(2).good(reserve());
    }
}
