//! Holds the store to its word on how many disks it can lose, by losing them.
//!
//! A *trial* does that to a copy of the machine and reads everything back. Trials come at random
//! steps, and at the step in which the store begins to claim more, which is when it would be too early.

use placement_core::DiskId;
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::hosts::{Action, Excuses, Hosts, View};
use super::machine::Machine;
use crate::DiskState;
use crate::simulation::Faults;

/// The mean distance between trials that nothing prompts.
const STEPS_PER_TRIAL: u32 = 4000;

#[derive(Default)]
pub(super) struct Losses {
    /// Anything may happen to this disk, since the others have everything.
    pub bad_disk: Option<DiskId>,
    /// No other may then take its place, for want of room.
    pub is_overcommitted: bool,
    /// It may hold damage of which the store cannot know.
    pub has_rotted: bool,
    /// The steps until a disk dies, is copied or is put to a trial.
    pub accident_in: Option<u32>,
    /// Its model does not yet say whether a rollback has happened.
    pub undecided: Option<View>,
    /// What the store claimed, and under which generation and pool version. `None` without trials.
    claim: Option<(usize, (u64, u64))>,
    was_ready: bool,
}

impl Machine {
    /// What `status` asks of the store before it says so.
    pub fn is_healthy(&self) -> bool {
        self.is_ready()
            && self.pool.disks().iter().all(|disk| disk.is_current())
            && self.reports().all(|it| it.degraded_groups == 0 && it.unreadable.is_empty())
    }

    /// Those that are out of service, or are going to be.
    pub fn disks_at_fault(&self) -> Vec<DiskId> {
        let mut disks = self.pool.disks();
        disks.retain(|disk| {
            let member = &self.members[&disk.id()];
            !disk.state().takes_io() || member.is_absent || member.disk.faults.is_dead
        });
        disks.iter().map(|disk| disk.id()).collect()
    }
}

impl Hosts {
    pub fn begin_trials(&mut self) {
        self.losses.claim = Some((usize::MAX, (0, 0)));
    }

    pub fn end_trials(&mut self) {
        self.losses.claim = None;
    }

    pub fn schedule_accident(&mut self) {
        self.losses.accident_in = Some(self.machine.random.random_range(0..60));
    }

    /// The disks that the store counts on: first those that are doomed, and their number.
    fn counted_disks(&mut self) -> (Vec<DiskId>, usize) {
        let (mut disks, at_fault) = (self.machine.pool.disks(), self.machine.disks_at_fault());
        disks.retain(|disk| disk.is_current());
        disks.shuffle(&mut self.machine.random);
        let rotten = self.losses.bad_disk.filter(|_| self.losses.has_rotted);
        let is_doomed = |id: &DiskId| at_fault.contains(id) || rotten == Some(*id);
        let (doomed, sound): (Vec<_>, Vec<_>) = disks.iter().map(|it| it.id()).partition(is_doomed);
        ([&doomed[..], &sound].concat(), doomed.len())
    }

    pub fn choose_another_bad_disk(&mut self) {
        let Some(old) = self.losses.bad_disk else { return };
        let (disks, doomed) = self.counted_disks();
        let machine = &mut self.machine;
        let draining = machine.members.values().filter(|it| it.state == DiskState::Draining);
        // The pool is made with room for two disks fewer.
        let has_room = machine.disks_at_fault().len() + draining.count() < 2;
        // Recovery would not believe it about a new group that it shares with the next bad disk.
        let is_doubted = machine.generations.is_reverted(old);
        let may_roam = !(self.losses.is_overcommitted || self.losses.has_rotted || is_doubted);
        if may_roam && has_room && machine.can_lose() > doomed {
            // It may get new groups from here on, so nothing more must lie in wait for it.
            let works =
                machine.pool.disks().iter().any(|it| it.id() == old && it.state().takes_io());
            let member = machine.members.get_mut(&old).expect("a member");
            (member.reverts, member.is_absent) = (false, member.is_absent && !works);
            let staying = |id: &&DiskId| machine.members[id].state != DiskState::Draining;
            let choice: Vec<_> = disks.iter().filter(staying).copied().collect();
            self.losses.bad_disk = choice.choose(&mut machine.random).copied().or(Some(old));
        }
    }

