//! Asynchronous events. Each says that a log page has news, and is not repeated until that is read.

use std::collections::VecDeque;

use getset::{CopyGetters, Setters};
use vdisk::reservation::Notice;

use crate::command::{NSID, Status};
use crate::fields::PutFields;
use crate::limits::{MAX_EVENT_REQUESTS, MAX_RESERVATION_NOTICES};

#[derive(Clone, Copy)]
pub(crate) struct Kind {
    /// Its bit in OAES and in the Asynchronous Event Configuration feature, or 0 if it has none.
    pub(super) bit: u32,
    event_type: u8,
    information: u8,
    pub(super) log_page: u8,
}

pub(crate) const NAMESPACE: Kind =
    Kind { bit: 1 << 8, event_type: 2, information: 0x00, log_page: 0x04 };
pub(crate) const ANA: Kind =
    Kind { bit: 1 << 11, event_type: 2, information: 0x03, log_page: 0x0c };
pub(super) const DISCOVERY: Kind =
    Kind { bit: 1 << 31, event_type: 2, information: 0xf0, log_page: 0x70 };
pub(super) const RESERVATION: Kind =
    Kind { bit: 0, event_type: 6, information: 0x00, log_page: 0x80 };

/// A change that the host has not read.
struct Raised {
    kind: Kind,
    is_reported: bool,
}

#[derive(Default, CopyGetters, Setters)]
pub(crate) struct Events {
    /// The Asynchronous Event Configuration feature.
    #[getset(get_copy = "pub", set = "pub")]
    configuration: u32,
    /// The Reservation Notification Mask feature: bit n hides notifications of type n.
    #[getset(get_copy = "pub", set = "pub")]
    reservation_mask: u32,
    parked_cids: Vec<u16>,
    raised: Vec<Raised>,
    /// The count and type of each unread reservation notification, oldest first.
    notifications: VecDeque<(u64, u8)>,
    notification_count: u64,
}

impl Events {
    pub fn raise(&mut self, kind: Kind) {
        if !self.is_raised(kind) {
            self.raised.push(Raised { kind, is_reported: false });
        }
    }

    pub(super) fn is_raised(&self, kind: Kind) -> bool {
        self.raised.iter().any(|it| it.kind.log_page == kind.log_page)
    }

    /// The host has read a log page, and so may be told of its next change.
    pub(super) fn clear(&mut self, log_page: u8) {
        self.raised.retain(|it| it.kind.log_page != log_page);
        if !self.notifications.is_empty() {
            self.raise(RESERVATION);
        }
    }

    pub(super) fn park(&mut self, cid: u16) -> Result<(), Status> {
        if self.parked_cids.len() == MAX_EVENT_REQUESTS {
            return Err(Status::EVENT_REQUEST_LIMIT_EXCEEDED);
        }
        self.parked_cids.push(cid);
        Ok(())
    }

    /// Gives up a parked request, and says whether there was one.
    pub fn unpark(&mut self, cid: u16) -> bool {
        self.parked_cids.extract_if(.., |parked| *parked == cid).next().is_some()
    }

    /// The CID and result of a parked request that is now due to complete.
    pub fn take_completion(&mut self) -> Option<(u16, u64)> {
        let is_due = |it: &&mut Raised| !it.is_reported && it.kind.bit & !self.configuration == 0;
        let due = self.raised.iter_mut().find(is_due)?;
        let cid = self.parked_cids.pop()?;
        due.is_reported = true;
        let result = [due.kind.event_type, due.kind.information, due.kind.log_page, 0];
        Some((cid, u32::from_le_bytes(result).into()))
    }

    pub fn add_notification(&mut self, notice: Notice) {
        let notification_type = match notice {
            Notice::RegistrationPreempted { .. } => 1,
            Notice::ReservationReleased => 2,
            Notice::ReservationPreempted => 3,
        };
        if self.reservation_mask & 1 << notification_type != 0 {
            return;
        }
        self.notification_count += 1;
        if self.notifications.len() < MAX_RESERVATION_NOTICES {
            self.notifications.push_back((self.notification_count, notification_type));
        } else if let Some((count, _)) = self.notifications.back_mut() {
            // The gap in the counts tells the host how many it has missed.
            *count = self.notification_count;
        }
        self.raise(RESERVATION);
    }

    /// The Reservation Notification log, which gives up its oldest entry each time it is read.
    pub(super) fn take_notification(&mut self) -> Vec<u8> {
        let mut page = vec![0; 64];
        if let Some((count, notification_type)) = self.notifications.pop_front() {
            page.put_u64(0, count);
            page.put(8, &[notification_type, self.notifications.len() as u8]);
            page.put_u32(12, NSID);
        }
        page
    }
}
