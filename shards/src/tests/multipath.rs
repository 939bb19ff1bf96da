//! Hosts on every node, and changes of owner under them.

use std::process;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use catalog::Snapshot;
use cluster::forwarder::SILENCE_NS;
use node::shard::{Command as ShardCommand, Event, Obstacle};
use testkit::host::{Command, Endpoint, Options, Status, Volume};
use testkit::iscsi_host::{self, Data, Sense};
use uuid::Uuid;

use super::rig::{Cluster, NODES, eventually};

const OPTIMIZED: u8 = 1;
const NON_OPTIMIZED: u8 = 2;
const EXCLUSIVE_ACCESS: u8 = 3;

fn ana_state(volume: &Volume) -> u8 {
    volume.controller().admin(&Command::log_page(0x0c, 0, 52)).unwrap()[32]
}

#[test]
fn every_node_serves_the_same_vdisk_and_only_the_owner_is_optimized() {
    let cluster = Cluster::start();
    let [mut direct, mut forwarded, _] = NODES.map(|node| cluster.nvme(node));
    let mut lun = cluster.iscsi(1023);
    assert_eq!(direct.namespace(), forwarded.namespace());
    assert_eq!([&direct, &forwarded].map(ana_state), [OPTIMIZED, NON_OPTIMIZED]);

    let data: Vec<u8> = (0..3 << 20).map(|index| (index % 251) as u8).collect();
    forwarded.write(0, &data).unwrap();
    assert!(
        direct.read(0, data.len()).unwrap() == data && lun.read(0, data.len()).unwrap() == data
    );
    let id = lun.naa_id().unwrap();
    lun.copy((id, 0), (id, 8 << 20), 1 << 20).unwrap();
    lun.write_same(8 << 20, 4096, &[7; 512]).unwrap();
    forwarded.deallocate((8 << 20) + 4096, 4096).unwrap();
    assert!(forwarded.compare_and_write(8 << 20, &[7; 512], &[8; 512]).unwrap());
    assert!(!lun.compare_and_write(8 << 20, &[7; 512], &[9; 512]).unwrap());
    let expected = [&[8; 512][..], &[7; 3584], &[0; 4096], &data[8192..1 << 20]].concat();
    assert!(direct.read(8 << 20, 1 << 20).unwrap() == expected);
}

#[test]
fn a_reservation_binds_hosts_on_every_node_and_moves_with_the_vdisk() {
    let cluster = Cluster::start();
    let (mut first, mut second) = (cluster.iscsi(2), cluster.iscsi(1023));
    second.read(0, 512).unwrap();
    first.register(1).unwrap();
    first.reserve(1, EXCLUSIVE_ACCESS).unwrap();
    assert_eq!(second.reservation().unwrap(), Some((1, EXCLUSIVE_ACCESS)));
    second.register(2).unwrap();
    first.take_attentions();
    second.preempt(2, 1, EXCLUSIVE_ACCESS).unwrap();
    assert!(matches!(first.read(0, 512), Err(iscsi_host::Error::ReservationConflict)));
    assert_eq!(first.take_attentions(), [Sense::REGISTRATIONS_PREEMPTED]);

    cluster.node(1).shards.send(ShardCommand::Release(cluster.image().vdisk));
    cluster.await_closed();
    cluster.give_to(2);
    second.write(0, &[1; 512]).unwrap();
    let refusal = cluster.nvme(1).read(0, 512).unwrap_err();
    assert_eq!(refusal.status(), Some(Status::RESERVATION_CONFLICT));
}

#[test]
fn hosts_on_every_node_write_through_two_hand_overs_without_an_error() {
    let cluster = Cluster::start();
    let (is_over, counts) = (AtomicBool::new(false), NODES.map(|_| AtomicU64::new(0)));
    let await_progress = || {
        for count in &counts {
            let goal = count.load(SeqCst) + 50;
            eventually(|| count.load(SeqCst) > goal);
        }
    };
    let write = |node: u16, count: &AtomicU64| {
        let (mut volume, offset) = (cluster.nvme(node), u64::from(node) * 4096);
        let sector = |number: u64| number.to_le_bytes().repeat(64);
        // A write that was lost, or ran twice, would fail a comparison.
        while !is_over.load(SeqCst) {
            let number = count.fetch_add(1, SeqCst);
            assert!(
                volume.compare_and_write(offset, &sector(number), &sector(number + 1)).unwrap()
            );
        }
        ana_state(&volume)
    };
    let mut lun = cluster.iscsi(1);
    let states = thread::scope(|scope| {
        let writers = [0, 1, 2].map(|index| (NODES[index], &counts[index]));
        let writers = writers.map(|(node, count)| scope.spawn(move || write(node, count)));
        for (from, to) in [(1, 2), (2, 1023)] {
            await_progress();
            cluster.node(from).shards.send(ShardCommand::Release(cluster.image().vdisk));
            cluster.await_closed();
            cluster.give_to(to);
        }
        await_progress();
        is_over.store(true, SeqCst);
        writers.map(|writer| writer.join().unwrap())
    });
    assert_eq!(states, [NON_OPTIMIZED, NON_OPTIMIZED, OPTIMIZED]);
    let groups = lun.execute(&[0xa3, 0x0a, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0], Data::In(256)).unwrap();
    assert_eq!([4, 16, 28].map(|offset| groups[offset]), [1, 1, 0]);
    assert!(lun.take_attentions().contains(&Sense { key: 6, asc: 0x2a, ascq: 6 }));
}

