//! What the disk remembers for one session.

use std::rc::Rc;

use getset::{CopyGetters, Getters, MutGetters, Setters};
use vdisk::Host;
use vdisk::reservation::{Change, Notice};

use super::copy::Copies;
use super::{Cdb, Disk, Sense};

/// A unit attention. They are reported in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Attention {
    /// Every session starts with this, since its host may have lost a RESERVE or missed news.
    NewSession,
    Reset,
    RegistrationsPreempted,
    ReservationsPreempted,
    ReservationsReleased,
    AccessStateChanged,
    CapacityChanged,
    SpaceIsLow,
}

impl From<Notice> for Attention {
    fn from(notice: Notice) -> Self {
        match notice {
            Notice::RegistrationPreempted { .. } => Self::RegistrationsPreempted,
            Notice::ReservationPreempted => Self::ReservationsPreempted,
            Notice::ReservationReleased => Self::ReservationsReleased,
        }
    }
}

impl From<Attention> for Sense {
    fn from(attention: Attention) -> Self {
        let (asc, ascq) = match attention {
            Attention::NewSession => (0x29, 0x00),
            Attention::Reset => (0x29, 0x03),
            Attention::RegistrationsPreempted => (0x2a, 0x05),
            Attention::ReservationsPreempted => (0x2a, 0x03),
            Attention::ReservationsReleased => (0x2a, 0x04),
            Attention::AccessStateChanged => (0x2a, 0x06),
            Attention::CapacityChanged => (0x2a, 0x09),
            Attention::SpaceIsLow => (0x38, 0x07),
        };
        Self::new(0x06, asc, ascq)
    }
}

#[derive(CopyGetters, Getters, Setters, MutGetters)]
pub(crate) struct Nexus {
    #[getset(get = "pub")]
    host: Rc<Host>,
    /// Whether a RESERVE has been sent to the gate, whatever came of it.
    may_hold_reserve: bool,
    /// Whether the host has asked about the other paths, as every multipath driver does.
    #[getset(get_copy = "pub", set = "pub")]
    uses_alua: bool,
    /// Each at most once, the most urgent last.
    attentions: Vec<Attention>,
    #[getset(get_mut = "pub")]
    copies: Copies,
}

impl Nexus {
    pub fn new(host: Host) -> Self {
        let (attentions, copies) = (vec![Attention::NewSession], Copies::default());
        Self { host: host.into(), may_hold_reserve: false, uses_alua: false, attentions, copies }
    }

    pub(super) fn note_change(&mut self, change: Change) {
        self.may_hold_reserve |= change == Change::ReserveLegacy;
    }

    /// Says whether a RELEASE is needed, once.
    pub fn take_reserve(&mut self) -> bool {
        std::mem::take(&mut self.may_hold_reserve)
    }

    pub fn raise(&mut self, attention: Attention) {
        if let Err(index) = self.attentions.binary_search_by(|other| attention.cmp(other)) {
            self.attentions.insert(index, attention);
        }
    }

    pub(super) fn take_attention(&mut self) -> Option<Sense> {
        self.attentions.pop().map(Sense::from)
    }
}

pub(super) fn request_sense(cdb: &Cdb, _: &Disk, nexus: &mut Nexus) -> Result<Vec<u8>, Sense> {
    Ok(nexus.take_attention().unwrap_or(Sense::NONE).report(cdb))
}
