//! The bytes that the store keeps. `docs/internals/format.md` describes them, and must change
//! with them.

mod layer;
mod page;
mod record;
mod root;
mod row;

pub use layer::SnapshotId;
pub(crate) use layer::{Layer, LayerId};
pub(crate) use page::{FAN_OUT, PageId, Pointer, height_for, page_from, pointer_at, set_pointer};
pub(crate) use record::{Content, Extent, Header, Item, MAX_RECORD_BLOCKS, Stamp, with_headers};
pub(crate) use root::{Checkpoint, RecordRef, Solo};
pub use root::{Root, Usage};
pub(crate) use row::{Address, GroupId, GroupRef, Replica, Replicas, Role, Row, TablePart};

/// The version of records, map pages, table parts and roots.
pub(crate) const VERSION: u16 = 1;
