//! What connections share: room in the store, and memory.

use nvme::limits::*;
use vdisk::ByteBudget;
use vdisk::frontend::{Event, ExportConfig, FrontEnd};

use crate::host::command::*;
use crate::host::*;

const LARGEST_READ_SECTORS: usize = MAX_TRANSFER_BYTES / 512;
const LARGEST_READS_PER_CONNECTION: usize = MAX_UNSENT_BYTES / MAX_TRANSFER_BYTES;

fn flood(rig: &mut Rig, io: Link, command: Command, count: usize) {
    rig.send(io, &io.wire.capsule(&command).repeat(count));
}

#[test]
fn the_store_gets_a_bounded_number_of_requests_in_the_order_of_their_arrival() {
    let (mut rig, admin, dead) = Rig::plain();
    let fresh = rig.connect(admin.sibling(2)).unwrap();
    flood(&mut rig, dead, deallocate(&[(8, 1); 256]), 8);
    rig.submit(dead, write(0, &[1; 512]));
    let in_store = rig.requests();
    assert_eq!(in_store.len(), MAX_REQUESTS_IN_FLIGHT);
    rig.submit(fresh, write(0, &[2; 1024]));
    assert!(rig.requests().is_empty());

    rig.complete_all(in_store);
    rig.run_store();
    assert_eq!((rig.response(fresh).status, rig.disk[0]), (0, 2));
}

#[test]
fn a_write_that_waits_for_room_in_the_store_dies_with_its_connection() {
    let (mut rig, admin, busy) = Rig::plain();
    let doomed = rig.connect(admin.sibling(2)).unwrap();
    let ranges = [(8, 1); 16];
    flood(&mut rig, busy, deallocate(&ranges), MAX_REQUESTS_IN_FLIGHT / ranges.len());
    let mut in_store = rig.requests();
    rig.submit(doomed, write(0, &[1; 512]));
    in_store.extend(rig.requests());
    rig.disconnect(doomed);
    rig.complete_all(in_store);
    assert!(!rig.target.has_outstanding_io());
    assert_eq!(rig.disk[..512], [0; 512]);
}

/// A subsystem whose hosts have spent the budget on R2Ts that they never answer, and another
/// subsystem on the same budget with one I/O queue.
fn beside_stuck_hosts() -> (Rig, Vec<Link>, Rig, Link) {
    let budget = ByteBudget::default();
    let [mut stuck, mut rig] =
        [(); 2].map(|()| Rig::around(ExportConfig { budget: budget.clone(), ..config() }));
    let largest = write(0, &vec![1; MAX_TRANSFER_BYTES]).by_r2t();
    let links = (0..=MAX_SHARED_BYTES / MAX_SOLICITED_BYTES).map(|_| {
        let (_, io) = stuck.attach(Attach::default());
        flood(&mut stuck, io, largest.clone(), MAX_SOLICITED_BYTES / MAX_TRANSFER_BYTES);
        io
    });
    let links = links.collect();
    let (_, io) = rig.attach(Attach::default());
    (stuck, links, rig, io)
}

#[test]
fn on_a_spent_budget_large_reads_go_one_at_a_time_until_the_stuck_hosts_leave() {
    let (mut stuck, links, mut rig, io) = beside_stuck_hosts();
    flood(&mut rig, io, read(0, LARGEST_READ_SECTORS), 20);
    for _ in 0..2 {
        let requests = rig.requests();
        assert_eq!(requests.len(), 1);
        rig.complete_all(requests);
        assert!(rig.requests().is_empty(), "unsent output counts");
        assert_eq!(rig.receive(io).len(), 2);
    }
    links.into_iter().for_each(|link| stuck.disconnect(link));
    rig.receive(io);
    assert_eq!(rig.requests().len(), LARGEST_READS_PER_CONNECTION);
}

#[test]
fn on_a_spent_budget_large_writes_go_one_at_a_time_and_small_reads_keep_their_depth() {
    let (_stuck, _, mut rig, io) = beside_stuck_hosts();
    let data = vec![1; MAX_TRANSFER_BYTES];
    flood(&mut rig, io, write(0, &data).by_r2t(), 3);
    let [Pdu::R2t { ttag, .. }] = rig.receive(io)[..] else { panic!("not one R2T") };
    rig.send(io, &io.wire.h2c_data(0, ttag, 0, &data));
    rig.run_store();
    assert!(matches!(rig.receive(io)[..], [Pdu::Response(_), Pdu::R2t { .. }]));
    flood(&mut rig, io, read(0, 8), 100);
    assert_eq!(rig.requests().len(), GUARANTEED_BYTES / 4096);
}

#[test]
fn a_dead_connection_keeps_only_what_is_with_the_store() {
    let (mut stuck, links, mut rig, io) = beside_stuck_hosts();
    for link in links {
        stuck.submit(link, read(0, 1));
        assert_eq!(stuck.requests().len(), 1);
        stuck.disconnect(link);
    }
    flood(&mut rig, io, read(0, LARGEST_READ_SECTORS), 20);
    assert_eq!(rig.requests().len(), LARGEST_READS_PER_CONNECTION);
}

#[test]
fn a_read_of_one_sector_costs_the_whole_buffer_that_it_holds() {
    let (_stuck, _, mut rig, io) = beside_stuck_hosts();
    flood(&mut rig, io, read(0, 1), 100);
    assert_eq!(rig.requests().len(), GUARANTEED_BYTES / 4096);
}

#[test]
fn on_a_spent_budget_capsule_data_and_log_pages_hold_input_back() {
    let (_stuck, _, mut rig, io) = beside_stuck_hosts();
    let admin = rig.enabled_controller(Attach::default());
    let in_capsule = write(0, &[1; MAX_IO_CAPSULE_DATA_BYTES]);
    for (link, command, taken) in [
        (io, in_capsule, GUARANTEED_BYTES / MAX_IO_CAPSULE_DATA_BYTES),
        (admin, get_log(0x01, 0, MAX_TRANSFER_BYTES), 1),
    ] {
        let capsule = link.wire.capsule(&command);
        for _ in 0..2 {
            assert_eq!(rig.offer(link, &capsule.repeat(20)), taken * capsule.len());
            rig.run_store();
            rig.receive(link);
            assert!(rig.events(link).contains(&Event::Resume));
        }
    }
}
