//! Emptied lists, kept so that the I/O path need not allocate.

use block::{Buf, DiskOp};

use crate::format::{Content, Extent, Header, LayerId, PageId};

const MAX_BUF_LISTS: usize = 8192;

/// A record in memory.
#[derive(Default)]
pub(crate) struct Record {
    pub header: Header,
    pub data: Vec<Buf>,
    /// The parts of hosts' writes that wait for it.
    pub parts: Vec<usize>,
    /// So many of the first were acknowledged from a shared journal, and so are never in doubt.
    pub acknowledged_extents: usize,
}

impl Record {
    /// Single blocks or pages, each with its checksum.
    pub fn of<'a>(blocks: impl Iterator<Item = (LayerId, PageId, u32, &'a Buf)>) -> Self {
        let mut record = Self::default();
        for (layer, PageId { level, index: first }, crc, block) in blocks {
            let content = Content::Blocks { level };
            record.header.extents.push(Extent { content, layer, first, count: 1 });
            record.header.crcs.push(crc);
            record.data.push(block.clone());
        }
        record
    }
}

#[derive(Default)]
pub(crate) struct Spares {
    buf_lists: Vec<Vec<Buf>>,
    crc_lists: Vec<Vec<u32>>,
    records: Vec<Record>,
}

impl Spares {
    pub fn bufs(&mut self) -> Vec<Buf> {
        self.buf_lists.pop().unwrap_or_default()
    }

    pub fn recycle_bufs(&mut self, mut bufs: Vec<Buf>) {
        // Lists from a source on another shard would otherwise pile up here.
        if bufs.capacity() > 0 && self.buf_lists.len() < MAX_BUF_LISTS {
            bufs.clear();
            self.buf_lists.push(bufs);
        }
    }

    pub fn write_op(&mut self, offset: u64, pieces: impl IntoIterator<Item = Buf>) -> DiskOp {
        let mut data = self.bufs();
        data.extend(pieces);
        DiskOp::Write { offset, data }
    }

    pub fn crcs(&mut self) -> Vec<u32> {
        self.crc_lists.pop().unwrap_or_default()
    }

    pub fn recycle_crcs(&mut self, mut crcs: Vec<u32>) {
        crcs.clear();
        self.crc_lists.push(crcs);
    }

    pub fn record(&mut self) -> Record {
        self.records.pop().unwrap_or_default()
    }

    /// Keeps only those that held hosts' writes.
    pub fn recycle_record(&mut self, mut record: Record) {
        if record.parts.capacity() + record.acknowledged_extents > 0 {
            record.acknowledged_extents = 0;
            record.header.clear();
            record.data.clear();
            record.parts.clear();
            self.records.push(record);
        }
    }
}
