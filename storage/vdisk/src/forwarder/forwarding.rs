//! A forwarder away from the owner: it holds requests, and sends them on when it can.

use super::{Action, Duty, Forwarder, HOLD_NS};
use crate::link::{LinkError, News, Uplink, Visitor};
use crate::{Error, Initiator, Request, SILENCE_NS};

const REDIAL_NS: u64 = 200_000_000;
/// How long a link without hosts stays for the next step of a copy.
const LINGER_NS: u64 = 1_000_000_000;

pub(super) struct Held {
    tag: u64,
    request: Request,
    since_ns: u64,
}

impl Held {
    /// Whether its host may have left unseen, and written newer data through another node. An iSCSI
    /// session outlives such a host, where an NVMe controller ends with its keep-alives.
    fn may_be_superseded(&self, now_ns: u64) -> bool {
        matches!(self.request.host.initiator, Initiator::Iscsi { .. })
            && self.request.op.written_bytes().is_some()
            && now_ns - self.since_ns >= SILENCE_NS
    }
}

pub(super) struct Upstream {
    node: u16,
    pub link: Uplink,
    /// `None` while the requests of a broken link go stale.
    pub connection: Option<usize>,
}

impl Forwarder {
    /// Says who is attached here. There is a link for as long as someone is.
    pub fn set_hosts(&mut self, hosts: Vec<Visitor>) {
        if hosts != self.hosts {
            self.upstream.iter_mut().for_each(|upstream| upstream.link.tell_attached(&hosts));
            (self.hosts, self.is_settled) = (hosts, false);
        }
    }

    /// Answers [`Action::Dial`], with `None` after a failure.
    pub fn handle_dialed(&mut self, node: u16, connection: Option<usize>, now_ns: u64) {
        self.note_time(now_ns);
        self.dialing.take_if(|dialed| *dialed == node);
        let Some(connection) = connection else { return };
        if self.upstream.is_some() || self.wanted_owner() != Some(node) {
            return self.actions.push_back(Action::Close { connection, node, error: None });
        }
        let mut link = Uplink::new(now_ns);
        link.tell_attached(&self.hosts);
        self.upstream = Some(Upstream { node, link, connection: Some(connection) });
    }

    pub(super) fn hold(&mut self, tag: u64, request: Request) {
        self.held.push_back(Held { tag, request, since_ns: self.now_ns });
        (self.linger_until_ns, self.is_settled) = (self.now_ns + LINGER_NS, false);
    }

    pub(super) fn is_forwarding(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.link.is_open())
    }

    pub(super) fn is_stranded(&self) -> bool {
        self.unserved_since_ns.is_some_and(|since_ns| self.now_ns >= since_ns + HOLD_NS)
    }

    fn is_in_use(&self) -> bool {
        !self.hosts.is_empty() || self.now_ns < self.linger_until_ns || self.has_outstanding_io()
    }

    /// The node that there should be a link to.
    fn wanted_owner(&self) -> Option<u16> {
        self.owner().filter(|_| self.duty == Duty::Away && !self.is_closed && self.is_in_use())
    }

    pub(super) fn upstream_on(&mut self, connection: usize) -> Option<&mut Upstream> {
        self.upstream.as_mut().filter(|upstream| upstream.connection == Some(connection))
    }

    pub(super) fn receive_answers(&mut self, connection: usize, mut input: &[u8]) {
        let now_ns = self.now_ns;
        while let Some(upstream) = self.upstream_on(connection) {
            let action = match upstream.link.receive(&mut input, now_ns) {
                Ok(Some(News::Answer { tag, result })) => Action::Answer { tag, result },
                Ok(Some(News::Notice { to, notice })) => Action::Notice { to, notice },
                Ok(Some(News::Reset)) => Action::Reset,
                Ok(Some(News::UsedBytes(bytes))) => Action::UsedBytes(bytes),
                Ok(Some(News::TurnedBack { tag, request })) => {
                    self.hold(tag, request);
                    continue;
                }
                Ok(Some(News::Table(table))) => {
                    self.reservations.set(table);
                    continue;
                }
                Ok(None) => return,
                Err(error) => return self.close_upstream(Some(error)),
            };
            self.actions.push_back(action);
        }
    }

    pub(super) fn close_upstream(&mut self, error: Option<LinkError>) {
        let Some(Upstream { node, link, connection }) = &mut self.upstream else { return };
        link.retire();
        let close = |connection| Action::Close { connection, node: *node, error };
        self.actions.extend(connection.take().map(close));
    }

    pub(super) fn settle_upstream(&mut self) {
        let wanted = self.wanted_owner();
        let Some(Upstream { node, link, .. }) = &mut self.upstream else { return };
        if wanted != Some(*node) {
            link.retire();
        }
        if !link.is_over(self.now_ns) {
            return;
        }
        let error = link.has_gone_silent(self.now_ns).then_some(LinkError::Silent);
        self.close_upstream(error);
        self.forget_reserve();
        let unanswered = self.upstream.take().into_iter().flat_map(|it| it.link.into_unanswered());
        for (tag, request, may_repeat) in unanswered.rev() {
            match may_repeat {
                true => self.held.push_front(Held { tag, request, since_ns: self.now_ns }),
                false => self.fail(tag, Error::PathLost),
            }
        }
    }

    pub(super) fn pass_on_held(&mut self, is_awaited: &dyn Fn(u64, u64) -> bool) {
        let is_served = self.duty == Duty::Serving || self.is_forwarding();
        let is_served_again = is_served && self.unserved_since_ns.is_some();
        let is_wanted = !self.hosts.is_empty() || !self.held.is_empty();
        self.unserved_since_ns =
            (is_wanted && !is_served).then(|| self.unserved_since_ns.unwrap_or(self.now_ns));
        let is_hopeless = !is_served && (self.is_stopping || self.is_stranded());
        let now_ns = self.now_ns;
        let is_dead = |held: &Held| is_hopeless || !is_awaited(held.tag, now_ns - held.since_ns);
        if std::mem::take(&mut self.is_sweep_due) || is_hopeless || is_served_again {
            for held in std::mem::take(&mut self.held) {
                // A host that is still there sends it again.
                match is_dead(&held) || is_served_again && held.may_be_superseded(now_ns) {
                    true => self.fail(held.tag, Error::PathLost),
                    false => self.held.push_back(held),
                }
            }
        }
        while is_served
            && self.upstream.as_ref().is_none_or(|upstream| upstream.link.has_room())
            && let Some(held) = self.held.pop_front()
        {
            match &mut self.upstream {
                _ if is_dead(&held) => self.fail(held.tag, Error::PathLost),
                Some(upstream) => upstream.link.send(held.tag, held.request, &self.access),
                None => self.run(held.tag, held.request, None),
            }
        }
    }

    pub(super) fn dial(&mut self) {
        if self.upstream.is_none()
            && self.dialing.is_none()
            && self.now_ns >= self.next_dial_ns
            && let Some(node) = self.wanted_owner()
        {
            (self.dialing, self.next_dial_ns) = (Some(node), self.now_ns + REDIAL_NS);
            self.actions.push_back(Action::Dial(node));
        }
    }
}
