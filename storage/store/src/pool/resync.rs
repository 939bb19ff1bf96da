//! Disks that may lack some of what was written to them, and how far each vDisk has mended that.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Release, SeqCst};

use placement_core::DiskId;
use serde::{Deserialize, Serialize};

use super::{Disk, Pool, locked};

/// What is known against a disk that is behind, from mild to grave.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Lag {
    /// It has missed something, as after a crash or an absence, and may have lost nothing.
    Late,
    /// It was reverted, but no log that recovery would replay depends on what it lost.
    Stale,
    /// It has lost writes that it acknowledged. Recovery does not take its word for where a log ends.
    Reverted,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Behind {
    pub lag: Lag,
    /// Names the occasion. Under another mark, every vDisk begins its resync anew.
    pub mark: u64,
}

/// How far a vDisk has got with a disk that is behind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Resync {
    #[default]
    Pending,
    /// Its committed root leads to no log from before the mark.
    LogIsSafe,
    /// All its replicas there are checked, mended and durable.
    Done,
}

#[derive(Default)]
pub(super) struct Arrears {
    /// Spares a report the lock for each replica.
    is_behind: AtomicBool,
    state: Mutex<Option<(Behind, BTreeMap<u64, Resync>)>>,
}

impl Disk {
    pub fn is_behind(&self) -> bool {
        self.arrears.is_behind.load(SeqCst)
    }

    /// Whether its replicas count as redundancy: it works, and is not behind.
    pub fn is_current(&self) -> bool {
        self.state().takes_io() && !self.is_behind()
    }

    pub fn behind(&self) -> Option<Behind> {
        Some(locked(&self.arrears.state).as_ref()?.0)
    }

    /// How far the slowest of these vDisks has got under the present mark. Each reports to the
    /// [`Pool`] of the node that has it open.
    pub fn resync_of(&self, vdisks: impl IntoIterator<Item = u64>) -> Resync {
        let Some((_, progress)) = &*locked(&self.arrears.state) else { return Resync::Done };
        let each = vdisks.into_iter().map(|id| progress.get(&id).copied().unwrap_or_default());
        each.min().unwrap_or(Resync::Done)
    }

    /// Each vDisk that has reported here, for a node to tell the one that has the disk.
    pub fn resyncs(&self) -> Option<(Behind, Vec<(u64, Resync)>)> {
        let state = locked(&self.arrears.state);
        let (behind, progress) = state.as_ref()?;
        Some((*behind, progress.iter().map(|(&vdisk, &reached)| (vdisk, reached)).collect()))
    }

    /// What a vDisk has reached under a mark stays true, whichever node has it open.
    pub fn note_resync(&self, mark: u64, vdisk: u64, reached: Resync) {
        if let Some((behind, progress)) = &mut *locked(&self.arrears.state)
            && behind.mark == mark
        {
            let known = progress.entry(vdisk).or_default();
            *known = reached.max(*known);
        }
    }

    /// Whether it is known to lack blocks, through no fault of its medium.
    pub(crate) fn was_reverted(&self) -> bool {
        self.is_behind() && self.behind().is_some_and(|behind| behind.lag >= Lag::Stale)
    }
}

impl Pool {
    /// Declares a disk, of this node or another, to be behind or current. While it is behind its
    /// replicas are read and written, but count as no redundancy, and each vDisk resynchronises them.
    ///
    /// Declare it before it takes I/O and before vDisks are opened. It is current again once
    /// [`Disk::resync_of`] all vDisks is done.
    pub fn set_behind(&self, id: DiskId, behind: Option<Behind>) {
        let disks = self.lock();
        let Some(disk) = disks.iter().find(|disk| disk.id() == id) else { return };
        let mut state = locked(&disk.arrears.state);
        if state.as_ref().map(|(old, _)| *old) == behind {
            return;
        }
        let kept = state.take().filter(|(old, _)| behind.is_some_and(|new| new.mark == old.mark));
        *state = behind.map(|new| (new, kept.map(|(_, progress)| progress).unwrap_or_default()));
        disk.arrears.is_behind.store(behind.is_some(), SeqCst);
        self.version.fetch_add(1, Release);
    }
}
