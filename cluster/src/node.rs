//! What a node's shards and reconciler share: the slot allocator, and what is known of other nodes.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard};

use placement_core::{DiskId, Location, NodeId, RackId};
use store::{Disk, DiskState, Pool, Root, SpaceForecast};

use crate::View;
use crate::kv::Revision;
use crate::records::{Key, NodeNumber, NodeRecord};
use crate::slot_allocator::SlotAllocator;
use crate::wire::notes::{Arrears, Bulletin, Pulse};

struct Peer {
    /// How many of this node's shards have a connection to it that has been answered.
    links: usize,
    /// The state of its disks while some shard has none.
    absence: DiskState,
    revision: Revision,
    /// The latest format of vDisks that it has said it reads.
    format: u16,
    /// Each with the state that the peer last told.
    disks: BTreeMap<DiskId, (Arc<Disk>, DiskState)>,
}

/// What a shard needs of the view. It takes a copy when the version has moved.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Roster {
    /// The other nodes, each with the last revision at which it was fenced.
    pub fenced_at: BTreeMap<NodeNumber, Revision>,
    /// `None` until etcd has been read.
    pub witnesses: Option<Vec<NodeNumber>>,
}

#[derive(getset::CopyGetters, getset::Getters, derive_new::new)]
pub struct LocalNode {
    #[getset(get_copy = "pub")]
    number: NodeNumber,
    #[new(value = "SlotAllocator::new(pool.clone())")]
    #[getset(get = "pub(crate)")]
    slot_allocator: SlotAllocator,
    /// It is [shared](Pool::shared), under the same number. It must have all this node's disks
    /// before the reconciler first follows etcd.
    #[getset(get = "pub(crate)")]
    pool: Arc<Pool>,
    shards: usize,
    #[new(default)]
    peers: Mutex<BTreeMap<NodeNumber, Peer>>,
    /// The last of each node, and this one's.
    #[new(default)]
    bulletins: Mutex<BTreeMap<NodeNumber, Arc<Bulletin>>>,
    #[new(default)]
    roster: Mutex<Roster>,
    #[new(default)]
    roster_version: AtomicU64,
    #[new(default)]
    serial: AtomicU64,
    #[new(default)]
    cpu_percent: AtomicU8,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under a node's locks")
}

impl LocalNode {
    /// Whether every shard is in touch with the node.
    pub fn reaches(&self, node: NodeNumber) -> bool {
        node == self.number
            || locked(&self.peers).get(&node).is_some_and(|it| it.links == self.shards)
    }

    /// The disks, of all nodes, whose replicas this node counts as redundancy. They are in order.
    pub fn dependable_disks(&self) -> Vec<DiskId> {
        let disks = self.pool.disks().into_iter();
        let dependable = disks.filter(|disk| disk.state().takes_io() && !disk.is_behind());
        let mut ids: Vec<_> = dependable.map(|disk| disk.id()).collect();
        ids.sort_unstable();
        ids
    }

    /// Whether some working disk of this node's has yet to be resynchronised.
    pub(crate) fn is_behind(&self) -> bool {
        let disks = self.pool.disks();
        disks.iter().any(|disk| !disk.is_remote() && disk.state().takes_io() && disk.is_behind())
    }

    /// The vDisks that must open somewhere before this node's disks take new data.
    pub fn unclaimed_vdisks(&self) -> Vec<u64> {
        self.slot_allocator.unclaimed()
    }

    /// How busy the whole machine is. Peers hear it with every reply.
    pub fn set_cpu_percent(&self, percent: u8) {
        self.cpu_percent.store(percent, Relaxed);
    }

    pub fn cpu_percent(&self) -> u8 {
        self.cpu_percent.load(Relaxed)
    }

    pub(crate) fn next_serial(&self) -> u64 {
        self.serial.fetch_add(1, Relaxed)
    }

    pub(crate) fn roster_version(&self) -> u64 {
        self.roster_version.load(SeqCst)
    }

    pub(crate) fn roster(&self) -> Roster {
        locked(&self.roster).clone()
    }

    /// The last revision that a node is known to have followed.
    pub(crate) fn revision_of(&self, node: NodeNumber) -> Revision {
        match node == self.number {
            true => self.slot_allocator.revision(),
            false => locked(&self.peers).get(&node).map_or(0, |peer| peer.revision),
        }
    }

    pub(crate) fn post(&self, bulletin: Bulletin) {
        locked(&self.bulletins).insert(self.number, bulletin.into());
    }

    pub(crate) fn bulletin_of(&self, node: NodeNumber) -> Arc<Bulletin> {
        locked(&self.bulletins).get(&node).cloned().unwrap_or_default()
    }

    /// Of the other nodes.
    pub(crate) fn bulletins(&self) -> Vec<Arc<Bulletin>> {
        let all = locked(&self.bulletins);
        all.iter().filter(|(node, _)| **node != self.number).map(|(_, it)| it.clone()).collect()
    }

    /// The revision is published last, since it vouches for all the rest.
    pub(crate) fn follow(&self, view: &View, has_new_shape: bool) {
        if has_new_shape {
            self.follow_nodes(view);
            let others = view.nodes.keys().filter(|&&node| node != self.number);
            let fenced_at = others.map(|&it| (it, view.revision_of(Key::Fenced(it)))).collect();
            let witnesses = view.witnesses_of(self.number).cloned();
            *locked(&self.roster) = Roster { fenced_at, witnesses };
            self.roster_version.fetch_add(1, SeqCst);
        }
        self.slot_allocator.follow(view);
    }

