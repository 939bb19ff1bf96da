//! Changes to who may attach a vDisk.

use serde::{Deserialize, Serialize};
use vdisk::Secret;

/// Each of `hosts` is a name, or several with commas between them.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AccessChange {
    AllowAll,
    DenyAll,
    Allow { hosts: Vec<String>, host_secret: SecretChange, target_secret: SecretChange },
    Deny { hosts: Vec<String> },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SecretChange {
    Keep,
    Drop,
    Set(Secret),
}

impl SecretChange {
    pub fn apply(&self, old: Option<&Secret>) -> Option<Secret> {
        match self {
            Self::Keep => old.cloned(),
            Self::Drop => None,
            Self::Set(secret) => Some(secret.clone()),
        }
    }
}
