//! The commands on vDisks and snapshots. Each returns once hosts would meet what it did.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use api::{
    AccessChange, Conversation, Exported, ImageName, NewVdisk, PathView, Settings, SnapshotView,
    VdiskState, VdiskView, bail, ensure, err, export_name,
};
use catalog::{Snapshot, Stage, VDisk};
use derive_new::new;
use node::control::commands::nodes::{self, MOVE_TIMEOUT_NS};
use node::control::commands::{clones, owners, vdisks};
use node::control::{Claim, Content, Edit, Task, UsedBytes, check_size, find_image};
use node::shard::Freshness::Exact;
use node::shard::{Command, VdiskId};
use serde_json::{Value, to_value};
use shards::Shards;
use tracing::{info, warn};

use super::transfers::{Outgoing, begin, receive_image};
use crate::control::ControlHandle;
use crate::daemon::status::Reporter;

const MOVE_TIMEOUT: Duration = Duration::from_nanos(MOVE_TIMEOUT_NS);
const LOOK_PERIOD: Duration = Duration::from_millis(25);

/// A snapshot that the catalog does not list, and that the store keeps only while this lives.
struct Unlisted<'a> {
    shards: &'a Shards,
    vdisk: VdiskId,
    snapshot: Snapshot,
}

impl Drop for Unlisted<'_> {
    fn drop(&mut self) {
        self.shards.send(Command::AbandonSnapshot(self.vdisk, self.snapshot.id));
    }
}

/// An offline vDisk that can be read while this lives.
struct Salvage<'a> {
    control: &'a ControlHandle,
    vdisk: VdiskId,
    claim: Option<Claim>,
}

impl Drop for Salvage<'_> {
    fn drop(&mut self) {
        let (vdisk, claim) = (self.vdisk, self.claim.take().expect("it is dropped once"));
        self.control.run(move |task| vdisks::end_salvage(task, vdisk, claim));
    }
}

#[derive(new)]
pub struct VdiskCommands {
    control: ControlHandle,
    shards: Arc<Shards>,
    reporter: Arc<Reporter>,
}

impl VdiskCommands {
    fn change<T: Send + 'static, F: Future<Output = api::Result<T>> + 'static>(
        &self,
        command: impl FnOnce(Task) -> F + Send + 'static,
    ) -> Result<T> {
        Ok(self.control.run(command).inspect(|_| self.shards.sync())?)
    }

    pub fn create_vdisk(&self, new: NewVdisk, size_bytes: u64) -> Result<VdiskView> {
        let _claim = self.keep_here(&new.name);
        self.vdisk_view(self.add_vdisk(new, Content::empty(size_bytes, Stage::Complete)?)?)
    }

    pub fn clone_snapshot(&self, source: &ImageName, new: NewVdisk) -> Result<VdiskView> {
        let id = self.add_vdisk(new, Content::CloneOf(source.clone()))?;
        self.move_to_preferred(id, self.vdisk_view(id)?)
    }

    fn keep_here(&self, name: &str) -> Claim {
        let name = name.to_owned();
        self.control.run(|task| nodes::keep_here(task, name))
    }

    fn add_vdisk(&self, new: NewVdisk, content: Content) -> Result<VdiskId> {
        let is_clone = matches!(content, Content::CloneOf(_));
        let used = if is_clone { self.used_bytes_for(&new.settings) } else { UsedBytes::new() };
        let VDisk { id, name, size_bytes, replicas, .. } =
            self.change(|task| vdisks::create(task, new, content, used))?;
        info!(vdisk = name, size_bytes, replicas, "made a vDisk");
        Ok(id)
    }

    /// It takes a look at every vDisk, and only these settings can make data need more room.
    fn used_bytes_for(&self, settings: &Settings) -> UsedBytes {
        let is_needed = settings.replicas.is_some() || settings.tier.is_some();
        if is_needed { self.reporter.used_bytes() } else { UsedBytes::new() }
    }

    fn edit_vdisk(&self, name: &str, edit: Edit) -> Result<VdiskView> {
        let id = self.control.find_vdisk(name)?;
        self.change(move |task| vdisks::edit(task, id, edit))?;
        self.vdisk_view(id)
    }

    pub fn resize_vdisk(&self, name: &str, size_bytes: u64) -> Result<VdiskView> {
        let size_bytes = check_size(size_bytes, Stage::Complete)?;
        let view = self.edit_vdisk(name, Edit::Resize { size_bytes })?;
        info!(vdisk = name, size_bytes, "resized a vDisk");
        Ok(view)
    }

