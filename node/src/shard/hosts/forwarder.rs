//! An export in a cluster, where it outlives its volume and may pass its requests to another node.

use cluster::forwarder::{Action, Answer, Forwarder, RemoteHost, SILENCE_NS};
use vdisk::Error;
use vdisk::reservation::Persistent;

use super::export::{Errand, Export, FROM_ISCSI, FROM_NVME};
use crate::shard::reports::AttachedHost;
use crate::shard::requests::Route;
use api::Protocol;

impl Export {
    pub fn in_cluster(mut self, node: u16, now_ns: u64) -> Self {
        self.forwarder = Some(Forwarder::new(node, self.gate.reservations(), now_ns).into());
        (self.nvme, self.iscsi) = (self.nvme.with_node(node), self.iscsi.with_node(node));
        self
    }

    pub fn serve(&mut self, route: Route, reservations: &Persistent) {
        self.route = Some(route);
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.serve(reservations.clone()));
        self.advertise();
    }

    /// Parts with the volume, and keeps the hosts.
    pub fn leave(&mut self) {
        self.route = None;
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.leave());
        if self.awaited_save.is_some() {
            self.handle_saved(Err(Error::PathLost));
        }
    }

    pub fn advertise(&mut self) {
        if let Some(forwarder) = &self.forwarder {
            self.nvme.set_path_state(forwarder.state());
            self.iscsi.set_path_state(forwarder.state());
            self.iscsi.set_paths(forwarder.paths());
        }
    }

    pub fn set_used_bytes(&mut self, used_bytes: u64) {
        self.nvme.set_used_bytes(used_bytes);
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.set_used_bytes(used_bytes));
    }

    /// Here, and through other nodes.
    pub fn attached_hosts(&self) -> Vec<AttachedHost> {
        let remote = self.forwarder.iter().flat_map(|forwarder| forwarder.remote_hosts()).cloned();
        let remote = remote.map(|RemoteHost { name, is_nvme, address, connections }| {
            let protocol = if is_nvme { Protocol::NvmeTcp } else { Protocol::Iscsi };
            AttachedHost { name, protocol, address, connections }
        });
        self.own_hosts().into_iter().chain(remote).collect()
    }

    /// Lets the owner know who is attached here.
    pub fn count_hosts(&mut self) {
        if self.forwarder.as_ref().is_none_or(|forwarder| forwarder.uses_gate()) {
            return;
        }
        let remote = |AttachedHost { name, protocol, address, connections }| RemoteHost {
            name,
            is_nvme: matches!(protocol, Protocol::NvmeTcp),
            address,
            connections,
        };
        let hosts = self.own_hosts().into_iter().map(remote).collect();
        if let Some(forwarder) = &mut self.forwarder {
            forwarder.set_hosts(hosts);
        }
    }

    #[inline]
    pub fn poll_forwarder(&mut self) -> Option<Action> {
        self.forwarder.as_mut()?.poll(|tag, waited_ns| {
            let own_tag = u64::from(tag as u32);
            match tag - own_tag {
                FROM_NVME => self.nvme.is_awaited(own_tag),
                FROM_ISCSI => self.iscsi.is_awaited(own_tag),
                // The host of a copy is on another export, and so may have left unseen.
                _ => waited_ns < SILENCE_NS,
            }
        })
    }

    pub fn act(&mut self, action: Action) -> Option<Errand> {
        match action {
            Action::Run { tag, request } => self.gate.submit(tag, request),
            Action::Answer { tag, result } => {
                self.answer(tag, result.as_ref().map(Answer::as_reply).map_err(|error| *error));
            }
            Action::Notice { to, notice } => self.tell_notice(&to, notice),
            Action::Reset => self.iscsi.handle_reset(),
            Action::UsedBytes(used_bytes) => self.nvme.set_used_bytes(used_bytes),
            Action::Advertise => self.advertise(),
            Action::Dial(node) => return Some(Errand::Dial(node)),
            Action::Close { connection, node, error } => {
                return Some(Errand::CloseLink { connection, node, error });
            }
        }
        None
    }
}
