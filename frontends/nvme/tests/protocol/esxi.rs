//! One test for each thing that ESXi is known or said to need. No ESXi host was at hand.

use block::BlockError;
use nvme::tcp::CloseReason;
use nvme::{DISCOVERY_NQN, DiscoveryEntry, subsystem_nqn};
use uuid::Uuid;
use vdisk::frontend::{ExportConfig, FrontEnd};

use crate::host::command::*;
use crate::host::*;

fn esxi() -> Attach {
    Attach { keep_alive_ms: 30_000, sqsize: 127, ..Attach::default() }
}

fn controller_field(offset: usize, len: usize) -> u64 {
    let (mut rig, admin, _) = Rig::attached(esxi());
    field(&rig.data(admin, identify(1, 0)), offset, len)
}

fn namespace_page(mut rig: Rig, cns: u8) -> Vec<u8> {
    let admin = rig.enabled_controller(esxi());
    rig.data(admin, identify(cns, 1))
}

const ONCS: usize = 520;
const BOTH_SUCCEED: [(u16, u16); 2] = [(1, 0), (2, 0)];

#[test]
fn fused_compare_and_write_is_advertised() {
    assert_eq!(controller_field(522, 2), 1, "FUSES");
}

#[test]
fn each_half_of_a_pair_has_its_own_completion() {
    let (mut rig, _, io) = Rig::attached(esxi());
    assert_eq!(rig.run(io, &compare_and_write(5, 0, 1)), BOTH_SUCCEED);
    assert_eq!([4, 5, 6].map(|sector| rig.sector(sector)), [0, 1, 0]);
}

#[test]
fn another_writes_data_does_not_split_a_pair() {
    for order in [[1, 3, 2], [2, 3, 1]] {
        let (mut rig, _, io) = Rig::attached(esxi());
        let unrelated = rig.solicited(io, write(9, &[2; 512]).with_cid(3));
        let [first, second] = compare_and_write(5, 0, 1).map(|half| rig.solicited(io, half));
        let completions = order.map(|cid: u16| {
            let index = usize::from(cid) - 1;
            let ttag = [first, second, unrelated][index];
            rig.send(io, &io.wire.h2c_data(cid, ttag, 0, &[index as u8; 512]));
            rig.run(io, &[])
        });
        assert_eq!(completions, [&[][..], &[(3, 0)], &BOTH_SUCCEED]);
        assert_eq!([rig.sector(5), rig.sector(9)], [1, 2]);
    }
}

#[test]
fn a_mismatch_writes_nothing() {
    let (mut rig, _, io) = Rig::attached(esxi());
    assert_eq!(rig.run(io, &compare_and_write(5, 7, 1)), [(1, 0x285), (2, 0x009)]);
    assert_eq!(rig.sector(5), 0);
}

#[test]
fn an_unpaired_half_fails_under_its_own_cid() {
    let (mut rig, _, io) = Rig::attached(esxi());
    let [first, second] = compare_and_write(5, 0, 1);
    let split = [first.clone(), flush().with_cid(3), second.clone()];
    assert_eq!(rig.run(io, &split), [(1, 0x00a), (3, 0), (2, 0x00a)]);
    assert_eq!(rig.sector(5), 0);
    let doubled = [first.clone().with_cid(3), first, second];
    assert_eq!(rig.run(io, &doubled), [(3, 0x00a), (1, 0), (2, 0)]);
}

#[test]
fn the_atomic_compare_and_write_unit_is_one_block() {
    assert_eq!((controller_field(532, 2), field(&namespace_page(Rig::new(), 0), 38, 2)), (0, 0));
}

#[test]
fn no_write_zero_or_deallocate_comes_between_the_halves() {
    for (rival, result) in
        [(write(4, &[9; 1024]), 9), (write_zeroes(0, 8), 0), (deallocate(&[(5, 1)]), 0)]
    {
        let (mut rig, _, io) = Rig::attached(esxi());
        let (_, other) = rig.attach(Attach { host_id: 8, ..esxi() });
        compare_and_write(5, 0, 1).into_iter().for_each(|half| rig.submit(io, half));
        let mut steps = rig.requests();
        rig.submit(other, rival);
        for _ in ["compare", "write"] {
            assert!(steps.len() == 1 && rig.requests().is_empty(), "the rival waits");
            rig.complete_all(steps);
            steps = rig.requests();
        }
        assert_eq!((rig.statuses(io), rig.sector(5)), (BOTH_SUCCEED.into(), 1));
        rig.complete_all(steps);
        assert_eq!((rig.response(other).status, rig.sector(5)), (0, result));
    }
}

#[test]
fn plain_compare_is_offered() {
    let (mut rig, _, io) = Rig::attached(esxi());
    assert_eq!(controller_field(ONCS, 2) & 1, 1);
    assert_eq!([0, 1].map(|byte| rig.status(io, compare(0, &[byte; 4096]))), [0, 0x285]);
}

