//! The catalog's part in snapshots and clones, and what hosts may expect of them.

use block::{BLOCK_BYTES, BlockOp, SECTOR_BYTES};
use rand::RngExt;

use super::hosts::{Action, Guest, Hosts, View};
use super::model;
use crate::time::SECOND;
use crate::{FlattenError, SnapshotError};

impl Hosts {
    pub fn copy_of(&self, view: View) -> Guest {
        let guest = &self.guests[&view];
        Guest { model: guest.model.snapshot(u64::MAX), regions: guest.regions.clone() }
    }

    /// The snapshot becomes a view once the catalog lists it.
    pub fn snapshot(&mut self, vdisk: u64) {
        match self.machine.with_volume(vdisk, crate::Store::snapshot) {
            Ok(snapshot) => {
                let view = View { vdisk, snapshot: Some(snapshot) };
                self.unlisted.insert(view, self.copy_of(vdisk.into()));
            }
            // Garbage can fill any pool for a moment.
            Err(error) => assert_eq!(error, SnapshotError::NoSpace),
        }
    }

    pub fn snapshot_now(&mut self, vdisk: u64) -> View {
        self.snapshot(vdisk);
        let view = *self.unlisted.keys().next().expect("there is room for a snapshot");
        self.wait_for("a snapshot", |hosts| hosts.unlisted.is_empty());
        view
    }

    pub(super) fn list_snapshots(&mut self) {
        let is_listed = |view: &View, _: &mut Guest| {
            view.snapshot
                .is_some_and(|id| self.machine.vdisks[&view.vdisk].spec.snapshots.contains(&id))
        };
        self.guests.extend(self.unlisted.extract_if(.., is_listed));
    }

    pub fn clone_snapshot(&mut self, source: View, replicas: usize) -> u64 {
        let size_bytes = self.machine.vdisks[&source.vdisk].spec.size_bytes;
        let snapshot = source.snapshot.expect("a snapshot");
        let id = self.machine.create_vdisk(size_bytes, replicas, Some((source.vdisk, snapshot)));
        self.guests.insert(id.into(), self.copy_of(source));
        self.wait_until_ready();
        id
    }

    /// After a crash in the middle, one sector tells which data all the others must show.
    pub fn roll_back(&mut self, to: View, crashes: bool) {
        let vdisk = to.vdisk;
        if !self.guests.contains_key(&vdisk.into()) {
            return;
        }
        self.submit(vdisk, Action::Write, 0..1);
        let mark = model::data(self.last_request() as u32, &(0..1));
        self.start_rollback(vdisk, Some(to));
        self.losses.undecided = Some(vdisk.into());
        self.wait_for_answers();
        let mut has_happened = true;
        if crashes {
            (0..self.machine.random.random_range(0..40)).for_each(|_| self.step());
            let was_reported = !self.machine.vdisks[&vdisk].is_rolling_back;
            self.crash(true);
            self.wait_until_ready();
            self.submit_unchecked(vdisk, BlockOp::Read { offset: 0, len: SECTOR_BYTES });
            self.wait_for_answers();
            has_happened = *self.peeked[0] != *mark;
            assert!(has_happened || !was_reported, "a crash undid a rollback");
        }
        self.wait_for("a rollback", |hosts| !hosts.machine.vdisks[&vdisk].is_rolling_back);
        if has_happened {
            self.guests.insert(vdisk.into(), self.copy_of(to));
        }
        self.losses.undecided = None;
    }

    pub fn start_rollback(&mut self, vdisk: u64, to: Option<View>) {
        self.machine.vdisks.get_mut(&vdisk).expect("a vDisk").is_rolling_back = true;
        let to = to.and_then(|view| view.snapshot);
        self.machine.with_volume(vdisk, |store, key| store.roll_back(key, to));
    }

    pub fn delete_snapshot(&mut self, view: View) {
        self.forget(view);
        self.drop_what_nothing_needs();
    }

    /// Its snapshots go with it, except under clones.
    pub fn delete_vdisk(&mut self, id: u64) {
        self.wait_for("snapshots", |hosts| hosts.unlisted.keys().all(|view| view.vdisk != id));
        self.views().into_iter().filter(|view| view.vdisk == id).for_each(|view| self.forget(view));
        self.drop_what_nothing_needs();
        if self.machine.vdisks.contains_key(&id) {
            self.start_rollback(id, None);
        }
    }

    /// It goes on beside whatever happens next.
    pub fn start_flattening(&mut self, id: u64) {
        let vdisk = self.machine.vdisks.get_mut(&id).expect("a vDisk");
        if vdisk.source.is_some() && !std::mem::replace(&mut vdisk.is_flattening, true) {
            vdisk.flatten_error = None;
            self.machine.with_volume(id, crate::Store::flatten);
        }
    }

    pub fn flatten(&mut self, id: u64) -> Result<(), FlattenError> {
        self.start_flattening(id);
        self.wait_for("a flattening", |hosts| !hosts.machine.vdisks[&id].is_flattening);
        self.drop_what_nothing_needs();
        self.machine.vdisks[&id].flatten_error.map_or(Ok(()), Err)
    }

    pub fn drop_what_nothing_needs(&mut self) {
        for id in self.all_vdisks().into_iter().rev() {
            for snapshot in self.machine.vdisks[&id].spec.snapshots.clone() {
                let is_named =
                    self.guests.contains_key(&View { vdisk: id, snapshot: Some(snapshot) });
                let mut sources = self.machine.vdisks.values().map(|vdisk| vdisk.source);
                if !is_named && !sources.any(|source| source == Some((id, snapshot))) {
                    let spec = &mut self.machine.vdisks.get_mut(&id).expect("a vDisk").spec;
                    spec.snapshots.retain(|kept| *kept != snapshot);
                    self.machine.with_volume(id, |store, key| store.drop_snapshot(key, snapshot));
                }
            }
            let is_named = self.guests.contains_key(&id.into());
            if !is_named && self.machine.vdisks[&id].spec.snapshots.is_empty() {
                self.machine.delete_vdisk(id);
            }
        }
    }

    /// What the reports say that a view shows.
    pub fn mapped_bytes(&self, View { vdisk, snapshot }: View) -> i64 {
        let report = self.machine.report(vdisk);
        let listed = report.snapshots.iter().find(|(id, _)| Some(*id) == snapshot);
        let source = self.machine.vdisks[&vdisk].source;
        listed.map_or(report.head, |(_, usage)| *usage).mapped_bytes
            + source.map_or(0, |(vdisk, id)| self.mapped_bytes(View { vdisk, snapshot: Some(id) }))
    }

    /// The reports must agree with what hosts are told, block by block.
    pub fn check_usage(&mut self) {
        self.idle(SECOND);
        // Until then a block that patches have zeroed counts as mapped.
        self.wait_for("the patches to be drained", |hosts| !hosts.machine.has_patches());
        for view in self.views() {
            self.seen_mapped = 0;
            self.sweep_view(view, Action::AskAllocation);
            let seen_bytes = self.seen_mapped as i64 * BLOCK_BYTES as i64;
            self.wait_for("exact usage", |hosts| hosts.mapped_bytes(view) == seen_bytes);
        }
    }
}