#[test]
fn abandoning_fails_what_is_unfinished_with_a_path_error_and_holds_the_rest() {
    let cluster = Cluster::start();
    let (mut stuck, mut later) = (cluster.nvme(2), cluster.nvme(1));
    later.write(0, &[5; 4096]).unwrap();
    cluster.is_catalog_down.store(true, SeqCst);
    thread::scope(|scope| {
        let registering = scope.spawn(|| stuck.register(1));
        cluster.await_event(|event| matches!(event, Event::Reserved { .. }));
        cluster.node(1).shards.send(ShardCommand::Abandon(cluster.image().vdisk));
        cluster.await_closed();
        let failure = registering.join().unwrap().unwrap_err();
        assert_eq!(failure.status(), Some(Status { sct: 3, sc: 0 }));

        let reading = scope.spawn(|| later.read(0, 4096));
        cluster.show(None);
        cluster.give_to(1023);
        assert_eq!(reading.join().unwrap().unwrap(), [5; 4096]);
    });
    cluster.is_catalog_down.store(false, SeqCst);
    stuck.register(1).unwrap();
}

#[test]
fn a_write_that_waited_out_a_freeze_does_not_land_on_newer_data() {
    let cluster = Cluster::start();
    let (mut direct, mut forwarded) = (cluster.nvme(1), cluster.nvme(2));
    forwarded.write(0, &[1; 512]).unwrap();
    let frozen = cluster.freeze(2);
    thread::scope(|scope| {
        let stale = scope.spawn(|| forwarded.write(0, &[2; 512]));
        direct.write(0, &[3; 512]).unwrap();
        thread::sleep(Duration::from_nanos(SILENCE_NS));
        drop(frozen);
        assert!(stale.join().unwrap().unwrap_err().is_disconnect());
    });
    assert_eq!(cluster.nvme(2).read(0, 512).unwrap(), [3; 512]);
}

#[test]
fn a_snapshot_and_a_new_size_reach_hosts_on_other_nodes() {
    let cluster = Cluster::start();
    let mut lun = cluster.iscsi(2);
    lun.write(0, &[1; 512]).unwrap();
    let vdisk = cluster.image().vdisk;
    cluster.node(1).shards.send(ShardCommand::Snapshot { vdisk, token: 0 });
    let begun = cluster.await_event(|event| matches!(event, Event::SnapshotBegun { .. }));
    let Event::SnapshotBegun { snapshot, size_bytes, .. } = begun else { unreachable!() };
    cluster.await_answer().unwrap();
    cluster.edit(1, |record| {
        record.size_bytes *= 2;
        record.snapshots.push(Snapshot {
            id: snapshot,
            name: Some("old".into()),
            uuid: Uuid::max(),
            size_bytes,
            taken_unix_seconds: 0,
            reservations: Default::default(),
            set: None,
        });
    });
    for offset in [0, size_bytes] {
        lun.write(offset, &[2; 512]).unwrap();
    }
    let endpoint = Endpoint::vdisk(cluster.node(2).nvme, "vm:old");
    let mut snapshot = Volume::connect(&endpoint, &Options::default()).unwrap();
    assert_eq!(snapshot.read(0, 512).unwrap(), [1; 512]);
    assert_eq!(
        snapshot.write(0, &[3; 512]).unwrap_err().status(),
        Some(Status { sct: 0, sc: 0x20 })
    );
}

#[test]
fn the_owner_counts_hosts_on_other_nodes_as_attached() {
    let cluster = Cluster::start();
    let (shards, image) = (&cluster.node(1).shards, cluster.image());
    let block = || {
        shards.send(ShardCommand::BlockAttach { image, token: 0 });
        cluster.await_answer().inspect(|()| shards.send(ShardCommand::UnblockAttach(image)))
    };
    let mut lun = cluster.iscsi(2);
    lun.read(0, 512).unwrap();
    assert!(
        matches!(block(), Err(Obstacle::Attached { host, .. }) if host.name.ends_with(":host"))
    );
    drop(lun);
    eventually(|| block().is_ok());

    let mut volume = cluster.nvme(2);
    volume.read(0, 512).unwrap();
    cluster.node(2).shards.send(ShardCommand::Hide(cluster.image().vdisk));
    eventually(|| block().is_ok());
    assert!(volume.read(0, 512).unwrap_err().is_disconnect());
}

#[test]
fn a_forwarder_and_an_owner_each_stop_while_they_have_hosts_and_links() {
    let cluster = Cluster::start();
    let mut volumes = NODES.map(|node| cluster.nvme(node));
    volumes.iter_mut().for_each(|volume| volume.write(0, &[1; 512]).unwrap());
    for node in [2, 1] {
        cluster.node(node).shards.send(ShardCommand::Stop);
        cluster.await_event(|event| matches!(event, Event::Stopped));
    }
    cluster.give_to(1023);
    assert_eq!(volumes[2].read(0, 512).unwrap(), [1; 512]);
}

#[test]
fn libiscsis_multipath_suite_passes_across_nodes() {
    let cluster = Cluster::start();
    let urls = [1, 2]
        .map(|it| format!("iscsi://{}/{}/0", cluster.node(it).iscsi, iscsi::target_iqn("vm")));
    let mut tool = process::Command::new("timeout");
    tool.args(["120", "iscsi-test-cu", "--dataloss", "--test=ALL.MultipathIO"]).args(urls);
    let output = tool.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    let (_, tests) = text.split_once("Suite: MultipathIO").unwrap_or_default();
    let passed = tests.matches("passed").count();
    assert!(output.status.success() && passed == 4 && !tests.contains("[SKIPP"), "{output:?}");
}