    pub(super) fn watch_losses(&mut self) {
        let Some((claimed, seen)) = self.losses.claim else { return };
        let has_accident = self.losses.accident_in == Some(0);
        self.losses.accident_in = self.losses.accident_in.and_then(|steps| steps.checked_sub(1));
        if has_accident {
            self.have_accident();
        }
        let state = (self.machine.generations.newest, self.machine.pool.version());
        let dice = self.machine.random.random_range(0..STEPS_PER_TRIAL);
        if state == seen && !dice.is_multiple_of(32) {
            return;
        }
        let (claim, is_ready) = (self.machine.can_lose(), self.machine.is_ready());
        self.losses.claim = Some((claim, state));
        let vdisks = &self.machine.vdisks;
        // A pool of one disk has no group that is short until it is written to.
        let has_two = self.machine.members.len() > 1;
        if claim == 0
            && has_two
            && !vdisks.is_empty()
            && vdisks.values().all(|it| it.spec.replicas > 1)
        {
            assert!(!self.machine.is_healthy(), "a healthy pool cannot lose a disk");
        }
        // After a start the claim is mostly just coming back.
        let odds = if std::mem::replace(&mut self.losses.was_ready, is_ready) { 2 } else { 12 };
        if dice == 0 || (claim > claimed && self.machine.random.random_ratio(1, odds)) {
            self.try_losing(claim);
        }
    }

    fn have_accident(&mut self) {
        self.choose_another_bad_disk();
        let Some(id) = self.losses.bad_disk else { return };
        match self.machine.random.random_range(0..3) {
            0 => self.machine.disk(id).faults.is_dead = true,
            1 => self.machine.copy_disk(id),
            _ => {
                let claim = self.machine.can_lose();
                self.try_losing(claim);
            }
        }
    }

    /// With no more lost than the `claim`, every read must succeed. With more, none may be wrong.
    pub fn try_losing(&mut self, claim: usize) {
        // In a pool that is overcommitted a trial costs six times as much.
        if self.losses.is_overcommitted && !self.machine.random.random_ratio(1, 6) {
            return;
        }
        let (counted, doomed) = self.counted_disks();
        let is_covered = claim > 0 && claim >= doomed;
        // Unseen damage to the only replica of the last records is beyond the crash model.
        if !is_covered && (self.losses.has_rotted || !self.machine.is_ready()) {
            return;
        }
        let mut machine = self.machine.after_a_crash();
        let lost = counted.iter().take(claim.max(1)).copied().chain(self.machine.disks_at_fault());
        let lost: Vec<_> = lost.collect();
        for (&id, member) in &mut machine.members {
            (member.is_absent, member.disk.faults) = (lost.contains(&id), Faults::default());
            let is_old = |it: &(_, u64)| machine.generations.gives_away(id, it.1);
            member.reverts = !is_covered && member.copy.as_ref().is_some_and(is_old);
        }
        if machine.members.values().all(|member| member.is_absent) {
            return;
        }
        machine.may_be_offline = !is_covered;
        machine.start();
        let mut trial = Hosts::new(machine);
        trial.grows_vdisks = self.grows_vdisks;
        // A full pool that loses a disk may have no slot left for recovery's checkpoint.
        let unavailable = !is_covered || self.excuses.unavailable;
        trial.excuses = Excuses { unreadable: !is_covered, unavailable, ..Excuses::default() };
        let views = self.views().into_iter().filter(|&view| Some(view) != self.losses.undecided);
        trial.guests = views.map(|view| (view, self.copy_of(view))).collect();
        if trial.opens() {
            trial.sweep(Action::Read);
        }
    }

    /// Waits for recovery. False if a vDisk stays offline.
    pub fn opens(&mut self) -> bool {
        self.wait_for("recovery", |hosts| hosts.machine.is_ready() || hosts.machine.is_offline);
        !self.machine.is_offline
    }
}
