//! Sets right how many blocks a clone's layer has gained, after its source failed to say in time.

use std::ops::Range;

use rangemap::RangeSet;

use super::census::{Tally, count_in_source, tally};
use super::io::MapIo;
use super::layers::Layers;
use super::state::Map;
use super::walk::Miss;
use crate::format::Layer;
use crate::groups::Table;
use crate::parent_read::MAX_COUNTED_RANGES;
use crate::time::SECOND;

/// A layer that hosts write to may change under every count, and each reads all its pages.
const REST_PER_COUNT: u64 = 20;
const LONGEST_REST_NS: u64 = 600 * SECOND;

/// It holds only for the layer as it was counted.
pub(super) struct Recount {
    layer: Layer,
    gained_blocks: i64,
}

impl Recount {
    pub fn apply(self, layers: &mut Layers) {
        let Self { layer, gained_blocks } = self;
        if layers.get(layer.id) == Some(&layer) {
            *layers.layer_mut(layer.id) = Layer { gained_blocks, needs_recount: false, ..layer };
        }
    }
}

pub(crate) async fn run(map: MapIo) {
    let (runtime, checkpoints, mut rest_ns) = (map.runtime(), map.groups().checkpoints(), 0);
    loop {
        let is_due = || map.borrow().layers().any_needs_recount() && checkpoints.is_writable();
        runtime.until_serving(|| is_due().then_some(())).await;
        let start_ns = runtime.now_ns();
        let has_failed = !Box::pin(recount_all(&map)).await;
        rest_ns = if has_failed { 2 * rest_ns } else { 0 }.clamp(SECOND, LONGEST_REST_NS);
        let earned_ns = (REST_PER_COUNT * (runtime.now_ns() - start_ns)).min(LONGEST_REST_NS);
        runtime.sleep(if has_failed { rest_ns } else { rest_ns.max(earned_ns) }).await;
    }
}

/// Returns whether any layer could be counted.
async fn recount_all(map: &MapIo) -> bool {
    let layers = map.borrow().layers().all().to_vec();
    let mut has_counted = false;
    for layer in layers.into_iter().filter(|layer| layer.needs_recount) {
        if let Some(gained_blocks) = count_gain(map, &layer).await {
            map.borrow_mut().recounts_mut().push(Recount { layer, gained_blocks });
            has_counted = true;
        }
    }
    map.groups().checkpoints().request_if(has_counted);
    has_counted && map.groups().store_changes().await
}

/// The source is asked only about the blocks that the layer or its parent takes from it, but not both.
async fn count_gain(map: &MapIo, layer: &Layer) -> Option<i64> {
    let (mut rest, mut gained) = (0..map.borrow().blocks(), 0);
    let mut only_in: [Vec<Range<u64>>; 2] = Default::default();
    while !rest.is_empty() {
        let places = [rest.clone()];
        let found =
            map.look_up_all(&places, |map, table, rest| tally_both(map, table, layer, rest));
        let both = found.await.swap_remove(0).ok()??;
        rest.start = both[0].end;
        for (side, sign) in [(0, 1), (1, -1)] {
            let other = RangeSet::from_iter(both[1 - side].in_source.iter().cloned());
            only_in[side].extend(both[side].in_source.iter().flat_map(|it| other.gaps(it)));
            gained += sign * both[side].mapped as i64;
            if rest.is_empty() || only_in[side].len() >= MAX_COUNTED_RANGES {
                let blocks = std::mem::take(&mut only_in[side]);
                gained += sign * count_in_source(map, &blocks).await? as i64;
            }
        }
    }
    Some(gained)
}

/// The same first blocks of the range, in the layer and under it. `None` if it has changed.
fn tally_both(
    map: &Map,
    table: &Table,
    layer: &Layer,
    blocks: &Range<u64>,
) -> Result<Option<[Tally; 2]>, Miss> {
    let (layers, walker) = (map.layers(), map.walker(table));
    let are_whole = !layer.is_passing && layer.parent.is_none_or(|it| layers.can_show(it));
    if layers.get(layer.id) != Some(layer) || !are_whole {
        return Ok(None);
    }
    let blocks = blocks.start..tally(&walker, layer.id, blocks)?.end;
    let under = match layer.parent {
        Some(parent) => tally(&walker, parent, &blocks)?,
        None => {
            let in_source = Vec::from_iter(map.parent().has_source().then(|| blocks.clone()));
            Tally { end: blocks.end, mapped: 0, in_source }
        }
    };
    Ok(Some([tally(&walker, layer.id, &(blocks.start..under.end))?, under]))
}
