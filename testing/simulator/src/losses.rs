//! Stops all nodes but one, and then loses that one: what was safe on two must still be there.

use rand::RngExt;
use rand::seq::SliceRandom;
use store::time::{MILLISECOND, SECOND};

use crate::control::Stage;
use crate::faults::Fault;
use crate::hosts::{BLOCKS, Kind};
use crate::operator::Order;
use crate::site::Cluster;
use crate::world::Event;

impl Cluster {
    /// As at SIGTERM.
    pub fn stop(&mut self, machine: usize) {
        self.tell(machine, Order::Stop);
        self.wait_for("a node to leave", |it| {
            it.machines[machine].process.as_ref().expect("it runs").control.stage == Stage::Stopped
        });
        let run = self.machines[machine].process.as_ref().expect("it runs").run;
        self.machines[machine].crash(&mut self.world, false);
        self.world.etcd.revoke(run);
    }

    fn run_a_while(&mut self, has_hosts: bool) {
        let longest_ns = [MILLISECOND, 300 * MILLISECOND, 3 * SECOND, 9 * SECOND];
        let longest_ns = longest_ns[self.world.random.random_range(0..longest_ns.len())];
        for _ in 0..self.world.random.random_range(1..12) {
            for path in self.paths().into_iter().filter(|_| has_hosts) {
                let kinds = [Kind::Write, Kind::Write, Kind::Read, Kind::Trim];
                let kind = kinds[self.world.random.random_range(0..kinds.len())];
                let blocks = if self.world.random.random() { 0..BLOCKS } else { 0..1 };
                self.submit(path, kind, blocks);
            }
            let pause_ns = self.world.random.random_range(0..longest_ns / 4);
            self.run_for(pause_ns);
        }
    }

    /// Every vDisk must be whole, on two nodes or more.
    pub fn stop_in_turn_and_lose_the_last(&mut self) {
        let mut order: Vec<_> = (0..self.machines.len()).collect();
        order.shuffle(&mut self.world.random);
        let (last, has_hosts) = (order.pop().expect("there is one"), self.world.random.random());
        note!(self.world.now_ns, "stopping {order:?}, losing {last}; hosts: {has_hosts}");
        for &machine in &order {
            self.run_a_while(has_hosts);
            match order.len() == 1 && self.world.random.random() {
                true => self.machines[machine].crash(&mut self.world, true),
                false => self.stop(machine),
            }
        }
        let alone_since = self.world.hosts.tick();
        self.run_a_while(has_hosts);
        let has_company = self.world.random.random();
        if has_company {
            self.machines[order[0]].start(&mut self.world).expect("it is welcome");
            self.run_a_while(has_hosts);
        }
        let has_left = self.world.random.random();
        if has_left {
            self.stop(last);
        }
        self.machines[last].crash(&mut self.world, true);
        for machine in order.into_iter().filter(|&it| self.machines[it].process.is_none()) {
            self.world.schedule(0, Event::Start { machine });
        }
        if has_hosts {
            self.run_a_while(false);
            self.accept_loss_of(last, alone_since, has_company);
        } else if !has_left {
            // It had no witnesses, so only the operator can say that it serves no more.
            self.remove(last);
        }
        self.check_what_was_safe();
    }

    /// Of two nodes, machine 0 writes alone. It is lost while it copies that to the other, into
    /// whichever slots are free there.
    pub fn lose_the_last_during_its_repair(&mut self) {
        self.stop(1);
        let alone_since = self.world.hosts.tick();
        // Enough for checkpoints to let go of the groups from before.
        for _ in 0..4 {
            self.submit(self.path(), Kind::Write, 0..BLOCKS);
            self.work_for(SECOND / 4);
        }
        self.machines[1].start(&mut self.world).expect("it is welcome");
        let before = self.report().written.repair_bytes;
        let has_begun =
            self.step_until(20 * SECOND, |it| it.report().written.repair_bytes > before);
        assert!(has_begun, "there was no repair");
        // The repair goes on, but no root can be committed that would end the fallback.
        self.inflict_for(Fault::CutFromEtcd, 0, 20 * SECOND);
        self.run_for(SECOND);
        self.machines[0].crash(&mut self.world, true);
        let node = self.machines[0].number.expect("it has joined");
        assert_eq!(self.world.etcd.view().solo_on(node).count(), 1, "there is no fallback");
        self.accept_loss_of(0, alone_since, true);
        self.check_what_was_safe();
    }

    fn check_what_was_safe(&mut self) {
        self.wait_for("what was safe on two nodes", |it| it.is_served() && it.all_answer());
        self.world.hosts.assert_linearizable();
    }

    /// The vDisks that fall back may lack what hosts did from `tick` on. If another node came back,
    /// some of that may have reached a log group on both.
    fn accept_loss_of(&mut self, machine: usize, tick: u64, had_company: bool) {
        let node = self.machines[machine].number.expect("it has joined");
        self.wait_for("its lease to end", |it| !it.world.etcd.view().alive.contains_key(&node));
        self.world.hosts.assert_linearizable();
        let solo: Vec<_> = self.world.etcd.view().solo_on(node).map(|it| it.vdisk.id).collect();
        while let Some((transaction, losses)) = cluster::fall_back(self.world.etcd.view(), node) {
            assert!(!losses.is_empty(), "nobody is told what is lost");
            self.world.commit(transaction).expect("the view is fresh");
        }
        self.remove(machine);
        solo.into_iter().for_each(|vdisk| self.world.hosts.take_back(vdisk, tick, had_company));
    }
}
