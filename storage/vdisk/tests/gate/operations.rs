//! Comparisons, fills, copies, and the order among them.

use block::{BlockError, BlockOp, Buf};
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
use vdisk::{DeviceId, Error, Op, Place};

use crate::rig::{Answer, DISK_BYTES, DONE, Rig, filled, here, read, write};

const MIB: u64 = 1 << 20;
const ELSEWHERE: Place = Place { vdisk: DeviceId([2; 16]), offset: 512 };

fn swap(offset: u64, expected: u8, new: u8) -> Op {
    Op::CompareAndWrite { offset, expected: filled(expected, 512), data: filled(new, 512) }
}

#[test]
fn overlapping_writes_of_every_kind_act_as_if_run_one_by_one() {
    const SECTORS: usize = 12;
    for seed in 0..300 {
        let (mut random, mut rig) = (StdRng::seed_from_u64(seed), Rig::new());
        let (mut model, mut expected) = ([0u8; SECTORS], Vec::new());
        // Copies read from here, which nothing writes.
        rig.disk[MIB as usize..][..SECTORS * 512].fill(9);
        for _ in 0..100 {
            let first = random.random_range(0..SECTORS);
            let sectors = first..random.random_range(first + 1..=SECTORS.min(first + 4));
            let (offset, len) = (first as u64 * 512, sectors.len() as u64 * 512);
            let (value, guess) = (random.random_range(0..3), random.random_range(0..3));
            let (op, sectors, value, answer) = match random.random_range(0..5) {
                0 if model[first] == guess => {
                    (swap(offset, guess, value), first..first + 1, value, DONE)
                }
                0 => (swap(offset, guess, value), 0..0, 0, Err(Error::Miscompare { byte: 0 })),
                1 => (
                    Op::WriteSame { offset, len, sector: filled(value, 512) },
                    sectors,
                    value,
                    DONE,
                ),
                2 => (
                    Op::Copy { source: here(MIB), destination: here(offset), len },
                    sectors,
                    9,
                    DONE,
                ),
                _ => {
                    let data = filled(value, len as usize);
                    (Op::Block(BlockOp::Write { offset, data }), sectors, value, DONE)
                }
            };
            model[sectors].fill(value);
            expected.push((rig.submit(0, op), answer));
            while !rig.in_store.is_empty() && random.random_ratio(seed as u32 % 4, 4) {
                rig.finish(random.random_range(0..rig.in_store.len()));
            }
        }
        while !rig.gate.is_idle() {
            rig.finish(random.random_range(0..rig.in_store.len()));
        }
        assert_eq!(rig.answers.into_iter().collect::<Vec<_>>(), expected, "seed {seed}");
        assert!(
            rig.disk[..SECTORS * 512] == *model.map(|it| [it; 512]).as_flattened(),
            "seed {seed}"
        );
    }
}

#[test]
fn an_atomic_operation_holds_up_only_writes_that_overlap_it() {
    let mut rig = Rig::new();
    for op in [swap(512, 0, 1), write(0, 2), write(1024, 2), read(512), write(512, 3)] {
        rig.submit(0, op);
    }
    assert_eq!(rig.in_store.len(), 4);
    let (token, _) = rig.in_store.remove(0);
    rig.complete(token, Err(BlockError::Unreadable.into()));
    rig.settle();
    assert_eq!((&rig.answers[&1], rig.disk[512]), (&Err(BlockError::Unreadable.into()), 3));
}

#[test]
fn a_comparison_names_the_first_byte_that_differs() {
    let mut rig = Rig::new();
    let compare = || Op::Compare { offset: 512, expected: filled(0, 8192) };
    assert_eq!(rig.run(0, compare()), DONE);
    rig.disk[5512..6000].fill(1);
    assert_eq!(rig.run(0, compare()), Err(Error::Miscompare { byte: 5000 }));
}

#[test]
fn a_long_copy_may_overlap_itself_in_either_direction() {
    for (from, to) in [(0, 512), (512, 0), (0, MIB + 512), (MIB + 512, 0), (512, 512)] {
        let (mut rig, len) = (Rig::new(), 5 * MIB / 2);
        StdRng::seed_from_u64(1).fill_bytes(&mut rig.disk);
        let mut expected = rig.disk.clone();
        expected.copy_within(from as usize..(from + len) as usize, to as usize);
        assert_eq!(rig.run(0, Op::Copy { source: here(from), destination: here(to), len }), DONE);
        assert!(rig.disk == expected, "from {from} to {to}");
    }
}

#[test]
fn a_long_fill_repeats_its_sector_and_zeros_make_holes() {
    let (mut rig, len) = (Rig::new(), 2 * MIB + 512);
    let sector: Vec<u8> = (0..512).map(|byte| (byte % 251) as u8).collect();
    assert_eq!(
        rig.run(0, Op::WriteSame { offset: 512, len, sector: Buf::copy_from(&sector) }),
        DONE
    );
    let mut expected = [vec![0; 512], sector.repeat(len as usize / 512)].concat();
    expected.resize(DISK_BYTES, 0);
    assert!(rig.disk == expected);

    rig.submit(0, Op::WriteSame { offset: 512, len, sector: filled(0, 512) });
    rig.finish(0);
    assert!(rig.gate.is_idle() && rig.disk.iter().all(|&byte| byte == 0));
    rig.submit(0, Op::Copy { source: here(0), destination: here(MIB), len: 4096 });
    rig.finish(0);
    assert!(matches!(rig.in_store[..], [(_, BlockOp::Zero { offset: MIB, len: 4096 })]));
}

#[test]
fn only_a_few_copies_hold_buffers_at_once() {
    let mut rig = Rig::new();
    for index in 1..=100 {
        rig.submit(0, Op::Copy { source: here(0), destination: here(index * 512), len: 512 });
    }
    assert_eq!(rig.in_store.len(), 8);
    rig.settle();
    assert_eq!(rig.answers.len(), 100);
}

#[test]
fn a_copy_between_vdisks_is_run_by_its_destination() {
    let mut rig = Rig::new();
    let outward = rig.submit(0, Op::Copy { source: here(0), destination: ELSEWHERE, len: 512 });
    let inward = rig.submit(0, Op::Copy { source: ELSEWHERE, destination: here(0), len: 512 });
    let [forwarded, pulled] = <[_; 2]>::try_from(std::mem::take(&mut rig.relays)).unwrap();
    assert_eq!((forwarded.1, pulled.1), (ELSEWHERE.vdisk, ELSEWHERE.vdisk));
    assert!(matches!(forwarded.2.op, Op::Copy { destination: ELSEWHERE, .. }));
    assert!(matches!(pulled.2.op, Op::Block(BlockOp::Read { offset: 512, len: 512 })));
    rig.complete(forwarded.0, Err(Error::Unreachable));
    rig.complete(pulled.0, Ok(&[filled(7, 512)]));
    rig.settle();
    assert_eq!((&rig.answers[&outward], &rig.answers[&inward]), (&Err(Error::Unreachable), &DONE));
    assert_eq!(rig.disk[511..513], [7, 0]);
}

#[test]
fn an_extent_runs_from_the_sector_asked_for_to_the_first_change() {
    let mut rig = Rig::new();
    rig.disk[8192..16384].fill(1);
    let mut ask = |offset, len| rig.run(0, Op::Allocation { offset, len }).unwrap();
    assert_eq!(ask(512, MIB), Answer::Extent(false, 7680));
    assert_eq!(ask(8704, MIB), Answer::Extent(true, 7680));
    assert_eq!(ask(8192, 512), Answer::Extent(true, 512));
}
