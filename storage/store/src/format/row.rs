//! Rows of the group table, and the parts in which the table is stored.

use std::ops::Range;

use block::BLOCK_BYTES;
use placement_core::DiskId;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::layer::RawLayer;
use super::{GroupId, GroupSize, Layer, SlotPiece};
use crate::geometry::MAX_REPLICAS;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Replica {
    pub disk: DiskId,
    /// The number of a [`SlotPiece`].
    pub slot: u32,
}

impl Replica {
    pub fn piece(self) -> SlotPiece {
        SlotPiece::from_number(self.slot)
    }
}

pub(crate) type Replicas = SmallVec<[Replica; MAX_REPLICAS]>;

/// All that is needed to read a group.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct GroupRef {
    pub id: GroupId,
    /// Random, so that no other bytes pass for one of this group's headers.
    pub salt: u64,
    pub replicas: Replicas,
}

impl GroupRef {
    /// A replica may have been given more room than the group asked for.
    pub fn size(&self) -> GroupSize {
        self.replicas.iter().map(|it| it.piece().size).min().unwrap_or_default()
    }

    /// The same group, with `by` added to each disk's id.
    pub fn shifted(mut self, by: u32) -> Self {
        self.replicas.iter_mut().for_each(|it| it.disk.0 = it.disk.0.wrapping_add(by));
        self
    }
}

