//! The bytes that the store keeps. `docs/internals/format.md` describes them, and must change
//! with them.

mod checkpoint;
mod frame;
mod free_map;
mod ids;
mod layer;
mod page;
mod piece;
mod record;
mod row;
mod sectors;

pub use checkpoint::Usage;
pub(crate) use checkpoint::{Checkpoint, Solo};
pub(crate) use frame::{Entry, JournalRef, MAX_FRAME_BLOCKS, decode_frames, encode_frame};
pub(crate) use free_map::FreeMapLayout;
pub(crate) use ids::{Address, GroupId, LayerId};
pub(crate) use layer::Layer;
pub use layer::SnapshotId;
pub(crate) use page::{FAN_OUT, PageId, Pointer, height_for, page_from, pointer_at, set_pointer};
pub use piece::{GroupSize, SlotPiece};
pub(crate) use record::{
    Content, Extent, FIRST_VERSION, Header, Item, MAX_RECORD_BLOCKS, Stamp, VERSION, with_headers,
};
pub(crate) use row::{GroupRef, RecordRef, Replica, Replicas, Role, Row, TablePart};
pub(crate) use sectors::Sectors;
