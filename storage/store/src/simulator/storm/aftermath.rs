//! The checks that the pool heals once the faults have stopped, and leaks nothing.

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::{REQUESTS, Storm, finish_disk_changes};
use crate::checkpoint_state::CheckpointState;
use crate::pool::READY_SLOTS;
use crate::simulation::Faults;
use crate::simulator::hosts::{Action, Excuses, Hosts};
use crate::time::{MILLISECOND, SECOND};
use crate::{DiskState, FlattenError};

impl Storm {
    pub(super) fn check_the_aftermath(&mut self) {
        self.heal();
        self.hosts.end_trials();
        if self.overcommits {
            self.hosts.sweep(Action::Read);
            self.replace_what_the_bad_disk_cost();
        } else {
            if self.has_chains {
                self.check_that_a_clone_comes_loose();
            }
            self.check_redundancy();
            self.hosts.check_usage();
        }
        if self.random().random_ratio(1, 4) && !self.overcommits {
            self.rot_every_disk();
        } else {
            self.check_that_trims_free_everything();
        }
        self.check_that_deletion_frees_everything();
    }

    fn heal(&mut self) {
        let machine = &mut self.hosts.machine;
        self.hosts.losses.accident_in = None;
        for id in machine.members.keys().copied().collect::<Vec<_>>() {
            machine.disk(id).faults = Faults::default();
            machine.bring_back(id);
            machine.members.get_mut(&id).expect("a member").reverts = false;
        }
        self.hosts.wait_for_answers();
        let disks =
            self.hosts.machine.members.values().filter(|it| it.state != DiskState::Draining);
        let disks = disks.count();
        for id in self.hosts.all_vdisks() {
            if self.hosts.machine.vdisks[&id].spec.replicas > disks {
                self.hosts.machine.set_replicas(id, self.replicas);
            }
        }
        if !self.overcommits {
            self.hosts
                .wait_for("a drain or a fill", |hosts| finish_disk_changes(&mut hosts.machine));
            self.hosts.wait_for("health", |hosts| hosts.machine.is_healthy());
        }
    }

    /// A full pool that loses a disk may use up its spare slots, and then needs new disks.
    fn replace_what_the_bad_disk_cost(&mut self) {
        for _ in (0..self.replicas).filter(|_| self.hosts.losses.bad_disk.is_some()) {
            self.hosts.machine.add_disk(8, self.latency_ns, DiskState::Active);
        }
        // Until their slots are reserved, a write that was refused still refuses those behind it.
        self.hosts.idle(SECOND);
    }

    /// What the checks after it find in the clone and its snapshots is then their own.
    fn check_that_a_clone_comes_loose(&mut self) {
        let is_quiet = |it: &mut Hosts| it.machine.vdisks.values().all(|it| !it.is_flattening);
        self.hosts.wait_for("the last flattening", is_quiet);
        self.hosts.drop_what_nothing_needs();
        let vdisk = *self.hosts.vdisks().choose(self.random()).expect("a vDisk");
        if self.hosts.machine.vdisks[&vdisk].source.is_some() {
            let outcome = self.hosts.flatten(vdisk);
            assert!(matches!(outcome, Ok(()) | Err(FlattenError::NoSpace)), "{outcome:?}");
        }
        self.hosts.sweep(Action::Read);
    }

    /// After a scrub, any disk can go.
    fn check_redundancy(&mut self) {
        // The first may have begun, or a copy have been made, while a disk was still going bad.
        if self.hosts.losses.has_rotted {
            self.hosts.scrub();
        }
        assert_eq!(self.hosts.scrub().1, 0, "the scrub found blocks on no replica");
        self.hosts.losses.has_rotted = false;
        let members = self.hosts.machine.members.values_mut();
        members.for_each(|member| member.disk.remap_bad_sectors());
        if self.replicas > 1 && self.random().random_ratio(1, 6) {
            self.check_that_last_copies_are_kept();
        } else {
            let claim = self.hosts.machine.can_lose();
            assert!(claim >= self.replicas - 1, "a healed pool can lose only {claim} disks");
            self.hosts.try_losing(claim);
            if claim == 0 {
                self.hosts.sweep(Action::Read);
            }
        }
    }

