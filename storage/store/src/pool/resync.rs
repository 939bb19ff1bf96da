//! Disks that may lack some of what was written to them, and how far each vDisk has mended that.

use serde::{Deserialize, Serialize};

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

impl Lag {
    /// What is left of it once every vDisk has got so far.
    pub fn after(self, resync: Resync) -> Option<Self> {
        match resync {
            Resync::Pending => Some(self),
            Resync::LogIsSafe => Some(self.min(Self::Stale)),
            Resync::Done => None,
        }
    }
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
