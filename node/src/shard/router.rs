//! The shards' mailboxes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::AcqRel;
use std::task::Waker;

use api::Latencies;
use catalog::{Source, VDisk};
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use placement_core::DiskId;
use store::{DetachedAnswer, ParentRead};
use vdisk::{Error, Paths};

use super::commands::{
    Command, Event, Events, Image, Obstacle, Receipt, Transfer, TransferReply, Vdisk, VdiskId,
};
use super::home_table::{HomeTable, Owner};
use super::homes::Homes;
use super::hosts::{Arrival, Listing, Relay, ReturnAddress};
use super::io::{Io, Service, Socket};
use super::parent_reads::Asker;
use super::reports::{Freshness, Report, VdiskActivity};
use super::shared_disk::{SharedDisk, SharedDisks};
use super::topology::Topology;

/// What one shard is told.
pub enum Message<I: Io> {
    /// Any but `Open`, `Salvage`, `Resettle` and `Forget`.
    Command(Command),
    Open(Box<Vdisk>, Homes),
    /// With its token.
    Salvage(Box<Vdisk>, Homes, u64),
    /// Another shard shows it from now on.
    Vacate(VdiskId),
    AcceptHosts,
    SetDisk(DiskId, Option<(Arc<SharedDisk>, I::Device)>),
    /// The outcome of [`Io::dial`].
    Dialed(u16, Service, io::Result<Socket<I::Stream>>),
    /// The far end of another node's [`Io::dial`].
    Accepted(u16, Service, Socket<I::Stream>),
    /// Answers the tender that has this token.
    Award(u64, Vec<DiskId>),
    /// No answer comes if the vDisk is out of service.
    Transfer(Image, Transfer, TransferReply),
    /// Checkpoints what the vDisk has logged, and says whether any of that is still to do.
    Checkpoint(VdiskId, Sender<bool>),
    /// Answered when every earlier message has been acted on.
    Sync(Sender<()>),
    Report(Freshness, Sender<Report>),
    /// Of one open vDisk, with the shard's index.
    Activity(VdiskId, Sender<Option<(usize, VdiskActivity)>>),
    /// The open vDisks that have data on a disk, and on no other that works and is not listed.
    Dependants(DiskId, Vec<DiskId>, Sender<Vec<VdiskId>>),
    DiskLatencies(DiskId, Sender<Option<Latencies>>),
    VdiskLatencies(VdiskId, Sender<Option<Latencies>>),
    Exit,

    /// From a vDisk's shard to the listening one: all that hosts may now attach of it.
    List {
        vdisk: VdiskId,
        listings: Vec<Listing>,
        shard: usize,
    },
    /// From the listening shard to a vDisk's.
    Adopt(Box<Arrival<I::Stream>>),
    /// The three legs of a step in a copy between vDisks.
    RouteRelay(Box<Relay>),
    Relay(Image, Box<Relay>),
    RelayAnswer(ReturnAddress, Result<Vec<u8>, Error>),
    /// To the shard of a clone's ancestor, and back.
    ParentRead(Source, ParentRead, Asker),
    ParentAnswer(Asker, DetachedAnswer),
}

struct Mailbox<I: Io> {
    sender: Sender<Message<I>>,
    receiver: Receiver<Message<I>>,
    waker: Waker,
}

/// Any thread may use it, and no call blocks.
#[derive(getset::Getters)]
pub struct Router<I: Io> {
    mailboxes: Box<[Mailbox<I>]>,
    #[getset(get = "pub(super)")]
    topology: Topology,
    #[getset(get = "pub(super)")]
    events: Events,
    #[getset(get = "pub")]
    disks: SharedDisks,
    #[getset(get = "pub")]
    homes: HomeTable,
    unstopped_shards: AtomicUsize,
}

impl<I: Io> Router<I> {
    /// Each shard has a waker, which has its [`Io`] give `Completion::Woken`.
    pub fn new(wakers: Vec<Waker>, topology: Topology, events: Sender<Event>) -> Self {
        let mailbox = |waker| {
            let (sender, receiver) = unbounded();
            Mailbox { sender, receiver, waker }
        };
        Self {
            unstopped_shards: wakers.len().into(),
            homes: HomeTable::new(wakers.len()),
            mailboxes: wakers.into_iter().map(mailbox).collect(),
            topology,
            events: Events::new(events),
            disks: SharedDisks::default(),
        }
    }

