//! Placement by bids, after Aizman and Bestler's Replicast.
//!
//! A key hashes to one of the [`NegotiatingGroups`]. The initiator's [`Negotiation`] calls on all of
//! that group's disks, and each disk's [`Bidder`] answers with a window of time, for which it sets
//! room aside. One more call accepts the best bids and cancels the rest.
//!
//! The caller carries the messages, and may lose, repeat or reorder them. Clocks need not agree:
//! every time in a message is on the initiator's.
//!
//! ```
//! use placement_core::bidding::*;
//! use placement_core::{DiskId, Location};
//!
//! let config = BidConfig::default();
//! let group = [0, 1, 2].map(|disk| (DiskId(disk), Location::default()));
//! let mut bidders = group.map(|(disk, _)| Bidder::new(disk, config));
//! let ready_ns = [0, 5_000_000, 0];
//!
//! let transaction = Transaction { initiator: 7, serial: 1 };
//! let mut negotiation = Negotiation::new(config, transaction, Wish::put(4096, 2), &group);
//! while let Some(call) = negotiation.poll_call(0) {
//!     for (bidder, ready_ns) in bidders.iter_mut().zip(ready_ns) {
//!         let means = Means { room_bytes: 1 << 30, ready_ns, needed_ns: 1000, ..Means::default() };
//!         if let Some(reply) = bidder.handle(&call, means, 0) {
//!             negotiation.handle(&reply, 0);
//!         }
//!     }
//! }
//! let grants = negotiation.outcome().unwrap()?;
//! assert!(grants.len() == 2 && grants.iter().all(|grant| grant.disk != DiskId(1)));
//! assert_eq!(bidders.map(|mut bidder| bidder.reserved_bytes(0)), [4096, 0, 4096]);
//! # Ok::<(), BidError>(())
//! ```

mod award;
mod bidder;
mod groups;
mod message;
mod negotiation;

use smart_default::SmartDefault;

pub use bidder::{Bidder, Means};
pub use groups::NegotiatingGroups;
pub use message::{Answer, Bid, Call, Grant, Reply, Subject, Transaction, Window};
pub use negotiation::{BidError, Delivery, Negotiation, Wish};

use crate::{MICROSECOND_NS, MILLISECOND_NS, SECOND_NS};

/// What initiators and bidders agree on. Start from `default()` and assign to fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, SmartDefault)]
#[non_exhaustive]
pub struct BidConfig {
    /// The usual time that a message takes, one way. 50 µs by default.
    #[default(50 * MICROSECOND_NS)]
    pub trip_ns: u64,
    /// A bid's width, in percent of the time needed, so that bids can overlap. 140 by default.
    #[default(140)]
    pub window_percent: u64,
    /// The same for a bidder that has nothing else to do. 340 by default.
    #[default(340)]
    pub idle_window_percent: u64,
    /// How long to wait for replies before calling again. 2 ms by default.
    #[default(2 * MILLISECOND_NS)]
    pub retry_ns: u64,
    /// How often a call is sent before those who are silent are given up. 8 by default.
    #[default(8)]
    pub tries: u32,
    /// How long a bid is held for an answer. Keep it above twice `retry_ns` times `tries`. 50 ms by
    /// default.
    #[default(50 * MILLISECOND_NS)]
    pub tentative_ns: u64,
    /// How long after its window an accepted bid waits to be claimed. 10 s by default.
    #[default(10 * SECOND_NS)]
    pub accepted_ns: u64,
}
