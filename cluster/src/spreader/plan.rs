//! Works out the moves that make the nodes' loads even.

use std::collections::{BTreeMap, BTreeSet};

use crate::records::{FamilyId, NodeNumber};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Move {
    pub family: FamilyId,
    pub from: NodeNumber,
    pub to: NodeNumber,
}

/// How readily a family moves. The freest go first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mobility {
    Free,
    /// Only when no free family's move would help.
    LastResort,
    Fixed,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Family {
    pub id: FamilyId,
    pub node: NodeNumber,
    /// Its vDisks that are not deleted.
    pub weight: usize,
    pub mobility: Mobility,
    /// Among equals, the lowest goes first.
    pub turn: usize,
}

/// A node's families of one mobility: the weight, turn and id of each.
type Stock = BTreeSet<(usize, usize, FamilyId)>;

/// The heaviest that closes at most the whole gap, or else the lightest that still narrows it.
fn best_for(stock: &Stock, gap: usize) -> Option<(usize, usize, FamilyId)> {
    let fitting = stock.range(..(gap / 2 + 1, 0, 0)).next_back();
    let weight = fitting.or(stock.first()).map(|it| it.0).filter(|&weight| weight < gap)?;
    stock.range((weight, 0, 0)..).next().copied()
}

/// Each move lowers the sum of the squares of the loads, so no series of plans goes round in a
/// circle. Families on other nodes than these are left out.
pub(super) fn even_out(nodes: &BTreeSet<NodeNumber>, families: &[Family]) -> Vec<Move> {
    let mut loads: BTreeMap<_, usize> = nodes.iter().map(|&node| (node, 0)).collect();
    let mut stocks = BTreeMap::<(Mobility, NodeNumber), Stock>::new();
    for &Family { id, node, weight, mobility, turn } in families {
        let Some(load) = loads.get_mut(&node) else { continue };
        *load += weight;
        if mobility != Mobility::Fixed && weight > 0 {
            stocks.entry((mobility, node)).or_default().insert((weight, turn, id));
        }
    }
    let next_move = || {
        let (&to, &least) = loads.iter().min_by_key(|(_, load)| **load)?;
        let offers = stocks.iter_mut().filter_map(|(&(mobility, from), stock)| {
            let gap = loads[&from] - least;
            Some((mobility, gap, from, best_for(stock, gap)?, stock))
        });
        let (_, _, from, chosen @ (weight, _, family), stock) =
            offers.min_by_key(|&(mobility, gap, ..)| (mobility, std::cmp::Reverse(gap)))?;
        stock.remove(&chosen);
        loads.entry(from).and_modify(|load| *load -= weight);
        loads.entry(to).and_modify(|load| *load += weight);
        Some(Move { family, from, to })
    };
    std::iter::from_fn(next_move).collect()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::Mobility::*;
    use super::*;

    fn families(each: &[(NodeNumber, usize, Mobility)]) -> Vec<Family> {
        let family =
            |(id, &(node, weight, mobility))| Family { id, node, weight, mobility, turn: 0 };
        (0..).zip(each).map(family).collect()
    }

    /// Carries out one plan, and returns the families that it moved.
    fn follow(nodes: &BTreeSet<NodeNumber>, families: &mut [Family]) -> Vec<FamilyId> {
        let moves = even_out(nodes, families);
        moves.iter().for_each(|it| families[it.family as usize].node = it.to);
        moves.iter().map(|it| it.family).collect()
    }

    fn load(families: &[Family], node: NodeNumber) -> usize {
        families.iter().filter(|it| it.node == node).map(|it| it.weight).sum()
    }

    #[test]
    fn no_more_moves_are_made_than_it_takes() {
        let mut all = families(&[(1, 1, Free); 301]);
        assert_eq!(follow(&[1, 2, 3].into(), &mut all).len(), 200);
        assert_eq!([1, 2, 3].map(|node| load(&all, node)), [101, 100, 100]);
        assert_eq!(follow(&[1, 2, 3].into(), &mut all).len(), 0);
    }

    #[test]
    fn a_family_weighs_as_much_as_its_vdisks() {
        let mut all = families(&[(1, 3, Free), (1, 1, Free), (1, 1, Free), (1, 1, Free)]);
        assert_eq!(follow(&[1, 2].into(), &mut all), [0]);
        assert_eq!(follow(&[1, 2].into(), &mut families(&[(1, 9, Free)])).len(), 0);
    }

    #[test]
    fn fixed_families_count_and_stay_and_the_last_resort_comes_last() {
        let each = [(1, 1, Fixed), (1, 1, Fixed), (1, 1, LastResort), (1, 1, Free), (9, 5, Free)];
        assert_eq!(follow(&[1, 2].into(), &mut families(&each)), [3, 2]);
        assert_eq!(follow(&[1, 2].into(), &mut families(&each[1..])), [2]);
    }

    #[test]
    fn plans_end_where_no_single_move_helps() {
        for seed in 0..500 {
            let random = &mut StdRng::seed_from_u64(seed);
            let nodes: BTreeSet<_> = (1..=random.random_range(1..6)).collect();
            let (count, last) = (random.random_range(0..40), nodes.len() as NodeNumber);
            let any = |_| (random.random_range(1..=last), random.random_range(1..8), Free);
            let mut all = families(&Vec::from_iter((0..count).map(any)));
            assert!((0..10).any(|_| follow(&nodes, &mut all).is_empty()), "seed {seed}");
            let least = nodes.iter().map(|&node| load(&all, node)).min().unwrap();
            assert!(all.iter().all(|it| load(&all, it.node) - least <= it.weight), "seed {seed}");
        }
    }
}