    /// Records vanish from one disk while another is away. Its return must bring all of them back.
    fn check_that_last_copies_are_kept(&mut self) {
        // A crash and the loss of every replica of a recent record are beyond the crash model.
        if self.hosts.machine.any_checkpoints(|it| it.interval().weight > 0) {
            let is_due = |it: &CheckpointState| it.interval().weight > 0 || it.is_running();
            self.hosts.wait_for("a checkpoint", |hosts| !hosts.machine.any_checkpoints(is_due));
        }
        let (disk, away, excuses) = (self.any_disk(), self.any_disk(), self.hosts.excuses);
        let machine = &mut self.hosts.machine;
        machine.members.get_mut(&away).expect("a member").is_absent = true;
        for _ in 0..8 {
            let member = machine.members.get_mut(&disk).expect("a member");
            let blocks = machine.random.random_range(1..16);
            member.disk.zero_from_a_header(blocks, &mut machine.random);
        }
        machine.may_be_offline = true;
        self.hosts.crash(true);
        if self.hosts.opens() {
            let end_ns = self.hosts.machine.now_ns + 2000 * self.latency_ns;
            self.hosts.wait_for("a rebuild", |Hosts { machine, .. }| {
                machine.now_ns > end_ns || machine.reports().all(|it| it.degraded_groups == 0)
            });
            let is_clean = self.hosts.scrub().1 == 0;
            (self.hosts.excuses.unreadable, self.hosts.excuses.unavailable) =
                (!is_clean, !is_clean);
            self.hosts.sweep(Action::Read);
        } else {
            // The other vDisks rebuild meanwhile, and must take no slot of the offline one.
            self.hosts.idle(200 * self.latency_ns);
        }
        let machine = &mut self.hosts.machine;
        (machine.may_be_offline, self.hosts.excuses) = (false, excuses);
        if machine.is_offline || machine.random.random() {
            machine.members.values_mut().for_each(|member| member.is_absent = false);
            self.hosts.crash(true);
            self.hosts.wait_until_ready();
        }
        self.heal();
        self.hosts.sweep(Action::Read);
    }

    /// Beyond what the replicas cover, reads may fail but never lie, and writing mends them.
    fn rot_every_disk(&mut self) {
        self.hosts.sweep(Action::Write);
        self.hosts.excuses = Excuses { unreadable: true, ..Excuses::default() };
        let machine = &mut self.hosts.machine;
        for member in machine.members.values_mut() {
            for _ in 0..300 {
                member.disk.rot(machine.random.random_range(0..1 << 20), &mut machine.random);
            }
        }
        for _ in 0..REQUESTS / 8 {
            self.hosts.wait_for("room in the queue", |hosts| hosts.in_flight() < 8);
            self.hosts.submit_random();
        }
        self.hosts.scrub();
        self.hosts.sweep(Action::Write);
        self.hosts.sweep(Action::Read);
        self.hosts.excuses.unreadable = false;
        self.hosts
            .vdisks()
            .into_iter()
            .for_each(|id| self.hosts.sweep_view(id.into(), Action::Read));
    }

    fn check_that_trims_free_everything(&mut self) {
        self.hosts.excuses = Excuses::default();
        self.hosts.wait_for("snapshots", |hosts| hosts.unlisted.is_empty());
        let mut snapshots = self.hosts.views();
        snapshots.retain(|view| view.snapshot.is_some());
        snapshots.shuffle(self.random());
        for snapshot in snapshots {
            self.hosts.delete_snapshot(snapshot);
            (0..self.random().random_range(0..100)).for_each(|_| self.hosts.step());
        }
        self.hosts.sweep(Action::Zero);
        self.hosts.restart_cleanly();
        let written =
            |hosts: &Hosts| hosts.machine.reports().map(|r| r.written).collect::<Vec<_>>();
        let goes_quiet = (0..10).any(|_| {
            let before = written(&self.hosts);
            self.hosts.idle(3 * SECOND);
            written(&self.hosts) == before
        });
        assert!(goes_quiet, "an idle store keeps writing");
        let machine = &self.hosts.machine;
        for vdisk in machine.vdisks.values().filter(|vdisk| vdisk.spec.snapshots.is_empty()) {
            let report = machine.report(vdisk.spec.id);
            // A clone keeps pages, to say which blocks it no longer takes from its source.
            let is_small = report.groups <= 6 || vdisk.source.is_some();
            assert!(report.used_bytes == 0 && is_small, "trimmed, and still {report:?}");
        }
        self.hosts.sweep(Action::Read);
        let vdisk = self.hosts.vdisks()[0];
        self.hosts.submit(vdisk, Action::Write, 0..64);
        self.hosts.wait_for_answers();
    }

    fn check_that_deletion_frees_everything(&mut self) {
        self.hosts.vdisks().into_iter().for_each(|id| self.hosts.delete_vdisk(id));
        self.hosts.idle(100 * MILLISECOND + 40 * self.latency_ns);
        self.hosts.wait_for("an empty pool", |hosts| {
            hosts
                .machine
                .pool
                .disks()
                .iter()
                .all(|disk| disk.used_slots() + disk.reclaiming_slots() == 0)
        });
        self.hosts.wait_for("free slots going back", |hosts| {
            hosts.machine.pool.disks().iter().all(|disk| disk.ready_slots() <= READY_SLOTS)
        });
    }
}
