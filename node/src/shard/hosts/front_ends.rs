//! The protocols, and one export's front end for each.

use api::{HostView, Protocol};
use vdisk::frontend::{ConnectionId, Driver, Event, FrontEnd, Sockets};
use vdisk::{Outcome, Request};

/// Every protocol that hosts may speak. An export takes their requests in this order.
pub const DRIVERS: [(Protocol, &dyn Driver); 2] =
    [(Protocol::NvmeTcp, &nvme::tcp::Driver), (Protocol::Iscsi, &iscsi::Driver)];

/// A tag is a front end's place, times this, plus its own tag.
const TAGS_PER_FRONT_END: u64 = 1 << 32;
/// No front end's request has this tag, or a higher one.
pub const FIRST_FREE_TAG: u64 = DRIVERS.len() as u64 * TAGS_PER_FRONT_END;

/// Names a connection within its export.
#[derive(Clone, Copy)]
pub struct Address {
    pub place: usize,
    pub id: ConnectionId,
}

struct Entry {
    protocol: Protocol,
    front_end: Box<dyn FrontEnd>,
    /// The keys of its connections, by `ConnectionId::index`.
    keys: Vec<Option<usize>>,
}

pub struct FrontEnds(Vec<Entry>);

impl FrontEnds {
    pub fn new(open: impl Fn(&dyn Driver) -> Option<Box<dyn FrontEnd>>) -> Self {
        let entry = |(protocol, driver)| {
            Some(Entry { protocol, front_end: open(driver)?, keys: Vec::new() })
        };
        Self(DRIVERS.into_iter().filter_map(entry).collect())
    }

    pub fn each(&mut self, mut tell: impl FnMut(&mut dyn FrontEnd)) {
        self.0.iter_mut().for_each(|it| tell(&mut *it.front_end));
    }

    pub fn any(&self, test: impl Fn(&dyn FrontEnd) -> bool) -> bool {
        self.0.iter().any(|it| test(&*it.front_end))
    }

    pub fn next_deadline_ns(&self) -> Option<u64> {
        self.0.iter().filter_map(|it| it.front_end.next_deadline_ns()).min()
    }

    #[inline]
    pub fn poll_request(&mut self) -> Option<(u64, Request)> {
        self.0.iter_mut().zip(0..).find_map(|(it, place)| {
            let (tag, request) = it.front_end.poll_request()?;
            Some((place * TAGS_PER_FRONT_END + tag, request))
        })
    }

    #[inline]
    pub fn handle_completion(&mut self, tag: u64, outcome: Outcome<'_>) {
        let entry = &mut self.0[(tag / TAGS_PER_FRONT_END) as usize];
        entry.front_end.handle_completion(tag % TAGS_PER_FRONT_END, outcome);
    }

    pub fn is_awaited(&self, tag: u64) -> bool {
        self.0[(tag / TAGS_PER_FRONT_END) as usize].front_end.is_awaited(tag % TAGS_PER_FRONT_END)
    }

    pub fn attached_hosts(&self) -> impl Iterator<Item = HostView> {
        self.0.iter().flat_map(|Entry { protocol, front_end, .. }| {
            front_end.attached_hosts().into_iter().map(|it| HostView {
                name: it.name,
                protocol: *protocol,
                address: it.address,
                connections: it.connections,
            })
        })
    }

    /// Has `accept` give a protocol's front end the connection that has this key.
    pub fn connect(
        &mut self,
        protocol: Protocol,
        key: usize,
        accept: impl FnOnce(&mut dyn Sockets) -> ConnectionId,
    ) -> Address {
        let place = self.0.iter().position(|it| it.protocol == protocol);
        let place = place.expect("a driver serves what its handshake asks for");
        let id = accept(self.sockets(place));
        let keys = &mut self.0[place].keys;
        keys.resize(keys.len().max(id.index + 1), None);
        keys[id.index] = Some(key);
        Address { place, id }
    }

    pub fn disconnect(&mut self, Address { place, id }: Address, now_ns: u64) {
        self.sockets(place).handle_disconnect(id, now_ns);
        self.0[place].keys[id.index] = None;
    }

    pub fn connections(&self) -> impl Iterator<Item = usize> {
        self.0.iter().flat_map(|it| &it.keys).flatten().copied()
    }

    #[inline]
    pub fn sockets(&mut self, place: usize) -> &mut dyn Sockets {
        self.0[place].front_end.sockets().expect("a driver that greets has sockets")
    }

    /// The next thing to do on a socket, with the key of its connection.
    #[inline]
    pub fn poll_event(&mut self) -> Option<(usize, Event)> {
        self.0.iter_mut().find_map(|it| {
            let (id, event) = it.front_end.poll_socket_event()?;
            Some((it.keys[id.index].expect("events name live connections"), event))
        })
    }
}