    pub fn send(&self, command: Command) {
        use Command::*;
        let shard = match command {
            Open(vdisk) => {
                let homes = self.settle_to_open(&vdisk.record);
                return self.post(homes.shard(), Message::Open(vdisk, homes));
            }
            Salvage { vdisk, token } => {
                let homes = self.settle_to_open(&vdisk.record);
                return self.post(homes.shard(), Message::Salvage(vdisk, homes, token));
            }
            Resettle(family) => return self.resettle(family),
            Forget(vdisk) => return self.homes.lock().forget(vdisk),
            Stop => return self.tell_all(|| Message::Command(Stop)),
            JournalCommitted(id) => {
                return self.tell_all(|| Message::Command(JournalCommitted(id)));
            }
            DeleteJournal(id) => return self.tell_all(|| Message::Command(DeleteJournal(id))),
            Show(ref record, Paths { owner, .. }) => {
                let is_own = owner == self.topology.node();
                let owner = if is_own { Owner::This } else { Owner::Other(owner) };
                Some(self.homes.lock().settle(record, owner).shard())
            }
            ReservationsSaved(Receipt { shard, .. }, _) => Some(shard),
            Update(ref vdisk) => self.homes.lock().update(&vdisk.record),
            BlockAttach { image, .. } | UnblockAttach(image) | RollBack { to: image, .. } => {
                self.homes.shard_of(image.vdisk)
            }
            Delete(id)
            | Hide(id)
            | Release(id)
            | Abandon(id)
            | RootCommitted(id)
            | Scrub(id)
            | EndSalvage { vdisk: id, .. }
            | Snapshot { vdisk: id, .. }
            | Flatten { vdisk: id, .. }
            | HoldAnswers { vdisk: id, .. }
            | ReleaseAnswers { vdisk: id, .. }
            | AbandonSnapshot(id, _) => self.homes.shard_of(id),
        };
        let answer = match (shard, command) {
            (Some(shard), command) => return self.post(shard, Message::Command(command)),
            (None, Release(vdisk) | Abandon(vdisk)) => Event::Closed { vdisk },
            (None, BlockAttach { token, .. } | EndSalvage { token, .. }) => {
                Event::Answered { token, result: Ok(()) }
            }
            (
                None,
                Snapshot { token, .. }
                | Flatten { token, .. }
                | ReleaseAnswers { token, .. }
                | RollBack { token, .. },
            ) => Event::Answered { token, result: Err(Obstacle::OutOfService) },
            (None, _) => return,
        };
        self.events.announce(answer);
    }

    fn settle_to_open(&self, record: &VDisk) -> Homes {
        let mut table = self.homes.lock();
        let source = record.source.filter(|_| !self.topology.is_cluster());
        let source = source.and_then(|source| table.home_of(source.vdisk));
        let homes = Homes::new(table.settle(record, Owner::This), source);
        homes.hold_source();
        homes
    }

    /// The table stays locked, so that no host reaches the new shard before the vDisk does.
    fn resettle(&self, family: Vec<(VDisk, Paths)>) {
        let mut homes = self.homes.lock();
        for (record, paths) in family {
            let Some((from, to)) = homes.resettle(record.id) else { continue };
            self.post(from, Message::Vacate(record.id));
            self.post(to, Message::Command(Command::Show(record.into(), paths)));
        }
    }

    /// Adds or replaces a disk's device. A memory disk's time is the shard's own.
    pub fn add_disk(&self, id: DiskId, device: I::Device, is_memory: bool) {
        let shared = Arc::new(SharedDisk::new(self.mailboxes.len(), is_memory));
        self.tell_all(|| Message::SetDisk(id, Some((shared.clone(), device.clone()))));
        self.disks.set(id, Some(shared));
    }

    /// Requests in flight keep the device open.
    pub fn remove_disk(&self, id: DiskId) {
        self.tell_all(|| Message::SetDisk(id, None));
        self.disks.set(id, None);
    }

    /// Takes a connection that the shard `caller` of another node has made to this one's disks.
    pub fn adopt_peer(&self, socket: Socket<I::Stream>, node: u16, caller: usize) {
        let shard = (caller + usize::from(node)) % self.mailboxes.len();
        self.post(shard, Message::Accepted(node, Service::Disks, socket));
    }

    /// Takes a connection that another node has made to forward its hosts' requests.
    pub fn adopt_path(&self, socket: Socket<I::Stream>, node: u16, image: Image) {
        self.tell(image.vdisk, Message::Accepted(node, Service::Path(image), socket));
    }

    pub fn post(&self, shard: usize, message: Message<I>) {
        self.post_quietly(shard, message);
        self.wake(shard);
    }

    /// The shard sees it only when it is next woken.
    pub fn post_quietly(&self, shard: usize, message: Message<I>) {
        // This cannot fail, since the mailbox holds the other end.
        let _ = self.mailboxes[shard].sender.send(message);
    }

    pub(super) fn wake(&self, shard: usize) {
        self.mailboxes[shard].waker.wake_by_ref();
    }

    /// Tells the vDisk's shard, if it has one.
    fn tell(&self, vdisk: VdiskId, message: Message<I>) {
        if let Some(shard) = self.homes.shard_of(vdisk) {
            self.post(shard, message);
        }
    }

    pub fn tell_all(&self, mut message: impl FnMut() -> Message<I>) {
        (0..self.mailboxes.len()).for_each(|shard| self.post(shard, message()));
    }

    pub fn ask<T>(&self, vdisk: VdiskId, ask: impl FnOnce(Sender<T>) -> Message<I>) -> Receiver<T> {
        let (reply, answer) = bounded(1);
        self.tell(vdisk, ask(reply));
        answer
    }

    pub fn ask_all<T>(&self, ask: impl Fn(Sender<T>) -> Message<I>) -> Vec<Receiver<T>> {
        let mut answers = Vec::new();
        self.tell_all(|| {
            let (reply, answer) = bounded(1);
            answers.push(answer);
            ask(reply)
        });
        answers
    }

    pub(super) fn take(&self, shard: usize) -> Option<Message<I>> {
        self.mailboxes[shard].receiver.try_recv().ok()
    }

    pub(super) fn note_stopped(&self) {
        if self.unstopped_shards.fetch_sub(1, AcqRel) == 1 {
            self.events.announce(Event::Stopped);
        }
    }
}
