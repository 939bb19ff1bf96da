//! A connection that begins with the claims of tens of terabytes.

use std::time::Instant;

use placement_core::{Location, NodeId, RackId, Tier};
use store::geometry::SLOT_BYTES;
use store::time::SECOND;
use store::{DiskState, Pool, StoreConfig};

use super::*;

const SLOTS: u32 = 1 << 20;
const DISK: DiskId = DiskId(0);
const VDISK: u64 = 1;
const TURN_NS: u64 = 100 * MILLISECOND;

struct Side {
    peers: Peers,
    store: Store,
    link: LinkId,
    unsent: SendQueue,
    has_heard: bool,
}

impl Side {
    fn new(own: NodeNumber, other: NodeNumber, link: fn(&mut Peers) -> LinkId) -> Self {
        let pool = Pool::shared(NodeId(own.into()));
        let location = Location { tier: Tier(0), node: NodeId(2), rack: RackId(0) };
        pool.add_disk(DISK, u64::from(SLOTS + 1) * SLOT_BYTES, location, DiskState::Active);
        let mut peers = Peers::new(LocalNode::new(own, pool.clone(), 1).into());
        peers.roster.fenced_at.insert(other, 0);
        let (link, store) = (link(&mut peers), Store::new(pool, StoreConfig::default(), 0, 0));
        Self { peers, store, link, unsent: SendQueue::default(), has_heard: false }
    }

    fn send(&mut self, to: &mut Self, max_bytes: usize, now_ns: u64) {
        self.peers.after_store(&mut self.store, now_ns);
        if self.unsent.is_empty() {
            self.peers.take_output(self.link, &mut self.unsent);
        }
        let mut sent = 0;
        for slice in self.unsent.slices() {
            let slice = &slice[..slice.len().min(max_bytes - sent)];
            to.peers.handle_input(&mut to.store, to.link, slice, now_ns).unwrap();
            sent += slice.len();
        }
        self.unsent.advance(sent);
        to.has_heard |= sent > 0;
    }

    /// The time at which it gives up on a peer that is silent from `now_ns` on.
    fn give_up_ns(&mut self, now_ns: u64) -> u64 {
        let mut turns = (now_ns..).step_by(TURN_NS as usize);
        let has_given_up = |&now_ns: &u64| {
            self.peers.after_store(&mut self.store, now_ns);
            self.peers.poll_closed().is_some()
        };
        turns.find(has_given_up).unwrap()
    }
}

fn owner_with_claims() -> Side {
    let mut owner = Side::new(1, 2, |peers| peers.handle_connected(2, 0));
    let (token, slots) =
        (FencingToken { vdisk: VDISK, epoch: 1, serial: 0, known_at: 1 }, 1..=SLOTS);
    let slots: Vec<_> = slots.map(|slot| (DISK, slot)).collect();
    let claims = slots.chunks(attachments::SLOTS_PER_CLAIM);
    let claims = claims.map(|it| Order::Claim { vdisk: VDISK, is_sure: true, slots: it.to_vec() });
    let orders = [Order::Attach(token)].into_iter().chain(claims);
    for order in orders.chain([Order::Settle { vdisk: VDISK }]) {
        owner.peers.order(&mut owner.store, 2, order, 0);
    }
    owner
}

#[test]
fn a_million_claims_may_take_longer_than_a_silence_does() {
    let started = Instant::now();
    let (mut owner, built) = (owner_with_claims(), started.elapsed());
    let mut keeper = Side::new(2, 1, |peers| peers.handle_accepted(1, 0));
    let mut now_ns = 0;
    while !owner.has_heard {
        now_ns += TURN_NS;
        // A link that a rebuild or the other shards have left 20 Mbit/s of.
        owner.send(&mut keeper, 250_000, now_ns);
        keeper.send(&mut owner, usize::MAX, now_ns);
        assert_eq!(owner.peers.poll_closed(), None, "it gave up at {now_ns} ns");
    }
    println!("built in {built:?}, and taken in {:?}", started.elapsed() - built);
    assert_eq!(keeper.peers.node.pool().disks()[0].used_slots(), SLOTS);
    assert!(now_ns > 4 * SECOND);
    assert!(owner.give_up_ns(now_ns) < now_ns + 3 * SECOND, "the allowance has outlasted them");
}

#[test]
fn a_peer_that_never_answers_its_claims_is_given_up() {
    assert!(owner_with_claims().give_up_ns(0) < 15 * SECOND);
}
