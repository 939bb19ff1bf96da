//! The handle that puts the model, the mount and the loop device together.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};

use super::fuse::Mount;
use super::loop_device::LoopDevice;
use super::reaper::Reaper;
use super::service::Service;
use super::{Bit, Cache, Counters, Failure, Options, PowerCut, SECTOR_BYTES, Speed, transit};
use crate::privileges::is_root;

/// A block device with 512-byte sectors that behaves as it is told.
///
/// Dropping it fails whatever I/O is outstanding and removes the device, even if it is hung. If the
/// process is killed instead, the same happens within about a second.
#[derive(derive_more::Debug)]
#[debug("ModelledDisk({:?})", self.path())]
pub struct ModelledDisk {
    // Dropped in this order: each stands on the next.
    _reaper: Reaper,
    device: LoopDevice,
    _mount: Mount,
    service: Arc<Service>,
    size_bytes: u64,
}

impl ModelledDisk {
    /// Makes a disk that reads as zeros. Needs root, FUSE and `losetup`.
    pub fn create(options: Options) -> anyhow::Result<Self> {
        let size_bytes = options.size_bytes;
        ensure!(
            size_bytes > 0 && size_bytes.is_multiple_of(SECTOR_BYTES) && size_bytes < 1 << 63,
            "a disk's size must be a positive multiple of 512 bytes under 8 EiB, not {size_bytes}"
        );
        ensure!(is_root(), "a modelled disk needs root");
        transit::measure()?;
        Self::assemble(options)
    }

    pub(super) fn assemble(options: Options) -> anyhow::Result<Self> {
        let size_bytes = options.size_bytes;
        let service = Arc::new(Service::new(&options));
        let mount = Mount::new(&service, size_bytes)?;
        let device = LoopDevice::attach(mount.path())?;
        let reaper = Reaper::start(mount.path(), &device)?;
        device.set_write_through(options.cache == Cache::WriteThrough)?;
        Ok(Self { _reaper: reaper, device, _mount: mount, service, size_bytes })
    }

    /// The device, such as `/dev/loop3`.
    pub fn path(&self) -> &Path {
        self.device.path()
    }

    /// Changes the speed for every request that has not yet started.
    pub fn set_speed(&self, speed: Speed) {
        self.service.with_model(|model, now| model.set_speed(now, speed));
    }

    /// Holds every request, old and new, until [`wake`](Self::wake). Held writes land then.
    pub fn hang(&self) {
        self.service.with_model(|model, _| model.hang());
    }

    /// Holds new writes, discards and zeroing until [`wake`](Self::wake), and goes on reading.
    pub fn hang_writes(&self) {
        self.service.with_model(|model, _| model.hang_writes());
    }

    pub fn wake(&self) {
        self.service.with_model(|model, now| model.wake(now));
    }

    /// Makes requests end in an I/O error, after their usual time, until [`mend`](Self::mend).
    pub fn fail(&self, failure: Failure) {
        self.service.with_model(|model, _| model.set_failure(Some(failure)));
    }

    pub fn mend(&self) {
        self.service.with_model(|model, _| model.set_failure(None));
    }

    /// Silently flips one bit, until it is next written.
    pub fn flip_bit(&self, bit: Bit) -> anyhow::Result<()> {
        ensure!(bit.offset < self.size_bytes && bit.index < 8, "{bit:?} is not on the disk");
        self.service.with_model(|model, _| model.flip(bit));
        self.device.forget_cached_pages();
        Ok(())
    }

    /// Silently flips `count` different bits, chosen by `seed` from the sectors that hold durably
    /// written data, and returns them in order.
    pub fn flip_random_bits(&self, count: usize, seed: u64) -> anyhow::Result<Vec<Bit>> {
        let bits = self.service.with_model(|model, _| model.flip_random_bits(count, seed));
        self.device.forget_cached_pages();
        bits.with_context(|| format!("the disk holds fewer than {count} durably written bits"))
    }

    /// Fails all I/O from now until [`restore_power`](Self::restore_power), and ends a hang.
    ///
    /// Each write that is being served or is in a volatile cache is kept, torn at sectors or
    /// dropped, in any order, as `seed` decides.
    pub fn cut_power(&self, seed: u64) -> PowerCut {
        Self::cut_power_together([self], seed)[0]
    }

    /// Cuts the power of several disks before any of them fails a request, as when a whole machine
    /// goes dark. Cut one by one, the survivors would see a program react to the first.
    pub fn cut_power_together<'a>(
        disks: impl IntoIterator<Item = &'a Self>,
        seed: u64,
    ) -> Vec<PowerCut> {
        let disks: Vec<&Self> = disks.into_iter().collect();
        disks.iter().for_each(|disk| disk.hang());
        let cut = |(index, disk): (usize, &&Self)| {
            let seed = seed ^ (index as u64).rotate_right(16);
            disk.service.with_model(|model, now| model.cut_power(now, seed))
        };
        let cuts = disks.iter().enumerate().map(cut).collect();
        disks.iter().for_each(|disk| disk.device.lose_cached_pages());
        cuts
    }

    /// Brings the disk back after a cut, with nothing of it left in the device's page cache.
    pub fn restore_power(&self) {
        if !self.service.with_model(|model, _| model.powered()) {
            self.device.lose_cached_pages();
            self.service.with_model(|model, _| model.restore_power());
        }
    }

    /// Requests that have reached the disk and not yet ended.
    pub fn in_flight(&self) -> usize {
        self.service.with_model(|model, _| model.in_flight())
    }

    pub fn counters(&self) -> Counters {
        self.service.with_model(|model, _| model.counters())
    }
}

impl Drop for ModelledDisk {
    fn drop(&mut self) {
        // Taking the loop device apart waits for its requests, so none may be held.
        self.service.with_model(|model, now| model.cut_power(now, 0));
    }
}
