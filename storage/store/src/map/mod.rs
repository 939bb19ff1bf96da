//! A vDisk's map: where each block is, in the latest changes or in the checkpoint's trees.
//!
//! It is told of records once they are durable, and knows nothing of how they got to be.

pub(crate) mod census;
mod changes;
mod damage;
mod draft;
mod drain;
mod flatten;
mod io;
mod layers;
mod merge;
mod origins;
mod parent_reads;
mod patches;
mod reclaim;
pub(crate) mod recount;
mod retries;
mod search;
mod snapshots;
mod state;
mod walk;

pub(crate) use drain::MAX_UNDRAINED_BLOCKS;
pub(crate) use flatten::flatten;
pub(crate) use io::MapIo;
pub(crate) use parent_reads::{Query, Waiter};
pub(crate) use patches::Overlay;
pub(crate) use search::{Lists, fill_lists, visit_pointers};
pub(crate) use snapshots::Rollback;
pub(crate) use state::Map;
pub(crate) use walk::{Batch, MAX_BATCH, Miss};

use self::draft::Draft;
use self::layers::Layers;

/// Writes the frozen changes into new trees, and lets reads use those.
pub(crate) async fn write_trees(map: &MapIo) -> Layers {
    drain::drain(map).await;
    let mut draft = Draft::new(map);
    merge::merge(&mut draft).await;
    reclaim::reclaim(&mut draft).await;
    draft.install()
}
