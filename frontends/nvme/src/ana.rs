//! Asymmetric Namespace Access: how good a way to the namespace this node is.

use std::ops::RangeInclusive;

use vdisk::{MAX_NODE, PathState};

use crate::command::NSID;
use crate::fields::PutFields;
use crate::limits::MAX_CONTROLLERS_PER_NODE;

/// The one namespace has a group to itself.
pub(crate) const GROUP_ID: u32 = 1;

pub(crate) struct Ana {
    node: u16,
    state: PathState,
    changes: u64,
}

impl Ana {
    pub fn new(node: u16) -> Self {
        assert!((1..=MAX_NODE).contains(&node));
        Self { node, state: PathState::NonOptimized, changes: 0 }
    }

    /// A host refuses a second controller with an id that it has seen in the subsystem.
    pub fn controller_ids(&self) -> RangeInclusive<u16> {
        (self.node - 1) * MAX_CONTROLLERS_PER_NODE + 1..=self.node * MAX_CONTROLLERS_PER_NODE
    }

    /// Returns whether that is a change.
    pub fn set_state(&mut self, state: PathState) -> bool {
        let is_change = std::mem::replace(&mut self.state, state) != state;
        self.changes += u64::from(is_change);
        is_change
    }

    pub fn log_page(&self, lists_namespaces: bool) -> Vec<u8> {
        let mut page = vec![0; 52];
        page.put_u64(0, self.changes);
        page.put_u16(8, 1); // the number of groups
        page.put_u32(16, GROUP_ID);
        page.put_u64(24, self.changes + 1); // a group's count starts at 1
        page[32] = match self.state {
            PathState::Optimized => 1,
            PathState::NonOptimized => 2,
            PathState::Inaccessible => 3,
        };
        if lists_namespaces {
            page.put_u32(20, 1);
            page.put_u32(48, NSID);
        }
        page
    }
}
