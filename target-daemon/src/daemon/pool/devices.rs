//! The open devices of this node's disks, and the probes on them.

use std::collections::BTreeMap;
use std::sync::Arc;

use ebpf_probes::{Probes, Watch};
use io_engine::{Device, DeviceKind};
use parking_lot::Mutex;
use placement_core::DiskId;
use shards::Shards;
use tracing::{info, warn};

struct Attachment {
    device: Arc<Device>,
    watch: Result<Watch, String>,
}

pub struct Devices {
    shards: Arc<Shards>,
    /// The probes, or why they are off.
    probes: Result<Probes, String>,
    attachments: Mutex<BTreeMap<DiskId, Attachment>>,
}

impl Devices {
    pub fn new(shards: Arc<Shards>, no_probes: bool) -> Self {
        let probes = match no_probes {
            true => Err("switched off with --no-probes".into()),
            false => Probes::load().map_err(|error| error.to_string()),
        };
        if let Err(reason) = &probes {
            info!("the probes are off, so placement uses the daemon's own timings: {reason}");
        }
        Self { shards, probes, attachments: Mutex::default() }
    }

    /// The shards get it too.
    pub fn attach(&self, id: DiskId, device: Arc<Device>, path: &str) {
        if device.is_buffered() {
            warn!(path, "the file system has no direct I/O, so the page cache is used");
        }
        let watch = match &self.probes {
            _ if device.kind() == DeviceKind::Memory => Err("it is memory".into()),
            _ if device.kind() == DeviceKind::Spdk => Err("SPDK bypasses the kernel".into()),
            Ok(probes) => probes.watch(path).map_err(|error| error.to_string()),
            Err(reason) => Err(reason.clone()),
        };
        self.shards.add_device(id, device.clone(), watch.clone().ok());
        self.attachments.lock().insert(id, Attachment { device, watch });
    }

    pub fn detach(&self, id: DiskId) {
        self.shards.remove_device(id);
        self.attachments.lock().remove(&id);
    }

    pub fn all(&self) -> BTreeMap<DiskId, Arc<Device>> {
        self.attachments.lock().iter().map(|(&id, it)| (id, it.device.clone())).collect()
    }

    /// The kernel's view of each, or why there is none.
    pub fn watches(&self) -> BTreeMap<DiskId, Result<Watch, String>> {
        self.attachments.lock().iter().map(|(&id, it)| (id, it.watch.clone())).collect()
    }

    pub fn why_probes_are_off(&self) -> Option<String> {
        self.probes.as_ref().err().cloned()
    }
}
