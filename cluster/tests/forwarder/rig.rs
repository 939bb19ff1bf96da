//! Three nodes' forwarders. The tests play their gates.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use block::{BlockOp, Buf};
use cluster::WireError;
use cluster::forwarder::*;
use vdisk::reservation::Persistent;
use vdisk::*;

pub const SECOND_NS: u64 = 1_000_000_000;
pub const TICK_NS: u64 = SECOND_NS / 10;

pub struct Node {
    pub forwarder: Forwarder,
    /// Only for the tests that need its rules.
    pub gate: Gate,

    /// What the gate has been given and has not answered.
    pub in_gate: Vec<(u64, Request)>,
    pub answers: BTreeMap<u64, Result<Answer, Error>>,
    /// The tags that their hosts have given up on.
    pub forsaken: BTreeSet<u64>,
    pub news: Vec<Action>,
    pub errors: Vec<WireError>,
}

/// One direction of a connection.
#[derive(Default)]
pub struct Pipe {
    pub bytes: Vec<u8>,
    pub is_stalled: bool,
    is_closed: bool,
}

/// A connection. Each pair has the forwarder's first.
pub struct Wire {
    nodes: [u16; 2],
    /// What each end has sent.
    pub pipes: [Pipe; 2],
}

pub struct Rig {
    nodes: [Node; 3],
    /// By connection number.
    pub wires: Vec<Wire>,
    pub access: Access,
    pub can_dial: bool,
    pub now_ns: u64,
    /// All that has been sent, on any wire.
    pub transcript: Vec<u8>,
}

pub fn host(node: u16) -> Rc<Host> {
    let initiator = Initiator::Iscsi { name: "iqn.host".into(), isid: [1; 6], target_port: node };
    Host { initiator, pass: Pass::local("iqn.host") }.into()
}

pub fn write(offset: u64) -> Op {
    Op::Block(BlockOp::Write { offset, data: Buf::copy_from(&[7; 512]) })
}

pub fn read(offset: u64) -> Op {
    Op::Block(BlockOp::Read { offset, len: 512 })
}

impl Rig {
    /// Node 1 is the owner, and node 2 has a host, and so a link on wire 0.
    pub fn new() -> Self {
        // The nodes' clocks are far apart.
        let nodes = [1, 2, 3].map(|number| {
            let gate = Gate::new(DeviceId([0; 16]), Persistent::default());
            let forwarder = Forwarder::new(number, gate.reservations(), clock(number, 0));
            let (in_gate, answers, forsaken, news, errors) = Default::default();
            Node { forwarder, gate, in_gate, answers, forsaken, news, errors }
        });
        let (wires, access, transcript) = Default::default();
        let mut rig = Self { nodes, wires, access, can_dial: true, now_ns: 0, transcript };
        rig.give_to(1);
        rig.attach(2);
        rig
    }

    pub fn node(&mut self, number: u16) -> &mut Node {
        &mut self.nodes[usize::from(number - 1)]
    }

    pub fn attach(&mut self, node: u16) {
        let address = "192.0.2.1:1".parse().unwrap();
        let host = RemoteHost { name: "iqn.host".into(), is_nvme: false, address, connections: 1 };
        self.node(node).forwarder.set_hosts(vec![host]);
        self.settle();
    }

    pub fn give_to(&mut self, owner: u16) {
        let paths = Paths { nodes: vec![1, 2, 3], owner: Some(owner) };
        for node in &mut self.nodes {
            node.forwarder.configure(&paths, &self.access, &Persistent::default());
        }
        self.node(owner).forwarder.serve(Persistent::default());
        self.settle();
    }

    pub fn submit(&mut self, node: u16, tag: u64, op: Op) {
        self.submit_as(node, tag, Request { host: host(node), op });
    }

    pub fn submit_as(&mut self, node: u16, tag: u64, request: Request) {
        let node = self.node(node);
        node.in_gate.extend(node.forwarder.submit(tag, request).map(|request| (tag, request)));
        self.settle();
    }

