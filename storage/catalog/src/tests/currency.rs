//! Members that come back with less than the others have.

use placement_core::{DiskId, Location};
use store::time::SECOND;
use store::{Behind, DiskState, Lag, Pool};

use super::rig::Rig;
use super::rules::commit;
use crate::Catalog;

fn lags(catalog: &Catalog) -> [Option<Lag>; 3] {
    [0, 1, 2].map(|disk| catalog.lag_of(DiskId(disk)))
}

/// Puts disk 1 back by so many commits, with the pool stopped.
fn put_back(commits: u64) -> Rig {
    let (mut rig, mut catalog) = Rig::formatted(3);
    rig.run_until_idle(&mut catalog);
    let copy = rig.disks[1].medium.clone();
    (0..commits).for_each(|value| _ = commit(&mut rig, &mut catalog, value));
    rig.crash(true);
    rig.disks[1].medium = copy;
    rig
}

#[test]
fn a_disk_is_late_if_it_lacks_a_commit_and_reverted_if_it_was_known_to_have_it() {
    for (commits, lag) in [(0, None), (1, Some(Lag::Late)), (2, Some(Lag::Reverted))] {
        assert_eq!(lags(&put_back(commits).open(&[0, 1, 2]).unwrap()), [None, lag, None]);
    }
}

#[test]
fn no_start_erases_the_evidence_wherever_it_dies() {
    for (steps, reached) in (0..20).flat_map(|steps| [(steps, [0, 1]), (steps, [1, 2])]) {
        let mut rig = put_back(2);
        for present in [&reached[..], &[0, 2]] {
            if let Ok(mut catalog) = rig.open(present) {
                for _ in 0..steps {
                    rig.submit(&mut catalog);
                    rig.advance(&mut catalog);
                }
            }
            rig.crash(true);
        }
        let catalog = rig.open(&[0, 1, 2]).unwrap();
        assert_eq!(catalog.lag_of(DiskId(1)), Some(Lag::Reverted), "after {steps} steps");
    }
}

#[test]
fn a_forced_start_lets_recovery_believe_a_reverted_disk_and_still_has_it_resynchronised() {
    let catalog = put_back(2).open_with(&[0, 1, 2], Catalog::open_by_force).unwrap();
    assert_eq!(lags(&catalog), [None, Some(Lag::Stale), None]);
}

#[test]
fn a_reverted_disk_stays_so_until_it_has_the_catalog() {
    let (mut rig, pool, disk) = (put_back(2), Pool::new(), DiskId(1));
    let mut catalog = rig.open(&[0, 1, 2]).unwrap();
    pool.add_disk(disk, 1 << 30, Location::default(), DiskState::Active);
    pool.set_behind(disk, Some(Behind { lag: Lag::Reverted, mark: 0 }));
    rig.disks[1].latency_ns = 5 * SECOND;
    commit(&mut rig, &mut catalog, 7);
    catalog.follow_resyncs(&pool, &[]);
    assert_eq!(catalog.lag_of(disk), Some(Lag::Reverted));
    rig.run_until_idle(&mut catalog);
    catalog.follow_resyncs(&pool, &[]);
    assert_eq!(catalog.lag_of(disk), None);
}