#[test]
fn the_nguid_is_not_zero() {
    assert_eq!(&namespace_page(Rig::new(), 0)[104..120], UUID.as_bytes());
}

#[test]
fn the_descriptor_list_has_an_nguid_and_a_uuid() {
    let page = namespace_page(Rig::new(), 3);
    for (descriptor, nidt) in page.chunks(20).zip([2, 3]) {
        assert_eq!(descriptor, [&[nidt, 16, 0, 0], &UUID.as_bytes()[..]].concat());
    }
}

#[test]
fn identifiers_follow_the_vdisks_uuid_and_nothing_else() {
    let descriptors = |uuid, size_bytes| {
        namespace_page(Rig::around(ExportConfig { uuid, size_bytes, ..config() }), 3)
    };
    assert_eq!(descriptors(UUID, 4096), descriptors(UUID, 8192));
    assert_ne!(descriptors(UUID, 4096), descriptors(Uuid::max(), 4096));
}

#[test]
fn blocks_are_512_bytes() {
    let page = namespace_page(Rig::new(), 0);
    assert_eq!((page[26], page[130]), (0, 9), "FLBAS, and LBADS of that format");
}

#[test]
fn there_is_one_namespace_and_it_is_number_1() {
    let (mut rig, admin, _) = Rig::attached(esxi());
    assert_eq!(field(&rig.data(admin, identify(2, 0)), 0, 8), 1);
    assert_eq!((controller_field(516, 4), controller_field(540, 4)), (1, 1), "NN and MNAN");
}

#[test]
fn namespace_notices_can_be_turned_on() {
    let (mut rig, admin, _) = Rig::attached(esxi());
    rig.value(admin, set_feature(0x0b, 0x100));
    assert_eq!(rig.value(admin, get_feature(0x0b)), 0x100);
}

/// A subsystem's namespace is never added or removed while a host is attached to it.
#[test]
fn a_resize_is_announced_and_logged() {
    let (mut rig, admin, io) = Rig::attached(esxi());
    assert_eq!(controller_field(92, 4), 1 << 8, "OAES");
    rig.target.set_size_bytes(4096);
    rig.data(admin, get_log(0x04, 0, 4096));
    assert_eq!(rig.run(admin, &[set_feature(0x0b, 0x100), event_request()]).len(), 1);
    rig.target.set_size_bytes(8192);
    assert_eq!(rig.response(admin).result, 0x04_0002);
    assert_eq!(field(&rig.data(admin, get_log(0x04, 0, 4096)), 0, 8), 1);
    rig.value(io, write(15, &[1; 512]));
}

#[test]
fn a_keep_alive_timeout_of_30_seconds_is_accepted() {
    let (mut rig, admin, _) = Rig::attached(esxi());
    assert_eq!(rig.value(admin, get_feature(0x0f)), 30_000);
}

#[test]
fn keep_alive_ignores_the_disks_and_its_expiry_drops_every_queue() {
    let (mut rig, admin, io) = Rig::attached(esxi());
    rig.submit(io, write(0, &[1; 512]));
    assert_eq!(rig.requests().len(), 1, "and it never completes");
    rig.advance_to(20 * SECOND_NS);
    rig.value(admin, keep_alive());
    rig.advance_to(49 * SECOND_NS);
    assert_eq!(rig.close_reason(io), None);
    rig.advance_to(50 * SECOND_NS);
    for link in [admin, io] {
        assert_eq!(rig.close_reason(link), Some(CloseReason::KeepAliveExpired));
    }
}

#[test]
fn slow_io_that_is_not_aborted_completes_once_and_a_reset_waits_for_it() {
    let (mut rig, admin, io) = Rig::attached(esxi());
    [5, 6].into_iter().for_each(|cid| rig.submit(io, write(0, &[1; 512]).with_cid(cid)));
    let mut slow = rig.requests();
    assert_eq!([5, 6].map(|cid| rig.value(admin, abort(1, cid))), [1, 1]);
    rig.complete(slow.remove(0));
    assert_eq!(rig.statuses(io), [(5, 0)]);
    rig.value(admin, set_cc(0));
    assert_eq!(rig.value(admin, get_csts()), 1);
    rig.complete_all(slow);
    assert_eq!(rig.value(admin, get_csts()), 0);
}

#[test]
fn data_that_follows_an_abort_is_consumed() {
    let (mut rig, admin, io) = Rig::attached(esxi());
    let ttag = rig.solicited(io, write(0, &[1; 512]).with_cid(5));
    assert_eq!(rig.value(admin, abort(1, 5)), 1);
    rig.send(io, &io.wire.h2c_data(5, ttag, 0, &[1; 512]));
    assert_eq!(rig.run(io, &[]), [(5, 0)]);
    assert_eq!(rig.data(io, read(0, 1)), [1; 512]);
}