    pub fn set_vdisk(&self, name: &str, settings: Settings) -> Result<VdiskView> {
        ensure!(
            settings != Settings::default(),
            InvalidArgument,
            "give something to set: --replicas, --tier, --max-iops, --max-bandwidth, --burst, \
             --node, --protect or --no-protect"
        );
        let id = self.control.find_vdisk(name)?;
        let sets_node = settings.node.is_some();
        let used = self.used_bytes_for(&settings);
        let view = self.edit_vdisk(name, Edit::Set(settings, used))?;
        let VdiskView { replicas, tier, limits, preferred_node, protected, .. } = &view;
        info!(
            vdisk = name,
            replicas,
            tier,
            ?limits,
            preferred_node,
            protected,
            "changed a vDisk's settings"
        );
        if sets_node { self.move_to_preferred(id, view) } else { Ok(view) }
    }

    pub fn rename(&self, name: &str, new_name: &str) -> Result<VdiskView> {
        self.control.find_vdisk(name)?;
        let (_claim, names) = (self.keep_here(new_name), (name.to_owned(), new_name.to_owned()));
        let id = (self.check_no_path(name))
            .and_then(|()| self.change(|task| vdisks::rename(task, names.0, names.1)))
            .with_context(|| format!("cannot rename vDisk {name}"))?;
        info!(vdisk = new_name, from = name, "renamed a vDisk");
        self.vdisk_view(id)
    }

    pub fn flatten(&self, name: &str) -> Result<VdiskView> {
        let id = self.control.find_vdisk(name)?;
        let view = self.vdisk_view(id)?;
        // What the oldest layer shares is what has to be copied.
        let bytes = view.snapshots.first().map_or(view.shared_bytes, |it| it.shared_bytes);
        self.change(move |task| clones::flatten(task, id, bytes))
            .with_context(|| format!("cannot flatten vDisk {name}"))?;
        info!(vdisk = name, "flattened a vDisk");
        self.vdisk_view(id)
    }

    /// The owner hears of a host on another node only a moment after it has attached.
    fn check_no_path(&self, name: &str) -> Result<()> {
        let prefix = self.control.read(|it| it.catalog().contents().name_prefix.clone());
        let export = export_name(&prefix, name, None);
        for PathView { host, address, vdisk, .. } in
            self.reporter.paths().into_iter().flat_map(|it| it.1)
        {
            let what = match vdisk.strip_prefix(&export).map(|rest| (rest, rest.strip_prefix(':')))
            {
                Some(("", _)) => format!("vDisk {name}"),
                Some((_, Some(snapshot))) => format!("snapshot {name}@{snapshot}"),
                _ => continue,
            };
            bail!(InUse, "{what} is attached by {host} from {}: disconnect it first", address.ip());
        }
        Ok(())
    }

    /// If one of the hosts is at fault, nothing changes for any.
    pub fn change_access(&self, vdisk: &str, change: AccessChange) -> Result<VdiskView> {
        use AccessChange::*;
        let view = self.edit_vdisk(vdisk, Edit::Access(change.clone()))?;
        match change {
            AllowAll => info!(vdisk, host = "all", "allowed"),
            DenyAll => info!(vdisk, host = "all", "no longer allowed"),
            Allow { hosts, .. } => info!(vdisk, host = hosts.join(","), "allowed"),
            Deny { hosts } => info!(vdisk, host = hosts.join(","), "no longer allowed"),
        }
        Ok(view)
    }

    pub fn take_snapshot(&self, vdisk: &str, name: &str) -> Result<SnapshotView> {
        let names = (vdisk.to_owned(), name.to_owned());
        let image = self.change(|task| vdisks::snapshot(task, names.0, names.1))?;
        info!(vdisk, snapshot = name, "took a snapshot");
        self.snapshot_view(image.vdisk, name)
    }

    pub fn roll_back(&self, name: &ImageName) -> Result<VdiskView> {
        let snapshot = name.clone();
        let image = self.change(|task| vdisks::roll_back(task, snapshot))?;
        info!(vdisk = name.vdisk, snapshot = name.snapshot, "rolled a vDisk back");
        self.vdisk_view(image.vdisk)
    }

    /// Returns the view of the vDisk or snapshot as it was.
    pub fn delete(&self, name: &ImageName) -> Result<Value> {
        let wanted = name.clone();
        let image = self
            .control
            .read(move |it| find_image(it.catalog().contents(), &wanted).map(|it| it.0))?;
        let view = match &name.snapshot {
            Some(snapshot) => to_value(self.snapshot_view(image.vdisk, snapshot)?)?,
            None => to_value(self.vdisk_view(image.vdisk)?)?,
        };
        self.change(move |task| vdisks::delete(task, image))
            .with_context(|| format!("cannot delete {}", name.in_words()))?;
        match &name.snapshot {
            Some(snapshot) => info!(vdisk = name.vdisk, snapshot, "deleted a snapshot"),
            None => info!(vdisk = name.vdisk, "deleted a vDisk"),
        }
        Ok(view)
    }

