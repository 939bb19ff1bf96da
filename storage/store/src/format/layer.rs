//! Layers: the versions of a vDisk's map.
//!
//! A snapshot seals the newest layer, the *head*, and puts an empty one above it. Each stored block
//! and page belongs to one layer, and the layers above say only which. So the cleaner moves a block
//! by changing one pointer, however many snapshots show it.

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{I64, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::page::RawPointer;
use super::{LayerId, Pointer};

/// Names a snapshot within its vDisk. Later snapshots have higher ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SnapshotId(pub(crate) LayerId);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Layer {
    pub id: LayerId,
    /// The oldest layer whose blocks it has taken over, or its own id.
    pub first: LayerId,
    pub parent: Option<LayerId>,
    /// It is part way through being reclaimed.
    pub is_passing: bool,
    /// The data blocks in its own pages. While its parent is passing, only their sum is right.
    pub own_blocks: i64,
    /// How many more blocks are mapped in it than in its parent, or in a clone's source.
    pub gained_blocks: i64,
    /// The source did not say in time what some of its blocks have covered, so that is too high.
    pub needs_recount: bool,
    pub top: Pointer,
}

impl Layer {
    pub fn new(id: LayerId, parent: Option<LayerId>, top: Pointer) -> Self {
        let (is_passing, own_blocks, gained_blocks, needs_recount) = Default::default();
        Self { id, first: id, parent, is_passing, own_blocks, gained_blocks, needs_recount, top }
    }

    /// Whether what was written for that layer can now be this one's.
    pub fn may_hold(&self, written_for: LayerId) -> bool {
        (self.first..=self.id).contains(&written_for)
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub(super) struct RawLayer {
    id: U32,
    first: U32,
    parent: U32,
    is_passing: U32,
    own_blocks: I64,
    gained_blocks: I64,
    top: RawPointer,
    needs_recount: U32,
    reserved: [u8; 8],
}

impl RawLayer {
    pub fn new(layer: &Layer) -> Self {
        Self {
            id: layer.id.0.into(),
            first: layer.first.0.into(),
            parent: layer.parent.map_or(0, |parent| parent.0).into(),
            is_passing: u32::from(layer.is_passing).into(),
            own_blocks: layer.own_blocks.into(),
            gained_blocks: layer.gained_blocks.into(),
            top: RawPointer::new(layer.top),
            needs_recount: u32::from(layer.needs_recount).into(),
            reserved: [0; 8],
        }
    }

    pub fn get(&self) -> Layer {
        Layer {
            id: LayerId(self.id.get()),
            first: LayerId(self.first.get()),
            parent: (self.parent != 0).then(|| LayerId(self.parent.get())),
            is_passing: self.is_passing != 0,
            own_blocks: self.own_blocks.get(),
            gained_blocks: self.gained_blocks.get(),
            needs_recount: self.needs_recount != 0,
            top: self.top.get(),
        }
    }
}
