//! Warnings about hosts, whose number the hosts must not decide.

use std::cell::Cell;
use std::fmt::Display;
use std::rc::Rc;

use tracing::warn;
use vdisk::frontend::CloseReason;

/// They come in bursts of at most this many, and then one each tick.
const MAX_BURST: u32 = 20;

/// Clones share one allowance.
#[derive(Clone, Default)]
pub struct Warnings {
    spent: Rc<Cell<u32>>,
}

impl Warnings {
    pub fn tick(&self) {
        self.spent.update(|spent| spent.saturating_sub(1));
    }

    pub fn warn(&self, text: impl Display) {
        if self.spent.get() < MAX_BURST {
            self.spent.update(|spent| spent + 1);
            warn!("{text}");
        }
    }

    pub fn closing(&self, peer: impl Display, reason: impl Display) {
        self.warn(format_args!("closing the connection from {peer}: {reason}"));
    }

    pub fn closing_unless_routine(&self, peer: impl Display, reason: &dyn CloseReason) {
        if !reason.is_routine() {
            self.closing(peer, reason);
        }
    }
}