    /// Answers the oldest request in a node's gate, and returns it.
    pub fn finish(&mut self, node: u16, outcome: Outcome<'_>) -> Request {
        let node = self.node(node);
        let (tag, request) = node.in_gate.remove(0);
        if let Some(outcome) = node.forwarder.handle_answer(tag, outcome) {
            node.answers.insert(tag, outcome.map(|_| Answer::Data(None)));
        }
        self.settle();
        request
    }

    pub fn result(&mut self, node: u16, tag: u64) -> Option<Result<(), Error>> {
        Some(self.node(node).answers.get(&tag)?.as_ref().map(drop).map_err(|error| *error))
    }

    pub fn stall(&mut self, wire: usize, directions: [bool; 2]) {
        for (pipe, is_stalled) in self.wires[wire].pipes.iter_mut().zip(directions) {
            pipe.is_stalled = is_stalled;
        }
        self.settle();
    }

    pub fn pass_time(&mut self, ns: u64) {
        for _ in 0..ns / TICK_NS {
            self.now_ns += TICK_NS;
            for (number, node) in (1..).zip(&mut self.nodes) {
                node.forwarder.tick(clock(number, self.now_ns));
            }
            self.settle();
        }
    }

    pub fn settle(&mut self) {
        while [1, 2, 3].map(|node| self.run(node)).contains(&true) | self.carry() {}
    }

    fn run(&mut self, number: u16) -> bool {
        let node = &mut self.nodes[usize::from(number - 1)];
        let Some(action) = node.forwarder.poll(|tag, _| !node.forsaken.contains(&tag)) else {
            for (connection, output) in node.forwarder.outputs() {
                let wire = &mut self.wires[connection];
                let pipe = &mut wire.pipes[usize::from(wire.nodes[1] == number)];
                self.transcript.extend(output.slices().flatten());
                pipe.bytes.extend(std::mem::take(output).slices().flatten());
            }
            return false;
        };
        match action {
            Action::Run { tag, request } => node.in_gate.push((tag, request)),
            Action::Answer { tag, result } => assert!(node.answers.insert(tag, result).is_none()),
            Action::Dial(owner) => self.dial(number, owner),
            Action::Close { connection, error, .. } => {
                node.errors.extend(error);
                self.hang_up(connection, number);
            }
            Action::Advertise => {}
            news => node.news.push(news),
        }
        true
    }

    fn hang_up(&mut self, connection: usize, node: u16) {
        let wire = &mut self.wires[connection];
        wire.pipes[usize::from(wire.nodes[1] == node)].is_closed = true;
    }

    /// One end alone sees the connection reset.
    pub fn reset(&mut self, connection: usize, node: u16) {
        if self.wires[connection].nodes.contains(&node) {
            self.node(node).forwarder.handle_disconnect(connection);
            self.hang_up(connection, node);
            self.settle();
        }
    }

    fn dial(&mut self, from: u16, to: u16) {
        let (connection, now_ns) = (self.can_dial.then_some(self.wires.len()), self.now_ns);
        if let Some(connection) = connection {
            self.wires.push(Wire { nodes: [from, to], pipes: Default::default() });
            self.node(to).forwarder.adopt(from, connection, clock(to, now_ns));
        }
        self.node(from).forwarder.handle_dialed(to, connection, clock(from, now_ns));
    }

    /// Delivers in parts that end anywhere in a frame.
    fn carry(&mut self) -> bool {
        let mut has_carried = false;
        for (connection, Wire { nodes, pipes }) in self.wires.iter_mut().enumerate() {
            for (pipe, to) in
                pipes.iter_mut().zip([nodes[1], nodes[0]]).filter(|it| !it.0.is_stalled)
            {
                let forwarder = &mut self.nodes[usize::from(to - 1)].forwarder;
                has_carried |= !pipe.bytes.is_empty() || pipe.is_closed;
                for part in std::mem::take(&mut pipe.bytes).chunks(37) {
                    forwarder.handle_input(connection, part, clock(to, self.now_ns));
                }
                if std::mem::take(&mut pipe.is_closed) {
                    forwarder.handle_disconnect(connection);
                }
            }
        }
        has_carried
    }
}

fn clock(node: u16, now_ns: u64) -> u64 {
    now_ns + [500, 0, 9000][usize::from(node - 1)] * SECOND_NS
}
