use placement_core::{FaultDomain, Location, NodeId};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use store::{DiskState, Pool};
use uuid::Uuid;

use super::*;
use crate::handshake::Secret;

const SECRET: &str = "sixteen bytes or more";
const READY_SLOTS: u32 = 4;

fn identity(node: NodeNumber, secret: &str) -> Identity {
    Identity { cluster: Uuid::nil(), node, secret: Secret::new(secret).unwrap() }
}

fn location(node: u32) -> Location {
    Location { node: NodeId(node), ..Location::default() }
}

/// Node N has disk N.
fn auctioneer(number: NodeNumber, secret: &str) -> Auctioneer<()> {
    let pool = Pool::shared(NodeId(number.into()));
    let disk =
        pool.add_disk(DiskId(number.into()), 1 << 30, location(number.into()), DiskState::Active);
    for slot in (1..=READY_SLOTS).filter(|&slot| disk.claim(slot)) {
        disk.free(slot);
    }
    pool.allow_allocation();
    Auctioneer::new(LocalNode::new(number, pool, 1).into(), identity(number, secret), 0)
}

struct Hall {
    nodes: Vec<Auctioneer<()>>,
    now_ns: u64,
    loss: f64,
    random: Xoshiro256PlusPlus,
}

impl Hall {
    fn new(secrets: [&str; 3], loss: f64) -> Self {
        let nodes = (0..).zip(secrets).map(|(number, secret)| auctioneer(number, secret)).collect();
        Self { nodes, now_ns: 0, loss, random: Xoshiro256PlusPlus::seed_from_u64(1) }
    }

    /// Node 0 wants two replicas, and disk 1 is slow.
    fn award(&mut self) -> Vec<u32> {
        let disks = (0..3).map(|number| (DiskId(number), location(number))).collect();
        self.nodes[0]
            .begin((), &Tender { token: 0, replicas: 2, fault_domain: FaultDomain::Node, disks });
        let pace = &mut |disk| Pace {
            service_ns: if disk == DiskId(1) { SECOND / 50 } else { 100_000 },
            in_flight: 0,
        };
        loop {
            self.now_ns += 50_000;
            for index in 0..self.nodes.len() {
                self.nodes[index].run(pace, self.now_ns);
                while let Some(Datagram { to, bytes, .. }) = self.nodes[index].poll_datagram() {
                    for node in to.into_iter().filter(|_| !self.random.random_bool(self.loss)) {
                        self.nodes[usize::from(node)].handle_datagram(&bytes, pace, self.now_ns);
                    }
                }
            }
            if let Some(((), mut winners)) = self.nodes[0].poll_award() {
                winners.sort();
                return winners.iter().map(|disk| disk.0).collect();
            }
        }
    }
}

#[test]
fn the_quickest_disks_win_until_their_room_is_reserved() {
    let mut hall = Hall::new([SECRET; 3], 0.0);
    for _ in 0..READY_SLOTS {
        assert_eq!(hall.award(), [0, 2]);
    }
    assert_eq!(hall.award(), [0; 0]);
    hall.now_ns += 2 * SECOND;
    assert_eq!(hall.award(), [0, 2], "reservations expire");
}

#[test]
fn a_granted_slot_ends_a_reservation() {
    let mut hall = Hall::new([SECRET; 3], 0.0);
    for _ in 0..3 * READY_SLOTS {
        assert_eq!(hall.award(), [0, 2]);
        for node in &hall.nodes {
            node.node
                .slot_allocator()
                .slot_tables()
                .values()
                .for_each(|it| it.release(it.grant(1, store::GroupSize::Whole).unwrap()));
        }
    }
}

#[test]
fn lost_datagrams_are_sent_again() {
    let mut hall = Hall::new([SECRET; 3], 0.2);
    for _ in 0..200 {
        assert_eq!(hall.award().len(), 2);
        hall.now_ns += 2 * SECOND;
    }
}

#[test]
fn a_node_with_another_secret_is_not_heard() {
    assert_eq!(Hall::new([SECRET, SECRET, "some other long secret"], 0.0).award(), [0, 1]);
}

#[test]
fn a_datagram_with_any_byte_changed_or_of_another_cluster_is_dropped() {
    let (sender, receiver, body) =
        (identity(1, SECRET), identity(2, SECRET), Body::Replies(Vec::new()));
    let bytes = datagram::encode(&sender, &body);
    for index in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[index] ^= 1;
        assert_eq!(datagram::decode(&receiver, &changed), None);
        assert_eq!(datagram::decode(&receiver, &bytes[..index]), None);
    }
    assert_eq!(
        datagram::decode(&Identity { cluster: Uuid::max(), ..identity(2, SECRET) }, &bytes),
        None
    );
    assert_eq!(datagram::decode(&receiver, &bytes), Some((1, body)));
}