#[test]
fn an_io_queue_whose_admin_queue_has_gone_is_refused() {
    let (mut rig, admin, _) = Rig::attached(esxi());
    rig.disconnect(admin);
    assert_eq!(rig.refusal(admin.sibling(2)), (0x182, 0x1_0010));
}

#[test]
fn discovery_leads_to_the_subsystem_after_the_host_has_left_it() {
    let mut directory = Rig::discovery();
    let link = directory.enabled_controller(Attach { subsystem_nqn: DISCOVERY_NQN, ..esxi() });
    let entry = DiscoveryEntry::new(subsystem_nqn("vm"), "192.0.2.7:4420".parse().unwrap(), 1);
    directory.target.set_discovery_log(link.id, 1, vec![entry]);
    let entry = directory.data(link, get_log(0x70, 1024, 1024));
    directory.value(link, set_cc(CC_SHUTDOWN));
    directory.disconnect(link);
    assert_eq!(directory.target.connection_count(), 0);

    let subsystem_nqn = text(&entry, 256, 256).to_owned().leak();
    let controller_id = field(&entry, 6, 2) as u16;
    let (mut rig, _, io) = Rig::attached(Attach { subsystem_nqn, controller_id, ..esxi() });
    rig.value(io, flush());
}

#[test]
fn all_four_combinations_of_digests_work() {
    for wire in Wire::all() {
        let (mut rig, _, io) = Rig::attached(Attach { wire, ..esxi() });
        assert_eq!(rig.run(io, &compare_and_write(0, 0, 1)), BOTH_SUCCEED);
        assert_eq!(rig.data(io, read(0, 1)), [1; 512]);
    }
}

#[test]
fn eight_full_queues_take_8k_capsules_and_128k_data_pdus() {
    let mut rig = Rig::new();
    let admin = rig.enabled_controller(esxi());
    assert!(rig.value(admin, set_feature(0x07, 0x7_0007)) as u16 >= 7);
    assert!(controller_field(80, 4) >= 0x1_0300 && controller_field(1792, 4) >= 516, "VER, IOCCSZ");
    let data = pattern(1, 256 << 10);
    let full: Vec<_> = (0..127).map(|cid| write(0, &data[..8192]).with_cid(cid)).collect();
    for queue_id in 1..=8 {
        let io = rig.connect(admin.sibling(queue_id)).unwrap();
        assert_eq!(rig.run(io, &full), (0..127).map(|cid| (cid, 0)).collect::<Vec<_>>());
        let first = u64::from(queue_id) << 10;
        let ttag = rig.solicited(io, write(first, &data));
        for offset in [0, 128 << 10] {
            rig.send(io, &io.wire.h2c_data(0, ttag, offset, &data[offset..][..128 << 10]));
        }
        assert_eq!(rig.run(io, &[]), [(0, 0)]);
        assert!(rig.data(io, read(first, 512)) == data);
    }
}

#[test]
fn deallocate_write_zeroes_and_copy_are_offered() {
    let (mut rig, _, io) = Rig::attached(esxi());
    assert_eq!(controller_field(ONCS, 2) & 0x10c, 0x10c);
    for command in
        [write(0, &[1; 1536]), deallocate(&[(0, 1)]), write_zeroes(1, 1), copy(3, &[(2, 1)])]
    {
        rig.value(io, command);
    }
    assert_eq!([0, 1, 2, 3].map(|sector| rig.sector(sector)), [0, 0, 1, 1]);
}

#[test]
fn reservations_fence_a_guest_clusters_other_node() {
    let (mut rig, _, io) = Rig::attached(esxi());
    let (_, other) = rig.attach(Attach { host_id: 8, ..esxi() });
    assert_eq!(controller_field(ONCS, 2) & 1 << 5, 1 << 5);
    assert_eq!(rig.run(io, &[register(0, 0, 1), acquire(0, 3, 1, 0)]), [(0, 0); 2]);
    assert_eq!(rig.data(other, report(128))[4], 3);
    assert_eq!(rig.status(other, write(0, &[1; 512])), CONFLICT);
    rig.value(io, release(0, 3, 1));
    rig.value(other, write(0, &[1; 512]));
}

#[test]
fn a_full_pool_and_an_absent_namespace_have_their_statuses() {
    let (mut rig, _, io) = Rig::attached(esxi());
    rig.submit(io, write(0, &[1; 512]));
    let request = rig.requests().remove(0);
    rig.fail(request, BlockError::NoSpace);
    assert_eq!(rig.response(io).status, DNR | 0x081);
    assert_eq!(rig.status(io, read(0, 1).dword(1, 2)), DNR | 0x00b);
}
