//! Registrations and reservations, in the model that SPC-4 (5.13) and NVMe share.
//!
//! Protocols read them through [`Reservations`], and change them by sending a [`Change`].

mod change;

use std::cell::{Ref, RefCell};
use std::rc::Rc;

use serde::{Deserialize, Serialize};

pub(crate) use change::apply;
pub use change::{Change, Notice};

use crate::Initiator;

pub const MAX_REGISTRANTS: usize = 64;

/// The two protocols number these differently.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    WriteExclusive,
    ExclusiveAccess,
    WriteExclusiveRegistrantsOnly,
    ExclusiveAccessRegistrantsOnly,
    WriteExclusiveAllRegistrants,
    ExclusiveAccessAllRegistrants,
}

impl Kind {
    fn is_held_by_all(self) -> bool {
        matches!(self, Self::WriteExclusiveAllRegistrants | Self::ExclusiveAccessAllRegistrants)
    }

    fn admits_registrants(self) -> bool {
        !matches!(self, Self::WriteExclusive | Self::ExclusiveAccess)
    }

    fn admits_readers(self) -> bool {
        matches!(
            self,
            Self::WriteExclusive
                | Self::WriteExclusiveRegistrantsOnly
                | Self::WriteExclusiveAllRegistrants
        )
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registrant {
    pub initiator: Initiator,
    pub key: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reservation {
    pub kind: Kind,
    /// `None` if all registrants hold it.
    pub holder: Option<Initiator>,
}

/// What survives a restart. This is the stored JSON.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Persistent {
    pub generation: u32,
    pub registrants: Vec<Registrant>,
    pub reservation: Option<Reservation>,
    /// APTPL or PTPL, as last set. It is only reported back: everything here is always kept,
    /// since a forgotten fence would let a failed cluster node write again.
    pub through_power_loss: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub persistent: Persistent,
    /// The holder of a SCSI RESERVE, which shuts out everyone else and ends with its session.
    pub legacy_holder: Option<Initiator>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Read,
    Write,
}

impl Persistent {
    pub fn key_of(&self, initiator: &Initiator) -> Option<u64> {
        Some(self.registrants.iter().find(|it| it.initiator == *initiator)?.key)
    }

    pub fn is_holder(&self, initiator: &Initiator) -> bool {
        self.reservation.as_ref().is_some_and(|reservation| match &reservation.holder {
            Some(holder) => holder == initiator,
            None => self.key_of(initiator).is_some(),
        })
    }

    /// Whether there is a reservation, and it gives this initiator full use of the vDisk.
    fn favours(&self, initiator: &Initiator) -> bool {
        let is_shared = self.reservation.as_ref().is_some_and(|it| it.kind.admits_registrants());
        self.is_holder(initiator) || is_shared && self.key_of(initiator).is_some()
    }
}

impl Table {
    pub fn allows(&self, initiator: &Initiator, intent: Intent) -> bool {
        match (&self.legacy_holder, &self.persistent.reservation) {
            (None, None) => true,
            (Some(holder), _) => holder == initiator,
            (None, Some(Reservation { kind, .. })) => {
                intent == Intent::Read && kind.admits_readers()
                    || self.persistent.favours(initiator)
            }
        }
    }
}

/// A view of one vDisk's table, which its [`Gate`](crate::Gate) keeps current.
#[derive(Debug, Clone, Default)]
pub struct Reservations(Rc<RefCell<Table>>);

impl Reservations {
    pub fn table(&self) -> Ref<'_, Table> {
        self.0.borrow()
    }

    /// For the gate, and for a forwarder while another node has the gate that counts.
    pub fn set(&self, table: Table) {
        self.0.replace(table);
    }
}
