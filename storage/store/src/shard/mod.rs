//! What the vDisks of one shard have in common.

mod backing;
mod capacity;
mod disks;
mod free_maps;
mod io;
mod members;
mod outbox;
mod pacing;
mod page_cache;
mod placement;
mod rounds;
mod spares;
mod tiers;

use std::rc::Rc;

pub(crate) use capacity::Room;
pub(crate) use disks::{Disks, Grantee};
pub(crate) use io::{DiskAnswer, Job, Outcome, Owner};
pub(crate) use members::{DiskSet, Members};
pub(crate) use outbox::{Outbox, Sender};
pub(crate) use pacing::Pacing;
pub(crate) use page_cache::{PageCache, PageKey};
pub(crate) use placement::Wish;
pub(crate) use rounds::Rounds;
pub(crate) use spares::{Record, Spares};
pub(crate) use tiers::{Tiers, distance};

use crate::runtime::Shared;

/// The parts from which a vDisk, as it opens, gives each of its components those that it needs.
#[derive(Clone)]
pub(crate) struct Shard {
    pub disks: Shared<Disks>,
    pub cache: Shared<PageCache>,
    pub outbox: Shared<Outbox>,
    pub pacing: Rc<Pacing>,
    pub rounds: Rc<Rounds>,
}
