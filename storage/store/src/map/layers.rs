//! The map's layers, and which of them shows through in which.

use crate::format::{Layer, LayerId, Pointer};

/// Radix trees of one height, never changed in place. Only a rollback makes the layers branch.
#[derive(Clone, getset::CopyGetters, getset::Getters, Default)]
pub(crate) struct Layers {
    #[getset(get_copy = "pub")]
    height: u8,
    /// By id.
    #[getset(get = "pub")]
    all: Vec<Layer>,
    /// The indices of the head and its ancestors, the oldest first.
    trunk: Vec<usize>,
    /// The data blocks that all layers hold.
    #[getset(get_copy = "pub")]
    stored_blocks: u64,
    #[getset(get_copy = "pub")]
    any_needs_recount: bool,
}

impl Layers {
    pub fn new(height: u8, mut layers: Vec<Layer>) -> Self {
        layers.sort_unstable_by_key(|layer| layer.id);
        let stored_blocks = layers.iter().map(|layer| layer.own_blocks).sum::<i64>().max(0) as u64;
        let (trunk, any_needs_recount) = (Vec::new(), layers.iter().any(|it| it.needs_recount));
        let mut new = Self { height, all: layers, trunk, stored_blocks, any_needs_recount };
        new.trunk = new.lineage(new.head()).map(|layer| new.index_from(layer.id)).collect();
        new.trunk.reverse();
        new
    }

    /// The caller puts a page above each top.
    pub fn raise(&mut self) {
        self.height += 1;
    }

    pub fn head(&self) -> LayerId {
        self.all[self.all.len() - 1].id
    }

    fn index_from(&self, id: LayerId) -> usize {
        // Ids are consecutive, unless layers between them have gone.
        let guess = id.0.wrapping_sub(self.all[0].id.0) as usize;
        match self.all.get(guess) {
            Some(layer) if layer.id == id => guess,
            _ => self.all.partition_point(|layer| layer.id < id),
        }
    }

    pub fn get(&self, id: LayerId) -> Option<&Layer> {
        self.all.get(self.index_from(id)).filter(|layer| layer.id == id)
    }

    /// Whether the layer is there, with all that it ever showed.
    pub fn can_show(&self, id: LayerId) -> bool {
        self.get(id).is_some_and(|layer| !layer.is_passing)
    }

    pub fn layer_mut(&mut self, id: LayerId) -> &mut Layer {
        let index = self.index_from(id);
        Some(&mut self.all[index]).filter(|layer| layer.id == id).expect("the layer exists")
    }

    /// The layer and its ancestors, the newest first.
    fn lineage(&self, id: LayerId) -> impl Iterator<Item = &Layer> {
        std::iter::successors(self.get(id), |layer| self.get(layer.parent?))
    }

    /// The oldest of the layer and its ancestors.
    pub fn bottom_of(&self, id: LayerId) -> Option<&Layer> {
        self.lineage(id).last()
    }

    /// For a vDisk with no source, whose bottom layer has gained all that it holds. That of a flattened
    /// clone was counted from its source.
    pub fn count_from_nothing(&mut self) {
        let bottoms = self.all.iter_mut().filter(|it| it.parent.is_none() && !it.is_passing);
        bottoms.for_each(|layer| layer.gained_blocks = layer.own_blocks);
    }

    /// Whether what `layer` holds shows in `view`, unless something newer covers it.
    pub fn shows(&self, view: LayerId, layer: LayerId) -> bool {
        layer == view || (layer < view && self.oldest_from(view, layer).id == layer)
    }

    /// The layer itself, or the ancestor of `view` that has taken it over.
    pub fn successor(&self, view: LayerId, id: LayerId) -> &Layer {
        self.get(id).unwrap_or_else(|| self.oldest_from(view, id))
    }

    /// The oldest of `view` and its ancestors that is no older than `id`.
    fn oldest_from(&self, view: LayerId, id: LayerId) -> &Layer {
        let on_trunk = |id: LayerId| {
            &self.all[self.trunk[self.trunk.partition_point(|&at| self.all[at].id < id)]]
        };
        if on_trunk(view).id == view {
            return on_trunk(id);
        }
        self.lineage(view).take_while(|layer| layer.id >= id).last().expect("the view is newer")
    }

    /// Seals the head, and puts a new one above `parent`. With none, the new one is empty.
    pub fn branch(&mut self, parent: Option<LayerId>) {
        let top = parent.map_or(Pointer::Unmapped, Pointer::InLayer);
        self.all.push(Layer::new(self.head().next(), parent, top));
        *self = Self::new(self.height, std::mem::take(&mut self.all));
    }

    pub fn remove(&mut self, id: LayerId) {
        self.all.retain(|layer| layer.id != id);
        *self = Self::new(self.height, std::mem::take(&mut self.all));
    }

    /// These layers up to `head`.
    pub fn up_to(&self, head: LayerId) -> Self {
        Self::new(self.height, self.all[..=self.index_from(head)].to_vec())
    }

    /// Takes a checkpoint's version of the layers up to its head.
    pub fn update(&mut self, merged: &Self) {
        let later = &self.all[self.index_from(merged.head().next())..];
        *self = Self::new(merged.height, [&merged.all, later].concat());
    }

    /// The next layer to do away with, and the child that takes over from it, if it has one.
    ///
    /// A layer with several children stays, since each may show any of its blocks.
    pub fn next_to_reclaim(
        &self,
        must_stay: impl Fn(LayerId) -> bool,
    ) -> Option<(LayerId, Option<LayerId>)> {
        let mut children = vec![(0, None); self.all.len()];
        for layer in &self.all {
            if let Some(parent) = layer.parent {
                let (count, child) = &mut children[self.index_from(parent)];
                (*count, *child) = (*count + 1, Some(layer.id));
            }
        }
        // Two neighbours that passed at once could point at each other.
        let is_passing = |id: Option<LayerId>| id.is_some_and(|id| !self.can_show(id));
        let candidates = self.all.iter().zip(children).filter(|&(layer, (count, successor))| {
            let is_free = count <= 1 && !is_passing(layer.parent) && !is_passing(successor);
            layer.id != self.head() && !must_stay(layer.id) && is_free
        });
        // A childless one goes first, since it would otherwise be a successor.
        let best = candidates.min_by_key(|(layer, (count, _))| (!layer.is_passing, *count));
        best.map(|(layer, (_, successor))| (layer.id, successor))
    }
}