    fn follow_nodes(&self, view: &View) {
        let mut peers = locked(&self.peers);
        for &node in view.nodes.keys().filter(|&&node| node != self.number) {
            let (absence, disks) = (DiskState::Unreachable, BTreeMap::new());
            peers.entry(node).or_insert(Peer { links: 0, absence, revision: 0, format: 0, disks });
        }
        for (node, peer) in peers.iter_mut() {
            let record = view.nodes.get(node);
            let has_left = |id: &DiskId, _: &mut _| {
                record.is_none_or(|it| it.disks.iter().all(|disk| disk.id != *id))
            };
            peer.disks.extract_if(.., has_left).for_each(|(id, _)| self.pool.remove_disk(id));
            match record {
                Some(record) => self.add_disks(*node, record, peer),
                None => {
                    self.forget_forecast(*node);
                    // It has left, and so takes over nothing.
                    peer.format = Root::VERSION;
                }
            }
        }
        self.show_formats(&peers);
    }

    fn show_formats(&self, peers: &BTreeMap<NodeNumber, Peer>) {
        self.pool.set_may_have_older_nodes(peers.values().any(|it| it.format < Root::VERSION));
    }

    fn add_disks(&self, node: NodeNumber, record: &NodeRecord, peer: &mut Peer) {
        for member in &record.disks {
            peer.disks.entry(member.id).or_insert_with(|| {
                let (node, rack) = (NodeId(node.into()), RackId(record.rack));
                let location = Location { tier: member.tier_rank, node, rack };
                // Until its node has spoken of it, it must not look lost, nor hold writes up.
                let state = DiskState::Away;
                (
                    self.pool.add_disk_with_annex(
                        member.id,
                        member.size_bytes,
                        &member.annex,
                        location,
                        state,
                    ),
                    state,
                )
            });
            self.pool.grow_disk(member.id, member.size_bytes);
        }
        self.show_states(peer);
    }

    fn show_states(&self, peer: &Peer) {
        for (disk, told) in peer.disks.values() {
            let is_lost = matches!(told, DiskState::Failed | DiskState::Missing);
            let state = if peer.links == self.shards || is_lost { *told } else { peer.absence };
            if disk.state() != state {
                self.pool.set_state(disk.id(), state);
            }
        }
    }

    fn change_peer(&self, node: NodeNumber, change: impl FnOnce(&mut Peer)) {
        if let Some(peer) = locked(&self.peers).get_mut(&node) {
            change(peer);
            self.show_states(peer);
        }
    }

    pub(crate) fn set_absence(&self, node: NodeNumber, absence: DiskState) {
        self.change_peer(node, |peer| peer.absence = absence);
    }

    pub(crate) fn note_link_down(&self, node: NodeNumber) {
        self.change_peer(node, |peer| {
            if peer.links == self.shards {
                peer.absence = DiskState::Unreachable;
            }
            peer.links -= 1;
        });
        self.forget_forecast(node);
    }

    fn forget_forecast(&self, node: NodeNumber) {
        self.pool.set_peer_space_forecast(NodeId(node.into()), SpaceForecast::default(), false);
    }

    pub(crate) fn arrears(&self) -> Vec<Arrears> {
        let of = |disk: Arc<Disk>| {
            let (behind, resyncs) = disk.is_behind().then(|| disk.resyncs())??;
            Some(Arrears { disk: disk.id(), behind, resyncs })
        };
        self.pool.disks().into_iter().filter_map(of).collect()
    }

    /// Only a disk's own node says whether it is behind. The others say how their resyncs go.
    fn note_arrears(&self, pulse: &Pulse) {
        let of = |id: DiskId| pulse.arrears.iter().find(|it| it.disk == id);
        for &(id, ..) in &pulse.disks {
            self.pool.set_behind(id, of(id).map(|it| it.behind));
        }
        if pulse.arrears.is_empty() {
            return;
        }
        for own in self.pool.disks().iter().filter(|disk| !disk.is_remote()) {
            let Some(Arrears { behind, resyncs, .. }) = of(own.id()) else { continue };
            resyncs
                .iter()
                .for_each(|&(vdisk, reached)| own.note_resync(behind.mark, vdisk, reached));
        }
    }

    pub(crate) fn note_pulse(&self, node: NodeNumber, pulse: &Pulse, is_first_on_link: bool) {
        let &Pulse { space_forecast, is_moving_groups, .. } = pulse;
        self.pool.set_peer_space_forecast(NodeId(node.into()), space_forecast, is_moving_groups);
        self.note_arrears(pulse);
        locked(&self.bulletins).insert(node, pulse.interim.clone().into());
        self.change_peer(node, |peer| {
            peer.links += usize::from(is_first_on_link);
            peer.format = pulse.format;
            peer.revision = peer.revision.max(pulse.revision);
            for &(id, state, space) in &pulse.disks {
                if let Some((disk, told)) = peer.disks.get_mut(&id) {
                    disk.mirror(space);
                    *told = state;
                }
            }
            for (id, file) in &pulse.files {
                peer.disks.get(id).inspect(|(disk, _)| disk.set_file(*file));
            }
        });
        self.show_formats(&locked(&self.peers));
    }
}
