//! Reads and writes map pages for a checkpoint, which builds new trees beside those in use.

use block::{BLOCK_BYTES, Buf, BufMut, crc32c};

use super::io::MapIo;
use super::layers::Layers;
use super::retries::Retries;
use crate::format::{
    FAN_OUT, LayerId, MAX_RECORD_BLOCKS, PageId, Pointer, pointer_at, set_pointer,
};
use crate::groups::Stream;
use crate::shard::{PageKey, Record};

/// The map that a checkpoint is making.
pub(super) struct Draft<'a> {
    pub map: &'a MapIo,
    pub layers: Layers,
    /// They stay cached until the new map takes over.
    replaced_pages: Vec<PageKey>,
}

pub(super) struct NewPage {
    pub layer: LayerId,
    pub place: PageId,
    pub contents: Buf,
}

/// Pages on their way to a record, and where the earlier ones went.
#[derive(Default)]
pub(super) struct PageWriter {
    unwritten: Vec<NewPage>,
    written: Vec<(LayerId, PageId, Pointer)>,
}

impl<'a> Draft<'a> {
    pub fn new(map: &'a MapIo) -> Self {
        let layers = map.borrow().layers().up_to(map.borrow().frozen().head);
        Self { map, layers, replaced_pages: Vec::new() }
    }

    /// Makes this the map that reads use.
    pub fn install(self) -> Layers {
        self.map.borrow_mut().install(&self.layers, self.replaced_pages);
        self.layers
    }

    pub fn note_replaced(&mut self, page: Pointer) {
        let table = self.map.groups().table();
        self.replaced_pages.extend(page.address().map(|at| table.page_key(at)));
    }

    pub fn repoint(&self, was: Pointer, now: Pointer) {
        self.map.groups().borrow_mut().repoint(was, now);
    }

    /// The pages that `layer` would have at these places, if they were its own.
    pub async fn read_as(&self, layer: LayerId, pages: &[(PageId, Pointer)]) -> Vec<Buf> {
        let (mut pages, mut owners) = (pages.to_vec(), vec![layer; pages.len()]);
        let mut retries = Retries::new(pages.len());
        loop {
            let is_foreign = |&index: &usize| matches!(pages[index].1, Pointer::InLayer(_));
            let foreign: Vec<_> = (0..pages.len()).filter(is_foreign).collect();
            if foreign.is_empty() {
                break;
            }
            let found = self.map.look_up_all(&foreign, |map, table, &index| {
                map.walker_in(&self.layers, table).find(layer, pages[index].0)
            });
            for (index, found) in foreign.iter().copied().zip(found.await) {
                match found {
                    Ok(found) => (pages[index].1, owners[index]) = (found.pointer, found.layer),
                    Err(error) if retries.gives_up(index, error) => pages[index].1 = Pointer::Lost,
                    Err(_) => {}
                }
            }
            retries.rest(self.map.groups()).await;
        }
        let adopt = |(page, owner): (Buf, LayerId)| match owner == layer {
            true => page,
            false => page_of((0..FAN_OUT).map(|entry| match pointer_at(&page, entry) {
                Pointer::Stored { .. } => Pointer::InLayer(owner),
                other => other,
            })),
        };
        self.read(&pages).await.into_iter().zip(owners).map(adopt).collect()
    }

    /// The contents of pages. A pointer to no page stands for a page full of itself.
    ///
    /// It waits for as long as one may be on a disk that is away. What a lost page pointed into keeps
    /// its counts, so that is never freed, and never mistaken for zeros.
    pub async fn read(&self, pages: &[(PageId, Pointer)]) -> Vec<Buf> {
        let mut contents: Vec<Option<Buf>> = vec![None; pages.len()];
        let (mut retries, groups) = (Retries::new(pages.len()), self.map.groups());
        while contents.iter().any(Option::is_none) {
            let mut fetches = Vec::new();
            for (index, &(_, pointer)) in pages.iter().enumerate() {
                let content = &mut contents[index];
                match pointer {
                    _ if content.is_some() => {}
                    Pointer::Unmapped => *content = Some(groups.disks().io().zeros(BLOCK_BYTES)),
                    Pointer::Stored { at, crc } => {
                        *content =
                            self.map.borrow().walker(&groups.table()).page(at, crc).ok().cloned();
                        fetches.extend(
                            content.is_none().then(|| (index, groups.fetch_block(at, crc))),
                        );
                    }
                    _ => *content = Some(page_of(std::iter::repeat(pointer))),
                }
            }
            for (index, reply) in fetches {
                match groups.runtime().answer(reply).await {
                    Ok(page) => contents[index] = Some(page),
                    Err(error) if retries.gives_up(index, error) => {
                        self.map.borrow_mut().note_unreadable(pages[index].0);
                        contents[index] = Some(page_of(std::iter::repeat(Pointer::Lost)));
                    }
                    Err(_) => {}
                }
            }
            retries.rest(groups).await;
        }
        contents.into_iter().flatten().collect()
    }
}

impl PageWriter {
    pub async fn push(&mut self, map: &MapIo, page: NewPage) {
        self.unwritten.push(page);
        if self.unwritten.len() >= MAX_RECORD_BLOCKS {
            self.write_one_record(map).await;
        }
    }

    /// Where the pages went, in the order they were given.
    pub async fn finish(mut self, map: &MapIo) -> Vec<(LayerId, PageId, Pointer)> {
        while !self.unwritten.is_empty() {
            self.write_one_record(map).await;
        }
        self.written
    }

    async fn write_one_record(&mut self, map: &MapIo) {
        let mut crcs = Vec::new();
        let make = |room| {
            let pages = self.unwritten.iter().take(room);
            let pages = pages.map(|it| (it.layer, it.place, crc32c(&it.contents), &it.contents));
            let record = Record::of(pages);
            crcs.clone_from(&record.header.crcs);
            record
        };
        let start = map.groups().append_for_checkpoint(Stream::Meta, make).await;
        for (index, (page, crc)) in self.unwritten.drain(..crcs.len()).zip(crcs).enumerate() {
            let at = start.plus(1 + index);
            map.borrow_mut().page_written(map.groups().table().page_key(at), page.contents);
            self.written.push((page.layer, page.place, Pointer::Stored { at, crc }));
        }
    }
}

pub(super) fn page_of(pointers: impl Iterator<Item = Pointer>) -> Buf {
    let mut page = BufMut::zeroed(BLOCK_BYTES);
    (0..FAN_OUT).zip(pointers).for_each(|(entry, pointer)| set_pointer(&mut page, entry, pointer));
    page.freeze()
}