    /// No host sees the vDisk until all of it is durable. If the client goes, so does the vDisk.
    pub fn import(
        &self,
        new: NewVdisk,
        size_bytes: u64,
        client: &mut Conversation,
    ) -> Result<VdiskView> {
        let (name, _claim) = (new.name.clone(), self.keep_here(&new.name));
        let id = self.add_vdisk(new, Content::empty(size_bytes, Stage::Importing)?)?;
        let outcome = receive_image(&self.shards, id, client)
            .and_then(|()| self.change(move |task| vdisks::edit(task, id, Edit::FinishImport)));
        if let Err(error) = outcome {
            warn!(vdisk = name, "an import has failed: {error:#}");
            self.control.run(move |task| vdisks::discard_import(task, id));
            self.shards.sync();
            return Err(error.context(format!("cannot import vDisk {name}")));
        }
        info!(vdisk = name, "imported a vDisk");
        self.vdisk_view(id)
    }

    /// A vDisk is read through a snapshot of its own. A pool that is full or read-only can take none,
    /// and is just when an export is wanted: the vDisk itself will then do, unless it changes.
    pub fn export(
        &self,
        name: &ImageName,
        salvage: bool,
        client: &mut Conversation,
    ) -> Result<Exported> {
        let wanted = name.clone();
        let (mut image, mut size_bytes, _claim) =
            self.control.run(move |task| vdisks::begin_export(task, wanted, salvage))?;
        let (vdisk, failure) = (image.vdisk, || format!("cannot export {}", name.in_words()));
        let begun =
            salvage.then(|| self.control.run(move |task| vdisks::begin_salvage(task, image)));
        let claim = begun.transpose().with_context(failure)?.flatten();
        let offline = claim.map(|it| Salvage { control: &self.control, vdisk, claim: Some(it) });
        let unlisted = (image.snapshot.is_none() && offline.is_none()).then(|| {
            let snapshot = self.control.run(move |task| vdisks::snapshot_unlisted(task, vdisk))?;
            (image.snapshot, size_bytes) = (Some(snapshot.id), snapshot.size_bytes);
            api::Result::<_>::Ok(Unlisted { shards: &self.shards, vdisk, snapshot })
        });
        let changes = || self.shards.activity(&[vdisk]).pop().map(|(_, it)| it.changes);
        let changes_before = changes();
        info!(image = %name, "exporting");
        begin(client, to_value(size_bytes)?)?;
        let sent = Outgoing::new(&self.shards, image, client, salvage).send(size_bytes);
        client.end_pieces()?;
        let sent = sent.with_context(failure)?;
        if let Some(Err(reason)) = unlisted {
            ensure!(
                changes() == changes_before,
                InUse,
                "vDisk {name} changed during the export: disconnect its hosts, since no snapshot \
                 could be taken ({reason:#})"
            );
        }
        Ok(Exported { may_lack_writes: offline.is_some(), ..sent })
    }

    /// Runs on the vDisk's owner.
    pub fn move_vdisk(&self, name: &str, to: &str) -> Result<VdiskView> {
        let (vdisk, node) = (name.to_owned(), to.to_owned());
        self.control.run(|task| owners::move_vdisk(task, vdisk, node))?;
        let vdisk = self.await_online(name)?;
        if let Some(node) = vdisk.node.as_ref().filter(|node| *node != to) {
            bail!(Unavailable, "node {to} did not take vDisk {name}, so node {node} serves it");
        }
        Ok(vdisk)
    }

    /// Returns the view as it is afterwards. One that cannot go now goes when it can.
    fn move_to_preferred(&self, id: VdiskId, view: VdiskView) -> Result<VdiskView> {
        let is_away = view.preferred_node.is_some() && view.preferred_node != view.node;
        let has_left = is_away && self.control.run(move |it| owners::move_to_preferred(it, id));
        if has_left { self.await_online(&view.name) } else { Ok(view) }
    }

    fn await_online(&self, name: &str) -> Result<VdiskView> {
        let started = Instant::now();
        loop {
            let mut all = self.reporter.status(Exact).vdisks.into_iter();
            let vdisk = all.find(|vdisk| vdisk.name == name).ok_or_else(just_deleted)?;
            if vdisk.state == VdiskState::Online {
                return Ok(vdisk);
            }
            if started.elapsed() > MOVE_TIMEOUT {
                bail!(Unavailable, "vDisk {name} is not yet online again: see `sidestep status`");
            }
            thread::sleep(LOOK_PERIOD);
        }
    }

    fn vdisk_view(&self, id: VdiskId) -> Result<VdiskView> {
        Ok(self.reporter.vdisk(id).ok_or_else(just_deleted)?)
    }

    pub fn snapshot_view(&self, vdisk: VdiskId, name: &str) -> Result<SnapshotView> {
        let view = self.vdisk_view(vdisk)?.snapshots.into_iter().find(|it| it.name == name);
        Ok(view.ok_or_else(|| err!(NotFound, "the snapshot has just been deleted"))?)
    }
}

fn just_deleted() -> api::Error {
    err!(NotFound, "the vDisk has just been deleted")
}
