//! What a shard does when it is told.

use std::sync::atomic::Ordering::AcqRel;

use super::messages::Command;
use super::turn::{Phase, Shard};
use super::vdisks::Retirement;
use super::{Event, Report};

impl Shard {
    pub fn take_commands(&mut self) {
        while let Ok(command) = self.inbox.try_recv() {
            self.obey(command);
        }
    }

    /// Each reply channel has room for its one answer, and nobody minds if the asker has left.
    fn obey(&mut self, command: Command) {
        match command {
            Command::AcceptHosts => self.listeners.open(),
            Command::SetDisk { id, disk, done } => {
                self.disks.set(id, disk);
                _ = done.send(());
            }
            Command::Open(vdisk, homes) => self.open_vdisk(*vdisk, homes),
            Command::Update(vdisk) => self.update_vdisk(*vdisk),
            Command::Delete(vdisk) => self.delete_vdisk(vdisk),
            Command::Show(record, paths) => self.show_vdisk(*record, paths),
            Command::Hide(vdisk) => self.hide_vdisk(vdisk),
            Command::Release(vdisk) => self.release_vdisk(vdisk),
            Command::Abandon(vdisk) => self.abandon_vdisk(vdisk),
            Command::AdoptPath { stream, from_node, image } => {
                if let Some(export) = self.export_of(image) {
                    self.hosts.adopt_link(&mut self.engine, export, from_node, stream, self.now_ns);
                }
            }
            Command::Dialed { node, image, result } => {
                if let Some(export) = self.vdisks.export(image) {
                    self.hosts.handle_dialed(&mut self.engine, export, node, result, self.now_ns);
                }
            }
            Command::AdoptPeer { node, stream } => {
                self.with_peers(|it, parts| it.adopt(parts, node, stream))
            }
            Command::PeerDialed { node, result } => {
                self.with_peers(|it, parts| it.handle_dialed(parts, node, result))
            }
            Command::Award { token, winners } => self.store.handle_award(token, &winners),
            Command::Cut(vdisk, reply) => _ = reply.send(self.cut(vdisk)),
            Command::AbandonCut(vdisk, snapshot) => self.abandon_cut(vdisk, snapshot),
            Command::Bar(image, reply) => _ = reply.send(self.bar(image)),
            Command::Unbar(image) => self.unbar(image),
            Command::RollBack(to, reply) => self.roll_back(to, reply),
            Command::Transfer(image, transfer, reply) => self.transfer(image, transfer, reply),
            Command::ReservationsSaved(receipt, result) => self.hosts.handle_saved(receipt, result),
            Command::Sync(done) => _ = done.send(()),
            Command::Scrub(vdisk) => {
                if let Some(volume) = self.vdisks.volume_in_service(vdisk) {
                    self.store.scrub(volume);
                }
            }
            Command::Checkpoint(vdisk, reply) => {
                let volume = self.vdisks.volume_in_service(vdisk);
                _ = reply.send(volume.is_some_and(|volume| self.store.checkpoint(volume)));
            }
            Command::RootCommitted(vdisk) => {
                if let Some(volume) = self.vdisks.volume(vdisk) {
                    self.store.handle_root_committed(volume);
                }
            }
            Command::Report(freshness, reply) => {
                let disks = self
                    .store
                    .with_placer(|placer| self.disks.report(&self.pool, placer, self.now_ns));
                _ = reply.send(Report {
                    disks,
                    paths: self.hosts.paths(),
                    vdisks: self.report_vdisks(freshness),
                });
            }
            Command::Dependants { disk, doubtful, reply } => {
                _ = reply.send(self.dependants(disk, &doubtful))
            }
            Command::DiskLatencies(disk, reply) => _ = reply.send(self.disks.latencies(disk)),
            Command::VdiskLatencies(vdisk, reply) => _ = reply.send(self.vdisks.latencies(vdisk)),
            Command::Stop => self.stop(),
            Command::Exit => self.phase = Phase::Exiting,
            Command::List(vdisk, listings) => self.hosts.list(vdisk, listings),
            Command::Adopt(arrival) => {
                let export = self.export_of(arrival.image).zip(self.vdisks.access(arrival.image));
                self.hosts.adopt(&mut self.engine, *arrival, export, self.now_ns);
            }
            Command::RouteRelay(relay) => self.hosts.route_relay(relay),
            Command::Relay(image, relay) => {
                let export = self.export_of(image);
                self.hosts.handle_relay(export, *relay)
            }
            Command::RelayAnswer(to, result) => self.hosts.handle_relay_answer(to, result),
            Command::ParentRead { source, parent_read, asker } => {
                self.take_parent_read(source, parent_read, asker)
            }
            Command::ParentReadAnswer(answer) => {
                self.store.handle_parent_read_answer(answer.into())
            }
        }
    }

    fn stop(&mut self) {
        if self.phase == Phase::Serving {
            self.phase = Phase::Stopping;
            self.listeners.close();
            self.hosts.stop(self.now_ns);
            self.vdisks.retire(None, Retirement::Close);
        }
    }

    pub fn note_if_stopped(&mut self) {
        if self.phase == Phase::Stopping && self.vdisks.is_empty() && !self.hosts.has_connections()
        {
            self.phase = Phase::Stopped;
            if self.commons.unstopped_shards.fetch_sub(1, AcqRel) == 1 {
                self.commons.announce(Event::Stopped);
            }
        }
    }
}