/// A record that can be read before the group table has been.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RecordRef {
    pub group: GroupRef,
    pub position: u16,
    /// With the header.
    pub blocks: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// The row is empty. Only a table part that amends an older one says so.
    Free = 0,
    /// A log group that may hold records newer than the checkpoint.
    Replay = 1,
    /// Blocks of the vDisk. All that matter are in the map.
    Data = 2,
    /// Map pages and parts of the table.
    Meta = 3,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Row {
    pub group: GroupRef,
    pub role: Role,
    pub used_blocks: u16,
    /// How many pointers in the checkpoint's pages, or at its top, lead into this group.
    pub live_blocks: u32,
    /// The log's sequence number when the group was opened.
    pub born: u64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub(super) struct RawGroup {
    id: U32,
    replica_count: U32,
    salt: U64,
    replicas: [[U32; 2]; MAX_REPLICAS],
}

impl RawGroup {
    pub fn new(group: &GroupRef) -> Self {
        let mut raw = Self::new_zeroed();
        raw.id = group.id.0.into();
        raw.replica_count = (group.replicas.len() as u32).into();
        raw.salt = group.salt.into();
        for (raw, replica) in raw.replicas.iter_mut().zip(&group.replicas) {
            *raw = [replica.disk.0.into(), replica.slot.into()];
        }
        raw
    }

    pub fn get(&self) -> GroupRef {
        let replicas = self.replicas.iter().take(self.replica_count.get() as usize);
        let replicas =
            replicas.map(|[disk, slot]| Replica { disk: DiskId(disk.get()), slot: slot.get() });
        GroupRef { id: GroupId(self.id.get()), salt: self.salt.get(), replicas: replicas.collect() }
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct RawRow {
    group: RawGroup,
    role: U16,
    used_blocks: U16,
    live_blocks: U32,
    born: U64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct RawPartHead {
    previous_group: RawGroup,
    previous_position: U16,
    /// Zero in the oldest part.
    previous_blocks: U16,
    row_count: U32,
    layer_count: U32,
    unreadable_count: U32,
}

/// Its start and its end. The rest is reserved.
type RawRange = [U64; 7];

const _: () = assert!(size_of::<RawRange>() == size_of::<RawRow>());
const _: () = assert!(size_of::<RawLayer>() == size_of::<RawRow>());

/// Rows that override those of the parts before it, layers, and ranges of unreadable blocks.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct TablePart {
    pub previous: Option<RecordRef>,
    pub rows: Vec<Row>,
    pub layers: Vec<Layer>,
    pub unreadable: Vec<Range<u64>>,
}

impl TablePart {
    /// A layer or a range takes the room of a row.
    pub fn rows_that_fit(data_blocks: usize) -> usize {
        (data_blocks * BLOCK_BYTES - size_of::<RawPartHead>()) / size_of::<RawRow>()
    }

    /// The part, padded to whole blocks.
    pub fn encode(&self) -> Vec<u8> {
        let mut head = RawPartHead::new_zeroed();
        head.row_count = (self.rows.len() as u32).into();
        head.layer_count = (self.layers.len() as u32).into();
        head.unreadable_count = (self.unreadable.len() as u32).into();
        if let Some(previous) = &self.previous {
            head.previous_group = RawGroup::new(&previous.group);
            head.previous_position = previous.position.into();
            head.previous_blocks = previous.blocks.into();
        }
        let mut bytes = head.as_bytes().to_vec();
        for row in &self.rows {
            let raw = RawRow {
                group: RawGroup::new(&row.group),
                role: (row.role as u16).into(),
                used_blocks: row.used_blocks.into(),
                live_blocks: row.live_blocks.into(),
                born: row.born.into(),
            };
            bytes.extend_from_slice(raw.as_bytes());
        }
        for layer in &self.layers {
            bytes.extend_from_slice(RawLayer::new(layer).as_bytes());
        }
        for &Range { start, end } in &self.unreadable {
            let raw = [start, end, 0, 0, 0, 0, 0].map(U64::new);
            bytes.extend_from_slice(raw.as_bytes());
        }
        bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (head, rest) = RawPartHead::ref_from_prefix(bytes).ok()?;
        let (rows, rest) = list::<RawRow>(rest, head.row_count.get())?;
        let (layers, rest) = list::<RawLayer>(rest, head.layer_count.get())?;
        let (ranges, _) = list::<RawRange>(rest, head.unreadable_count.get())?;
        let unreadable = ranges.iter().map(|[start, end, ..]| start.get()..end.get()).collect();
        let layers = layers.iter().map(RawLayer::get).collect();
        let rows = rows.iter().map(|raw| {
            let roles = [Role::Free, Role::Replay, Role::Data, Role::Meta];
            Some(Row {
                group: raw.group.get(),
                role: roles.into_iter().find(|&role| role as u16 == raw.role.get())?,
                used_blocks: raw.used_blocks.get(),
                live_blocks: raw.live_blocks.get(),
                born: raw.born.get(),
            })
        });
        let previous = (head.previous_blocks != 0).then(|| RecordRef {
            group: head.previous_group.get(),
            position: head.previous_position.get(),
            blocks: head.previous_blocks.get(),
        });
        Some(Self { previous, rows: rows.collect::<Option<_>>()?, layers, unreadable })
    }
}

/// The first `count` items in `bytes`, and what follows them.
pub(super) fn list<T: FromBytes + Immutable>(bytes: &[u8], count: u32) -> Option<(&[T], &[u8])> {
    <[T]>::ref_from_prefix_with_elems(bytes, count as usize).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{LayerId, Pointer};

    #[test]
    fn a_full_part_has_its_documented_bytes() {
        let replicas = [1, 2, 3].map(|n| Replica { disk: DiskId(n), slot: n * 10 });
        let group = GroupRef { id: GroupId(7), salt: u64::MAX - 1, replicas: replicas.into() };
        let row = Row {
            group: group.clone(),
            role: Role::Replay,
            used_blocks: 9,
            live_blocks: 8,
            born: 6,
        };
        let layer = Layer {
            first: LayerId(4),
            is_passing: true,
            own_blocks: 11,
            gained_blocks: -1,
            ..Layer::new(LayerId(5), Some(LayerId(2)), Pointer::InLayer(LayerId(6)))
        };
        let part = TablePart {
            layers: vec![layer],
            unreadable: std::iter::once(3..9).collect(),
            previous: Some(RecordRef { group, position: 4, blocks: 2 }),
            rows: vec![row; TablePart::rows_that_fit(1) - 2],
        };
        let bytes = part.encode();
        assert_eq!((part.rows.len(), bytes.len()), (70, BLOCK_BYTES));
        let group = [3 << 32 | 7, u64::MAX - 1, 10 << 32 | 1, 20 << 32 | 2, 30 << 32 | 3];
        let bytes_of =
            |words: &[u64]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
        let start = [
            &group[..],
            &[70 << 32 | 2 << 16 | 4, 1 << 32 | 1],
            &group,
            &[8 << 32 | 9 << 16 | 1, 6],
        ]
        .concat();
        assert!(bytes.starts_with(&bytes_of(&start)));
        let layer = [4 << 32 | 5, 1 << 32 | 2, 11, u64::MAX, 6 << 32 | 3, 0, 0];
        assert!(bytes[71 * 56..].starts_with(&bytes_of(&layer)));
        assert!(bytes[72 * 56..].starts_with(&bytes_of(&[3, 9, 0])));
        assert_eq!(TablePart::decode(&bytes), Some(part));
    }
}
