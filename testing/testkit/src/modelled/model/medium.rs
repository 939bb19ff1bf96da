//! The bytes that survive a power cut, in sparse memory.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::modelled::SECTOR_BYTES;

const PAGE_BYTES: u64 = 4096;

#[derive(Default)]
pub(super) struct Medium {
    /// By the offset at which they start.
    pages: BTreeMap<u64, Page>,
    /// Memory that has been touched, if it is all to be there from the start.
    spares: Option<Vec<Box<[u8]>>>,
}

struct Page {
    bytes: Box<[u8]>,
    /// A bit for each sector that holds written data.
    written: u8,
}

/// Where two ranges of a disk meet, as indices into each.
pub(super) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Option<(Range<usize>, Range<usize>)> {
    let (start, end) = (a.start.max(b.start), a.end.min(b.end));
    let from = |base: u64| (start - base) as usize..(end - base) as usize;
    (start < end).then(|| (from(a.start), from(b.start)))
}

/// The offsets of the pages that a range touches.
fn page_span(range: &Range<u64>) -> Range<u64> {
    range.start / PAGE_BYTES * PAGE_BYTES..range.end
}

/// A bit for each sector that bytes of a page touch.
fn sector_mask(in_page: &Range<usize>) -> u8 {
    let sector_bytes = SECTOR_BYTES as usize;
    (in_page.start / sector_bytes..in_page.end.div_ceil(sector_bytes)).map(|s| 1 << s).sum()
}

impl Medium {
    pub fn resident(size_bytes: u64) -> Self {
        // Zeros could be had from the kernel without a touch.
        let pages = (0..size_bytes / PAGE_BYTES).map(|_| vec![1; PAGE_BYTES as usize].into());
        Self { pages: BTreeMap::new(), spares: Some(pages.collect()) }
    }

    pub fn read(&self, range: &Range<u64>) -> Vec<u8> {
        let mut data = vec![0; (range.end - range.start) as usize];
        for (&start, page) in self.pages.range(page_span(range)) {
            if let Some((in_data, in_page)) = overlap(range, &(start..start + PAGE_BYTES)) {
                data[in_data].copy_from_slice(&page.bytes[in_page]);
            }
        }
        data
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        let range = offset..offset + data.len() as u64;
        for start in page_span(&range).step_by(PAGE_BYTES as usize) {
            if let Some((in_data, in_page)) = overlap(&range, &(start..start + PAGE_BYTES)) {
                let page = self.pages.entry(start).or_insert_with(|| {
                    let spare = self.spares.as_mut().and_then(Vec::pop);
                    let mut bytes = spare.unwrap_or_else(|| vec![0; PAGE_BYTES as usize].into());
                    bytes.fill(0);
                    Page { bytes, written: 0 }
                });
                page.written |= sector_mask(&in_page);
                page.bytes[in_page].copy_from_slice(&data[in_data]);
            }
        }
    }

    /// Zeroes whole sectors, and frees the pages left with no data.
    pub fn zero(&mut self, range: &Range<u64>) {
        let emptied = self.pages.extract_if(page_span(range), |&start, page| {
            if let Some((_, in_page)) = overlap(range, &(start..start + PAGE_BYTES)) {
                page.written &= !sector_mask(&in_page);
                page.bytes[in_page].fill(0);
            }
            page.written == 0
        });
        emptied.for_each(|(_, page)| _ = self.spares.as_mut().map(|it| it.push(page.bytes)));
    }

    /// The offsets of the sectors that hold written data, in order.
    pub fn written_sectors(&self) -> impl Iterator<Item = u64> {
        self.pages.iter().flat_map(|(&start, page)| {
            let sectors = (0..PAGE_BYTES / SECTOR_BYTES).filter(|s| page.written & (1 << s) != 0);
            sectors.map(move |sector| start + sector * SECTOR_BYTES)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_written_sectors_take_memory() {
        const FAR: u64 = 1 << 50;
        // Its one spare page is used first.
        let mut medium = Medium::resident(PAGE_BYTES);
        medium.write(FAR - 512, &[7; 1536]);
        assert_eq!(medium.written_sectors().collect::<Vec<_>>(), [FAR - 512, FAR, FAR + 512]);

        medium.zero(&(0..FAR + 512));
        assert_eq!(medium.pages.len(), 1);
        assert_eq!(medium.read(&(FAR..FAR + 1536)), [[0; 512], [7; 512], [0; 512]].concat());
    }
}
