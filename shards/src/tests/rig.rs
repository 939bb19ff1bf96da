//! Three nodes over the same memory disks, and a catalog of one vDisk.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread;
use std::time::{Duration, Instant};

use api::Protocol;
use catalog::VDisk;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use io_engine::Device;
use node::shard::{Command, Event, Image, Message, Obstacle, Service, Topology, Vdisk};
use placement_core::{DiskId, Location, NodeId, RackId, Tier};
use store::{DiskState, Pool, StoreConfig, Tender};
use testkit::{host, iscsi_host};
use uuid::Uuid;
use vdisk::Paths;

use crate::{Network, Shards, ShardsConfig, socket};

pub const NODES: [u16; 3] = [1, 2, 1023];
const DISK_BYTES: u64 = 256 << 20;
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Node {
    pub shards: Shards,
    pub nvme: SocketAddr,
    pub iscsi: SocketAddr,
}

pub struct Cluster {
    nodes: OnceLock<[Node; 3]>,
    record: Mutex<(VDisk, u64)>,
    /// While it is set, no table of reservations becomes durable.
    pub is_catalog_down: AtomicBool,
    /// The events that the catalog has not answered.
    pub events: Receiver<Event>,
}

impl Cluster {
    /// Every node shows the vDisk, and node 1 owns it.
    pub fn start() -> Arc<Self> {
        let record = VDisk::new("vm".into(), Uuid::from_u128(rand::random()), 64 << 20, 1);
        let (unanswered, events) = unbounded();
        let (nodes, is_catalog_down) = Default::default();
        let cluster = Arc::new(Self { nodes, record: (record, 0).into(), is_catalog_down, events });
        let devices = NODES.map(|_| Arc::new(Device::memory(DISK_BYTES).unwrap()));
        let start =
            |node| Node::start(node, &devices, Arc::downgrade(&cluster), unanswered.clone());
        cluster.nodes.get_or_init(|| NODES.map(start));
        cluster.give_to(1);
        cluster
    }

    pub fn node(&self, node: u16) -> &Node {
        &self.nodes.wait()[NODES.iter().position(|&it| it == node).unwrap()]
    }

    pub fn image(&self) -> Image {
        Image { vdisk: self.record.lock().unwrap().0.id, snapshot: None }
    }

    pub fn show(&self, owner: Option<u16>) {
        for node in NODES {
            let record = self.record.lock().unwrap().0.clone();
            self.node(node)
                .shards
                .send(Command::Show(record.into(), Paths { nodes: NODES.into(), owner }));
            self.node(node).shards.sync();
        }
    }

    /// Each node can be the owner once, since the nodes do not share their free slots.
    pub fn give_to(&self, node: u16) {
        self.show(Some(node));
        self.record.lock().unwrap().1 += 1;
        self.node(node).shards.send(Command::Open(self.vdisk().into()));
        self.await_event(|event| matches!(event, Event::Opened { .. }));
    }

    /// Changes the record, and tells the owner and then every node.
    pub fn edit(&self, owner: u16, change: impl FnOnce(&mut VDisk)) {
        change(&mut self.record.lock().unwrap().0);
        self.node(owner).shards.send(Command::Update(self.vdisk().into()));
        self.show(Some(owner));
    }

    /// Stops a node's shard in its tracks, until the result is dropped.
    pub fn freeze(&self, node: u16) -> Receiver<()> {
        let (done, never_taken) = bounded(0);
        let (has_begun, begun) = bounded(1);
        self.node(node).shards.post_quietly(0, Message::Sync(has_begun));
        self.node(node).shards.post(0, Message::Sync(done));
        begun.recv().unwrap();
        never_taken
    }

    fn vdisk(&self) -> Vdisk {
        let (record, epoch) = self.record.lock().unwrap().clone();
        Vdisk { record, replicas: 1, tier: None, journal_root: None, epoch }
    }

    pub fn await_event(&self, is_it: impl Fn(&Event) -> bool) -> Event {
        let next = || self.events.recv_timeout(TIMEOUT).expect("the event comes");
        std::iter::repeat_with(next).find(is_it).expect("there is always another")
    }

