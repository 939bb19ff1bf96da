//! Decides whether what hosts saw of one block could have come from a single copy of it.

use crate::NEVER;

/// What a block holds before its first write, and after a trim. All other values are unique.
pub const BLANK: u64 = 0;

#[derive(Debug, Clone, Copy)]
pub struct Access {
    pub is_write: bool,
    pub value: u64,
    pub start: u64,
    /// `NEVER` for a write that failed or got no answer, which may take effect at any time or not.
    pub end: u64,
}

/// Whether each access can be given one moment, between its start and its end.
///
/// It needs no search. A unique value's write and reads come together, and lose nothing by coming
/// as soon as all of them can. Failing that only a trim can be next, best the one that ends first.
pub fn is_linearizable(accesses: &[Access]) -> bool {
    let mut left = without_reads_of(BLANK, accesses.to_vec());
    while horizon(&left) < NEVER {
        let after = |index: usize| {
            without_reads_of(left[index].value, [&left[..index], &left[index + 1..]].concat())
        };
        let horizon = horizon(&left);
        let ready = (0..left.len()).filter(|&it| left[it].is_write && left[it].start < horizon);
        let (trims, writes): (Vec<_>, Vec<_>) = ready.partition(|&it| left[it].value == BLANK);
        let after_all_of = |write: usize| {
            Some(after(write)).filter(|rest| rest.iter().all(|it| it.value != left[write].value))
        };
        let after_a_trim = || trims.into_iter().min_by_key(|&it| left[it].end).map(after);
        match writes.into_iter().find_map(after_all_of).or_else(after_a_trim) {
            Some(rest) => left = rest,
            None => return false,
        }
    }
    true
}

/// Only an access that starts before this can be the next.
fn horizon(left: &[Access]) -> u64 {
    left.iter().map(|it| it.end).min().unwrap_or(NEVER)
}

/// Takes out the reads that can come next while the block holds `value`.
fn without_reads_of(value: u64, mut left: Vec<Access>) -> Vec<Access> {
    loop {
        let (horizon, before) = (horizon(&left), left.len());
        left.retain(|it| it.is_write || it.value != value || it.start >= horizon);
        if left.len() == before {
            return left;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};
    use store::simulation::Random;

    use super::*;

    fn write(value: u64, start: u64, end: u64) -> Access {
        Access { is_write: true, value, start, end }
    }

    fn read(value: u64, start: u64, end: u64) -> Access {
        Access { is_write: false, value, start, end }
    }

    /// The definition, by trying every order.
    fn has_an_order(left: &[Access], value: u64) -> bool {
        let can_be_next = |index: usize| {
            let (next, rest) = (left[index], [&left[..index], &left[index + 1..]].concat());
            rest.iter().all(|it| next.start < it.end)
                && (next.is_write || next.value == value)
                && has_an_order(&rest, next.value)
        };
        left.iter().all(|it| it.end == NEVER) || (0..left.len()).any(can_be_next)
    }

    #[test]
    fn the_verdict_is_that_of_trying_every_order() {
        let (random, mut verdicts) = (&mut Random::seed_from_u64(1), [0; 2]);
        for _ in 0..100_000 {
            let mut times: Vec<u64> = (0..2 * random.random_range(1..=8)).collect();
            let shuffled = random.random_range(2..=times.len());
            times.chunks_mut(shuffled).for_each(|near| near.shuffle(random));
            let mut last_value = BLANK;
            let access = |times: &[u64]| {
                let (start, end) = (times[0].min(times[1]), times[0].max(times[1]));
                if random.random() {
                    return read(random.random_range(0..=last_value + 1), start, end);
                }
                let is_trim = random.random_ratio(1, 3);
                last_value += u64::from(!is_trim);
                let end = if random.random_ratio(1, 5) { NEVER } else { end };
                write(if is_trim { BLANK } else { last_value }, start, end)
            };
            let history: Vec<_> = times.chunks(2).map(access).collect();
            let verdict = has_an_order(&history, BLANK);
            assert_eq!(is_linearizable(&history), verdict, "{history:?}");
            verdicts[usize::from(verdict)] += 1;
        }
        assert!(verdicts.iter().all(|&count| count > 10_000), "{verdicts:?}");
    }

    #[test]
    fn a_stale_read_is_found_behind_many_writes_at_once() {
        let mut history: Vec<_> = (1..200).map(|value| write(value, value, 1000 + value)).collect();
        history.push(read(7, 2000, 2001));
        assert!(is_linearizable(&history));
        history.push(read(8, 2002, 2003));
        assert!(!is_linearizable(&history));
    }

    #[test]
    fn overlapping_writes_take_either_order_but_only_one() {
        let (first, second) = (write(1, 1, 4), write(2, 2, 3));
        assert!(is_linearizable(&[first, second, read(1, 5, 6)]));
        assert!(is_linearizable(&[first, second, read(2, 5, 6)]));
        assert!(!is_linearizable(&[first, second, read(1, 5, 6), read(2, 7, 8)]));
    }

    #[test]
    fn stale_early_and_invented_values_are_refused() {
        assert!(!is_linearizable(&[write(1, 1, 2), read(BLANK, 3, 4)]));
        assert!(!is_linearizable(&[read(1, 1, 2), write(1, 3, 4)]));
        assert!(!is_linearizable(&[write(1, 1, 2), read(7, 3, 4)]));
    }

    #[test]
    fn an_unanswered_write_takes_effect_once_at_most() {
        let lost = [write(1, 1, 2), write(BLANK, 3, NEVER), read(1, 4, 5), read(BLANK, 6, 7)];
        assert!(is_linearizable(&lost[..3]) && is_linearizable(&lost));
        assert!(!is_linearizable(&[&lost[..], &[read(1, 8, 9)]].concat()));
        assert!(!is_linearizable(&[&lost[..], &[write(2, 8, 9), read(BLANK, 10, 11)]].concat()));
    }
}
