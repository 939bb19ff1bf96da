//! The way to the owner: at most one link, and when to dial for one.

use super::action::Action;
use super::uplink::Uplink;
use crate::wire::forwarded::RemoteHost;

const REDIAL_NS: u64 = 200_000_000;

#[derive(Default)]
pub(super) struct Upstream {
    link: Option<Uplink>,
    /// Those attached here, of whom each link tells the owner.
    hosts: Vec<RemoteHost>,
    dialing: Option<u16>,
    next_dial_ns: u64,
}

impl Upstream {
    pub fn link(&self) -> Option<&Uplink> {
        self.link.as_ref()
    }

    pub fn link_mut(&mut self) -> Option<&mut Uplink> {
        self.link.as_mut()
    }

    pub fn link_on(&mut self, connection: usize) -> Option<&mut Uplink> {
        self.link.as_mut().filter(|link| link.connection() == Some(connection))
    }

    pub fn is_open(&self) -> bool {
        self.link.as_ref().is_some_and(Uplink::is_open)
    }

    pub fn has_hosts(&self) -> bool {
        !self.hosts.is_empty()
    }

    /// Returns whether they have changed.
    pub fn set_hosts(&mut self, hosts: Vec<RemoteHost>) -> bool {
        let has_changed = hosts != self.hosts;
        if has_changed {
            self.link.iter_mut().for_each(|link| link.tell_attached(&hosts));
            self.hosts = hosts;
        }
        has_changed
    }

    /// The next dial waits for no earlier one.
    pub fn handle_new_owner(&mut self) {
        (self.dialing, self.next_dial_ns) = (None, 0);
    }

    pub fn dial(&mut self, wanted: Option<u16>, now_ns: u64) -> Option<Action> {
        let is_due = self.link.is_none() && self.dialing.is_none() && now_ns >= self.next_dial_ns;
        let node = wanted.filter(|_| is_due)?;
        (self.dialing, self.next_dial_ns) = (Some(node), now_ns + REDIAL_NS);
        Some(Action::Dial(node))
    }

    /// Closes a connection that is not needed.
    pub fn handle_dialed(
        &mut self,
        node: u16,
        connection: Option<usize>,
        wanted: Option<u16>,
        now_ns: u64,
    ) -> Option<Action> {
        self.dialing.take_if(|dialed| *dialed == node);
        let connection = connection?;
        if self.link.is_some() || wanted != Some(node) {
            return Some(Action::Close { connection, node, error: None });
        }
        self.link.insert(Uplink::new(node, connection, now_ns)).tell_attached(&self.hosts);
        None
    }

    /// Retires a link to any node but the `wanted` one, and gives up one that is over.
    pub fn take_ended(&mut self, wanted: Option<u16>, now_ns: u64) -> Option<Uplink> {
        self.link.take_if(|link| {
            link.retire_unless_to(wanted);
            link.is_over(now_ns)
        })
    }
}