    pub fn await_answer(&self) -> Result<(), Obstacle> {
        let answer = self.await_event(|event| matches!(event, Event::Answered { .. }));
        let Event::Answered { result, .. } = answer else { unreachable!() };
        result
    }

    pub fn await_closed(&self) {
        let id = self.image().vdisk;
        self.await_event(|event| matches!(*event, Event::Closed { vdisk } if vdisk == id));
    }

    pub fn nvme(&self, node: u16) -> host::Volume {
        let endpoint = host::Endpoint::vdisk(self.node(node).nvme, "vm");
        host::Volume::connect(&endpoint, &host::Options::default()).unwrap()
    }

    pub fn iscsi(&self, node: u16) -> iscsi_host::Lun {
        let endpoint = iscsi_host::Endpoint::vdisk(self.node(node).iscsi, "vm");
        iscsi_host::Lun::connect(&endpoint, &iscsi_host::Options::default()).unwrap()
    }

    /// Plays the control thread, and returns what is not for the catalog.
    fn answer(&self, node: u16, event: Event) -> Option<Event> {
        let shards = &self.node(node).shards;
        match event {
            Event::CommitRoot { vdisk, root } => {
                self.record.lock().unwrap().0.root = root;
                shards.send(Command::RootCommitted(vdisk));
            }
            Event::Reserved { table, receipt, .. } if !self.is_catalog_down.load(SeqCst) => {
                self.record.lock().unwrap().0.reservations = table;
                shards.send(Command::Update(self.vdisk().into()));
                shards.send(Command::ReservationsSaved(receipt, Ok(())));
            }
            other => return Some(other),
        }
        None
    }
}

struct Loopback {
    node: u16,
    cluster: Weak<Cluster>,
}

impl Network for Loopback {
    fn dial(&self, _: usize, to: u16, service: Service) -> io::Result<TcpStream> {
        let Service::Path(image) = service else { unreachable!("every node has every disk") };
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let (near, far) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let cluster = self.cluster.upgrade().ok_or(io::ErrorKind::ConnectionRefused)?;
        cluster.node(to).shards.adopt_path(socket(far)?, self.node, image);
        Ok(near)
    }

    fn call_for_bids(&self, _: usize, _: Tender) {
        unreachable!("every node has every disk")
    }
}

impl Node {
    fn start(
        node: u16,
        devices: &[Arc<Device>],
        cluster: Weak<Cluster>,
        unanswered: Sender<Event>,
    ) -> Self {
        let network = Arc::new(Loopback { node, cluster: cluster.clone() });
        let listen = |protocol| (protocol, io_engine::listen(([127, 0, 0, 1], 0).into()).unwrap());
        let listeners = [Protocol::NvmeTcp, Protocol::Iscsi].map(listen);
        let [nvme, iscsi] = listeners.each_ref().map(|it| it.1.local_addr().unwrap());
        let (pool, (events, inbox)) = (Pool::new(), unbounded());
        let shards = Shards::start(ShardsConfig {
            name_prefix: String::new(),
            cores: vec![None],
            listeners: listeners.into(),
            public: Default::default(),
            pool: pool.clone(),
            store: StoreConfig::default(),
            events,
            cluster: Some((Topology::Multipath(node), network)),
        })
        .unwrap();
        for (home, device) in NODES.into_iter().zip(devices) {
            let location = Location { tier: Tier(0), node: NodeId(0), rack: RackId(0) };
            // Each node takes slots from its own disk alone.
            let state = if home == node { DiskState::Active } else { DiskState::Draining };
            shards.add_device(DiskId(home.into()), device.clone(), None);
            pool.add_disk(DiskId(home.into()), DISK_BYTES, location, state);
        }
        pool.allow_allocation();
        shards.accept_hosts();
        thread::spawn(move || {
            for event in inbox {
                let event = cluster.upgrade().and_then(|cluster| cluster.answer(node, event));
                event.into_iter().for_each(|event| _ = unanswered.send(event));
            }
        });
        Self { shards, nvme, iscsi }
    }
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "it never came to hold");
        thread::sleep(Duration::from_millis(5));
    }
}
