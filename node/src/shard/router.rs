//! The shards' mailboxes, and which shard has each vDisk.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::AcqRel;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;

use api::Latencies;
use catalog::VDisk;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use placement_core::DiskId;
use rustc_hash::FxHashMap;
use store::SnapshotId;
use vdisk::{Error, Paths};

use super::commands::{
    Command, Event, Events, Image, Receipt, Reply, Transfer, TransferReply, Vdisk, VdiskId,
};
use super::hosts::{HostMessage, Listing};
use super::io::{Io, Service, Socket};
use super::parent_reads::ParentMessage;
use super::reports::{Freshness, Report};
use super::shared_disk::{SharedDisk, SharedDisks};
use super::topology::Topology;
use super::volumes::{Home, Homes};

/// What one shard is told. Those that a [`Command`] becomes are described there.
pub enum Message<I: Io> {
    Open(Box<Vdisk>, Homes),
    Update(Box<Vdisk>),
    Delete(VdiskId),
    Show(Box<VDisk>, Option<Paths>),
    Hide(VdiskId),
    Release(VdiskId),
    Abandon(VdiskId),
    RootCommitted(VdiskId),
    ReservationsSaved(Receipt, Result<(), Error>),
    Scrub(VdiskId),
    Snapshot(VdiskId, Reply),
    AbandonSnapshot(VdiskId, SnapshotId),
    BlockAttach(Image, Reply),
    UnblockAttach(Image),
    RollBack(Image, Reply),
    Stop,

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
    /// The open vDisks that have data on a disk, and on no other that works and is not listed.
    Dependants(DiskId, Vec<DiskId>, Sender<Vec<VdiskId>>),
    DiskLatencies(DiskId, Sender<Option<Latencies>>),
    VdiskLatencies(VdiskId, Sender<Option<Latencies>>),
    Exit,

    /// From a vDisk's shard to the listening one: all that hosts may now attach of it.
    List(VdiskId, Vec<Listing>),
    Host(HostMessage<I::Stream>),
    Parent(ParentMessage),
}

struct Mailbox<I: Io> {
    sender: Sender<Message<I>>,
    receiver: Receiver<Message<I>>,
    waker: Waker,
}

/// Any thread may use it, and no call blocks.
pub struct Router<I: Io> {
    mailboxes: Box<[Mailbox<I>]>,
    topology: Topology,
    events: Events,
    disks: SharedDisks,
    homes: Mutex<FxHashMap<VdiskId, Arc<Home>>>,
    unstopped_shards: AtomicUsize,
}

impl<I: Io> Router<I> {
    /// Each shard has a waker, which has its [`Io`] give `Completion::Woken`.
    pub fn new(wakers: Vec<Waker>, topology: Topology, events: Events) -> Self {
        let mailbox = |waker| {
            let (sender, receiver) = unbounded();
            Mailbox { sender, receiver, waker }
        };
        Self {
            unstopped_shards: wakers.len().into(),
            mailboxes: wakers.into_iter().map(mailbox).collect(),
            topology,
            events,
            disks: SharedDisks::default(),
            homes: Mutex::default(),
        }
    }

    pub fn disks(&self) -> &SharedDisks {
        &self.disks
    }

    pub fn send(&self, command: Command) {
        let reply = |token| Reply::new(token, self.events.clone());
        match command {
            Command::Open(vdisk) => self.open(vdisk),
            Command::Update(vdisk) => self.tell(vdisk.record.id, Message::Update(vdisk)),
            Command::Delete(vdisk) => self.tell(vdisk, Message::Delete(vdisk)),
            Command::Show(record, paths) => {
                self.post(self.settle(&record).own.shard(), Message::Show(record, Some(paths)))
            }
            Command::Hide(vdisk) => self.tell(vdisk, Message::Hide(vdisk)),
            Command::Release(vdisk) => self.close(vdisk, Message::Release(vdisk)),
            Command::Abandon(vdisk) => self.close(vdisk, Message::Abandon(vdisk)),
            Command::Forget(vdisk) => _ = self.homes().remove(&vdisk),
            Command::RootCommitted(vdisk) => self.tell(vdisk, Message::RootCommitted(vdisk)),
            Command::ReservationsSaved(receipt, result) => {
                self.post(receipt.shard, Message::ReservationsSaved(receipt, result))
            }
            Command::Scrub(vdisk) => self.tell(vdisk, Message::Scrub(vdisk)),
            Command::Snapshot { vdisk, token } => {
                self.tell(vdisk, Message::Snapshot(vdisk, reply(token)))
            }
            Command::AbandonSnapshot(vdisk, snapshot) => {
                self.tell(vdisk, Message::AbandonSnapshot(vdisk, snapshot))
            }
            Command::BlockAttach { image, token } => self.block_attach(image, reply(token)),
            Command::UnblockAttach(image) => self.tell(image.vdisk, Message::UnblockAttach(image)),
            Command::RollBack { to, token } => {
                self.tell(to.vdisk, Message::RollBack(to, reply(token)))
            }
            Command::Stop => self.tell_all(|| Message::Stop),
        }
    }

    fn open(&self, vdisk: Box<Vdisk>) {
        let homes = self.settle(&vdisk.record);
        homes.source.iter().for_each(|source| source.add_clone());
        if self.topology.shows_what_it_opens() {
            self.post(homes.own.shard(), Message::Show(vdisk.record.clone().into(), None));
        }
        self.post(homes.own.shard(), Message::Open(vdisk, homes));
    }

    /// Gives a vDisk to the shard with the fewest, unless it has one.
    fn settle(&self, record: &VDisk) -> Homes {
        let mut homes = self.homes();
        let source = record.source.and_then(|source| homes.get(&source.vdisk).cloned());
        let own = homes.get(&record.id).cloned().unwrap_or_else(|| {
            let load = |&shard: &usize| homes.values().filter(|it| it.shard() == shard).count();
            Arc::new(Home::on(match &source {
                Some(source) if self.topology.keeps_families_together() => source.shard(),
                _ => (0..self.mailboxes.len()).min_by_key(load).expect("there is a shard"),
            }))
        });
        homes.insert(record.id, own.clone());
        Homes { own, source }
    }

    fn close(&self, vdisk: VdiskId, message: Message<I>) {
        match self.shard_of(vdisk) {
            Some(shard) => self.post(shard, message),
            None => self.events.announce(Event::Closed { vdisk }),
        }
    }

    pub fn block_attach(&self, image: Image, reply: Reply) {
        match self.shard_of(image.vdisk) {
            Some(shard) => self.post(shard, Message::BlockAttach(image, reply)),
            None => reply.send(Ok(())),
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

    fn homes(&self) -> MutexGuard<'_, FxHashMap<VdiskId, Arc<Home>>> {
        self.homes.lock().expect("nothing panics under this lock")
    }

    fn shard_of(&self, vdisk: VdiskId) -> Option<usize> {
        self.homes().get(&vdisk).map(|home| home.shard())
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
    pub fn tell(&self, vdisk: VdiskId, message: Message<I>) {
        if let Some(shard) = self.shard_of(vdisk) {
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

    pub(super) fn topology(&self) -> &Topology {
        &self.topology
    }

    pub(super) fn events(&self) -> &Events {
        &self.events
    }

    pub(super) fn note_stopped(&self) {
        if self.unstopped_shards.fetch_sub(1, AcqRel) == 1 {
            self.events.announce(Event::Stopped);
        }
    }
}
