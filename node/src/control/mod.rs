//! The control logic: it owns the catalog, carries out commands, and directs the shards.
//!
//! Shards wait for it to commit their roots, so it never blocks. Give [`Control`] the time and what
//! has happened, and then call [`Control::poll_action`] until there is nothing to do.

mod access;
mod capacity;
pub mod commands;
mod demands;
mod disks;
mod edits;
mod journals;
mod ownership;
mod parts;
mod preferences;
mod scrubs;
mod task;
mod vdisks;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use block::{DiskError, DiskOp};
use catalog::Catalog;
use placement_core::DiskId;
use rand::rngs::StdRng;
use store::Pool;

use crate::shard::{Event, SharedDisks};
pub use capacity::{UsedBytes, check_replicas};
pub use disks::{Departure, Found, HANG_NS, Hangs, MemberDisk};
pub use edits::{Content, Edit, check_size, find_image, find_vdisk};
pub use ownership::{EtcdEvent, EtcdStatus};
pub use parts::{Action, CommandId, Parts, Time};
pub use preferences::find_node;
pub use scrubs::Scrubs;
pub use task::{SNAPSHOT_TIMEOUT_NS, Task};
pub use vdisks::{Claim, Phase};

pub struct Control {
    /// Of the command that was started last.
    task: Task,
    commands: Vec<Pin<Box<dyn Future<Output = ()>>>>,
}

impl Control {
    /// The caller must be able to reach each disk that the catalog was opened on.
    pub fn new(catalog: Catalog, pool: Arc<Pool>, devices: SharedDisks, random: StdRng) -> Self {
        Self { task: Task::new(Parts::new(catalog, pool, devices, random)), commands: Vec::new() }
    }

    /// Begins each turn, before its other inputs.
    pub fn handle_time(&mut self, time: Time) {
        self.task.handle_time(time);
    }

    /// Starts one of the [`commands`]. Its outcome goes to `reply`, by way of [`Action::Reply`].
    pub fn start<F: Future + 'static>(
        &mut self,
        command: impl FnOnce(Task) -> F,
        reply: impl FnOnce(F::Output) + 'static,
    ) -> CommandId {
        self.task = self.task.successor();
        let (task, command) = (self.task.clone(), command(self.task.clone()));
        self.commands.push(Box::pin(async move {
            let outcome = command.await;
            task.act(Action::Reply(task.id(), Box::new(move || reply(outcome))));
        }));
        self.task.id()
    }

    pub fn handle_disk_completion(
        &mut self,
        disk: DiskId,
        op: DiskOp,
        result: Result<(), DiskError>,
    ) {
        self.task.catalog_mut().handle_completion(disk, op, result, self.task.now_ns());
    }

    pub fn handle_etcd(&mut self, event: EtcdEvent) -> EtcdStatus {
        let (mut ownership, now_ns) = (self.task.ownership_mut(), self.task.now_ns());
        ownership.cluster_mut().map(|it| it.handle_etcd(event, now_ns)).unwrap_or_default()
    }

    pub fn handle_shard_event(&mut self, event: Event) {
        self.task.handle_shard_event(event);
    }

    /// A reply comes after what its command told the shards.
    pub fn poll_action(&mut self) -> Option<Action> {
        let mut context = Context::from_waker(Waker::noop());
        // A command that moves may have made work for the catalog, or met the wish of another.
        while self.task.advance() {
            self.commands.retain_mut(|command| command.as_mut().poll(&mut context).is_pending());
        }
        self.task.take_action()
    }

    /// When the next turn is due, if nothing happens first.
    pub fn next_deadline_ns(&self) -> Option<u64> {
        self.task.next_deadline_ns()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;

    use catalog::Joiner;
    use rand::SeedableRng;
    use serde::Deserialize;
    use serde::de::value::{self, SeqDeserializer};
    use store::SnapshotId;
    use store::geometry::MIN_DISK_BYTES;
    use uuid::Uuid;

    use super::*;
    use crate::shard::Command;

    /// One command, on a pool whose disk never answers.
    struct Rig<T> {
        control: Control,
        id: CommandId,
        outcome: Rc<Cell<Option<T>>>,
        told: Vec<Command>,
    }

    impl<T: 'static> Rig<T> {
        fn start<F: Future<Output = T> + 'static>(command: impl FnOnce(Task) -> F) -> Self {
            let founder = Joiner::new(Uuid::from_u128(1), MIN_DISK_BYTES, "disk".into());
            let catalog = Catalog::create(Uuid::from_u128(2), founder, 1, 0);
            let random = StdRng::seed_from_u64(0);
            let mut control = Control::new(catalog, Pool::new(), SharedDisks::default(), random);
            let outcome = Rc::new(Cell::new(None));
            let slot = outcome.clone();
            let id = control.start(command, move |it| slot.set(Some(it)));
            let mut rig = Self { control, id, outcome, told: Vec::new() };
            assert!(rig.turn(0).is_none());
            rig
        }

        fn turn(&mut self, now_ns: u64) -> Option<T> {
            self.control.handle_time(Time { now_ns, unix_seconds: 0 });
            while let Some(action) = self.control.poll_action() {
                match action {
                    Action::Shard(command) => self.told.push(command),
                    Action::Reply(_, reply) => reply(),
                    _ => {}
                }
            }
            self.outcome.take()
        }
    }

    #[test]
    fn each_timeout_runs_from_the_end_of_the_wait_before() {
        let mut rig = Rig::start(|task| async move {
            task.at_most(5, || false).await;
            task.at_most(5, || false).await;
        });
        assert_eq!(rig.control.next_deadline_ns().map(|due_ns| due_ns <= 5), Some(true));
        let ready = [4, 7, 11, 12].map(|now_ns| rig.turn(now_ns).is_some());
        assert_eq!(ready, [false, false, false, true]);
    }

    #[test]
    fn a_snapshot_times_out_only_once_it_has_begun_and_can_be_abandoned() {
        let mut rig = Rig::start(|task| async move { task.take_snapshot(7).await });
        let (token, late_ns) = (rig.id, 2 * SNAPSHOT_TIMEOUT_NS);
        assert!(rig.turn(late_ns).is_none());
        let snapshot =
            SnapshotId::deserialize(SeqDeserializer::<_, value::Error>::new([1u32].into_iter()))
                .unwrap();
        rig.control.handle_shard_event(Event::SnapshotBegun { token, snapshot, size_bytes: 0 });
        assert!(rig.turn(late_ns).is_none());
        assert!(rig.turn(late_ns + SNAPSHOT_TIMEOUT_NS - 1).is_none());
        assert!(rig.turn(late_ns + SNAPSHOT_TIMEOUT_NS).unwrap().is_err());
        assert!(matches!(rig.told.last(), Some(Command::AbandonSnapshot(7, _))));
    }
}
