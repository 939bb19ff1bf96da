//! The rules by which a table changes.

use serde::{Deserialize, Serialize};

use super::{Kind, MAX_REGISTRANTS, Persistent, Registrant, Reservation, Table};
use crate::{Error, Initiator};

/// `key` is the one that the sender claims to be registered with.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    Register {
        /// What a registered sender's key must be. `None` accepts any.
        key: Option<u64>,
        /// Whether a sender that is not registered is refused.
        must_be_registered: bool,
        /// `None` unregisters.
        new_key: Option<u64>,
        /// `None` leaves it as it is.
        through_power_loss: Option<bool>,
    },
    Reserve {
        key: u64,
        kind: Kind,
    },
    Release {
        key: u64,
        kind: Kind,
    },
    Clear {
        key: u64,
    },
    Preempt {
        key: u64,
        victim_key: u64,
        kind: Kind,
        aborts: bool,
    },
    /// SCSI's RESERVE.
    ReserveLegacy,
    /// SCSI's RELEASE, or the end of a session that may hold a RESERVE.
    ReleaseLegacy,
    /// A logical unit or target reset, which ends anyone's RESERVE.
    Reset,
}

/// What an initiator is to be told of another's change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    /// Its registration is gone. With `aborts`, its commands that have not begun are to be dropped.
    RegistrationPreempted {
        aborts: bool,
    },
    /// The table was cleared.
    ReservationPreempted,
    ReservationReleased,
}

type Notices = Vec<(Initiator, Notice)>;

/// The table after a change, and who is to be told what.
pub(crate) fn apply(
    table: &Table,
    sender: &Initiator,
    change: Change,
) -> Result<(Table, Notices), Error> {
    let mut next = table.clone();
    let mut edit = Edit { table: &mut next.persistent, sender, notices: Vec::new() };
    let has_registrants = !table.persistent.registrants.is_empty();
    match change {
        Change::Reset => next.legacy_holder = None,
        // SPC-4 5.13.3: beside persistent reservations, these two do nothing or conflict.
        Change::ReserveLegacy | Change::ReleaseLegacy if has_registrants => {
            require(table.persistent.favours(sender))?;
        }
        Change::ReserveLegacy => {
            require(next.legacy_holder.get_or_insert_with(|| sender.clone()) == sender)?;
        }
        Change::ReleaseLegacy => _ = next.legacy_holder.take_if(|holder| holder == sender),
        _ if table.legacy_holder.is_some() => return Err(Error::Conflict),
        Change::Register { key, must_be_registered, new_key, through_power_loss } => {
            require(match edit.table.key_of(sender) {
                Some(registered) => key.is_none_or(|key| key == registered),
                None => !must_be_registered,
            })?;
            edit.register(new_key, through_power_loss)?;
        }
        Change::Reserve { key, kind } => edit.with_key(key)?.reserve(kind)?,
        Change::Release { key, kind } => edit.with_key(key)?.release(kind)?,
        Change::Clear { key } => edit.with_key(key)?.clear(),
        Change::Preempt { key, victim_key, kind, aborts } => {
            edit.with_key(key)?.preempt(victim_key, kind, aborts)?;
        }
    }
    let notices = edit.notices;
    Ok((next, notices))
}

fn require(condition: bool) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::Conflict) }
}

struct Edit<'a> {
    table: &'a mut Persistent,
    sender: &'a Initiator,
    notices: Notices,
}

impl Edit<'_> {
    fn with_key(&mut self, key: u64) -> Result<&mut Self, Error> {
        require(self.table.key_of(self.sender) == Some(key)).map(|()| self)
    }

    fn register(
        &mut self,
        key: Option<u64>,
        through_power_loss: Option<bool>,
    ) -> Result<(), Error> {
        let registrants = &mut self.table.registrants;
        match (registrants.iter().position(|it| it.initiator == *self.sender), key) {
            (None, None) => return Ok(()),
            (None, Some(_)) if registrants.len() == MAX_REGISTRANTS => {
                return Err(Error::TooManyRegistrants);
            }
            (None, Some(key)) => {
                registrants.push(Registrant { initiator: self.sender.clone(), key });
            }
            (Some(index), Some(key)) => registrants[index].key = key,
            (Some(index), None) => {
                registrants.remove(index);
                self.drop_reservation_if_orphaned();
            }
        }
        self.table.through_power_loss = through_power_loss.unwrap_or(self.table.through_power_loss);
        self.advance_generation();
        Ok(())
    }

    fn reserve(&mut self, kind: Kind) -> Result<(), Error> {
        match &self.table.reservation {
            Some(held) => require(held.kind == kind && self.table.is_holder(self.sender))?,
            None => self.take_reservation(kind),
        }
        Ok(())
    }

    fn release(&mut self, kind: Kind) -> Result<(), Error> {
        match &self.table.reservation {
            _ if !self.table.is_holder(self.sender) => {}
            Some(held) if held.kind != kind => return Err(Error::InvalidRelease),
            _ => self.drop_reservation(),
        }
        Ok(())
    }

    fn clear(&mut self) {
        self.tell_others(Notice::ReservationPreempted);
        self.table.registrants.clear();
        self.table.reservation = None;
        self.advance_generation();
    }

    fn preempt(&mut self, victim_key: u64, kind: Kind, aborts: bool) -> Result<(), Error> {
        let (takes_over, takes_all) = match self.table.reservation.as_ref().map(|it| &it.holder) {
            Some(Some(holder)) => (self.table.key_of(holder) == Some(victim_key), false),
            Some(None) => (victim_key == 0, victim_key == 0),
            None => (false, false),
        };
        if victim_key == 0 && !takes_over {
            return Err(Error::InvalidPreempt);
        }
        let is_victim = |it: &mut Registrant| {
            (takes_all || it.key == victim_key) && !(takes_over && it.initiator == *self.sender)
        };
        let victims: Vec<_> = self.table.registrants.extract_if(.., is_victim).collect();
        require(takes_over || !victims.is_empty())?;
        let others = victims.into_iter().filter(|victim| victim.initiator != *self.sender);
        let notice = Notice::RegistrationPreempted { aborts };
        self.notices.extend(others.map(|victim| (victim.initiator, notice)));
        if takes_over {
            if self.table.reservation.as_ref().is_some_and(|old| old.kind != kind) {
                self.tell_others(Notice::ReservationReleased);
            }
            self.take_reservation(kind);
        }
        self.drop_reservation_if_orphaned();
        self.advance_generation();
        Ok(())
    }

    fn take_reservation(&mut self, kind: Kind) {
        let holder = (!kind.is_held_by_all()).then(|| self.sender.clone());
        self.table.reservation = Some(Reservation { kind, holder });
    }

    fn drop_reservation(&mut self) {
        if self.table.reservation.take().is_some_and(|old| old.kind.admits_registrants()) {
            self.tell_others(Notice::ReservationReleased);
        }
    }

    fn drop_reservation_if_orphaned(&mut self) {
        if !self.table.registrants.iter().any(|it| self.table.is_holder(&it.initiator)) {
            self.drop_reservation();
        }
    }

    fn tell_others(&mut self, notice: Notice) {
        let others = self.table.registrants.iter().filter(|it| it.initiator != *self.sender);
        self.notices.extend(others.map(|other| (other.initiator.clone(), notice)));
    }

    fn advance_generation(&mut self) {
        self.table.generation = self.table.generation.wrapping_add(1);
    }
}
