//! The bytes that the store keeps. `docs/internals/format.md` describes them, and must change
//! with them.

mod checkpoint;
mod layer;
mod page;
mod record;
mod row;

use zerocopy::{FromBytes, Immutable};

pub use checkpoint::Usage;
pub(crate) use checkpoint::{Checkpoint, RecordRef, Solo};
pub use layer::SnapshotId;
pub(crate) use layer::{Layer, LayerId};
pub(crate) use page::{FAN_OUT, PageId, Pointer, height_for, page_from, pointer_at, set_pointer};
pub(crate) use record::{Content, Extent, Header, Item, MAX_RECORD_BLOCKS, Stamp, with_headers};
pub(crate) use row::{Address, GroupId, GroupRef, Replica, Replicas, Role, Row, TablePart};

/// The version of records, map pages, table parts and roots.
pub(crate) const VERSION: u16 = 1;

/// The first `count` items in `bytes`, and what follows them.
fn list<T: FromBytes + Immutable>(bytes: &[u8], count: u32) -> Option<(&[T], &[u8])> {
    <[T]>::ref_from_prefix_with_elems(bytes, count as usize).ok()
}
